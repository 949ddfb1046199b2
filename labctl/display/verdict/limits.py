"""What limits the figure to quote, and what to do about it."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from labctl.display.text.determined import determined_part, lacks_phases
from labctl.display.text.scan import CURVE_CAUSES, CURVE_REMEDIES
from labctl.display.verdict.quantities import Quantity, main_curve, quantities
from labctl.reconstruct import Result
from labctl.reconstruct.errors.budget import CHIP_CAUSES
from labctl.reconstruct.errors.plane import UNSTATED_PLANE

# A further cause is named from this share of the variance. Removing a smaller one would narrow the
# error bar by a tenth at most.
_MIN_SHARE = 0.2


class Limit(NamedTuple):
    """What limits a figure, and the `remedy` unless `what` has it. Each is in full sentences."""

    what: str
    remedy: str = ""


_ONLY_A_BOUND = Limit(
    "The fidelity of rho_HW only bounds the fidelity of the whole state from above.",
    'To measure that, run a pure target with schedule = "certify".',
)
_ASSUMES_IDENTICAL = Limit(
    "This fidelity assumes identical photons.",
    'For one that does not, run a pure target with schedule = "certify".',
)
_UNSTATED_PLANE = Limit(
    "The error bars leave out how the laser's paths differ from the photons'. That can outweigh "
    "all the rest.",
    "State it under [probe] in the bench file; the notes say how much it could matter.",
)
_PERFECT_CHIP = Limit(
    "The error bars take the chip to be exactly as described.",
    "On a real chip, a calibration that labctl has measured adds its errors.",
)
_NO_PHASES = Limit(
    "Whatever depends on the phases between the inputs is undetermined.",
    "Calibrate with a phase reference, or let the chip prepare the state.",
)
_LEFT_OPEN = Limit("These settings do not determine it.", "Measure in more bases.")
_NO_ERRORS = Limit("This analysis has no error bars.", "Analyse the run without --samples 0.")
_NO_CURVE = Limit(
    "The scan has no fitted dip or fringe.", "Quote its points, each with its own error bar."
)
_OF_A_CIRCUIT = Limit(
    "The distance holds the chip's losses and imperfect couplers, and shot noise.",
    "More events narrow the interval, but only a better chip lowers the true distance.",
)


def limits_of(result: Result, quote: Quantity | None) -> list[Limit]:
    """What limits `quote`, the figure to quote from `result`. The gravest comes first."""
    if quote is None:
        return [_NO_CURVE] if result.scan is not None else []
    if quote.value is None:
        return [_NO_PHASES if lacks_phases(result) else _LEFT_OPEN]
    if result.click_patterns is not None:
        return [_OF_A_CIRCUIT]
    if quote.std is None:
        return [] if result.samples else [_NO_ERRORS]
    variances, of_what = _variances(result, quote)
    limits = _largest_causes(variances, of_what) + _left_out(result, set(variances))
    if quote.key.endswith("_real"):
        limits.append(_other_part(result, quote))
    if quote.key == "fidelity":
        limits.append(_ONLY_A_BOUND)
    if quote.key == "fock_fidelity" and result.estimator == "fock-mle":
        limits.append(_ASSUMES_IDENTICAL)
    return limits


def _left_out(result: Result, causes: set[str]) -> list[Limit]:
    """What the error bars lack, where that can well be larger than they are."""
    limits = [_UNSTATED_PLANE for note in result.notes if note.startswith(UNSTATED_PLANE)]
    if result.scan is None and not CHIP_CAUSES & causes:
        limits.append(_PERFECT_CHIP)
    return limits


def _other_part(result: Result, real: Quantity) -> Limit:
    key = real.key.removesuffix("_real") + "_imag"
    imaginary = next(each for each in quantities(result) if each.key == key)
    return Limit(f"The {imaginary.label} is {imaginary.text()}.", "Quote it beside the real part.")


def _variances(result: Result, quote: Quantity) -> tuple[Mapping[str, float], str]:
    """Each cause's variance, and of what. A figure without a budget takes that of the entries."""
    curve = main_curve(result.scan) if result.scan else None
    if curve is not None and curve.fit is not None:
        stds = curve.fit.parameters[quote.key.removeprefix("scan_")].budget
        return {cause: std**2 for cause, std in stds.items()}, "its variance"
    if quote.key == "state_fidelity" and (stds := result.state_fidelity_budget or {}):
        return {cause: std**2 for cause, std in stds.items()}, "its variance"
    budget = determined_part(result).error_budget or {}
    variances = {cause: float(np.nansum(np.abs(each) ** 2)) for cause, each in budget.items()}
    return variances, "the measured values' variance"


def _largest_causes(variances: Mapping[str, float], of_what: str) -> list[Limit]:
    total = sum(variances.values())
    if not total > 0:
        return []
    largest, *others = sorted(variances, key=lambda cause: -variances[cause])
    limits = []
    for cause in [largest, *(c for c in others if variances[c] >= _MIN_SHARE * total)]:
        percent = 100 * variances[cause] / total
        what = f"{percent:.0f} % of {of_what} comes from {CURVE_CAUSES.get(cause, cause)}."
        remedy = CURVE_REMEDIES.get(cause)
        limits.append(Limit(what, f"To reduce it, {remedy}." if remedy else ""))
    return limits
