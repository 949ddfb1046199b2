"""A `labctl watch` in a process of its own, and a browser for its page."""

import json
import os
import shutil
from contextlib import contextmanager, suppress
from http.client import HTTPConnection
from urllib.parse import urlsplit

import psutil

from labctl.store.holders import live_holders
from tests.support import running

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
