"""What the API's functions have in common."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from labctl.errors import InputError
from labctl.store import Database, RunStore
from labctl.store.calibrations import CalibrationStore

PathLike = str | Path


@contextmanager
def open_store(db: PathLike | None, create: bool = False) -> Iterator[RunStore]:
    """The runs of the database `db`, or of the default one."""
    with Database(db, create=create) as database:
        yield RunStore(database)


@contextmanager
def open_calibrations(db: PathLike | None, create: bool = False) -> Iterator[CalibrationStore]:
    """Its calibrations."""
    with Database(db, create=create) as database:
        yield CalibrationStore(database)


def check_seed(seed: int | None) -> None:
    """Refuse a seed that cannot be stored."""
    if seed is not None and not 0 <= seed < 2**63:
        raise InputError(f"the seed must be from 0 to 2^63 - 1 (found {seed})")
