"""The files by which processes share instruments, and remember the state of their outputs.

Each instrument address has these files in the folder `locks` of the state folder, all named by the
address's hash. `locks.spare_folder` has a copy of each.

    (no suffix)  who holds it, in words
    .lock        locked by the holder
    .guard       locked by the holder's guardian, which a later holder waits for
    .holder      the holder's `Claim`
    .guardian    the guardian's `Claim`
    .stop        exists while `labctl safe` asks the holder to release the instrument
    .cancel      when `labctl safe` last cancelled all that had been started
    .powered     for a heater source: exists from its first drive until it is back at zero
    .zero        for a heater source: its `Zero`, until it is driven again
"""

import os
from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path

from pydantic import BaseModel, ValidationError

from labctl.files.locks import ensure_folder, is_locked, retry_despite_readers, spare_folder


class Zero(BaseModel, frozen=True):
    """A record that the heaters were brought to zero, `at` seconds since 1970.

    Attributes:
        is_measured: False if their source cannot measure.
        is_final: Whether all that had been started was cancelled too, as by `labctl safe`.
    """

    at: float
    is_measured: bool
    is_final: bool = False


class InstrumentFiles:
    """Some instruments' files. `stems` are their paths in the state folder, without suffixes."""

    def __init__(self, stems: Iterable[Path]) -> None:
        self.stems = list(dict.fromkeys(stems))
        self._spare = spare_folder() if self.stems else None

    def paths(self, suffix: str) -> list[Path]:
        """The files with that suffix: first the state folder's, and then their copies."""
        own = [stem.with_suffix(suffix) for stem in self.stems]
        if self._spare is None:
            return own
        return own + [self._spare / path.name for path in own]

    def is_copy(self, path: Path) -> bool:
        """Whether `path` lies in the spare folder."""
        return path.parent == self._spare

    def write(self, suffix: str, text: str) -> None:
        """Write each file with that suffix. Only a failure in the state folder raises `OSError`."""
        refusal = None
        for path in self.paths(suffix):
            try:
                ensure_folder(path.parent)
                # The file may be another account's, which can be replaced but not written.
                retry_despite_readers(partial(path.unlink, missing_ok=True))
                path.write_text(text, encoding="utf-8", errors="replace")
            except OSError as error:
                if not self.is_copy(path):
                    refusal = error
        if refusal is not None:
            raise refusal

    def read(self, suffix: str) -> list[str]:
        """The distinct texts of the files with that suffix."""
        return list(dict.fromkeys(filter(None, map(read_text_or_empty, self.paths(suffix)))))

    def remove(self, suffix: str) -> None:
        """Delete the files with that suffix, as far as possible."""
        for path in self.paths(suffix):
            with suppress(OSError):
                retry_despite_readers(path.unlink)

    def exist(self, suffix: str) -> bool:
        """Whether any file with that suffix exists."""
        return any(os.path.lexists(path) for path in self.paths(suffix))

    def locked(self, suffix: str) -> list[Path]:
        """The files with that suffix that some process has locked."""
        return [path for path in self.paths(suffix) if is_locked(path)]

    def held_by(self) -> str | None:
        """The process that holds or guards one of the addresses, in words."""
        for path in (*self.locked(".lock"), *self.locked(".guard")):
            return read_text_or_empty(path.with_suffix("")) or "another process"
        return None

    def mark_powered(self, who: str) -> None:
        """Record that heaters may be on, in case the process `who` dies before it zeroes them."""
        try:
            self.write(".powered", who)
        finally:
            self.remove(".zero")

    def mark_zero(self, zero: Zero) -> None:
        """Record that the heaters are at zero, and remove the `.powered` files."""
        with suppress(OSError):
            self.write(".zero", zero.model_dump_json())
        self.remove(".powered")

    def powered_by(self) -> list[str]:
        """The processes that drove these sources, and have not brought them back to zero."""
        marks = [mark for mark in self._newest_marks() if mark and mark.suffix == ".powered"]
        return sorted({read_text_or_empty(mark) or "a process" for mark in marks})

    def zero(self) -> Zero | None:
        """The sources' records of zero, combined. None unless each was last seen at zero."""
        found = []
        for mark in self._newest_marks():
            if mark is None or mark.suffix != ".zero":
                return None
            try:
                found.append(Zero.model_validate_json(read_text_or_empty(mark)))
            except ValidationError:
                return None
        if not found:
            return None
        return Zero(
            at=min(each.at for each in found),
            is_measured=all(each.is_measured for each in found),
            is_final=all(each.is_final for each in found),
        )

    def _newest_marks(self) -> list[Path | None]:
        """The newest `.powered` or `.zero` file of each source.

        The state folder and the spare folder disagree if a process had another state folder.
        """
        marks = [*self.paths(".powered"), *self.paths(".zero")]
        return [_newest([m for m in marks if m.stem == stem.name]) for stem in self.stems]


def _newest(paths: Sequence[Path]) -> Path | None:
    """The most recently written of the `paths` that exist. Among equals, the first."""
    written_at = {}
    for path in paths:
        with suppress(OSError):
            written_at[path] = path.lstat().st_mtime_ns
    return max(written_at, key=written_at.__getitem__, default=None)


def read_text_or_empty(path: Path) -> str:
    """The file's text, or "" if it cannot be read."""
    with suppress(OSError):
        return path.read_text(encoding="utf-8", errors="replace")
    return ""
