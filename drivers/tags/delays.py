"""Channel delays, from the peaks of coincidences between time tags."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from drivers.interfaces.device import Array
from drivers.tags.rules import TagRules

_SPAN_PS = 500_000
_MOST_TAGS = 200_000
_MOST_PARTNERS = 64
_LEAST_PEAK = 20
# A peak differs from others by more than this many standard deviations, or it is one of them.
_STANDS_OUT = 6


class _Peak(NamedTuple):
    """`is_certain` is false for the nearest of a pulsed source's equal peaks.

    `evidence` is the height of the tallest peak that was seen with it.
    """

    lag_ps: int
    is_certain: bool
    evidence: int


def find_delays(
    times_ps: Array, channels: Array, rules: TagRules, sync_period_ps: float | None = None
) -> dict[int, int | None]:
    """The delay that aligns each channel with the sync or first herald, or else the first channel.

    It is sought within 500 ns of the declared one, and is None where no peak stands out.
    `sync_period_ps` is given if the tags hold the sync only next to a click.
    """
    anchor = (rules.triggers or rules.channels)[0]
    declared = {channel: rules.delays_ps.get(channel, 0) for channel in rules.channels}
    aligned = {anchor: declared[anchor]}
    for channel in rules.channels:
        if channel == anchor:
            continue
        own = times_ps[channels == channel][:_MOST_TAGS] + declared[channel]
        partners = {other: times_ps[channels == other] + delay for other, delay in aligned.items()}
        if best := _best_peak(own, partners, rules, sync_period_ps):
            aligned[channel] = declared[channel] + best.lag_ps
    return {channel: aligned.get(channel) for channel in rules.channels}


def _best_peak(
    own: Array, partners: dict[int, Array], rules: TagRules, sync_period_ps: float | None
) -> _Peak | None:
    """The first certain peak with one of the aligned channels, or else the best supported one.

    A laser's sync cannot tell one pulse from the next, but another detector can. A dim channel
    may need all the other detectors together.
    """
    candidates = list(partners.values())
    detectors = [tags for channel, tags in partners.items() if channel not in rules.triggers]
    if len(detectors) > 1:
        candidates.append(np.sort(np.concatenate(detectors)))
    doubtful = []
    if sync_period_ps is not None and rules.sync_channel is not None:
        sync = candidates.pop(0)
        if peak := _peak_of_any_pulse(own, sync, sync_period_ps, rules.window_ps):
            doubtful.append(peak)
    for marks in candidates:
        if peak := _peak(_lags(own, marks), rules.window_ps):
            if peak.is_certain:
                return peak
            doubtful.append(peak)
    return max(doubtful, key=lambda peak: peak.evidence, default=None)


def _peak_of_any_pulse(own: Array, sync: Array, period_ps: float, window_ps: int) -> _Peak | None:
    """The lag to the nearest pulse, from a sync that was recorded only next to a click."""
    if not (len(own) and len(sync)):
        return None
    nearby = sync[np.minimum(np.searchsorted(sync, own - period_ps), len(sync) - 1)]
    lags = (nearby - own + period_ps / 2) % period_ps - period_ps / 2
    around = np.sort(np.concatenate([lags - period_ps, lags, lags + period_ps]))
    width_ps = round(min(window_ps, period_ps / 2))
    heights = _heights(around, lags, width_ps)
    background = len(lags) * width_ps / period_ps
    if heights.max() < max(_LEAST_PEAK, background + 8 * np.sqrt(background)):
        return None
    inside = around[np.abs(around - lags[heights.argmax()]) <= width_ps / 2]
    return _Peak(round(np.median(inside)), is_certain=False, evidence=int(heights.max()))


def _lags(own: Array, marks: Array) -> Array:
    first, last = np.searchsorted(marks, [own - _SPAN_PS, own + _SPAN_PS])
    nearest = np.searchsorted(marks, own)
    lags = []
    for step in range(-_MOST_PARTNERS, _MOST_PARTNERS):
        inside = (first <= nearest + step) & (nearest + step < last)
        lags.append(marks[nearest[inside] + step] - own[inside])
    return np.sort(np.concatenate(lags))


def _peak(lags: Array, window_ps: int) -> _Peak | None:
    """The peak of photons that were emitted together.

    A pulsed source has a peak for each pulse. The true one is taller than the rest for a pair
    source. For a fixed number of photons it is lower, because each is detected only once.
    """
    places = _places_of_peaks(lags, window_ps)
    if not len(places):
        return None
    heights = _heights(lags, places, window_ps)
    tallest, place = int(heights.max()), places[heights.argmax()]
    # The next highest may be just too low to have counted as a peak.
    elsewhere = lags[np.abs(lags - place) > 2 * window_ps]
    second = _heights(lags, elsewhere, window_ps).max(initial=0)
    if tallest - second > _STANDS_OUT * np.sqrt(tallest + second):
        return _Peak(round(place), is_certain=True, evidence=tallest)
    if len(places) > 1:
        places = _with_gaps_filled(places)
    if len(places) > 2:
        oddness = _oddness(_heights(lags, places, window_ps))
        if oddness.max() > _STANDS_OUT:
            return _Peak(round(places[oddness.argmax()]), is_certain=True, evidence=tallest)
    return _Peak(round(places[np.abs(places).argmin()]), is_certain=False, evidence=tallest)


def _oddness(heights: Array) -> Array:
    """By how many standard deviations each height differs from those of the peaks around it."""
    around = [np.append(heights[:i][-2:], heights[i + 1 :][:2]) for i in range(len(heights))]
    usual = np.array([np.median(each) for each in around])
    # The square root of a count has the standard deviation 1/2.
    return np.asarray(2 * np.abs(np.sqrt(heights) - np.sqrt(usual)))


def _heights(lags: Array, places: Array, window_ps: int) -> Array:
    """The coincidences in a window around each of `places`."""
    starts, ends = (np.searchsorted(lags, places + side * window_ps / 2) for side in (-1, 1))
    return np.asarray(ends - starts)


def _places_of_peaks(lags: Array, window_ps: int) -> Array:
    """The centre of each stretch of lags that rises clearly above the background."""
    background = len(lags) * window_ps / (2 * _SPAN_PS)
    least = max(_LEAST_PEAK, background + 8 * np.sqrt(background))
    raised = lags[_heights(lags, lags, window_ps) >= least]
    stretches = np.split(raised, 1 + np.flatnonzero(np.diff(raised) > window_ps))
    places = np.array([np.median(stretch) for stretch in stretches if len(stretch)])
    # The end of the search may have cut off part of a peak.
    return np.asarray(places[np.abs(places) < _SPAN_PS - window_ps])


def _with_gaps_filled(places: Array) -> Array:
    """`places`, and those between them where a pulse has left no peak."""
    period = np.diff(places).min()
    filled = [
        np.linspace(start, end, round((end - start) / period), endpoint=False)
        for start, end in pairwise(places)
    ]
    return np.concatenate([*filled, places[-1:]])
