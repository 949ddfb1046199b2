"""Running an estimator, and putting together its result."""

from dataclasses import dataclass, field, replace

import numpy as np
from threadpoolctl import threadpool_limits

from labctl.physics.detection import Bucket
from labctl.physics.state import State
from labctl.reconstruct import budget
from labctl.reconstruct.channel_checks import channel_suspects, efficiency_suspect
from labctl.reconstruct.counts_mle import counts_mle
from labctl.reconstruct.data import Data, Options
from labctl.reconstruct.diagnostics import (
    HARMLESS_CHANGE,
    bad_fit_warning,
    culprit,
    efficiency_note,
    has_drifted,
    judge,
)
from labctl.reconstruct.efficiency_trial import free_efficiencies
from labctl.reconstruct.estimate import Estimate, Prediction, Shift, Suspect
from labctl.reconstruct.estimators import ESTIMATORS, Estimator, choose_estimator
from labctl.reconstruct.fock_model import require_schedule_determined
from labctl.reconstruct.quantities import derive, entry_errors
from labctl.reconstruct.remarks import estimator_suspects, notes_on, wiring_warnings
from labctl.reconstruct.result import Fit, Raw, Result
from labctl.reconstruct.source_report import source_figures, source_warnings
from labctl.schedules import Schedule

_DRIFT = (
    "Drift: the passes disagree by more than shot noise, so the source or the chip changed during "
    "the run. The result is their average."
)


def require_determined(schedule: Schedule, buckets: tuple[Bucket, ...]) -> None:
    """Refuse, before anything is measured, a schedule that cannot keep its promise."""
    data = Data(schedule, np.ones((1, len(schedule), len(schedule.outcomes))), buckets)
    require_schedule_determined(data)


def reconstruct(
    data: Data, estimator: str | None, target: State | None, options: Options
) -> Result:
    """Analyse `data`, and compare the state with `target`."""
    schedule, buckets = data.schedule, data.buckets
    name = choose_estimator(estimator, data, options.rank)
    chosen = ESTIMATORS[name]
    # The matrices are small, and threads would cost more than they gain.
    with threadpool_limits(1):
        data = data.with_false_events()
        estimate = chosen.fit(data, options)
        refits = budget.Refits(chosen.fit, data, options, estimate)
        verdict = _verdict(data, name, options, estimate, refits)
        per_unit = refits.of_surplus()
        errors = {"surplus_photons": budget.surplus_errors(data, per_unit)}
        if options.samples and not chosen.fits_bench_errors:
            stds = budget.efficiency_stds(data, options)
            errors["efficiencies"] = refits.of_efficiencies(stds) + verdict.shifts
        raw = budget.uncorrected(data, estimate, per_unit)
        estimate = budget.with_errors(estimate, errors, options.seed)
        fields = derive(schedule, estimate, target)

    variances = budget.variances(schedule, estimate.causes if options.samples else {})
    if variances:
        fields["error_budget"] = budget.split(entry_errors(fields), variances)
    if raw is not None:
        fields["raw"] = Raw.model_validate(derive(schedule, raw, target))
    warnings = wiring_warnings(data, name) + verdict.warnings + source_warnings(data, variances)
    if not estimate.converged:
        warnings.insert(0, "The fit did not converge, so this may not be the best estimate.")
    return Result(
        estimator=name,
        converged=estimate.converged,
        modes=schedule.modes,
        photons=schedule.photons,
        schedule=schedule.name,
        events=round(data.totals.sum()),
        buckets=buckets,
        samples=0 if estimate.replicas is None else len(estimate.replicas),
        seed=options.seed,
        efficiency_std=options.efficiency_std,
        buckets_only=options.buckets_only,
        rank=estimate.rank,
        source=source_figures(data),
        fit=verdict.fit,
        warnings=warnings,
        notes=notes_on(data, name, options, estimate) + verdict.notes + fields.pop("notes", []),
        **fields,
    )


@dataclass(frozen=True)
class _Verdict:
    """`shifts` are what efficiencies that are a little off do to the estimate."""

    fit: Fit
    warnings: list[str]
    notes: list[str] = field(default_factory=list)
    shifts: list[Shift] = field(default_factory=list)


def _verdict(
    data: Data, name: str, options: Options, estimate: Estimate, refits: budget.Refits
) -> _Verdict:
    chosen = ESTIMATORS[name]
    prediction = estimate.prediction or _predict(data, chosen, options, estimate)
    fit, notes, shifts = judge(data, prediction), [], []
    suspects = channel_suspects(data.false_events) + estimate.suspects
    if not (fit.good or chosen.fits_bench_errors or suspects):
        freed = free_efficiencies(
            data, lambda d: _predict(d, chosen, options, estimate), prediction
        )
        mended, change = judge(data, freed.prediction), float(np.ptp(freed.changes))
        stated = budget.efficiency_stds(data, options) / [b.efficiency for b in data.buckets]
        if mended.good and change <= max(HARMLESS_CHANGE, 3.5 * float(np.linalg.norm(stated))):
            fit, shifts = mended, [refits.shift(freed.data)]
            notes = [efficiency_note(change, "put what that changes into the error bars")]
        else:
            suspects = [_efficiency_suspect(data, freed.changes, fit.chi2 - mended.chi2)]
            suspects += [] if mended.good else estimator_suspects(data, name)

    warnings = [_DRIFT] * has_drifted(fit)
    if cause := culprit(data, fit, suspects):
        warnings.insert(0, bad_fit_warning(fit, cause))
        fit = fit.model_copy(update={"good": False, "cause": cause.cause})
    return _Verdict(fit, warnings, notes, shifts)


def _predict(data: Data, chosen: Estimator, options: Options, estimate: Estimate) -> Prediction:
    """The fit of every outcome: the estimator's own, or else that of counts-mle."""
    fit = chosen.fit if estimate.prediction else counts_mle
    found = fit(data, replace(options, samples=0, rank=estimate.rank or "free")).prediction
    assert found is not None
    return found


def _efficiency_suspect(data: Data, changes: np.ndarray, gain: float) -> Suspect:
    weakest = int(changes.argmin())
    factor = float(np.exp(changes[weakest] - np.median(np.delete(changes, weakest))))
    levels = data.false_events.levels if data.false_events else None
    bits = sum(r.bits for r in levels.recorders if r.bucket == weakest) if levels else 0
    name = f"bucket {'AB'[weakest] if len(changes) == 2 else weakest}"
    return replace(efficiency_suspect(levels, bits, name, factor), evidence=gain / 2, gain=gain)
