"""Creating and migrating a database among other threads, processes and releases."""

import shutil
import sqlite3
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from types import SimpleNamespace

import pytest
from alembic import command
from filelock import FileLock

import labctl
from labctl.store.catalogue import summaries
from labctl.store.sqlite import migration
from labctl.store.sqlite.database import Database
from tests.support.builders import assert_holds_every_value, experiment_file, sql, unpack

OLD, CURRENT = "0002", "0008"


def schema_of(path):
    return sql(path, "SELECT version_num FROM alembic_version")[0][0]


def runs_in(path, **options):
    with Database(path, **options) as database:
        return summaries(database)


@pytest.fixture
def old():
    """A database of release 364c891, in write-ahead mode as that release keeps it."""
    path = unpack("database.db", "labctl.db")
    sql(path, "PRAGMA journal_mode = WAL")
    return path


def test_threads_create_and_migrate_databases_and_private_copies_at_once(old, monkeypatch):
    upgrade, inside, crowds = command.upgrade, [], []

    def counted_upgrade(*arguments):
        inside.append(1)
        crowds.append(len(inside))
        upgrade(*arguments)
        inside.pop()

    monkeypatch.setattr(command, "upgrade", counted_upgrade)
    jobs = [(name, {"create": True}) for name in ("a.db", "a.db", "b.db")]
    jobs += [(old, {}), (old, {}), (old, {"read_only": True})]
    together = threading.Barrier(len(jobs))

    def count_runs(job):
        together.wait()
        return len(runs_in(job[0], **job[1]))

    with ThreadPoolExecutor(len(jobs)) as pool:
        assert list(pool.map(count_runs, jobs)) == [0, 0, 0, 5, 5, 5]
    assert max(crowds) == 1
    assert {schema_of(name) for name in ("a.db", "b.db", old)} == {CURRENT}


def test_a_reader_meets_a_database_that_is_being_created():
    path = Path("labctl.db")
    with ThreadPoolExecutor(1) as pool:
        path.touch()
        reading = pool.submit(runs_in, path, read_only=True)
        with closing(sqlite3.connect(path)) as creator:
            creator.execute("PRAGMA journal_mode = WAL")
            creator.execute("BEGIN IMMEDIATE")
            creator.execute("CREATE TABLE runs (id)")
            assert reading.result() == []
        creating = pool.submit(runs_in, path, create=True)
        while not creating.done():
            assert runs_in(path, read_only=True) == []
    assert creating.result() == []


def test_three_commands_open_an_old_database_at_once(old):
    script = (
        "import sys, alembic.command, labctl; runs = labctl.runs; print(flush=True); "
        "sys.stdin.read(); print(len(runs()))"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with ExitStack() as stack:
        start = [sys.executable, "-c", script]
        children = [stack.enter_context(subprocess.Popen(start, **pipes)) for _ in range(3)]
        for child in children:
            child.stdout.readline()
        for child in children:
            child.stdin.close()
        assert [child.stdout.read().strip() for child in children] == ["5"] * 3
    (backup,) = Path().glob("*.bak")
    assert (schema_of(old), schema_of(backup)) == (CURRENT, OLD)
    assert_holds_every_value(old, backup)


@contextmanager
def a_run_or_queue(_):
    """Both releases lock a file beside the database, named for the run or the queue's bench."""
    with FileLock("labctl.db-0123abcd.lock"):
        yield "is recording into it"


@contextmanager
def a_calibration(patch):
    """It locks no file beside the database, but keeps its connection."""
    patch.setattr(migration, "_TRIES_FOR_SOLE_USE", 2)
    with closing(sqlite3.connect("labctl.db")) as connection:
        connection.execute("SELECT * FROM sweeps").fetchall()
        yield "Another program has it open"


@contextmanager
def a_nearly_full_disk(patch):
    patch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=2**20))
    yield "the disk has 1 MB free"


@contextmanager
def a_disk_that_fills_up(patch):
    upgrade = migration.upgrade

    def upgrade_without_room(driver, path):
        if driver.execute("PRAGMA database_list").fetchone()[2]:
            driver.execute("PRAGMA max_page_count = 1")
        upgrade(driver, path)

    patch.setattr(migration, "upgrade", upgrade_without_room)
    yield "disk is full"


@pytest.mark.parametrize(
    "obstacle", [a_run_or_queue, a_calibration, a_nearly_full_disk, a_disk_that_fills_up]
)
def test_a_database_that_cannot_be_migrated_now_is_read_and_backed_up(
    obstacle, old, cli, monkeypatch
):
    sql(old, "UPDATE runs SET status = 'interrupted' WHERE id = 1")
    with monkeypatch.context() as patch, obstacle(patch) as cause:
        assert len(cli("runs", "--json").json) == 5
        assert cli("backup", "copy.db").status == 0
        for writing in (["run", experiment_file()], ["note", 1, "text"], ["resume", 1]):
            done = cli(*writing)
            assert done.status == 1
            assert cause in " ".join(done.err.split())
    assert (schema_of(old), schema_of("copy.db")) == (OLD, OLD)
    assert_holds_every_value("copy.db", old)
    assert not list(Path().glob("*.bak"))
    assert cli("note", 1, "text").status == 0
    assert schema_of(old) == CURRENT


def test_the_lock_file_of_a_crashed_run_prevents_no_migration(old):
    Path("labctl.db-0123abcd.lock").touch()
    assert len(labctl.runs()) == 5
    assert schema_of(old) == CURRENT


def test_an_older_releases_run_that_ends_while_it_is_read_has_not_crashed(old, monkeypatch):
    monkeypatch.setattr(migration, "_LARGEST_COPY_IN_MEMORY_BYTES", 0)
    sql(old, "UPDATE runs SET status = 'running' WHERE id = 1")
    with Database(read_only=True) as database:
        assert summaries(database)[0].status == "crashed"
        sql(old, "UPDATE runs SET status = 'completed' WHERE id = 1")
        assert summaries(database)[0].status == "running"
