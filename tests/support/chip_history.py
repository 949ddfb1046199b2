"""A few simulated calibrations, and copies that differ from them in known ways at no cost."""

import functools
import shutil
import tempfile
from pathlib import Path
from uuid import uuid4

import numpy as np

import labctl
from labctl.api.shared import open_calibrations
from sim_backend.scoring import specimen_bench
from tests.support.shared import calibrated_database


def _loaded(bench, **options):
    with tempfile.TemporaryDirectory() as folder:
        copy = shutil.copy(calibrated_database(bench, **options), Path(folder, "copy.db"))
        return labctl.load_calibration(db=copy)


@functools.cache
def by_photons():
    """6 modes with a detector on each output, and photons in the inputs 0 and 1."""
    return _loaded("sim:lab", light="photons")


@functools.cache
def by_laser():
    """4 modes, with a phase reference and without detectors."""
    return _loaded(specimen_bench(4), detectors=False)


@functools.cache
def with_dead_heater():
    """The chip of `by_laser`, whose heater 5 moves no phase."""
    return _loaded(specimen_bench(4, dead_heaters=[5], dead_as="cold"), seed=0, detectors=False)


def later(calibration, hours, model=None, **changes):
    """A copy of `calibration`, made `hours` after it. `model` has the changes of its model."""
    changed = calibration.model.changed(**model or {})
    own = {"uuid": uuid4().hex, "created_at": calibration.created_at + 3600 * hours}
    return calibration.model_copy(update=own | {"model": changed} | changes)


def refreshed(calibration, hours, rad, **changes):
    """A refresh that finds each live heater's offset `rad` further on, and keeps the detectors."""
    model = calibration.model
    offsets = (model.offset_rad + rad * model.live) % (2 * np.pi)
    own = {"method": "drift", "problems": [], "fringes": []}
    return later(calibration, hours, {"offset_rad": offsets}, **own | changes)


def failed(calibration):
    """`calibration` with a validation whose fidelities are far too low."""
    low = {"amplitude_fidelity": [0.8, 0.9], "reference_fidelity": [], "passed": False}
    validation = calibration.validation.model_copy(update=low)
    return calibration.model_copy(update={"validation": validation})


def store(*calibrations, db=None):
    """Store them, adopt each that has passed, and return their numbers."""
    with open_calibrations(db, create=True) as stored, stored.database.writing():
        return [
            stored.add(each, adopt=bool(each.validation and each.validation.passed))
            for each in calibrations
        ]
