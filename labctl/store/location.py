"""Where a database is, and whether SQLite can be trusted there."""

import ctypes
import os
import re
import sys
from collections.abc import Callable
from pathlib import Path

_SYNCED = re.compile(
    r"(?i)(^|[\\/])(onedrive|dropbox|google ?drive|my drive|icloud ?drive|nextcloud|owncloud"
    r"|mobile documents|cloudstorage|box sync)([ -][^\\/]*)?[\\/]"
)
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


def location_warning(path: str, is_remote: Callable[[str], bool] = on_network_drive) -> str | None:
    """Why recording to `path` is risky, if it is."""
    if re.match(r"(\\\\|//)(?!\?[\\/][A-Za-z]:)", path) or is_remote(path):
        place = "on a network drive"
    elif _SYNCED.search(path):
        place = "in a folder that a cloud service copies"
    else:
        return None
    return (
        f"{path} is {place}, where SQLite can lose or corrupt data. Record to a local disk "
        "with --db, and copy with `labctl backup`"
    )
