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


@dataclass(frozen=True)
class Comparison:
    """`largest_sigma` is the largest difference of an expectation value over its joint error.

    It is None for two analyses of the same run, whose errors are not independent. Without an
    operator in common, the state fidelities stand in.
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
    """Each of the two is a run, for its newest analysis, or "RUN:ANALYSIS"."""
    a, b = _result(first, db), _result(second, db)
    if (a.modes, a.photons) != (b.modes, b.photons):
        raise InputError(
            f"run {a.run} has M = {a.modes} and N = {a.photons}, but run {b.run} has "
            f"M = {b.modes} and N = {b.photons}"
        )
    others = {name: (value, std) for name, value, std in value_rows(b)}
    shared = [(v, e, *others[name]) for name, v, e in value_rows(a) if name in others]
    if not shared and (fidelities := _state_fidelities(a, b)):
        shared = [fidelities]
    if not shared:
        raise InputError(f"runs {a.run} and {b.run} measured no operator in common")
    differences = np.array([one - other for one, _, other, _ in shared])
    sigma = fidelity = distance = None
    if a.run != b.run and a.samples and b.samples:
        errors = np.array([[one, other] for _, one, _, other in shared])
        joint = np.concatenate([np.hypot(*errors.real.T), np.hypot(*errors.imag.T)])
        apart = np.abs(np.concatenate([differences.real, differences.imag]))
        sigma = float(np.max(apart / np.maximum(joint, 1e-9)))
    if a.rho_hw is not None and b.rho_hw is not None:
        fidelity = float(density.fidelity(a.rho_hw, density.nearest_state(b.rho_hw)))
        distance = float(np.abs(np.linalg.eigvalsh(a.rho_hw - b.rho_hw)).sum() / 2)
    return Comparison(a, b, fidelity, distance, float(np.abs(differences).max()), sigma)


def _state_fidelities(a: Result, b: Result) -> tuple[complex, complex, complex, complex] | None:
    if a.state_fidelity is None or b.state_fidelity is None:
        return None
    return a.state_fidelity, a.state_fidelity_std or 0, b.state_fidelity, b.state_fidelity_std or 0


def _result(which: int | str, db: PathLike | None) -> Result:
    run, colon, analysis = str(which).partition(":")
    if colon and not (analysis.isdecimal() and len(analysis) < 10):
        raise InputError(f"{which!r} names no analysis: write RUN or RUN:ANALYSIS, as in 3:1")
    return load_result(run, int(analysis) if colon else None, db=db)
