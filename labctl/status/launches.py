"""The log and the exit status of a command that was started from the browser page."""

import time
from contextlib import suppress
from pathlib import Path
from tempfile import NamedTemporaryFile

from pydantic import BaseModel, ValidationError

from labctl.files.locks import ensure_folder, state_folder

# The one launch that is no command of labctl's own.
STARTER_FILES = "starter-files"
# Logs are kept for 30 days: time to look into a failure, without the folder growing for ever.
_KEEP_S = 30 * 86400


class Launch(BaseModel, frozen=True):
    """How a command ended: its exit status, and the message of its error if it had one."""

    status: int
    error: str

    def write(self, path: Path) -> None:
        """Replace the file atomically."""
        scratch = ensure_folder(path.parent) / f"{path.stem}.new"
        scratch.write_text(self.model_dump_json(), encoding="utf-8")
        scratch.replace(path)

    @classmethod
    def read(cls, path: Path) -> "Launch | None":
        """The record in that file, if it is there."""
        with suppress(OSError, ValidationError):
            return cls.model_validate_json(path.read_bytes())
        return None


def new_log(command: str) -> Path:
    """Create a log file for a command's output, and delete old logs and their `Launch` records."""
    folder = state_folder("logs")
    now = time.time()
    for old in (*folder.glob("*.log"), *folder.glob("*.json")):
        with suppress(OSError):
            if now - old.stat().st_mtime > _KEEP_S:
                old.unlink()
    prefix = f"{time.strftime('%Y%m%d-%H%M%S')}-{command}-"
    with NamedTemporaryFile(prefix=prefix, suffix=".log", dir=folder, delete=False) as file:
        return Path(file.name)
