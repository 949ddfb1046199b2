"""Files that release d7a20a2 wrote. expected.json holds what that release itself read from them.

Both runs are of |110> + |011> + |101> from outside, with the standard schedule on `sim:realistic`.
Its inputs differ by 0.45 dB, which that release's settings did not undo. Run 1 came from the queue,
and run 2 was stopped after 20 configurations.
"""

import json
from dataclasses import asdict
from pathlib import Path

import numpy as np
import pytest

import drivers
import labctl
from labctl.api.shared import open_store
from tests.support.builders import assert_holds_every_value, counts_of, matrix, sql, unpack


def released(name, to=None):
    return unpack(name, to, "d7a20a2")


@pytest.fixture
def expected():
    return json.loads(released("expected.json").read_text())


def holds(new, old):
    """Whether `new` has every value of `old`. Its tables may have more keys."""
    if isinstance(old, dict):
        return all(holds(new[key], value) for key, value in old.items())
    if isinstance(old, list):
        return len(new) == len(old) and all(map(holds, new, old))
    return new == old


def assert_is_whole(run, expected):
    found = labctl.load_run(run)
    assert (found["label"], found["status"]) == (expected["label"], expected["status"])
    assert counts_of(run) == expected["counts"]
    for analysis in found["analyses"]:
        assert f"Run `labctl analyze {run}` before" in analysis["warnings"].pop()
    assert holds(found["analyses"], expected["analyses"])


def assert_is_the_state(result):
    off = result.rho_hw - result.target_rho_hw
    assert result.fit.good
    assert np.all(np.abs(off) < 4 * np.abs(result.rho_hw_std))
    assert np.abs(off).max() < 0.05


def data_of(run):
    with open_store(None) as store:
        return store.load(run).data()


class TestDatabase:
    @pytest.fixture(autouse=True)
    def _database(self):
        released("database.db", "labctl.db")

    def test_every_row_run_and_queue_entry_is_as_it_was(self, expected):
        assert [run.run for run in labctl.runs()] == [1, 2]
        for run, each in expected["runs"].items():
            assert_is_whole(run, each)
            assert len(labctl.load_run(run)["log"]) == each["log"]
        assert holds([asdict(entry) for entry in labctl.queued()], expected["queue"])
        old = released("database.db")
        assert sql(old, "SELECT * FROM alembic_version") == [("0006",)]
        assert_holds_every_value("labctl.db", old)

    def test_the_finished_run_is_shown_reported_exported_and_analysed(self, cli, expected):
        assert "after realigning input 2" in cli("show", 1).out
        assert cli("report", 1).status == 0
        assert "Error budget" in Path("run-1.html").read_text(encoding="utf-8")
        for suffix in ("json", "npz", "labctl"):
            assert cli("export", 1, f"again.{suffix}").status == 0
        old = matrix(expected["runs"]["1"]["analyses"][0]["rho_hw"])
        assert np.array_equal(labctl.load_result(1).rho_hw, old)
        assert_is_the_state(labctl.analyze(1))

    def test_the_stored_analysis_warns_of_its_bars_wherever_it_is_shown_and_a_new_one_does_not(
        self, cli
    ):
        warning = "stored by an earlier release"
        assert warning in " ".join(cli("show", 1).out.split())
        cli("report", 1)
        assert warning in Path("run-1.html").read_text(encoding="utf-8")
        labctl.analyze(1)
        old, new = (" ".join(labctl.load_result(1, number).warnings) for number in (1, 2))
        assert warning in old and warning not in new
        assert "Unequal inputs" in old and "Unequal inputs" in new

    def test_the_stopped_run_ends_with_the_settings_that_it_began_with(self, expected):
        assert_is_the_state(labctl.resume(2))
        assert set(expected["runs"]["2"]["counts"].split()) < set(counts_of(2).split())
        resumed, finished = data_of(2), data_of(1)
        assert not resumed.schedule.undoes_losses
        assert resumed.effects == pytest.approx(finished.effects, abs=0.01)

    def test_the_waiting_entry_is_measured_as_a_new_run_is(self):
        (entry,) = labctl.queue(check_drift=False)
        assert (entry.entry, entry.status, entry.run) == (2, "done", 3)
        assert data_of(3).schedule.undoes_losses
        assert_is_the_state(labctl.load_result(3))


def test_an_archive_is_imported_whole_and_left_as_it_was(expected):
    archive = released("run.labctl")
    before = archive.read_bytes()
    run = labctl.import_archive(archive)
    assert archive.read_bytes() == before
    assert_is_whole(run, expected["runs"]["1"])
    assert len(labctl.calibrations()) == 1
    assert_is_the_state(labctl.analyze(run))


def test_a_calibration_file_keeps_every_value(cli):
    old = json.loads(released("calibration.json").read_text())
    assert old["format"] == 5
    assert labctl.import_calibration("calibration.json").active
    labctl.export_calibration("last", "again.json")
    assert holds(json.loads(Path("again.json").read_text()) | {"format": 5}, old)
    assert "passed" in cli("calibration", "show", "last").out


def test_a_record_of_the_instruments_is_replayed():
    recorded = json.loads(released("record.json").read_text())
    assert recorded["format"] == 1
    replayed = drivers.replay("record.json")
    for name, device in recorded["devices"].items():
        assert holds(device["calls"], replayed[name]), name
