"""A state from outside, on two buckets behind unequal inputs, from calibration to rho_HW."""

from pathlib import Path

import numpy as np
import pytest

import labctl
from labctl import Experiment, InputError
from labctl.display.text.words import toml_lines
from labctl.physics import hw
from sim_backend.presets import outside
from tests.support.builders import counts_of, write
from tests.support.hidden import Light
from tests.support.lab import pulls
from tests.support.shared import with_calibration

STATES = {
    "cyclic": {"amplitudes": {"1,1,0": 1, "0,1,1": 1, "1,0,1": 1}},
    "bunched": {"amplitudes": {"2,0,0": 1, "0,2,0": [0, 1], "0,0,2": -1}},
    "noon": {"amplitudes": {"2,0,0": 1, "0,2,0": 1}},
}
PATH_LOSS_DB, REFERENCE_ERROR_RAD = [0.25, -0.2, 0.0], [0.0, 0.07, -0.04]


def calibrated(**probe_and_switch):
    tables = outside("outside", 6, 3, input_loss_spread_db=1.0)
    for name, more in probe_and_switch.items():
        tables[name] |= more
    with_calibration(write("bench.toml", "\n".join(toml_lines(tables))), seed=0)
    assert labctl.calibrations()[0].active
    return "bench.toml"


@pytest.fixture
def bench():
    return calibrated()


def measured(state, bench="bench.toml", shots=200_000, **more):
    wanted = Experiment(modes=3, photons=2, shots=shots, state=STATES[state], **more)
    result = labctl.run(wanted, bench, seed=1, progress=False)
    values = Light.identical(wanted.target()).expectation(hw.operators(3)).ravel()
    return result, hw.reduced_state(values, 2)


def to_parts(matrix):
    return np.append(matrix.real, matrix.imag[np.triu_indices(len(matrix), 1)])


def rms(values):
    return np.sqrt(np.mean(np.abs(values) ** 2))


@pytest.mark.parametrize("state", STATES)
def test_the_default_run_gives_the_right_state(bench, state):
    result, truth = measured(state)
    assert result.estimator == "visible-mle" and not result.warnings
    assert np.abs(pulls(result, truth)).max() < 4 and rms(to_parts(result.rho_hw_std)) < 0.002
    assert len({line[:7] for line in counts_of().splitlines()[1:]}) == 48


@pytest.mark.parametrize("estimator", [None, "counts-mle"])
@pytest.mark.parametrize("state", STATES)
def test_settings_that_leave_the_losses_get_wide_bars_and_a_warning(bench, state, estimator):
    _, truth = measured(state, undo_input_losses=False)
    result = labctl.analyze("last", estimator=estimator)
    assert np.abs(pulls(result, truth)).max() < 3
    assert "Unequal inputs" in " ".join(result.warnings)
    assert max(result.error_budget, key=lambda cause: rms(result.error_budget[cause])) == "schedule"


def test_the_direct_schedule_sheds_light_until_the_inputs_are_equal(bench):
    tables = outside("outside", 6, 3, input_loss_spread_db=1.0)
    tables["detector"] = {"driver": "sim-buckets"}
    write("direct.toml", "\n".join(toml_lines(tables)))
    result, truth = measured("bunched", "direct.toml", schedule="direct")
    assert np.abs(pulls(result, truth)).max() < 4 and rms(result.rho_hw_std) < 0.003
    assert "Unequal inputs" not in " ".join(result.warnings)
    counts_of()
    labctl.import_counts("counts.csv", 3, 2, efficiency=[b.efficiency for b in result.buckets])
    assert rms(labctl.analyze("last").rho_hw - truth) < 0.01


