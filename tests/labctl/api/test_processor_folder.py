"""`plan --write`: the folder is run by permanents, and imported with its README's commands."""

import itertools
import json
import runpy
from pathlib import Path

import numpy as np
import pytest

import labctl
from labctl import Experiment
from labctl.api.measurement import processor_folder
from labctl.api.shared import open_store
from labctl.files.settings import load_experiment
from labctl.schedules.standard import standard
from labctl.schedules.table import KINDS
from tests.support.builders import ROOT, experiment_file, haar, write_workbook
from tests.support.other_processor import (
    amplitudes,
    fill_bucket_sums,
    fill_patterns,
    read_rows,
    readme_imports,
    true_rho_hw,
    write_rows,
)

UNITARY, FOCK = haar(3, 5), [1, 1, 0]
FOLDER = Path("folder")
# What each schedule needs besides a prepared state.
KEYS = {
    "expectation": {"unitary": haar(3, 6)},
    "indistinguishability": {"preparation": {"fock": [1, 0, 1]}},
    "unitaries": {"preparation": {"fock": FOCK}, "unitaries": [haar(3, 7), haar(3, 8)]},
}
PLANNED = [name for name, kind in KINDS.items() if not kind.import_only and name != "toy"]


def planned(schedule="standard", **keys):
    prepared = {"shots": 10**6, "preparation": {"fock": FOCK, "unitary": UNITARY}}
    keys = {"modes": 3, "photons": 2} | prepared | KEYS.get(schedule, {}) | keys
    return labctl.plan(Experiment(schedule=schedule, **keys), write=FOLDER)


@pytest.fixture
def imported(cli, monkeypatch):
    """Gives one of the README's commands in the folder, and returns what it printed."""

    def give(kind, *more):
        command = readme_imports(FOLDER)[kind]
        with monkeypatch.context() as patched:
            patched.chdir(FOLDER)
            return cli(*command, *more, "--db", "../labctl.db")

    return give


def assert_is_right(result, tolerance):
    assert result.fit.good and not result.warnings
    if result.rho_hw is not None:
        assert np.abs(result.rho_hw - true_rho_hw(UNITARY, FOCK)).max() < tolerance
    elif result.click_patterns is not None:
        assert max(each.distance_to_ideal for each in result.click_patterns.unitaries) < tolerance
    elif result.schedule == "expectation":
        inside = UNITARY.conj().T @ KEYS["expectation"]["unitary"] @ UNITARY
        wanted = amplitudes(inside, FOCK)[tuple(FOCK)]
        found = result.expectations["U"]
        # On threshold detectors, three configurations leave a part open, which the bars allow for.
        assert abs(found.value - wanted) < 2 * abs(found.std) < 0.05
    else:
        figure = result.state_fidelity or result.indistinguishability or result.fidelity
        assert figure == pytest.approx(1, abs=tolerance)


@pytest.mark.parametrize("schedule", PLANNED)
def test_every_schedule_goes_out_and_comes_back(schedule, imported):
    plan, commands = planned(schedule), readme_imports(FOLDER)
    size = json.loads((FOLDER / "layout.json").read_text())["size"]
    fillers = {
        "patterns": fill_patterns,
        "bucket-sums": fill_bucket_sums,
        "threshold": lambda folder: fill_patterns(folder, [0.3] * size),
    }
    assert "patterns" in commands and ("threshold" in commands) == (schedule != "direct")
    for kind in commands:
        fillers[kind](FOLDER)
        outcome = imported(kind)
        assert outcome.status == 0, outcome.err
        assert_is_right(labctl.analyze(samples=50), 0.005)
    with open_store(None) as store:
        rebuilt = store.load("last").setup.schedule
    assert sorted(rebuilt.labels.tolist()) == sorted(list(x.values()) for x in plan.labels)


def test_the_buckets_get_the_light_of_the_published_circuits():
    planned()
    written, published = np.load(FOLDER / "unitaries.npy"), standard(3, 2).unitaries()
    assert np.abs(written.conj().swapaxes(1, 2) @ written - np.eye(6)).max() < 1e-14
    to_b, wanted = written[:, 3:, :3], published[:, 3:, :3] @ UNITARY
    assert to_b.conj().swapaxes(1, 2) @ to_b == pytest.approx(wanted.conj().swapaxes(1, 2) @ wanted)


