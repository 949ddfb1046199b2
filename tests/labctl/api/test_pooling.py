"""One result from several runs."""

import json
from pathlib import Path

import numpy as np
import pytest

import labctl
from labctl.errors import InputError
from tests.support.builders import experiment, haar, sql
from tests.support.lab import photon_pair, pulls, true_rho_hw
from tests.support.shared import done_once, with_calibration
from tests.support.spoiling import as_measured, simulated

TRUTH = experiment(white=0.2, shots=1).target().rho_hw()
UNITARY = haar(3, 1)


def size(errors):
    return np.linalg.norm(errors)


@done_once
def four_runs():
    """Runs 1 to 3 are of one state, and run 4 of another."""
    return [simulated(seed, state=int(seed == 4)) for seed in (1, 2, 3, 4)]


def on_the_lab(seed, **more):
    wanted = labctl.Experiment(
        modes=3, photons=2, preparation=photon_pair(UNITARY), **{"shots": 10**6} | more
    )
    return labctl.run(wanted, "sim:lab", seed=seed, progress=False)


@done_once
def two_days():
    """Runs 1 and 2 have one calibration, and run 3 the next."""
    with_calibration("sim:lab")
    results = [on_the_lab(1), on_the_lab(2)]
    labctl.calibrate("sim:lab", seed=2, progress=False)
    return [*results, on_the_lab(3)]


def test_runs_of_one_state_give_one_better_result(cli):
    first, *_ = four_runs()
    found = labctl.analyze(np.array([3, 1, 2]))
    assert (found.run, found.analysis, found.used.runs) == (1, 2, [1, 2, 3])
    assert (found.events, found.warnings, found.fit.good) == (3 * first.events, [], True)
    assert size(found.rho_hw_std) == pytest.approx(size(first.rho_hw_std) / 3**0.5, rel=0.05)
    assert np.abs(pulls(found, TRUTH)).max() < 3
    assert cli("analyze", 1, 2, 3, "--json").json["fidelity"] == found.fidelity
    assert "Runs 1, 2 pooled" in cli("analyze", 1, 2, "--estimator", "parity-mle").out


def test_a_run_of_another_state_is_named_and_no_target_is_chosen():
    four_runs()
    found = labctl.analyze([1, 2, 3, "last"])
    assert (found.fit.good, found.fit.cause) == (False, "runs disagree")
    assert "run 4 disagrees with the others" in found.warnings[0]
    assert [part.disagrees for part in found.used.parts] == [False, False, False, True]
    assert (found.fidelity, found.used.target) == (None, None)
    assert "runs 1 and 4 have different targets" in found.warnings[-1]
    pair = labctl.analyze([1, 4], target=experiment(shots=1), samples=0)
    assert "runs 1 and 4 disagree with each other" in pair.warnings[0]
    assert pair.fidelity < 0.9 and pair.used.target == pair.other_target.tables


def test_a_calibrations_error_averages_down_only_over_calibrations():
    alone, _, later = two_days()
    same, other = labctl.analyze([1, 2]), labctl.analyze([1, 3])

    def ratio(result, cause):
        return size(result.error_budget[cause]) / size(alone.error_budget[cause])

    assert size(alone.error_budget["calibration"]) > size(alone.error_budget["shot_noise"])
    assert ratio(same, "calibration") > 0.9 > 0.8 > ratio(other, "calibration") > 0.55
    assert ratio(other, "chip_model") > 0.85
    found = labctl.analyze([1, 2, 3])
    assert [part.group for part in found.used.parts] == [0, 0, 1]
    assert sum(part.weight for part in found.used.parts) == pytest.approx(1)
    assert (found.fit.good, found.warnings, found.input_phases) == (True, [], "prepared")
    assert np.abs(pulls(found, true_rho_hw(UNITARY, 0.9))).max() < 3.5
    assert found.state_fidelity == pytest.approx(0.95, abs=3 * found.state_fidelity_std)
    assert found.raw.fidelity == pytest.approx(later.raw.fidelity, abs=0.003)
    assert np.allclose(labctl.analyze([1, 2, 3], samples=0).rho_hw, found.rho_hw)
    assert "runs 1, 2, 3 pooled" in labctl.report(3, analysis=3).read_text(encoding="utf-8")


