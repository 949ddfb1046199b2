"""What results and calibrations say of themselves, in the terminal and in reports."""

import re
import tomllib
from dataclasses import replace
from html import unescape
from pathlib import Path

import numpy as np
import pytest

import labctl
from labctl.api.shared import open_store
from labctl.display.calibrations.describing import describe
from labctl.display.figures.canvas import draw
from labctl.display.pages.reports.render import report_html
from labctl.display.pages.reports.run_view import RunView
from labctl.display.text.budget import budget_tables, source_facts
from labctl.display.text.result import headline
from labctl.display.text.words import toml_lines
from labctl.display.verdict.printing import show_result
from labctl.experiment import build_schedule
from labctl.physics.detection import Bucket
from labctl.reconstruct import Options, reconstruct
from labctl.reconstruct.errors.budget import CAUSES, REMEDIES
from labctl.reconstruct.forecast.expected import target_chances
from labctl.reconstruct.result import Source
from sim_backend.presets import outside
from sim_backend.source.statistics import bucket_effects, outcome_probabilities
from tests.support.builders import AWKWARD, experiment, experiment_file, simulate, source_bench


def stored(run="last"):
    with open_store(None) as store:
        return store.load(run)


def page_of(result, run="last"):
    """The report's HTML, without the time that its figures take."""
    view = RunView(stored(run), result)
    view.panels = dict
    return report_html(view, {})


@pytest.fixture(scope="module")
def result():
    wanted = experiment()
    data = simulate(wanted, 1000, np.random.default_rng(0))
    return reconstruct(data, None, wanted.target(), Options(50))


@pytest.mark.parametrize("field", ["state_fidelity", "fock_fidelity"])
@pytest.mark.parametrize(
    ("of_state", "interval", "said"),
    [
        (0.60, (0.45, 0.90), "within its error, an upper bound"),
        (0.86, (0.45, 0.90), "only within their errors"),
        (0.86, (0.60, 0.68), "one of the two is wrong"),
        (0.86, None, "its true value cannot be"),
    ],
)
def test_no_bound_is_claimed_against_the_results_own_figures(
    result, field, of_state, interval, said
):
    figures = {"fidelity": 0.64, "fidelity_interval": interval}
    figures |= {field: of_state, f"{field}_std": 0.01}
    text = headline(result.model_copy(update=figures))["fidelity of rho_HW"]
    assert said in text
    assert ("bound" in text) == (of_state < 0.64)


def test_every_cause_has_a_remedy():
    assert list(REMEDIES) == list(CAUSES)


@pytest.mark.parametrize(("schedule", "tables"), [("certify", 1), ("full", 2)])
def test_a_certificate_has_a_budget_with_remedies(schedule, tables, cli):
    noon = {"amplitudes": {"2,0": 1, "0,2": 1}}
    wanted = experiment(2, schedule=schedule, shots=500, state=noon, parties=[[0], [1]])
    found = labctl.run(wanted, seed=0)
    budgets = budget_tables(found)
    assert len(budgets) == tables
    assert budgets[0].title.endswith("the state fidelity")
    assert float(budgets[0].rows[-1][1]) == pytest.approx(found.state_fidelity_std, rel=0.01)
    for shown in (cli("show", "last").out, page_of(found)):
        # The verdict above the budgets names the remedy too.
        assert shown[shown.index("Error budget") :].count(REMEDIES["shot_noise"]) == tables


def test_a_terminal_wraps_the_remedies_and_no_number(result, capsys, monkeypatch):
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setenv("COLUMNS", "100")
    show_result(result.model_copy(update={"error_budget": {"schedule": result.rho_hw_std}}))
    shown = re.sub(r"\x1b\[[\d;]*m", "", capsys.readouterr().out)
    lines = shown[shown.index("Error budget") : shown.index("Notes")].splitlines()
    assert max(map(len, lines)) <= 100
    assert "…" not in shown and "100.0 %" in lines[3]


class TestUnknownInputPhases:
    """The fit is spoilt by giving each of the first configurations the counts of the next."""

    def misfit(self, state):
        wanted = experiment(shots=2000, state=state)
        labctl.run(wanted, seed=0)
        run = stored()
        counts = [each.counts for each in run.measurements]
        counts[:12] = counts[1:12] + counts[:1]
        spoilt = [replace(m, counts=c) for m, c in zip(run.measurements, counts, strict=True)]
        run = replace(run, measurements=spoilt, setup=replace(run.setup, input_phases="unknown"))
        return run.reconstruct(None, wanted.target(), Options(50))

    def test_the_spread_is_a_row_of_its_own(self):
        found = self.misfit({"random": 1})
        assert found.fit.cause == "input phases" and found.fit.diagonal_widening > 3
        rms = {row[0]: float(row[1]) for row in budget_tables(found)[0].rows}
        shot_noise = np.diag(found.error_budget["shot_noise"]).real
        assert rms["shot noise"] == pytest.approx(np.sqrt(np.mean(shot_noise**2)), rel=0.05)
        bars = np.array(found.rho_hw_diagonal_std)
        assert rms["total"] == pytest.approx(np.sqrt(np.mean(bars**2)), rel=0.01)
        assert rms[CAUSES["spread"]] > 0.9 * rms["total"]

    @pytest.mark.parametrize(
        "state", [{"fock": [1, 1, 0]}, {"mixture": [{"fock": [1, 1, 0]}, {"fock": [2, 0, 0]}]}]
    )
    def test_they_are_not_blamed_for_the_misfit_of_fock_states(self, state):
        found = self.misfit(state)
        assert not found.fit.good and found.fit.cause != "input phases"
        page = page_of(found)
        assert "wander" not in page and "The fit does not explain these counts" in page


