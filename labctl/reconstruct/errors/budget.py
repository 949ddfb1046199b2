"""The error budget: linear propagation of each cause's error to any estimator's result."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from labctl.physics import hw
from labctl.physics.density import from_real, nearest_state
from labctl.physics.detection import effects_of
from labctl.physics.fock import Array
from labctl.reconstruct.background.false_events import FalseEvents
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
    "readout": "the detectors' readout matrices",
    "calibration": "noise of the chip's calibration",
    "chip_model": "what the chip's model leaves out",
    "processor": "how far the processor misses",
    "input_losses": "losses on the way to the inputs",
    "input_phases": "phases of the reference",
    "estimator": "what the estimator leaves out",
    "spread": "spread between settings and passes",
}
CHIP_CAUSES = frozenset({"calibration", "chip_model", "processor"})
# What would lower each.
REMEDIES = {
    "shot_noise": "count more events",
    "schedule": "undo any input losses; then use more configurations, or a detector on each output",
    "surplus_photons": "lower the pump power or the loss, with the source's kind stated",
    "crosstalk": "calibrate the detectors with more events",
    "efficiencies": "calibrate the detectors with more events",
    "readout": "learn the readout from more pulses, or lower the loss",
    "calibration": "calibrate with more settings, or a smaller target_error",
    "chip_model": "calibrate just before the run, and let the chip settle longer",
    "processor": "use more configurations, or recalibrate the processor by its vendor's means",
    "input_losses": "measure the laser's paths better, and lower loss_std_db",
    "input_phases": "measure the reference better, and lower phases_std_rad",
    "estimator": "merge each bucket's light, or measure a size that visible-mle can take",
    "spread": "steady the input phases, or mend the cause of the bad fit",
}
# The finite-difference step for false events, as a share of the accepted ones. It is small enough
# for a linear response; a much smaller one would be lost in the fit's tolerance.
_STEP_SHARE = 0.01


class Refits:
    """Finite-difference derivatives of an estimate, from fitting changed data again.

    Args:
        fit: The estimator.
        data, options: What it was given.
        estimate: What it returned. The refits keep its rank, and draw no replicas.
    """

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
        """fit(`changed`) - fit(data), from the unconstrained values if the estimator has them."""
        before, after = self._estimate, self._fit(changed, self._options)
        rho = None if after.rho_fock is None else after.rho_fock - before.rho_fock
        if before.free is None or after.free is None:
            return Shift(after.values - before.values, rho)
        return Shift(after.free - before.free, rho)

    def of_efficiencies(self, stds: Array) -> list[Shift]:
        """The shift for each bucket whose efficiency has an error in `stds` (buckets,).

        shift = (fit(efficiency - h) - fit(efficiency)) std / h,   h = min(std, efficiency / 2)
        """
        buckets, shifts = self._data.buckets, []
        for b in np.flatnonzero(stds):
            step = min(stds[b], buckets[b].efficiency / 2)
            lower = buckets[b].changed(efficiency=buckets[b].efficiency - step)
            changed = replace(self._data, buckets=(*buckets[:b], lower, *buckets[b + 1 :]))
            shifts.append(self.shift(changed).times(stds[b] / step))
        return shifts

    def of_surplus(self) -> list[Shift]:
        """The derivative of the estimate by `Surplus.size`, for each model of surplus photons."""
        false = self._data.false_events
        if false is None or self._estimate.surplus_shifts is not None:
            return self._estimate.surplus_shifts or []
        return [self._of_events(false, each.shape, each.share) for each in false.surplus.values()]

    def of_readout(self) -> list[Shift]:
        """The shift for each independent error of the readout matrices."""
        if (false := self._data.false_events) is None:
            return []
        accepted, errors = self._data.totals.sum(), false.readout.events(false.levels)
        return [self._of_events(false, each, np.abs(each).sum() / accepted) for each in errors]

    def _of_events(self, false: FalseEvents, events: Array, share: float) -> Shift:
        """The linear effect of subtracting more `events`, which are that `share` of the run's."""
        step = _STEP_SHARE / share
        more = replace(false, events=false.events + step * events)
        return self.shift(replace(self._data, false_events=more)).times(1 / step)


def efficiency_stds(data: Data, options: Options) -> Array:
    """The absolute error (buckets,) of each efficiency: hypot(the calibration's, the user's)."""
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


def estimator_errors(data: Data) -> list[Shift]:
    """Rough shifts for an estimator that takes the chip as perfect and the buckets as merged.

    Each value may be off by N times the rms error of a bucket's effect, plus the probability that
    two of N independent photons meet on one of the detectors that watch single outputs.
    """
    schedule, error = data.schedule, 0.0
    if data.effects is not None:
        taken = np.flatnonzero(data.totals)
        both = data.effects[taken], effects_of(schedule.transfers(taken), schedule.ports)
        actual, ideal = (each / np.einsum("sbii->b", each).real[:, None, None] for each in both)
        error = schedule.photons * float(np.linalg.norm(actual - ideal) / np.linalg.norm(ideal))
    if not data.is_merged:
        error += 1 - np.prod(1 - np.arange(schedule.photons) / sum(map(len, data.ports)))
    return of_every_value(schedule, error)


