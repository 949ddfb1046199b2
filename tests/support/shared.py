"""Costly set-up that is made once in a pytest session, and shared between its workers."""

import functools
import hashlib
import io
import pickle
import shutil
import sqlite3
import tempfile
from contextlib import chdir, closing, redirect_stdout
from pathlib import Path

import pytest
from filelock import FileLock
from pydantic import BaseModel

import labctl
from labctl.bench.bench import load_bench, rebuilt
from labctl.cli import main
from labctl.store.sqlite.busy import retry_while_busy
from labctl.store.sqlite.migration import upgrade

# conftest.py names a folder that all the session's workers see. A benchmark has none.
session_folder = None


@functools.cache
def _folder_of_this_process():
    return tempfile.TemporaryDirectory(ignore_cleanup_errors=True)


def _made_once(key, make):
    parent = Path(session_folder or _folder_of_this_process().name)
    folder = parent / hashlib.sha256(repr(key).encode()).hexdigest()[:16]
    done = folder.with_suffix(".done")
    with FileLock(folder.with_suffix(".lock")):
        if not done.exists():
            shutil.rmtree(folder, ignore_errors=True)
            folder.mkdir()
            make(folder)
            done.touch()
    return folder


def made_once(key, make):
    """The folder that `make(folder)` has filled. Copy from it, and change nothing in it.

    The repr of `key` must name all that the content depends on. The first caller runs `make`,
    while any other with that key waits. So call this before patching what `make` uses.
    """

    def with_own_state(folder):
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv("LABCTL_STATE_DIR", str(folder / "state"))
            make(folder)

    return _made_once(key, with_own_state)


def done_once(set_up):
    """Decorate a function without arguments, which writes files into the working folder.

    It runs once in a session, in an empty folder. Each call gets a copy of its files and its value.
    """

    def make(folder):
        (folder / "files").mkdir()
        with chdir(folder / "files"):
            (folder / "result").write_bytes(pickle.dumps(set_up()))

    @functools.wraps(set_up)
    def copy():
        folder = made_once((set_up.__module__, set_up.__qualname__), make)
        shutil.copytree(folder / "files", ".", dirs_exist_ok=True)
        return pickle.loads((folder / "result").read_bytes())

    return copy


def remembered(function):
    """`function`, worked out once in a session for each set of arguments. It must be pure.

    A keyword `progress` is not among those arguments.
    """

    @functools.wraps(function)
    def recall(*arguments, **options):
        def make(folder):
            (folder / "result").write_bytes(pickle.dumps(function(*arguments, **options)))

        values = [_without_caches(each) for each in arguments]
        named = {name: value for name, value in options.items() if name != "progress"}
        key = function.__qualname__, hashlib.sha256(pickle.dumps((values, named))).digest()
        return pickle.loads((_made_once(key, make) / "result").read_bytes())

    return recall


def _without_caches(value):
    return value.model_dump_json() if isinstance(value, BaseModel) else value


@functools.cache
def _statements_of_the_schema():
    with closing(sqlite3.connect(":memory:")) as driver:
        upgrade(driver, Path("schema.db"))
        (application,) = driver.execute("PRAGMA application_id").fetchone()
        _begin, *statements, _commit = driver.iterdump()
    return [*statements, f"PRAGMA application_id = {application}"]


def upgrade_or_copy_the_schema(driver, path, revision="head"):
    """As `upgrade`, but an empty database gets what the migrations have made of another one."""
    statements = _statements_of_the_schema()
    retry_while_busy(path, lambda: driver.execute("BEGIN IMMEDIATE"))
    with driver:
        if revision == "head" and not driver.execute("SELECT * FROM sqlite_master").fetchall():
            for statement in statements:
                driver.execute(statement)
            return
    upgrade(driver, path, revision)


def database_after(*command):
    """The database that `labctl COMMAND` leaves in an empty folder. Do not open it."""
    arguments = list(map(str, command))

    def make(folder):
        with chdir(folder), redirect_stdout(io.StringIO()) as said:
            status = main(arguments)
        assert status == 0, f"labctl {' '.join(arguments)}: {said.getvalue()}"

    return made_once(arguments, make) / "labctl.db"


def calibrated_database(bench, seed=1, **options):
    """A database that holds only `labctl.calibrate(bench, seed=seed, **options)`. Do not open it.

    `bench` is a simulated one, as a preset, a file or a `Bench`. A twin of it is calibrated, so
    its own devices are not touched, and what a test has done to them is not seen.
    """
    if isinstance(bench, str) and bench.startswith("sim:") and set(options) <= {"light"}:
        # The manual's pages give the same commands, and so share the result.
        light = ["--light", options["light"]] if options else []
        return database_after("calibrate", "--bench", bench, *light, "--seed", seed)
    twin = rebuilt(load_bench(bench))

    def make(folder):
        labctl.calibrate(twin, seed=seed, db=folder / "labctl.db", progress=False, **options)

    return made_once((twin.settings(), seed, sorted(options.items())), make) / "labctl.db"


def with_calibration(bench, db="labctl.db", **options):
    """Return `bench`, with a copy of its `calibrated_database` as the new database `db`."""
    assert not Path(db).exists(), f"{db} would be overwritten"
    shutil.copy(calibrated_database(bench, **options), db)
    return bench
