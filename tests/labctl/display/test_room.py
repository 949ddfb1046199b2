"""The control room shows only what is so. These need no browser."""

import os
import re
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import psutil
import pytest

import labctl
from drivers import BenchError
from labctl.api.measurement.control_desk import ControlDesk
from labctl.display.pages import room
from labctl.display.pages.live import _Site
from labctl.display.pages.room import Room
from labctl.safety.safe_state import MAY_BE_ON
from labctl.status.account import Account
from labctl.status.holders import Holder, live_holders
from labctl.store.sqlite.location import database_path
from tests.support.builders import experiment, wait_for, write
from tests.support.emulated import after_storing, emulated, rewrite, source_of
from tests.support.own_bench import install, own_bench
from tests.support.own_drivers import history, volts

SWAP = [[0, 1], [1, 0]]
SMALL = experiment(2, 1, seed=1, shots=200)


@pytest.fixture(autouse=True)
def _own_drivers(monkeypatch):
    install(monkeypatch)
    yield
    for holder in live_holders():
        if holder.process != os.getpid():
            psutil.Process(holder.process).kill()


def shown():
    """The text of the page that only reads."""
    html = _Site(database_path(None), None).home(None).body.decode()
    return " ".join(re.sub(r"(?s)<(style|script)>.*?</\1>|<[^>]*>", " ", html).split())


def desk():
    return ControlDesk("bench.toml", Path(), database_path(None))


def room_under(state="driven", counted_ago_s=0.0, silent_s=0.0, **news):
    now = time.time()
    fixed = {"name": "1", "process": 1, "purpose": "labctl align", "bench": "b", "since": 0}
    times = {"beat_at": now - silent_s, "counted_at": now - counted_ago_s, "count_interval_s": 0.2}
    holder = Holder(kind="measured", activity="aligning", **fixed, **times, **news)
    return Room(Account("b", state, holder, holder, is_real=True))


@pytest.mark.parametrize(
    ("given", "word"),
    [
        ({"counted_ago_s": 60}, "Waiting for counts"),
        ({"counted_ago_s": 60, "overdue_s": 5}, "Waiting for an instrument"),
        ({"state": "unknown", "silent_s": 60}, "Not answering"),
        ({"state": "unknown", "fault": "no reply"}, "Reconnecting"),
        ({"state": "paused"}, "Paused"),
    ],
)
def test_rates_are_not_shown_as_live_unless_they_are(given, word):
    assert room_under().state().level == "good" and not room_under().counts_are_stale()
    found = room_under(**given)
    assert found.counts_are_stale()
    assert found.state().word == word and found.state().level != "good"


def test_a_state_that_is_unknown_does_not_age_so_the_buttons_stay_live():
    assert room_under(silent_s=1.0).account.age_s >= 1.0
    assert room_under("unknown", silent_s=60).account.age_s == 0


def test_an_instrument_that_hangs_is_shown(monkeypatch):
    monkeypatch.setattr(room, "_LATE_S", 1)
    with (
        labctl.connect(own_bench(guardian=False), photons=1) as bench,
        ThreadPoolExecutor() as pool,
    ):
        wait_for(lambda: "Held by a script" in shown())
        Path("stuck").touch()
        try:
            pool.submit(bench.apply, SWAP)
            wait_for(lambda: "Waiting for an instrument" in shown(), seconds=20)
        finally:
            Path("stuck").unlink()


def test_a_cut_link_leaves_the_heaters_unknown_until_they_are_safe_whatever_else_runs(monkeypatch):
    with emulated(SMALL, real_time=True) as bench:
        rewrite(bench, guardian=False, retries=1, retry_wait_s=1.0)
        faults = bench.servers["heaters"].faults
        after_storing(monkeypatch, 2, lambda: faults.rates.update(disconnect=1))
        with ThreadPoolExecutor() as pool:
            work = pool.submit(labctl.queue, [SMALL], "bench.toml", check_drift=False)
            text = wait_for(lambda: "Reconnecting" in (text := shown()) and text, seconds=30)
            assert "Unknown." in text and "stalled" in text and "left" not in text
            assert str(work.exception()).startswith(MAY_BE_ON)

        with labctl.connect("sim:ideal"):
            assert "Heaters may be on" in shown()
        faults.rates.clear()
        labctl.make_safe("bench.toml")
        assert not source_of(bench).measured().any()
    text = shown()
    assert "Safe" in text and "At zero, as confirmed at" in text and "could not zero" in text
    assert not re.search("may be on|NOT CONFIRMED|Switch the heater", text, re.IGNORECASE)


def test_the_running_entry_comes_first_and_has_the_runs_own_time_left(monkeypatch):
    labctl.queue([experiment(2, 1, shots=10)] * 2, progress=False)
    texts = []
    after_storing(monkeypatch, 5, lambda: texts.append(shown()))
    labctl.queue([SMALL] * 2)
    listed = texts[0].partition("Queue 1 waiting, for at least")[2]
    assert re.findall(r"(\d) experiment \d", listed) == ["3", "4", "2", "1"]
    left = re.search(r"time left: (\S+ s)", texts[0])[1]
    assert f"{left} left measuring" in listed and listed.count("≥") == 1


def test_a_file_with_a_typo_is_listed_and_adding_it_names_the_typo():
    own_bench()
    write("typo.toml", "modes = 3\nphotns = 2\n")
    assert desk().files() == ["typo.toml"]
    with pytest.raises(labctl.InputError, match="did you mean photons"):
        desk().actions()["add"]("typo.toml")


def test_a_start_is_not_announced_if_the_instruments_are_off_or_the_process_dies():
    with emulated(SMALL) as bench:
        rewrite(bench, retries=0)
        labctl.queue([SMALL], "bench.toml", start=False)
    start = desk().actions()["start"]
    with pytest.raises(BenchError, match="connecting: gave up"):
        start("")
    write("site/sitecustomize.py", "import os; os._exit(0)")
    with pytest.raises(BenchError, match="died without a word"):
        start("")


def test_make_safe_cancels_a_start_that_is_under_way():
    own_bench()
    actions = desk().actions()
    with ThreadPoolExecutor() as pool:
        starting = pool.submit(actions["align"], "straight")
        wait_for(lambda: list(Path("state/logs").glob("*align*")))
        with pytest.raises(labctl.InputError, match="a start is under way"):
            actions["align"]("off")
        assert "is safe" in actions["safe"]("")
        since = len(history())
        assert "It did not start" in str(starting.exception())
    assert len(history()) == since and not volts().any()


def test_make_safe_waits_for_a_cancelled_start_to_let_go(monkeypatch):
    own_bench()
    control = desk()
    account, glimpses = control.account, [Account(None, "held", is_real=True)] * 2
    monkeypatch.setattr(control, "account", lambda: glimpses.pop() if glimpses else account())
    assert "is safe" in control.actions()["safe"]("")
    assert not glimpses


def test_a_failed_make_safe_opens_with_what_to_do():
    own_bench()
    Path("unplugged").touch()
    with pytest.raises(BenchError, match=r"(?s)^Switch the heater supply off.*no reply"):
        desk().actions()["safe"]("")
