"""The one figure to quote, and the marks that travel with it."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
import xarray

import labctl
from labctl.display.verdict.judging import verdict_of
from labctl.display.verdict.quantities import figure_to_quote
from labctl.reconstruct.analysis.remarks import DO_NOT_QUOTE
from labctl.reconstruct.errors.plane import UNSTATED_PLANE
from labctl.reconstruct.result import ClickPatterns, UnitaryResult
from tests.support.builders import experiment
from tests.support.lab_book import change_analyses, lab_book


@pytest.fixture
def runs():
    return lab_book()


def judged(run, **changes):
    return verdict_of(labctl.load_result(run).model_copy(update=changes))


@pytest.mark.parametrize(
    ("name", "key", "level", "target"),
    [
        ("rho_hw", "fidelity", "good", "a random pure state"),
        ("full", "state_fidelity", "good", "a random pure state"),
        ("certify", "state_fidelity", "good", "the Fock state |1,1> after"),
        ("expectation", "U_real", "good", ""),
        ("unitaries", "distance_to_ideal", "good", "the ideal circuit"),
        ("dip", "scan_visibility", "good", "identical photons"),
        ("dot", "fidelity", "good", "the Fock state |1,1,0>"),
        ("bad", "fidelity", "bad", "a random pure state"),
        ("no_phases", "fidelity", "doubtful", "a random pure state"),
        ("custom", "state_fidelity", "doubtful", "a superposition of |1,0> and |0,1>"),
    ],
)
def test_each_kind_of_result_has_one_figure_to_quote(runs, name, key, level, target):
    verdict = judged(runs[name])
    assert (verdict.quote.key, verdict.trust.level) == (key, level)
    assert verdict.target.startswith(target)
    assert ("95 %" in verdict.interval) == (level == "good")
    assert bool(verdict.limits) == (level != "bad")
    assert bool(verdict.trust.mark) == (level != "good")


def test_the_state_fidelity_is_quoted_before_its_upper_bound(runs):
    certified = {"state_fidelity": 0.5, "state_fidelity_std": 0.01, "state_fidelity_lower": 0.4835}
    assert "only bounds" in judged(runs["rho_hw"]).limits[-1].what
    verdict = judged(runs["rho_hw"], **certified)
    assert verdict.line() == "state fidelity 0.500 +- 0.010"
    assert verdict.interval == "at least 0.483 at 95 %"


def test_without_a_target_the_purity_is_quoted(runs):
    verdict = judged(runs["rho_hw"], fidelity=None)
    assert (verdict.name, verdict.target) == ("purity of rho_HW", "")


def test_the_largest_causes_are_named_with_their_remedies(runs):
    budget = {"shot_noise": 0.003, "calibration": 0.004, "efficiencies": 0.0001}
    first, second = judged(runs["certify"], state_fidelity_budget=budget).limits
    assert first.what == "64 % of its variance comes from noise of the chip's calibration."
    assert "target_error" in first.remedy and "count more events" in second.remedy


def test_what_the_error_bars_leave_out_is_among_the_limits(runs):
    def limits(**changes):
        return " ".join(limit.what for limit in judged(runs["rho_hw"], **changes).limits)

    assert "take the chip to be exactly" in limits() and "laser" not in limits()
    assert "take the chip to be" not in limits(error_budget={"calibration": np.ones((3, 3))})
    assert "laser's paths" in limits(notes=[f"{UNSTATED_PLANE}, and so on."])


@pytest.mark.parametrize(
    "change", [{"converged": False}, {"warnings": [f"{DO_NOT_QUOTE}: it is too large."]}]
)
def test_a_good_fit_is_not_enough(runs, change):
    verdict = judged(runs["certify"], **change)
    assert (verdict.trust.answer, verdict.entanglement) == ("No", "")


def test_the_terminal_opens_with_the_verdict_and_then_the_limits(cli, runs):
    shown = cli("analyze", runs["certify"]).out
    parts = ["Quote: state fidelity", "target", "entanglement", "can it be trusted?"]
    parts += ["What limits it", "All figures", "Error budget", "In short: state fidelity"]
    places = [shown.index(part) for part in parts]
    assert places == sorted(places) and shown.splitlines()[2].startswith(parts[0])


@pytest.mark.parametrize(
    ("name", "opening"),
    [
        ("bad", "DO NOT QUOTE: fidelity of rho_HW"),
        ("no_phases", "Nothing to quote: the fidelity of rho_HW is undetermined."),
    ],
)
def test_show_opens_with_what_must_not_be_quoted(cli, runs, name, opening):
    assert cli("show", runs[name]).out.splitlines()[2].startswith(opening)


def test_five_modes_fit_a_terminal_of_80_columns(cli, monkeypatch):
    labctl.run(experiment(5, schedule="compact", shots=200), seed=0, progress=False)
    for name, value in {"FORCE_COLOR": "1", "TERM": "xterm", "COLUMNS": "80"}.items():
        monkeypatch.setenv(name, value)
    shown = re.sub(r"\x1b\[[\d;]*m", "", cli("analyze", "last").out)
    lines = shown.splitlines()
    assert lines[2].startswith("Quote: ") and lines[-1].startswith("In short: ")
    assert max(len(line) for line in lines if line.startswith((" ", "─"))) <= 80
    assert len(re.findall(r"[+-]\d\.\d{4}[+-]\d\.\d{4}i", shown)) == 25


def test_the_table_of_results_names_the_figure_and_its_mark(runs):
    rows = dict(zip(runs, labctl.results().rows, strict=True))
    marks = {name: (row["quote"], row["trust"], row["mark"]) for name, row in rows.items()}
    assert marks["certify"] == ("state_fidelity", "good", None)
    assert marks["bad"] == ("fidelity", "bad", "BAD FIT")
    assert marks["unanalysed"] == (None, None, None)


def test_every_export_of_a_bad_fit_says_so(runs, caplog):
    for suffix in ("json", "npz", "nc", "labctl"):
        labctl.export(runs["bad"], f"bad.{suffix}")
        assert f"bad.{suffix} holds a result that must not be quoted" in caplog.text
    with np.load("bad.npz") as arrays, xarray.open_dataset("bad.nc") as dataset:
        files = [json.loads(Path("bad.json").read_text(encoding="utf-8")), arrays, dataset.attrs]
        for file in files:
            assert str(file["trust"]) == "bad" and str(file["verdict"]).endswith("BAD FIT")


def test_an_export_marks_the_entries_that_are_undetermined(runs, caplog):
    change_analyses(runs["no_phases"], lambda stored: stored["fit"].update(diagonal_widening=2))
    fitted = labctl.load_result(runs["no_phases"]).rho_hw_std
    labctl.export(runs["no_phases"], "open.npz")
    labctl.export(runs["rho_hw"], "known.npz")
    with np.load("open.npz") as unknown, np.load("known.npz") as known:
        assert (unknown["rho_hw_determined"] == np.eye(3, dtype=bool)).all()
        assert unknown["operators_determined"].sum(axis=1).tolist() == [3, 0, 0]
        assert np.diag(unknown["rho_hw_std"]) == pytest.approx(2 * np.diag(fitted))
        assert "rho_hw_determined" not in known
    assert "open.npz holds entries that are undetermined" in caplog.text


@pytest.mark.parametrize("shift", [0.0, 0.02, 0.3])
@pytest.mark.parametrize("patterns", [2, 3, 21])
def test_the_interval_of_a_circuits_distance_holds_the_true_one(runs, patterns, shift):
    rng, events = np.random.default_rng(0), 2000
    ideal = rng.dirichlet(np.full(patterns, 3.0))
    true = (1 - shift) * ideal + shift * np.eye(patterns)[0]
    distance, result = np.abs(true - ideal).sum() / 2, labctl.load_result(runs["unitaries"])
    held = []
    for counted in rng.multinomial(events, true, size=300):
        measured = counted / events
        found = UnitaryResult(
            unitary=0,
            counted=counted,
            predicted=events * true,
            measured=measured,
            measured_std=np.sqrt(measured * (1 - measured) / events),
            ideal=ideal,
            distance=0,
            distance_from_noise=0,
            distance_to_ideal=np.abs(measured - ideal).sum() / 2,
        )
        clicks = ClickPatterns(outputs=[], patterns=[], visibility=1, unitaries=[found])
        low, high = figure_to_quote(result.model_copy(update={"click_patterns": clicks})).interval
        held.append(low <= distance <= high)
    assert np.mean(held) >= 0.93
