"""Two analyses side by side."""

from dataclasses import dataclass
from typing import Any

from labctl.api.shared import PathLike
from labctl.api.stored.browsing import load_result
from labctl.display.comparison.numbers import (
    real_pairs,
    share_counts,
    shared_values,
    state_distances,
    why_no_states,
)
from labctl.display.comparison.sides import parse_side
from labctl.errors import InputError
from labctl.plain_numbers import takes_numpy
from labctl.reconstruct import Result


@dataclass(frozen=True)
class Comparison:
    """The differences between two results a = `first` and b = `second`.

    Attributes:
        first, second: The two results.
        fidelity: F = (tr sqrt(sqrt(b) a sqrt(b)))^2 between the physical states nearest to their
            rho_HW. None unless both determine all of rho_HW.
        trace_distance: tr|a - b| / 2 between their rho_HW, or None likewise.
        largest_difference: max |a_i - b_i| over the expectation values that both determine. If
            they have none in common, their state fidelities are compared, or else their sectors'.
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

    A scan and a run of the unitaries schedule have no single state, and are refused.

    Args:
        first, second: Each is a run's number or "last", for that run's newest analysis; or
            "RUN:ANALYSIS", as in "3:1".
        db: The database file. By default $LABCTL_DB, or else labctl.db in the working folder.

    Returns:
        Both results, the `fidelity` and `trace_distance` between their rho_HW, and the largest
        difference of a value: `largest_difference`, and in standard deviations `largest_sigma`.
    """
    a, b = (load_result(*parse_side(which), db=db) for which in (first, second))
    if reason := why_no_states(a, b):
        raise InputError(f"{reason}. The page of `labctl watch` shows any two runs side by side")
    values = shared_values(a, b)
    largest = float(max(abs(one - other) for _, one, _, other, _ in values))
    sigma = None
    if a.samples and b.samples and not share_counts(a, b):
        sizes = (pair.in_error_bars(are_independent=True) for pair in real_pairs(values))
        sigma = max((abs(size) for size in sizes if size is not None), default=0.0)
    fidelity, distance = state_distances(a, b) or (None, None)
    return Comparison(a, b, fidelity, distance, largest, sigma)
