import numpy as np
import pytest

import labctl
from labctl import Experiment, InputError
from labctl.reconstruct.errors.precision import Look, largest_error_bar
from tests.support.builders import counts_of, experiment, experiment_file, source_bench, sql
from tests.support.emulated import after_storing
from tests.support.lab import pulls
from tests.support.shared import done_once


def test_every_error_bar_meets_the_goal_and_covers_the_truth():
    found = []
    for seed in range(12):
        wanted = experiment(seed=seed, white=0.2, precision=0.005, schedule="compact")
        result = labctl.run(wanted, seed=seed)
        bars = result.rho_hw_std
        assert max(bars.real.max(), bars.imag.max()) <= 0.005
        assert 0.004 < result.precision <= result.precision_goal == 0.005
        found += list(pulls(result, wanted.target().rho_hw()))
    assert 0.8 < np.sqrt(np.mean(np.square(found))) < 1.2


def test_the_passes_are_shuffled_and_take_about_what_the_plan_says():
    wanted = experiment(precision=0.004)
    result = labctl.run(wanted, seed=1)
    (run,) = labctl.runs()
    assert (run.status, run.completed) == ("completed", run.total)
    rows = sql("labctl.db", "SELECT configuration FROM measurements ORDER BY rowid")
    passes = np.reshape(rows, (-1, 48))
    assert (np.sort(passes) == np.arange(48)).all()
    assert len({tuple(each) for each in passes}) == len(passes) >= 2
    assert result.events == pytest.approx(labctl.plan(wanted).events, rel=0.35)


@done_once
def run_without_a_stop():
    wanted = experiment(precision=0.003, schedule="compact")
    labctl.run(wanted, seed=1, db="whole.db")
    return wanted


@pytest.mark.parametrize("stored", [5, 24, 30])
def test_a_stopped_run_resumes_to_the_same_counts(stored, monkeypatch):
    def interrupt():
        raise KeyboardInterrupt

    wanted = run_without_a_stop()
    after_storing(monkeypatch, stored, interrupt)
    with pytest.raises(KeyboardInterrupt):
        labctl.run(wanted, seed=1)
    assert labctl.resume().precision <= 0.003
    assert counts_of() == counts_of(db="whole.db")
    labctl.export("last", "run.labctl")
    labctl.import_archive("run.labctl", db="laptop.db")
    assert labctl.analyze(db="laptop.db").precision == labctl.load_result().precision


def test_other_schedules_stop_on_their_own_figures():
    certified = labctl.run(
        experiment(precision=0.01, schedule="certify", state={"fock": [1, 1, 0]})
    )
    assert certified.state_fidelity_std <= 0.01
    operators = labctl.run(experiment(2, 2, precision=0.01, schedule="compact"), seed=1)
    assert 0.007 < operators.operators_std.real.max() <= 0.01


def test_a_floor_that_shows_only_in_the_counts_ends_the_run_and_is_named(cli):
    bench = source_bench(extra_photon=0.05, transmission=0.3)
    file = experiment_file(top='precision = 0.001\nschedule = "compact"')
    outcome = cli("run", file, "--bench", bench, "--seed", 1)
    assert outcome.status == 0
    assert "NOT reached" in outcome.out
    said = " ".join(labctl.analyze().warnings)
    assert "has a floor of about" in said and "largest part is: surplus photons" in said
    assert labctl.runs()[0].status == "completed"


def test_max_duration_ends_it_in_time():
    wanted = experiment(precision=1e-4, max_duration_s=2.0, schedule="compact")
    result = labctl.run(wanted, seed=1)
    assert 1.8 < labctl.load_run()["duration_s"] < 2.02
    assert "max_duration_s is used up" in " ".join(result.warnings)


def test_a_budget_that_still_falls_is_no_floor():
    def look(events, shot_noise, rest):
        return Look(events, np.array([shot_noise + 0j]), np.array([rest + 0j]), "")

    assert not look(4000, 0.001, 0.005).is_at_the_floor(0.002, look(1000, 0.002, 0.01))
    assert look(4000, 0.001, 0.005).is_at_the_floor(0.002, look(1000, 0.002, 0.005))
    assert look(1000, 0.01, 0.003).growth_for(0.006) == pytest.approx(4.02, rel=0.04)
    assert largest_error_bar(np.array([0.003 + 0.004j])) == pytest.approx(0.005)


@pytest.mark.parametrize(
    ("top", "said"),
    [
        ("precision = 0.01\nshots = 5", "only one of"),
        ("precision = 0.01\npasses = 2", "its own passes"),
        ("precision = 0", "line 3: precision"),
        ("shots = 5\nmax_duration_s = 9", "only for a run with a precision"),
    ],
)
def test_contradictions_are_refused(top, said, cli):
    outcome = cli("run", experiment_file(top=top))
    assert outcome.status == 2 and said in outcome.err


def test_another_estimator_is_refused_as_its_bars_would_differ():
    with pytest.raises(InputError, match="default estimator"):
        labctl.run(Experiment(modes=3, photons=2, precision=0.01), estimator="linear")
