"""The acquisition loop: set, settle, count, check, store."""

import logging
import time
from collections import deque
from dataclasses import fields
from functools import partial

from calibration.chip.heater_chip import HeaterChip
from drivers import BenchError, Counts, Exposure, Setting
from drivers.errors import HeaterMismatch
from labctl.acquire.brightness import Brightness
from labctl.acquire.resuming import Joining
from labctl.program.program import Program, Progress
from labctl.safety.connection import Connection
from labctl.store.records import Measurement, Run
from labctl.store.runs import RunStore

log = logging.getLogger(__name__)

# A pass, and a configuration.
Step = tuple[int, int]


class Acquisition:
    """Measures all that `run` still lacks, on an open `connection`."""

    def __init__(self, connection: Connection, program: Program, store: RunStore, run: Run) -> None:
        self._connection, self._program, self._store = connection, program, store
        self._run, self._seed = run.summary.run, run.setup.seed or 0
        self._joined = Joining(run, program)
        chip = connection.bench.chip
        self._meters = chip.meters if isinstance(chip, HeaterChip) else None
        steps = program.steps(self._seed, run.setup.passes)
        self._pass_shots = run.setup.pass_shots
        stored = {(m.repeat, m.configuration) for m in run.measurements}
        self._total = len(steps)
        self._remaining = deque(step for step in steps if step not in stored)
        # The steps stored so far, each by the number of the heaters' check that it passed.
        self._checked: dict[int, Step] = {}
        self._brightness = Brightness(program)
        for earlier in run.measurements[-100:]:
            self._brightness.remember(Counts(earlier.counts, earlier.exposure_s or 1.0))

    def measure_all(self, progress: Progress) -> None:
        """Each configuration is stored before the next is set."""
        self._connection.hold.show(activity="measuring")
        progress(self._total - len(self._remaining), self._total)
        while self._remaining:
            step = self._remaining.popleft()
            name = self._program.schedule.describe(step[1])
            measurement = self._connection.attempt(partial(self._measure, *step), name)
            self._store.add(self._run, self._joined(measurement))
            if self._meters is not None:
                self._checked[self._meters.checks - 1] = step
            progress(self._total - len(self._remaining), self._total)
        self._connection.attempt(self._check_unread_heaters, "the last check of the heaters")

    def _measure(self, repeat: int, index: int) -> Measurement:
        program, chip = self._program, self._connection.bench.chip
        mean_shots = self._pass_shots[repeat] if self._pass_shots else None
        setting, shots = program.settings[index], program.shots(index, mean_shots)
        photons, seed = program.experiment.photons, (self._seed, repeat, index)
        exposure = Exposure(photons, program.seconds(index), shots, self._brightness.floor_hz, seed)
        started = chip.now()

        self._connection.apply(setting)
        counts = self._connection.count(exposure)
        try:
            chip.verify()
        except HeaterMismatch as mismatch:
            self._withdraw_doubtful(mismatch)
            raise
        self._brightness.check(counts)

        self._brightness.remember(counts)
        if shots and counts.accepted(photons) < shots:
            short = (program.schedule.describe(index), counts.accepted(photons), shots)
            log.warning("%s: only %d of %d events within max_exposure_s", *short)
        return Measurement(
            configuration=index,
            repeat=repeat,
            counts=counts.histogram,
            patterns=counts.patterns,
            accidentals=counts.accidentals,
            finished_at=time.time(),
            elapsed_s=chip.now() - started,
            exposure_s=counts.seconds,
            # A lab's own chip may add fields to its settings. Those are not stored.
            **{field.name: getattr(setting, field.name) for field in fields(Setting)},
        )

    def _check_unread_heaters(self) -> None:
        try:
            if self._meters is not None:
                self._meters.verify_unread()
        except HeaterMismatch as mismatch:
            self._withdraw_doubtful(mismatch)
            raise BenchError(f"at the end of the run, {mismatch}") from mismatch

    def _withdraw_doubtful(self, mismatch: HeaterMismatch) -> None:
        """A slow source reads each heater only now and then, so a failure may not be new."""
        checks = [check for check in self._checked if check >= mismatch.first_doubtful]
        if steps := [self._checked.pop(check) for check in checks]:
            self._store.withdraw(self._run, steps, str(mismatch))
            self._remaining.extend(steps)
            log.warning(
                "%d configurations were stored since that heater was last read; "
                "they are withdrawn, and will be measured again",
                len(steps),
            )
