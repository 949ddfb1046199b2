"""A database that another program has locked."""

import logging
import signal
import sqlite3
import threading
from contextlib import closing, contextmanager

import pytest

import labctl
from labctl.errors import DatabaseBusy, Stopped
from labctl.safety.logs import RunLog
from labctl.store.runs import RunStore
from labctl.store.sqlite import busy
from labctl.store.sqlite.busy import waiting_while_busy
from labctl.store.sqlite.database import Database
from tests.support.builders import experiment, sql

log = logging.getLogger("labctl.acquire.test")


@pytest.fixture(autouse=True)
def _a_run_and_short_waits(monkeypatch):
    labctl.run(experiment(2, 1, shots=10))
    monkeypatch.setattr(busy, "BUSY_TIMEOUT_S", 0.0)
    monkeypatch.setattr(busy, "SLICE_S", 0.02)


@contextmanager
def locked(against="writers"):
    with closing(sqlite3.connect("labctl.db", check_same_thread=False)) as other:
        if against == "readers":
            other.execute("PRAGMA locking_mode = EXCLUSIVE")
        other.execute("BEGIN EXCLUSIVE")
        yield other


def unlocking(other, waits):
    """An `on_wait` that ends the other program's lock at its third call."""

    def on_wait(seconds):
        waits.append(seconds)
        if len(waits) == 3:
            other.close()

    return on_wait


def warnings_stored():
    return [text for (text,) in sql("labctl.db", "SELECT message FROM log WHERE level = 'warning'")]


@pytest.mark.parametrize("against", ["writers", "readers"])
def test_a_wait_that_runs_out_blames_another_program(cli, against):
    with locked(against):
        done = cli("note", 1, "never stored")
    assert done.status == 1
    assert "locked by another program" in done.err


@pytest.mark.parametrize("against", ["writers", "readers"])
def test_an_analysis_outwaits_the_time_limit_and_is_stored(against):
    waits = []
    with locked(against) as other, waiting_while_busy(unlocking(other, waits)):
        assert labctl.analyze(samples=0).analysis == 2
    assert len(waits) == 3
    assert 0 < waits[0] < waits[1] < waits[2]


def test_a_reader_that_is_locked_out_waits_and_calls_no_row_damaged(caplog):
    labctl.backup("copy.db")
    with Database("copy.db") as database, closing(sqlite3.connect("copy.db")) as other:
        other.execute("BEGIN EXCLUSIVE")
        with pytest.raises(DatabaseBusy):
            RunStore(database).analyses(1)
        with waiting_while_busy(unlocking(other, [])):
            assert len(RunStore(database).analyses(1)) == 1
    assert "damaged" not in caplog.text


def test_a_wait_that_is_ended_leaves_no_transaction_and_the_limit_returns():
    def stop(_):
        raise Stopped

    with Database() as database:
        store = RunStore(database)
        with locked():
            with pytest.raises(Stopped), waiting_while_busy(stop):
                store.log(1, "warning", "stopped")
            with pytest.raises(DatabaseBusy):
                store.log(1, "warning", "timed out")
        store.log(1, "warning", "stored")
        assert warnings_stored() == ["stored"]


def test_ctrl_c_ends_a_wait(monkeypatch):
    monkeypatch.setattr(busy, "BUSY_TIMEOUT_S", 30.0)
    ctrl_c = threading.Timer(0.1, signal.raise_signal, [signal.SIGINT])
    with Database() as database, locked():
        # Python handles no signal while SQLite waits.
        with database.reading() as connection:
            assert connection.exec_driver_sql("PRAGMA busy_timeout").scalar() <= 200
        with pytest.raises(KeyboardInterrupt):
            ctrl_c.start()
            RunStore(database).log(1, "warning", "interrupted")
    assert warnings_stored() == []


def test_what_is_logged_during_a_wait_is_stored_afterwards_in_order():
    waits = []
    with Database() as database, RunLog(RunStore(database)) as journal, locked() as other:
        journal.start(1)
        unlock = unlocking(other, waits)

        def on_wait(seconds):
            log.warning("wait %d", len(waits))
            with pytest.raises(DatabaseBusy):
                RunStore(database).log(1, "warning", "written from within the wait")
            unlock(seconds)

        with waiting_while_busy(on_wait):
            log.warning("before")
            assert waits == []
            journal.flush()
    assert warnings_stored() == ["before", "wait 0", "wait 1", "wait 2"]
