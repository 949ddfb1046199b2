"""Whether the model and its error budget explain a run, and if not, the likeliest cause.

It also finds the buckets' readouts and efficiencies that best mend a bad fit.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from labctl.physics.fock import Array
from labctl.reconstruct.data import Data
from labctl.reconstruct.estimate import Prediction, Suspect
from labctl.reconstruct.fitting.likelihood import THRESHOLD, chi2_tail, pearson
from labctl.reconstruct.result import Disagreement, Fit

# Efficiencies that are off by less than this, against each other, are no fault of the bench.
HARMLESS_CHANGE = 0.05
# The log Bayes factor that shows a fault. A lower one finds smaller faults, but flags sound runs.
_CONVINCING_EVIDENCE = np.log(300)
# A simple fault is preferred if it explains this share of the chi-squared that the best one does.
_SIMPLE_FAULT_GAIN = 0.7
# A simple fault has at most this many parameters, as one heater's offset and gain.
_SIMPLE_FAULT_TERMS = 2
# The configurations in `Fit.worst`: enough to show a pattern, and few enough to read.
_WORST_LISTED = 5
# Counts that are off by more than this, relative to their size, do not come from this optical path.
_GROSS_MISFIT = 0.15
# Each trial of other efficiencies repeats the fit for each bucket, so few are made.
_MAX_EFFICIENCY_TRIALS = 8
# The relative step of their finite differences: linear enough, and above a fit's rounding.
_EFFICIENCY_PROBE = 0.01

_DRIFT = Suspect(
    "drift",
    "the source or the chip drifted, since the passes disagree. Let the bench settle, run "
    "`labctl calibrate --drift`, and measure again",
)
_WANDERING = Suspect(
    "input phases",
    "the input phases wandered during the run. Make the state in the mesh with [preparation]",
)
_WIRING = Suspect(
    "wiring",
    "the wiring, since the light does not go where the bench file sends it. Check [ports], "
    "`inputs` under [source], and each bucket's `channels` and `outputs`. If they are right, "
    "calibrate again and read its problems, since dead time without a veto can spoil a calibration",
)
_UNKNOWN = Suspect(
    "unknown",
    "none stands out. The chip may not do what is asked of it: calibrate it, and check `settle_s` "
    "and the wiring",
)


def assess_fit(data: Data, prediction: Prediction) -> Fit:
    """Test the fit: Pearson's chi-squared, the physicality of rho_HW, and drift between passes.

    The physicality test compares the rise in deviance from that constraint with a chi-squared
    distribution of (M - 1)^2 degrees of freedom. The misfit is sqrt(max(chi2 - dof, 0) / events) /
    outcomes.
    """
    rows, dof, p_value = _pearson_of_rows(prediction, slice(None))
    physical = chi2_tail((data.schedule.modes - 1) ** 2, prediction.physicality_chi2)
    outcomes = prediction.seen.shape[1]
    excess = max(rows.sum() - dof, 0) / (data.totals.sum() * outcomes)
    by_bucket = prediction.expected if prediction.by_bucket is None else prediction.by_bucket
    by_configuration = np.bincount(_configurations(prediction), rows, len(data.schedule))
    return Fit(
        good=min(p_value, physical) >= THRESHOLD,
        chi2=rows.sum(),
        dof=dof,
        p_value=p_value,
        physical_p_value=physical,
        drift_p_value=_drift_p_value(data),
        misfit=np.sqrt(excess / outcomes),
        surplus=data.surplus / data.totals.sum(),
        diagonal_widening=_diagonal_widening(data, prediction),
        worst=[
            Disagreement(configuration=data.schedule.describe(int(i)), chi2=by_configuration[i])
            for i in np.argsort(-by_configuration, kind="stable")[:_WORST_LISTED]
        ],
        expected=by_bucket.round(3).tolist(),
    )


def _configurations(prediction: Prediction) -> Array:
    given = prediction.configurations
    return np.arange(len(prediction.seen)) if given is None else given


def _pearson_of_rows(prediction: Prediction, rows: Array | slice) -> tuple[Array, float, float]:
    penalty = 0.0 if prediction.penalty is None else prediction.penalty[rows]
    parts = (prediction.seen, prediction.expected, prediction.fitted_variance)
    seen, expected, fitted_variance = (part[rows] for part in parts)
    return pearson(seen, expected, fitted_variance, penalty)


def _diagonal_widening(data: Data, prediction: Prediction) -> float:
    """The factor on the diagonal's errors: 1, or at least sqrt(chi2 / dof) if its fit is bad.

    It tests the configurations that do not mix the modes, if there are any. Input phases that
    wander spoil the fit, and reach the diagonal through collisions on a detector.
    """
    schedule = data.schedule
    keeps_modes = (np.abs(schedule.bases).max(axis=1) > 1 - 1e-6).all(axis=1)[schedule.family]
    keeps_modes = keeps_modes[_configurations(prediction)]
    rows, dof, p_value = _pearson_of_rows(
        prediction, keeps_modes if keeps_modes.any() else slice(None)
    )
    if p_value >= THRESHOLD:
        return 1.0
    return max(float(np.sqrt(rows.sum() / max(dof, 1))), prediction.diagonal_scatter)


def _drift_p_value(data: Data) -> float | None:
    """The chi-squared test that all passes share one distribution. None for a single pass."""
    totals = data.by_pass.sum(axis=2, keepdims=True)
    if np.count_nonzero(totals, axis=0).max() < 2:
        return None
    share = totals / np.maximum(data.totals, 1)[:, None]
    expected = share * data.counts
    fitted_variance = share * expected * (1 - expected / np.maximum(totals, 1))
    return pearson(data.by_pass, expected, fitted_variance)[2]


def has_drifted(fit: Fit) -> bool:
    """Whether the passes disagree."""
    return fit.drift_p_value is not None and fit.drift_p_value < THRESHOLD


def likeliest(suspects: Sequence[Suspect], least: float = _CONVINCING_EVIDENCE) -> Suspect | None:
    """The suspect with the most evidence, if any has more than `least`. Ties go to the first.

    A simple fault that explains nearly as much is preferred. A large fault is not linear, and then
    a fault with many terms always explains a little more.
    """
    shown = [suspect for suspect in suspects if suspect.evidence > least]
    if not shown:
        return None
    best = max(shown, key=lambda suspect: suspect.evidence)
    simple = [
        s
        for s in shown
        if s.terms <= _SIMPLE_FAULT_TERMS and s.gain >= _SIMPLE_FAULT_GAIN * best.gain
    ]
    return max(simple, key=lambda suspect: suspect.evidence, default=best)


def culprit(data: Data, fit: Fit, suspects: Sequence[Suspect]) -> Suspect | None:
    """The fault to name, if the fit is bad or some fault shows in it.

    Args:
        data: The run.
        fit: Its goodness of fit.
        suspects: The faults that were tested.
    """
    # If chi-squared has no excess to explain, a fault needs its own evidence to be named.
    found = likeliest(suspects, _CONVINCING_EVIDENCE if fit.p_value >= THRESHOLD else 0.0)
    if fit.good or (found and np.isinf(found.evidence)):
        return found
    if data.systematics.phases_may_wander:
        return _WANDERING
    if has_drifted(fit):
        return found if found and found.cause == "drift" else _DRIFT
    # The excess is itself noisy, so a fault need explain only half of what is surely there.
    excess = fit.chi2 - fit.dof - 3 * np.sqrt(2 * fit.dof)
    if found and found.gain > excess / 2:
        return found
    # A chip that was never assessed may itself be that far off.
    is_assessed = data.systematics.chip is not None and data.systematics.chip.is_assessed
    return _WIRING if is_assessed and excess > _GROSS_MISFIT**2 * data.totals.sum() else _UNKNOWN


def bad_fit_warning(fit: Fit, cause: Suspect) -> str:
    """The warning for a fit that the error budget does not cover."""
    what = "the counts show a fault of the bench"
    if fit.p_value < THRESHOLD:
        what = (
            f"the model does not explain these counts (chi-squared {fit.chi2:.0f} for "
            f"{fit.dof:.0f} degrees of freedom; outcome probabilities are off by about "
            f"{fit.misfit:.2g})"
        )
    elif fit.physical_p_value < THRESHOLD:
        what = "no physical rho_HW explains these counts"
    warning = (
        f"Bad fit: {what}, and the error bars do not cover that. Likeliest cause: {cause.finding}."
    )
    if cause.cause == "unknown":
        worst = ", ".join(f"({each.configuration})" for each in fit.worst[:3])
        warning += f" Worst configurations: {worst}."
    return warning


def efficiency_note(change: float, remedy: str) -> str:
    """The note for efficiencies that are a little off."""
    return (
        f"The detectors' efficiencies are off by {change:.1%} against each other, which is no "
        f"fault. The analysis has {remedy}."
    )


def free_readout(data: Data, predict: Callable[[Data], Prediction]) -> Data:
    """`data` with the readouts that fit best, if their stated errors allow those. Otherwise `data`.

    `predict` fits the state to a run. This is one step of least squares, in which each error of
    the readouts has a prior of one standard deviation. The distance of the state from the physical
    ones counts as a residual too.
    """
    false = data.false_events
    if false is None or not len(errors := false.readout.events(false.levels)):
        return data

    def changed_by(sizes: Array) -> Data:
        events = false.events + np.tensordot(sizes, errors, axes=1)
        return replace(data, false_events=replace(false, events=events))

    def residuals(sizes: Array) -> Array:
        found = predict(changed_by(sizes))
        return np.append(_in_shot_noise(found), np.sqrt(found.physicality_chi2))

    start = residuals(np.zeros(len(errors)))
    slopes = np.array([residuals(step) - start for step in np.eye(len(errors))])
    sizes = -np.linalg.solve(slopes @ slopes.T + np.eye(len(errors)), slopes @ start)
    is_plausible = chi2_tail(len(sizes), float(sizes @ sizes)) >= THRESHOLD
    return changed_by(sizes) if is_plausible else data


def _in_shot_noise(found: Prediction) -> Array:
    std = np.sqrt(np.maximum((found.seen + found.expected) / 2, 1))
    return np.asarray((found.seen - found.expected) / std)


def free_efficiencies(data: Data, predict: Callable[[Data], Prediction]) -> tuple[Data, Array]:
    """`data` with the buckets' efficiencies that fit best, and the logarithms of their changes.

    `predict` fits the state to a run. The residuals are in units of shot noise, and the changes
    count as residuals too, which holds a ratio that the counts do not determine.
    """
    from scipy.optimize import least_squares

    stated = np.array([bucket.efficiency for bucket in data.buckets])

    def scaled_by(factors: Array) -> Data:
        scaled = stated * np.append(1, factors)
        pairs = zip(data.buckets, (scaled / scaled.max() * stated.max()).tolist(), strict=True)
        return replace(data, buckets=tuple(bucket.changed(value) for bucket, value in pairs))

    def residuals(factors: Array) -> Array:
        return np.append(_in_shot_noise(predict(scaled_by(factors))), np.log(factors))

    options = {"diff_step": _EFFICIENCY_PROBE, "xtol": 1e-3, "max_nfev": _MAX_EFFICIENCY_TRIALS}
    factors = least_squares(residuals, np.ones(len(stated) - 1), bounds=(0, np.inf), **options).x
    return scaled_by(factors), np.log(np.append(1, factors))
