"""The numbers of a result that may be quoted, each with its error. Undetermined ones have none."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from statistics import NormalDist

from labctl.display.text import rounding
from labctl.display.text.certificate import sector_name
from labctl.display.text.determined import UNDETERMINED, lacks_phases
from labctl.reconstruct import Result
from labctl.reconstruct.curves import Curve
from labctl.reconstruct.result import ClickPatterns, Interval, Scan, UnitaryResult

# The fields of a `Result` that have a `_std` and an `_interval`, the most important first.
_FIGURES = {
    "indistinguishability": "indistinguishability",
    "fock_fidelity": "fidelity of the whole state",
    "fidelity": "fidelity of rho_HW",
    "fock_purity": "purity of the whole state",
    "purity": "purity of rho_HW",
}
_CERTIFIED = {
    "state_fidelity": "state fidelity",
    "sector_fidelity": "fidelity within the sector",
    "sector_weight": "weight of the sector",
}
_OF_THE_STATE = (*_FIGURES, "state_fidelity", "sector_fidelity")
# The first of these that a fitted curve has stands for it.
_LEADING_PARAMETERS = ("scan_visibility", "scan_at_centre", "scan_amplitude")
_PARAMETERS = {"width": "full width at half maximum", "maximum": "position of the maximum"}
_IN_KNOB_UNITS = ("centre", "width", "period", "maximum")
# Of every interval, and of `Result.state_fidelity_lower`.
_CONFIDENCE = 0.95
_TWO_SIDED = NormalDist().inv_cdf((1 + _CONFIDENCE) / 2)
# A part of a value that symmetry makes zero has a rounding error, and so has its error bar.
_DECIMALS = 12

# How a piece of text is written in some notation, such as LaTeX.
Written = Callable[[str], str]


@dataclass(frozen=True)
class Quantity:
    """One number of a result.

    Attributes:
        key, label: Its name in a table's header, and in a sentence.
        value: None if it is undetermined.
        std, interval: One standard deviation, and the 95 % interval.
        lower, confidence: A one-sided bound, and how sure that is.
    """

    key: str
    label: str
    value: float | None
    std: float | None = None
    interval: Interval | None = None
    lower: float | None = None
    confidence: float = _CONFIDENCE
    unit: str = ""

    @property
    def is_lopsided(self) -> bool:
        """Whether +- `std` would mislead, so that the interval must stand for the error."""
        if self.value is None or self.interval is None:
            return False
        return self.std is None or not rounding.is_symmetric(self.value, self.std, self.interval)

    @property
    def last_place(self) -> int:
        """The power of ten of its last digit. A 95 % interval is about 4 standard deviations."""
        error = self.std
        if self.interval is not None and self.is_lopsided:
            error = (self.interval[1] - self.interval[0]) / 4
        return rounding.last_place(self.value or 0.0, error)

    def number(self) -> str:
        """The rounded value, with its error unless it `is_lopsided`."""
        if self.value is None:
            return UNDETERMINED
        if self.is_lopsided:
            return rounding.nearest(self.value, self.last_place)
        return rounding.plus_minus(self.value, self.std)

    def text(self, formula: Written = str, unit: Written = str) -> str:
        """The `number` and the unit, each passed through the function of that name."""
        number = self.number()
        if self.value is None:
            return number
        if not self.unit:
            return formula(number)
        grouped = f"({number})" if "+-" in number and not number.startswith("(") else number
        return f"{formula(grouped)} {unit(self.unit)}"

    def bounds_text(self, formula: Written = str) -> str:
        """The interval or the lower bound, rounded outwards. It is empty if there is none."""
        if self.value is None:
            return ""
        place, sure = self.last_place, formula(f"{100 * self.confidence:g} %")
        if self.interval is not None:
            return _interval_text(self.interval, place, formula)
        if self.lower is not None:
            return f"at least {formula(rounding.down(self.lower, place))} at {sure}"
        return ""

    def gaussian_interval_text(self) -> str:
        """The 95 % interval of a Gaussian error `std`. It is empty if there is none."""
        if self.value is None or not self.std:
            return ""
        half = _TWO_SIDED * self.std
        return _interval_text((self.value - half, self.value + half), self.last_place, str)


def _interval_text(interval: Interval, place: int, formula: Written) -> str:
    low, high = rounding.down(interval[0], place), rounding.up(interval[1], place)
    return f"{formula('95 %')} interval {formula(low)} to {formula(high)}"


def figure_to_quote(result: Result) -> Quantity | None:
    """The most important figure that `result` determines, or else the first that it leaves open.

    A lesser number, such as one expectation value, does not stand in for a fidelity that is open.
    """
    found = _main_quantities(result)
    curve = main_curve(result.scan) if result.scan else None
    if curve is not None and curve.fit is not None and found[0].key != "scan_at_centre":
        return replace(found[0], label=f"{found[0].label} of the {curve.fit.model}")
    found = [each for each in found if each.key in _OF_THE_STATE] or found
    determined = [each for each in found if each.value is not None]
    return next(iter(determined or found), None)


def quantities(result: Result) -> list[Quantity]:
    """All that `result` gives or leaves undetermined, the most important first."""
    if result.scan is not None:
        return _main_quantities(result)
    return _main_quantities(result) + _diagonal(result) + _of_source(result)


def _main_quantities(result: Result) -> list[Quantity]:
    """The state fidelity comes before that of rho_HW, which only bounds it."""
    if result.scan is not None:
        curve = main_curve(result.scan)
        return curve_quantities(result.scan, curve) if curve else []
    if result.click_patterns is not None:
        return _distances(result.click_patterns)
    figures, certified = _figures(result), _certified(result)
    is_of_photons = result.indistinguishability is not None and not result.entanglement
    found = figures + certified if is_of_photons else certified + figures
    # The values from which a figure is computed are no result of their own.
    if not figures:
        found += _expectations(result)
    return found


def main_curve(scan: Scan) -> Curve | None:
    """The curve that stands for the scan."""
    return scan.curves[0] if scan.curves else None


def is_tested(result: Result) -> bool:
    """Whether `fit.good` says anything: a schedule may have no outcomes to spare."""
    return result.fit.dof >= 0.5 or not result.fit.good


def curve_quantities(scan: Scan, curve: Curve) -> list[Quantity]:
    """The parameters of the curve's fit, if it has one."""
    if curve.fit is None:
        return []
    units = dict.fromkeys(_IN_KNOB_UNITS, scan.unit) | {"visibility": ""}
    labels = _PARAMETERS | {"at_centre": f"{curve.name} at the centre"}
    found = []
    for name, parameter in curve.fit.parameters.items():
        label, unit = labels.get(name, name), units.get(name, curve.unit)
        # A parameter without an error was not fitted, as the period of a phase's fringe.
        label, std = (label, parameter.std) if parameter.std else (f"fixed {label}", None)
        found.append(Quantity(f"scan_{name}", label, parameter.value, std, unit=unit))
    keys = [each.key for each in found]
    leading = next((key for key in _LEADING_PARAMETERS if key in keys), None)
    found.sort(key=lambda each: each.key != leading)
    if (raw := curve.fit.raw_visibility) is not None:
        found.append(Quantity("scan_raw_visibility", "visibility with false events left in", raw))
    return found


