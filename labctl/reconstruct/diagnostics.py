"""Whether the model explains a run, in figures and in plain words."""

import numpy as np

from labctl.physics.detection import channels_of, clicks_by_channel
from labctl.physics.fock import Array
from labctl.reconstruct.data import Data, Prediction
from labctl.reconstruct.estimators import Estimator
from labctl.reconstruct.result import Disagreement, Fit

# Each of a few tests flags a clean run this often.
THRESHOLD = 0.002
# Rarer outcomes are weighed as if this many were expected, which keeps the tails chi-squared.
_FEW = 5.0
_WORST = 5
_SURPLUS_WARNING = 0.01
# Shares of merged light that vary by more than this, rms, are no mere drift of a splitter.
_UNEVEN = 0.1


def _tail(dof: float, chi2: float) -> float:
    from scipy.special import chdtrc

    return float(chdtrc(dof, chi2))


def pearson(seen: Array, expected: Array, absorbed: Array) -> tuple[Array, float, float]:
    """Chi-squared of each row, the mean that their sum should have, and its p-value."""
    expected = np.maximum(expected, 0)
    totals = np.maximum(seen.sum(axis=-1, keepdims=True), 1)
    scale = np.maximum(expected, _FEW)
    rows = np.sum((seen - expected) ** 2 / scale, axis=-1)
    variance = np.maximum(expected * (1 - expected / totals) - absorbed, 0)
    mean = float(np.sum(variance / scale))
    if mean < 0.5:
        return rows, mean, _tail(1, rows.sum())
    # Few counts scatter more than a Gaussian, so the law is stretched to the true variance.
    stretch = 1 + float(np.sum(variance / scale**2)) / (2 * mean)
    return rows, mean, _tail(mean / stretch, rows.sum() / stretch)


def judge(data: Data, prediction: Prediction) -> Fit:
    """Goodness of fit, physicality, the worst configurations, and drift between passes."""
    rows, dof, p_value = pearson(prediction.seen, prediction.expected, prediction.absorbed)
    physical = _tail((data.schedule.modes - 1) ** 2, prediction.strain)
    outcomes = prediction.seen.shape[1]
    excess = max(rows.sum() - dof, 0) / (data.totals.sum() * outcomes)
    by_bucket = prediction.expected if prediction.by_bucket is None else prediction.by_bucket
    return Fit(
        good=min(p_value, physical) >= THRESHOLD,
        chi2=rows.sum(),
        dof=dof,
        p_value=p_value,
        physical_p_value=physical,
        drift_p_value=_drift(data),
        misfit=np.sqrt(excess / outcomes),
        surplus=data.surplus / data.totals.sum(),
        diagonal_widening=_diagonal_widening(data, prediction),
        worst=[
            Disagreement(configuration=data.schedule.describe(int(i)), chi2=rows[i])
            for i in np.argsort(-rows, kind="stable")[:_WORST]
        ],
        expected=by_bucket.round(3).tolist(),
    )


def _diagonal_widening(data: Data, prediction: Prediction) -> float:
    """Input phases that wander spoil the fit, and reach the diagonal through the collisions."""
    schedule = data.schedule
    keeps_modes = (np.abs(schedule.bases).max(axis=1) > 1 - 1e-6).all(axis=1)[schedule.family]
    chosen = keeps_modes if keeps_modes.any() else slice(None)
    parts = (prediction.seen, prediction.expected, prediction.absorbed)
    rows, dof, p_value = pearson(*(part[chosen] for part in parts))
    if p_value >= THRESHOLD:
        return 1.0
    return max(float(np.sqrt(rows.sum() / max(dof, 1))), prediction.diagonal_scatter)


def _drift(data: Data) -> float | None:
    totals = data.by_pass.sum(axis=2, keepdims=True)
    if np.count_nonzero(totals, axis=0).max() < 2:
        return None
    share = totals / np.maximum(data.totals, 1)[:, None]
    expected = share * data.counts
    absorbed = share * expected * (1 - expected / np.maximum(totals, 1))
    return pearson(data.by_pass, expected, absorbed)[2]


def _unevenly_shared(data: Data) -> list[int]:
    """The channels of merged buckets whose share of the clicks depends on the configuration."""
    if not data.has_patterns:
        return []
    channels = channels_of(data.buckets)
    clicks = np.zeros((len(data.schedule), len(channels)))
    for record in data.records:
        clicks[record.configuration] += clicks_by_channel(record.patterns or {}, len(channels))
    uneven, first = [], 0
    for bucket in data.buckets:
        own = slice(first, first + len(bucket.channels or ()))
        first, seen = own.stop, clicks[:, own]
        if bucket.is_merged and bucket.detectors and seen.any():
            expected = seen.sum(axis=1, keepdims=True) * seen.sum(axis=0) / seen.sum()
            rows, dof, p_value = pearson(seen, expected, 0 * seen)
            if p_value < THRESHOLD and rows.sum() - dof > _UNEVEN**2 * seen.sum():
                uneven += [channel.number for channel in channels[own]]
    return uneven


def warnings_of(data: Data, fit: Fit, estimator: Estimator) -> list[str]:
    """What is wrong with the run."""
    found = []
    if fit.p_value < THRESHOLD:
        causes = ["wrong detector efficiencies", "chip errors", "drift", "extra photons"]
        causes[:0] = [
            "partly distinguishable photons or too low a rank"
        ] * estimator.assumes_identical
        found.append(
            f"Bad fit: the model does not explain these counts (chi-squared {fit.chi2:.0f} for "
            f"{fit.dof:.0f} degrees of freedom). Outcome probabilities are off by about "
            f"{fit.misfit:.2g}, which the error bars do not cover. Likely causes: "
            f"{', '.join(causes)}. Worst: "
            + ", ".join(f"({each.configuration})" for each in fit.worst[:3])
            + "."
        )
        if data.has_transfers and not estimator.uses_transfers:
            found[-1] += " visible-mle and fock-mle allow for the calibrated flaws of the chip."
    elif not fit.good:
        found.append(
            "Bad fit: no physical rho_HW explains these counts. Check the detector efficiencies "
            "and the calibration."
        )
    if fit.drift_p_value is not None and fit.drift_p_value < THRESHOLD:
        found.append(
            "Drift: the passes disagree by more than shot noise, so the source or the chip changed "
            "during the run. The result is their average."
        )
    if uneven := _unevenly_shared(data):
        found.append(
            f"Wrong wiring: channels {uneven} are described as sharing merged light, but their "
            "shares change with the configuration. If each watches one output of the chip, give "
            "`outputs` in the bench file and calibrate again. This result may be far off."
        )
    darks = sum(bucket.dark_counts for bucket in data.buckets)
    if fit.surplus > _SURPLUS_WARNING + 2 * darks and data.surplus >= 10:
        found.append(
            f"Surplus photons: for every 100 accepted events, {100 * fit.surplus:.2g} had more "
            f"than {data.schedule.photons} photons. Such an event that loses one is accepted, and "
            "biases the state."
        )
    return found
