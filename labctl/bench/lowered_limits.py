"""Noticing that a bench's file now allows less than when it was read."""

import numpy as np

from calibration.chip.heater_chip import HeaterChip
from drivers import ConfigError
from labctl.bench.bench import Bench, reloaded
from labctl.errors import InputError


class LimitsLowered(ConfigError):
    """What was checked against the earlier limits may pass the present ones."""


def require_same_or_wider_limits(bench: Bench) -> None:
    """Raise `LimitsLowered` if that has happened. A file that cannot be used now sets no limit."""
    if not isinstance(was := bench.chip, HeaterChip):
        return
    try:
        now = reloaded(bench).chip
    except (InputError, ConfigError):
        return
    if not isinstance(now, HeaterChip) or now.config.limits == was.config.limits:
        return
    before, after = _limits_of(was), _limits_of(now)
    is_comparable = now.channels == was.channels
    if lowered := [key for key in before if not is_comparable or np.any(after[key] < before[key])]:
        raise LimitsLowered(
            f"{bench.name}: {', '.join(lowered)} has been lowered since the file was read, so "
            "nothing more is driven"
        )


def _limits_of(chip: HeaterChip) -> dict[str, np.ndarray | float]:
    envelope = chip.bank.envelope
    return {
        "max_voltage_v": envelope.voltage_v,
        "max_current_ma": envelope.current_ma,
        "max_total_power_mw": envelope.limits.max_total_power_mw,
        "the slew limit": round(envelope.pace.step / envelope.pace.pause_s, 9),
    }
