"""Errors of the reference plane, at which a state from outside the chip is defined.

The calibration assumes that the laser and the photons take the same paths to the inputs. If input m
has another loss or phase for the photons, the counts are exactly those of another state,

    G(1 + e P_m) rho G(1 + e P_m)^dagger / trace,

where P_m projects on mode m, and e is real for a loss and imaginary for a phase. No fit can detect
this, so these errors are added to its result.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from labctl.physics import hw
from labctl.physics.fock import Array
from labctl.reconstruct.data import Data
from labctl.reconstruct.errors.budget import of_every_value
from labctl.reconstruct.estimate import Estimate, Shift
from labctl.schedules import Schedule

# Stored results are known by this start of a note, so it must not change.
UNSTATED_PLANE = "The state is defined where the laser's paths meet the photons'"


class _Cause(NamedTuple):
    """A cause's `key` in the bench file, its e for one `unit`, and the rms that notes quote."""

    key: str
    change: complex
    unit: str
    usual: float


_CAUSES = {
    "input_losses": _Cause("loss_std_db", np.log(10) / 20, "dB", 0.2),
    "input_phases": _Cause("reference.phases_std_rad", 1j, "rad", 0.05),
}
# The e of the finite differences: small enough for two orders to hold, and far above rounding.
_STEP = 0.003


def _sizes(data: Data) -> dict[str, float]:
    """The rms of each cause: as the bench file states it, or else the usual one."""
    stated = data.systematics.plane.items()
    return {cause: _CAUSES[cause].usual if size is None else size for cause, size in stated}


def plane_changes(data: Data, behind: Callable[[Array], Array]) -> dict[str, Array]:
    """For each cause that `data` lists, the shifts (any, figures) of some figures of a state.

    They are of first order in the error e of each input, for the state and for each draw of its
    open part. One more is the second order, summed over the inputs. That matters for a figure at
    its extreme, such as the fidelity with the target. For a Gaussian e, the rms of e^2 is sqrt(3)
    times its mean.

    `behind` takes the e (M,) of each input. It gives the trace and then the figures, before they
    are normalised, in a row for the state and in one for each draw.
    """

    def figures(exponents: Array) -> Array:
        found = behind(exponents)
        found[1:] += found[0]
        return np.asarray(found[:, 1:] / found[:, :1])

    changes, each = {}, np.eye(data.schedule.modes)
    for cause, size in _sizes(data).items():
        error = size * abs(_CAUSES[cause].change) / _STEP
        steps = _STEP * np.exp(1j * np.angle(_CAUSES[cause].change)) * each
        up, down = (np.array([figures(sign * step) for step in steps]) for sign in (1, -1))
        first = error * (up - down) / 2
        first[:, 1:] -= first[:, :1]
        second = error**2 * np.sum((up + down)[:, 0] / 2 - figures(0 * steps[0])[0], axis=0)
        changes[cause] = np.vstack([*first, np.sqrt(3) * second])
    return changes


def for_any_state(schedule: Schedule, cause: str, size: float) -> list[Shift]:
    """The shifts of the values of `schedule` from a `cause` of rms `size`, for an unknown state.

    The worst state has all N photons in either of two modes, whose errors differ by sqrt(2) e. Each
    value gets half of that state's error: N |e| / sqrt(2).
    """
    error = schedule.photons * size * abs(_CAUSES[cause].change) / np.sqrt(2)
    return of_every_value(schedule, error)


def _shifts(data: Data, estimate: Estimate, cause: str) -> list[Shift]:
    if estimate.plane_shifts is None:
        return for_any_state(data.schedule, cause, _sizes(data)[cause])
    return estimate.plane_shifts[cause]


def plane_errors(data: Data, estimate: Estimate) -> dict[str, list[Shift]]:
    """The errors that the bench file states, as `budget.with_errors` takes them."""
    stated = [cause for cause, size in data.systematics.plane.items() if size]
    return {cause: _shifts(data, estimate, cause) for cause in stated}


def plane_notes(data: Data, estimate: Estimate) -> list[str]:
    """A note on how far each error that the bench file does not state could move the result."""
    unstated = [cause for cause, size in data.systematics.plane.items() if size is None]
    if not unstated:
        return []
    moves = [_effect_of_usual_size(data, estimate, cause) for cause in unstated]
    keys = " and ".join(_CAUSES[cause].key for cause in unstated)
    return [
        f"{UNSTATED_PLANE}, and the error bars take those as the same. {''.join(moves)}"
        f"State {keys} under [probe] to have that in the bars."
    ]


def _effect_of_usual_size(data: Data, estimate: Estimate, cause: str) -> str:
    schedule, usual = data.schedule, f"{_CAUSES[cause].usual:g} {_CAUSES[cause].unit}"
    if schedule.goal == "state":
        if estimate.overlaps is None or cause not in estimate.overlaps.plane_changes:
            return ""
        what, changes = "the state fidelity", estimate.overlaps.plane_changes[cause][:, :1]
    else:
        what = "a value"
        changes = np.array([shift.values for shift in _shifts(data, estimate, cause)])
    if schedule.gives_rho_hw:
        what, changes = "an entry of rho_HW", hw.hermitian_state(changes, schedule.photons)
    largest = np.sqrt(np.sum(np.abs(changes) ** 2, axis=0).max())
    return f"A difference of {usual} rms would move {what} by up to {largest:.2g}. "
