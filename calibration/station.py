"""Where the routines get their readings: from the instruments, or from an earlier sweep."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal, Protocol, TypeVar, cast

import numpy as np
from pydantic import BaseModel

from calibration.heater_chip import HeaterChip
from calibration.probe import REFERENCE, Probe, ProbeConfig
from calibration.readings import ElectricalReading, OpticalReading, Reading
from drivers import InstrumentFault
from drivers.device import Array
from drivers.heaters import Drive
from drivers.limits import Envelope, Limits, Loads

# This leaves room for the error of a model that is still being learnt.
POWER_SHARE = 0.95

T = TypeVar("T")
R = TypeVar("R", bound=Reading)
# Gives the stored reading of that name; or else measures it with the function, and stores it.
Take = Callable[[str, Callable[[], Reading]], Reading]


class Attempt(Protocol):
    """Does a step on the bench, and does it again after a fault. `what` names it in messages."""

    def __call__(self, step: Callable[[], T], what: str) -> T: ...


class SweepPlan(BaseModel):
    """All that a refit needs of the bench. `base` is the calibration that the chip had.

    `power_share` is how much of the total power limit the settings may take. It is stored because
    a refit or a resume must arrive at the same settings as the sweep did.
    """

    format: Literal[1] = 1
    chip: str
    kind: Literal["simulated", "measured"]
    method: Literal["fit", "drift"]
    modes: int
    channels: list[int]
    drive: Drive
    limits: Limits
    probe: ProbeConfig
    seed: int
    photons: int | None
    base: str | None
    power_share: float = 1.0


@dataclass(frozen=True)
class Samples:
    """`watts` (settings, outputs, lights) at `power_mw` (settings, heaters)."""

    power_mw: Array
    watts: Array

    def first(self, count: int) -> "Samples":
        """The first few settings."""
        return Samples(self.power_mw[:count], self.watts[:count])

    def joined(self, more: "Samples") -> "Samples":
        """These settings, and then `more`."""
        return Samples(
            np.vstack([self.power_mw, more.power_mw]), np.vstack([self.watts, more.watts])
        )


class Station:
    """Named readings of one chip. Without a `chip` and a `probe`, only stored ones can be had."""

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
        self.undriven = np.zeros(len(plan.channels), dtype=bool)
        self.settings = self.readings = 0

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
    def total_mw(self) -> float:
        """The power that all together may be given."""
        return 0.999 * self.envelope.limits.max_total_power_mw

    @property
    def sweep_mw(self) -> float:
        """The part of that which a sweep's settings may take."""
        return self.plan.power_share * self.total_mw

    @property
    def all_lights(self) -> list[int]:
        """Each input alone, and then the reference if there is one."""
        return [*range(self.plan.modes), *[REFERENCE] * (self.plan.probe.reference is not None)]

    def rng(self, purpose: int) -> np.random.Generator:
        """A stream that a resumed sweep repeats."""
        return np.random.default_rng([self.plan.seed, purpose])

    def rest(self) -> None:
        """Turn the heaters off, for the length of a computation."""
        if self._chip is not None:
            self._attempt(self._chip.rest, "resting")

    def bearable(self, share: float) -> Array:
        """That share of each heater's limit, or less where a fainter drive shows it too much."""
        chip, every = self._chip, np.ones(len(self.plan.channels), dtype=bool)
        if chip is None:
            return share * self.envelope.ceiling
        return self._attempt(lambda: chip.meters.low_drive(share, every)[0], "the first drive")

    def at(self, name: str, drive: Array, read: Callable[[list[float]], R]) -> R:
        """Set, settle, `read` and check. `read` is given the drive, to keep with its values."""

        def measure() -> Reading:
            assert self._chip is not None
            self._chip.bank.set(drive)
            self._chip.settle()
            found = read(drive.tolist())
            if isinstance(found, ElectricalReading):
                # The resistances are still being learnt, so nothing can be expected of them.
                self._chip.bank.check()
            else:
                self._chip.verify()
            return found

        self.settings += 1
        return cast(R, self._take(name, measure))

    def electrical(self, name: str, drive: Array) -> tuple[Array, Array | None]:
        """The drive, and the (V, mA) of each heater if the sources can measure."""

        def read(values: list[float]) -> ElectricalReading:
            assert self._chip is not None
            found = self._chip.bank.read()
            measured = None if np.isnan(found).any() else found.tolist()
            return ElectricalReading(drive=values, measured=measured)

        reading = self.at(name, drive, read)
        self.readings += 1
        measured = None if reading.measured is None else np.array(reading.measured)
        return np.array(reading.drive), measured

    def optical(self, name: str, power_mw: Array, lights: Sequence[int]) -> Samples:
        """The outputs under each of `lights`, for each row of `power_mw`."""

        def read(values: list[float]) -> OpticalReading:
            assert self._probe is not None
            watts = np.array([self._probe.read_w(light) for light in lights])
            if not np.isfinite(watts).all():
                raise InstrumentFault("a power meter gave a value that is not a number")
            return OpticalReading(drive=values, lights=list(lights), watts=watts.tolist())

        drives = self.loads.drive_for(power_mw, self.plan.drive)
        found = [self.at(f"{name}/{i}", drive, read) for i, drive in enumerate(drives)]
        self.readings += len(found) * len(lights)
        return self.samples_of(found)

    def samples_of(self, readings: Sequence[Reading]) -> Samples:
        """Optical readings as arrays."""
        found = [reading for reading in readings if isinstance(reading, OpticalReading)]
        powers = self.loads.power_mw(np.array([r.drive for r in found]), self.plan.drive)
        return Samples(powers, np.array([r.watts for r in found]).swapaxes(1, 2))

    def within_total(self, power_mw: Array) -> Array:
        """Exploring powers (..., heaters), scaled down where they would pass the total limit."""
        total = np.maximum(power_mw.sum(axis=-1, keepdims=True), 1e-12)
        return np.asarray(power_mw * np.minimum(1, self.sweep_mw / total))
