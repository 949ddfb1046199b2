"""Runs that count while their later settings are compiled."""

import signal

import numpy as np
import pytest

import labctl
from drivers import LimitError
from labctl import Experiment
from labctl.acquire import background
from labctl.api.jobs import run_task
from labctl.api.measurement import measuring
from labctl.api.shared import open_store
from labctl.program.early_start import sample_of
from labctl.progress import has_abandoned_work
from labctl.safety.connection import Connection
from labctl.safety.hold import Hold
from tests.support.builders import experiment, haar, pairs
from tests.support.emulated import after_storing
from tests.support.lab import photon_pair
from tests.support.long_runs import CHUNK, WatchedCompiler, table_bench, use_small_chunks

STANDARD = experiment(schedule="standard", shots=100)
SETTING = ("configuration", "repeat", "theta", "phi", "drive", "power_mw", "transfer", "error")


@pytest.fixture(autouse=True)
def _small_chunks_and_no_analysis(monkeypatch):
    use_small_chunks(monkeypatch)
    monkeypatch.setattr(measuring, "_analyse_stored", lambda *_: None)


def stored(run="last"):
    with open_store(None) as store:
        return store.load(run)


def assert_same_rows(first, second, names):
    for one, other in zip(stored(first).measurements, stored(second).measurements, strict=True):
        for name in names:
            assert np.array_equal(getattr(one, name), getattr(other, name)), name


def run_compiled_first(wanted, bench):
    bench.chip.calibration_hooks.background_compiler = lambda: None
    labctl.run(wanted, bench, seed=1)


def is_heated(bench):
    return bench.chip.power_guard.sent().any()


def while_waiting(monkeypatch, action):
    """Do `action` with the connection each time that the run finds its next setting missing."""
    attempt = Connection.attempt

    def watched(self, step, what):
        if what == "waiting for a setting":
            action(self)
        return attempt(self, step, what)

    monkeypatch.setattr(Connection, "attempt", watched)


def interrupt(*_):
    signal.raise_signal(signal.SIGINT)


def test_the_first_counts_are_stored_before_the_later_settings_are_compiled(monkeypatch):
    compiler, compiled_by_then = WatchedCompiler(monkeypatch, free=False), []

    def release():
        compiled_by_then.extend(compiler.ahead[1:] + compiler.behind)
        compiler.free.set()

    after_storing(monkeypatch, CHUNK, release)
    labctl.run(STANDARD, table_bench(), seed=1)
    assert compiled_by_then == [CHUNK] and compiler.behind == [CHUNK] * 5
    assert (stored().summary.status, stored().summary.completed) == ("completed", 48)


SIZE = {"photons": 2, "shots": 100}
MATRICES = [pairs(haar(6, seed)) for seed in range(20)]
CASES = {
    "two buckets, shuffled passes": ("realistic", experiment(shots=100, shuffle=True, passes=2)),
    "a prepared state on single outputs": (
        "lab",
        Experiment(modes=3, schedule="standard", preparation=photon_pair(haar(3, 2)), **SIZE),
    ),
    "the user's unitaries": (
        "lab",
        Experiment(
            modes=6,
            schedule="unitaries",
            unitaries=MATRICES,
            state={"fock": [1, 1, 0, 0, 0, 0]},
            **SIZE,
        ),
    ),
}


@pytest.mark.parametrize(("preset", "wanted"), CASES.values(), ids=CASES)
def test_every_stored_value_is_as_if_all_had_been_compiled_first(preset, wanted, monkeypatch):
    run_compiled_first(wanted, table_bench(preset))
    compiler = WatchedCompiler(monkeypatch)
    labctl.run(wanted, table_bench(preset), seed=1)
    assert compiler.behind
    assert_same_rows(1, 2, [*SETTING, "counts", "patterns", "exposure_s", "elapsed_s"])


