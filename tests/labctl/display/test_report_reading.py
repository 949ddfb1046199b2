"""A run's report as it is read: in a browser, on a phone, on paper, and as files of figures."""

import io
import re
from pathlib import Path
from urllib.parse import urljoin

import numpy as np
import pytest
from pypdf import PdfReader

import labctl
from labctl.display.figures.canvas import draw
from labctl.display.figures.patterns import patterns
from labctl.display.pages.reports.render import report_html
from labctl.display.pages.reports.run_view import RunView
from labctl.display.pages.reports.typesetting import typeset
from labctl.display.text.matrices import DensityMatrix, entry_rows
from labctl.store.runs import RunStore
from labctl.store.sqlite.database import Database
from tests.support.builders import AWKWARD, experiment, haar, pairs, source_bench
from tests.support.control_room import ask, watching
from tests.support.shared import done_once

PHONE = {"width": 390, "height": 844}
BAD_MARK = "Do not quote this result: BAD FIT"
# The numbers in the page's text that lie on more than one line. A "±" joins two into one.
BROKEN_NUMBERS = r"""() => {
  const walker = document.createTreeWalker(document.body, NodeFilter.SHOW_TEXT), broken = [];
  let checked = 0;
  for (let node; (node = walker.nextNode()); ) {
    for (const found of node.data.matchAll(/\d+\.\d+(e-\d+)?( ± \d+\.\d+)?/g)) {
      const range = new Range();
      range.setStart(node, found.index);
      range.setEnd(node, found.index + found[0].length);
      const lines = new Set([...range.getClientRects()].map((box) => box.top)).size;
      checked += lines === 1;
      if (lines > 1) broken.push(found[0]);
    }
  }
  return { checked, broken };
}"""


@done_once
def many_fidelities():
    """A NOON state from a source with surplus photons, whose report has the widest tables."""
    bench = source_bench(transmission=0.3, extra_photon=0.02)
    bench.write_text(f'[source]\nkind = "dot"\n{bench.read_text()}')
    noon = {"amplitudes": {"2,0,0": 1, "0,2,0": 1}}
    wanted = experiment(state=noon, schedule="full", shots=2000, parties=[[0], [1, 2]])
    result = labctl.run(wanted, bench, seed=0, label="x" * 80, metadata={"odd": AWKWARD})
    labctl.report()
    return result


@done_once
def eleven_modes():
    result = labctl.run(experiment(11, 1, schedule="compact", shots=2000, white=0.1), seed=0)
    write_without_figures(result)
    return result


def write_without_figures(result):
    """Write run-1.html, without the time that its figures take."""
    view = view_of(result)
    view.panels = dict
    Path("run-1.html").write_text(report_html(view, {}), encoding="utf-8")


def view_of(result):
    with Database(Path("labctl.db"), read_only=True) as database:
        return RunView(RunStore(database).load(1), result)


def open_report(page, name="run-1.html"):
    page.goto(Path(name).resolve().as_uri())


def font_size(element):
    return element.evaluate("each => parseFloat(getComputedStyle(each).fontSize)")


def copied(page, name):
    """The columns of a table by their headers, from the text that selecting it gives."""
    page.locator(f"#table-{name}").evaluate("each => each.open = true")
    text = page.locator(f"#table-{name} table").evaluate(
        "each => { getSelection().selectAllChildren(each); return getSelection().toString(); }"
    )
    header, *rows = (line.split("\t") for line in text.splitlines() if "\t" in line)
    return dict(zip(header, zip(*rows, strict=True), strict=True))


def complex_column(table, prefix=""):
    return np.array(table[f"{prefix}Re"], float) + 1j * np.array(table[f"{prefix}Im"], float)


def printed_lines(page):
    reader = PdfReader(io.BytesIO(page.pdf(format="A4")))
    text = "\n".join(sheet.extract_text() for sheet in reader.pages)
    return [" ".join(line.split()) for line in text.splitlines()]


def texts_of(figure):
    legends = [t for each in figure.legends for t in (each.get_title(), *each.get_texts())]
    return [text.get_text() for text in (*figure.texts, *legends)]


def test_of_many_fidelities_one_is_to_be_quoted_and_stands_first_in_large_type(page):
    result = many_fidelities()
    open_report(page)
    others = page.locator("#details tr:has(th:has-text('fidelity')) td").all()
    assert len(others) >= 4
    (value,) = page.locator(".value").all()
    figure, error = map(float, value.inner_text().split("±"))
    assert figure == pytest.approx(result.state_fidelity, abs=error / 10)
    assert error == pytest.approx(result.state_fidelity_std, rel=0.05)
    assert all(font_size(value) > 2.5 * font_size(each) for each in others)
    opening = page.inner_text(".verdict")
    wanted = ["The figure to quote", "state fidelity", "at least", "|2,0,0>", "Can it be trusted?"]
    assert all(words in opening for words in wanted)
    parts = ["#simulated", ".quote", "#limits", "#details", "#budget", ".figure"]
    tops = [page.locator(part).first.bounding_box()["y"] for part in parts]
    assert tops == sorted(tops) and tops[2] < page.viewport_size["height"]
    assert "count more events" in page.inner_text("#limits")
    assert "the state fidelity" in page.inner_text("#budget h2")
    names = page.locator("details").evaluate_all("all => all.map(each => each.id)")
    assert all(names) and len(set(names)) == len(names)