def test_a_drift_after_one_run_widens_its_errors_and_lowers_its_weight():
    two_days()
    sql("labctl.db", "UPDATE setups SET drift_rad = 0.02 WHERE run_id = 2")
    found = labctl.analyze([1, 2])
    assert found.used.parts[1].weight < 0.3
    assert any("drifted by up to 0.02 rad" in note for note in found.notes)


def test_a_refreshed_calibration_keeps_the_error_of_its_base():
    alone, *_ = two_days()
    change = "UPDATE calibrations SET content = json_set(content, '$.method', 'drift') WHERE id = 2"
    sql("labctl.db", change)
    budget = labctl.analyze([1, 3]).error_budget
    assert size(budget["calibration"]) > 0.85 * size(alone.error_budget["calibration"])


@pytest.mark.parametrize(
    ("schedule", "figure", "more"),
    [
        ("full", "rho_fock", {}),
        ("certify", "state_fidelity", {"parties": [[0], [1, 2]]}),
        ("expectation", None, {"unitary": haar(3, 2).tolist()}),
    ],
)
def test_other_schedules_are_pooled_over_different_detectors(schedule, figure, more):
    def error(result):
        if figure is None:
            return size([each.std for each in result.expectations.values()])
        return size(getattr(result, f"{figure}_std"))

    noisy = {"state": {"random": 0, "white": 0.3}, "target": {"random": 0}}
    wanted = labctl.Experiment(modes=3, photons=2, shots=4000, schedule=schedule, **noisy, **more)
    estimator = "visible-mle" if schedule == "full" else None
    for seed, efficiency in ((1, 1.0), (2, 0.9)):
        bench = Path("bench.toml")
        bench.write_text(
            'chip.driver = "sim-mesh"\ndetector.driver = "sim-buckets"\n'
            f"detector.buckets = [{{}}, {{ efficiency = {efficiency} }}]"
        )
        alone = labctl.run(wanted, bench, seed=seed, estimator=estimator, progress=False)
    found = labctl.analyze([1, 2])
    assert [part.group for part in found.used.parts] == [0, 1] and found.fit.good
    assert error(found) == pytest.approx(error(alone) / 2**0.5, rel=0.12)
    if schedule == "certify":
        assert found.state_fidelity == pytest.approx(0.75, abs=3 * found.state_fidelity_std)
        assert found.entanglement.entangled
    if schedule == "full":
        truth = wanted.state.build(3, 2).density_matrix()
        assert size(found.rho_fock - truth) < 1.5 * error(found)
        with pytest.raises(InputError, match="fock-mle cannot pool"):
            labctl.analyze([1, 2], estimator="fock-mle")


def test_another_schedule_and_an_import_are_pooled_with_a_run():
    four_runs()
    simulated(5, schedule="full")
    labctl.export(2, "counts.csv")
    labctl.import_counts("counts.csv", 3, 2)
    found = labctl.analyze([1, 5, 6])
    assert (found.kind, found.fit.good, found.rho_fock) == ("simulated", True, None)
    assert np.abs(pulls(found, TRUTH)).max() < 3 and found.fidelity > 0.99
    assert "marked as simulated" in found.warnings[0] and "that of run 1" in found.notes[0]
    assert "run 4 disagrees" in labctl.analyze([1, 4, 5, 6]).warnings[0]


def test_the_users_own_unitaries_are_joined():
    wanted = {"modes": 3, "photons": 2, "schedule": "unitaries", "state": {"fock": [1, 1, 0]}}
    for seed, matrix in ((1, UNITARY), (2, UNITARY), (3, haar(3, 2))):
        each = labctl.Experiment(**wanted, shots=1000, passes=2, unitaries=[matrix.tolist()])
        labctl.run(each, seed=seed, progress=False)
    found = labctl.analyze([1, 2], skip_passes="2:0")
    assert sum(found.click_patterns.unitaries[0].counted) == 3000 and found.fit.good
    with pytest.raises(InputError, match="differ in their schedule"):
        labctl.analyze([1, 3])


