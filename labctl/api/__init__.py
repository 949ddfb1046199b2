"""What the commands do, as functions. `labctl` re-exports these names.

Each module is imported on first use, so that listing runs does not wait for SciPy or Matplotlib.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from labctl.api.aligning import align
    from labctl.api.analysing import analyze
    from labctl.api.browsing import add_note, load_result, load_run
    from labctl.api.calibrating import calibrate, refit_calibration
    from labctl.api.checking import check, make_safe
    from labctl.api.comparing import compare
    from labctl.api.connecting import ConnectedBench, connect
    from labctl.api.exporting import backup, export, import_archive
    from labctl.api.importing import import_counts
    from labctl.api.listing import runs
    from labctl.api.measuring import resume, run
    from labctl.api.planning import Plan, plan
    from labctl.api.queueing import queue, queued, unqueue
    from labctl.api.reporting import calibration_figures, calibration_report, figures, report
    from labctl.api.steering import pause, stop, unpause
    from labctl.api.stored_calibrations import (
        adopt_calibration,
        calibrations,
        export_calibration,
        import_calibration,
        load_calibration,
    )
    from labctl.errors import InputError, Stopped, StoreError
    from labctl.experiment import Experiment
    from labctl.reconstruct import Result

__all__ = [
    "ConnectedBench",
    "Experiment",
    "InputError",
    "Plan",
    "Result",
    "Stopped",
    "StoreError",
    "add_note",
    "adopt_calibration",
    "align",
    "analyze",
    "backup",
    "calibrate",
    "calibration_figures",
    "calibration_report",
    "calibrations",
    "check",
    "compare",
    "connect",
    "export",
    "export_calibration",
    "figures",
    "import_archive",
    "import_calibration",
    "import_counts",
    "load_calibration",
    "load_result",
    "load_run",
    "make_safe",
    "pause",
    "plan",
    "queue",
    "queued",
    "refit_calibration",
    "report",
    "resume",
    "run",
    "runs",
    "stop",
    "unpause",
    "unqueue",
]

_HOMES = {
    "api.aligning": "align",
    "api.analysing": "analyze",
    "api.browsing": "add_note load_result load_run",
    "api.calibrating": "calibrate refit_calibration",
    "api.checking": "check make_safe",
    "api.comparing": "compare",
    "api.connecting": "ConnectedBench connect",
    "api.exporting": "backup export import_archive",
    "api.importing": "import_counts",
    "api.listing": "runs",
    "api.measuring": "resume run",
    "api.planning": "Plan plan",
    "api.queueing": "queue queued unqueue",
    "api.reporting": "calibration_figures calibration_report figures report",
    "api.steering": "pause stop unpause",
    "api.stored_calibrations": (
        "adopt_calibration calibrations export_calibration import_calibration load_calibration"
    ),
    "errors": "InputError Stopped StoreError",
    "experiment": "Experiment",
    "reconstruct": "Result",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        for home, names in _HOMES.items():
            if name in names.split():
                return getattr(import_module(f"labctl.{home}"), name)
        raise AttributeError(f"module 'labctl.api' has no attribute {name!r}")
