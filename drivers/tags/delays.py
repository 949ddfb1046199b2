"""Channel delays, from the peaks in the cross-correlation of two channels' time tags.

A lag is the time of a reference channel's tag minus that of a tag of the channel being aligned.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from drivers.interfaces.device import Array
from drivers.tags.rules import TagRules

# Lags are searched this far either way: about 100 m of fibre or cable.
_SPAN_PS = 500_000
# The tags of a channel that are used. More find a fainter peak, but cost time and memory.
_MAX_TAGS = 200_000
# Reference tags paired with a tag, on each side. An 80 MHz sync has 40 within the span.
_MAX_PARTNERS = 64
# On a faint background the Gaussian test fails, so a peak also needs this many coincidences.
_MIN_PEAK_COUNTS = 20
# Standard deviations by which the true peak must differ from the others. Fewer risk a wrong pulse.
_DISTINCT_SIGMAS = 6
# Standard deviations of a peak above the background. It is high because many lags are tried.
_PEAK_SIGMAS = 8


class _Peak(NamedTuple):
    """A peak of coincidences at `lag_ps`.

    `is_certain` is false if it is only the nearest of a pulsed source's equal peaks.
    `tallest_height` is the height of the tallest peak in the same cross-correlation.
    """

    lag_ps: int
    is_certain: bool
    tallest_height: int


def find_delays(
    times_ps: Array, channels: Array, rules: TagRules, sync_period_ps: float | None = None
) -> dict[int, int | None]:
    """The delay that aligns each channel with the sync or first herald, or else the first channel.

    It is sought within 500 ns of the declared one, and is None where no peak stands out.

    Args:
        times_ps, channels: The tags (tags,), in order of time.
        rules: The channels, their declared delays and the window.
        sync_period_ps: The laser's period, if the tags hold the sync only next to a click.
    """
    anchor = (rules.triggers or rules.channels)[0]
    declared = {channel: rules.delays_ps.get(channel, 0) for channel in rules.channels}
    aligned = {anchor: declared[anchor]}
    for channel in rules.channels:
        if channel == anchor:
            continue
        own = times_ps[channels == channel][:_MAX_TAGS] + declared[channel]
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
    uncertain = []
    if sync_period_ps is not None and rules.sync_channel is not None:
        sync = candidates.pop(0)
        if peak := _peak_of_any_pulse(own, sync, sync_period_ps, rules.window_ps):
            uncertain.append(peak)
    for reference in candidates:
        if peak := _peak(_lags(own, reference), rules.window_ps):
            if peak.is_certain:
                return peak
            uncertain.append(peak)
    return max(uncertain, key=lambda peak: peak.tallest_height, default=None)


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
    if heights.max() < _peak_threshold(background):
        return None
    inside = around[np.abs(around - lags[heights.argmax()]) <= width_ps / 2]
    return _Peak(round(np.median(inside)), is_certain=False, tallest_height=int(heights.max()))


def _peak_threshold(background: float) -> float:
    """The least height of a peak, above a Poisson background with that mean per window."""
    return float(max(_MIN_PEAK_COUNTS, background + _PEAK_SIGMAS * np.sqrt(background)))


def _lags(own: Array, reference: Array) -> Array:
    """The sorted lags, reference - own, of the pairs of tags within `_SPAN_PS` of each other."""
    first, last = np.searchsorted(reference, [own - _SPAN_PS, own + _SPAN_PS])
    nearest = np.searchsorted(reference, own)
    lags = []
    for step in range(-_MAX_PARTNERS, _MAX_PARTNERS):
        inside = (first <= nearest + step) & (nearest + step < last)
        lags.append(reference[nearest[inside] + step] - own[inside])
    return np.sort(np.concatenate(lags))


def _peak(lags: Array, window_ps: int) -> _Peak | None:
    """The peak of photons that were emitted together.

    A pulsed source has a peak for each pulse. The true one is taller than the rest for a pair
    source: h1 - h2 > `_DISTINCT_SIGMAS` sqrt(h1 + h2) for the two greatest heights. For a fixed
    number of photons it is lower, because each is detected only once, and `_z_scores` finds it.
    """
    centres = _peak_centres(lags, window_ps)
    if not len(centres):
        return None
    heights = _heights(lags, centres, window_ps)
    tallest, tallest_lag = int(heights.max()), centres[heights.argmax()]
    # The next highest may be just too low to have counted as a peak.
    elsewhere = lags[np.abs(lags - tallest_lag) > 2 * window_ps]
    second = _heights(lags, elsewhere, window_ps).max(initial=0)
    if tallest - second > _DISTINCT_SIGMAS * np.sqrt(tallest + second):
        return _Peak(round(tallest_lag), is_certain=True, tallest_height=tallest)
    if len(centres) > 1:
        centres = _with_gaps_filled(centres)
    if len(centres) > 2:
        z_scores = _z_scores(_heights(lags, centres, window_ps))
        if z_scores.max() > _DISTINCT_SIGMAS:
            return _Peak(round(centres[z_scores.argmax()]), is_certain=True, tallest_height=tallest)
    return _Peak(round(centres[np.abs(centres).argmin()]), is_certain=False, tallest_height=tallest)


def _z_scores(heights: Array) -> Array:
    """By how many standard deviations each height h differs from the peaks around it.

        z = 2 |sqrt(h) - sqrt(m)|,   m = the median of up to two peaks on each side

    The square root stabilises the variance: for a Poisson count its standard deviation is 1/2.
    """
    around = [np.append(heights[:i][-2:], heights[i + 1 :][:2]) for i in range(len(heights))]
    usual = np.array([np.median(each) for each in around])
    return np.asarray(2 * np.abs(np.sqrt(heights) - np.sqrt(usual)))


def _heights(lags: Array, centres: Array, window_ps: int) -> Array:
    """The coincidences in a window around each of `centres`."""
    starts, ends = (np.searchsorted(lags, centres + side * window_ps / 2) for side in (-1, 1))
    return np.asarray(ends - starts)


def _peak_centres(lags: Array, window_ps: int) -> Array:
    """The centre of each stretch of lags that rises clearly above the background."""
    background = len(lags) * window_ps / (2 * _SPAN_PS)
    raised = lags[_heights(lags, lags, window_ps) >= _peak_threshold(background)]
    stretches = np.split(raised, 1 + np.flatnonzero(np.diff(raised) > window_ps))
    centres = np.array([np.median(stretch) for stretch in stretches if len(stretch)])
    # The end of the search may have cut off part of a peak.
    return np.asarray(centres[np.abs(centres) < _SPAN_PS - window_ps])


def _with_gaps_filled(centres: Array) -> Array:
    """`centres`, and the lags between them at which a pulse has left no peak."""
    period = np.diff(centres).min()
    filled = [
        np.linspace(start, end, round((end - start) / period), endpoint=False)
        for start, end in pairwise(centres)
    ]
    return np.concatenate([*filled, centres[-1:]])
