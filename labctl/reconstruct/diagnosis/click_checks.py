"""Gross faults of the detector channels and the optical path, found from the clicks alone.

A fault that moves much of the light leaves the state's fit too far off for the linear tests of
`visible_suspects`. These checks need no such fit.
"""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from labctl.physics.density import to_real
from labctl.physics.detection import channels_of
from labctl.physics.fock import Array
from labctl.reconstruct.background import crosstalk
from labctl.reconstruct.background.false_events import FalseEvents
from labctl.reconstruct.counts.levels import ACCEPTED, SHORT, Levels
from labctl.reconstruct.counts.systematics import ChipErrors
from labctl.reconstruct.estimate import Suspect
from labctl.reconstruct.fitting.likelihood import THRESHOLD, pearson

MEASURE_AGAIN = "`labctl calibrate --drift` measures the detectors again"
# Shares of merged light that vary by more than this, rms, are too uneven for a splitter's drift.
_UNEVEN_RMS = 0.1
# A channel is silent below this share of the median clicks. It is above 0 for the dark counts.
_SILENT_RATIO = 0.03
# A channel is weak below this share of the median. Smaller losses are left for the fit to find.
_WEAK_RATIO = 0.4
# A wrong delay leaves a channel's singles alone. Below this share of the median coincidences per
# single, it is blamed rather than the efficiency.
_MISDELAYED_RATIO = 0.7
# With fewer clicks on a channel, shot noise in these ratios is over 10 %.
_MIN_CLICKS = 100
# Singles that are off by less than this, relative rms, are left to the fit's own fault tests.
_GROSS_SINGLES_MISFIT = 0.1
# A fault is named if it leaves less than this share of the squared misfit, so it explains most.
_MAX_MISFIT_LEFT = 0.3
# The factors that are tried on an efficiency, in steps of 7 %.
_EFFICIENCY_FACTORS = np.geomspace(0.04, 0.9, 48)


def bucket_suspects(levels: Levels) -> list[Suspect]:
    """Channels of merged buckets that do not get their share of the light."""
    if not crosstalk.resolves_channels(levels):
        return []
    found = _misplaced(levels)
    for channels in _merged_buckets(levels):
        ratios = _within_bucket(levels, channels)
        if ratios.min() < _WEAK_RATIO and levels.clicks[:, channels].sum() > _MIN_CLICKS * len(
            channels
        ):
            found.append(weak_channel(levels, channels[ratios.argmin()], float(ratios.min())))
    return found


def lost_channels(levels: Levels) -> list[Suspect]:
    """Channels with almost no coincidences. Use it only on a bad fit: a state may keep one dark."""
    if not crosstalk.resolves_channels(levels):
        return []
    paired = levels.counts[ACCEPTED].sum(axis=0) @ levels.outcomes[ACCEPTED] / levels.efficiency
    ratios = paired / max(np.median(paired), 1)
    found = [
        weak_channel(levels, int(i), float(ratios[i])) for i in np.flatnonzero(ratios < _WEAK_RATIO)
    ]
    return [suspect for suspect in found if suspect.cause != "efficiency"]


def efficiency_suspect(levels: Levels | None, bits: int, name: str, factor: float) -> Suspect:
    """The finding for a change of efficiency, narrowed to one channel if one explains it.

    Args:
        levels: The run's events, if they are known.
        bits, name: The mask of the channels that are affected, and what to call them.
        factor: Their efficiency divided by its stated value.
    """
    if levels is not None and crosstalk.resolves_channels(levels):
        channels = [i for i, recorder in enumerate(levels.recorders) if recorder.bits & bits]
        if len(channels) == 1:
            return weak_channel(levels, channels[0], factor)
        ratios = _within_bucket(levels, channels) if channels else np.ones(1)
        if factor < 1 and 1 - ratios.min() > len(channels) * (1 - factor) / 2:
            return weak_channel(levels, channels[ratios.argmin()], float(ratios.min()))
    return changed_efficiency(name, factor)


