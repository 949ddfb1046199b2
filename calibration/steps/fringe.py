"""Fitting a cosine of unknown period to one heater's sweep."""

import numpy as np
from scipy.optimize import minimize_scalar

from calibration.record import Fringe
from drivers.interfaces.device import Array

# Crosstalk alone can swing a dim port by a third.
_MIN_VISIBILITY = 0.5
_MIN_SIGNAL_TO_NOISE = 3.0
_FEWEST_TURNS = 0.3


def fit_fringe(
    power_mw: Array, light: Array, heater: int = 0, most_turns: float | None = None
) -> Fringe:
    """The best cosine, from 0.3 of a turn over the sweep up to `most_turns`.

    By default that is three points a turn. Unevenly spaced points can tell more turns.
    """
    span = float(np.ptp(power_mw)) or 1.0

    def solve(rate: float) -> tuple[Array, float]:
        rows = np.stack([np.ones(len(light)), np.cos(rate * power_mw), -np.sin(rate * power_mw)], 1)
        terms = np.linalg.lstsq(rows, light, rcond=None)[0]
        return terms, float(np.mean((rows @ terms - light) ** 2))

    step = 0.1 * 2 * np.pi / span
    rates = np.arange(_FEWEST_TURNS, most_turns or len(light) / 3, 0.1) * 2 * np.pi / span
    near = min(rates, key=lambda rate: solve(rate)[1])
    bounds, options = (near - step, near + step), {"xatol": 1e-6 * step}
    rate = float(minimize_scalar(lambda r: solve(r)[1], bounds=bounds, options=options).x)
    (mean, cosine, sine), misfit = solve(rate)
    # A slow drift fits a large cosine of which the sweep shows only a piece.
    swing = np.ptp(cosine * np.cos(rate * power_mw) - sine * np.sin(rate * power_mw)) / 2
    least = max(_MIN_VISIBILITY * np.mean(light), _MIN_SIGNAL_TO_NOISE * np.sqrt(misfit))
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
