"""Channel delays, from the peaks of coincidences between time tags."""

import numpy as np

from drivers.device import Array
from drivers.tags import TagRules

_SPAN_PS = 500_000
_MOST_TAGS = 200_000
_MOST_PARTNERS = 64
_LEAST_PEAK = 20


def find_delays(times_ps: Array, channels: Array, rules: TagRules) -> dict[int, int | None]:
    """The delay that aligns each channel with the sync, or else with the first channel.

    It is sought within 500 ns of the declared one, and is None where no peak stands out.
    """
    anchor = rules.channels[0] if rules.sync_channel is None else rules.sync_channel
    declared = {channel: rules.delays_ps.get(channel, 0) for channel in rules.channels}
    marks = times_ps[channels == anchor] + declared[anchor]
    found: dict[int, int | None] = {anchor: declared[anchor]}
    for channel in set(rules.channels) - {anchor}:
        own = times_ps[channels == channel][:_MOST_TAGS] + declared[channel]
        lag = _peak(_lags(own, marks), rules.window_ps)
        found[channel] = None if lag is None else declared[channel] + lag
    return found


def _lags(own: Array, marks: Array) -> Array:
    first, last = np.searchsorted(marks, [own - _SPAN_PS, own + _SPAN_PS])
    nearest = np.searchsorted(marks, own)
    lags = []
    for step in range(-_MOST_PARTNERS, _MOST_PARTNERS):
        inside = (first <= nearest + step) & (nearest + step < last)
        lags.append(marks[nearest[inside] + step] - own[inside])
    return np.sort(np.concatenate(lags))


def _peak(lags: Array, window_ps: int) -> int | None:
    """A pulsed source has a peak for each pulse. Among equal ones, the nearest is taken."""
    if len(lags) < _LEAST_PEAK:
        return None
    starts, ends = (np.searchsorted(lags, lags + side * window_ps / 2) for side in (-1, 1))
    heights = ends - starts
    tallest, background = heights.max(), len(lags) * window_ps / (2 * _SPAN_PS)
    if tallest < max(_LEAST_PEAK, background + 8 * np.sqrt(background)):
        return None
    tall = np.flatnonzero(heights > max(tallest - 6 * np.sqrt(tallest), 0.5 * tallest))
    chosen = tall[np.abs(lags[tall]).argmin()]
    around = lags[np.abs(lags - lags[chosen]) <= window_ps]
    return round(float(np.median(around)))
