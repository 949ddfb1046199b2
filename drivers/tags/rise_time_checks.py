"""Finding thresholds that do not suit a rise-time detector, from a sample of its tags."""

import numpy as np

from drivers.interfaces.device import Array
from drivers.interfaces.thresholds import readings_of
from drivers.tags.checks import Remark
from drivers.tags.rise_times import delays_of, narrowest_ps, too_coarse
from drivers.tags.rules import TagRules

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
# Fewer tags between the windows give no useful rate, and a few come from the sample's ends.
_MIN_BACKGROUND_TAGS = 20
# With that many tags, chance hardly makes a rate this many times the true one.
_BACKGROUND_FACTOR = 2


def rise_time_remarks(
    times_ps: Array, channels: Array, rules: TagRules, sync_period_ps: float | None
) -> list[Remark]:
    """Remarks on thresholds that the tagger cannot resolve, or from which the peaks have moved.

    There is also one on background tags that a bucket's `dark_rate_hz` does not account for.

    Args:
        times_ps, channels: A sample of tags (tags,), in order of time.
        rules: The configuration to check.
        sync_period_ps: The laser's period, if the tags hold the sync only next to a click.
    """
    if not rules.rise_times:
        return []
    remarks = []
    delays_ps = delays_of([(times_ps, channels)], rules, sync_period_ps)
    for bucket, column in zip(rules.buckets, delays_ps.T, strict=True):
        delays = np.sort(column[~np.isnan(column)])
        if bucket.thresholds is None or len(delays) < _MIN_TAGS:
            continue
        channel, gap_ps = bucket.channels[0], narrowest_ps(bucket.thresholds)
        if gap_ps < (tick_ps := _tick_ps(delays)):
            remarks.append(Remark(True, too_coarse(channel, gap_ps, tick_ps)))
        elif sign := _sign_of_a_shift(delays, bucket.thresholds, tick_ps):
            text = (
                f"on channel {channel}, {sign}. A cable, the bias or the trigger level may have "
                "changed: run `labctl pulses` to find the thresholds again"
            )
            remarks.append(Remark(True, text))
        elif background_hz := _unstated_background_hz(
            times_ps, channels, rules, channel, sync_period_ps
        ):
            text = (
                f"channel {channel} has about {background_hz:,.0f} tags/s between its windows. "
                "Such tags read as any number of photons, so give that as its dark_rate_hz"
            )
            remarks.append(Remark(False, text))
    return remarks


def _unstated_background_hz(
    times_ps: Array, channels: Array, rules: TagRules, channel: int, sync_period_ps: float | None
) -> float | None:
    """The rate of `channel`'s tags outside every window, if it is well above its dark rate."""
    bucket, span_ps = rules.rise_times[channel], float(times_ps[-1] - times_ps[0])
    alone = {"buckets": [bucket], "herald_channels": [], "dead_time_ps": 0}
    inside = delays_of([(times_ps, channels)], rules.model_copy(update=alone), sync_period_ps)
    outside = np.count_nonzero(channels == channel) - len(inside)
    period_ps = sync_period_ps or span_ps / np.count_nonzero(channels == rules.sync_channel)
    between_s = 1e-12 * span_ps * (1 - rules.window_ps / period_ps)
    if between_s <= 0 or outside < _MIN_BACKGROUND_TAGS:
        return None
    is_unstated = outside / between_s > _BACKGROUND_FACTOR * np.sum(bucket.dark_rate_hz)
    return float(outside / between_s) if is_unstated else None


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
    reach_ps = _PROBE_SHARE * narrowest_ps(thresholds[:3]) / 2
    if not tick_ps < reach_ps < np.inf:
        return None

    def tags_around(centres: Array | float) -> Array:
        before = np.searchsorted(delays, centres - reach_ps)
        return np.asarray(np.searchsorted(delays, centres + reach_ps) - before)

    if tags_around(thresholds[1]) > _ON_PEAK * tags_around(delays).max():
        return f"the threshold at {thresholds[1]:g} ps lies on a peak of the delays"
    return None
