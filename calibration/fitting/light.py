"""What the procedure asks of a kind of light."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from calibration.chip.model import ChipModel, Sight
from calibration.fitting.fit import Fit
from calibration.fitting.misfit import Misfit
from calibration.measuring.plan import LightName
from calibration.measuring.readings import Reading
from calibration.measuring.station import Station
from drivers import Wiring
from drivers.interfaces.device import Array

# The cold start needs only singles, which are many. So its settings get this share of the events.
BRIEF = 0.1


@dataclass(frozen=True)
class Budget:
    """Numbers of settings.

    The `first` ones are random, and the later ones come in batches of `batch`. With the `usual`
    number taken, a calibration that would pass is good enough. It gives up at the `most`. Both
    count all that the light has measured, but for the validation. A batch may be counted up to
    `longest` times as long as usual, to reach the target without more settings.
    """

    first: int
    batch: int
    usual: int
    most: int
    validation: int
    longest: float = 1.0


@dataclass(frozen=True)
class Check:
    """Fresh `readings`, with the amplitude fidelities that `Validation` keeps of them."""

    readings: list[Reading]
    fidelity: Array
    reference_fidelity: Array


class Light(ABC):
    """Measures a chip through `station`.

    Attributes:
        wiring: The ports on which its settings imitate those of a run.
        sight: What it can see, if that is not the whole chip.
        fixed: The kinds of parameter that it cannot tell from its own nuisances.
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
    def budget(self, from_nothing: bool) -> Budget:
        """For a chip that is unknown, or for one whose model only needs adjusting."""

    @abstractmethod
    def measure(self, name: str, power_mw: Array, share: float = 1.0) -> list[Reading]:
        """A reading for each row of `power_mw`. Photons get that `share` of the usual events."""

    @abstractmethod
    def sweep(self, name: str, power_mw: Array, heater: int) -> tuple[Array, Array]:
        """The powers, and the light (settings, groups), for a fringe of that heater."""

    @abstractmethod
    def glance(self, name: str, seconds: float) -> Array:
        """The light in each group now, measured for about that long. Nothing is stored."""

    @abstractmethod
    def misfit(self, readings: Sequence[Reading]) -> Misfit:
        """The misfit of readings that `measure` has given."""

    @abstractmethod
    def misfit_without_readings(self, power_mw: Array) -> Misfit:
        """One with made-up readings, whose slopes show what this light could see."""

    @abstractmethod
    def check(self, name: str, fit: Fit, model: ChipModel, count: int) -> Check:
        """Measure about `count` settings that `fit` has not seen. `model` is its finished form."""

    def visibility(self, fit: Fit) -> float | None:
        """The Hong-Ou-Mandel visibility that `fit` has found, if this light shows one."""
        return None

    def problems(self, fit: Fit, readings: Sequence[Reading]) -> list[str]:
        """What a sound `fit` to those `readings` finds wrong with this light or its detectors."""
        return []

    @cached_property
    def _sensitivities(self) -> Array:
        """(heaters, blocks): how much each phase of a perfect chip moves each block of readings."""
        plan, rng = self.station.plan, np.random.default_rng(0)
        ones = np.ones(len(plan.channels))
        perfect = ChipModel.from_heaters(plan.modes, plan.channels, ones, ones, 0 * ones)
        misfit = self.misfit_without_readings(rng.random((8, len(ones))))
        values = {kind: 0 * widths for kind, widths in misfit.nuisances.items()}
        slopes = misfit.slopes(perfect, values)[0][:, : len(ones)]
        blocks = [slopes[..., misfit.blocks == block] for block in np.unique(misfit.blocks)]
        return np.stack([np.sqrt(np.mean(each**2, axis=(0, 2))) for each in blocks], axis=1)

    def fringe_heaters(self) -> list[int]:
        """The heaters that move the singles well, those that most of the light meets first."""
        strength = self._sensitivities[:, 0]
        return list(map(int, np.flatnonzero(strength > 0.1 * strength.max())))

    def unseen(self, by_singles: bool = False) -> Array:
        """A mask of the heaters whose effect this light cannot show; or its single photons."""
        found = self._sensitivities
        return np.asarray(found[:, : 1 if by_singles else None].max(axis=1) < 1e-10 * found.max())
