"""The time that each page takes in headless Chromium, on a database of 2000 analysed runs.

    uv run --extra test python benchmarks/page.py

It starts in an empty folder, where it calibrates sim:lab and queues a run and a scan on the page
alone. It then adds the 2000 runs, finds one of them by a search, and compares it with another.

A time is from the click or the typed address to the page's text, and to its last figure. Each page
is opened for the first time, unless its line says otherwise. The target is 1 s.
"""

import io
import os
import sys
import tempfile
import time
from contextlib import chdir, contextmanager, redirect_stderr
from pathlib import Path

os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"
sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import psutil
from playwright.sync_api import sync_playwright

import labctl
from tests.support.builders import experiment
from tests.support.control_room import (
    from_unknown_chip_to_results,
    launch_chromium,
    new_page,
    watching,
)
from tests.support.lab_book import lab_book
from tests.support.many_runs import add_copies

RUNS = 2000
TARGET_S = 1.0
NOTE = "The cryostat warmed up overnight."


def first_day(page):
    """From an unknown chip to a run and a scan, on the page alone."""
    started = time.monotonic()
    with watching("--control", "--bench", "sim:lab") as (_, url, token):
        for what, text in from_unknown_chip_to_results(page, url, token).items():
            print(f"{what}: {text}")
    page.goto("about:blank")
    print(f"From the empty folder, that took {time.monotonic() - started:.0f} s.\n")


def add_stored_runs():
    """Add 2000 analysed runs to labctl.db. Returns the numbers of their copies, by kind.

    Most are small runs of every kind. One in 45 has seven modes, with 672 rows of counts.
    """
    Path("originals").mkdir()
    with chdir("originals"), redirect_stderr(io.StringIO()):
        originals = lab_book()
        del originals["unanalysed"]
        large = labctl.run(experiment(7, 2, shots=2000), "sim:ideal", seed=1, progress=False).run
    kinds = [*originals, *originals, *originals, *originals, "large"]
    originals["large"] = large
    numbers = add_copies("labctl.db", "originals/labctl.db", map(originals.get, kinds), RUNS)
    return {kind: numbers[kinds.index(kind) :: len(kinds)] for kind in originals}


class Stopwatch:
    """Times the pages that one browser `page` opens, from a `server` process."""

    def __init__(self, page, server):
        self.page, self.server, self.text_s = page, psutil.Process(server.pid), []

    @contextmanager
    def timing(self, name):
        """Print the times of the page to which the block leads."""
        started, used = time.monotonic(), self._server_s()
        with self.page.expect_navigation(wait_until="domcontentloaded") as navigation:
            yield
        text_s = time.monotonic() - started
        assert navigation.value.ok, f"{name}: {self.page.inner_text('main')}"
        self.page.wait_for_load_state("load")
        figures_s = time.monotonic() - started
        widths = self.page.evaluate("[...document.images].map(image => image.naturalWidth)")
        assert all(widths), f"{name}: a figure is missing"
        self.text_s.append(text_s)
        figures = f"{figures_s:.2f} s ({len(widths)})" if widths else ""
        server_s = self._server_s() - used
        print(f"| {name} | {text_s:.2f} s | {figures} | {server_s:.2f} s |", flush=True)

    def open(self, name, address):
        with self.timing(name):
            self.page.goto(address, wait_until="commit")

    def click(self, name, selector):
        with self.timing(name):
            self.page.click(selector, no_wait_after=True)

    def search(self, name, words="", condition=""):
        self.page.fill("[name=q]", words)
        self.page.locator("[name=where]").first.fill(condition)
        self.click(name, "button:text-is('Search')")

    def _server_s(self):
        return sum(self.server.cpu_times()[:2])


def find_and_compare(watch, url, copies):
    """Find one run by its note and another by its number, and compare the two."""
    page, wanted, other = watch.page, copies["rho_hw"][20], copies["again"][3]
    labctl.add_note(wanted, NOTE)
    watch.open("The list, as the server's first request", f"{url}runs")
    watch.click("Its last page", "[aria-label='Last page']")
    watch.search("A search that matches nothing", "no such words")
    assert not page.locator("#list").count()
    watch.search("A search that matches all", "cooldown", "temperature_k<10")
    assert page.inner_text("#count").startswith(f"{RUNS:,} of")
    watch.search("A search for one run's note", "cryostat overnight")
    assert page.locator("#list tbody tr").count() == 1
    page.check(f"#run-{wanted} input")
    watch.search("A search for another's number", str(other))
    page.check(f"#run-{other} input")
    watch.click("The comparison of the two", "button:text-is('Compare')")
    assert "Yes, within their errors" in page.inner_text("#agreement")
    watch.click("One of those runs", "#second h2 a")
    watch.open("That run again", page.url)


def open_other_pages(watch, url, copies):
    large, dips = copies["large"], copies["dip"]
    watch.open("The control room", url)
    watch.open("A run of seven modes", f"{url}runs/{large[0]}")
    watch.open("Two of those compared", f"{url}compare?first={large[0]}&second={large[1]}")
    watch.open("A scan", f"{url}runs/{dips[0]}")
    watch.open("Two scans compared", f"{url}compare?first={dips[0]}&second={dips[1]}")
    watch.open("The calibrations", f"{url}calibrations")
    watch.open("A calibration", f"{url}calibrations/1")
    watch.open("A run on that chip", f"{url}runs/1")


def browse(page):
    """Add the 2000 runs to the working folder's database, and time its pages."""
    copies = add_stored_runs()
    print(f"{len(labctl.runs()):,} runs, in {Path('labctl.db').stat().st_size / 1e6:.0f} MB\n")
    print("| Page | To its text | To its last figure | The server's processor time |")
    print("|---|---|---|---|")
    with watching() as (server, url, _):
        watch = Stopwatch(page, server)
        find_and_compare(watch, url, copies)
        open_other_pages(watch, url, copies)
    times_s = watch.text_s
    firsts = {
        "The control room": "",
        "A run": f"runs/{copies['rho_hw'][0]}",
        "A comparison": f"compare?first={copies['rho_hw'][0]}&second={copies['again'][0]}",
    }
    for name, path in firsts.items():
        page.goto("about:blank")
        with watching() as (server, url, _):
            watch = Stopwatch(page, server)
            watch.open(f"{name}, as the server's first request", url + path)
            times_s += watch.text_s
    print(f"\nThe slowest text took {max(times_s):.2f} s; the target is {TARGET_S:g} s.")


def main():
    with (
        tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder,
        chdir(folder),
        sync_playwright() as playwright,
    ):
        os.environ["LABCTL_STATE_DIR"] = str(Path(folder, "state"))
        os.environ.pop("LABCTL_DB", None)
        page = new_page(launch_chromium(playwright))
        first_day(page)
        browse(page)


if __name__ == "__main__":
    main()