@pytest.mark.parametrize("schedule", ["standard", "compact", "optimal", "full"])
def test_a_count_table_comes_back_as_the_same_state(bench, schedule):
    result, truth = measured("bunched", shots=2000, schedule=schedule)
    table = counts_of()
    assert table.splitlines()[0].endswith("count,undone_mdb_0,undone_mdb_1,undone_mdb_2")
    labctl.export("last", "run.npz")
    efficiency = [bucket.efficiency for bucket in result.buckets]
    for transfer in (None, "run.npz"):
        labctl.import_counts("counts.csv", 3, 2, efficiency=efficiency, transfer=transfer)
        again = labctl.analyze("last")
        assert np.abs(pulls(again, truth)).max() < 4 and counts_of() == table
    # With the matrices, the estimator is also the same.
    assert np.abs(pulls(again, result.rho_hw)).max() < 0.5


@pytest.mark.parametrize("undo", [True, False])
def test_a_table_that_would_come_back_as_another_state_says_so_at_its_export(bench, cli, undo):
    measured("bunched", shots=2000, undo_input_losses=undo)
    said = " ".join(cli("export", "last", "counts.csv").err.split())
    assert ("gives another state" in said) is not undo


def test_a_table_that_has_lost_its_losses_is_refused_or_flagged(bench):
    for schedule in ("compact", "standard"):
        measured("bunched", shots=2000, schedule=schedule)
        lines = [line.rsplit(",", 3)[0] for line in counts_of().splitlines()]
        write(f"{schedule}.csv", "\n".join(lines))
    with pytest.raises(InputError, match="undone_mdb_0"):
        labctl.import_counts("compact.csv", 3, 2)
    labctl.import_counts("standard.csv", 3, 2)
    assert not labctl.analyze("last").fit.good


@pytest.mark.parametrize(
    ("header", "rows", "message"),
    [
        ("0,1,2", ["0,10,20", "0,11,20"], r"line 3, column undone_mdb_1: 11, but line 2 has 10"),
        ("0,1,2", ["0,10,30001"] * 2, "too large"),
        ("0,1,2", ["0,-10,20"] * 2, "negative"),
        ("0,1,2", ["0,0,0"] * 2, "not all may be"),
        ("0,1", ["0,10"] * 2, "2 columns undone_mdb, but M = 3"),
        ("0,1,3", ["0,10,20"] * 2, "no column undone_mdb_2"),
    ],
)
def test_bad_losses_in_a_table_are_named(header, rows, message):
    names = ",".join(f"undone_mdb_{mode}" for mode in header.split(","))
    write("t.csv", f"k,l,j,n_a,n_b,count,{names}\n0,1,0,2,0,5,{rows[0]}\n0,1,1,2,0,5,{rows[1]}\n")
    with pytest.raises(InputError, match=message):
        labctl.import_counts("t.csv", 3, 2, partial=True)
    assert not Path("labctl.db").exists()


def test_an_unstated_plane_is_in_a_note_and_not_in_the_bars(bench):
    """The state's coherence is 0.5, and two photons see the phases of two inputs."""
    result, _ = measured("noon")
    assert not {"input_losses", "input_phases"} & set(result.error_budget)
    (note,) = (note for note in result.notes if "loss_std_db" in note)
    moved = note.split("0.05 rad rms would move an entry of rho_HW by up to ")[1].split(". ")[0]
    assert float(moved) == pytest.approx(0.5 * 2 * 0.05 * 2**0.5, rel=0.1)


def test_a_stated_plane_is_in_the_bars():
    reference = outside("outside", 6, 3)["probe"]["reference"] | {"phases_std_rad": 0.05}
    calibrated(
        laser_switch={"path_loss_db": PATH_LOSS_DB, "reference_error_rad": REFERENCE_ERROR_RAD},
        probe={"loss_std_db": 0.2, "reference": reference},
    )
    result, truth = measured("bunched")
    assert result.fit.good and rms(result.rho_hw - truth) > 0.01
    assert 0.3 < rms(pulls(result, truth)) < 2
    assert {"input_losses", "input_phases"} <= set(result.error_budget)
    assert "loss_std_db" not in " ".join(result.notes)