def rate_quantities(result: Result) -> list[Quantity]:
    """The corrected rates of a scan's point."""
    rates = result.rates or []
    has_several = any(rate.unitary for rate in rates)
    found = []
    for rate in rates:
        place = f"u{rate.unitary}_" if has_several and rate.unitary is not None else ""
        key = f"rate_{place}{rate.name.replace(',', '_')}_hz"
        label = f"rate of {rate.name}" + (f" at unitary {rate.unitary}" if place else "")
        found.append(Quantity(key, label, rate.hz, rate.std, unit="1/s"))
    return found


def _figures(result: Result) -> list[Quantity]:
    found = []
    for key, label in _FIGURES.items():
        # Without a rho_HW these only repeat the whole state's, and would pass for another figure.
        is_repeated = key in ("fidelity", "purity") and result.rho_hw is None
        if getattr(result, key) is None or (is_repeated and result.rho_fock is not None):
            continue
        numbers = [getattr(result, f"{key}{end}") for end in ("", "_std", "_interval")]
        is_open = key in result.undetermined
        found.append(Quantity(key, label, None) if is_open else Quantity(key, label, *numbers))
    return found


def _certified(result: Result) -> list[Quantity]:
    """A bound rests on the model of the counts, so a bad fit has none."""
    found, entanglement, is_valid = [], result.entanglement, result.fit.good
    if result.state_fidelity is not None and "state_fidelity" not in result.undetermined:
        lower = result.state_fidelity_lower if is_valid else None
        numbers = result.state_fidelity, result.state_fidelity_std
        found.append(Quantity("state_fidelity", "state fidelity", *numbers, lower=lower))
    if entanglement is not None and (test := entanglement.sector) is not None:
        found.append(
            Quantity(
                "sector_fidelity",
                f"fidelity with {sector_name(entanglement)}",
                test.fidelity,
                test.fidelity_std,
                lower=test.fidelity_lower if is_valid else None,
                confidence=test.confidence,
            )
        )
    if entanglement is not None and entanglement.sector_weight is not None:
        label = "weight of the {} + {} sector".format(*entanglement.sector_photons)
        weight, std = entanglement.sector_weight, entanglement.sector_weight_std
        found.append(Quantity("sector_weight", label, weight, std))
    left_open = [key for key in _CERTIFIED if key in result.undetermined]
    return found + [Quantity(key, _CERTIFIED[key], None) for key in left_open]


