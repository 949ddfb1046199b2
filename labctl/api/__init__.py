"""What the commands do, as functions. `labctl` re-exports these names."""

from labctl.api.analysing import analyze
from labctl.api.browsing import load_result, load_run, runs
from labctl.api.calibrating import calibrate, refit_calibration
from labctl.api.calibrations import (
    adopt_calibration,
    calibrations,
    export_calibration,
    import_calibration,
    load_calibration,
)
from labctl.api.checking import check, make_safe
from labctl.api.exporting import backup, export
from labctl.api.importing import import_counts
from labctl.api.measuring import resume, run
from labctl.api.planning import Plan, plan
from labctl.errors import InputError, StoreError
from labctl.experiment import Experiment
from labctl.reconstruct import Result

__all__ = [
    "Experiment",
    "InputError",
    "Plan",
    "Result",
    "StoreError",
    "adopt_calibration",
    "analyze",
    "backup",
    "calibrate",
    "calibrations",
    "check",
    "export",
    "export_calibration",
    "import_calibration",
    "import_counts",
    "load_calibration",
    "load_result",
    "load_run",
    "make_safe",
    "plan",
    "refit_calibration",
    "resume",
    "run",
    "runs",
]
