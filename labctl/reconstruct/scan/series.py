"""The quantities that a scan follows from point to point, with the errors that points share."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import uniform_filter1d

from labctl.physics.fock import Array
from labctl.reconstruct.analysis.rates import ALL_EVENTS
from labctl.reconstruct.curves import Rate
from labctl.reconstruct.result import ScanPoint

RATE_UNIT = "1/s"
# More curves than this would crowd a report. Each point's result has all its rates and values.
_MAX_CURVES = 8
# A pattern with under this share of the commonest one's events is light that only leaks there.
_LEAST_SHARE = 0.01
# An error that was estimated from a point's own few events is averaged over this many points.
# Otherwise the weights would follow the noise, and bias the fit.
_SMOOTHING_POINTS = 9
# A figure with no larger error is exact but for rounding, as a real value's imaginary part is.
_ROUNDING = 1e-9
_FIGURES = {
    "indistinguishability": "indistinguishability",
    "state_fidelity": "fidelity of the state",
    "fock_fidelity": "fidelity of the whole state",
    "fidelity": "fidelity of rho_HW",
    "purity": "purity of rho_HW",
}


@dataclass(frozen=True)
class Series:
    """One quantity `y` +- `std` at the positions `x` of some `points`, in the order of `x`.

    Attributes:
        own: For each cause that is independent between the points, its variance (points,).
        shared: For each other cause, its one-sigma change (points,).
        raw, hz_per_event: For a rate, as in `Rate`. Its shot noise then follows the fitted curve.
        pattern: For the rate of a click pattern, its unitary and its name.
    """

    name: str
    points: list[int]
    x: Array
    y: Array
    std: Array
    own: dict[str, Array]
    shared: dict[str, Array]
    raw: Array | None = None
    hz_per_event: Array | None = None
    pattern: tuple[int, str] | None = None

    @property
    def unit(self) -> str:
        """That of `y`."""
        return "" if self.raw is None else RATE_UNIT

    @property
    def middle(self) -> float:
        """The middle of the range of `x`."""
        return float(self.x.min() + self.x.max()) / 2

    def flat_variance(self) -> Array:
        """The `variance` if the quantity does not vary."""
        return self.variance(np.full(len(self.y), self.y.mean()))

    def variances(self, curve: Array) -> dict[str, Array]:
        """`own`, if the truth is `curve`. Weights from the counts would favour the low ones."""
        if self.raw is None or self.hz_per_event is None:
            return self.own
        events = np.maximum((curve + self.raw - self.y) / self.hz_per_event, 1)
        return self.own | {"shot_noise": events * self.hz_per_event**2}

    def variance(self, curve: Array) -> Array:
        """The sum of the `variances`."""
        return np.asarray(np.sum(list(self.variances(curve).values()), axis=0))

    def shared_changes(self, curve: Array) -> dict[str, list[Array]]:
        """Each shared cause's independent changes of the points.

        A figure's error has a known size but no known sign. It is linear in the state, so it is
        taken as one error at the curve's lowest value and another at its highest.
        """
        if self.raw is not None:
            return {cause: [change] for cause, change in self.shared.items()}
        height = (curve - curve.min()) / (np.ptp(curve) or 1)
        return {cause: [size * height, size * (1 - height)] for cause, size in self.shared.items()}

    def flat_chi2(self) -> float:
        """The chi-squared of the constant that fits best."""
        weights = 1 / self.flat_variance()
        return float(weights @ (self.y - np.average(self.y, weights=weights)) ** 2)


def series_of(points: Sequence[ScanPoint], own_causes: Sequence[str]) -> list[Series]:
    """The curves of a scan: the figures of the state, and then the rates that vary most.

    Of a figure's errors, the `own_causes` are independent between the points, and the rest shared.
    """
    ordered = sorted(points, key=lambda point: point.position)
    return [*_figure_series(ordered, own_causes), *_rate_series(ordered)]


def _rate_series(points: Sequence[ScanPoint]) -> list[Series]:
    found: dict[tuple[int | None, str], list[tuple[ScanPoint, Rate]]] = defaultdict(list)
    for point in points:
        for rate in point.rates or ():
            found[rate.unitary, rate.name].append((point, rate))
    counted = {key: sum(rate.counted for _, rate in each) for key, each in found.items()}
    patterns = [key for key in found if key[1] != ALL_EVENTS] or list(found)
    least = _LEAST_SHARE * max((counted[key] for key in patterns), default=0)
    is_one_unitary = len({unitary for unitary, _ in found}) == 1
    listed = [_of_rates(found[key], is_one_unitary) for key in patterns if counted[key] >= least]
    return sorted(listed, key=Series.flat_chi2, reverse=True)[:_MAX_CURVES]


def _of_rates(taken: list[tuple[ScanPoint, Rate]], is_one_unitary: bool) -> Series:
    points, rates = zip(*taken, strict=True)
    first, pattern = rates[0], None
    name = "rate of all events" if first.name == ALL_EVENTS else f"rate of {first.name}"
    if not is_one_unitary:
        name += f" behind unitary {first.unitary}"
    if first.unitary is not None:
        pattern = first.unitary, first.name
    causes = sorted({cause for rate in rates for cause in rate.shared})
    shared = {cause: np.array([rate.shared.get(cause, 0.0) for rate in rates]) for cause in causes}
    surplus = np.array([rate.budget.get("surplus_photons", 0.0) for rate in rates])
    own_surplus = np.maximum(surplus**2 - shared.get("surplus_photons", 0.0) ** 2, 0)
    return Series(
        name=name,
        points=[point.point for point in points],
        x=np.array([point.position for point in points]),
        y=np.array([rate.hz for rate in rates]),
        std=np.array([rate.std for rate in rates]),
        own={"surplus_photons": _smoothed(own_surplus)},
        shared=shared,
        raw=np.array([rate.raw_hz for rate in rates]),
        hz_per_event=np.array([rate.hz_per_event for rate in rates]),
        pattern=pattern,
    )


def _smoothed(variances: Array) -> Array:
    return np.asarray(np.maximum(uniform_filter1d(variances, _SMOOTHING_POINTS), 0))


def _figure_series(points: Sequence[ScanPoint], own_causes: Sequence[str]) -> list[Series]:
    found: dict[str, list[tuple[ScanPoint, float, float]]] = defaultdict(list)
    for point in points:
        for name, value, std in _figures(point):
            found[name].append((point, value, std))
    found = {name: each for name, each in found.items() if max(e[2] for e in each) > _ROUNDING}
    listed = list(found.items())[: _MAX_CURVES - 1]
    return [_of_figures(name, taken, own_causes) for name, taken in listed]


def _figures(point: ScanPoint) -> Iterator[tuple[str, float, float]]:
    """The name, value and error of each figure of `point` that is determined and has an error."""
    for field, name in _FIGURES.items():
        value, std = getattr(point, field), getattr(point, f"{field}_std")
        if value is not None and std and field not in point.undetermined:
            yield name, value, std
    if point.indistinguishability is not None or point.fidelity is not None:
        return
    for name, each in (point.expectations or {}).items():
        if each.determined and each.std is not None:
            parts = ("Re", each.value.real, each.std.real), ("Im", each.value.imag, each.std.imag)
            yield from ((f"{part} <{name}>", value, std) for part, value, std in parts if std)


def _of_figures(
    name: str, taken: list[tuple[ScanPoint, float, float]], own_causes: Sequence[str]
) -> Series:
    """A figure's error is split among the causes as that of the point's whole result is."""
    points, values, stds = zip(*taken, strict=True)
    shares = [_variance_shares(point) for point in points]
    variances = {
        cause: np.square(stds) * [each.get(cause, 0.0) for each in shares]
        for cause in sorted({cause for each in shares for cause in each})
    }
    return Series(
        name=name,
        points=[point.point for point in points],
        x=np.array([point.position for point in points]),
        y=np.array(values),
        std=np.array(stds),
        own={cause: each for cause, each in variances.items() if cause in own_causes},
        shared={c: np.sqrt(each) for c, each in variances.items() if c not in own_causes},
    )


def _variance_shares(point: ScanPoint) -> dict[str, float]:
    budget = point.error_budget or {}
    variances = {cause: float(np.sum(np.abs(bars) ** 2)) for cause, bars in budget.items()}
    if not variances.get("shot_noise"):
        return {"shot_noise": 1.0}
    return {cause: each / sum(variances.values()) for cause, each in variances.items()}
