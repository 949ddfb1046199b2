"""Databases that may not be changed, and a clock that goes backwards."""

import json
import time
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

import pytest

import labctl
from labctl.display.pages.reports.run_view import RunView
from labctl.store.runs import RunStore
from labctl.store.sqlite.database import Database
from sim_backend.scoring import specimen_bench
from tests.support.builders import (
    as_another_account,
    counts_of,
    experiment,
    experiment_file,
    posix_only,
    running,
    sql,
    unpack,
    wait_for,
)
from tests.support.shared import with_calibration


@posix_only
@pytest.mark.parametrize("schema", ["today's", "released"])
@pytest.mark.slow
def test_a_backup_in_a_read_only_folder_is_read_and_analysed(schema):
    folder = Path("back #up?")
    folder.mkdir()
    backup = folder / "copy.db"
    if schema == "released":
        unpack("database.db", backup)
        unpack("database.db", "labctl.db")
    else:
        labctl.run(experiment(shots=100))
        labctl.backup(backup)
    before = backup.read_bytes()
    assert as_another_account(folder, "export", 1, "out.csv", "--db", backup).returncode == 0
    assert Path("out.csv").read_text() == counts_of(1)
    done = as_another_account(folder, "analyze", 1, "--samples", 0, "--db", backup)
    assert done.returncode == 0
    assert "the analysis is not stored" in done.stderr
    assert (list(folder.iterdir()), backup.read_bytes()) == ([backup], before)


@posix_only
def test_another_account_sees_a_live_run_as_running_and_a_dead_one_as_crashed():
    def status():
        done = as_another_account(Path("theirs"), "runs", "--json", "--db", "theirs/runs.db")
        return json.loads(done.stdout)[0]["status"]

    Path("theirs").mkdir()
    endless = experiment_file(top="shots = 500\npasses = 1000")
    with running("run", endless, "--bench", "sim:slow", "--db", "theirs/runs.db"):
        wait_for(lambda: labctl.runs(db="theirs/runs.db"))
        assert status() == "running"
    assert status() == "crashed"


def test_the_live_page_shows_an_older_database_without_migrating_it():
    before = unpack("database.db", "labctl.db").read_bytes()
    with running("watch", "--port", 0, "--json") as process:
        url, direct = json.loads(process.stdout.readline())["url"], build_opener(ProxyHandler({}))
        for route, text in (
            ("runs", "Run 5"),
            ("runs/1", "realigning"),
            ("calibrations/1", "chip"),
        ):
            with direct.open(url + route) as page:
                assert text in page.read().decode()
    assert Path("labctl.db").read_bytes() == before
    assert not list(Path().glob("*.bak"))


@pytest.mark.slow
def test_a_calibration_resumes_after_the_clock_is_set_back_and_an_archive_comes(monkeypatch):
    bench = specimen_bench(4)
    with_calibration(bench)
    with_calibration(bench, db="other.db", seed=0)
    labctl.run(experiment(2, 1, shots=100), bench, db="other.db")
    labctl.export(1, "run.labctl", db="other.db")
    now = time.time
    monkeypatch.setattr(time, "time", lambda: now() - 3600)

    def interrupt():
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(bench.devices["meters.1"], "read_w", interrupt)
        labctl.calibrate(bench, drift=True, seed=2)
    labctl.import_archive("run.labctl")
    assert labctl.calibrate(bench, resume=True).method == "drift"


def test_the_time_left_and_the_rates_survive_a_clock_that_is_set_back():
    labctl.run(experiment(shots=100))
    sql("labctl.db", "DELETE FROM measurements WHERE rowid > 20")
    times = "finished_at = 1e9 + 2 * rowid - 3600 * (rowid > 10), checksum = NULL"
    sql("labctl.db", f"UPDATE measurements SET {times}")
    sql("labctl.db", "UPDATE runs SET kind = 'measured'")
    with Database() as database:
        assert RunView(RunStore(database).load(1), "").time_left() == "56 s"
    seconds = labctl.figures(1)["rates"].axes[0].lines[0].get_xdata()
    assert sorted(seconds) == list(seconds)
