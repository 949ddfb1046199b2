"""An experiment compiled for a bench: what to set, for how long to count, and in which order."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from calibration.record import Calibration
from drivers import Setting, Wiring
from labctl.bench.bench import Bench
from labctl.errors import InputError
from labctl.experiment import (
    MAX_PASSES,
    Experiment,
)
from labctl.known_errors import controls_of, systematics_of
from labctl.physics.detection import Bucket
from labctl.program.deferred import DeferredSettings
from labctl.reconstruct.analysis.patterns import require_no_estimator
from labctl.reconstruct.counts.levels import Record
from labctl.reconstruct.counts.systematics import Systematics
from labctl.reconstruct.data import Data
from labctl.reconstruct.estimators.table import choose_estimator, what_default_leaves_out
from labctl.scan_table import ScanTable
from labctl.schedules import Schedule

# An analysis holds all of a run's rows in memory, and must fit on an ordinary lab PC.
MAX_RUN_BYTES = 3e9
# A scan that holds one setting waits this many further settling times, once. Otherwise its first
# point, and the first after a pause, would see the last of the chip's warming, and no other would.
_SETTLINGS_OF_A_HELD_SETTING = 7


@dataclass(frozen=True)
class ScanProgram:
    """The whole `experiment` of a scan, its `table`, and each point's `settings` if they differ."""

    experiment: Experiment
    table: ScanTable
    settings: list[Sequence[Setting]] | None = None


@dataclass(frozen=True)
class Program:
    """A chip setting for each configuration of `schedule`.

    With a `scan`, the `experiment`, `schedule` and `settings` are those of its first point.
    """

    experiment: Experiment
    schedule: Schedule
    bench: Bench
    wiring: Wiring
    settings: Sequence[Setting]
    buckets: tuple[Bucket, ...]
    calibration: Calibration | None
    scan: ScanProgram | None = None

    @property
    def whole_experiment(self) -> Experiment:
        """The experiment as the user gave it, with any scan."""
        return self.scan.experiment if self.scan else self.experiment

    @property
    def points(self) -> int:
        """The number of a scan's points. Any other run has one."""
        return len(self.scan.table.values) if self.scan else 1

    @property
    def actuator(self) -> str | None:
        """The name of the actuator that it scans, if any."""
        return self.scan.table.actuator if self.scan else None

    @property
    def is_shuffled(self) -> bool:
        """Whether each pass takes the points, and each round the configurations, in a new order."""
        return self.experiment.shuffle or self.experiment.precision is not None

    @property
    def extra_settling_s(self) -> float:
        """The wait after the chip has settled, for a setting that stays for a whole scan."""
        is_held = self.scan is not None and self.scan.settings is None and len(self.settings) == 1
        return _SETTLINGS_OF_A_HELD_SETTING * self.bench.chip.config.settle_s if is_held else 0.0

    def settings_at(self, point: int) -> Sequence[Setting]:
        """The setting of each configuration at that point."""
        return self.scan.settings[point] if self.scan and self.scan.settings else self.settings

    def every_setting(self) -> list[Setting]:
        """The `settings`; or if they differ between the points, those of each point in turn."""
        by_point = self.scan.settings if self.scan and self.scan.settings else [self.settings]
        return [setting for settings in by_point for setting in settings]

    def describe(self, repeat: int, configuration: int) -> str:
        """The name of a step, for messages."""
        name = self.schedule.describe(configuration)
        if self.scan is None:
            return name
        table = self.scan.table
        return f"{table.knob} at {table.values[repeat % self.points]:g}, {name}"

    @property
    def deferred(self) -> DeferredSettings | None:
        """The `settings`, if they are compiled only as they are needed."""
        return self.settings if isinstance(self.settings, DeferredSettings) else None

    def shots(self, configuration: int, mean: int | None = None) -> int | None:
        """The accepted events wanted of a configuration in one pass, unless it goes by time.

        In a run to a precision, each pass has its own `mean` over the configurations.
        """
        shots: float | None = mean or self.experiment.shots
        if total := self.experiment.total_shots:
            shots = total / (len(self.schedule) * self.experiment.passes)
        return None if shots is None else max(1, round(shots * self.schedule.share[configuration]))

    def seconds(self, configuration: int) -> float:
        """The longest that a configuration is counted in one pass."""
        if self.experiment.exposure_s is None:
            return self.bench.file.acquisition.max_exposure_s
        return float(self.experiment.exposure_s * self.schedule.share[configuration])

    def systematics(self) -> Systematics:
        """What an analysis will know of the bench's errors."""
        kind, probe = self.bench.file.source.kind, self.bench.settings().get("probe")
        return systematics_of(
            self.experiment, self.buckets, self.wiring, self.calibration, kind, probe
        )

    def data(self) -> Data:
        """What an estimator will know of the run, except for the counts."""
        records = [
            Record(
                0, i, {}, transfer=setting.transfer, power_mw=controls_of(self.calibration, setting)
            )
            for i, setting in enumerate(self.settings)
        ]
        ports = self.wiring.buckets
        return Data.gather(self.schedule, records, self.buckets, ports, self.systematics())

    def require_estimator(self, name: str | None = None) -> None:
        """Refuse an estimator that could not analyse the run, or a default that would be wrong."""
        if self.schedule.kind.whole_chip:
            require_no_estimator(name)
            return
        data = self.data()
        choose_estimator(name, data)
        if name is not None or (reason := what_default_leaves_out(data)) is None:
            return
        remedy = 'Try schedule = "compact", or fewer modes or photons'
        if not data.is_merged and self.experiment.preparation is None:
            remedy = "Merge each bucket's light, or make the state in the mesh with [preparation]"
        raise InputError(
            f"labctl could not analyse this run correctly: {reason}. {remedy}. To measure it "
            "anyway, give `labctl run` an --estimator; its result will carry a warning"
        )

    def steps(self, seed: int, passes: int | None = None) -> list[tuple[int, int]]:
        """(round, configuration) in the order of measurement. More `passes` only add to it.

        A round is numbered pass * points + point. It is finished before the knob moves on.
        """
        rng = np.random.default_rng([0, seed])
        order = rng.permutation if self.is_shuffled else np.arange
        steps = []
        for number in range(passes or self.experiment.passes):
            for point in order(self.points) if self.scan else [0]:
                repeat = number * self.points + int(point)
                steps += [(repeat, int(i)) for i in order(len(self.schedule))]
        return steps


def most_rounds(schedule: Schedule, bench: Bench) -> int:
    """The most rounds of `schedule` whose stored rows an analysis can hold in `MAX_RUN_BYTES`.

    A row is taken as 4000 bytes plus arrays of about modes^2 floats: one for the cells' angles,
    and two more on a heater chip.
    """
    arrays = 1 if bench.chip.calibration_hooks.name() is None else 3
    row_bytes = 4000 + arrays * 8 * bench.chip.modes**2
    return max(int(MAX_RUN_BYTES / (row_bytes * len(schedule))), 1)


def most_passes(schedule: Schedule, bench: Bench, points: int = 1) -> int:
    """The most passes of a run with that many `points`. It is 0 if they are too many for one."""
    return min(most_rounds(schedule, bench) // points, MAX_PASSES)
