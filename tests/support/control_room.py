"""A `labctl watch` in a process of its own, and a browser for its page."""

import json
import os
import shutil
import time
from contextlib import contextmanager, suppress
from http.client import HTTPConnection
from urllib.parse import urlsplit

import psutil

import labctl
from labctl.status.holders import live_holders
from tests.support.builders import experiment_file, running

LOOPBACK_ONLY = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"


@contextmanager
def watching(*options, port=0):
    """The server's process, address and token. What it has started is ended afterwards."""
    with running("watch", "--port", port, "--json", *options) as process:
        try:
            said = json.loads(process.stdout.readline())
            yield process, said["url"], said.get("token")
        finally:
            for holder in live_holders():
                if holder.process != os.getpid():
                    with suppress(psutil.NoSuchProcess):
                        psutil.Process(holder.process).kill()


def ask(url, path, method="POST", **headers):
    connection = HTTPConnection(urlsplit(url).netloc)
    connection.request(method, path, headers={k.replace("_", "-"): v for k, v in headers.items()})
    reply = connection.getresponse()
    text = reply.read().decode()
    connection.close()
    return reply.status, text


def launch_chromium(playwright):
    return playwright.chromium.launch(
        executable_path=shutil.which("chromium"), args=[LOOPBACK_ONLY]
    )


def new_page(browser):
    page = browser.new_page(viewport={"width": 1366, "height": 768})
    page.set_default_timeout(120_000)
    return page


def press(page, text):
    page.click(f"button:text-is('{text}')")


def queue_first_experiment(page):
    """In a working folder without a database, as a new user would. Returns the seconds taken."""
    started = time.monotonic()
    experiment_file(top='shots = 20000\nschedule = "compact"')
    with watching("--control", "--bench", "sim:ideal") as (_, url, token):
        page.goto(f"{url}#token={token}")
        press(page, "Add to queue")
        page.wait_for_selector("#answer:not(:empty):not(:has-text('…'))")
        assert "is checked and queued" in page.inner_text("#answer")
        press(page, "Start queue")
        page.wait_for_selector("#queue .tag.done, #queue .tag.failed, #answer.refused")
        assert not page.locator("#answer.refused").count(), page.inner_text("#answer")
        assert [entry.status for entry in labctl.queued()] == ["done"]
        assert labctl.load_result().fidelity > 0.9
    return time.monotonic() - started


def press_and_expect(page, text, said):
    """Press a button, and wait for its answer, which must have `said` in it."""
    press(page, text)
    page.wait_for_selector("#answer:not(:empty):not(:has-text('…'))")
    assert said in page.inner_text("#answer"), page.inner_text("#answer")


def from_unknown_chip_to_results(page, url, token, look=lambda _state: None):
    """Calibrate, and measure a run and a scan, on the page alone.

    `url` and `token` are those of `watching("--control", "--bench", "sim:lab")`, in a folder with
    no experiment file and no calibration of that chip. `look` is called with the name of each state
    that is reached. Returns what the page has said: the calibration's time left and its outcome,
    and the figure to quote from the run and from the scan.
    """
    page.goto(f"{url}#token={token}")
    page.wait_for_selector("#steps >> text=This bench has no calibration yet")
    assert "Add calibration" in page.inner_text("#steps .next")
    page.wait_for_selector("button:text-is('Add calibration'):enabled")
    look("empty")
    assert page.locator("#light option").count() == 2
    press_and_expect(page, "Add calibration", "checked and queued")
    page.wait_for_selector("#steps .next >> text=Write starter files")
    press_and_expect(page, "Write starter files", "Wrote experiment.toml and fringe.toml")
    for name in ("experiment.toml", "fringe.toml"):
        page.select_option("#file", name)
        press_and_expect(page, "Add to queue", f"{name} is checked and queued")
    page.wait_for_selector("#queue h2 >> text=3 waiting, for about")
    page.wait_for_selector("#steps .next >> text=Start queue")
    look("waiting")
    calibration, run, scan = (f"#entry-{e.entry}" for e in labctl.queued() if e.is_unfinished)

    press(page, "Start queue")
    is_under_way = """() => Number(document.getElementById("settings")?.textContent) > 0
        && document.querySelector("#calibration #time-left").textContent"""
    said = {"time left": page.wait_for_function(is_under_way).json_value()}
    look("calibrating")
    page.wait_for_selector(f"{scan} .tag.done, #queue .tag.failed, #answer.refused")
    assert page.locator(f"{scan} .tag.done").count(), page.inner_text("main")
    page.wait_for_selector("#run h2 >> text=fringe.toml")
    said["calibration"] = page.inner_text(f"{calibration} .remark").strip()
    said["scan"] = page.inner_text("#run .quote .quantity")
    look("done")

    page.click(f"{run} a")
    said["run"] = page.inner_text(".quote .quantity")
    page.go_back()
    page.click(f"{calibration} a")
    page.wait_for_url("**/calibrations/*")
    return {name: " ".join(text.split()) for name, text in said.items()}
