"""What the commands do, as functions. `labctl` re-exports these names."""

from labctl.api.analysing import analyze, import_counts
from labctl.api.browsing import load_result, load_run, runs
from labctl.api.exporting import export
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
    "analyze",
    "export",
    "import_counts",
    "load_result",
    "load_run",
    "plan",
    "resume",
    "run",
    "runs",
]