def test_the_text_has_every_digit_of_the_matrices():
    planned("compact")
    header, *rows = read_rows(FOLDER / "unitaries.csv")
    read = np.zeros((12, 6, 6), complex)
    for row in (dict(zip(header, row, strict=True)) for row in rows):
        entries = [complex(float(row[f"re_{i}"]), float(row[f"im_{i}"])) for i in range(6)]
        read[int(row["configuration"]), int(row["output"])] = entries
    assert np.array_equal(read, np.load(FOLDER / "unitaries.npy"))


def test_summed_clicks_are_biased_and_the_patterns_are_not(imported):
    planned(shots=20_000)
    truth, rng = true_rho_hw(UNITARY, FOCK), np.random.default_rng(1)

    def worst_in_bars():
        result = labctl.analyze()
        return np.max(np.abs((result.rho_hw - truth).real) / result.rho_hw_std.real)

    fill_bucket_sums(FOLDER, [0.2] * 6, rng)
    assert imported("bucket-sums").status == 0
    assert worst_in_bars() > 6
    fill_patterns(FOLDER, [0.2] * 6, rng)
    refused = imported("patterns")
    assert refused.status == 2 and "look like threshold detectors" in refused.err
    assert imported("threshold").status == 0
    assert worst_in_bars() < 3.5


def test_unequal_efficiencies_go_into_the_detectors_file(imported):
    planned()
    efficiencies, rules = [0.3, 0.2, 0.25, 0.15, 0.3, 0.2], FOLDER / "threshold.toml"
    fill_patterns(FOLDER, efficiencies)
    text = rules.read_text()
    for part in (efficiencies[:3], efficiencies[3:]):
        text = text.replace("[1.0, 1.0, 1.0]", str([2 * each for each in part]), 1)
    rules.write_text(text)
    assert imported("threshold").status == 0
    assert_is_right(labctl.analyze(samples=50), 0.001)


@pytest.mark.parametrize("kind", ["patterns", "threshold", "bucket-sums"])
def test_a_blank_is_never_a_zero(kind, imported):
    planned("compact")
    table = FOLDER / readme_imports(FOLDER)[kind][1]
    blank = read_rows(table)
    refused = imported(kind, "--partial")
    assert refused.status == 2 and "line 2, column" in refused.err and "no value" in refused.err
    fill = fill_bucket_sums if kind == "bucket-sums" else fill_patterns
    fill(FOLDER, [0.5] * 6 if kind == "threshold" else None)
    first_half = [row for row in read_rows(table)[1:] if int(row[0]) < 6]
    write_rows(table, [blank[0], *first_half, *(row for row in blank[1:] if int(row[0]) >= 6)])
    refused = imported(kind, "--partial")
    assert refused.status == 2 and f"line {len(first_half) + 2}, column" in refused.err
    write_rows(table, [blank[0], *first_half])
    assert "6 of the 12 configurations" in imported(kind).err
    assert not Path("labctl.db").exists()


def test_a_workbook_keeps_the_long_labels_of_certify():
    planned("certify")
    header, *rows = read_rows(fill_bucket_sums(FOLDER))
    # A spreadsheet shows and saves a number of 12 digits as 1.23457E+11.
    assert max(len(cell) for row in rows for cell in row) <= 11
    book = write_workbook("t.xlsx", counts=[header, *([float(c) for c in row] for row in rows)])
    labctl.import_counts(book, experiment=FOLDER / "experiment.toml")
    assert_is_right(labctl.analyze(samples=50), 0.005)


def test_nothing_is_overwritten(cli):
    planned()
    fill_patterns(FOLDER)
    before = {path: path.read_bytes() for path in FOLDER.iterdir()}
    refused = cli("plan", experiment_file(), "--write", FOLDER)
    assert refused.status == 2 and "nothing was written" in refused.err
    assert {path: path.read_bytes() for path in FOLDER.iterdir()} == before
    assert "cannot be made a folder" in cli("plan", "e.toml", "--write", "e.toml").err


