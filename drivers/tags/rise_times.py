"""Detectors that tell the photon number by their rise time: their delays and their windows.

More photons give a steeper edge, which crosses the tagger's level earlier. A delay is the time of
a tag minus that of its sync tag, both as recorded. `delays_ps` only places the window around it.
"""

import logging
from collections.abc import Iterable, Mapping
from itertools import pairwise

import numpy as np

from drivers.errors import ConfigError
from drivers.interfaces.device import Array
from drivers.tags.pulses import counter_for
from drivers.tags.rules import TagRules

log = logging.getLogger(__name__)

# Rounding both tags moves a delay by up to a tick, which misreads many pulses in fewer ticks.
_AMPLE_TICKS = 4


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
        gap_ps = narrowest_ps(bucket.thresholds or [])
        if gap_ps < tick_ps:
            raise ConfigError(too_coarse(channel, gap_ps, tick_ps))
        if gap_ps < _AMPLE_TICKS * tick_ps and bucket.readout is None:
            log.warning(
                "channel %d has thresholds only %g ps apart, and the tagger's ticks of %g ps will "
                "misread many pulses. Give its bucket the readout that `labctl pulses` finds",
                *(channel, gap_ps, tick_ps),
            )


def narrowest_ps(thresholds: list[float]) -> float:
    """The least gap between the falling `thresholds`, which is infinite for a single one."""
    return min((later - earlier for later, earlier in pairwise(thresholds)), default=np.inf)


def too_coarse(channel: int, gap_ps: float, tick_ps: float) -> str:
    """Why `channel` cannot use thresholds `gap_ps` apart on a tagger with that tick."""
    return (
        f"channel {channel} has thresholds {gap_ps:g} ps apart, but the tagger's times come in "
        f"ticks of {tick_ps:g} ps, so it cannot tell those photon numbers apart"
    )
