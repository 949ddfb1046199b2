"""The public functions, which `labctl` re-exports and the commands call.

`measurement` plans and runs experiments, `bench` works on the instruments between runs, `jobs`
queues both, and `stored` works on the database. Start with `run` in `measurement/measuring.py`.
Each module is imported on first use, so that listing runs does not wait for SciPy or Matplotlib.

May import: within labctl, only `acquire`, `bench`, `calibrating`, `checks`, `command_start`,
`display`, `errors`, `experiment`, `files`, `formats`, `metadata`, `physics`, `plain_numbers`,
`program`, `progress`, `reconstruct`, `safety`, `schedules`, `status` and `store`.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from labctl.api.bench.aligning import align
    from labctl.api.bench.calibrating import calibrate, refit_calibration
    from labctl.api.bench.checking import check, make_safe
    from labctl.api.bench.connecting import ConnectedBench, connect
    from labctl.api.bench.pulses import pulses, record_pulses
    from labctl.api.bench.steering import pause, stop, unpause
    from labctl.api.jobs.queueing import queue, queued, unqueue
    from labctl.api.measurement.measuring import resume, run
    from labctl.api.measurement.plan_record import Plan
    from labctl.api.measurement.planning import plan
    from labctl.api.stored.analysing import analyze
    from labctl.api.stored.browsing import add_note, load_result, load_run
    from labctl.api.stored.calibrations import (
        adopt_calibration,
        calibrations,
        export_calibration,
        import_calibration,
        load_calibration,
    )
    from labctl.api.stored.comparing import compare
    from labctl.api.stored.describing import set_metadata
    from labctl.api.stored.exporting import backup, export, import_archive
    from labctl.api.stored.importing import import_counts
    from labctl.api.stored.layouts import layout
    from labctl.api.stored.listing import runs
    from labctl.api.stored.qutip_states import to_qutip
    from labctl.api.stored.reporting import calibration_figures, calibration_report, figures, report
    from labctl.api.stored.tabulating import results
    from labctl.api.stored.writing_up import methods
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
    "layout",
    "load_calibration",
    "load_result",
    "load_run",
    "make_safe",
    "methods",
    "pause",
    "plan",
    "pulses",
    "queue",
    "queued",
    "record_pulses",
    "refit_calibration",
    "report",
    "results",
    "resume",
    "run",
    "runs",
    "set_metadata",
    "stop",
    "to_qutip",
    "unpause",
    "unqueue",
]

_NAMES_BY_MODULE = {
    "api.bench.aligning": "align",
    "api.stored.analysing": "analyze",
    "api.stored.browsing": "add_note load_result load_run",
    "api.bench.calibrating": "calibrate refit_calibration",
    "api.bench.checking": "check make_safe",
    "api.stored.comparing": "compare",
    "api.bench.connecting": "ConnectedBench connect",
    "api.stored.describing": "set_metadata",
    "api.stored.exporting": "backup export import_archive",
    "api.stored.importing": "import_counts",
    "api.stored.layouts": "layout",
    "api.stored.listing": "runs",
    "api.measurement.measuring": "resume run",
    "api.measurement.plan_record": "Plan",
    "api.measurement.planning": "plan",
    "api.bench.pulses": "pulses record_pulses",
    "api.jobs.queueing": "queue queued unqueue",
    "api.stored.qutip_states": "to_qutip",
    "api.stored.reporting": "calibration_figures calibration_report figures report",
    "api.bench.steering": "pause stop unpause",
    "api.stored.tabulating": "results",
    "api.stored.writing_up": "methods",
    "api.stored.calibrations": (
        "adopt_calibration calibrations export_calibration import_calibration load_calibration"
    ),
    "errors": "InputError Stopped StoreError",
    "experiment": "Experiment",
    "reconstruct": "Result",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        for module, names in _NAMES_BY_MODULE.items():
            if name in names.split():
                return getattr(import_module(f"labctl.{module}"), name)
        raise AttributeError(f"module 'labctl.api' has no attribute {name!r}")