def test_projectors_that_were_counted_one_at_a_time_are_compared_by_their_rates():
    kets = np.array([[1, 0], [0, 1], [1, 1], [1, -1], [1, 1j], [1, -1j]])
    kets = kets / np.linalg.norm(kets, axis=1, keepdims=True)
    np.save("T.npy", kets[:, None].conj())
    wanted, rng = labctl.Experiment(modes=2, photons=1, schedule="custom"), np.random.default_rng(0)
    for brightness, angle in ((4000, 0.5), (9000, 0.5), (4000, 0.7)):
        chances = 0.9 * np.abs(kets.conj() @ [np.cos(angle), np.sin(angle)]) ** 2 + 0.05
        rows = [f"{i},1,{n}" for i, n in enumerate(rng.poisson(brightness * chances))]
        Path("t.csv").write_text("\n".join(["setting,n_0,count", *rows]))
        labctl.import_counts("t.csv", experiment=wanted, transfer="T.npy")
    assert labctl.analyze([1, 2]).fit.good
    assert labctl.analyze([1, 3]).fit.cause == "runs disagree"


def test_counts_that_would_count_twice_are_refused():
    four_runs()
    simulated(1, passes=2)
    labctl.export(2, "counts.csv")
    for _ in range(2):
        labctl.import_counts("counts.csv", 3, 2)
    said = {
        (7, "last"): "run 7 is given twice",
        (1, 5): "same counts, since both were simulated with the seed 1",
        (2, 6): "runs 2 and 6 hold the same counts",
        (6, 7): "imported from the same table",
    }
    for runs, words in said.items():
        with pytest.raises(InputError, match=words):
            labctl.analyze(runs)
    simulated(1, shots=3000)
    assert "same seed" in labctl.analyze([1, "last"], samples=0).warnings[-1]


def test_counts_that_cannot_differ_are_no_copies():
    wanted = labctl.Experiment(
        modes=2, photons=2, shots=100, schedule="indistinguishability", state={"fock": [1, 1]}
    )
    for seed in (1, 2):
        labctl.run(wanted, seed=seed, progress=False)
    assert labctl.analyze([1, 2]).indistinguishability == pytest.approx(1, abs=0.02)


def test_runs_of_other_sizes_kinds_or_quantities_are_refused(cli):
    four_runs()
    as_measured(2)
    labctl.run(experiment(2, 1, shots=100), progress=False)
    simulated(6, schedule="expectation", unitary=UNITARY.tolist())
    said = {
        2: "simulated and run 2 is measured",
        5: "M = 2",
        6: "the same quantities",
        9: "no run 9",
    }
    for other, words in said.items():
        done = cli("analyze", 1, other)
        assert done.status == 2 and words in done.err
    with pytest.raises(InputError, match="name a run"):
        labctl.analyze([])


def test_a_pooled_analysis_is_found_from_each_run_but_is_not_taken_for_its_own(cli):
    alone = four_runs()
    pooled = labctl.analyze([1, 2])
    for run in (1, 2):
        assert labctl.load_result(run).fidelity == alone[run - 1].fidelity
        assert labctl.load_result(run, 2).fidelity == pooled.fidelity
        assert "analysis 2 pools 2 runs" in cli("show", run).out
    page = labctl.report(2).read_text(encoding="utf-8")
    assert "also analysed with others" in page and "This analysis is of" not in page
    assert labctl.compare("1:2", 2).largest_sigma is None
    assert labctl.compare("1:2", 3).largest_sigma < 4


def test_an_archive_renumbers_the_runs_of_a_pooled_analysis():
    four_runs()
    labctl.analyze([2, 3, 4], samples=0)
    for run in (4, 2):
        labctl.export(run, f"{run}.labctl")
        labctl.import_archive(f"{run}.labctl", db="laptop.db")
    assert labctl.load_result(1, db="laptop.db").used.runs == [1]
    for run in (1, 2):
        assert labctl.load_result(run, 2, db="laptop.db").used.runs == [2, None, 1]
    (row,) = sql("laptop.db", "SELECT result FROM analyses WHERE id = 1")
    assert json.loads(row[0])["used"]["runs"] == [1]
    page = labctl.report(1, analysis=2, db="laptop.db").read_text(encoding="utf-8")
    assert "run 2 is run 2 here" not in page
    assert "run 3 is not here, run 4 is run 1 here" in page


def test_a_run_that_has_only_a_pooled_analysis_has_none_of_its_own(cli):
    four_runs()
    sql("labctl.db", "DELETE FROM analyses WHERE run_id = 2")
    pooled = labctl.analyze([1, 2])
    with pytest.raises(InputError, match="run 2 has only analyses that pool it"):
        labctl.load_result(2)
    assert labctl.load_result(2, 1).events == pooled.events
    assert "(pooled)" in cli("show", 2).out
    labctl.export(2, "run.npz")
    with np.load("run.npz") as arrays:
        assert "rho_hw" not in arrays
