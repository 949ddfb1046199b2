"""Detectors that tell the photon number by their rise time: their delays, and checks of those.

More photons give a steeper edge, which crosses the tagger's level earlier. A delay is the time of
a tag minus that of its sync tag, both as recorded. `delays_ps` only places the window around it.
"""

import logging
from collections.abc import Iterable, Mapping
from itertools import pairwise

import numpy as np

from drivers.errors import ConfigError
from drivers.interfaces.device import Array
from drivers.interfaces.thresholds import readings_of
from drivers.tags.pulses import counter_for
from drivers.tags.rules import TagRules

log = logging.getLogger(__name__)

# Rounding both tags moves a delay by up to a tick, which misreads many pulses in fewer ticks.
_AMPLE_TICKS = 4
# Rounding to whole picoseconds spreads the delays of one tick over this much.
_ROUNDING_PS = 2
# Fewer tags cannot show where their peaks are.
_MIN_TAGS = 500
# If one delay occurs this often, its neighbours occur too unless the tagger's ticks forbid them.
_MIN_TAGS_IN_TICK = 50
# More than this share of the tags after the first threshold is more than dark counts explain.
_MAX_LATE_SHARE = 0.1
# Loss leaves single photons in any bucket, so a smaller share means that they read as more.
_MIN_SINGLE_SHARE = 0.02
# Tags are counted in this share of the width of reading 1 or 2, which is well under a peak's width.
_PROBE_SHARE = 0.2
# A threshold lies on a peak if the tags there are this dense, relative to the densest place.
_ON_PEAK = 0.6


def delays_of(
    chunks: Iterable[tuple[Array, Array]], rules: TagRules, sync_period_ps: float | None
) -> Array:
    """The delays in ps (events, buckets) of the events in which a rise-time bucket has a tag.

    The others are left out, since a fast laser has too many. A bucket without a tag in the window,
    or of another kind, has NaN. Heralds and the dead-time veto act as they do in counting.

    Args:
        chunks: The tags as (times in ps, channels), in order of time.
        rules: How they form events. Thresholds are neither needed nor used.
        sync_period_ps: The laser's period, if the tags hold the sync only next to a click.
    """
    found = [np.empty((0, len(rules.buckets)))]
    counter = counter_for(rules, sync_period_ps, on_delays=found.append)
    for times, channels in chunks:
        counter.feed(times, channels)
    counter.finish()
    return np.concatenate(found)


def with_measured_delays(rules: TagRules, measured_ps: Mapping[int, int]) -> dict[int, int]:
    """`measured_ps` as `delays_ps`, except that each rise-time channel keeps its stated window.

    Its measured delay depends on the photon numbers in the light, and a window that followed it
    could leave out a threshold. If its tags were found where they read 0, they are refused.
    """
    delays = dict(measured_ps)
    for channel, bucket in rules.rise_times.items():
        assert rules.sync_channel is not None
        sync_ps = delays.get(rules.sync_channel, 0)
        found_ps = sync_ps - delays.get(channel, 0)
        first_ps, last_ps = rules.window_of(channel)
        latest_ps = bucket.thresholds[0] if bucket.thresholds else last_ps
        if not first_ps <= found_ps <= latest_ps:
            listed = ", ".join(f"{c} = {ps}" for c, ps in sorted(measured_ps.items()) if ps)
            raise ConfigError(
                f"the calibration found the tags of channel {channel} {found_ps} ps after the "
                f"sync, but the bench file counts them from {first_ps} to {latest_ps:.0f} ps. If a "
                "cable has changed since, run `labctl calibrate --drift`. Otherwise write "
                f"delays_ps = {{ {listed} }}, remove the thresholds, and run `labctl pulses`"
            )
        delays[channel] = sync_ps - (first_ps + rules.window_ps // 2)
    return delays


def require_resolved(rules: TagRules, tick_ps: float) -> None:
    """Refuse thresholds that a tagger with that tick cannot part, and warn if it barely can."""
    for channel, bucket in rules.rise_times.items():
        gap_ps = _narrowest_ps(bucket.thresholds or [])
        if gap_ps < tick_ps:
            raise ConfigError(_too_coarse(channel, gap_ps, tick_ps))
        if gap_ps < _AMPLE_TICKS * tick_ps and bucket.readout is None:
            log.warning(
                "channel %d has thresholds only %g ps apart, and the tagger's ticks of %g ps will "
                "misread many pulses. Give its bucket the readout that `labctl pulses` finds",
                *(channel, gap_ps, tick_ps),
            )


def _narrowest_ps(thresholds: list[float]) -> float:
    return min((later - earlier for later, earlier in pairwise(thresholds)), default=np.inf)


def _too_coarse(channel: int, gap_ps: float, tick_ps: float) -> str:
    return (
        f"channel {channel} has thresholds {gap_ps:g} ps apart, but the tagger's times come in "
        f"ticks of {tick_ps:g} ps, so it cannot tell those photon numbers apart"
    )


def threshold_mistakes(delays_ps: Array, rules: TagRules) -> list[str]:
    """Signs that thresholds do not suit `delays_ps` (events, buckets), from `delays_of`."""
    mistakes = []
    for bucket, column in zip(rules.buckets, delays_ps.T, strict=True):
        delays = np.sort(column[~np.isnan(column)])
        if bucket.thresholds is None or len(delays) < _MIN_TAGS:
            continue
        channel, gap_ps = bucket.channels[0], _narrowest_ps(bucket.thresholds)
        if gap_ps < (tick_ps := _tick_ps(delays)):
            mistakes.append(_too_coarse(channel, gap_ps, tick_ps))
        elif sign := _sign_of_a_shift(delays, bucket.thresholds, tick_ps):
            mistakes.append(
                f"on channel {channel}, {sign}. A cable, the bias or the trigger level may have "
                "changed: run `labctl pulses` to find the thresholds again"
            )
    return mistakes


def _tick_ps(delays: Array) -> float:
    """The step from the most common of `delays` to the next that occurs, or 0 if none shows."""
    values, tags = np.unique(delays, return_counts=True)
    steps = np.abs(values - values[tags.argmax()])
    steps = steps[steps > _ROUNDING_PS]
    if tags.max() < _MIN_TAGS_IN_TICK or not len(steps) or steps.min() == _ROUNDING_PS + 1:
        return 0.0
    return float(steps.min())


def _sign_of_a_shift(delays: Array, thresholds: list[float], tick_ps: float) -> str | None:
    """What shows that the peaks of the sorted `delays` have moved against the `thresholds`."""
    readings = readings_of(delays, thresholds, falling=True)
    if (late := np.mean(readings == 0)) > _MAX_LATE_SHARE:
        return f"{late:.0%} of the tags come after the first threshold, and read as no photon"
    if (single := np.mean(readings == 1)) < _MIN_SINGLE_SHARE:
        return f"only {single:.1%} of the tags read as one photon"
    reach_ps = _PROBE_SHARE * _narrowest_ps(thresholds[:3]) / 2
    if not tick_ps < reach_ps < np.inf:
        return None

    def tags_around(centres: Array | float) -> Array:
        before = np.searchsorted(delays, centres - reach_ps)
        return np.asarray(np.searchsorted(delays, centres + reach_ps) - before)

    if tags_around(thresholds[1]) > _ON_PEAK * tags_around(delays).max():
        return f"the threshold at {thresholds[1]:g} ps lies on a peak of the delays"
    return None
