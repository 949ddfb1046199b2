"""Calibrations in a browser: their reports, their list, and a chip over time."""

import io
from pathlib import Path
from urllib.parse import urljoin

import numpy as np
import pytest
from matplotlib.dates import date2num
from pypdf import PdfReader

import labctl
from labctl.api.shared import open_calibrations
from labctl.display.figures.canvas import draw
from labctl.display.pages.reports.history_view import PAGE_SIZE, HistoryView, chips_of
from tests.support.builders import AWKWARD, experiment, sql, wait_for
from tests.support.chip_history import (
    by_laser,
    by_photons,
    failed,
    later,
    refreshed,
    store,
    with_dead_heater,
)
from tests.support.control_room import ask, watching
from tests.support.shared import done_once

DEAD = "passed with a dead heater (channel 5)"


@done_once
def report_from_photons():
    store(by_photons())
    return labctl.calibration_report()


def open_report(page, path):
    page.goto(Path(path).resolve().as_uri())


def columns(page, selector):
    """The texts of a table's columns, by their headers."""
    header, *rows = page.locator(f"{selector} table").first.evaluate(
        "table => [...table.rows].map(row => [...row.cells].map(cell => cell.textContent.trim()))"
    )
    return dict(zip(header, map(list, zip(*rows, strict=True)), strict=True))


def texts_of(figure):
    legends = [text for legend in figure.legends for text in legend.get_texts()]
    return [text.get_text() for text in (*figure.texts, *legends)]


def test_a_calibration_from_photons_shows_unmeasured_losses_and_crosstalk_as_such(page):
    open_report(page, report_from_photons())
    made = labctl.load_calibration()
    model = made.model
    assert float(page.inner_text(".quote .value")) == pytest.approx(made.expected_error, rel=0.05)
    assert "pass mark 0.005" in page.inner_text(".quote") and "Yes." in page.inner_text(".trust")
    assert "photons in the inputs [0, 1]" in page.inner_text("#limits")
    ports = columns(page, "#table-ports")
    assert ports["input loss (dB)"] == ports["output loss (dB)"] == ["not measured"] * 6
    _, shares = columns(page, "#table-crosstalk").values()
    assert [text == "not measured" for text in shares] == (~model.live).tolist()
    assert {text.count(",") + 1 for text in np.array(shares)[model.live]} == {model.live.sum() - 1}
    powers = columns(page, "#table-heaters")["power per 2 pi (mW)"]
    assert [text == "not measured" for text in powers] == (~model.live).tolist()

    figures = labctl.calibration_figures()
    matrix, losses = figures["crosstalk"].axes[:2]
    is_blank = np.ma.getmaskarray(matrix.images[0].get_array())
    assert np.array_equal(is_blank, ~np.outer(model.live, model.live) & ~np.eye(30, dtype=bool))
    assert not losses.containers and not losses.lines
    assert all("not measured" in texts_of(figures[name]) for name in ("couplers", "crosstalk"))
    drawn = [text.get_text() or "not measured" for text in figures["couplers"].axes[0].texts]
    assert drawn == columns(page, "#table-couplers")["coupling (%)"] and "not measured" in drawn


def test_a_report_fits_a_phone_and_prints_its_folded_tables(page):
    page.set_viewport_size({"width": 390, "height": 844})
    open_report(page, report_from_photons())
    model = labctl.load_calibration().model
    assert not page.locator("a").count()
    trust = page.locator(".trust").bounding_box()
    assert trust["y"] + trust["height"] < 844

    sheets = PdfReader(io.BytesIO(page.pdf(format="A4"))).pages
    printed = " ".join(" ".join(sheet.extract_text() for sheet in sheets).split())
    for heater in np.flatnonzero(model.live):
        assert f"{model.resistance_ohm[heater]:.1f} {model.power_2pi_mw[heater]:.2f}" in printed
    assert "5 not measured not measured" in printed

    for summary in page.locator("summary").all():
        summary.click()
    assert page.evaluate("document.documentElement.scrollWidth") <= 390
    lines_of_numbers = page.locator("#table-heaters td, #table-ports td").evaluate_all(
        """cells => cells.map((cell) => {
          const range = new Range();
          range.selectNodeContents(cell);
          return range.getClientRects().length;
        })"""
    )
    assert set(lines_of_numbers) == {1}


def test_the_figures_of_a_failed_or_troubled_calibration_say_so():
    store(by_laser(), with_dead_heater(), failed(later(by_laser(), 1)))
    for number, marks in (
        (1, []),
        (2, [f"Calibration {DEAD}"]),
        (3, ["This calibration FAILED its validation"]),
    ):
        figures = labctl.calibration_figures(number)
        assert len(figures) == 4
        for figure in figures.values():
            written = {text.get_text() for text in figure.texts}
            assert written == {*marks, f"calibration {number}, simulated"}


