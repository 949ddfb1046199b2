"""Emulated benches for the tests, and the devices on them."""

from contextlib import contextmanager
from pathlib import Path

import labctl
from labctl.bench.bench import build_bench
from labctl.files.settings import Document
from labctl.store.runs import RunStore
from sim_backend.emulators.bench import EmulatedBench
from tests.support.builders import experiment, write


@contextmanager
def emulated(wanted=None, timed=False, **options):
    """A running bench, with bench.toml written and its heater table loaded.

    Only if it is `timed` do its heater source and meters take as long as real ones.
    """
    with EmulatedBench(wanted or experiment(), **options) as bench:
        bench.table.instant = not timed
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
