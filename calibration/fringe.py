"""Fitting a cosine of unknown period to one heater's sweep."""

import numpy as np
from scipy.optimize import minimize_scalar

from calibration.record import Fringe
from drivers.device import Array

# Sweeps are routed for full contrast, and crosstalk alone can swing a dim port by a third.
_MIN_VISIBILITY = 0.5
# Crosstalk is slow, so a weaker fringe counts if it has about the other heaters' period.
_MIN_VISIBILITY_AT_USUAL_RATE = 0.15
_RATES_AGREE = 0.3
_MIN_SIGNAL_TO_NOISE = 3.0
_FEWEST_TURNS = 0.3


def fit_fringe(
    power_mw: Array, light: Array, heater: int = 0, usual_rate: float | None = None
) -> Fringe:
    """The best cosine, from 0.3 of a turn over the sweep up to three points a turn.

    Give `usual_rate`, in rad/mW, where a stuck cell on the light's way may lower the contrast.
    """
    span = float(np.ptp(power_mw)) or 1.0

    def solve(rate: float) -> tuple[Array, float]:
        rows = np.stack([np.ones(len(light)), np.cos(rate * power_mw), -np.sin(rate * power_mw)], 1)
        terms = np.linalg.lstsq(rows, light, rcond=None)[0]
        return terms, float(np.mean((rows @ terms - light) ** 2))

    step = 0.1 * 2 * np.pi / span
    rates = np.arange(_FEWEST_TURNS, len(light) / 3, 0.1) * 2 * np.pi / span
    near = min(rates, key=lambda rate: solve(rate)[1])
    bounds, options = (near - step, near + step), {"xatol": 1e-6 * step}
    rate = float(minimize_scalar(lambda r: solve(r)[1], bounds=bounds, options=options).x)
    (mean, cosine, sine), misfit = solve(rate)
    # A slow drift fits a large cosine of which the sweep shows only a piece.
    swing = np.ptp(cosine * np.cos(rate * power_mw) - sine * np.sin(rate * power_mw)) / 2
    is_usual = usual_rate is not None and abs(rate / usual_rate - 1) < _RATES_AGREE
    visibility = _MIN_VISIBILITY_AT_USUAL_RATE if is_usual else _MIN_VISIBILITY
    least = max(visibility * np.mean(light), _MIN_SIGNAL_TO_NOISE * np.sqrt(misfit))
    return Fringe(
        heater=heater,
        power_mw=power_mw.tolist(),
        light=light.tolist(),
        mean=mean,
        amplitude=np.hypot(cosine, sine),
        rad_per_mw=rate,
        phase=np.arctan2(sine, cosine) % (2 * np.pi),
        residual=np.sqrt(misfit),
        flat=bool(swing <= least),
    )