def test_the_list_goes_from_no_database_to_a_dead_heater_and_the_runs_of_a_calibration(page):
    with watching() as (_, url, _):
        page.goto(url)
        page.click("nav >> text=Calibrations")
        assert "does not exist yet" in page.inner_text("main")
        assert "labctl calibrate" in page.inner_text("main") and not Path("labctl.db").exists()
        labctl.run(experiment(2, 1, schedule="compact", shots=200), seed=0, progress=False)
        page.reload()
        assert "has no calibration yet" in page.inner_text("main")

        good, dead = by_laser(), with_dead_heater()
        dead = later(dead, (good.created_at - dead.created_at) / 3600 + 1)
        store(good, later(good, -1, chip=AWKWARD), dead, failed(refreshed(good, 2, 0.1)))
        labctl.adopt_calibration(1)
        sql("labctl.db", "UPDATE setups SET bench = json_set(bench, '$.calibration', ?)", good.uuid)
        page.reload()
        assert page.locator(".chip h2 a").all_inner_texts() == [good.chip, AWKWARD]
        listed = columns(page, ".chip")
        assert listed["calibration"] == ["Calibration 4", "Calibration 3", "Calibration 1"]
        assert listed["outcome"] == ["FAILED", DEAD, "passed in use"]
        assert f"The later calibration 3 {DEAD}" in page.inner_text(".chip .used.doubtful")

        page.click(".history >> text=Calibration 3")
        assert page.inner_text("#outcome") == DEAD and DEAD in page.title()
        assert "With care" in page.inner_text(".quote.doubtful .trust")
        assert "Channel 5, theta of cell 2" in page.inner_text("#limits .warning")
        assert "New runs on this chip take calibration 1" in page.inner_text("#use")
        assert columns(page, "#table-heaters")["state"].index("DEAD") == 5
        image = page.locator("#couplers img")
        wait_for(lambda: image.evaluate("image => image.naturalWidth"))
        page.click("[rel=next]")
        assert "Do not use" in page.inner_text(".quote.bad") and not page.query_selector(
            "[rel=next]"
        )
        page.goto(urljoin(url, f"/calibrations/{good.uuid}"))
        assert not page.query_selector("[rel=prev]") and "1 run" in page.inner_text("#runs")
        assert page.get_attribute("#runs a", "href") == "/runs/1"

        page.goto(urljoin(url, "/calibrations/2"))
        page.click("#history")
        assert page.inner_text("h1 .label") == AWKWARD
        assert columns(page, "#history")["calibration"] == ["Calibration 2"]
        for path in ("/9", "/1/nothing.svg", "?chip=none", f"?chip={good.chip}&page=2"):
            assert ask(url, f"/calibrations{path}", "GET")[0] == 404


def long_history(count):
    """A full calibration, and then an hourly refresh that finds 1 mrad more. The last one fails."""
    made = by_laser()
    refreshes = [refreshed(made, hour, hour / 1000) for hour in range(1, count)]
    store(made, *refreshes[:-1], failed(refreshes[-1]))


def test_a_long_history_has_pages_and_an_older_one_stays_through_a_poll(page):
    long_history(PAGE_SIZE + 3)
    with watching() as (_, url, _):
        page.goto(urljoin(url, "/calibrations"))
        assert f"calibration {PAGE_SIZE + 2}" in page.inner_text(".used")
        shown = columns(page, "#history")
        assert len(shown["calibration"]) == PAGE_SIZE
        assert shown["outcome"][:3] == ["FAILED", "passed in use", "passed"]
        assert shown["offsets moved (rad rms)"][:2] == ["0.1020", "0.1010"]
        assert set(shown["mean resistance (ohm)"]) == set(shown["visibility"]) == {"\N{EN DASH}"}
        image = page.locator("#over-time img")
        wait_for(lambda: image.evaluate("image => image.naturalWidth"))

        page.click("text=Older")
        page.wait_for_load_state()
        page.evaluate("poll()")
        shown = columns(page, "#history")
        assert shown["method"] == ["refresh", "refresh", "full"]
        assert float(shown["mean resistance (ohm)"][2]) == pytest.approx(
            by_laser().model.resistance_ohm.mean(), abs=0.05
        )
        page.set_viewport_size({"width": 390, "height": 844})
        assert page.evaluate("document.documentElement.scrollWidth") <= 390


def test_the_figure_of_a_history_tells_refreshes_failures_and_unmeasured_values_apart():
    long_history(4)
    with open_calibrations(None) as stored:
        view = HistoryView(stored, chips_of(stored)[0], 4)
    figure = draw(view.panels()["over-time"].drawing, view.mark)
    assert texts_of(figure) == [
        "calibrations 1 to 4, simulated",
        "full calibration",
        "refresh",
        "failed",
    ]
    _, fidelity, offsets, resistance, visibility, _ = figure.axes
    refreshes, failure = offsets.lines
    assert refreshes.get_ydata() == pytest.approx([0.001, 0.002])
    assert list(refreshes.get_xdata()) == [date2num(each.made) for each in view.entries[1:3]]
    assert failure.get_marker() == "x" and failure.get_ydata() == pytest.approx([0.003])
    assert fidelity.get_ylim()[1] < 0.001 and "off scale" in fidelity.get_title("right")
    assert [len(line.get_ydata()) for line in resistance.lines] == [1]
    assert not visibility.lines and visibility.texts[0].get_text() == "not measured"
