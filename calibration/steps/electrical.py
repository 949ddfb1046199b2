"""Each heater's I-V curve, taken in steps so that the limits tighten before the drive rises."""

import math
from collections.abc import Sequence

import numpy as np

from calibration.measuring.readings import ElectricalReading
from calibration.measuring.station import Station
from drivers import BenchError, ConfigError
from drivers.heating.limits import Loads
from drivers.interfaces.device import Array

# The first drive, as a share of each limit. It is low, because the resistances are still unknown.
_FIRST_STEP = 0.1
# The later drives. Three more points fit the resistance and its rise, and stay below the limit.
_STEPS = (0.3, 0.6, 0.9)
# In each reading some heaters get only this share of the step. Otherwise a common ground resistance
# would look like a larger resistance of every heater.
_WEAKER = 0.45
# A heater whose resistance differs from the median by this factor is open or shorted. Working
# heaters differ far less.
_OUTLIER = 20.0
# A smaller median current at the first drive is taken for the meter's noise: nothing is connected.
_LEAST_MA = 0.01
# A ground resistance is kept only at this many standard errors, so that noise does not invent one.
_GROUND_SIGMAS = 5.0
# A smaller one is negligible: it drops 1 mV at a total current of 100 mA.
_LEAST_GROUND_OHM = 0.01


def measure_loads(station: Station, known: Loads | None) -> None:
    """Measure the I-V curves, and set the station's `loads` and `undriven`.

    The `known` loads are used instead if the heater source cannot measure.
    """
    envelope = station.envelope
    heaters = len(envelope.channels)
    envelope.loads, envelope.excess = None, np.ones(heaters)
    readings = [_read(station, "idle", np.zeros(heaters))]
    if readings[0].measured is not None:
        readings.append(_read(station, "first", station.safe_low_drive(_FIRST_STEP)))
    use_readings(station, readings, known)
    if readings[0].measured is None:
        return
    for step in _STEPS:
        drive = step * envelope.ceiling * ~station.undriven
        groups = math.ceil(envelope.power_mw(drive).sum() / (0.6 * station.sweep_mw))
        groups = min(max(groups, 2), heaters, 8)
        for group in range(groups):
            # The first group is the smallest, so the total current differs between them.
            is_strong = np.arange(heaters) % (groups + 1) == group
            is_strong |= (np.arange(heaters) % (groups + 1) == groups) & (group == groups - 1)
            uneven = drive * np.where(is_strong, 1, _WEAKER)
            while envelope.total_mw(uneven) > 0.8 * station.sweep_mw:
                uneven = 0.9 * uneven
            readings.append(_read(station, f"curve/{step}/{group}", uneven))
        use_readings(station, readings, known)


def _read(station: Station, name: str, drive: Array) -> ElectricalReading:
    def read(values: list[float]) -> ElectricalReading:
        found = station.chip.bank.read()
        measured = None if np.isnan(found).any() else found.tolist()
        return ElectricalReading(drive=values, measured=measured)

    return station.at(f"electrical/{name}", drive, read)


def use_readings(
    station: Station, readings: Sequence[ElectricalReading], known: Loads | None
) -> None:
    """Fit the I-V curves, and set the `loads` and `undriven` of `station`.

    The first of `readings` is without drive, and the second at a low one. The `known` loads are
    used instead if the heater source cannot measure.
    """
    idle, *driven = readings
    if idle.measured is None:
        if known is None:
            raise ConfigError(
                "the heater source cannot measure, so it cannot find the resistances; "
                "give them first with `labctl calibration import TABLE.csv`"
            )
        station.envelope.loads = known
        return
    points = np.array([reading.measured for reading in driven]) - np.array(idle.measured)
    present = station.envelope.present
    volts, milliamperes = np.maximum(points[0], 0)
    if np.median(milliamperes[present]) < _LEAST_MA:
        raise BenchError("most heaters draw no current: is the chip connected to the source?")
    ohm = np.maximum(volts, 1e-6) / np.maximum(milliamperes, 1e-9)
    station.undriven = ~present | (np.abs(np.log(ohm / np.median(ohm[present]))) > np.log(_OUTLIER))
    # The model has to predict the power from the command, so the command stands in here.
    drives = np.array([reading.drive for reading in driven])
    points[:, int(station.plan.drive == "current")] = drives
    station.envelope.loads = _fit_loads(points, drives > 0, station.undriven)


def _fit_loads(points: Array, is_driven: Array, broken: Array) -> Loads:
    """Fit V = I R (1 + rise P) + R_ground sum(I) to `points` (points, V and mA, heaters).

    With P = V I in mW, this is linear least squares for R and R rise. A heater with under three
    points, or with an unphysical result, gets a constant resistance.
    """
    ground_ohm = _ground_ohm(points, is_driven, broken)
    ground_v = 1e-3 * ground_ohm * points[:, 1].sum(axis=1)
    ohm, rise = np.ones(len(broken)), np.zeros(len(broken))
    for heater in np.flatnonzero(~broken):
        own = is_driven[:, heater]
        volts = points[own, 0, heater] - ground_v[own]
        milliamperes = points[own, 1, heater]
        rows = _design_matrix(volts, milliamperes)
        cold, warming = np.linalg.lstsq(rows, volts, rcond=None)[0]
        if len(rows) < 3 or warming < 0 or cold <= 0:
            cold, warming = rows[:, 0] @ volts / (rows[:, 0] @ rows[:, 0]), 0.0
        ohm[heater], rise[heater] = cold, warming / cold
    ohm[broken] = np.median(ohm[~broken])
    return Loads(ohm, rise, ground_ohm)


def _design_matrix(volts: Array, milliamperes: Array) -> Array:
    """The columns I and I P (in A and A mW), whose coefficients are R and R rise."""
    return np.asarray(1e-3 * np.stack([milliamperes, milliamperes**2 * volts], axis=1))


def _ground_ohm(points: Array, is_driven: Array, broken: Array) -> float:
    """The resistance of the common ground, or 0 if it is not significant.

    By partial regression: each heater's own curve is projected out of its voltages and out of the
    total current, which leaves v and i. Then R_ground = (i . v) / (i . i). This is iterated,
    because the power in a heater's own curve depends on R_ground.
    """
    amperes = 1e-3 * points[:, 1].sum(axis=1)
    ground_ohm = 0.0
    error = np.inf
    for _ in range(3):
        unexplained = []
        for heater in np.flatnonzero(~broken):
            own = is_driven[:, heater]
            volts, milliamperes = points[own, :, heater].T
            rows = _design_matrix(volts - ground_ohm * amperes[own], milliamperes)
            both = np.stack([volts, amperes[own]], axis=1)
            unexplained.append(both - rows @ np.linalg.lstsq(rows, both, rcond=None)[0])
        volts, total = np.concatenate(unexplained).T
        degrees = len(volts) - 2 * len(unexplained) - 1
        if degrees < 2 or total @ total < 1e-6 * amperes.max() ** 2:
            return 0.0
        ground_ohm = float(total @ volts / (total @ total))
        error = np.sqrt(np.sum((volts - ground_ohm * total) ** 2) / degrees / (total @ total))
    return ground_ohm if ground_ohm > max(_GROUND_SIGMAS * error, _LEAST_GROUND_OHM) else 0.0
