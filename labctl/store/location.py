"""Where a database is, and whether SQLite can be trusted there."""

import ctypes
import os
import re
import sys
from collections.abc import Callable
from pathlib import Path

# A folder with one of these among the words of its name.
_SERVICES = (
    "onedrive|dropbox|google ?drive|icloud ?drive|nextcloud|owncloud|mobile documents|cloudstorage"
    "|box sync|seafile|sciebo|cernbox|polybox|switchdrive|surfdrive|synology ?drive|pcloud ?drive"
)
# A folder with one of these as its whole name. Google Drive names its two in each language.
_FOLDERS = (
    "box|my drive|shared drives|meine ablage|geteilte ablagen|mon drive|drive partagés|mi unidad"
    "|unidades compartidas|il mio drive|drive condivisi|mijn drive|gedeelde drives|meu drive"
    "|drives compartilhados|マイドライブ|共有ドライブ|我的云端硬盘"
)
_SYNCED = re.compile(rf"(?i)(\b({_SERVICES})\b[^\\/]*|(^|[\\/])({_FOLDERS})( [(-][^\\/]*)?)[\\/]")
# What a client leaves in the folder that it copies, whatever that is named.
_MARKERS = (".dropbox.cache", ".stfolder", ".owncloudsync.log", ".nextcloudsync.log")
_NETWORK_SYSTEMS = ("nfs", "cifs", "smb", "fuse.sshfs", "afs", "9p")
_DRIVE_REMOTE = 4


def database_path(given: str | Path | None) -> Path:
    """`given`, else the variable LABCTL_DB, else labctl.db in the working folder."""
    return Path(given or os.environ.get("LABCTL_DB") or "labctl.db").expanduser().resolve()


def on_network_drive(path: str) -> bool:
    """Whether the operating system says that `path` is on another machine."""
    if sys.platform == "win32":
        return bool(ctypes.windll.kernel32.GetDriveTypeW(Path(path).anchor) == _DRIVE_REMOTE)
    try:
        mounts = [line.split() for line in Path("/proc/mounts").read_text().splitlines()]
    except OSError:
        return False
    above = [(m[1], m[2]) for m in mounts if Path(path).is_relative_to(m[1])]
    return max(above, default=("", ""))[1].startswith(_NETWORK_SYSTEMS)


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
