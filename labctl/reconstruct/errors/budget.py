"""The error budget: what any estimator's result owes to the source and to the efficiencies."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from labctl.physics import hw
from labctl.physics.density import from_real, nearest_state
from labctl.physics.fock import Array
from labctl.reconstruct.data import Data, Options
from labctl.reconstruct.estimate import Estimate, Shift
from labctl.schedules import Schedule

# The causes, in the order in which they are shown.
CAUSES = {
    "shot_noise": "shot noise",
    "schedule": "what the schedule leaves open",
    "surplus_photons": "surplus photons",
    "crosstalk": "crosstalk between detectors",
    "efficiencies": "detector efficiencies",
    "calibration": "noise of the chip's calibration",
    "chip_model": "what the chip's model leaves out",
    "input_losses": "losses on the way to the inputs",
    "input_phases": "phases of the reference",
    "spread": "spread between settings and passes",
}
# What would lower each.
REMEDIES = {
    "shot_noise": "count more events",
    "schedule": "undo any input losses, and then put a detector on each output",
    "surplus_photons": "lower the pump power or the loss, with the source's kind stated",
    "crosstalk": "calibrate the detectors with more events",
    "efficiencies": "calibrate the detectors with more events",
    "calibration": "calibrate with more settings, or a smaller target_error",
    "chip_model": "calibrate just before the run, and let the chip settle longer",
    "input_losses": "measure the laser's paths better, and lower loss_std_db",
    "input_phases": "measure the reference better, and lower phases_std_rad",
    "spread": "steady the input phases, or mend the cause of the bad fit",
}
# A refit finds the effect of false events by taking out this share of the accepted ones.
_PROBING_SHARE = 0.01


class Refits:
    """How an `estimate` moves when its estimator is told something else."""

    def __init__(
        self,
        fit: Callable[[Data, Options], Estimate],
        data: Data,
        options: Options,
        estimate: Estimate,
    ) -> None:
        self._fit, self._data, self._estimate = fit, data, estimate
        self._options = replace(options, samples=0, suspects=False, rank=estimate.rank or "free")

    def shift(self, changed: Data) -> Shift:
        """The change that `changed` brings, before the state is made physical if that is a step."""
        was, now = self._estimate, self._fit(changed, self._options)
        rho = None if now.rho_fock is None else now.rho_fock - was.rho_fock
        if was.free is None or now.free is None:
            return Shift(now.values - was.values, rho)
        return Shift(now.free - was.free, rho)

    def of_efficiencies(self, stds: Array) -> list[Shift]:
        """The change for one standard deviation of each bucket's efficiency."""
        buckets, shifts = self._data.buckets, []
        for b in np.flatnonzero(stds):
            step = min(stds[b], buckets[b].efficiency / 2)
            lower = buckets[b].changed(efficiency=buckets[b].efficiency - step)
            changed = replace(self._data, buckets=(*buckets[:b], lower, *buckets[b + 1 :]))
            shifts.append(self.shift(changed).times(stds[b] / step))
        return shifts

    def of_surplus(self) -> list[Shift]:
        """The change for one more unit of each of the run's estimates of surplus photons."""
        false, shifts = self._data.false_events, []
        if false is None or self._estimate.surplus_shifts is not None:
            return self._estimate.surplus_shifts or []
        for surplus in false.surplus.values():
            step = _PROBING_SHARE / surplus.share
            more = replace(false, events=false.events + step * surplus.shape)
            shifts.append(self.shift(replace(self._data, false_events=more)).times(1 / step))
        return shifts


def efficiency_stds(data: Data, options: Options) -> Array:
    """The error of each bucket's efficiency: the user's, with the calibration's."""
    measured = data.systematics.efficiency_std or [[0.0]] * len(data.buckets)
    pairs = zip(data.buckets, measured, strict=True)
    return np.hypot([b.efficiency * np.mean(errors) for b, errors in pairs], options.efficiency_std)


def norm_errors(data: Data, estimate: Estimate) -> list[Shift]:
    """The shot noise of `Data.norm`, by which all values but that of the identity are divided."""
    if not data.schedule.has_norm:
        return []
    change = data.norm[1] * estimate.values
    change[: int(data.schedule.gives_operators)] = 0
    return [Shift(change)]


def surplus_errors(
    data: Data, per_unit: list[Shift], like: Callable[[Array], list[Shift]] | None = None
) -> list[Shift]:
    """The error of the correction; or, without a kind of source, all that one might change.

    `like` gives errors of unknown direction that are as large as a change. By default they are
    errors of the schedule's values.
    """
    like = like or partial(in_every_direction, data.schedule)
    if data.false_events is None:
        return []
    errors = []
    for surplus, shift in zip(data.false_events.surplus.values(), per_unit, strict=True):
        if data.systematics.source_kind:
            errors.append(shift.times(surplus.std))
            if surplus.shape_error:
                errors += like(shift.times(surplus.size * surplus.shape_error).values)
        else:
            size = max(surplus.size, 0)
            possible = np.hypot(size / (1 - size * surplus.share), surplus.noise)
            errors.append(shift.times(float(possible / np.sqrt(len(per_unit)))))
    return errors


