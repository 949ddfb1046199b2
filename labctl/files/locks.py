"""Lock files: where they are kept, and testing one that may belong to another user account."""

import os
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from filelock import FileLock
from platformdirs import user_state_path

# 0.2 s in all, which is far longer than a reader keeps a small file open.
_RETRIES, _RETRY_S = 20, 0.01


def state_folder(name: str = "locks") -> Path:
    """The absolute path of a subfolder of labctl's state folder on this PC, made if need be."""
    parent = Path(os.environ.get("LABCTL_STATE_DIR") or user_state_path("labctl"))
    return ensure_folder(parent.absolute() / name)


def ensure_folder(folder: Path) -> Path:
    """Create `folder` if possible, with its parent's permissions, and return it."""
    with suppress(OSError):
        folder.mkdir(parents=True)
        folder.chmod(folder.parent.stat().st_mode & 0o2777)
    return folder


def spare_folder() -> Path | None:
    """This account's second folder for instrument locks, or None if it cannot be used.

    It is in the temporary directory, whatever LABCTL_STATE_DIR says. So two processes still see
    each other if their state folders differ, or if one has been deleted.
    """
    with suppress(OSError):
        if sys.platform == "win32":
            # Each account has temporary files of its own.
            return ensure_folder(Path(tempfile.gettempdir()) / "labctl-locks")
        folder = Path(tempfile.gettempdir()) / f"labctl-locks-{os.geteuid()}"
        folder.mkdir(mode=0o700, exist_ok=True)
        # Anybody could have made a folder of that name.
        if folder.lstat().st_uid == os.geteuid():
            return folder
    return None


def retry_despite_readers(change: Callable[[], object]) -> None:
    """Call `change`, which deletes or replaces a file, with retries on Windows.

    Windows refuses such a change while another process is reading the file.
    """
    for _ in range(_RETRIES if sys.platform == "win32" else 0):
        with suppress(PermissionError):
            change()
            return
        time.sleep(_RETRY_S)
    change()


def _file_lock(path: Path, timeout_s: float) -> FileLock:
    """A lock that any account can take, if it may write to the folder."""
    mode = ensure_folder(path.parent).stat().st_mode & 0o666 | 0o600
    return FileLock(path, timeout=timeout_s, mode=mode, thread_local=False)


class HeldLock:
    """A lock on `path` that can tell if its file has been deleted. It raises `filelock.Timeout`."""

    def __init__(self, path: Path, timeout_s: float) -> None:
        self._path = path
        self._lock = _file_lock(path, timeout_s)
        self._lock.acquire()
        self._inode = self._current_inode()

    def _current_inode(self) -> int | None:
        try:
            return self._path.stat().st_ino
        except FileNotFoundError:
            return None

    @property
    def is_lost(self) -> bool:
        """Whether another process could now lock a new file of that name."""
        with suppress(OSError):
            return self._inode is None or self._current_inode() != self._inode
        return False

    def release(self) -> None:
        """Release the lock. Any thread may call this."""
        self._lock.release()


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
