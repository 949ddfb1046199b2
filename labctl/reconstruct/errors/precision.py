"""How precise a result is, and how many more events a wanted precision takes."""

from dataclasses import dataclass

import numpy as np

from labctl.physics.fock import Array
from labctl.reconstruct.errors.budget import CAUSES
from labctl.reconstruct.result import Result

# The next look aims this far under the goal, as error bars are themselves noisy.
_AIM = 0.97
# The factors by which the events may grow before the next look.
_GROWTHS = np.geomspace(1.1, 8, 60)
_GROWTH_AT_THE_FLOOR = 4.0


def rms(bars: Array) -> float:
    """The rms error of an entry, from the error `bars` (re + i im)."""
    return float(np.sqrt(np.mean(np.abs(bars) ** 2)))


def widest(bars: Array) -> float:
    """The largest of the error `bars` (re + i im), or the rms of an entry if that is more."""
    return float(max(rms(bars), np.max(bars.real), np.max(bars.imag)))


def precision_of(result: Result) -> float | None:
    """`widest` for what a result is about, if it has error bars."""
    causes = bars_by_cause(result)
    return widest(in_quadrature(list(causes.values()))) if causes else None


def bars_by_cause(result: Result) -> dict[str, Array]:
    """Each cause's part (re + i im) of the error bars of what a result is about."""
    if result.click_patterns is not None:
        stds = [each.measured_std for each in result.click_patterns.unitaries]
        return {"shot_noise": np.ravel(stds) + 0j}
    # Without a rho_HW the bars are those of the operators, and the first is the identity.
    first = int(result.rho_hw is None and result.operators is not None)
    return {cause: bars.ravel()[first:] for cause, bars in (result.error_budget or {}).items()}


def in_quadrature(bars: list[Array]) -> Array:
    """The error bars (re + i im) that independent parts add up to."""
    stacked = np.array(bars)
    real, imaginary = (np.linalg.norm(part, axis=0) for part in (stacked.real, stacked.imag))
    return np.asarray(real + 1j * imaginary)


@dataclass(frozen=True)
class Look:
    """The error bars of a run so far, as shot noise and the rest. `cause` is the rest's largest."""

    events: int
    shot_noise: Array
    rest: Array
    cause: str

    @classmethod
    def at(cls, result: Result) -> "Look":
        """Those of an analysis with error bars."""
        causes = bars_by_cause(result)
        shot_noise = causes.pop("shot_noise")
        rest = in_quadrature([0 * shot_noise, *causes.values()])
        largest = max(causes, key=lambda cause: widest(causes[cause]), default="shot_noise")
        return cls(result.events, shot_noise, rest, CAUSES[largest])

    def precision(self, growth: float = 1.0) -> float:
        """With `growth` times the events, if only the shot noise fell."""
        return widest(in_quadrature([self.shot_noise / np.sqrt(growth), self.rest]))

    def growth_for(self, goal: float) -> float:
        """The factor by which the events should grow before the next look."""
        for growth in _GROWTHS:
            if self.precision(growth) <= _AIM * goal:
                return float(growth)
        return _GROWTH_AT_THE_FLOOR if widest(self.rest) > _AIM * goal else float(_GROWTHS[-1])

    def is_at_the_floor(self, goal: float, earlier: "Look") -> bool:
        """Whether counting has stopped helping.

        The rest of the budget is no proof by itself, since a part of it also falls with the events:
        the fit learns of the chip and the source. So many more events must have gained little.
        """
        floor, now = widest(self.rest), self.precision()
        has_stalled = self.events > 3 * earlier.events and now > 0.85 * earlier.precision()
        return has_stalled and floor > 0.95 * goal and now < 1.1 * floor
