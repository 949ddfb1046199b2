"""How long the light takes to stop moving after the heaters have been set."""

from collections.abc import Iterable, Sequence

import numpy as np

from calibration.fitting.light import Light
from calibration.measuring.readings import Reading, SettlingReading
from calibration.record import Settling
from drivers.interfaces.device import Array

# Early samples are taken at these shares of `settle_s`. They show whether the chip is faster.
_EARLY = (0.25, 0.5)
# Late ones follow `settle_s` by these multiples of it. Doubling the time covers a slow chip in few.
_LATE = (0, 1, 3, 7)
# The last sample is taken this many times, which gives the final value and the noise.
_REPEATS = 4
# The shortest unit of time for the samples, so that they are spread out even if `settle_s` is 0.
_SHORTEST_S = 0.01
# The light still moves if its normalised amplitudes are this far from their final values. A smaller
# distance would ask for longer waits at every setting.
_MOVING = 0.01
# The squared distance must also be this many times the noise's, so that noise is not called motion.
_OVER_NOISE = 6.0


def measure_settling(light: Light, power_mw: Array) -> Settling:
    """Jump to each row of `power_mw`, and watch the light. The station then waits long enough."""
    station = light.station
    settle_s = station.chip.config.settle_s
    unit_s = max(settle_s, _SHORTEST_S)
    waits_s = [*(share * settle_s for share in _EARLY), *(settle_s + n * unit_s for n in _LATE)]
    waits_s += waits_s[-1:] * (_REPEATS - 1)
    # An early sample must be over by `settle_s`. The first jump shows how long a sample takes.
    look_s = np.inf
    readings = []
    for jump, drive in enumerate(station.drives(power_mw)):
        name = f"settling/{jump}"

        def read(values: list[float], name: str = name, look_s: float = look_s) -> SettlingReading:
            return _watch(light, name, values, waits_s, look_s)

        readings.append(station.at(name, drive, read, settle=False))
        look_s = readings[-1].look_s
    found = _settling(readings)
    station.allow_for(found)
    return found


def _watch(
    light: Light, name: str, drive: list[float], waits_s: list[float], look_s: float
) -> SettlingReading:
    chip = light.station.chip
    settle_s = chip.config.settle_s
    started = chip.now()
    times_s: list[float] = []
    seen: list[list[float] | None] = []
    for i, wait_s in enumerate(waits_s):
        is_early = i < len(_EARLY)
        if is_early and max(wait_s, chip.now() - started) + look_s > settle_s:
            times_s.append(wait_s)
            seen.append(None)
            continue
        chip.wait(started + wait_s - chip.now())
        before = chip.now()
        times_s.append(wait_s if i <= len(_EARLY) else before - started)
        seen.append(light.sample(f"{name}/{i}", max(settle_s, _SHORTEST_S) / 5).tolist())
        look_s = chip.now() - before
    return SettlingReading(drive=drive, times_s=times_s, light=seen, look_s=look_s)


def settling_from_readings(readings: Iterable[Reading]) -> Settling | None:
    """The settling time from a stored sweep's `readings`, or None if it was not measured."""
    watched = [reading for reading in readings if isinstance(reading, SettlingReading)]
    return _settling(watched) if watched else None


def _settling(readings: Sequence[SettlingReading]) -> Settling:
    """The time of the last sample at which the light still moved, and that of the next one.

    With the amplitudes a = sqrt(light / sum(light)), let d^2 be the mean over the jumps of |a -
    final a|^2. The light moves if d^2 > max(_OVER_NOISE noise, noise + _MOVING^2), where noise is
    the d^2 expected of steady light.
    """
    last = np.array([[_amplitudes(each) for each in r.light[-_REPEATS:]] for r in readings])
    noise = np.mean(np.sum(np.var(last, axis=1, ddof=1), axis=1)) * (1 + 1 / _REPEATS)
    times_s = np.median([reading.times_s for reading in readings], axis=0).tolist()
    steady_s = times_s[-_REPEATS]
    for i in reversed(range(len(times_s) - _REPEATS)):
        squares = [
            np.sum((_amplitudes(reading.light[i]) - final) ** 2)
            for reading, final in zip(readings, last.mean(axis=1), strict=True)
            if reading.light[i] is not None
        ]
        if not squares:
            continue
        if np.mean(squares) > max(_OVER_NOISE * noise, noise + _MOVING**2):
            return Settling(steady_s=steady_s, moving_s=times_s[i])
        steady_s = times_s[i]
    return Settling(steady_s=steady_s)


def _amplitudes(light: list[float] | None) -> Array:
    shares = np.maximum(np.array(light), 0)
    return np.asarray(np.sqrt(shares / max(shares.sum(), 1e-300)))
