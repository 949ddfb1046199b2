"""The acquisition loop: move, set, settle, count, check, store."""

import logging
from collections import deque
from dataclasses import replace
from functools import partial
from statistics import median

from drivers import BenchError, Counts, Exposure, SpoiledExposure
from drivers.errors import HeaterMismatch
from labctl.acquire.background import BackgroundCompiling
from labctl.acquire.knob import Knob
from labctl.acquire.resuming import WiringAdapter
from labctl.program.program import Program
from labctl.progress import MEASURING, StageProgress
from labctl.safety.connection import Connection
from labctl.store.records import Measurement, Run
from labctl.store.runs import RunStore

log = logging.getLogger(__name__)

# The usual rate is the median of this many exposures. More resist outliers; fewer follow drift.
_RATE_WINDOW = 25
# Where fewer counts than this are expected, a low count may be Poisson noise.
_MIN_EXPECTED_COUNTS = 30

# The index of a round, and that of a configuration.
Step = tuple[int, int]


def remaining_steps(program: Program, run: Run) -> list[Step]:
    """The steps of `program` that `run` lacks, in the order of measurement."""
    stored = {(m.repeat, m.configuration) for m in run.measurements}
    steps = program.steps(run.setup.seed or 0, run.setup.passes)
    return [step for step in steps if step not in stored]


class DarkSourceCheck:
    """Detects a dark source, by comparing an exposure's rates with those of recent ones."""

    def __init__(self, program: Program) -> None:
        self._policy = program.bench.file.acquisition
        self._photons = program.experiment.photons
        # One of the user's unitaries may rightly bunch all the photons on one click detector.
        self._needs_events = not program.schedule.kind.whole_chip
        efficiencies = [bucket.efficiency for bucket in program.buckets]
        # A configuration may rightly send all the light to the worst bucket.
        self._fraction = self._policy.dark_fraction * min(efficiencies) / max(efficiencies)
        self._click_rates: deque[float] = deque(maxlen=_RATE_WINDOW)
        self._event_rates: deque[float] = deque(maxlen=_RATE_WINDOW)

    def remember(self, counts: Counts) -> None:
        """Take a good exposure as a sample of the usual rates."""
        self._click_rates.append(counts.clicks / counts.seconds)
        self._event_rates.append(counts.accepted(self._photons) / counts.seconds)

    def start_afresh(self) -> None:
        """Expect no light at all, until some has been seen."""
        for rates in (self._click_rates, self._event_rates):
            rates.clear()
            rates.append(0.0)

    @property
    def floor_hz(self) -> float:
        """The click rate under which the source counts as dark.

        max(min_click_rate_hz, dark_fraction * (lowest / highest efficiency) * median rate)
        """
        usual = median(self._click_rates) if self._click_rates else 0.0
        return max(self._policy.min_click_rate_hz, self._fraction * usual)

    def check(self, counts: Counts) -> None:
        """Raise `SpoiledExposure` for a dark exposure."""
        rate, floor = counts.clicks / counts.seconds, self.floor_hz
        is_significant = floor * counts.seconds > _MIN_EXPECTED_COUNTS
        if rate < self._policy.min_click_rate_hz or (is_significant and rate < floor):
            raise SpoiledExposure(f"the source is dark: {rate:.3g} clicks/s, under {floor:.3g}")
        rates = self._event_rates
        expects_events = not rates or median(rates) * counts.seconds >= _MIN_EXPECTED_COUNTS
        if self._needs_events and expects_events and not counts.accepted(self._photons):
            raise SpoiledExposure(
                f"no {self._photons}-photon event in {counts.seconds:.3g} s: the source is dark, "
                "or the exposure is too short"
            )


