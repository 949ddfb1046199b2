"""The power that turns a phase once round, from one heater's fringe. All else starts from it."""

import numpy as np

from calibration.fringe import fit_fringe
from calibration.light import Light
from calibration.record import Fringe
from drivers import BenchError
from drivers.device import Array

_POINTS = 18
_TRIES = 6
_MOST_TURNS = 25.0
# A sweep over more turns than this is repeated over the second number.
_TOO_MANY_TURNS, _ENOUGH_TURNS = 4.0, 2.0
# A fringe that swings this share of the light cannot be another heater's, by crosstalk.
_CLEAR_SWING = 0.15
_SIGNAL_TO_NOISE = 3.0


def find_turn_mw(light: Light, live: Array) -> float:
    """Sweep inner heaters, until one gives a clear fringe."""
    station = light.station
    candidates = [heater for heater in light.fringe_heaters() if heater % 2 and live[heater]]
    found: list[tuple[float, Fringe, Array]] = []
    for attempt, heater in enumerate(np.resize(candidates, _TRIES * bool(candidates))):
        # The others rest at first. If that leaves the heater in the dark, they move a little.
        others = 0.1 * station.most_mw * live * station.rng(f"fringe/{attempt}").random(len(live))
        others *= attempt > 0
        top_mw = min(station.most_mw[heater], 0.8 * station.sweep_mw)
        swing, fringe = _sweep(light, f"fringe/{attempt}/wide", others, int(heater), top_mw)
        if fringe.amplitude > _SIGNAL_TO_NOISE * fringe.residual:
            found.append((swing, fringe, others))
            if swing > _CLEAR_SWING:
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
    return float(np.ptp(fringe.light) / max(seen.sum(axis=1).mean(), 1e-300)), fringe
