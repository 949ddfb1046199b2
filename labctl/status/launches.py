"""The record of a command that the page has started."""

import time
from contextlib import suppress
from pathlib import Path
from tempfile import NamedTemporaryFile

from pydantic import BaseModel, ValidationError

from labctl.files.locks import made, state_folder

_KEEP_S = 30 * 86400


class Launch(BaseModel, frozen=True):
    """How it has ended: its exit status, and the message of its error if it had one."""

    status: int
    error: str

    def write(self, path: Path) -> None:
        """Replace the file in one step."""
        scratch = made(path.parent) / f"{path.stem}.new"
        scratch.write_text(self.model_dump_json(), encoding="utf-8")
        scratch.replace(path)

    @classmethod
    def read(cls, path: Path) -> "Launch | None":
        """The record in that file, if it is there."""
        with suppress(OSError, ValidationError):
            return cls.model_validate_json(path.read_bytes())
        return None


def new_log(command: str) -> Path:
    """A file for what a command prints. Its record lies beside it. Old ones are deleted."""
    folder, now = state_folder("logs"), time.time()
    for old in (*folder.glob("*.log"), *folder.glob("*.json")):
        with suppress(OSError):
            if now - old.stat().st_mtime > _KEEP_S:
                old.unlink()
    prefix = f"{time.strftime('%Y%m%d-%H%M%S')}-{command}-"
    with NamedTemporaryFile(prefix=prefix, suffix=".log", dir=folder, delete=False) as file:
        return Path(file.name)
