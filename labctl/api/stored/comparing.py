"""Two analyses side by side."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from labctl.api.shared import PathLike
from labctl.api.stored.browsing import load_result
from labctl.display.text.result import value_rows
from labctl.errors import InputError
from labctl.physics import density
from labctl.plain_numbers import takes_numpy
from labctl.reconstruct import Result

# Avoids a division by zero for a part without an error, such as the imaginary part of a real value.
_MIN_STD = 1e-9


@dataclass(frozen=True)
class Comparison:
    """The differences between two results a = `first` and b = `second`.

    Attributes:
        fidelity: F = (tr sqrt(sqrt(b) a sqrt(b)))^2 between the physical states nearest to their
            rho_HW. None unless both have a rho_HW.
        trace_distance: tr|a - b| / 2 between their rho_HW, or None likewise.
        largest_difference: max |a_i - b_i| over the expectation values that both have. If they
            have none in common, their state fidelities are compared, or else their sectors'.
        largest_sigma: max |a_i - b_i| / sqrt(std(a_i)^2 + std(b_i)^2), with real and imaginary
            parts taken separately. None without error bars, and for two analyses that share any
            counts, whose errors are not independent.
    """

    first: Result
    second: Result
    fidelity: float | None
    trace_distance: float | None
    largest_difference: float
    largest_sigma: float | None

    def to_json(self) -> dict[str, Any]:
        """What `labctl compare --json` prints."""
        return vars(self) | {"first": self.first.to_json(), "second": self.second.to_json()}


@takes_numpy
def compare(first: int | str, second: int | str, *, db: PathLike | None = None) -> Comparison:
    """Compare two runs, or two analyses of one run, with the same modes and photons.

    Args:
        first, second: Each is a run's number or "last", for that run's newest analysis; or
            "RUN:ANALYSIS", as in "3:1".
        db: The database file. By default $LABCTL_DB, or else labctl.db in the working folder.

    Returns:
        Both results, the `fidelity` and `trace_distance` between their rho_HW, and the largest
        difference of a value: `largest_difference`, and in standard deviations `largest_sigma`.
    """
    a, b = _result(first, db), _result(second, db)
    if (a.modes, a.photons) != (b.modes, b.photons):
        raise InputError(
            f"run {a.run} has M = {a.modes} and N = {a.photons}, but run {b.run} has "
            f"M = {b.modes} and N = {b.photons}"
        )
    rows_of_b = {name: (value, std) for name, value, std in value_rows(b)}
    # Each row is (a's value, a's std, b's value, b's std).
    shared = [(v, e, *rows_of_b[name]) for name, v, e in value_rows(a) if name in rows_of_b]
    if not shared and (fidelities := _state_fidelities(a, b)):
        shared = [fidelities]
    if not shared:
        raise InputError(f"runs {a.run} and {b.run} measured no operator in common")
    differences = np.array([one - other for one, _, other, _ in shared])
    sigma = fidelity = distance = None
    if a.samples and b.samples and not _share_counts(a, b):
        errors = np.array([[one, other] for _, one, _, other in shared])
        joint_std = np.concatenate([np.hypot(*errors.real.T), np.hypot(*errors.imag.T)])
        distances = np.abs(np.concatenate([differences.real, differences.imag]))
        sigma = float(np.max(distances / np.maximum(joint_std, _MIN_STD)))
    if a.rho_hw is not None and b.rho_hw is not None:
        fidelity = float(density.fidelity(a.rho_hw, density.nearest_state(b.rho_hw)))
        distance = float(np.abs(np.linalg.eigvalsh(a.rho_hw - b.rho_hw)).sum() / 2)
    return Comparison(a, b, fidelity, distance, float(np.abs(differences).max()), sigma)


def _share_counts(a: Result, b: Result) -> bool:
    """Whether some count is in both. An analysis without `used` has all those of its run."""
    if a.used and b.used:
        return any(one.shares_counts_with(other) for one in a.used.parts for other in b.used.parts)
    runs_of_a, runs_of_b = (each.used.runs if each.used else [each.run] for each in (a, b))
    return bool(set(runs_of_a) & set(runs_of_b))


def _state_fidelities(a: Result, b: Result) -> tuple[complex, complex, complex, complex] | None:
    if a.state_fidelity is not None and b.state_fidelity is not None:
        stds = a.state_fidelity_std or 0, b.state_fidelity_std or 0
        return a.state_fidelity, stds[0], b.state_fidelity, stds[1]
    one, other = (each.entanglement.sector if each.entanglement else None for each in (a, b))
    if one is None or other is None:
        return None
    return one.fidelity, one.fidelity_std, other.fidelity, other.fidelity_std


def _result(which: int | str, db: PathLike | None) -> Result:
    run, colon, analysis = str(which).partition(":")
    if colon and not (analysis.isdecimal() and len(analysis) < 10):
        raise InputError(f"{which!r} names no analysis: write RUN or RUN:ANALYSIS, as in 3:1")
    return load_result(run, int(analysis) if colon else None, db=db)
