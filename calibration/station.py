"""Where the routines get their readings: from the instruments, or from an earlier sweep."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from pydantic import BaseModel

from calibration.heater_chip import HeaterChip
from calibration.probe import REFERENCE, Probe, ProbeConfig
from drivers.device import Array
from drivers.heaters import Drive
from drivers.limits import Envelope, Limits, Loads

Reading = dict[str, Any]
# Gives the stored reading of that name; or else measures it with the function, and stores it.
Take = Callable[[str, Callable[[], Reading]], Reading]


class SweepPlan(BaseModel):
    """All that a refit needs of the bench. `base` is the calibration that the chip had."""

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


@dataclass(frozen=True)
class Samples:
    """`watts` (settings, outputs, lights) at `power_mw` (settings, heaters)."""

    power_mw: Array
    watts: Array

    def first(self, count: int) -> "Samples":
        """The first few settings."""
        return Samples(self.power_mw[:count], self.watts[:count])


class Station:
    """Named readings of one chip. Without a `chip` and a `probe`, only stored ones can be had.

    `rest` turns the heaters off, for the length of a computation.
    """

    def __init__(
        self,
        plan: SweepPlan,
        take: Take,
        chip: HeaterChip | None = None,
        probe: Probe | None = None,
        rest: Callable[[], None] = lambda: None,
    ) -> None:
        self.plan, self._take, self._chip, self._probe, self.rest = plan, take, chip, probe, rest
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
    def all_lights(self) -> list[int]:
        """Each input alone, and then the reference if there is one."""
        return [*range(self.plan.modes), *[REFERENCE] * (self.plan.probe.reference is not None)]

    def rng(self, purpose: int) -> np.random.Generator:
        """A stream that a resumed sweep repeats."""
        return np.random.default_rng([self.plan.seed, purpose])

    def at(self, name: str, drive: Array, read: Callable[[], Reading]) -> Reading:
        """Set, settle, `read` and check. The reading also holds the `drive` that it was made at."""

        def measure() -> Reading:
            assert self._chip is not None
            self._chip.bank.set(drive)
            self._chip.settle()
            found = read()
            self._chip.verify()
            return {"drive": drive.tolist(), **found}

        self.settings += 1
        return self._take(name, measure)

    def electrical(self, name: str, drive: Array) -> tuple[Array, Array | None]:
        """The drive, and the (V, mA) of each heater if the sources can measure."""

        def read() -> Reading:
            assert self._chip is not None
            found = self._chip.bank.read()
            return {"measured": None if found is None else np.array(found).tolist()}

        reading = self.at(name, drive, read)
        self.readings += 1
        measured = reading["measured"]
        return np.array(reading["drive"]), None if measured is None else np.array(measured)

    def optical(self, name: str, power_mw: Array, lights: Sequence[int]) -> Samples:
        """The outputs under each of `lights`, for each row of `power_mw`."""

        def read() -> Reading:
            assert self._probe is not None
            watts = [self._probe.read_w(light).tolist() for light in lights]
            return {"lights": list(lights), "watts": watts}

        drives = self.loads.drive_for(power_mw, self.plan.drive)
        found = [self.at(f"{name}/{i}", drive, read) for i, drive in enumerate(drives)]
        self.readings += len(found) * len(lights)
        powers = self.loads.power_mw(np.array([r["drive"] for r in found]), self.plan.drive)
        return Samples(powers, np.array([r["watts"] for r in found]).swapaxes(1, 2))

    def within_total(self, power_mw: Array) -> Array:
        """Exploring powers (..., heaters), scaled down where they would pass the total limit."""
        total = np.maximum(power_mw.sum(axis=-1, keepdims=True), 1e-12)
        return np.asarray(power_mw * np.minimum(1, self.total_mw / total))
