"""From counts to a state, as pure functions over arrays."""

from labctl.reconstruct.analysis import reconstruct
from labctl.reconstruct.data import Data, Options
from labctl.reconstruct.estimators import ESTIMATORS
from labctl.reconstruct.result import Result

__all__ = ["ESTIMATORS", "Data", "Options", "Result", "reconstruct"]
