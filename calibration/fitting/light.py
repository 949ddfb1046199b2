"""The interface between the calibration procedure and a kind of light: a laser, or photons."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from calibration.chip.model import ChipModel, Sight
from calibration.fitting.fit import ChipFit
from calibration.fitting.misfit import Misfit
from calibration.measuring.plan import LightName
from calibration.measuring.readings import Reading
from calibration.measuring.station import Station
from drivers import Wiring
from drivers.interfaces.device import Array

# The share of the usual exposure for the cold start and the first fringe. They need only singles,
# which are far more frequent than coincidences.
SINGLES_EXPOSURE_SHARE = 0.1


@dataclass(frozen=True)
class SettingsBudget:
    """How many settings a calibration measures.

    Attributes:
        first: The random settings at the start.
        batch: The settings in each later batch.
        usual: From this total on, measuring stops at `pass_error` instead of `target_error`.
        most: The total at which it gives up. Both totals count all but the validation.
        validation: The settings of one validation.
        longest: The largest factor by which a batch's exposure may be lengthened, to reach the
            target without more settings.
    """

    first: int
    batch: int
    usual: int
    most: int
    validation: int
    longest: float = 1.0


@dataclass(frozen=True)
class ValidationData:
    """The `readings` of a validation, and the amplitude fidelities that `Validation` stores."""

    readings: list[Reading]
    fidelity: Array
    reference_fidelity: Array


class Light(ABC):
    """A kind of light with its detectors, which measures a chip through `station`.

    Attributes:
        wiring: The ports on which its settings imitate those of a run.
        sight: The part of the chip that it can see, or None for the whole chip.
        fixed: The kinds of parameter that cannot be told from its own nuisance parameters.
        jumps: How many changes of the setting it needs to measure the settling time.
    """

    name: LightName
    wiring: Wiring
    sight: Sight | None = None
    fixed: tuple[str, ...] = ()
    jumps: int

    def __init__(self, station: Station) -> None:
        self.station = station

    @abstractmethod
    def budget(self, from_nothing: bool) -> SettingsBudget:
        """How many settings an unknown chip needs if `from_nothing`, else a known one."""

    @abstractmethod
    def measure(self, name: str, power_mw: Array, share: float = 1.0) -> list[Reading]:
        """A reading for each row of `power_mw` (settings, heaters), stored under `name`.

        Photons are counted for `share` times the usual exposure.
        """

    @abstractmethod
    def sweep(self, name: str, power_mw: Array, heater: int) -> tuple[Array, Array]:
        """Measure a fringe of `heater` over the rows of `power_mw`, and store it under `name`.

        Returns the powers that were really applied, and the light (settings, groups).
        """

    @abstractmethod
    def sample(self, name: str, seconds: float) -> Array:
        """The present light in each group, measured for about `seconds`. Nothing is stored."""

    @abstractmethod
    def misfit(self, readings: Sequence[Reading]) -> Misfit:
        """The misfit of readings that `measure` has given."""

    @abstractmethod
    def misfit_without_readings(self, power_mw: Array) -> Misfit:
        """A misfit with placeholder readings, whose derivatives show what this light could see."""

    @abstractmethod
    def check(self, name: str, fit: ChipFit, model: ChipModel, count: int) -> ValidationData:
        """Measure a validation: new settings, which the fit has not seen.

        Args:
            name: The prefix under which the readings are stored.
            fit, model: The fit to test, and its `finished_model`.
            count: The approximate number of settings.
        """

    def visibility(self, fit: ChipFit) -> float | None:
        """The Hong-Ou-Mandel visibility that `fit` has found, if this light shows one."""
        return None

    def problems(self, fit: ChipFit, readings: Sequence[Reading]) -> list[str]:
        """Messages on faults of this light or its detectors, from a good `fit` to `readings`."""
        return []

    @cached_property
    def _sensitivities(self) -> Array:
        """The rms derivative (heaters, blocks) of the residuals by each phase of a perfect chip."""
        plan, rng = self.station.plan, np.random.default_rng(0)
        ones = np.ones(len(plan.channels))
        perfect = ChipModel.from_heaters(plan.layout, plan.channels, ones, ones, 0 * ones)
        misfit = self.misfit_without_readings(rng.random((8, len(ones))))
        values = {kind: 0 * widths for kind, widths in misfit.nuisances.items()}
        slopes = misfit.slopes(perfect, values)[0][:, : len(ones)]
        blocks = [slopes[..., misfit.blocks == block] for block in np.unique(misfit.blocks)]
        return np.stack([np.sqrt(np.mean(each**2, axis=(0, 2))) for each in blocks], axis=1)

    def fringe_heaters(self) -> list[int]:
        """The heaters with a strong effect on the singles, in the order that light meets them."""
        strength = self._sensitivities[:, 0]
        return list(map(int, np.flatnonzero(strength > 0.1 * strength.max())))

    def unseen(self, by_singles: bool = False) -> Array:
        """A mask of the heaters that affect no reading (with `by_singles`, no singles)."""
        found = self._sensitivities
        blocks = found[:, :1] if by_singles else found
        return np.asarray(blocks.max(axis=1) < 1e-10 * found.max())
