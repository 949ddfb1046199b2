"""Whether two results agree, on the page and in the terminal."""

import re
from statistics import NormalDist

import numpy as np
import pytest

import labctl
from labctl.display.comparison.agreement import agreement_of, chance_limit
from labctl.display.comparison.numbers import groups_of
from labctl.display.comparison.setups import differences
from tests.support.builders import experiment
from tests.support.control_room import ask
from tests.support.lab_book import lab_book
from tests.support.scans import dip, fringe
from tests.support.served import serving, text_at


@pytest.fixture
def runs():
    return lab_book()


@pytest.fixture
def url():
    with serving() as address:
        yield address


def compared(url, first, second):
    return text_at(url, f"/compare?first={first}&second={second}")


def figure(url, name, first, second):
    status, svg = ask(url, f"/compare/{name}.svg?first={first}&second={second}", "GET")
    assert status == 200
    return svg


def test_an_entry_differs_once_it_passes_the_limit_of_chance(runs):
    a, other = (labctl.load_result(runs[name]) for name in ("rho_hw", "again"))
    limit = chance_limit(18)
    assert 18 * 2 * NormalDist().cdf(-limit) == pytest.approx(0.01)
    for size, level in ((limit - 0.1, "good"), (limit + 0.1, "bad")):
        rho = a.rho_hw.copy()
        rho[0, 1] += 1j * size * np.sqrt(2) * a.rho_hw_std[0, 1].imag
        b = a.model_copy(update={"rho_hw": rho, "run": other.run, "used": other.used})
        found = agreement_of(a, b, groups_of(a, b))
        assert found.level == level
        assert f"{size:.1f} error bars, in Im rho_HW[0,1]" in found.reasons[0]


def test_a_loss_of_purity_is_seen_although_no_entry_stands_out(runs):
    a, other = (labctl.load_result(runs[name]) for name in ("rho_hw", "again"))
    drop = 6 * a.purity_std
    interval = tuple(each - drop for each in a.purity_interval)
    changes = {"purity": a.purity - drop, "purity_interval": interval, "used": other.used}
    b = a.model_copy(update=changes)
    found = agreement_of(a, b, groups_of(a, b))
    assert found.level == "bad" and "4.2 error bars, in purity of rho_HW" in found.reasons[0]


def test_the_page_has_each_difference_and_what_else_differs(runs, url):
    a, b = (labctl.load_result(runs[name]) for name in ("rho_hw", "dot"))
    difference = (b.rho_hw - a.rho_hw)[0, 1].real
    error = np.hypot(a.rho_hw_std[0, 1].real, b.rho_hw_std[0, 1].real)
    text = compared(url, a.run, b.run)
    assert f"{difference:.4f} ± {error:.4f} {difference / error:+.1f} Im rho_HW[0,1]" in text
    assert "No, they differ" in text and "their targets differ" in text
    for row in ("shots 300 5000", "sample QD 7 (not given)", "source.kind (not given) dot"):
        assert row in text


def test_a_bad_fit_is_marked_and_not_judged(runs, url, cli):
    pair = runs["rho_hw"], runs["bad"]
    text, printed = compared(url, *pair), cli("compare", *pair).out
    for said in (text, printed):
        assert "That cannot be judged" in said and f"Run {runs['bad']} is marked BAD FIT" in said
    assert f"Run {runs['bad']}: BAD FIT" in text
    svg = figure(url, "differences", *pair)
    assert "BAD FIT" in svg and "what chance explains" not in svg
    first, second = printed.splitlines()[:2]
    assert re.fullmatch(r"Run 1 \(simulated\), analysis 1: fidelity of rho_HW 0\.9[^;]*", first)
    assert second.endswith("; BAD FIT")


def test_undetermined_entries_are_not_compared(runs, url):
    pair = f"{runs['no_phases']}:2", f"{runs['bad']}:1"
    text = compared(url, *pair)
    assert re.findall(r"(?:Re|Im) rho_HW\S+", text.partition("Numbers")[2]) == [
        f"Re rho_HW[{i},{i}]" for i in range(3)
    ]
    assert "Not compared: 3 undetermined values" in text and "trace distance" not in text
    found = labctl.compare(*pair)
    assert found.fidelity is found.trace_distance is None
    diagonal = np.abs(found.first.operators - found.second.operators)[0].max()
    assert found.largest_difference == pytest.approx(diagonal)


def test_runs_without_common_numbers_stand_side_by_side_with_the_reason(runs, url, cli):
    reasons = {
        ("rho_hw", "full"): "has M = 3 and N = 2, but run 3 has M = 2",
        ("full", "dip"): "7 is a scan, which has a result at each point and no single state",
        ("unitaries", "unitaries"): "6 measured the click patterns of a circuit",
        ("rho_hw", "expectation"): "measured no operator in common",
        ("rho_hw", "unanalysed"): "labctl analyze 12",
    }
    for names, reason in reasons.items():
        pair = [runs[name] for name in names]
        text = compared(url, *pair)
        assert "cannot be compared" in text and reason in text and "The figure to quote" in text
        refusal = cli("compare", *pair)
        assert refusal.status == 2 and reason in " ".join(refusal.err.split())


def test_two_scans_of_one_knob_are_overlaid_and_their_fits_compared(runs, url):
    again, other = (labctl.run(each, seed=3).run for each in (dip(), fringe()))
    text = compared(url, runs["dip"], again)
    assert "Yes, within their errors" in text and "the visibility changes by" in text
    assert "full width at half maximum (ps)" in text
    svg = figure(url, "scans", runs["dip"], again)
    assert all(f"run {number}, fitted gaussian dip" in svg for number in (runs["dip"], again))
    assert "the same quantity against the same knob" in compared(url, again, other)


def test_an_analysis_without_error_bars_is_not_judged(url):
    for seed in range(2):
        labctl.run(experiment(2, 1, schedule="compact", shots=200), seed=seed)
    labctl.analyze(2, samples=0)
    assert "That cannot be judged" in compared(url, 1, 2)
    assert "in error bars" not in figure(url, "differences", 1, 2)


def test_an_import_of_simulated_counts_is_marked_as_simulated(runs, url):
    labctl.export(runs["rho_hw"], "counts.npz")
    number = labctl.import_counts("counts.npz")
    labctl.analyze(number)
    assert f"Run {number}, analysis 1 simulated" in compared(url, number, 2)
    assert f"run {number}, simulated" in figure(url, "differences", number, 2)
    assert "of simulated counts" in text_at(url, f"/runs?q={number}")


def test_a_long_value_is_shown_where_it_differs():
    (row,) = differences({"u": f"{'0' * 200}1{'0' * 200}"}, {"u": "0" * 401})
    assert "1" in row.first and "1" not in row.second and len(row.first) < 100
