"""From counts to a state, as pure functions over arrays."""

from labctl.reconstruct.analysis.state import reconstruct
from labctl.reconstruct.data import Data, Options
from labctl.reconstruct.estimators.table import ESTIMATORS
from labctl.reconstruct.result import Result

__all__ = ["ESTIMATORS", "Data", "Options", "Result", "reconstruct"]
