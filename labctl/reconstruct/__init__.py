"""State reconstruction: from a run's counts to a state with error bars, as pure functions.

`reconstruct` takes the `Data` of a run and gives a `Result`. Start with `analysis.state`, which
runs an estimator and gathers its errors and warnings.

May import: within labctl, only `errors`, `physics`, `progress`, `scan_table` and `schedules`; never
calibration or drivers.
"""

from labctl.reconstruct.analysis.state import reconstruct
from labctl.reconstruct.data import Data, Options
from labctl.reconstruct.estimators.table import ESTIMATORS
from labctl.reconstruct.result import Result

__all__ = ["ESTIMATORS", "Data", "Options", "Result", "reconstruct"]
