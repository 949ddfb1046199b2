"""Runs in SQLite. Raw counts are only ever added; analyses are added beside them."""

from labctl.store.database import Database
from labctl.store.records import Measurement, Run, RunSummary
from labctl.store.runs import RunStore

__all__ = ["Database", "Measurement", "Run", "RunStore", "RunSummary"]
