"""How precise a result is, and how many more events a wanted precision takes."""

from dataclasses import dataclass

import numpy as np

from labctl.physics.fock import Array
from labctl.reconstruct.errors.budget import CAUSES
from labctl.reconstruct.result import Result

# The next look aims at this fraction of the goal, as error bars are themselves noisy.
_AIM = 0.97
# The factors by which the events may grow before the next look. The least keeps the analyses few,
# and the most limits the overshoot from a poor early estimate.
_GROWTHS = np.geomspace(1.1, 8, 60)
# The factor when the other causes alone miss the goal. It is over `_STALL_GROWTH`, so that the next
# look can show a stall.
_GROWTH_AT_THE_FLOOR = 4.0
# A run has stalled if this many times the events leave this much of the error bar. Shot noise alone
# would leave 1 / sqrt(3) = 0.58.
_STALL_GROWTH, _STALL_RATIO = 3, 0.85


def rms(bars: Array) -> float:
    """The rms error of an entry, from the error `bars` (re + i im)."""
    return float(np.sqrt(np.mean(np.abs(bars) ** 2)))


def largest_error_bar(bars: Array) -> float:
    """The largest of the error `bars` (re + i im), or the rms of an entry if that is more."""
    return float(max(rms(bars), np.max(bars.real), np.max(bars.imag)))


def precision_of(result: Result) -> float | None:
    """The `largest_error_bar` of a result's total error bars, or None if it has none."""
    causes = bars_by_cause(result)
    return largest_error_bar(in_quadrature(list(causes.values()))) if causes else None


def bars_by_cause(result: Result) -> dict[str, Array]:
    """Each cause's part (re + i im) of a result's error bars, as a flat array."""
    if result.click_patterns is not None:
        stds = [each.measured_std for each in result.click_patterns.unitaries]
        return {"shot_noise": np.ravel(stds) + 0j}
    # Without a rho_HW the bars are those of the operators, and the first is the identity.
    first = int(result.rho_hw is None and result.operators is not None)
    return {cause: bars.ravel()[first:] for cause, bars in (result.error_budget or {}).items()}


def in_quadrature(bars: list[Array]) -> Array:
    """The total of independent error `bars`: sqrt(sum Re^2) + i sqrt(sum Im^2)."""
    stacked = np.array(bars)
    real, imaginary = (np.linalg.norm(part, axis=0) for part in (stacked.real, stacked.imag))
    return np.asarray(real + 1j * imaginary)


@dataclass(frozen=True)
class Look:
    """An interim analysis of a run: its error bars, split into `shot_noise` and the `rest`.

    `cause` names the largest part of the rest.
    """

    events: int
    shot_noise: Array
    rest: Array
    cause: str

    @classmethod
    def at(cls, result: Result) -> "Look":
        """The look for a `result` that has error bars."""
        causes = bars_by_cause(result)
        shot_noise = causes.pop("shot_noise")
        rest = in_quadrature([0 * shot_noise, *causes.values()])
        largest = max(
            causes, key=lambda cause: largest_error_bar(causes[cause]), default="shot_noise"
        )
        return cls(result.events, shot_noise, rest, CAUSES[largest])

    def precision(self, growth: float = 1.0) -> float:
        """The precision with `growth` times the events: widest(sqrt(shot^2 / growth + rest^2))."""
        return largest_error_bar(in_quadrature([self.shot_noise / np.sqrt(growth), self.rest]))

    def growth_for(self, goal: float) -> float:
        """The factor by which the events should grow before the next look."""
        for growth in _GROWTHS:
            if self.precision(growth) <= _AIM * goal:
                return float(growth)
        return (
            _GROWTH_AT_THE_FLOOR
            if largest_error_bar(self.rest) > _AIM * goal
            else float(_GROWTHS[-1])
        )

    def is_at_the_floor(self, goal: float, earlier: "Look") -> bool:
        """Whether more counting will not reach `goal`.

        The rest of the budget must be near the goal or above it, and make up nearly all of the
        error. That alone is no proof, since the fit also learns about the chip and the source from
        more events. So the run must also have stalled since the `earlier` look.
        """
        floor, now = largest_error_bar(self.rest), self.precision()
        has_stalled = (
            self.events > _STALL_GROWTH * earlier.events
            and now > _STALL_RATIO * earlier.precision()
        )
        return has_stalled and floor > 0.95 * goal and now < 1.1 * floor