class Acquisition:
    """Measures the steps of `program` that `run` lacks, on an open `connection`, into `store`."""

    def __init__(self, connection: Connection, program: Program, store: RunStore, run: Run) -> None:
        self._connection, self._program, self._store = connection, program, store
        self._run, self._seed = run.summary.run, run.setup.seed or 0
        self._adapt = WiringAdapter(run, program)
        self._guard = connection.bench.chip.power_guard
        self._pass_shots = run.setup.pass_shots
        self._total = run.setup.rounds * len(program.schedule)
        self._remaining = deque(remaining_steps(program, run))
        # The steps stored so far, keyed by the number of the heater read-back that followed each.
        self._checked: dict[int, Step] = {}
        self._knob = Knob(connection, program)
        self._dark_check = DarkSourceCheck(program)
        self._last_good: Step | None = None
        for earlier in run.measurements[-100:]:
            self._dark_check.remember(Counts(earlier.counts, earlier.exposure_s or 1.0))
            self._last_good = earlier.repeat, earlier.configuration

    def measure_all(self, progress: StageProgress) -> None:
        """Each configuration is stored before the next is set."""
        self._connection.hold.show(activity="measuring")
        progress(MEASURING, self._total - len(self._remaining), self._total)
        order = [configuration for _, configuration in self._remaining]
        with BackgroundCompiling(self._connection, self._program, order) as compiling:
            while self._remaining:
                step = self._remaining.popleft()
                compiling.wait_for(step[1])
                measure = partial(self._measure_at_any_brightness, *step)
                measurement = self._connection.attempt(measure, self._program.describe(*step))
                self._last_good = step
                self._store.add(self._run, self._adapt(measurement))
                if (check := self._guard.last_check()) is not None:
                    self._checked[check] = step
                progress(MEASURING, self._total - len(self._remaining), self._total)
        self._connection.attempt(self._check_unread_heaters, "the last check of the heaters")

    def _measure_at_any_brightness(self, repeat: int, index: int) -> Measurement:
        """Measure a step, though the knob may have dimmed the light, as a pump's power does.

        That is told from a source that has gone dark by counting again at the last good step.
        """
        try:
            return self._measure(repeat, index)
        except SpoiledExposure as error:
            good = self._last_good
            if good is None or good[0] == repeat or self._program.actuator is None:
                raise
            if isinstance(error, HeaterMismatch):
                raise
        self._measure(*good)
        self._dark_check.start_afresh()
        self._last_good = None
        return self._measure(repeat, index)

    def _measure(self, repeat: int, index: int) -> Measurement:
        program, chip = self._program, self._connection.bench.chip
        number, point = divmod(repeat, program.points)
        mean_shots = self._pass_shots[number] if self._pass_shots else None
        setting, shots = program.settings_at(point)[index], program.shots(index, mean_shots)
        photons, seed = program.experiment.photons, (self._seed, repeat, index)
        exposure = Exposure(photons, program.seconds(index), shots, self._dark_check.floor_hz, seed)
        started = chip.now()

        self._knob.turn_to(point)
        if program.scan is None or self._connection.applied is not setting:
            self._connection.apply(setting)
            chip.wait(program.extra_settling_s)
        counts = self._connection.count(exposure)
        positions = self._knob.read_back(point)
        try:
            chip.verify()
        except HeaterMismatch as mismatch:
            self._withdraw_doubtful(mismatch)
            raise
        self._dark_check.check(counts)

        self._dark_check.remember(counts)
        if shots and counts.accepted(photons) < shots:
            short = (program.describe(repeat, index), counts.accepted(photons), shots)
            log.warning("%s: only %d of %d events within max_exposure_s", *short)
        taken = Measurement.just_taken(repeat, index, setting, counts, chip.now() - started)
        return replace(taken, positions=positions)

    def _check_unread_heaters(self) -> None:
        try:
            self._guard.verify_unread()
        except HeaterMismatch as mismatch:
            self._withdraw_doubtful(mismatch)
            raise BenchError(f"at the end of the run, {mismatch}") from mismatch

    def _withdraw_doubtful(self, mismatch: HeaterMismatch) -> None:
        """Withdraw the steps stored since the failed heater was last read, and queue them again.

        A slow source reads each heater only now and then, so the failure may be that old.
        """
        checks = [check for check in self._checked if check >= mismatch.first_doubtful]
        if steps := [self._checked.pop(check) for check in checks]:
            self._store.withdraw(self._run, steps, str(mismatch))
            self._remaining.extend(steps)
            log.warning(
                "%d configurations were stored since that heater was last read; "
                "they are withdrawn, and will be measured again",
                len(steps),
            )
