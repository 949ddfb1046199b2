"""The page stays current while an estimate or a check takes long, and gives up what is unwanted."""

import os
import signal
from concurrent.futures import ThreadPoolExecutor
from contextlib import chdir, closing
from dataclasses import replace
from pathlib import Path

import psutil
import pytest

import labctl
from labctl.api.shared import open_store
from labctl.display.pages.control_room.control import TOKEN_HEADER
from labctl.display.pages.serving import estimates
from labctl.display.pages.serving.estimates import LiveEstimates
from labctl.display.pages.serving.estimating import EstimatingProcess
from labctl.safety.claims import is_running
from tests.support.builders import experiment, experiment_file, posix_only, sql, wait_for
from tests.support.control_room import ask, watching
from tests.support.slow_analysis import STAGE, computing_process, slowed

SLOW = Path("slow-analysis")


@pytest.fixture(autouse=True)
def run(monkeypatch):
    """A stored run without an analysis."""
    labctl.run(experiment(2, 1, shots=50))
    sql("labctl.db", "DELETE FROM analyses")
    with open_store(None) as store:
        loaded = store.load(1)
    with slowed(monkeypatch):
        yield loaded


def wait_for_the_end_of(process):
    wait_for(lambda: not is_running(process))


def test_a_stale_estimate_says_so_and_the_next_waits_for_a_rest(run, monkeypatch):
    monkeypatch.setattr(estimates, "_STALE_S", 0.0)
    monkeypatch.setattr(estimates, "_IDLE_TO_WORK_RATIO", 1e6)
    live = LiveEstimates(lambda: False)
    assert live.latest(run, 1000) == ("The first estimate is being computed.", "")
    wait_for(lambda: isinstance(live.latest(run, 1000).found, labctl.Result))
    assert not live.latest(run, 1000).remark
    found, remark = live.latest(run, 2000)
    assert found.events == run.events
    assert "from 1,000 of the 2,000 events" in remark and "The next estimate starts in" in remark


def test_an_estimate_gives_way_to_the_benchs_analysis_and_to_another_run(run, monkeypatch):
    monkeypatch.setattr(estimates, "_IDLE_TO_WORK_RATIO", 0)
    analysing = [True]
    live = LiveEstimates(lambda: analysing[0])
    assert "the bench's own analysis" in live.latest(run, 1).found
    analysing[0] = False
    SLOW.touch()
    live.latest(run, 1)
    first = psutil.Process(computing_process())
    other = replace(run, summary=replace(run.summary, uuid="other"))
    monkeypatch.setattr(estimates, "_SUPERSEDED_S", 1e6)
    assert "waits for that of another run" in live.latest(other, 1).found
    monkeypatch.setattr(estimates, "_SUPERSEDED_S", -1)
    wait_for(lambda: "is being computed" in live.latest(other, 1).found)
    wait_for_the_end_of(first)

    second = psutil.Process(computing_process())
    monkeypatch.setattr(estimates, "_UNWATCHED_S", -1)
    wait_for_the_end_of(second)


def test_an_estimate_whose_process_dies_is_reported(run):
    live = LiveEstimates(lambda: False)
    SLOW.touch()
    live.latest(run, 1)
    psutil.Process(computing_process()).kill()
    wait_for(lambda: "the estimate failed: its process has ended" in live.latest(run, 1).found)


def test_the_page_shows_the_stage_until_a_stored_analysis_replaces_the_estimate():
    SLOW.touch()
    with watching() as (server, url, _):
        wait_for(lambda: f"being computed ({STAGE}, 3 of 8)" in ask(url, "/", "GET")[1])
        estimating = psutil.Process(computing_process())
        assert estimating.pid not in (server.pid, os.getpid())
        database = Path("labctl.db").resolve()
        Path("elsewhere").mkdir()
        with chdir("elsewhere"):
            labctl.analyze(1, db=database)
        page = ask(url, "/", "GET")[1]
        assert "fidelity" in page and "being computed" not in page
        wait_for_the_end_of(estimating)


@posix_only
def test_the_buttons_answer_during_an_estimate_and_a_check_and_closing_waits_for_neither():
    experiment_file(modes=2, photons=1, top="precision = 0.1")
    SLOW.touch()
    Path("slow-forecast").touch()
    with (
        ThreadPoolExecutor() as pool,
        watching("--control", "--bench", "sim:ideal") as (server, url, token),
    ):
        own = {"Origin": url.rstrip("/"), TOKEN_HEADER: token}
        ask(url, "/", "GET")
        working = [psutil.Process(computing_process())]
        adding = pool.submit(ask, url, "/control/add?value=e.toml", **own)
        working.append(psutil.Process(computing_process()))
        assert server.pid not in [each.pid for each in working]
        assert ask(url, "/control/safe", **own)[0] == 200
        server.send_signal(signal.SIGINT)
        assert server.communicate(timeout=120) == ("", "")
        assert "was closed while e.toml was being checked" in adding.result()[1]
    for each in working:
        wait_for_the_end_of(each)
    assert labctl.queued() == []


def test_an_estimate_survives_a_page_that_reads_the_run_while_it_is_sent():
    with open_store(None) as store:
        stored = store.load(1)

    class ReadsTheRun:
        def __reduce__(self):
            assert run.events
            return str, ("a caveat",)

    run = replace(stored, setup=replace(stored.setup, caveats=[ReadsTheRun()]))
    with closing(EstimatingProcess()) as process:
        assert process.estimate(run, 10, lambda *_: None).found.warnings == ["a caveat"]