def weak_channel(levels: Levels, index: int, factor: float) -> Suspect:
    """The finding that a channel is silent, is mis-delayed, or only has another efficiency.

    `index` is its place among the recorders of `levels`, and `factor` is its efficiency divided by
    the stated value.
    """
    name = f"channel {_channel_numbers(levels, [index])[0]}"
    paired, single = (
        levels.counts[level].sum(axis=0) @ levels.outcomes[level] for level in (ACCEPTED, SHORT)
    )
    clicks = levels.clicks.sum(axis=0) / levels.efficiency
    if factor < 1 and clicks[index] < _SILENT_RATIO * np.median(clicks):
        delay = ", and its delay from the sync or herald" if levels.is_triggered else ""
        return Suspect(
            "silent channel",
            f"{name} is silent. Check its detector's bias, fibre, cable and threshold{delay}",
        )
    ratios = paired / np.maximum(single, 1)
    if single[index] > _MIN_CLICKS and ratios[index] < _MISDELAYED_RATIO * np.median(ratios):
        return Suspect(
            "mis-delayed channel",
            f"{name} has its singles but misses coincidences, so its delay is wrong. "
            f"Check `delays_ps` and its cable; {MEASURE_AGAIN}",
        )
    return changed_efficiency(name, factor)


def bucket_name(index: int) -> str:
    """The name of a bucket in messages, such as "bucket A"."""
    return f"bucket {chr(ord('A') + index)}"


def changed_efficiency(name: str, factor: float) -> Suspect:
    """The finding that the detectors called `name` are off by that `factor`."""
    return Suspect(
        "efficiency",
        f"the efficiency of {name} is about {factor:.2f} times its stated value, against the "
        f"others. {MEASURE_AGAIN}, and `labctl analyze --efficiency` takes a value for each bucket",
    )


def _channel_numbers(levels: Levels, indices: Sequence[int]) -> list[int]:
    channels = channels_of(levels.buckets)
    return [channels[i].number for i in indices]


def _merged_buckets(levels: Levels) -> list[list[int]]:
    """The recorders of each bucket in which several share their light."""
    members = [
        [i for i, recorder in enumerate(levels.recorders) if recorder.bucket == b]
        for b, bucket in enumerate(levels.buckets)
        if bucket.is_merged
    ]
    return [channels for channels in members if len(channels) > 1]


def _within_bucket(levels: Levels, channels: list[int]) -> Array:
    """Each channel's accepted clicks divided by its efficiency, relative to the bucket's median."""
    clicks = levels.counts[ACCEPTED].sum(axis=0) @ levels.outcomes[ACCEPTED]
    scaled = (clicks[channels] + 1) / levels.efficiency[channels]
    return np.asarray(scaled / np.median(scaled))


def _is_uneven(seen: Array) -> bool:
    """Whether the channels' shares of the clicks (settings, channels) depend on the setting."""
    if not seen.any():
        return False
    expected = seen.sum(axis=1, keepdims=True) * seen.sum(axis=0) / seen.sum()
    rows, dof, p_value = pearson(seen, expected, np.zeros_like(seen))
    return bool(p_value < THRESHOLD and rows.sum() - dof > _UNEVEN_RMS**2 * seen.sum())


def _misplaced(levels: Levels) -> list[Suspect]:
    """Channels of merged buckets that do not see their bucket's light."""
    clicks = levels.clicks
    buckets = _merged_buckets(levels)
    uneven = [channels for channels in buckets if _is_uneven(clicks[:, channels])]
    if not uneven:
        return []
    for first, second in ((a, b) for a in uneven for b in uneven if a < b):
        for one, other in itertools.product(first, second):
            swapped = clicks.copy()
            swapped[:, [one, other]] = clicks[:, [other, one]]
            if not any(_is_uneven(swapped[:, channels]) for channels in uneven):
                return [swapped_channels(*_channel_numbers(levels, [one, other]))]
    numbers = _channel_numbers(levels, [i for channels in uneven for i in channels])
    return [
        Suspect(
            "wiring",
            f"Wrong wiring: channels {numbers} are described as sharing merged light, but their "
            "shares change with the configuration. If each watches one output of the chip, give "
            "`outputs` in the bench file and calibrate again",
        )
    ]


def swapped_channels(first: int, second: int) -> Suspect:
    """The finding that two channels see each other's light."""
    return Suspect(
        "swapped channels",
        f"channels {first} and {second} are swapped. Exchange their fibres; or their places in the "
        f"bench file, after which {MEASURE_AGAIN}",
    )


