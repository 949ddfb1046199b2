"""Costly set-up that is made once in a pytest session, and shared between its workers."""

import functools
import hashlib
import inspect
import shutil
import tempfile
from pathlib import Path

import pytest
from filelock import FileLock

import labctl
from labctl.bench.bench import load_bench, rebuilt

# conftest.py names a folder that all the session's workers see. A benchmark has none.
session_folder = None


@functools.cache
def _folder_of_this_process():
    return tempfile.TemporaryDirectory(ignore_cleanup_errors=True)


def made_once(key, make):
    """The folder that `make(folder)` has filled. Copy from it, and change nothing in it.

    The repr of `key` must name all that the content depends on. The first caller runs `make`,
    while any other with that key waits. So call this before patching what `make` uses.
    """
    parent = Path(session_folder or _folder_of_this_process().name)
    folder = parent / hashlib.sha256(repr(key).encode()).hexdigest()[:16]
    done = folder.with_suffix(".done")
    with FileLock(folder.with_suffix(".lock")):
        if not done.exists():
            shutil.rmtree(folder, ignore_errors=True)
            folder.mkdir()
            with pytest.MonkeyPatch.context() as patch:
                patch.setenv("LABCTL_STATE_DIR", str(folder / "state"))
                make(folder)
            done.touch()
    return folder


def calibration_key(bench, **options):
    """What the result of `labctl.calibrate(bench, **options)` in a new database depends on."""
    call = inspect.signature(labctl.calibrate).bind(bench, **options)
    call.apply_defaults()
    chosen = {k: v for k, v in call.arguments.items() if k not in ("bench", "db", "progress")}
    return load_bench(bench).settings(), chosen


def calibrated_database(bench, seed=1, **options):
    """A database that holds only `labctl.calibrate(bench, seed=seed, **options)`. Do not open it.

    `bench` is a simulated one, as a preset, a file or a `Bench`. A twin of it is calibrated, so
    its own devices are not touched, and what a test has done to them is not seen.
    """

    def make(folder):
        twin = rebuilt(load_bench(bench))
        labctl.calibrate(twin, seed=seed, db=folder / "labctl.db", progress=False, **options)

    return made_once(calibration_key(bench, seed=seed, **options), make) / "labctl.db"


def with_calibration(bench, db="labctl.db", **options):
    """Return `bench`, with a copy of its `calibrated_database` as the new database `db`."""
    assert not Path(db).exists(), f"{db} would be overwritten"
    shutil.copy(calibrated_database(bench, **options), db)
    return bench