@pytest.mark.parametrize("set_up", [many_fidelities, eleven_modes])
def test_on_a_phone_nothing_sticks_out_and_no_number_is_broken(page, set_up):
    set_up()
    page.set_viewport_size(PHONE)
    open_report(page)
    page.locator("details").evaluate_all("all => all.forEach(each => each.open = true)")
    assert page.evaluate("document.documentElement.scrollWidth") == PHONE["width"]
    found = page.evaluate(BROKEN_NUMBERS)
    assert found["checked"] > 200 and found["broken"] == []
    last_cell = page.locator("#table-rho_hw td").last
    last_cell.scroll_into_view_if_needed()
    box = last_cell.bounding_box()
    assert 0 < box["x"] < box["x"] + box["width"] <= PHONE["width"]


def test_on_a_phone_a_tap_enlarges_a_figure_and_the_longest_figure_to_quote_fits(page):
    result = many_fidelities()
    page.set_viewport_size(PHONE)
    open_report(page)
    page.click("#state img")
    assert page.locator("#state img").bounding_box()["width"] > 700
    assert page.evaluate("document.documentElement.scrollWidth") == PHONE["width"]
    write_without_figures(result.model_copy(update={"state_fidelity_std": 3e-8}))
    open_report(page)
    value, block = (page.locator(each).bounding_box() for each in (".value", ".quote"))
    assert value["x"] + value["width"] < block["x"] + block["width"]


def test_in_print_nothing_folded_is_lost_and_no_table_is_cut_off(page):
    many_fidelities()
    open_report(page)
    assert not page.locator("script, nav").count()
    assert page.locator("#table-worst:not([open]), #log:not([open])").count() == 2
    rows = page.locator("#numbers tbody tr").evaluate_all(
        "all => all.map(row => [...row.cells].map(cell => cell.textContent).join(''))"
    )
    lines = printed_lines(page)
    without_spaces = {line.replace(" ", "") for line in lines}
    assert len(rows) > 30
    assert [row for row in rows if row.replace(" ", "") not in without_spaces] == []
    assert any("info completed" in line for line in lines)
    assert any('"driver": "sim-mesh"' in line for line in lines)
    # The text of a PDF holds what lies beyond the paper too. A4 has 180 mm between the margins.
    page.emulate_media(media="print")
    page.set_viewport_size({"width": 680, "height": 1000})
    assert page.evaluate("document.documentElement.scrollWidth") == 680
    assert page.locator(".scroll").evaluate_all("all => all.every(e => e.scrollWidth <= 680)")


def test_rho_hw_can_be_copied_and_is_printed_at_eleven_modes(page):
    result = eleven_modes()
    open_report(page)
    assert page.is_visible("#table-rho_hw table")
    table = copied(page, "rho_hw")
    places = np.array(table["row"], int), np.array(table["column"], int)
    assert np.array_equal(places, np.triu_indices(11))
    for prefix, matrix in (
        ("", result.rho_hw),
        ("error of ", result.rho_hw_std),
        ("target ", result.target_rho_hw),
    ):
        assert complex_column(table, prefix) == pytest.approx(matrix[places], abs=1e-4)
    assert {" ".join(row) for row in zip(*table.values(), strict=True)} <= set(printed_lines(page))


def test_the_fock_state_and_the_uncorrected_values_can_be_copied(page):
    result = many_fidelities()
    open_report(page)
    table, upper = copied(page, "rho_fock"), np.triu_indices(6)
    assert (table["row"][1], table["column"][1]) == ("|2,0,0⟩", "|1,1,0⟩")
    assert complex_column(table) == pytest.approx(result.rho_fock[upper], abs=1e-4)
    uncorrected = complex_column(table, "uncorrected ")
    assert uncorrected == pytest.approx(result.raw.rho_fock[upper], abs=1e-4)


def test_a_very_large_matrix_lists_its_diagonal():
    labels = [str(a) for a in range(60)]
    header, rows = entry_rows(DensityMatrix("", "", labels, np.eye(60) / 50, None, None, None))
    assert header == ["row", "column", "Re", "Im"]
    assert rows == [[a, a, "0.0200", "0.0000"] for a in labels]


