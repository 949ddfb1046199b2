"""The curves that a scan is fitted with: dips of several shapes, and fringes.

Each is linear in its first parameters, and has a few others that say where it lies along the knob.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Literal, Protocol

import numpy as np

from labctl.physics.fock import Array

# sinc(u)^2 falls to a half at this u.
_SINC_HALF = 0.4429464707
# Each is 1 at u = 0, and a half at u = +-1/2.
SHAPES: dict[str, Callable[[Array], Array]] = {
    "gaussian": lambda u: np.exp(-4 * np.log(2) * u**2),
    "exponential": lambda u: np.exp(-2 * np.log(2) * np.abs(u)),
    "triangular": lambda u: np.maximum(1 - np.abs(u), 0),
    "lorentzian": lambda u: 1 / (1 + 4 * u**2),
    "sinc": lambda u: np.sinc(2 * _SINC_HALF * u) ** 2,
}
# The grid of first guesses for a dip. The fit finds the rest of the way.
_CENTRES, _WIDTHS = 15, 8
# A fringe is looked for in steps of a quarter period over the scan, up to this many periods.
_MOST_PERIODS = 100


class Model(Protocol):
    """y = basis(x, place) @ amplitudes."""

    @property
    def shape(self) -> str | None:
        """The name of a dip's shape."""

    @property
    def family(self) -> Literal["dip", "fringe"]:
        """A peak is a dip too."""

    def basis(self, x: Array, place: Array) -> Array:
        """The functions (points, amplitudes), of which the first is the constant."""

    def guesses(self, x: Array, y: Array) -> Iterator[Array]:
        """The places from which a fit may start."""

    def figures(self, amplitudes: Array, place: Array) -> dict[str, float]:
        """The numbers to report, by their names in `CurveFit.parameters`."""

    def is_resolved(self, x: Array, place: Array) -> bool:
        """Whether the points `x` are close enough, and reach far enough, to show that curve."""


def _spacing(x: Array) -> float:
    return float(np.median(np.diff(np.unique(x))))


@dataclass(frozen=True)
class Dip:
    """y = baseline + height * shape((x - centre) / width). Its place is (centre, width)."""

    shape: str
    family: Literal["dip"] = "dip"

    def basis(self, x: Array, place: Array) -> Array:
        centre, width = place
        return np.column_stack([np.ones(len(x)), SHAPES[self.shape]((x - centre) / width)])

    def guesses(self, x: Array, y: Array) -> Iterator[Array]:
        centres = [*np.linspace(x.min(), x.max(), _CENTRES), x[y.argmin()], x[y.argmax()]]
        for width in np.geomspace(np.diff(np.unique(x)).min(), np.ptp(x), _WIDTHS):
            yield from (np.array([centre, width]) for centre in centres)

    def figures(self, amplitudes: Array, place: Array) -> dict[str, float]:
        baseline, height = amplitudes
        return {
            "visibility": abs(height) / baseline,
            "at_centre": baseline + height,
            "centre": place[0],
            "width": abs(place[1]),
            "baseline": baseline,
            "height": height,
        }

    def is_resolved(self, x: Array, place: Array) -> bool:
        centre, width = place[0], abs(place[1])
        within = np.unique(x[np.abs(x - centre) <= width])
        return len(within) >= 3 and x.min() <= centre - width / 2 and centre + width / 2 <= x.max()


def _fringe_figures(
    mean: float, cosine: float, sine: float, period: float, middle: float
) -> dict[str, float]:
    amplitude = float(np.hypot(cosine, sine))
    return {
        "visibility": amplitude / mean,
        "maximum": middle + np.arctan2(sine, cosine) * period / (2 * np.pi),
        "period": period,
        "mean": mean,
        "amplitude": amplitude,
    }


@dataclass(frozen=True)
class Fringe:
    """y = mean + a cos(t) + b sin(t), t = 2 pi (x - middle) / period. Its place is (period,)."""

    middle: float
    shape: None = None
    family: Literal["fringe"] = "fringe"

    def basis(self, x: Array, place: Array) -> Array:
        angles = 2 * np.pi * (x - self.middle) / place[0]
        return np.column_stack([np.ones(len(x)), np.cos(angles), np.sin(angles)])

    def guesses(self, x: Array, y: Array) -> Iterator[Array]:
        most = min(np.ptp(x) / (2 * _spacing(x)), _MOST_PERIODS)
        return (np.array([np.ptp(x) / periods]) for periods in np.arange(0.25, most, 0.25))

    def figures(self, amplitudes: Array, place: Array) -> dict[str, float]:
        mean, cosine, sine = amplitudes
        return _fringe_figures(mean, cosine, sine, place[0], self.middle)

    def is_resolved(self, x: Array, place: Array) -> bool:
        return bool(2 * _spacing(x) < place[0] <= 2 * np.ptp(x))


@dataclass(frozen=True)
class PhaseFringe:
    """y = mean + sum over k of a_k cos(k t) + b_k sin(k t), with t = x - middle in radians.

    Whatever is linear in an N-photon state has the `orders` k = 1 to N alone. The figures are those
    of the first order that is listed, whose period 2 pi / k is not fitted. It has no place.
    """

    middle: float
    orders: tuple[int, ...]
    shape: None = None
    family: Literal["fringe"] = "fringe"

    def basis(self, x: Array, place: Array) -> Array:
        waves = [wave(k * (x - self.middle)) for k in self.orders for wave in (np.cos, np.sin)]
        return np.column_stack([np.ones(len(x)), *waves])

    def guesses(self, x: Array, y: Array) -> Iterator[Array]:
        yield np.zeros(0)

    def figures(self, amplitudes: Array, place: Array) -> dict[str, float]:
        mean, cosine, sine = amplitudes[:3]
        return _fringe_figures(mean, cosine, sine, 2 * np.pi / self.orders[0], self.middle)

    def is_resolved(self, x: Array, place: Array) -> bool:
        return bool(np.ptp(x) >= np.pi / self.orders[0])
