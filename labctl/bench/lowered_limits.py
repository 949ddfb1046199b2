"""Noticing that a bench's file now allows less than when it was read."""

import numpy as np

from drivers import ConfigError
from labctl.bench.bench import Bench, reloaded
from labctl.errors import InputError


class LimitsLowered(ConfigError):
    """What was checked against the earlier limits may pass the present ones."""


def require_same_or_wider_limits(bench: Bench) -> None:
    """Raise `LimitsLowered` if that has happened. A file that cannot be used now sets no limit."""
    was = bench.chip.power_guard
    before = was.limits()
    if not before:
        return
    try:
        now = reloaded(bench).chip.power_guard
    except (InputError, ConfigError):
        return
    after = now.limits()
    if not after or now.stated_limits() == was.stated_limits():
        return
    is_comparable = now.channels() == was.channels()
    if lowered := [key for key in before if not is_comparable or np.any(after[key] < before[key])]:
        raise LimitsLowered(
            f"{bench.name}: {', '.join(lowered)} has been lowered since the file was read, so "
            "nothing more is driven"
        )