def new_crosstalk(false: FalseEvents) -> list[Suspect]:
    """The finding of crosstalk that the calibration does not have, if there is any."""
    leaks = crosstalk.find_crosstalk(
        false.levels, false.over_by_chance, false.events, false.crosstalk
    )
    if not leaks:
        return []
    worst = max(leaks, key=lambda leak: leak.chance)
    more = f", and {len(leaks) // 2 - 1} more pairs leak" if len(leaks) > 2 else ""
    return [
        Suspect(
            "crosstalk",
            f"crosstalk that the calibration does not have: {worst.chance:.2%} of the clicks on "
            f"channel {worst.source} set off channel {worst.victim}{more}. {MEASURE_AGAIN}, and "
            "later runs are then corrected for it",
        )
    ]


def light_suspects(levels: Levels, chip: ChipErrors | None) -> list[Suspect]:
    """The finding of a much weaker detector, two swapped channels, or a photon in a wrong input.

    The singles are linear in the one-photon state: p = tr(rho_1 E), with E each recorder's effect.
    If least squares over rho_1 fits them badly, it is repeated with each fault in turn.
    """
    lit = [setting for setting, n in zip(levels.settings, levels.clicks, strict=True) if n.any()]
    seen = (levels.click_chances / levels.efficiency)[levels.clicks.any(axis=1)]
    effects = levels.effects(np.array([setting.transfer for setting in lit]))
    design = to_real(effects).reshape(seen.size, -1)
    # With under four numbers for each parameter, almost any wiring would fit.
    if seen.size < 4 * design.shape[1]:
        return []
    misfit = _misfit(design, seen)
    if misfit < _GROSS_SINGLES_MISFIT**2:
        return []
    tried = list(_weaker_detectors(levels, design, seen))
    if crosstalk.resolves_channels(levels):
        numbers = [channel.number for channel in channels_of(levels.buckets)]
        for a, b in itertools.combinations(range(len(numbers)), 2):
            swapped = seen.copy()
            swapped[:, [a, b]] = seen[:, [b, a]]
            tried.append((_misfit(design, swapped), swapped_channels(numbers[a], numbers[b])))
    if chip is not None and all(setting.power_mw is not None for setting in lit):
        whole = levels.effects(chip.matrices(np.array([setting.power_mw for setting in lit])))
        for port in range(whole.shape[-1]):
            widened = np.column_stack([design, whole[..., port, port].real.ravel()])
            finding = (
                f"Wrong wiring: light enters the chip by its input {port}. Check the source's "
                "fibres, and `inputs` under [source] and [ports]"
            )
            tried.append((_misfit(widened, seen), Suspect("wiring", finding)))
    left, suspect = min(tried, key=lambda each: each[0], default=(misfit, None))
    return [suspect] if suspect and left < _MAX_MISFIT_LEFT * misfit else []


def _weaker_detectors(
    levels: Levels, design: Array, seen: Array
) -> Iterator[tuple[float, Suspect]]:
    """For each channel and each bucket, the misfit and the finding at its best efficiency."""
    recorders = levels.recorders
    inverse = np.linalg.pinv(design)
    choices = {
        bucket_name(b): [recorder.bucket == b for recorder in recorders]
        for b in range(len(levels.buckets))
    }
    if crosstalk.resolves_channels(levels):
        for alone, channel in zip(np.eye(len(recorders)), channels_of(levels.buckets), strict=True):
            choices[f"channel {channel.number}"] = alone.astype(bool).tolist()
    for name, chosen in choices.items():
        scaled = seen / np.where(chosen, _EFFICIENCY_FACTORS[:, None, None], 1)
        flat = (scaled / scaled.sum(axis=2, keepdims=True)).reshape(len(_EFFICIENCY_FACTORS), -1)
        misfits = np.sum((flat - flat @ inverse.T @ design.T) ** 2, axis=1) / np.sum(
            flat**2, axis=1
        )
        yield (
            float(misfits.min()),
            changed_efficiency(name, float(_EFFICIENCY_FACTORS[misfits.argmin()])),
        )


def _misfit(columns: Array, seen: Array) -> float:
    """min over x of |seen - columns x|^2 / |seen|^2."""
    fitted = columns @ np.linalg.lstsq(columns, seen.ravel())[0]
    return float(np.sum((seen.ravel() - fitted) ** 2) / np.sum(seen**2))
