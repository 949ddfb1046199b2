"""The live pages of labctl.db, served from a thread, which starts far sooner than a process."""

import html
import re
import socket
import threading
from contextlib import contextmanager

import uvicorn

from labctl.display.pages.live import application
from labctl.display.pages.serving import estimates
from labctl.display.pages.serving.estimating import Answer, fresh_estimate
from labctl.store.sqlite.location import database_path
from tests.support.control_room import ask


@contextmanager
def serving():
    """The address of the pages."""
    site = application(database_path(None), "127.0.0.1", "127.0.0.1")
    server = uvicorn.Server(uvicorn.Config(site, log_config=None, lifespan="off", ws="none"))
    with socket.create_server(("127.0.0.1", 0)) as listener:
        thread = threading.Thread(target=server.run, args=([listener],))
        url = f"http://127.0.0.1:{listener.getsockname()[1]}/"
        thread.start()
        try:
            yield url
        finally:
            server.should_exit = True
            thread.join()


def estimate_in_this_process(monkeypatch):
    """Spare the live estimates the start of their own process."""

    class Here:
        def estimate(self, run, samples, progress):
            return Answer(fresh_estimate(run, samples, progress), seconds=0.0)

        def kill(self):
            pass

        close = kill

    monkeypatch.setattr(estimates, "EstimatingProcess", Here)


def text_at(url, path, status=200):
    """The words of the page at `path`, which must answer with that `status`."""
    found, page = ask(url, path, "GET")
    assert found == status, page
    words = re.sub(r"(?s)<(style|script)>.*?</\1>|</?(b|span|code|a)\b[^>]*>", "", page)
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", words)).split())
