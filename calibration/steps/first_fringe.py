"""The power that turns a phase once round, from one heater's fringe. All else starts from it.

Fitting a cosine of unknown period to one heater's sweep.
"""

import numpy as np
from scipy.optimize import minimize_scalar

from calibration.fitting.light import Light
from calibration.record import Fringe
from drivers import BenchError
from drivers.interfaces.device import Array

# Crosstalk alone can swing a dim port by a third.
_MIN_VISIBILITY = 0.5
_MIN_SIGNAL_TO_NOISE = 3.0
_FEWEST_TURNS = 0.3
_POINTS = 18
_TRIES = 6
_MOST_TURNS = 25.0
# A sweep over more turns than this is repeated over the second number.
_TOO_MANY_TURNS, _ENOUGH_TURNS = 4.0, 2.0
_NEARLY_A_TURN = 0.75
# A whole fringe that swings this share of the light is not another heater's, by crosstalk.
_CLEAR_SWING = 0.1
_SIGNAL_TO_NOISE = 3.0
# A fringe whose residual is under this share of its amplitude has little crosstalk in it.
_PURE = 0.1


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


def find_turn_mw(light: Light) -> float:
    """Sweep inner heaters, until one gives a clear fringe."""
    station = light.station
    live = ~station.undriven & ~light.unseen()
    candidates = [heater for heater in light.fringe_heaters() if heater % 2 and live[heater]]
    found: list[tuple[float, Fringe, Array]] = []
    for attempt, heater in enumerate(np.resize(candidates, _TRIES * bool(candidates))):
        # The others rest at first. If that leaves the heater in the dark, they move a little.
        others = 0.1 * station.most_mw * live * station.rng(f"fringe/{attempt}").random(len(live))
        others *= attempt > 0
        top_mw = min(station.most_mw[heater], 0.8 * station.sweep_mw)
        swing, fringe = _sweep(light, f"fringe/{attempt}/wide", others, int(heater), top_mw)
        if fringe.amplitude > _SIGNAL_TO_NOISE * fringe.residual:
            is_whole = fringe.rad_per_mw * top_mw > 2 * np.pi * _NEARLY_A_TURN
            found.append((is_whole + swing, fringe, others))
            if is_whole and swing > _CLEAR_SWING:
                break
    if not found:
        advice = {
            "laser": "the laser, the switch positions in [probe], the meters' order",
            "photons": "the source, its `inputs`, each bucket's channels",
        }
        raise BenchError(f"no heater made a fringe: check {advice[light.name]} and chip.channels")
    _, fringe, others = max(found, key=lambda each: each[0])
    turn_mw = 2 * np.pi / fringe.rad_per_mw
    if max(fringe.power_mw) > _TOO_MANY_TURNS * turn_mw:
        fringe = _sweep(light, "fringe/near", others, fringe.heater, _ENOUGH_TURNS * turn_mw)[1]
    return 2 * np.pi / fringe.rad_per_mw


def _sweep(
    light: Light, name: str, others: Array, heater: int, top_mw: float
) -> tuple[float, Fringe]:
    """The share of all the light that swings, and the fringe of the groups that swing together.

    Even steps of the drive are uneven in power, so that many turns are not mistaken for few.
    """
    rows = np.tile(others, (_POINTS, 1))
    rows[:, heater] = top_mw * np.linspace(0, 1, _POINTS) ** 2
    power_mw, seen = light.sweep(name, rows, heater)
    change = np.linalg.svd(seen - seen.mean(axis=0))[2][0]
    together = change * change[np.abs(change).argmax()] > 0
    fringe = fit_fringe(power_mw[:, heater], seen @ together, heater, _MOST_TURNS)
    if fringe.residual > _PURE * fringe.amplitude or fringe.rad_per_mw * top_mw < 2 * np.pi:
        fringe = _beyond_crosstalk(power_mw[:, heater], seen, heater) or fringe
    swing = min(2 * fringe.amplitude, float(np.ptp(fringe.light)))
    return swing / max(seen.sum(axis=1).mean(), 1e-300), fringe


def _beyond_crosstalk(power_mw: Array, seen: Array, heater: int) -> Fringe | None:
    """A fringe of more than a turn on top of a slow change, which crosstalk may have made."""
    shares = power_mw / max(power_mw.max(), 1e-300)
    slow = np.vander(shares, 3)

    def parts(turns: float) -> tuple[float, Array]:
        angles = 2 * np.pi * turns * shares
        rows = np.column_stack([slow, np.cos(angles), np.sin(angles)])
        terms = np.linalg.lstsq(rows, seen, rcond=None)[0]
        return float(np.sum((rows @ terms - seen) ** 2)), terms

    turns = min(np.arange(1.0, _MOST_TURNS, 0.05), key=lambda turns: parts(turns)[0])
    left, terms = parts(turns)
    unexplained = np.sum((slow @ np.linalg.lstsq(slow, seen, rcond=None)[0] - seen) ** 2)
    if turns < 1.1 or left > unexplained / _SIGNAL_TO_NOISE:
        return None
    strongest = np.hypot(*terms[-2:]).argmax()
    level = seen[:, strongest] - slow @ terms[:3, strongest] + seen[:, strongest].mean()
    return fit_fringe(power_mw, level, heater, turns + 0.3)