def in_every_direction(schedule: Schedule, change: Array) -> list[Shift]:
    """Shifts that give each real number of the result the rms that `change` has."""
    if schedule.gives_rho_hw:
        modes, photons = schedule.modes, schedule.photons
        size = np.sqrt(np.mean(np.abs(hw.reduced_state(change, photons)) ** 2))
        basis = from_real(np.eye(modes**2))
        basis -= np.trace(basis, axis1=1, axis2=2)[:, None, None] * np.eye(modes) / modes
        return [Shift(size * values) for values in hw.operator_values(basis, photons)]
    basis = np.eye(len(change))[np.abs(change) > 1e-9 * np.abs(change).max(initial=0)]
    size = np.linalg.norm(change) / np.sqrt(2 * max(len(basis), 1))
    return [Shift(size * part * values) for values in basis for part in (1, 1j)]


def surplus_left_in(data: Data, per_unit: list[Shift]) -> Shift | None:
    """The change that undoes the correction for surplus photons, if there was one."""
    if data.false_events is None or not (data.systematics.source_kind and per_unit):
        return None
    (surplus,) = data.false_events.surplus.values()
    # The slope is that of the true events, which are only a part of those that were counted.
    return per_unit[0].times(-surplus.size * (1 - surplus.size * surplus.share))


def uncorrected(data: Data, estimate: Estimate, per_unit: list[Shift]) -> Estimate | None:
    """The estimate with the surplus photons left in, if they were taken out."""
    if (shift := surplus_left_in(data, per_unit)) is None:
        return None
    photons = data.schedule.photons
    values = (estimate.values if estimate.free is None else estimate.free) + shift.values
    if data.schedule.gives_rho_hw:
        values = hw.operator_values(nearest_state(hw.hermitian_state(values, photons)), photons)
    rho = None if estimate.rho_fock is None else estimate.rho_fock + shift.rho_fock
    return Estimate(values, rho_fock=rho)


def with_errors(estimate: Estimate, errors: dict[str, list[Shift]], seed: int) -> Estimate:
    """`estimate`, with replicas that also scatter by one standard deviation of each shift."""
    if estimate.replicas is None:
        return estimate
    replicas, states, rng = (
        estimate.replicas,
        estimate.fock_replicas,
        np.random.default_rng([1, seed]),
    )
    scatter = replicas - estimate.values
    causes = dict(estimate.causes) or {"shot_noise": scatter / np.sqrt(len(replicas))}
    drawn = scatter if estimate.errors is None else estimate.errors
    for cause, shifts in errors.items():
        for shift in shifts:
            draws = rng.normal(size=len(replicas))
            draws = (draws - draws.mean()) / draws.std()
            moved = np.multiply.outer(draws, shift.values)
            replicas, drawn = replicas + moved, drawn + moved
            if states is not None and shift.rho_fock is not None:
                states = states + np.multiply.outer(draws, shift.rho_fock)
            causes[cause] = np.vstack([*causes.get(cause, ()), shift.values])
    return replace(estimate, replicas=replicas, fock_replicas=states, errors=drawn, causes=causes)


def variances(schedule: Schedule, causes: dict[str, Array]) -> dict[str, Array]:
    """Each cause's variance of the entries of rho_HW, or else of the values, as re + i im."""
    found = {}
    for cause in filter(causes.__contains__, CAUSES):
        moves = causes[cause]
        if schedule.gives_rho_hw:
            moves = hw.hermitian_state(moves, schedule.photons)
        elif schedule.gives_operators:
            moves = moves.reshape(-1, schedule.modes, schedule.modes)
        found[cause] = np.sum(moves.real**2, axis=0) + 1j * np.sum(moves.imag**2, axis=0)
    return found


def split(total_std: Array, by_cause: dict[str, Array]) -> dict[str, Array]:
    """`total_std` shared out, so that the squares add up. It may be less near an edge."""
    whole = np.sum(list(by_cause.values()), axis=0)
    real = total_std.real / np.sqrt(np.maximum(whole.real, 1e-300))
    imaginary = total_std.imag / np.sqrt(np.maximum(whole.imag, 1e-300))
    return {
        cause: real * np.sqrt(each.real) + 1j * imaginary * np.sqrt(each.imag)
        for cause, each in by_cause.items()
    }
