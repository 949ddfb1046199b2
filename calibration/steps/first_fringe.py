"""The power for a phase shift of 2 pi (one turn), from the fringe of one heater.

A cosine of unknown period is fitted to the heater's sweep. The cold start takes its gain as the
usual one.
"""

import numpy as np
from scipy.optimize import minimize_scalar

from calibration.fitting.light import Light
from calibration.record import Fringe
from drivers import BenchError
from drivers.interfaces.device import Array

# A fringe with a lower visibility counts as flat. Crosstalk alone can swing a dim port by a third.
_MIN_VISIBILITY = 0.5
# A fringe must exceed its rms residual by this factor, or the cosine may be a fit to noise.
_MIN_SIGNAL_TO_NOISE = 3.0
# The range of turns over one sweep that is searched. A shorter arc cannot show a period, and a
# larger maximum makes aliases likelier.
_FEWEST_TURNS, _MOST_TURNS = 0.3, 25.0
# The settings in one sweep: several for each of a cosine's four parameters. More cost bench time.
_POINTS = 18
# The most sweeps that are tried. It bounds the time spent on a bench without light.
_TRIES = 6
# A sweep over more turns than the first number has too few points in each, and is repeated over the
# second number of turns.
_TOO_MANY_TURNS, _ENOUGH_TURNS = 4.0, 2.0
# A sweep over this many turns shows both a maximum and a minimum, or nearly, and counts as whole.
_NEARLY_A_TURN = 0.75
# A whole fringe that moves this share of the light is too strong to come from crosstalk.
_CLEAR_SWING = 0.1
# A fringe whose residual is under this share of its amplitude has little crosstalk in it.
_PURE = 0.1


def fit_fringe(
    power_mw: Array, light: Array, heater: int = 0, most_turns: float | None = None
) -> Fringe:
    """Fit light = mean + amplitude cos(rate P + phase) by least squares.

    At a given rate the fit is linear. The rate is found on a grid of 0.1 turn over the sweep, from
    0.3 turn up, and then refined by Brent's method.

    Args:
        power_mw, light: The heater's power P, and the light, at each point.
        heater: The index to record in the result.
        most_turns: The most turns over the sweep. The default leaves three points to a turn;
            unevenly spaced points can resolve more turns.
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
    (mean, cosine, sine), mean_square = solve(rate)
    # A slow drift fits a large cosine of which the sweep shows only a piece.
    swing = np.ptp(cosine * np.cos(rate * power_mw) - sine * np.sin(rate * power_mw)) / 2
    threshold = max(_MIN_VISIBILITY * np.mean(light), _MIN_SIGNAL_TO_NOISE * np.sqrt(mean_square))
    return Fringe(
        heater=heater,
        power_mw=power_mw.tolist(),
        light=light.tolist(),
        mean=mean,
        amplitude=np.hypot(cosine, sine),
        rad_per_mw=rate,
        phase=np.arctan2(sine, cosine) % (2 * np.pi),
        residual=np.sqrt(mean_square),
        flat=bool(swing <= threshold),
    )


def find_turn_mw(light: Light) -> float:
    """The power in mW for a shift of 2 pi. Inner heaters are swept until one has a clear fringe."""
    station = light.station
    live = ~station.undriven & ~light.unseen()
    strong = [heater for heater in light.fringe_heaters() if live[heater]]
    candidates = [heater for heater in strong if station.plan.layout.is_inner[heater]] or strong
    found: list[tuple[float, Fringe, Array]] = []
    tries = _TRIES if candidates else 0
    for attempt, heater in enumerate(np.resize(candidates, tries)):
        # The other heaters are off at first. That may leave this one in the dark, so later attempts
        # give them small random powers.
        others = 0.1 * station.most_mw * live * station.rng(f"fringe/{attempt}").random(len(live))
        if attempt == 0:
            others *= 0
        top_mw = min(station.most_mw[heater], 0.8 * station.sweep_mw)
        swing, fringe = _sweep(light, f"fringe/{attempt}/wide", others, int(heater), top_mw)
        if fringe.amplitude > _MIN_SIGNAL_TO_NOISE * fringe.residual:
            is_whole = fringe.rad_per_mw * top_mw > 2 * np.pi * _NEARLY_A_TURN
            score = 1 + swing if is_whole else swing
            found.append((score, fringe, others))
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
    """Sweep one heater. Return the share of all the light that it moves, and its fringe.

    The fringe is the summed light of the groups that rise and fall together, by their signs in the
    first principal component. The powers are spaced quadratically, which prevents aliasing.
    """
    rows = np.tile(others, (_POINTS, 1))
    rows[:, heater] = top_mw * np.linspace(0, 1, _POINTS) ** 2
    power_mw, seen = light.sweep(name, rows, heater)
    change = np.linalg.svd(seen - seen.mean(axis=0))[2][0]
    together = change * change[np.abs(change).argmax()] > 0
    fringe = fit_fringe(power_mw[:, heater], seen @ together, heater, _MOST_TURNS)
    if fringe.residual > _PURE * fringe.amplitude or fringe.rad_per_mw * top_mw < 2 * np.pi:
        fringe = _detrended_fringe(power_mw[:, heater], seen, heater) or fringe
    swing = min(2 * fringe.amplitude, float(np.ptp(fringe.light)))
    return swing / max(seen.sum(axis=1).mean(), 1e-300), fringe


def _detrended_fringe(power_mw: Array, seen: Array, heater: int) -> Fringe | None:
    """A fringe of over one turn on top of a slow trend from crosstalk, or None if there is none.

    Each group's light is fitted as a quadratic in the power plus a cosine, with one period for all.
    """
    shares = power_mw / max(power_mw.max(), 1e-300)
    trend = np.vander(shares, 3)

    def solve(turns: float) -> tuple[float, Array]:
        angles = 2 * np.pi * turns * shares
        rows = np.column_stack([trend, np.cos(angles), np.sin(angles)])
        terms = np.linalg.lstsq(rows, seen, rcond=None)[0]
        return float(np.sum((rows @ terms - seen) ** 2)), terms

    turns = min(np.arange(1.0, _MOST_TURNS, 0.05), key=lambda turns: solve(turns)[0])
    with_fringe, terms = solve(turns)
    without_fringe = np.sum((trend @ np.linalg.lstsq(trend, seen, rcond=None)[0] - seen) ** 2)
    if turns < 1.1 or with_fringe > without_fringe / _MIN_SIGNAL_TO_NOISE:
        return None
    strongest = np.hypot(*terms[-2:]).argmax()
    detrended = seen[:, strongest] - trend @ terms[:3, strongest] + seen[:, strongest].mean()
    return fit_fringe(power_mw, detrended, heater, turns + 0.3)
