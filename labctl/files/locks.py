"""Looking at a lock file that may belong to another account."""

import sys
from pathlib import Path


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
