"""What arrives on each input of a time tagger."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from drivers.interfaces.device import Array

_FEWEST_TICKS = 20
# The gaps between the tags of a clock differ by less than this share.
_STEADY = 0.02


class InputRate(NamedTuple):
    """`is_clock` tells a laser's sync from a detector, whose clicks come at random."""

    hz: float
    is_clock: bool


def joined(chunks: Iterable[tuple[Array, Array]]) -> tuple[Array, Array]:
    """The times and channels of all `chunks`."""
    listed = [(np.empty(0, np.int64), np.empty(0, np.int16)), *chunks]
    times, channels = zip(*listed, strict=True)
    return np.concatenate(times), np.concatenate(channels)


def rates_of(times_ps: Array, channels: Array, seconds: float) -> dict[int, InputRate]:
    """The rate of each channel that has a tag. That of a clock is precise."""
    rates = {}
    for channel in np.unique(channels).tolist():
        gaps = np.diff(times_ps[channels == channel])
        if len(gaps) >= _FEWEST_TICKS and np.ptp(gaps) < _STEADY * np.median(gaps):
            rates[channel] = InputRate(float(1e12 / gaps.mean()), is_clock=True)
        else:
            rates[channel] = InputRate((len(gaps) + 1) / seconds, is_clock=False)
    return rates