def test_what_is_undetermined_is_neither_listed_nor_drawn_as_a_value(page):
    left_open = ["rho_hw", "rho_fock", "fidelity", "purity", "state_fidelity"]
    result = many_fidelities().model_copy(
        update={"input_phases": "unknown", "undetermined": left_open}
    )
    write_without_figures(result)
    open_report(page)
    table = copied(page, "rho_hw")
    for a, b, real, imaginary in zip(*map(table.get, ["row", "column", "Re", "Im"]), strict=True):
        assert (real == "undetermined") == (imaginary == "undetermined") == (a != b)
    assert "the state fidelity" not in page.inner_text("#budget")
    panels = view_of(result).result_panels()
    assert "certificate" not in panels
    figure = draw(panels["state"].drawing, "")
    estimate, target = figure.axes[:2]
    assert np.array_equal(estimate.images[0].get_array().mask, ~np.eye(3, dtype=bool))
    assert estimate.patches[0].get_hatch() and "not measured" in target.get_title()
    assert "Use this result with care: input phases unknown" in texts_of(figure)


def test_every_figure_of_a_bad_fit_says_not_to_quote_it(page, cli):
    labctl.run(experiment(2, schedule="full", shots=5000), seed=0)
    assert not any("this result" in text for text in texts_of(draw_certificate()))
    assert not labctl.analyze(efficiency=[1, 0.6], samples=50).fit.good
    assert cli("report", 1, "--figures", "figures", "--format", "pdf").status == 0
    files = sorted(Path("figures").iterdir())
    assert {"run-1-fock.pdf", "run-1-certificate.pdf"} <= {each.name for each in files}
    for each in files:
        assert BAD_MARK in PdfReader(each).pages[0].extract_text(), each
    assert "lower bound" not in texts_of(draw_certificate())
    open_report(page)
    assert page.inner_text(".quote.bad .advice") == "Do not quote this result"
    assert "The figure to quote" not in page.inner_text("main")
    assert "analysis 2" in page.inner_text("#which-analysis")
    assert BAD_MARK in page.inner_text("#table-rho_fock caption")


def draw_certificate():
    return draw(view_of(labctl.load_result()).result_panels()["certificate"].drawing, "")


def test_six_unitaries_are_all_drawn_and_of_more_the_figure_names_those_left_out(page):
    unitaries = [pairs(haar(3, seed)) for seed in range(6)]
    circuits = {"schedule": "unitaries", "unitaries": unitaries, "preparation": {"fock": [1, 1, 0]}}
    found = labctl.run(labctl.Experiment(modes=3, photons=2, shots=500, **circuits), seed=0)
    open_report(page, labctl.report())
    # Matplotlib writes each text into an SVG file as a comment, beside its outline.
    drawn = page.locator("#patterns img").evaluate("image => atob(image.src.split(',')[1])")
    assert re.findall(r"<!-- Unitary (\d): distance", drawn) == list("012345")
    assert "left out" not in drawn and "predicted (not measured)" in drawn
    assert page.locator("summary:has-text('Unitary')").count() == 6

    first = found.click_patterns.unitaries[0]
    more = [first.model_copy(update={"unitary": number}) for number in range(15)]
    fifteen = found.click_patterns.model_copy(update={"unitaries": more})
    figure = draw(lambda figure: patterns(figure, fifteen), "")
    assert len(figure.axes) == 12
    assert "Unitaries 12 to 14 are left out of this figure" in texts_of(figure)


def test_an_import_is_not_green_until_its_analysis_is_stored(page):
    labctl.run(experiment(2, 1, shots=500, white=0.3), seed=0, db="source.db")
    labctl.export(1, "counts.csv", db="source.db")
    labctl.import_counts("counts.csv", 2, 1, efficiency=[1, 1])
    open_report(page, labctl.report())
    assert not page.locator(".good").count()
    assert "stored nowhere. labctl analyze 1 stores" in page.inner_text(".quote.doubtful")
    with watching() as (_, url, _):
        page.goto(urljoin(url, "/runs/1"))
        page.wait_for_selector(".quote.doubtful:has-text('stored nowhere')")
        assert not page.locator(".good").count()
        assert "with care: not stored" in ask(url, "/runs/1/state.svg", "GET")[1]
        labctl.analyze(1)
        page.wait_for_selector(".quote.good")
        assert "with care" not in ask(url, "/runs/1/state.svg", "GET")[1]


def test_typesetting_keeps_a_number_with_its_error_and_escapes_the_rest():
    assert typeset("<b> (1.5 +- 0.2)e-12 s, by `a <i>`") == (
        '&lt;b&gt; <span class="unbroken">(1.5 ± 0.2)e-12</span> s, by <code>a &lt;i&gt;</code>'
    )
