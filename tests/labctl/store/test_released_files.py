"""Files that release 364c891 wrote. expected.json holds what that release itself read from them."""

import json
from pathlib import Path

import numpy as np
import pytest

import labctl
from tests.support.builders import (
    RELEASED,
    assert_holds_every_value,
    counts_of,
    experiment,
    matrix,
    unpack,
)
from tests.support.emulated import emulated

EXPECTED = json.loads((RELEASED / "364c891/expected.json").read_text())


@pytest.fixture
def _old_database():
    unpack("database.db", "labctl.db")


@pytest.mark.usefixtures("_old_database")
class TestDatabase:
    def test_every_run_opens_with_the_same_counts_and_result(self):
        assert [(run.label, run.status) for run in labctl.runs()] == [
            (each["label"], each["status"]) for each in EXPECTED.values()
        ]
        for run, expected in EXPECTED.items():
            assert counts_of(run) == expected["counts"]
            assert len(labctl.load_run(run)["log"]) == expected["log"]
            if expected["rho_hw"]:
                assert np.array_equal(labctl.load_result(run).rho_hw, matrix(expected["rho_hw"]))
        assert "after realigning input 2" in str(labctl.load_run(1)["notes"])

    def test_the_migration_changes_no_stored_value(self):
        labctl.runs()
        assert_holds_every_value("labctl.db", unpack("database.db"))

    def test_the_old_estimator_gives_the_old_result_and_the_new_one_agrees(self):
        old = matrix(EXPECTED["1"]["rho_hw"])
        assert labctl.analyze(1, estimator="counts-mle").rho_hw == pytest.approx(old, abs=1e-6)
        new = labctl.analyze(1)
        assert new.estimator == "visible-mle"
        assert new.fidelity > 0.98
        assert new.rho_hw == pytest.approx(old, abs=0.06)

    def test_a_result_without_a_reference_keeps_its_numbers_and_is_marked(self, cli):
        assert labctl.load_result(1).undetermined == []
        assert "fidelity" in labctl.load_result(5).undetermined
        assert cli("report", 5, "--out", "old.html").status == 0
        assert "undetermined" in Path("old.html").read_text(encoding="utf-8")

    def test_a_stopped_run_ends_as_the_old_release_would_have_ended_it(self):
        labctl.resume(3)
        assert counts_of(3) == EXPECTED["3"]["counts_when_resumed"]

    def test_a_run_on_a_heater_chip_resumes_with_its_old_calibration(self):
        assert labctl.resume(2).fidelity > 0.98
        assert set(EXPECTED["2"]["counts"].split()) < set(counts_of(2).split())

    def test_a_run_on_a_time_tagger_resumes_although_its_start_has_no_patterns(self):
        with emulated(experiment(2, 1, seed=1)):
            with pytest.raises(labctl.InputError) as refusal:
                labctl.resume(4, "bench.toml")
            assert "port" in str(refusal.value)
            assert "buckets" not in str(refusal.value)
            result = labctl.resume(4, "bench.toml", allow_changes=True)
        assert result.fidelity > 0.99
        assert set(EXPECTED["4"]["counts"].split()) < set(counts_of(4).split())

    def test_calibrations_open_and_their_readings_can_be_fitted_again(self, cli):
        assert [each.method for each in labctl.calibrations()] == ["fit", "table", "fit"]
        assert cli("calibration", "report", 3, "--out", "chip.html").status == 0
        assert cli("calibration", "refit", 3).status == 0
        # The model is richer than that release's, so it fits the same readings at least as well.
        assert cli("calibration", "compare", 3, 4, "--json").json["offset_rad"]["largest"] < 0.02
        assert labctl.load_calibration(4).residual < 1.02 * labctl.load_calibration(3).residual
        assert labctl.load_calibration(4).expected_error < 0.002


def test_an_archive_is_imported_whole_and_left_as_it_was():
    archive = unpack("run.labctl")
    before = archive.read_bytes()
    run = labctl.import_archive(archive)
    assert archive.read_bytes() == before
    assert counts_of(run) == EXPECTED["1"]["counts"]
    assert np.array_equal(labctl.load_result(run).rho_hw, matrix(EXPECTED["1"]["rho_hw"]))
    assert len(labctl.calibrations()) == 1
    assert labctl.analyze(run).fidelity > 0.98


def test_a_calibration_file_keeps_every_value():
    old = json.loads(unpack("calibration.json").read_text())
    labctl.import_calibration("calibration.json")
    labctl.export_calibration("last", "again.json")
    new = json.loads(Path("again.json").read_text())
    assert new["detector"].pop("buckets") is None
    assert (new.pop("uncertainty"), new["detector"].pop("efficiency_std")) == (None, None)
    assert new["detector"].pop("crosstalk") == []
    assert new["detector"].pop("source") is None
    assert new.pop("instruments") == {}
    for key in ("expected_error", "settling", "laser_model", "photon_inputs", "visibility"):
        assert not new.pop(key)
    assert new.pop("coupler_shift_rad") is None
    assert (new.pop("expected_error_for"), new.pop("bench_s")) == (None, None)
    for key in ("ground_ohm", "cell_excess_db", "sight"):
        assert not new["model"].pop(key)
    assert new["model"].pop("layout")["name"] == "rectangular"
    assert new["validation"].pop("pass_error") is None
    assert old["format"] == 1
    assert new | {"format": 1} == old
