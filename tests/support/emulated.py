"""Emulated benches for the tests, and the devices on them."""

from contextlib import contextmanager
from pathlib import Path

import labctl
from labctl.bench.bench import build_bench
from labctl.files.settings import Document
from labctl.store.runs import RunStore
from sim_backend.emulators.bench import EmulatedBench
from tests.support.builders import experiment, write
from tests.support.virtual_time import WaitingClock, quick_reconnections, virtual_time


@contextmanager
def serving(wanted=None, real_time=False, timed=False, **options):
    """A running bench, on the virtual clock unless it is in `real_time`, `timed` or on a pty.

    Only if it is `timed` do its heater source and meters take as long as real ones. Only in real
    time does its bench file ask for a guardian, since another process cannot share a virtual clock.
    """
    real_time = real_time or timed or options.get("pty", False)
    with (
        EmulatedBench(wanted or experiment(), clock=WaitingClock(), **options) as bench,
        quick_reconnections() if real_time else virtual_time(bench),
    ):
        bench.table.instant = not timed
        if not real_time:
            bench.tables["acquisition"]["guardian"] = False
        yield bench


@contextmanager
def emulated(wanted=None, **options):
    """As `serving`, with bench.toml written and the heater table of a plain chip loaded."""
    with serving(wanted, **options) as bench:
        bench.write(Path("bench.toml"))
        if options.get("chip", "plain") == "plain":
            labctl.import_calibration(write("heaters.csv", bench.heater_table()), "bench.toml")
        yield bench


def after_storing(monkeypatch, count, action):
    """Do `action` once, when that many configurations have been stored."""
    add, stored = RunStore.add, []

    def watched(self, run, measurement):
        add(self, run, measurement)
        stored.append(measurement)
        if len(stored) == count:
            action()

    monkeypatch.setattr(RunStore, "add", watched)


def log_of_last_run():
    return " ".join(entry["message"] for entry in labctl.load_run()["log"])


def source_of(bench):
    return bench.servers["heaters"].emulator


def rewrite(bench, chip=(), limits=(), **acquisition):
    """Change those keys in bench.toml."""
    bench.tables["chip"].update(chip)
    bench.tables["chip"]["limits"].update(limits)
    bench.tables["acquisition"].update(acquisition)
    return bench.write(Path("bench.toml"))


def devices_of(bench):
    return build_bench(Document("test", bench.tables), "test").devices


@contextmanager
def opened(bench, name):
    device = devices_of(bench)[name]
    try:
        device.open()
        yield device
    finally:
        device.close()


def assert_within_limits_and_safe(bench):
    source, limits = source_of(bench), bench.tables["chip"]["limits"]
    assert source.highest[0].max() <= limits["max_voltage_v"]
    assert source.highest[1].max() <= limits["max_current_ma"]
    assert source.highest_total_mw <= limits["max_total_power_mw"]
    assert getattr(source, "over_limit", 0) == 0
    assert not source.measured().any()
