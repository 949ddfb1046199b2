"""Errors of the plane at which a state from outside is defined.

The calibration takes the laser's paths for the photons'. If input m has another loss or phase for
the photons, the counts are exactly those of another state, G(1 + e P_m) rho G(1 + e P_m)^dagger for
a complex e. No fit can tell, so these errors are added to its result.
"""

from collections.abc import Callable

import numpy as np

from labctl.physics import fock, hw, visible
from labctl.physics.density import from_real, to_real
from labctl.physics.fock import Array, dagger
from labctl.reconstruct.budget import in_every_direction
from labctl.reconstruct.data import Data
from labctl.reconstruct.estimate import Estimate, Shift
from labctl.schedules import Schedule

# For each cause: its e for one dB or radian, the bench file's key, and a usual size with its unit.
_UNIT_CHANGES = {"input_losses": np.log(10) / 20, "input_phases": 1j}
_KEYS = {"input_losses": "loss_std_db", "input_phases": "reference.phases_std_rad"}
_USUAL = {"input_losses": (0.2, "dB"), "input_phases": (0.05, "rad")}


def visible_slopes(state: Array, modes: int, photons: int) -> dict[str, Array]:
    """The change (M, coordinates) of a visible state for one dB or radian on each input."""
    basis = from_real(np.eye(modes**2))
    trace = visible.expectation_rows(np.eye(modes), photons).real
    slopes = {}
    for cause, change in _UNIT_CHANGES.items():
        halves = change * np.eye(modes)[:, None, :, None] * basis
        one_photon = to_real(halves + dagger(halves))
        moved = np.array([visible.on_each_photon(each, state, photons) for each in one_photon])
        slopes[cause] = moved - np.outer(moved @ trace, state)
    return slopes


def fock_slopes(rho: Array, modes: int, photons: int) -> dict[str, Array]:
    """The same (M, d, d) for a state of identical photons."""
    slopes = {}
    for cause, change in _UNIT_CHANGES.items():
        halves = change * fock.patterns(modes, photons).T[:, :, None] * rho
        moved = halves + dagger(halves)
        slopes[cause] = moved - np.trace(moved, axis1=1, axis2=2)[:, None, None] * rho
    return slopes


def as_shifts(slopes: dict[str, Array], of: Callable[[Array], Shift]) -> dict[str, list[Shift]]:
    """What each of the `slopes` does to an estimate."""
    return {cause: [of(change) for change in changes] for cause, changes in slopes.items()}


def plane_errors(data: Data, estimate: Estimate) -> dict[str, list[Shift]]:
    """The errors that the bench file states, as `budget.with_errors` takes them."""
    return {
        cause: [shift.times(size) for shift in _unit_shifts(data, estimate, cause)]
        for cause, size in data.systematics.plane.items()
        if size
    }


def _unit_shifts(data: Data, estimate: Estimate, cause: str) -> list[Shift]:
    if estimate.plane_shifts is None:
        return for_any_state(data.schedule, cause)
    return estimate.plane_shifts[cause]


def for_any_state(schedule: Schedule, cause: str) -> list[Shift]:
    """For one dB or radian rms, half the error that the worst state would give each value.

    That state has all N photons in one of two modes, which differ by sqrt(2) e.
    """
    size = schedule.photons * abs(_UNIT_CHANGES[cause]) / np.sqrt(2)
    moved = np.full(len(schedule.observables), size)
    moved[: int(schedule.gives_operators)] = 0
    return in_every_direction(schedule, moved) if len(moved) else []


def plane_notes(data: Data, estimate: Estimate) -> list[str]:
    """How far each error that the bench file does not state would move the result."""
    unstated = [cause for cause, size in data.systematics.plane.items() if size is None]
    moves = [_usual_move(data, estimate, cause) for cause in unstated]
    if not any(moves):
        return []
    keys = " and ".join(_KEYS[cause] for cause in unstated)
    return [
        "The state is defined where the laser's paths meet the photons', and the error bars take "
        f"those as the same. {' '.join(filter(None, moves))} State {keys} under [probe] to have "
        "that in the bars."
    ]


def _usual_move(data: Data, estimate: Estimate, cause: str) -> str | None:
    schedule, (size, unit) = data.schedule, _USUAL[cause]
    if schedule.goal == "state":
        if estimate.overlaps is None or cause not in estimate.overlaps.plane_slopes:
            return None
        what, changes = "the state fidelity", estimate.overlaps.plane_slopes[cause][:, :1]
    else:
        what = "a value"
        changes = np.array([shift.values for shift in _unit_shifts(data, estimate, cause)])
    if schedule.gives_rho_hw:
        what, changes = "an entry of rho_HW", hw.hermitian_state(changes, schedule.photons)
    largest = size * np.sqrt(np.sum(np.abs(changes) ** 2, axis=0).max())
    return f"A difference of {size:g} {unit} rms would move {what} by up to {largest:.2g}."
