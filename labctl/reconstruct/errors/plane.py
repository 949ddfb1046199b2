"""Errors of the reference plane, at which a state from outside the chip is defined.

The calibration assumes that the laser and the photons take the same paths to the inputs. If input m
has another loss or phase for the photons, the counts are exactly those of another state,

    G(1 + e P_m) rho G(1 + e P_m)^dagger / trace,

where P_m projects on mode m, and e is real for a loss and imaginary for a phase. No fit can detect
this, so these errors are added to its result.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from labctl.physics import fock, hw, visible
from labctl.physics.density import from_real, to_real
from labctl.physics.fock import Array, dagger
from labctl.reconstruct.data import Data
from labctl.reconstruct.errors.budget import isotropic_shifts
from labctl.reconstruct.estimate import Estimate, Shift
from labctl.schedules import Schedule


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
# Random draws that stand for the undetermined part of a state. Each adds M shifts to a cause, so
# more would give a steadier error bar but take longer.
_OPEN_PART_DRAWS = 12


def _sizes(data: Data) -> dict[str, float]:
    """The rms of each cause: as the bench file states it, or else the usual one."""
    stated = data.systematics.plane.items()
    return {cause: _CAUSES[cause].usual if size is None else size for cause, size in stated}


def visible_changes(data: Data, state: Array, root: Array) -> dict[str, Array]:
    """For each cause that `data` lists, the shifts (any, coordinates) of a visible state.

    `state` is from `VisibleModel.completed`, and may still lack a part that the counts leave open.
    That part is drawn from the posterior, whose covariance is `root` `root`^T. The draws are scaled
    so that their squared norms add up to 1 - |state|^2, which would make the state pure.
    """
    if not data.systematics.plane:
        return {}
    modes, photons = data.schedule.modes, data.schedule.photons
    basis = from_real(np.eye(modes**2))
    trace = visible.expectation_rows(np.eye(modes), photons).real
    unknown = np.random.default_rng(0).normal(size=(_OPEN_PART_DRAWS, root.shape[1])) @ root.T
    unknown *= np.sqrt(max(1 - state @ state, 0)) / np.linalg.norm(unknown)

    def slopes(change: complex, of: Array) -> Array:
        halves = change * np.eye(modes)[:, None, :, None] * basis
        one_photon = to_real(halves + dagger(halves))
        return np.array([visible.on_each_photon(each, of, photons) for each in one_photon])

    return {
        cause: _changes(partial(slopes, size * _CAUSES[cause].change), trace.dot, state, unknown)
        for cause, size in _sizes(data).items()
    }


def fock_changes(data: Data, rho: Array) -> dict[str, Array]:
    """For each cause, the shifts (any, d, d) of a state `rho` (d, d) of identical photons."""
    occupations = fock.patterns(data.schedule.modes, data.schedule.photons).T[:, :, None]

    def slopes(change: complex, of: Array) -> Array:
        halves = change * occupations * of
        return np.asarray(halves + dagger(halves))

    return {
        cause: _changes(partial(slopes, size * _CAUSES[cause].change), np.trace, rho)
        for cause, size in _sizes(data).items()
    }


def _changes(
    slopes: Callable[[Array], Array],
    trace: Callable[[Array], complex],
    state: Array,
    unknown: Sequence[Array] | Array = (),
) -> Array:
    """The shifts of the normalised `state` rho, to second order in the error e of each input.

    `slopes` gives D_m x = e n_m x + h.c. for each input m, where n_m counts its photons. With N_m x
    = D_m x - tr(D_m x) rho, the shifts are

        first order:   d_m = N_m rho, and N_m u for each `unknown` part u
        second order:  sqrt(3) sum_m (N_m d_m - tr(D_m rho) d_m) / 2

    The second order matters for a figure at its extreme, such as the fidelity with the target. For
    a Gaussian e, the rms of e^2 is sqrt(3) times its mean.
    """

    def normalised(of: Array) -> Array:
        return np.array([each - trace(each) * state for each in slopes(of)])

    first, gains = normalised(state), [trace(each) for each in slopes(state)]
    second = np.sum([normalised(x)[m] - gains[m] * x for m, x in enumerate(first)], axis=0) / 2
    return np.concatenate([first, [np.sqrt(3) * second], *map(normalised, unknown)])


def as_shifts(
    changes: dict[str, Array], to_shift: Callable[[Array], Shift]
) -> dict[str, list[Shift]]:
    """Each cause's `changes` of the state, turned into shifts of an estimate by `to_shift`."""
    return {cause: [to_shift(change) for change in each] for cause, each in changes.items()}


def for_any_state(schedule: Schedule, cause: str, size: float) -> list[Shift]:
    """The shifts of the values of `schedule` from a `cause` of rms `size`, for an unknown state.

    The worst state has all N photons in either of two modes, whose errors differ by sqrt(2) e. Each
    value gets half of that state's error: N |e| / sqrt(2).
    """
    error = schedule.photons * size * abs(_CAUSES[cause].change) / np.sqrt(2)
    moved = np.full(len(schedule.observables), error)
    moved[: int(schedule.gives_operators)] = 0
    return isotropic_shifts(schedule, moved) if len(moved) else []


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
        "The state is defined where the laser's paths meet the photons', and the error bars take "
        f"those as the same. {''.join(moves)}State {keys} under [probe] to have that in the bars."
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
