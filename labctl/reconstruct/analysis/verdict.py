"""The goodness of an estimate's fit, and the likeliest cause if it is bad."""

from dataclasses import dataclass, field, replace

import numpy as np

from labctl.physics.fock import Array
from labctl.reconstruct.analysis.remarks import estimator_suspects
from labctl.reconstruct.data import Data, Options
from labctl.reconstruct.diagnosis.click_checks import (
    bucket_name,
    bucket_suspects,
    efficiency_suspect,
    light_suspects,
    lost_channels,
    new_crosstalk,
)
from labctl.reconstruct.diagnosis.goodness_of_fit import (
    HARMLESS_CHANGE,
    assess_fit,
    bad_fit_warning,
    culprit,
    efficiency_note,
    free_efficiencies,
    free_readout,
    has_drifted,
)
from labctl.reconstruct.errors import budget
from labctl.reconstruct.estimate import Estimate, Prediction, Suspect
from labctl.reconstruct.estimators.counts_mle import counts_mle
from labctl.reconstruct.estimators.table import ESTIMATORS
from labctl.reconstruct.result import Fit

# Fitted efficiencies within this many of their stated standard deviations are no fault. It is high
# so that the calibration's own noise is seldom reported as one.
_EFFICIENCY_SIGMAS = 3.5
# A change of log efficiency that is too large for a test of first order. It is named if it leaves
# less than this share of the chi-squared.
_GROSS_CHANGE, _MISFIT_LEFT = 0.3, 0.3
_DRIFT = (
    "Drift: the passes disagree by more than shot noise, so the source or the chip changed during "
    "the run. The result is their average."
)


@dataclass(frozen=True)
class Verdict:
    """The goodness of fit, with its warnings and notes.

    If the efficiencies are a little off, `freed` is the run with those that fit best.
    """

    fit: Fit
    warnings: list[str]
    notes: list[str] = field(default_factory=list)
    freed: Data | None = None


def verdict_on(data: Data, name: str, options: Options, estimate: Estimate) -> Verdict:
    """Judge the `estimate` that the estimator `name` made from `data` with `options`.

    A bad fit is tried again with the readouts free within their errors, and then with the buckets'
    efficiencies free. If a small change of those makes it good, it passes with a note. An estimator
    that fits them itself does so to first order, and then only a gross change is looked for.
    """
    chosen = ESTIMATORS[name]
    own_fit = chosen.fit if estimate.prediction and not chosen.fits_bench_errors else counts_mle

    def predict(changed: Data) -> Prediction:
        found = own_fit(changed, replace(options, samples=0, rank=estimate.rank or "free"))
        assert found.prediction is not None
        return found.prediction

    fit, notes, best = assess_fit(data, estimate.prediction or predict(data)), [], None
    if not (fit.good or chosen.fits_bench_errors) and data.has_readout:
        data = free_readout(data, predict)
        fit = assess_fit(data, predict(data))
    suspects = _shown_by_counts(data, fit)
    can_refit = data.is_merged and data.schedule.goal == "hw" and options.suspects
    if not (fit.good or suspects) and (can_refit or not chosen.fits_bench_errors):
        freed, changes = free_efficiencies(data, predict)
        refitted, change = assess_fit(data, predict(freed)), float(np.ptp(changes))
        stated = budget.efficiency_stds(data, options) / [b.efficiency for b in data.buckets]
        tolerated = max(HARMLESS_CHANGE, _EFFICIENCY_SIGMAS * float(np.linalg.norm(stated)))
        if chosen.fits_bench_errors:
            if change > _GROSS_CHANGE and refitted.chi2 < _MISFIT_LEFT * fit.chi2:
                suspects = [_efficiency_suspect(data, changes, np.inf)]
        elif refitted.good and change <= tolerated:
            fit, best = refitted, freed
            notes = [efficiency_note(change, "put what that changes into the error bars")]
        else:
            suspects = [_efficiency_suspect(data, changes, fit.chi2 - refitted.chi2)]
            suspects += [] if refitted.good else estimator_suspects(data, name)

    suspects += estimate.suspects
    if fit.good:
        suspects = [suspect for suspect in suspects if not suspect.is_harmless]
    warnings = [_DRIFT] if has_drifted(fit) else []
    if cause := culprit(data, fit, suspects):
        warnings.insert(0, bad_fit_warning(fit, cause))
        fit = fit.model_copy(update={"good": False, "cause": cause.cause})
    return Verdict(fit, warnings, notes, best)


def _shown_by_counts(data: Data, fit: Fit) -> list[Suspect]:
    """The faults that need no fit to be seen. Each can mimic those after it."""
    if (false := data.false_events) is None:
        return []
    found = bucket_suspects(false.levels)
    if not fit.good:
        found += lost_channels(false.levels)
    if not (fit.good or found or data.systematics.phases_may_wander):
        found += light_suspects(false.levels, data.systematics.chip)
    return found or new_crosstalk(false)


def _efficiency_suspect(data: Data, changes: Array, gain: float) -> Suspect:
    """Blame the bucket with the lowest of the log `changes`, which lower chi^2 by `gain`."""
    weakest = int(changes.argmin())
    factor = float(np.exp(changes[weakest] - np.median(np.delete(changes, weakest))))
    levels = data.false_events.levels if data.false_events else None
    bits = sum(r.bits for r in levels.recorders if r.bucket == weakest) if levels else 0
    found = efficiency_suspect(levels, bits, bucket_name(weakest), factor)
    return replace(found, evidence=gain / 2, gain=gain)
