"""Each heater's I-V curve, taken in steps so that the limits tighten before the drive rises."""

import math

import numpy as np

from calibration.station import Station
from drivers import BenchError, ConfigError
from drivers.device import Array
from drivers.limits import Loads

_FIRST_STEP = 0.1
_STEPS = (0.3, 0.5, 0.7, 0.9)
# A heater this far from the others' current is open or shorted.
_OUTLIER = 20.0
_LEAST_MA = 0.01


def measure_loads(station: Station, known: Loads | None) -> None:
    """Set the station's `loads` and `undriven`. `known` serves a source that cannot measure."""
    envelope = station.envelope
    heaters = len(envelope.channels)
    envelope.loads, envelope.excess = None, np.ones(heaters)
    _, idle = station.electrical("electrical/idle", np.zeros(heaters))
    if idle is None:
        if known is None:
            raise ConfigError(
                "the heater source cannot measure, so it cannot find the resistances; "
                "give them first with `labctl calibration import TABLE.csv`"
            )
        envelope.loads = known
        return
    driven, points = int(envelope.drive == "current"), []

    def add_point(name: str, drive: Array) -> Array:
        drive, measured = station.electrical(f"electrical/{name}", drive)
        assert measured is not None
        found = np.maximum(measured - idle, 0)
        # The model has to predict the power from the command, so the command stands in here.
        point = found * (drive > 0)
        point[driven] = drive
        points.append(point)
        return np.asarray(found)

    volts, milliamperes = add_point("first", station.bearable(_FIRST_STEP))
    if np.median(milliamperes) < _LEAST_MA:
        raise BenchError("most heaters draw no current: is the chip connected to the source?")
    ohm = np.maximum(volts, 1e-6) / np.maximum(milliamperes, 1e-9)
    station.undriven = np.abs(np.log(ohm / np.median(ohm))) > np.log(_OUTLIER)
    envelope.loads = _fit(np.array(points), station.undriven)
    for step in _STEPS:
        drive = step * envelope.ceiling * ~station.undriven
        groups = min(math.ceil(envelope.power_mw(drive).sum() / (0.6 * station.total_mw)), heaters)
        for group in range(groups):
            share = envelope.power_mw(drive) * (np.arange(heaters) % groups == group)
            allowed = station.within_total(share / 0.8) * 0.8
            add_point(f"{step}/{group}", station.loads.drive_for(allowed, envelope.drive))
        envelope.loads = _fit(np.array(points), station.undriven)


def _fit(points: Array, broken: Array) -> Loads:
    """V = I R (1 + rise P) through `points` (points, V and mA, heaters)."""
    ohm, rise = np.ones(len(broken)), np.zeros(len(broken))
    for heater in np.flatnonzero(~broken):
        volts, milliamperes = points[:, :, heater].T
        rows = 1e-3 * np.stack([milliamperes, milliamperes**2 * volts], axis=1)
        cold, warming = np.linalg.lstsq(rows, volts, rcond=None)[0]
        if len(points) < 3 or warming < 0 or cold <= 0:
            cold, warming = rows[:, 0] @ volts / (rows[:, 0] @ rows[:, 0]), 0.0
        ohm[heater], rise[heater] = cold, warming / cold
    ohm[broken] = np.median(ohm[~broken])
    return Loads(ohm, rise)
