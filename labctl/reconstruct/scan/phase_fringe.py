"""The fringe of a scanned phase, whose period is known and whose points have their own settings."""

from dataclasses import replace

import numpy as np
from scipy.optimize import brentq

from labctl.physics.fock import Array
from labctl.reconstruct.fitting.likelihood import THRESHOLD, chi2_tail
from labctl.reconstruct.scan.least_squares import Fitted, fit_model
from labctl.reconstruct.scan.models import PhaseFringe
from labctl.reconstruct.scan.series import Series

# Points over this range of a phase tell its orders apart, though they end short of 2 pi.
_WHOLE_TURN_RAD = 5.0
# A calibrated chip moves a rate by about 0.01 of the highest, and seldom by several times that. A
# larger scatter is a fault, and leaves the fit bad.
_LARGEST_SETTING_ERROR = 0.05


def fit_phase_fringe(series: Series, photons: int) -> Fitted | None:
    """The fringe of the strongest order from 1 to `photons`, if the points determine one.

    The other orders are fitted beside it if the scan covers a whole turn, or if the points show
    them. Over a part of a turn they could imitate the mean, and would leave the visibility open.
    """
    orders, flat = range(1, photons + 1), series.flat_variance()
    alone = {k: fit_model(series, PhaseFringe(series.middle, (k,))) for k in orders}
    misfits = {k: fitted.chi2(flat) for k, fitted in alone.items() if fitted is not None}
    if not misfits:
        return None
    strongest = min(misfits, key=misfits.__getitem__)
    one_order = PhaseFringe(series.middle, (strongest,))
    all_orders = PhaseFringe(series.middle, (strongest, *(k for k in orders if k != strongest)))
    if (fullest := fit_model(series, all_orders) or alone[strongest]) is not None:
        series = _with_setting_errors(fullest)
    single, whole = fit_model(series, one_order), fit_model(series, all_orders)
    if single is None or whole is None or photons == 1:
        return single
    gain = (single.chi2(whole.variance) - whole.chi2()) / max(whole.chi2() / whole.dof, 1)
    are_shown = chi2_tail(single.dof - whole.dof, max(gain, 0)) < THRESHOLD
    return whole if are_shown or np.ptp(series.x) >= _WHOLE_TURN_RAD else single


def _with_setting_errors(fitted: Fitted) -> Series:
    """The series, with an error of the chip at each point that brings chi-squared down to `dof`.

    That is the estimator of Paule and Mandel. An error e of an amplitude moves a rate r by about
    e sqrt(r r_highest), and any other figure by e.
    """
    series, curve = fitted.series, fitted.curve
    pattern: Array = np.ones(len(curve)) if series.raw is None else np.abs(curve) * curve.max()

    def widened(error: float) -> Series:
        return replace(series, own=series.own | {"settings": error**2 * pattern})

    def excess(error: float) -> float:
        again = fit_model(widened(error), fitted.model) or fitted
        return again.chi2() - again.dof

    if excess(0) <= 0:
        return series
    if excess(_LARGEST_SETTING_ERROR) >= 0:
        return widened(_LARGEST_SETTING_ERROR)
    return widened(brentq(excess, 0, _LARGEST_SETTING_ERROR, xtol=1e-6, rtol=0.01))
