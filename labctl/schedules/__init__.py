"""Which configurations to measure."""

from labctl.schedules.schedule import Schedule

__all__ = ["Schedule"]
