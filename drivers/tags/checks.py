"""Finding mistakes in a time tagger's configuration from a sample of its tags."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from drivers.interfaces.device import Array
from drivers.tags.delays import find_delays
from drivers.tags.detector import InputRate, rates_of
from drivers.tags.pulses import counter_for
from drivers.tags.rules import TagBucket, TagRules

# Peaks are sought with at least this window, which holds the jitter of any usual detector.
_WIDE_PS = 2000
# Only a window under this is suspected of cutting off coincidences, as if it were given in ns.
_NARROW_PS = 500
# Other delays are proposed if they give this many times the coincidences, and this many more. A
# smaller gain is not worth an edit, or is noise.
_MIN_GAIN, _MIN_EXTRA_COINCIDENCES = 1.03, 10
# With fewer, the share of the coincidences that a window keeps is too noisy to judge.
_MIN_COINCIDENCES = 100
# Enough sync tags to tell regular gaps from random ones.
_SYNC_SAMPLE = 100
# Counting from 0 or from 1, and the numbering of a synchronised Time Tagger.
_USUAL_SHIFTS = (1, -1, 100, -100)
# A clock that lacks more than this share of its pulses is not steady.
_MOST_MISSED = 0.01
# n |F|^2 of n random phases is exponential with mean 1, so no harmonic reaches this by chance.
_SIGNIFICANT_POWER = 30
# Bounds the time and memory of the search for a divider, which finds those up to a quarter of it.
_MAX_PHASE_BINS = 1 << 18


class Remark(NamedTuple):
    """A finding to tell the user. If it `is_mistake`, the text says how to correct the file."""

    is_mistake: bool
    text: str


def channel_remarks(rates: Mapping[int, InputRate], rules: TagRules) -> list[Remark]:
    """Remarks on channels that are misnumbered, have another role, are silent or are left out."""
    silent = [channel for channel in rules.channels if channel not in rates]
    unlisted = sorted(set(rates) - set(rules.channels))
    if silent and unlisted and (shifted := _shifted_numbers(rates, rules)):
        return [shifted]
    remarks = _clock_remarks(rates, rules, unlisted)
    if any(remark.is_mistake for remark in remarks):
        return remarks
    others = [channel for channel in unlisted if not rates[channel].is_clock]
    if silent and others:
        text = (
            f"channels {silent} have no tags, while {others} have tags and are not listed. If the "
            "cables are on those, write their numbers in place of the silent ones"
        )
        remarks.append(Remark(True, text))
    elif silent:
        text = f"channels {silent} have no tags. Check their detectors, cables and thresholds"
        remarks.append(Remark(bool(set(silent) & set(rules.triggers)), text))
    elif others:
        text = (
            f"channels {others} have tags and are not listed. A herald belongs in herald_channels"
        )
        remarks.append(Remark(False, text))
    return remarks


def _shifted_numbers(rates: Mapping[int, InputRate], rules: TagRules) -> Remark | None:
    clicking = {channel for channel, rate in rates.items() if not rate.is_clock}
    for shift in _USUAL_SHIFTS:
        detectors = {channel + shift for channel in rules.detector_channels}
        triggers = {channel + step for channel in rules.triggers for step in (0, shift)}
        if detectors <= clicking <= detectors | triggers:
            lists = [[c + shift for c in bucket.channels] for bucket in rules.buckets]
            return Remark(
                True,
                f"the clicks are on channels {sorted(clicking)}, so the file's numbers are off by "
                f"{abs(shift)}. Write the buckets' channels as {' and '.join(map(str, lists))}, "
                "and shift the other channel numbers likewise",
            )
    return None


def _clock_remarks(
    rates: Mapping[int, InputRate], rules: TagRules, unlisted: list[int]
) -> list[Remark]:
    sync = rules.sync_channel
    remarks = []
    has_clock = sync is not None and sync in rates and rates[sync].is_clock
    for channel, rate in rates.items():
        if not rate.is_clock or channel == sync:
            continue
        observation = (
            f"channel {channel} ticks steadily at {rate.hz / 1e6:.4g} MHz, as a laser's sync does"
        )
        if channel in rules.detector_channels:
            place = f"put {sync} in its place" if sync in rates else "take it out of its bucket"
            remarks.append(
                Remark(True, f"{observation}. Write sync_channel = {channel}, and {place}")
            )
        elif channel in unlisted and not has_clock:
            is_missed = sync is not None and sync not in rates
            remarks.append(
                Remark(is_missed, f"{observation}. To use it, write sync_channel = {channel}")
            )
    return remarks


def timing_remarks(
    times_ps: Array, channels: Array, rules: TagRules, sync_period_ps: float | None
) -> list[Remark]:
    """Remarks on delays that put coincidences outside the window, and on too narrow a window.

    Args:
        times_ps, channels: A sample of tags (tags,), in order of time.
        rules: The configuration to check.
        sync_period_ps: The laser's period, if the tags hold the sync only next to a click.
    """
    if sync_period_ps is None and _is_filtered(times_ps, channels, rules):
        text = (
            f"channel {rules.sync_channel} has tags only just after a click, as a conditional "
            "filter leaves them. If it is a laser's sync, give its exact rate as sync_rate_hz"
        )
        return [Remark(True, text)]
    period_ps = sync_period_ps or _clock_period_ps(times_ps, channels, rules)
    # Behind a divider, each pulse gives a peak as high as the others, so no delay can be judged.
    if period_ps and (divider := sync_divider(times_ps, channels, rules, sync_period_ps)) > 1:
        text = (
            f"the light has {divider} pulses for each tag of channel {rules.sync_channel}, as with "
            "a sync divider, and only one of them is counted"
        )
        return [Remark(False, text)]
    # The brightest channel comes first, since the others are aligned with it.
    by_brightness = sorted(
        rules.detector_channels, key=lambda channel: -np.sum(channels == channel)
    )
    wide = rules.model_copy(
        update={
            "window_ps": max(rules.window_ps, _WIDE_PS),
            "buckets": [TagBucket(channels=by_brightness)],
        }
    )
    found = find_delays(times_ps, channels, wide, period_ps)
    shifts = {c: ps - rules.delays_ps.get(c, 0) for c, ps in found.items() if ps is not None}
    if len(shifts) < 2:
        return []
    if not rules.triggers:
        usual = sorted(shifts.values())[len(shifts) // 2]
        shifts = {channel: shift - usual for channel, shift in shifts.items()}
    delays = {c: rules.delays_ps.get(c, 0) + shifts.get(c, 0) for c in rules.channels}
    aligned = rules.model_copy(update={"delays_ps": delays})

    def coincidences(rules: TagRules, window_ps: int) -> int:
        counter = counter_for(rules.model_copy(update={"window_ps": window_ps}), sync_period_ps)
        counter.feed(times_ps, channels)
        least = 1 if rules.triggers else 2
        return sum(events for mask, events in counter.finish().items() if mask.bit_count() >= least)

    remarks = []
    window_ps = rules.window_ps
    kept = coincidences(aligned, window_ps)
    furthest_ps = max(map(abs, shifts.values()))
    # A channel that is aligned on another pulse loses no coincidences, but they are false ones.
    if (
        furthest_ps > wide.window_ps
        or kept > _MIN_GAIN * coincidences(rules, window_ps) + _MIN_EXTRA_COINCIDENCES
    ):
        off = sorted(channel for channel, ps in shifts.items() if abs(ps) > furthest_ps / 10)
        listed = ", ".join(f"{channel} = {ps}" for channel, ps in sorted(delays.items()) if ps)
        text = (
            f"the coincidences of channels {off} lie up to {furthest_ps:,} ps from the middle of "
            f"the window. Write delays_ps = {{ {listed} }}"
        )
        remarks.append(Remark(True, text))
    in_wide = coincidences(aligned, _WIDE_PS) if window_ps < _NARROW_PS else 0
    if in_wide > _MIN_COINCIDENCES and kept < in_wide / 2:
        text = (
            f"window_ps = {window_ps} keeps {kept / in_wide:.0%} of the coincidences that "
            f"{_WIDE_PS} would. It is in picoseconds; widen it"
        )
        remarks.append(Remark(True, text))
    return remarks


def _clock_period_ps(times_ps: Array, channels: Array, rules: TagRules) -> float | None:
    """The period of the sync, if it is a clock. It then cannot tell one pulse from another."""
    first = times_ps[channels == rules.sync_channel][:_SYNC_SAMPLE]
    rate = rates_of(first, np.zeros(len(first), dtype=int), 1.0).get(0)
    return 1e12 / rate.hz if rate and rate.is_clock else None


def _is_filtered(times_ps: Array, channels: Array, rules: TagRules) -> bool:
    """Whether the sync tags look as if a conditional filter had passed them only after clicks.

    Then their gaps are irregular (the upper quartile is at least twice the lower), yet under 0.1 %
    of them directly follow another sync tag.
    """
    is_sync = channels == rules.sync_channel
    gaps = np.diff(times_ps[is_sync])
    if len(gaps) < _SYNC_SAMPLE or np.quantile(gaps, 0.75) < 2 * np.quantile(gaps, 0.25):
        return False
    return bool(np.mean(is_sync[1:] & is_sync[:-1]) < 0.001 * np.mean(is_sync))


def sync_is_steady(first_syncs_ps: Array, syncs: int, span_ps: int) -> bool:
    """Whether a number of `syncs` in `span_ps` are all that a clock would give.

    The clock's period is the mean of the shortest gaps among `first_syncs_ps`.
    """
    gaps = np.diff(first_syncs_ps)
    if not len(gaps):
        return False
    period_ps = gaps[gaps <= 1.5 * np.quantile(gaps, 0.01)].mean()
    return bool(syncs * period_ps > (1 - _MOST_MISSED) * span_ps)


def sync_divider(
    times_ps: Array, channels: Array, rules: TagRules, sync_period_ps: float | None
) -> int:
    """The pulses of light for each tag of a steady sync, or 1 if the clicks do not tell.

    A click's phase is its time since the last sync tag, over the sync's period. With d pulses in a
    period, F(k) = mean(exp(2 pi i k phase)) vanishes unless k is a multiple of d. So d is the first
    strong harmonic. The arguments are those of `timing_remarks`.
    """
    syncs = times_ps[channels == rules.sync_channel]
    if len(syncs) < 2:
        return 1
    period_ps = sync_period_ps or float(np.median(np.diff(syncs)))
    # One channel only, since the others' delays may be wrong.
    brightest = max(rules.detector_channels, key=lambda channel: np.sum(channels == channel))
    clicks = times_ps[(channels == brightest) & (times_ps >= syncs[0])]
    since_sync_ps = clicks - syncs[np.searchsorted(syncs, clicks, side="right") - 1]
    # Four bins to a window resolve any pulses that the window could tell apart.
    bins = int(np.clip(4 * period_ps / rules.window_ps, 8, _MAX_PHASE_BINS))
    histogram, _ = np.histogram(since_sync_ps / period_ps % 1, bins, range=(0, 1))
    power = np.abs(np.fft.rfft(histogram)[1 : bins // 4 + 1]) ** 2 / max(len(clicks), 1)
    if power.max() < _SIGNIFICANT_POWER:
        return 1
    return 1 + int(np.argmax(power > power.max() / 4))
