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
