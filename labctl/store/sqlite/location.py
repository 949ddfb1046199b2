"""Where a database is, and whether SQLite can be trusted there."""

import ctypes
import os
import re
import sys
from collections.abc import Callable
from pathlib import Path, PurePosixPath

# Cloud services. A folder is synchronised if its name has one of these among its words.
_SERVICES = (
    "onedrive|dropbox|google ?drive|icloud ?drive|nextcloud|owncloud|mobile documents|cloudstorage"
    "|box sync|seafile|sciebo|cernbox|polybox|switchdrive|surfdrive|synology ?drive|pcloud ?drive"
)
# So is a folder with one of these as its whole name. Google Drive translates its two names.
_FOLDERS = (
    "box|my drive|shared drives|meine ablage|geteilte ablagen|mon drive|drive partagés|mi unidad"
    "|unidades compartidas|il mio drive|drive condivisi|mijn drive|gedeelde drives|meu drive"
    "|drives compartilhados|マイドライブ|共有ドライブ|我的云端硬盘"
)
_SYNCED = re.compile(rf"(?i)(\b({_SERVICES})\b[^\\/]*|(^|[\\/])({_FOLDERS})( [(-][^\\/]*)?)[\\/]")
# Files that a cloud service's client leaves in a synchronised folder of any name.
_MARKERS = (".dropbox.cache", ".stfolder", ".owncloudsync.log", ".nextcloudsync.log")
# Prefixes of network file systems in /proc/mounts. GNOME mounts shares as gvfs, KDE as kio.
_NETWORK_SYSTEMS = re.compile(
    r"(fuse\.)?(nfs|cifs|smb|sshfs|afs|9p|gvfs|kio|rclone|davfs|ceph|glusterfs|lustre|gpfs|beegfs)"
)
# What Windows' GetDriveTypeW returns for a network drive.
_DRIVE_REMOTE = 4


def database_path(given: str | Path | None) -> Path:
    """`given`, else the variable LABCTL_DB, else labctl.db in the working folder."""
    return Path(given or os.environ.get("LABCTL_DB") or "labctl.db").expanduser().resolve()


def on_network_drive(path: str) -> bool:
    """Whether the operating system says that `path` is on another machine."""
    if sys.platform == "win32":
        return bool(ctypes.windll.kernel32.GetDriveTypeW(Path(path).anchor) == _DRIVE_REMOTE)
    try:
        mounts = os.fsdecode(Path("/proc/mounts").read_bytes())
    except OSError:
        return False
    return on_network_mount(path, mounts)


def on_network_mount(path: str, mounts: str) -> bool:
    """Whether `path` is on a network file system, by `mounts`, the text of Linux's /proc/mounts.

    A later mount hides an earlier one.
    """
    systems = {}
    for escaped, system in re.findall(r"(?m)^[^ ]* ([^ ]+) ([^ ]+)", mounts):
        # A space, a tab, a line end or a backslash is written in octal, such as \040.
        folder = re.sub(r"\\([0-7]{3})", lambda digits: chr(int(digits[1], 8)), escaped)
        systems[PurePosixPath(folder)] = system
    nearest = next((systems[up] for up in PurePosixPath(path).parents if up in systems), "")
    return _NETWORK_SYSTEMS.match(nearest) is not None


def _has_marker(path: Path) -> bool:
    # Path.exists would raise for a folder that this account may not enter.
    return any(os.path.lexists(folder / name) for folder in path.parents for name in _MARKERS)


def location_warning(path: str, is_remote: Callable[[str], bool] = on_network_drive) -> str | None:
    """Why recording to `path` is risky, if it is."""
    if re.match(r"(\\\\|//)(?!\?[\\/][A-Za-z]:)", path) or is_remote(path):
        place = "on a network drive"
    elif _SYNCED.search(path) or _has_marker(Path(path)):
        place = "in a folder that a cloud service copies"
    else:
        return None
    return (
        f"{path} is {place}, where SQLite can lose or corrupt data. Record to a local disk "
        "with --db, and copy with `labctl backup`"
    )
