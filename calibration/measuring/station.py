"""The source of a calibration's readings: the instruments, or the store of an earlier sweep."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Protocol, TypeVar, cast
from zlib import crc32

import numpy as np

from calibration.chip.heater_chip import HeaterChip
from calibration.measuring.plan import SweepPlan
from calibration.measuring.probe import Probe
from calibration.measuring.readings import ElectricalReading, Reading
from calibration.measuring.settings_choice import shortest_order
from calibration.record import Settling
from drivers.heating.limits import Envelope, Loads
from drivers.interfaces.device import Array

T = TypeVar("T")
R = TypeVar("R", bound=Reading)
# Gives the stored reading of that name; or else measures it with the function, and stores it.
Take = Callable[[str, Callable[[], Reading]], Reading]


class Attempt(Protocol):
    """Does a step on the bench, and does it again after a fault. `what` names it in messages."""

    def __call__(self, step: Callable[[], T], what: str) -> T: ...


class Station:
    """Takes the named readings of one chip. Without a `chip`, it can only return stored ones.

    Args:
        plan, take: What is measured, and the function that stores or looks up each reading.
        chip, probe: The instruments. Only the laser needs a probe.
        attempt: Runs each step on the bench, and may repeat it after a fault.

    Attributes:
        undriven: A mask of the heaters that get no drive: they are absent, open or shorted.
        settings: The number of settings measured so far, or found in the store.
    """

    def __init__(
        self,
        plan: SweepPlan,
        take: Take,
        chip: HeaterChip | None = None,
        probe: Probe | None = None,
        attempt: Attempt = lambda step, what: step(),
    ) -> None:
        self.plan = plan
        self._take, self._chip, self._probe, self._attempt = take, chip, probe, attempt
        stored = Envelope(plan.limits, plan.channels, plan.drive)
        self.envelope = chip.bank.envelope if chip else stored
        self.undriven = ~self.envelope.present
        self.settings = 0
        self._extra_wait_s = 0.0

    @property
    def chip(self) -> HeaterChip:
        """The chip itself, for a reading that is not stored yet."""
        assert self._chip is not None
        return self._chip

    @property
    def probe(self) -> Probe:
        """The laser and its meters, for a reading that is not stored yet."""
        assert self._probe is not None
        return self._probe

    @property
    def loads(self) -> Loads:
        """The heaters' resistances, as far as they are known."""
        assert self.envelope.loads is not None
        return self.envelope.loads

    @property
    def most_mw(self) -> Array:
        """The power that each heater may be given."""
        return np.where(self.undriven, 0.0, self.envelope.most_mw)

    @property
    def sweep_mw(self) -> float:
        """The limit on a setting's total power. The factor 0.999 is a margin for rounding."""
        return 0.999 * self.plan.power_share * self.envelope.limits.max_total_power_mw

    def rng(self, purpose: str) -> np.random.Generator:
        """A random generator for `purpose`. A resumed sweep gets the same numbers from it."""
        return np.random.default_rng(self.seed(purpose))

    def seed(self, purpose: str) -> tuple[int, int]:
        """The seed for `purpose`, which depends only on that name and on the plan's seed."""
        return self.plan.seed, crc32(purpose.encode())

    def allow_for(self, settling: Settling) -> None:
        """Lengthen the wait before later readings, if `settling` shows `settle_s` is too short."""
        if settling.moving_s is not None:
            self._extra_wait_s = max(settling.steady_s - self.chip.config.settle_s, 0)

    def rest(self) -> None:
        """Turn the heaters off, so that they do not stay hot during a computation."""
        if self._chip is not None:
            self._attempt(self._chip.rest, "resting")

    def safe_low_drive(self, share: float) -> Array:
        """A drive at `share` of each heater's limit, or less if a fainter one shows that unsafe."""
        every = self.envelope.present
        return self._attempt(lambda: self.chip.meters.low_drive(share, every)[0], "the first drive")

    def at(
        self, name: str, drive: Array, read: Callable[[list[float]], R], settle: bool = True
    ) -> R:
        """Take one reading: set, settle, read and check. A stored reading is not taken again.

        Args:
            name: The name under which the reading is stored.
            drive: Each heater's drive, in V or mA.
            read: Reads the instruments. It is given the drive, to keep with its values.
            settle: Whether to wait for the chip before reading.
        """

        def measure() -> Reading:
            self.chip.bank.set(drive)
            if settle:
                self.chip.wait(self._extra_wait_s)
                self.chip.settle()
            found = read(drive.tolist())
            if isinstance(found, ElectricalReading):
                # The resistances are still being learnt, so nothing can be expected of them.
                self.chip.bank.check()
            else:
                self.chip.verify()
            return found

        def measure_or_forget() -> Reading:
            try:
                return measure()
            except BaseException:
                if self._probe is not None:
                    self._probe.forget_positions()
                raise

        self.settings += 1
        return cast(R, self._take(name, measure_or_forget))

    def at_each(
        self, name: str, drives: Array, read: Callable[[str, list[float]], Reading]
    ) -> list[Reading]:
        """A reading for each row of `drives`, measured in an order that has short ramps.

        Row i is stored as "`name`/i". `read` is given that name and the drive.
        """
        found = {}
        for i in shortest_order(drives):
            found[i] = self.at(f"{name}/{i}", drives[i], partial(read, f"{name}/{i}"))
        return [found[i] for i in range(len(drives))]

    def drives(self, power_mw: Array) -> Array:
        """The drives for `power_mw` (..., heaters), scaled down where their total is too high."""
        power_mw = np.minimum(power_mw, self.most_mw)
        for _ in range(3):
            drives = self.loads.drive_for(power_mw, self.plan.drive) * ~self.undriven
            total = np.maximum(self.envelope.power_mw(drives).sum(axis=-1, keepdims=True), 1e-12)
            power_mw = power_mw * np.minimum(1, self.sweep_mw / total)
        return np.asarray(np.minimum(drives, self.envelope.ceiling))

    def powers(self, readings: Sequence[Reading]) -> Array:
        """The heater powers (readings, heaters) in mW at which `readings` were taken."""
        return self.loads.power_mw(np.array([each.drive for each in readings]), self.plan.drive)
