import sqlite3
from contextlib import closing
from pathlib import Path

import pytest
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext
from sqlalchemy import event

import labctl
from labctl.store.records import Measurement
from labctl.store.runs import RunStore
from labctl.store.sqlite import migration, schema, sqlite_file
from labctl.store.sqlite.database import Database
from labctl.store.sqlite.location import location_warning, on_network_mount
from tests.support.builders import experiment, experiment_file, spawn, sql, wait_for, write

SYNCED = ("Uni Dropbox", "Dropbox (Uni)", "Shared drives", "Meine Ablage", "Box", "sciebo")


def test_the_migrations_build_todays_schema_with_full_durability():
    with Database(create=True) as opened, opened.reading() as connection:
        assert compare_metadata(MigrationContext.configure(connection), schema.metadata) == []
        assert connection.exec_driver_sql("PRAGMA synchronous").scalar() == 2
        assert connection.exec_driver_sql("PRAGMA journal_mode").scalar() == "wal"


@pytest.mark.parametrize("moment", ["after_cursor_execute", "after_execute"])
def test_an_interrupt_between_insert_and_commit_leaves_no_trace_and_no_lock(moment):
    labctl.run(experiment(2, 1, shots=10))

    def interrupt(*_):
        raise KeyboardInterrupt

    with Database() as opened:
        with pytest.raises(KeyboardInterrupt), opened.writing() as connection:
            event.listen(connection, moment, interrupt, once=True)
            RunStore(opened).add(1, Measurement(0, 1, {(1, 0): 5}))
        sql("labctl.db", "UPDATE runs SET label = 'written at once'")
        assert sql("labctl.db", "SELECT count(*) FROM measurements") == [(12,)]
        RunStore(opened).add(1, Measurement(0, 1, {(1, 0): 5}))
        with pytest.raises(labctl.StoreError, match="UNIQUE"):
            RunStore(opened).add(1, Measurement(0, 1, {(1, 0): 6}))


@pytest.mark.slow
def test_polling_exporting_and_backing_up_do_not_disturb_a_run():
    chip = 'driver = "sim-mesh"\nsettle_s = 0.004\nreal_time = true'
    bench = write("b.toml", f'[chip]\n{chip}\n[detector]\ndriver = "sim-buckets"')
    with spawn("run", experiment_file(modes=7), "--bench", bench) as child:
        committed = wait_for(lambda: sum(run.completed for run in labctl.runs()))
        labctl.backup("copy.db")
        with Database() as reader, reader.reading() as connection:
            connection.exec_driver_sql("SELECT * FROM measurements").first()
            while labctl.runs()[0].status == "running":
                labctl.export("last", "live.csv")
        _, errors = child.communicate()
        assert child.returncode == 0, errors
    assert labctl.runs()[0].completed == 672
    assert [path.name for path in Path().glob("*copy*")] == ["copy.db"]
    assert sql("copy.db", "PRAGMA integrity_check") == [("ok",)]
    assert labctl.runs(db="copy.db")[0].completed >= committed
    with pytest.raises(labctl.InputError, match="never overwrites"):
        labctl.backup("copy.db")


def test_the_log_is_checkpointed_only_while_no_other_connection_can_commit(monkeypatch):
    """SQLite before 3.51.3 can lose rows if a commit meets the start of a checkpoint."""
    labctl.run(experiment(2, 1, shots=10))
    monkeypatch.setattr(sqlite_file, "CHECKPOINT_BYTES", 50_000)
    could_commit, sizes = [], []

    def try_to_write(statement):
        if "wal_checkpoint" in statement:
            could_commit.append(True)
            with closing(sqlite3.connect("labctl.db", timeout=0)) as other:
                try:
                    other.execute("BEGIN IMMEDIATE")
                except sqlite3.OperationalError:
                    could_commit[-1] = False

    with Database() as opened:
        with opened.reading() as connection:
            assert connection.exec_driver_sql("PRAGMA wal_autocheckpoint").scalar() == 0
            connection.connection.driver_connection.set_trace_callback(try_to_write)
        for _ in range(20):
            RunStore(opened).log(1, "debug", "x" * 10_000)
            sizes.append(sqlite_file.log_bytes(opened.path))
    assert 2 <= len(could_commit) <= 10 and not any(could_commit)
    assert max(sizes) < 100_000
    assert sql("labctl.db", "SELECT count(*) FROM log WHERE level = 'debug'") == [(20,)]


