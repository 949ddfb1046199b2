import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

import labctl
from labctl.display.lab_book.latex import escaped
from labctl.display.lab_book.notation import Latex, Plain
from labctl.display.text import rounding
from labctl.display.text.result import headline
from labctl.display.verdict.quantities import Quantity
from tests.support.builders import AWKWARD, experiment
from tests.support.lab_book import PAIR, change_analyses, execute, lab_book


@pytest.fixture
def runs():
    return lab_book()


def assert_is_sound_latex(latex):
    bare = re.sub(r"\\[^a-zA-Z]", "", latex)
    assert latex.isascii()
    assert not set("%#") & set(bare)
    for line in bare.splitlines():
        assert line.count("$") % 2 == 0 and line.count("{") == line.count("}")
        assert not set('_^<>|~"') & set(re.sub(r"\$.*?\$", "", line)), line


@pytest.mark.parametrize(
    ("value", "std", "plain", "latex"),
    [
        (0.993149, 0.001234, "0.9931 ± 0.0012", r"$0.9931 \pm 0.0012$"),
        (0.5, 0.00996, "0.500 ± 0.010", r"$0.500 \pm 0.010$"),
        (12345.6, 123, "12350 ± 120", r"$12350 \pm 120$"),
        (-1e-7, 0.02, "0.000 ± 0.020", r"$0.000 \pm 0.020$"),
        (1.5034e-12, 2.1e-14, "(1.503 ± 0.021)e-12", r"$(1.503 \pm 0.021)\times 10^{-12}$"),
        (0.25, None, "0.2500", "$0.2500$"),
    ],
)
def test_a_value_is_rounded_to_two_digits_of_its_error(value, std, plain, latex):
    quantity = Quantity("x", "x", value, std)
    assert (Plain().value(quantity), Latex().value(quantity)) == (plain, latex)


@given(st.floats(-1e6, 1e6), st.floats(1e-7, 1e5))
def test_rounding_moves_a_value_little_and_never_tightens_a_bound(value, std):
    shown, error = map(float, rounding.plus_minus(value, std).split(" +- "))
    assert abs(shown - value) <= 0.06 * std and abs(error - std) <= 0.06 * std
    place = rounding.last_place(value, std)
    assert float(rounding.down(value, place)) <= value <= float(rounding.up(value, place))


@given(st.text() | st.text('\\{}$&#^_%~<>|"`[]*-\n aé'))
def test_any_text_becomes_sound_latex(text):
    latex = escaped(text)
    assert_is_sound_latex(latex)
    assert "&" not in latex.replace(r"\&", "") and "\n" not in latex


def test_accents_and_greek_letters_survive():
    expected = r"Isdrail\u{a}, 5 $\mu$m, $\Lambda$, {[}U+4E2D{]}, a-{}-b, \textbackslash{}input"
    assert escaped("Isdrailă, 5 µm, Λ, 中, a--b, \\input") == expected


def test_every_kind_of_result_is_written_up_and_marked(cli, runs):
    expected = {
        "rho_hw": ["3 passes", "48 configurations", "43,200 events", "white noise", "passes agree"],
        "full": ["Fock basis", "identical photons (fock-mle)", "purity of the whole state"],
        "certify": ["score test", "Schmidt number is at least 2 at 95 %", "also prepared it"],
        "expectation": ["real part of <U> was -0.2"],
        "unitaries": ["distance from the prediction", "counts agree with the prediction"],
        "dip": [
            "17 values of the delay, from -4 to 4 ps",
            "dip was fitted",
            "half maximum was (1.",
        ],
        "dot": ["subtracted, as for a quantum dot", "g2 of the source was 0.0"],
        "bad": ["The fit is BAD", "Warning: Bad fit", "taken as 1 and 0.3"],
        "no_phases": ["phases at the inputs were unknown", "entry (0,0) of rho_HW was"],
        "custom": ["imported", "my_counts #1.csv", "does not determine the state fidelity"],
    }
    for name, phrases in expected.items():
        found = labctl.methods(runs[name])
        assert [phrase for phrase in phrases if phrase not in found.text] == [], found.text
        assert_is_sound_latex(found.latex)
        # Both the paragraph and the table's caption have the marks.
        assert found.latex.count("SIMULATED") == (0 if name == "custom" else 2)
        assert found.latex.count("fit is BAD") == (2 if name == "bad" else 0)
        assert ("No correction was made for surplus" in found.text) == (name != "dot")
        assert not re.search(r"\b(None|nan)\b|calibrated", found.text)
    assert "bench time" not in labctl.methods(runs["custom"]).text
    assert cli("methods", "9:1", "--latex").out == labctl.methods(9, 1).latex + "\n"
    assert cli("methods", 9, "--json").json == vars(labctl.methods(9))
    assert {cli("methods", run).status for run in ("9:x", "9:7", runs["unanalysed"])} == {2}


