"""Whether the model explains a run, in figures and in plain words."""

import numpy as np

from labctl.physics.fock import Array
from labctl.reconstruct.data import Data, Prediction
from labctl.reconstruct.result import Disagreement, Fit

# Each of a few tests flags a clean run this often.
THRESHOLD = 0.002
# Rarer outcomes are weighed as if this many were expected, which keeps the tails chi-squared.
_FEW = 5.0
_WORST = 5
_SURPLUS_WARNING = 0.01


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
    rows, dof, p_value = pearson(data.counts, prediction.expected, prediction.absorbed)
    physical = _tail((data.schedule.modes - 1) ** 2, prediction.strain)
    excess = max(rows.sum() - dof, 0) / (data.totals.sum() * len(data.schedule.outcomes))
    return Fit(
        good=min(p_value, physical) >= THRESHOLD,
        chi2=rows.sum(),
        dof=dof,
        p_value=p_value,
        physical_p_value=physical,
        drift_p_value=_drift(data),
        misfit=np.sqrt(excess / len(data.schedule.outcomes)),
        surplus=data.surplus / data.totals.sum(),
        worst=[
            Disagreement(configuration=data.schedule.describe(int(i)), chi2=rows[i])
            for i in np.argsort(-rows, kind="stable")[:_WORST]
        ],
        expected=prediction.expected.round(3).tolist(),
    )


def _drift(data: Data) -> float | None:
    totals = data.by_pass.sum(axis=2, keepdims=True)
    if np.count_nonzero(totals, axis=0).max() < 2:
        return None
    share = totals / np.maximum(data.totals, 1)[:, None]
    expected = share * data.counts
    absorbed = share * expected * (1 - expected / np.maximum(totals, 1))
    return pearson(data.by_pass, expected, absorbed)[2]


def warnings_of(data: Data, fit: Fit, assumes_identical: bool) -> list[str]:
    """What is wrong with the run."""
    found = []
    if fit.p_value < THRESHOLD:
        causes = ["wrong detector efficiencies", "chip errors", "drift", "extra photons"]
        causes[:0] = ["partly distinguishable photons or too low a rank"] * assumes_identical
        found.append(
            f"Bad fit: the model does not explain these counts (chi-squared {fit.chi2:.0f} for "
            f"{fit.dof:.0f} degrees of freedom). Outcome probabilities are off by about "
            f"{fit.misfit:.2g}, which the error bars do not cover. Likely causes: "
            f"{', '.join(causes)}. Worst: "
            + ", ".join(f"({each.configuration})" for each in fit.worst[:3])
            + "."
        )
        if data.effects is not None and not assumes_identical:
            found[-1] += " fock-mle allows for the chip errors that the calibration knows."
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
    darks = sum(bucket.dark_counts for bucket in data.buckets)
    if fit.surplus > _SURPLUS_WARNING + 2 * darks and data.surplus >= 10:
        found.append(
            f"Surplus photons: for every 100 accepted events, {100 * fit.surplus:.2g} had more "
            f"than {data.schedule.photons} photons. Such an event that loses one is accepted, and "
            "biases the state."
        )
    return found
