"""Finding, opening and comparing runs in a browser."""

import json
import shutil
from urllib.parse import parse_qs, urlsplit

import pytest

import labctl
from labctl.display.verdict.judging import verdict_of
from tests.support.builders import AWKWARD, experiment, sql, wait_for
from tests.support.emulated import after_storing
from tests.support.lab_book import lab_book
from tests.support.many_runs import add_copies
from tests.support.served import estimate_in_this_process, serving, text_at
from tests.support.shared import with_calibration

pytestmark = pytest.mark.slow

PHONE = {"width": 390, "height": 844}


@pytest.fixture
def url(page):
    errors = []
    page.on("pageerror", lambda error: errors.append(error))
    page.on("dialog", lambda dialog: errors.append(dialog.message))
    with serving() as address:
        yield address
        page.goto("about:blank")
    assert not errors


@pytest.fixture
def runs():
    """The lab book's runs, and after them 48 more."""
    numbers = lab_book()
    shutil.copy("labctl.db", "originals.db")
    add_copies("labctl.db", "originals.db", [numbers["expectation"]], 48)
    return numbers


def figure_of(run, analysis=None):
    return verdict_of(labctl.load_result(run, analysis)).figure.replace("+-", "±")


def follow(page, selector):
    with page.expect_navigation(wait_until="domcontentloaded"):
        page.click(selector)


def search(page, words="", condition=""):
    page.fill("[name=q]", words)
    page.locator("[name=where]").first.fill(condition)
    follow(page, "button:text-is('Search')")


def listed(page):
    return page.evaluate("[...document.querySelectorAll('#list input')].map(box => +box.value)")


def poll(page):
    page.evaluate("poll()")


def fits_the_screen(page):
    return page.evaluate("document.documentElement.scrollWidth <= innerWidth")


def test_two_runs_are_found_ticked_on_different_pages_and_compared(page, url, runs):
    labctl.add_note(runs["again"], "The cryostat warmed up")
    page.set_viewport_size(PHONE)
    page.goto(f"{url}runs")
    assert listed(page) == list(range(60, 35, -1))
    follow(page, "#pages-above >> text=Older")
    assert listed(page) == list(range(35, 10, -1))
    assert "not analysed" in page.inner_text(f"#run-{runs['unanalysed']}")
    follow(page, "#pages-below [aria-label='Last page']")
    assert listed(page) == list(range(10, 0, -1)) and fits_the_screen(page)
    first, bad = page.locator(f"#run-{runs['rho_hw']}"), page.locator(f"#run-{runs['bad']}")
    for text in (figure_of(runs["rho_hw"]), AWKWARD, "sample=QD 7"):
        assert text in first.inner_text()
    assert bad.locator(".mark.bad").inner_text() == "BAD FIT"
    assert not first.locator(".mark").count()

    first.locator("input").check()
    follow(page, "button:text-is('Compare')")
    assert "Tick exactly two" in page.inner_text("#ticked")
    search(page, "CRYOSTAT warmed", "run>=99")
    assert listed(page) == [runs["again"]]
    assert "The cryostat warmed up" in page.inner_text(".note")
    page.goto(page.url)
    assert listed(page) == [runs["again"]]
    page.check("#list input")
    follow(page, "button:text-is('Compare')")

    assert page.url == f"{url}compare?first={runs['rho_hw']}&second={runs['again']}"
    assert page.inner_text("#first .value") == figure_of(runs["rho_hw"])
    assert page.inner_text("#second .value") == figure_of(runs["again"])
    assert page.inner_text("#first .label") == AWKWARD
    assert "Yes, within their errors" in page.inner_text("#agreement")
    assert page.locator("#table-rho_hw tbody tr").count() == 9
    wait_for(lambda: page.locator("#differences img").evaluate("image => image.naturalWidth"))
    assert fits_the_screen(page)


def test_polling_keeps_what_is_typed_and_ticked(page, url, runs):
    page.goto(f"{url}runs")
    page.check("#run-36 input")
    page.check("#run-50 input")
    page.fill("[name=where]", "temperature_k<")
    page.type("[name=q]", "half a wo")
    add_copies("labctl.db", "originals.db", [runs["expectation"]], 2)
    poll(page)
    assert listed(page)[0] == 62 and 36 not in listed(page)
    assert page.is_checked("#run-50 input") and page.is_checked("#ticked-36 input")
    page.keyboard.type("rd")
    assert page.input_value("[name=q]") == "half a word"

    with page.expect_navigation():
        page.keyboard.press("Enter")
    assert "lacks a value" in page.inner_text("#condition-1")
    assert page.input_value("#condition-1 input") == "temperature_k<"
    assert sorted(parse_qs(urlsplit(page.url).query)["tick"]) == ["36", "50"]
    search(page, AWKWARD)
    poll(page)
    assert listed(page) == [runs["rho_hw"]] and page.input_value("[name=q]") == AWKWARD