def test_chunks_are_compiled_in_the_order_in_which_they_are_first_needed(monkeypatch):
    runs = []
    monkeypatch.setattr(measuring, "record_new", watching(measuring.record_new, runs))
    labctl.run(experiment(shots=100, shuffle=True), table_bench(), seed=1)
    drives = [setting.drive.tolist() for setting in runs[0].deferred.ready()]
    places = [drives.index(m.drive.tolist()) // CHUNK for m in stored().measurements]
    assert list(dict.fromkeys(places)) == list(range(6))
    assert places != sorted(places)


def watching(record_new, programs):
    def watched(store, program, *more, **options):
        programs.append(program)
        return record_new(store, program, *more, **options)

    return watched


def hotter_heaters(model):
    """The true resistances are 3 % under these, so the heaters draw more than the model says."""
    return {"resistance_ohm": 1.03 * model.resistance_ohm}


def test_a_survey_that_lowers_a_heaters_ceiling_has_all_compiled_before_counting(monkeypatch):
    limits = {"max_current_ma": 10}
    bench = table_bench(limits=limits, model=hotter_heaters)
    compiler, compiled_by_then = WatchedCompiler(monkeypatch), []
    after_storing(monkeypatch, 1, lambda: compiled_by_then.extend(compiler.behind))
    heated, rest = [], Connection.rest
    monkeypatch.setattr(Connection, "rest", lambda c: (rest(c), heated.append(is_heated(bench))))
    labctl.run(STANDARD, bench, seed=1)
    assert compiled_by_then == [CHUNK] * 5 and heated == [False]
    run_compiled_first(STANDARD, table_bench(limits=limits))
    assert_same_rows(1, 2, SETTING)


def test_a_late_refusal_ends_the_run_safely_and_keeps_its_counts(monkeypatch):
    bench, compiler = table_bench(), WatchedCompiler(monkeypatch, free=False)
    compiler.refusal = LimitError("2 configurations are out of this chip's reach")
    after_storing(monkeypatch, CHUNK, compiler.free.set)
    with pytest.raises(LimitError, match=r"ended early: lab: 2 configurations") as caught:
        labctl.run(STANDARD, bench, seed=1)
    assert "labctl resume 1" in caught.value.__notes__[0]
    assert (stored().summary.status, stored().summary.completed) == ("failed", CHUNK)
    assert not is_heated(bench)

    # The next try does not run into the same refusal with the heaters on.
    compiler.ahead.clear()
    labctl.resume(1, table_bench(chip={"max_error": 0.2}), allow_changes=True)
    assert compiler.ahead == [CHUNK] * 6
    assert (stored().summary.status, stored().summary.completed) == ("completed", 48)


def test_a_later_drive_past_a_limit_is_refused_and_never_applied(monkeypatch):
    bench, compiler = table_bench(), WatchedCompiler(monkeypatch, free=False)

    def tighten():
        bench.chip.bank.envelope.excess = np.full(30, 50.0)
        compiler.free.set()

    after_storing(monkeypatch, CHUNK, tighten)
    with pytest.raises(LimitError):
        labctl.run(STANDARD, bench, seed=1)
    assert stored().summary.completed == CHUNK and not is_heated(bench)


def test_ctrl_c_does_not_wait_for_the_compiler_and_the_run_resumes_early(monkeypatch):
    bench, compiler = table_bench(), WatchedCompiler(monkeypatch, free=False)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        while_waiting(patch, lambda _: compiler.is_held.is_set() and interrupt())
        labctl.run(STANDARD, bench, seed=1)
    assert has_abandoned_work() and not is_heated(bench)
    assert (stored().summary.status, stored().summary.completed) == ("interrupted", CHUNK)
    compiler.finish()
    assert compiler.behind == [CHUNK] and not has_abandoned_work()

    compiler.ahead.clear()
    compiler.behind.clear()
    labctl.resume(1, table_bench())
    # After the sample, one chunk comes first. The one that is measured is not compiled again.
    assert compiler.ahead[1:] == [CHUNK] and compiler.behind == [CHUNK] * 4
    run_compiled_first(STANDARD, table_bench())
    assert_same_rows(1, 2, SETTING)


def test_a_request_to_stop_ends_the_wait(monkeypatch):
    bench, compiler = table_bench(), WatchedCompiler(monkeypatch, free=False)
    while_waiting(monkeypatch, lambda connection: connection.stop("asked to"))
    with pytest.raises(KeyboardInterrupt, match="asked to"):
        labctl.run(STANDARD, bench, seed=1)
    assert not compiler.behind and not is_heated(bench)
    compiler.finish()


def test_a_pause_takes_effect_during_the_wait(monkeypatch):
    bench, compiler = table_bench(), WatchedCompiler(monkeypatch, free=False)
    waits = []
    while_waiting(monkeypatch, waits.append)

    def until_the_heaters_are_off(_hold):
        if waits and not is_heated(bench):
            compiler.free.set()
        return "a test" if waits and not compiler.free.is_set() else None

    monkeypatch.setattr(Hold, "pause_request", until_the_heaters_are_off)
    monkeypatch.setattr(background, "_LONGEST_HOT_WAIT_S", np.inf)
    labctl.run(STANDARD, bench, seed=1)
    assert waits and stored().summary.completed == 48


def test_a_long_wait_turns_the_heaters_off(monkeypatch):
    bench, compiler, heated = table_bench(), WatchedCompiler(monkeypatch, free=False), []
    monkeypatch.setattr(background, "_LONGEST_HOT_WAIT_S", 0)

    def look(_):
        heated.append(is_heated(bench))
        if len(heated) == 2:
            compiler.free.set()

    while_waiting(monkeypatch, look)
    labctl.run(STANDARD, bench, seed=1)
    assert heated[:2] == [True, False] and stored().summary.completed == 48


def test_a_queue_times_an_entry_from_a_sample_and_starts_it_early(monkeypatch):
    planned_s = labctl.plan(STANDARD, table_bench(), rate_hz=1e4).duration_s
    compiler, compiled_by_then = WatchedCompiler(monkeypatch, free=False), []
    monkeypatch.setattr(run_task, "event_rate_hz", lambda _: 1e4)

    def release():
        compiled_by_then.extend(compiler.ahead + compiler.behind)
        compiler.free.set()

    after_storing(monkeypatch, 1, release)
    (entry,) = labctl.queue(STANDARD, "sim:realistic", check_drift=False, seed=1)
    sample = len(sample_of(stored().setup.schedule))
    assert compiled_by_then == [sample, sample, CHUNK]
    assert entry.status == "done" and entry.duration_s == pytest.approx(planned_s, rel=0.05)
