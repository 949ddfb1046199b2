"""Noticing that a bench's file now allows less than when it was read."""

import numpy as np

from drivers import ConfigError
from labctl.bench.bench import Bench, reloaded
from labctl.errors import InputError


class LimitsLowered(ConfigError):
    """A limit has been lowered, so drives that were checked earlier may exceed it."""


def require_same_or_wider_limits(bench: Bench) -> None:
    """Reread the bench file, and raise if a limit is lower. An unusable file is ignored."""
    old_guard = bench.chip.power_guard
    before = old_guard.limits()
    if not before:
        return
    try:
        new_guard = reloaded(bench).chip.power_guard
    except (InputError, ConfigError):
        return
    after = new_guard.limits()
    if not after or new_guard.stated_limits() == old_guard.stated_limits():
        return
    is_comparable = new_guard.channels() == old_guard.channels()
    if lowered := [key for key in before if not is_comparable or np.any(after[key] < before[key])]:
        raise LimitsLowered(
            f"{bench.name}: {', '.join(lowered)} has been lowered since the file was read, so "
            "nothing more is driven"
        )
