"""Holding a bench for a calibration, and storing each reading as it is taken."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

from calibration.measuring.probe import Probe
from calibration.measuring.readings import Reading
from drivers import ConfigError, Counts, Exposure, PowerMeter, Switch
from labctl.bench.bench import Bench
from labctl.calibrating.tracking import Tracker
from labctl.safety.connection import Connection
from labctl.safety.hold import Hold
from labctl.store.calibrations import AnyPlan, Sweep, SweepStore


def probe_of(bench: Bench) -> Probe:
    """The laser, switches and meters, if the bench has all that a calibration with them needs."""
    devices, config = bench.devices, bench.file.probe
    laser, meter_switch = devices.get("laser_switch"), devices.get("meter_switch")
    meters = [device for device in devices.values() if isinstance(device, PowerMeter)]
    with bench.blamed():
        if config is None or not isinstance(laser, Switch) or not meters:
            raise ConfigError(
                "a calibration with a laser needs the tables [laser_switch], [[meters]], [probe]"
            )
        assert meter_switch is None or isinstance(meter_switch, Switch)
        return Probe(config, bench.chip.modes, laser, meters, meter_switch)


@dataclass(frozen=True)
class Session:
    """An open bench with its `probe`, if the laser is used, and the `sweep` that it adds to.

    `tracker` is told of each reading. `started_s` is the chip's time at the start, or None if the
    sweep was resumed.
    """

    connection: Connection
    probe: Probe | None
    store: SweepStore
    sweep: Sweep
    tracker: Tracker
    started_s: float | None

    def take(self, name: str, measure: Callable[[], Reading]) -> Reading:
        """The stored reading of that `name`; or else `measure` it, and store it."""
        if name not in self.sweep.readings:
            reading = self.connection.attempt(self.tracker.timed(name, measure), name)
            self.store.add(self.sweep, name, reading)
            self.tracker.note_stored(name)
        return self.sweep.readings[name]

    def count(self, exposure: Exposure) -> Counts:
        """Count with the photon source switched in."""
        if self.probe is not None:
            self.probe.admit_source()
        return self.connection.count(exposure)

    def count_or_retake(self, exposure: Exposure) -> Counts:
        """As `count`. A source that goes dark must not leave its dark counts in the fit."""
        least_hz = self.connection.bench.file.acquisition.min_click_rate_hz
        return self.count(replace(exposure, min_click_rate_hz=least_hz))

    @property
    def bench_s(self) -> float | None:
        """How long the sweep has held the bench, unless it was resumed."""
        now_s = self.connection.bench.chip.now()
        return None if self.started_s is None else now_s - self.started_s


@contextmanager
def open_session(
    bench: Bench,
    store: SweepStore,
    plan: AnyPlan,
    sweep: Sweep | None,
    tracker: Tracker,
    hold: Hold | None = None,
    check: Callable[[Connection], object] = lambda _: None,
) -> Iterator[Session]:
    """Open the instruments of `bench` that `plan` needs, and leave them safe afterwards.

    Args:
        store: Gets each reading as it is taken.
        sweep: An interrupted sweep, whose readings are not taken again; or None for a new one.
        tracker: Publishes the progress.
        hold: The caller's hold on the bench, if it has one.
        check: May refuse the open bench, before a new sweep is stored.
    """
    probe = probe_of(bench) if plan.light == "laser" else None
    names = [name for name in bench.devices if plan.photons or name != "detector"]
    names, path = names if probe else bench.for_counting, store.database.path
    started_s = None if sweep and sweep.readings else bench.chip.now()
    connection = Connection(bench, names, f"labctl calibrate into {path}", database=path, hold=hold)
    try:
        with connection:
            connection.open(admit_source=probe is None)
            check(connection)
            sweep = sweep or store.create(plan)
            with tracker.following(sweep, connection.hold):
                yield Session(connection, probe, store, sweep, tracker, started_s)
    except BaseException as error:
        if sweep is not None and sweep.readings:
            error.add_note("The readings are kept. Add --resume to the same command to continue.")
        raise