def test_an_analysis_names_the_target_that_it_was_given(cli):
    own = labctl.run(experiment(shots=300), seed=0)
    assert "in place of" not in page_of(own) and "other_target" not in own.to_json()
    other = experiment_file("other.toml", state="fock = [1, 1, 0]")
    assert "that of other.toml" in cli("analyze", 1, "--target", other, "--samples", 0).out
    other.unlink()
    assert "that of other.toml" in cli("show", 1).out
    found = labctl.load_result(1)
    page = page_of(found)
    tables = tomllib.loads(unescape(re.search("<pre>(.*?)</pre>", page, re.S)[1]))
    assert "that of other.toml" in page and tables == {"target": {"fock": [1, 1, 0]}}

    awkward = found.other_target.model_copy(update={"file": AWKWARD})
    page = page_of(found.model_copy(update={"other_target": awkward}))
    assert "<script" not in page and AWKWARD in unescape(page)
    given = labctl.analyze(1, target=experiment(seed=2), samples=0)
    assert given.other_target.file is None and "given to this analysis" in page_of(given)


@pytest.mark.parametrize("extra", [0, 0.05])
def test_a_source_without_a_kind_has_a_g2_only_if_surplus_photons_are_seen(extra):
    bench = source_bench(transmission=0.3, extra_photon=extra)
    facts = source_facts(labctl.run(experiment(shots=3000), bench, seed=0))
    assert ("g2, if the source is a dot" in facts) == bool(extra)
    assert facts["surplus photons"].startswith("none to be seen; under 0.") != bool(extra)


def test_a_tiny_g2_keeps_its_digits(result):
    source = Source(
        kind="dot", transmission=0.5, g2=0, g2_std=3e-7, false_share=0, false_share_std=1e-7
    )
    assert source_facts(result.model_copy(update={"source": source}))["g2"] == "0 +- 3e-07"


@pytest.mark.parametrize(("white", "tolerance"), [(0, 1e-9), (0.5, 1e-3)])
def test_the_targets_counts_allow_for_the_undone_losses(white, tolerance):
    wanted = experiment(white=white, schedule="compact")
    schedule = build_schedule(wanted, passed=np.array([0.9, 1.0, 1.1]))
    effects = bucket_effects(schedule.transfers(), ((0, 1, 2), (3, 4, 5)), loss=False)
    exact = outcome_probabilities(wanted.target(), effects)
    found = target_chances(schedule, wanted.target(), (Bucket(), Bucket()))
    assert found == pytest.approx(exact / exact.sum(axis=1, keepdims=True), abs=tolerance)


def test_a_calibration_and_a_run_from_outside_say_what_their_figures_are(cli):
    tables = outside("chip", 4, 0)
    tables["probe"] |= {"loss_std_db": 0.1}
    tables["probe"]["reference"] |= {"phases_std_rad": 0.02}
    bench = Path("bench.toml")
    bench.write_text("\n".join(toml_lines(tables)), encoding="utf-8")
    said = cli("calibrate", "--bench", bench, "--seed", 0, "--photons", 1).out
    calibration = labctl.load_calibration()
    assert "for a prepared state of M = 2, N = 1" in said
    assert "without the chip's output losses" in said
    assert "bench time" in said
    assert calibration.bench_s > tables["chip"]["settle_s"] * calibration.settings / 2
    earlier = calibration.model_copy(update={"expected_error_for": None, "bench_s": None})
    assert "up to M = 3, N = 2" in describe(earlier)["expected error of rho_HW"]

    found = labctl.run(experiment(2, 1, schedule="compact", shots=2000), bench, seed=0)
    loss_db = calibration.model.input_loss_db[:2]
    assert labctl.load_run()["undone_loss_db"] == pytest.approx(loss_db - loss_db.min(), abs=1e-3)
    for shown in (cli("show", "last").out, unescape(page_of(found))):
        assert "undo the inputs' unequal losses of" in shown
        assert "what the chip's outputs pass" in shown
        for cause in ("input_losses", "input_phases"):
            assert CAUSES[cause] in shown and REMEDIES[cause] in shown
    for estimate in (found, "there is none yet"):
        figure = draw(RunView(stored(), estimate).panels()["outcomes"].drawing, "")
        assert "norm" in [text.get_text() for text in figure.legends[0].get_texts()]

    labctl.run(
        experiment(2, 1, schedule="compact", shots=200, undo_input_losses=False), bench, seed=0
    )
    assert "unequal losses of" not in cli("show", "last").out