def test_an_interrupted_writing_leaves_no_half_folder(monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(processor_folder, "write_npz", interrupt)
    with pytest.raises(KeyboardInterrupt):
        planned()
    assert list(FOLDER.iterdir()) == []


@pytest.mark.parametrize(
    ("keys", "rate_hz", "events"),
    [
        ({"shots": 100, "passes": 3}, None, 3600),
        ({"shots": 100}, 1e-3, 1200),
        ({"total_shots": 6000}, None, 6000),
        ({"exposure_s": 2}, 50, 1200),
    ],
)
def test_the_shots_are_those_of_the_whole_run(keys, rate_hz, events):
    wanted = Experiment(modes=3, photons=2, schedule="compact", **keys)
    labctl.plan(wanted, rate_hz=rate_hz, write=FOLDER)
    shots = [int(row[-1]) for row in read_rows(FOLDER / "configurations.csv")[1:]]
    assert sum(shots) == pytest.approx(events, abs=12)


def test_the_shots_for_a_precision_reach_it(imported):
    planned("compact", shots=None, precision=0.01)
    fill_patterns(FOLDER, rng=np.random.default_rng(2))
    assert imported("patterns").status == 0
    assert 0.006 < np.sqrt(np.mean(np.abs(labctl.analyze().rho_hw_std) ** 2)) < 0.011


def test_what_cannot_be_written_is_refused(cli):
    refusals = [
        ("leave out the bench", [experiment_file("a.toml"), "--bench", "sim:noisy"]),
        ("needs an event rate", [experiment_file("b.toml", top="exposure_s = 1")]),
        ("past the limit", [experiment_file("c.toml", modes=17)]),
    ]
    for cause, arguments in refusals:
        refused = cli("plan", *arguments, "--write", FOLDER)
        assert refused.status == 2 and cause in refused.err
    assert not FOLDER.exists()


def test_a_state_from_outside_has_no_input_and_a_warning(cli):
    found = cli("plan", experiment_file(), "--write", FOLDER, "--json").json
    assert sorted(found["files"]) == sorted(map(str, FOLDER.iterdir()))
    assert "do not prepare the state" in found["warnings"][0]
    assert json.loads((FOLDER / "layout.json").read_text())["input"] is None
    assert load_experiment(FOLDER / "experiment.toml") == load_experiment("e.toml")


def test_a_schedule_that_threshold_detectors_cannot_take_says_so():
    (warning,) = planned("direct").warnings
    assert "needs detectors that resolve" in warning
    assert not (FOLDER / "threshold.toml").exists()


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["threshold", "patterns"])
def test_the_published_schedule_in_perceval_gives_rho_hw_within_its_bars(
    kind, imported, monkeypatch
):
    pcvl = pytest.importorskip("perceval", reason="Perceval is only in the extra `benchmark`")
    script = runpy.run_path(str(ROOT / "examples/run_on_perceval.py"))
    planned(shots=500)
    pcvl.random_seed(1)
    calls = itertools.count(1)

    def measure_with_one_failure(*arguments):
        if next(calls) == 10:
            raise ConnectionError
        return script["measure"](*arguments)

    monkeypatch.setitem(script["fill"].__globals__, "measure", measure_with_one_failure)
    with pytest.raises(ConnectionError):
        script["fill"](FOLDER, resolves_number=kind == "patterns")
    assert "no value" in imported(kind).err
    script["fill"](FOLDER, resolves_number=kind == "patterns")
    assert next(calls) == 48 + 2, "no configuration is run twice"
    assert imported(kind).status == 0
    result = labctl.analyze()
    errors, bars = result.rho_hw - true_rho_hw(UNITARY, FOCK), result.rho_hw_std
    assert np.abs(bars).max() < 0.04
    assert np.all(np.abs(errors.real) <= 4 * bars.real)
    assert np.all(np.abs(errors.imag) <= 4 * bars.imag + 1e-12)