def test_a_newer_schema_and_a_foreign_database_are_left_untouched(cli):
    labctl.run(experiment(2, 1, shots=10))
    sql("labctl.db", "UPDATE alembic_version SET version_num = '9999'")
    sql("other.db", "CREATE TABLE runs (x)")
    for name, cause in (("labctl.db", "newer labctl"), ("other.db", "another program")):
        before = Path(name).read_bytes()
        done = cli("demo", "--db", name)
        assert (done.status, Path(name).read_bytes()) == (2, before)
        assert cause in done.err


@pytest.mark.parametrize("old", migration.revisions()[:-1])
def test_an_older_schema_is_backed_up_and_then_migrated_whole(old):
    result = labctl.run(experiment(shots=100), db="new.db")
    with closing(sqlite3.connect("labctl.db")) as driver:
        migration.upgrade(driver, Path("labctl.db"), old)
    columns = copy_what_fits("new.db", "labctl.db")
    assert labctl.analyze().fidelity == pytest.approx(result.fidelity)
    (backup,) = Path().glob("*.bak")
    assert sql(backup, "SELECT * FROM alembic_version") == [(old,)]
    for table in ("measurements", "setups"):
        kept = sql("labctl.db", f"SELECT {columns[table]} FROM {table}")
        assert kept and kept == sql(backup, f"SELECT * FROM {table}")
    assert labctl.calibrations() == []


def copy_what_fits(source, target):
    """Fill the tables of `target` from those of `source`, and return the columns of each."""
    names = "SELECT name FROM sqlite_master WHERE type = 'table' AND name != 'alembic_version'"
    columns = {
        table: ", ".join(f'"{row[1]}"' for row in sql(target, f"PRAGMA table_info({table})"))
        for (table,) in sql(target, names)
    }
    with closing(sqlite3.connect(target)) as connection, connection:
        connection.execute("ATTACH ? AS source", (source,))
        for table, listed in columns.items():
            connection.execute(f"INSERT INTO {table} SELECT {listed} FROM source.{table}")
    return columns


@pytest.mark.parametrize(
    ("path", "remote", "cause"),
    [
        (r"\\server\lab\runs.db", False, "network"),
        (r"Z:\runs.db", True, "network"),
        (r"OneDrive - Uni\runs.db", False, "cloud"),
        ("/data/Dropbox/runs.db", False, "cloud"),
        *((f"/home/a/{name}/lab/runs.db", False, "cloud") for name in SYNCED),
        *((f"/home/a/{name}/runs.db", False, None) for name in ("sandbox", "Box plots", "boxes")),
        (r"G:\Shared drives\lab\runs.db", False, "cloud"),
        (r"\\?\C:\data\runs.db", False, None),
    ],
)
def test_risky_places_are_warned_about(path, remote, cause):
    warning = location_warning(path, lambda _: remote)
    assert cause in warning if cause else warning is None


MOUNTS = r"""/dev/sda1 / ext4 rw 0 0
//nas/lab /mnt/lab\040data cifs rw 0 0
/dev/sdb1 /mnt/lab\040data/local ext4 rw 0 0
gvfsd-fuse /run/user/1000/gvfs fuse.gvfsd-fuse rw 0 0
systemd-1 /home autofs rw 0 0
nas:/home /home nfs4 rw 0 0
nas:/old /scratch nfs rw 0 0
/dev/sdc1 /scratch ext4 rw 0 0
"""


@pytest.mark.parametrize(
    ("path", "is_remote"),
    [
        ("/mnt/lab data/runs.db", True),
        ("/mnt/lab data/local/runs.db", False),
        ("/mnt/lab/runs.db", False),
        ("/run/user/1000/gvfs/smb-share:server=nas,share=lab/runs.db", True),
        ("/home/a/runs.db", True),
        ("/scratch/runs.db", False),
    ],
)
def test_network_drives_are_found_among_the_mounts_of_linux(path, is_remote):
    assert on_network_mount(path, MOUNTS) == is_remote


def test_the_warning_comes_with_a_run(cli):
    Path("OneDrive").mkdir()
    assert "cloud service" in cli("demo", "--db", "OneDrive/runs.db").err
    Path("any name/.stfolder").mkdir(parents=True)
    assert "cloud service" in cli("run", experiment_file(), "--db", "any name/runs.db").err
