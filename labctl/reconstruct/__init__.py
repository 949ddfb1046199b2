"""From counts to a state, as pure functions over arrays."""

from labctl.reconstruct.analysis import DEFAULT_ESTIMATOR, ESTIMATORS, reconstruct
from labctl.reconstruct.data import Data, Options
from labctl.reconstruct.result import Result

__all__ = ["DEFAULT_ESTIMATOR", "ESTIMATORS", "Data", "Options", "Result", "reconstruct"]