def _expectations(result: Result) -> list[Quantity]:
    found = []
    for name, each in (result.expectations or {}).items():
        for part, words in (("real", "real"), ("imag", "imaginary")):
            key, label = f"{name}_{part}", f"{words} part of <{name}>"
            value = round(getattr(each.value, part), _DECIMALS)
            std = None if each.std is None else round(getattr(each.std, part), _DECIMALS)
            numbers = (value, std) if each.determined else (None, None)
            found.append(Quantity(key, label, *numbers))
    return found


def _diagonal(result: Result) -> list[Quantity]:
    """With unknown input phases, the diagonal is the result."""
    if not lacks_phases(result):
        return []
    values, stds = result.rho_hw_diagonal, result.rho_hw_diagonal_std
    names = [(f"rho_hw_{a}_{a}", f"entry ({a},{a}) of rho_HW") for a in range(result.modes)]
    if result.rho_fock_diagonal is not None:
        values, stds = result.rho_fock_diagonal, result.rho_fock_diagonal_std
        patterns = [",".join(map(str, each)) for each in result.fock_basis or ()]
        names = [(f"population_{p.replace(',', '_')}", f"population of |{p}>") for p in patterns]
    return [
        Quantity(*names[i], value, stds[i] if stds else None)
        for i, value in enumerate(values or ())
    ]


def _distances(patterns: ClickPatterns) -> list[Quantity]:
    worst = max(patterns.unitaries, key=lambda each: each.distance)
    to_ideal = max(each.distance_to_ideal for each in patterns.unitaries)
    confidence = _CONFIDENCE ** (1 / len(patterns.unitaries))
    lows, highs = zip(
        *(_distance_limits(each, confidence) for each in patterns.unitaries), strict=True
    )
    distance = "largest distance" if len(patterns.unitaries) > 1 else "distance"
    interval = max(lows), max(highs)
    return [
        Quantity("distance_to_ideal", f"{distance} from the ideal", to_ideal, interval=interval),
        Quantity("distance", f"{distance} from the prediction", worst.distance),
        Quantity(
            "distance_from_noise", "distance from shot noise alone", worst.distance_from_noise
        ),
    ]


def _distance_limits(unitary: UnitaryResult, confidence: float) -> Interval:
    """Limits on the true distance from the ideal, which hold with at least that `confidence`.

    By the triangle inequality it is within e = sum_i |error_i| / 2 of the measured one. For
    Gaussian errors s_i, e has the mean sum_i s_i / sqrt(2 pi). Its variance is taken as
    (1 - 2 / pi) sum_i s_i^2 / 2. That is exact for two patterns, whose errors are equal and
    opposite, and twice that of independent errors. The two-sided quantile allows for e's skew.
    """
    mean = sum(unitary.measured_std) / math.sqrt(2 * math.pi)
    std = math.sqrt((1 - 2 / math.pi) / 2) * math.hypot(*unitary.measured_std)
    reach = mean + NormalDist().inv_cdf((1 + confidence) / 2) * std
    return max(unitary.distance_to_ideal - reach, 0.0), min(unitary.distance_to_ideal + reach, 1.0)


def _of_source(result: Result) -> list[Quantity]:
    """Without a stated kind of source, its figures rest on a guess."""
    source = result.source
    if source is None or source.kind is None:
        return []
    if source.pair_probability is not None:
        numbers = source.pair_probability, source.pair_probability_std
        return [Quantity("pair_probability", "pair probability of the source", *numbers)]
    if source.g2 is None or result.photons == 1:
        return []
    label = "heralded g2 of the source" if source.kind == "heralded" else "g2 of the source"
    return [Quantity("g2", label, source.g2, source.g2_std)]
