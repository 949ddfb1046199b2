"""Where lock files are kept, and looking at one that may belong to another account."""

import os
import sys
from contextlib import suppress
from pathlib import Path

from platformdirs import user_state_path


def state_folder(name: str = "locks") -> Path:
    """A folder of this PC's state, made if need be. It is open to whoever may write its parent."""
    parent = Path(os.environ.get("LABCTL_STATE_DIR") or user_state_path("labctl"))
    folder = parent / name
    with suppress(OSError):
        folder.mkdir(parents=True)
        folder.chmod(parent.stat().st_mode & 0o2777)
    return folder


def is_locked(path: Path) -> bool:
    """Whether some process holds a `filelock.FileLock` on `path`.

    It needs only the right to read, where trying a `FileLock` would need the right to write.
    """
    try:
        with path.open("rb") as file:
            if sys.platform == "win32":
                import msvcrt

                msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
                msvcrt.locking(file.fileno(), msvcrt.LK_UNLCK, 1)
            else:
                import fcntl

                fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        return True
    except OSError:
        return False
    return False
