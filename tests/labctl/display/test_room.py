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
from labctl.api.jobs.control_desk import ControlDesk
from labctl.api.jobs.starter_files import write_starter_files
from labctl.display.pages.control_room import room
from labctl.display.pages.control_room.room import Room
from labctl.display.pages.live import _Site
from labctl.safety.safe_state import MAY_BE_ON
from labctl.status.account import Account
from labctl.status.holders import CalibrationProgress, Holder, live_holders
from labctl.store.calibrations import SweepStore
from labctl.store.sqlite.location import database_path
from tests.support.builders import experiment, experiment_file, sql, wait_for, write
from tests.support.emulated import after_storing, emulated, rewrite, source_of
from tests.support.own_bench import install, own_bench
from tests.support.own_drivers import history, volts
from tests.support.shared import with_calibration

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
    assert "It is still in the queue" in text
    assert not re.search("may be on|NOT CONFIRMED|Switch the heater", text, re.IGNORECASE)


def test_the_running_entry_comes_first_and_has_the_runs_own_time_left(monkeypatch):
    labctl.queue([experiment(2, 1, shots=10)] * 2, progress=False)
    texts = []
    after_storing(monkeypatch, 5, lambda: texts.append(shown()))
    labctl.queue([SMALL] * 2)
    listed = texts[0].partition("Queue 1 waiting, for at least")[2]
    assert re.findall(r"(\d) experiment \d", listed) == ["3", "4", "2", "1"]
    left = re.search(r"time left: (\S+ s)", texts[0])[1]
    assert f"{left} left run 3 measuring" in listed and listed.count("≥") == 1


def card_of(state="driven", computing_s=None, **changes):
    progress = {"sweep": 1, "light": "laser", "stage": "validation", "started_at": time.time() - 99}
    progress |= {"settings": 100, "usual_settings": 250, "most_settings": 700, "computed_s": 10}
    progress |= {"left_s": 310, "left_range_s": (45.2, 1900)}
    since = None if computing_s is None else time.time() - computing_s
    found = CalibrationProgress(**progress | changes, computing_since=since)
    return room_under(state, calibration=found).calibration


def test_a_calibrations_time_left_is_a_range_that_leaves_out_the_fits():
    usual = card_of()
    assert (usual.status, usual.stage()) == ("measuring", "Validation, with the laser")
    assert usual.time_left() == "about 5 min (45 s to 32 min)" and usual.total() == 250

    fitting = card_of(computing_s=30)
    assert fitting.status == "fitting" and "Fitting the model" in fitting.stage()
    assert "cannot be forecast" in fitting.fits()

    overdue = card_of(usual_settings=100, left_s=None, left_range_s=(0, 600))
    assert overdue.time_left() == "up to 10 min" and overdue.total() == 700

    paused = card_of("paused", computing_s=30)
    assert paused.status == "paused" and "Fitting" not in paused.stage()
    assert "min" not in paused.time_left() + paused.short_time_left()


def test_a_calibration_from_a_terminal_is_followed_too(monkeypatch):
    add, texts = SweepStore.add, []

    def watched(self, sweep, name, reading):
        if len(sweep.readings) == 20:
            texts.append(wait_for(lambda: "20 settings are stored" in (text := shown()) and text))
            raise KeyboardInterrupt
        add(self, sweep, name, reading)

    monkeypatch.setattr(SweepStore, "add", watched)
    with pytest.raises(KeyboardInterrupt):
        labctl.calibrate("sim:vendor")
    assert "Random settings, with photons" in texts[0] and "Time left to measure: about" in texts[0]
    assert "Time left" not in shown()


def test_a_run_opens_with_its_figure_and_a_bad_fit_stands_out_in_the_queue():
    labctl.queue([SMALL] * 2, seed=1)
    text = shown()
    assert re.search(r"Run 2 [^.]* The figure to quote.* Target: .* Can it be trusted", text)
    assert "do not quote" not in text
    sql("labctl.db", "UPDATE queue SET trust = 'bad' WHERE id = 1")
    text = shown()
    assert "run 1 do not quote" in text and "Entry 1 (experiment 1) must not be quoted" in text


def test_a_chip_without_a_calibration_says_what_to_press():
    control = ControlDesk("sim:lab", Path(), database_path(None))
    chip = control.account().chip
    assert chip.awaits_calibration and chip.lights == ["laser", "photons"]
    with pytest.raises(labctl.InputError, match="Press “Add calibration” first"):
        control.actions()["add"](experiment_file().name)
    assert not Path("labctl.db").exists()
    with_calibration("sim:lab")
    assert control.account().chip.in_use == 1
    write("labctl.db", "no database")
    assert control.account().chip is None and control.account().state == "idle"


@pytest.mark.parametrize("bench", ["sim:ideal", "sim:vendor-buckets", "sim:outside"])
def test_the_starter_files_fit_their_bench_and_overwrite_nothing(bench):
    write_starter_files(Path(), bench, None)
    files = sorted(Path().glob("*.toml"))
    entries = labctl.queue(files, bench, calibrate=bench == "sim:outside", start=False)
    assert [entry.label for entry in entries][-2:] == ["experiment.toml", "fringe.toml"]
    files[0].unlink()
    write("fringe.toml", "mine")
    with pytest.raises(labctl.InputError, match=r"these exist: fringe\.toml"):
        write_starter_files(Path(), bench, None)
    assert not files[0].exists() and files[1].read_text() == "mine"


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
    account, glimpses = control.bench_state, [Account(None, "held", is_real=True)] * 2
    monkeypatch.setattr(control, "bench_state", lambda: glimpses.pop() if glimpses else account())
    assert "is safe" in control.actions()["safe"]("")
    assert not glimpses


def test_a_failed_make_safe_opens_with_what_to_do():
    own_bench()
    Path("unplugged").touch()
    with pytest.raises(BenchError, match=r"(?s)^Switch the heater supply off.*no reply"):
        desk().actions()["safe"]("")