def test_the_figures_are_the_stored_ones_with_an_interval_where_the_terminal_has_one(runs):
    has_error = set()
    for name, field in (("rho_hw", "purity"), ("rho_hw", "fidelity"), ("dot", "fidelity")):
        result, label = labctl.load_result(runs[name]), f"{field} of rho_HW"
        pattern = rf"{label} was ([\d.]+)( ± [\d.]+)? \(95 % interval ([\d.]+) to ([\d.]+)\)"
        value, error, low, high = re.search(pattern, labctl.methods(runs[name]).text).groups()
        interval = getattr(result, f"{field}_interval")
        assert float(value) == pytest.approx(getattr(result, field), abs=5e-4)
        assert (float(low), float(high)) == pytest.approx(interval, abs=1e-3)
        assert float(low) <= interval[0] and float(high) >= interval[1]
        assert bool(error) == ("+-" in headline(result)[label])
        has_error.add(bool(error))
    assert has_error == {True, False}


def test_an_undetermined_figure_and_a_bad_certificate_have_no_number(runs):
    text = labctl.methods(runs["no_phases"]).text
    assert re.search("fidelity of rho_HW +undetermined", text)
    assert not re.search("(fidelity|purity) of rho_HW was", text)
    change_analyses(runs["certify"], lambda stored: stored["fit"].update(good=False))
    text = labctl.methods(runs["certify"]).text
    assert "nothing is certified" in text and "at least" not in text


def test_pooling_and_counts_that_are_left_out_are_stated(runs):
    seconds = labctl.load_run(1)["duration_s"]
    labctl.analyze([1, 2], skip_passes=1, samples=0)
    text = labctl.methods(2, 2).text
    assert "57,600 events in which 2 photons were detected, pooled from runs 1-2" in text
    assert f"from 4 passes over the schedule in {4 * seconds / 3:.3g} s" in text
    assert "Another 28,800 such events were left out, by the choice: without the passes 1" in text
    assert "No uncertainties were computed" in text and "±" not in text

    labctl.export(2, "run.labctl")
    labctl.import_archive("run.labctl", db="laptop.db")
    text = labctl.methods(1, 2, db="laptop.db").text
    assert "pooled from run 1 and 1 run of another database" in text
    assert "For run 1: The schedule" in text and "bench time" not in text


def test_times_are_left_out_where_the_stored_counts_are_not_those_analysed(runs):
    assert "bench time" in labctl.methods(1).text
    execute("DELETE FROM measurements WHERE run_id = 1 AND repeat = 2")
    assert "bench time" not in labctl.methods(1).text


def test_another_target_and_the_versions_are_named(runs):
    labctl.analyze(1, target=experiment(state=PAIR), samples=0)
    execute("UPDATE setups SET versions = json_set(versions, '$.labctl', '0.0.9_a')")
    found = labctl.methods(1)
    assert "the Fock state |1,1,0>, given to the analysis in place of" in found.text
    assert r"recorded with labctl 0.0.9\_a and analysed with labctl 0." in found.latex
    assert labctl.results(1).rows[0]["target"] == "given to this analysis"


def test_an_import_of_a_simulated_run_is_still_marked(runs):
    labctl.export(runs["dot"], "run.npz")
    labctl.analyze(labctl.import_counts("run.npz"), samples=0)
    assert labctl.methods().text.startswith("These data are SIMULATED")
    row = labctl.results("last").rows[0]
    assert (row["kind"], row["simulated"]) == ("imported", True)


def test_a_users_text_is_escaped(runs):
    change_analyses(runs["dip"], lambda stored: stored["scan"].update(knob=AWKWARD, unit="µm_%"))
    latex = labctl.methods(runs["dip"]).latex
    assert_is_sound_latex(latex)
    assert escaped(AWKWARD) in latex and r"$\mu$m\_\%" in latex


def test_a_calibrated_run_has_its_calibration_and_corrections(calibrated):
    wanted = labctl.Experiment(modes=3, photons=2, preparation=PAIR, schedule="compact", shots=500)
    labctl.run(wanted, calibrated("sim:lab"), seed=1)
    fidelities = labctl.load_calibration().validation.amplitude_fidelity
    text = labctl.methods().text
    shown = re.search(rf"On {len(fidelities)} further settings, .*? was (0\.\d+)", text)[1]
    assert 0 <= sum(fidelities) / len(fidelities) - float(shown) < 1e-5
    for phrase in ("calibrated with photons", "click detector", "calibrated transfer matrix"):
        assert phrase in text
    assert "Errors of the chip" not in text
    labctl.analyze(estimator="counts-mle", samples=50)
    text = labctl.methods().text
    assert "took the chip as ideal" in text and "Errors of the chip" in text