def test_a_runs_page_leads_to_its_first_analysis_and_to_its_calibration(page, url):
    pair = labctl.Experiment(
        modes=3, photons=2, schedule="compact", shots=500, preparation={"fock": [1, 1, 0]}
    )
    labctl.run(pair, with_calibration("sim:lab", light="photons"), seed=1)
    labctl.analyze(1, buckets_only=True)
    assert figure_of(1, 1) != figure_of(1, 2)
    page.set_viewport_size(PHONE)
    page.goto(f"{url}runs/1", wait_until="domcontentloaded")
    assert page.inner_text(".quote .value") == figure_of(1, 2)
    assert "--buckets-only" in page.inner_text("#analyses .shown")
    assert figure_of(1, 1) in page.inner_text("#analysis-1") and fits_the_screen(page)
    newest = page.get_attribute("#state img", "src")

    follow(page, "a:text-is('Analysis 1')")
    poll(page)
    assert page.inner_text(".quote .value") == figure_of(1, 1)
    assert "Analysis 1 of 2 is shown" in page.inner_text("#analyses")
    sources = newest, page.get_attribute("#state img", "src")
    drawn = [page.request.get(url + source[1:]) for source in sources]
    assert drawn[0].body() != drawn[1].body()
    assert all("immutable" in each.headers["cache-control"] for each in drawn)
    assert page.request.get(f"{url}runs/1/state.svg?v=old").headers["cache-control"] == "no-store"

    follow(page, "a:text-is('calibration 1')")
    assert page.inner_text("h1").startswith("Calibration 1")
    follow(page, "nav >> text=Calibrations")
    assert page.url == f"{url}calibrations" and page.locator("a[href='/calibrations/1']").count()

    page.goto(f"{url}runs/1?analysis=1", wait_until="domcontentloaded")
    page.fill("#compare [name=second]", "1")
    follow(page, "#compare button")
    assert page.inner_text("#second h2 a") == "Run 1, analysis 2"
    assert "share counts" in page.inner_text("#agreement")
    assert "--buckets-only" in page.inner_text("#differs-analysis")

    ((bench,),) = sql("labctl.db", "SELECT bench FROM setups")
    elsewhere = json.loads(bench) | {"calibration": "f" * 32}
    resume = {"at": "2027-01-31T09:00:00+00:00", "stored": 1, "bench": elsewhere, "versions": {}}
    sql("labctl.db", "UPDATE setups SET resumes = ?", json.dumps([resume]))
    labctl.add_note(1, "resumed")
    both = "calibration 1, then calibration ffffffff, which is not in this database"
    assert both in text_at(url, "/runs/1")


def test_a_running_runs_sections_stay_as_they_were_left_and_a_selection_lasts(
    page, url, monkeypatch
):
    estimate_in_this_process(monkeypatch)
    sections = (
        "Object.fromEntries([...document.querySelectorAll('details')].map(d => [d.id, d.open]))"
    )
    left = {}

    def fold_and_select():
        page.goto(f"{url}runs/1", wait_until="domcontentloaded")
        page.wait_for_selector("#table-rho_hw")
        before = page.evaluate(sections)
        for name in before:
            page.click(f"#{name} summary")
        left.update(page.evaluate(sections))
        assert left == {name: not is_open for name, is_open in before.items()}
        assert {True, False} == set(left.values())
        page.evaluate(
            "() => { const log = document.querySelector('#log pre').firstChild;"
            "getSelection().setBaseAndExtent(log, 0, log, 10) }"
        )
        labctl.add_note(1, "a new section, and a longer log")

    def check():
        selected = page.evaluate("getSelection().toString()")
        poll(page)
        assert (page.inner_text("#status"), page.inner_text("#completed")) == ("running", "12")
        assert "a longer log" in page.inner_text("#log")
        assert page.evaluate(sections) == left
        assert len(selected) == 10 and page.evaluate("getSelection().toString()") == selected

    after_storing(monkeypatch, 1, lambda: labctl.add_note(1, "the log's first line"))
    after_storing(monkeypatch, 8, fold_and_select)
    after_storing(monkeypatch, 12, check)
    labctl.run(experiment(2, 1, schedule="compact", shots=200, passes=6), seed=1)
    page.wait_for_selector("#analyses", state="attached")
    assert page.evaluate(sections).items() >= left.items()