def of_every_value(schedule: Schedule, error: float) -> list[Shift]:
    """Shifts of unknown direction, as large as an `error` on each value but the identity's."""
    moved = np.full(len(schedule.observables), error)
    moved[: int(schedule.gives_operators)] = 0
    return isotropic_shifts(schedule, moved) if len(moved) else []


def surplus_errors(
    data: Data, per_unit: list[Shift], of_same_size: Callable[[Array], list[Shift]] | None = None
) -> list[Shift]:
    """The shifts from surplus photons: the correction's error, or else their whole effect.

    Each is the derivative by `Surplus.size`, times a factor. If the source's kind is stated, that
    is `Surplus.std`. If not, nothing was corrected, and each of the n models of the source gets

        hypot(size / (1 - size share), noise) / sqrt(n).

    The part of the size that the errors of the readout explain is left to their own cause. With a
    readout, a negative size is no noise either: it shows that too many events were taken out.

    Args:
        data: The run, with its false events.
        per_unit: The derivatives, from `Refits.of_surplus`.
        of_same_size: Gives shifts of unknown direction that are as large as a change, for the error
            of the correction's shape. The default is `isotropic_shifts`.
    """
    of_same_size = of_same_size or partial(isotropic_shifts, data.schedule)
    if data.false_events is None:
        return []
    errors = []
    for surplus, shift in zip(data.false_events.surplus.values(), per_unit, strict=True):
        if data.systematics.source_kind:
            errors.append(shift.times(surplus.std))
            if surplus.shape_error:
                errors += of_same_size(shift.times(surplus.size * surplus.shape_error).values)
        else:
            size = surplus.size if data.has_readout else max(surplus.size, 0)
            size = np.sign(size) * np.sqrt(max(size**2 - surplus.readout_std**2, 0))
            possible = np.hypot(size / (1 - size * surplus.share), surplus.noise)
            errors.append(shift.times(float(possible / np.sqrt(len(per_unit)))))
    return errors


def isotropic_shifts(schedule: Schedule, change: Array) -> list[Shift]:
    """Shifts that give each real number of the result the rms that `change` (K,) has.

    They run along a basis of the traceless Hermitian M x M matrices. Without a rho_HW, they run
    along the real and the imaginary part of each value that `change` moves.
    """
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


def uncorrected(schedule: Schedule, estimate: Estimate, shift: Shift | None) -> Estimate | None:
    """`estimate` without the correction for surplus photons, or None if it had none.

    It is extrapolated linearly, by the `shift` from `surplus_left_in`.
    """
    if shift is None:
        return None
    photons = schedule.photons
    values = (estimate.values if estimate.free is None else estimate.free) + shift.values
    if schedule.gives_rho_hw:
        values = hw.operator_values(nearest_state(hw.hermitian_state(values, photons)), photons)
    rho = None if estimate.rho_fock is None else estimate.rho_fock + shift.rho_fock
    return Estimate(values, rho_fock=rho)


def with_errors(estimate: Estimate, errors: dict[str, list[Shift]], seed: int) -> Estimate:
    """`estimate`, with the shifts in `errors` added to its replicas and to its `causes`.

    Replica r gains sum_k z_rk shift_k. The z are Gaussian draws from `seed`, standardised to a mean
    of 0 and a variance of 1 over the replicas.
    """
    if estimate.replicas is None:
        return estimate
    replicas, states = estimate.replicas, estimate.fock_replicas
    rng = np.random.default_rng([1, seed])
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
    """Each cause's variance of the entries of rho_HW, or else of the values.

    variance = sum_k Re(shift_k)^2 + i sum_k Im(shift_k)^2, for the shifts (any, K) in `causes`.
    """
    found = {}
    for cause in filter(causes.__contains__, CAUSES):
        shifts = causes[cause]
        if schedule.gives_rho_hw:
            shifts = hw.hermitian_state(shifts, schedule.photons)
        elif schedule.gives_operators:
            shifts = shifts.reshape(-1, schedule.modes, schedule.modes)
        found[cause] = np.sum(shifts.real**2, axis=0) + 1j * np.sum(shifts.imag**2, axis=0)
    return found


def split(total_std: Array, by_cause: dict[str, Array]) -> dict[str, Array]:
    """Each cause's part of `total_std`, for the real and the imaginary part separately.

    part_c = total_std sqrt(v_c / sum v), with the variances v in `by_cause`. The rescaling is
    needed because keeping the replicas physical can make their scatter less than sqrt(sum v).
    """
    whole = np.sum(list(by_cause.values()), axis=0)
    real = total_std.real / np.sqrt(np.maximum(whole.real, 1e-300))
    imaginary = total_std.imag / np.sqrt(np.maximum(whole.imag, 1e-300))
    return {
        cause: real * np.sqrt(each.real) + 1j * imaginary * np.sqrt(each.imag)
        for cause, each in by_cause.items()
    }
