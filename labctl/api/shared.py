"""Helpers of the API: opening the database, checking seeds and overriding detector values."""

import logging
import secrets
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from numbers import Integral
from pathlib import Path
from typing import Any

from labctl.errors import InputError
from labctl.files.readouts import read_readout
from labctl.files.settings import Document
from labctl.physics.detection import Bucket
from labctl.store.calibrations import CalibrationStore
from labctl.store.runs import RunStore
from labctl.store.sqlite.database import Database
from labctl.store.sqlite.location import database_path, location_warning

log = logging.getLogger(__name__)

PathLike = str | Path
GivenReadout = PathLike | Sequence[Sequence[float]]


@contextmanager
def open_store(db: PathLike | None, create: bool = False) -> Iterator[RunStore]:
    """The runs of the database `db`, or of the default one."""
    with Database(db, create=create) as database:
        yield RunStore(database)


@contextmanager
def open_calibrations(db: PathLike | None, create: bool = False) -> Iterator[CalibrationStore]:
    """The calibrations of the database `db`, or of the default one."""
    with Database(db, create=create) as database:
        yield CalibrationStore(database)


@contextmanager
def if_interrupted(note: str) -> Iterator[None]:
    """Add `note` to a Ctrl-C or a stop that ends the block, to say how to go on."""
    try:
        yield
    except KeyboardInterrupt as interruption:
        interruption.add_note(note)
        raise


def checked_seed(seed: int) -> int:
    """`seed` as a plain integer, if it is a whole number that can be stored."""
    if not (isinstance(seed, Integral | float) and 0 <= seed < 2**63 and seed == int(seed)):
        raise InputError(f"the seed must be a whole number from 0 to 2^63 - 1 (found {seed!r})")
    return int(seed)


def seed_or_random(seed: int | None) -> int:
    """The checked `seed`, or a random one if it is None."""
    return secrets.randbelow(2**31) if seed is None else checked_seed(seed)


def warn_of_location(db: PathLike | None) -> None:
    """Warn if the database is on a network drive or in a synchronised folder."""
    if warning := location_warning(str(database_path(db))):
        log.warning("%s", warning)


def override_buckets(
    buckets: Sequence[Bucket],
    efficiency: Sequence[float] | None,
    dark_counts: Sequence[float] | None,
    detectors: Sequence[int] | None,
    readout: Sequence[GivenReadout] | None = None,
) -> tuple[Bucket, ...]:
    """`buckets`, with the values that are given in place of their own.

    Each has one value for each bucket. A bucket with 0 detectors resolves the photon number. A
    `readout` is a matrix, its file, or "none" for a bucket that counts right.
    """
    tables = [bucket.model_dump(exclude={"channels"}) for bucket in buckets]
    click_detectors = None if detectors is None else [count or None for count in detectors]
    given = {"efficiency": efficiency, "dark_counts": dark_counts, "detectors": click_detectors}
    changes = {name: [{name: x} for x in each] for name, each in given.items() if each is not None}
    if readout is not None:
        listed = [readout] if isinstance(readout, str | Path) else readout
        changes["readout"] = [_readout_keys(each) for each in listed]
    for name, values in changes.items():
        if len(values) != len(tables):
            raise InputError(f"{name} needs {len(tables)} values, one for each bucket")
        tables = [table | value for table, value in zip(tables, values, strict=True)]
    overridden = []
    for bucket, table in zip(buckets, tables, strict=True):
        new = Document("the detectors", {}).check(Bucket, table)
        if bucket.channels and new.detectors == bucket.detectors:
            darks = None if dark_counts is None else new.dark_counts
            new = bucket.changed(new.efficiency, darks).with_readout_of(new)
        elif not bucket.is_merged:
            raise InputError("this run has a detector on each output, so their number is fixed")
        overridden.append(new)
    return tuple(overridden)


def _readout_keys(given: GivenReadout) -> dict[str, Any]:
    if not isinstance(given, str | Path):
        return {"readout": given, "readout_std": None}
    if given == "none":
        return {"readout": None, "readout_std": None}
    stated = read_readout(Path(given))
    return {"readout": stated.readout, "readout_std": stated.readout_std}
