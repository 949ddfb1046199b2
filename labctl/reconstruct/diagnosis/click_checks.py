"""Gross faults of the optical path, from where single photons went.

A fault that moves much of the light leaves a fit too far off to be tried on. But the singles are
linear in a one-photon state, so each way of rewiring can be fitted outright.

Faults of single detector channels, as the click patterns show them without a fit.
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
# Shares of merged light that vary by more than this, rms, are no mere drift of a splitter.
_UNEVEN = 0.1
# Shares of a channel's usual clicks.
_SILENT = 0.03
_WEAK = 0.4
# A channel with this share of the coincidences that its singles lead to expect has a wrong delay.
_MISSES_COINCIDENCES = 0.7
_FEWEST_CLICKS = 100
# Singles that are off by less than this, rms, leave the fit near enough.
_GROSS = 0.1
# A rewiring is named if it leaves less than this share of their squared misfit.
_MENDED = 0.3
_FACTORS = np.geomspace(0.04, 0.9, 48)


def bucket_suspects(levels: Levels) -> list[Suspect]:
    """Channels of merged buckets that do not get their share of the light."""
    if not crosstalk.can_be_seen(levels):
        return []
    found = _misplaced(levels)
    for own in _merged_buckets(levels):
        ratios = _within_bucket(levels, own)
        if ratios.min() < _WEAK and levels.clicks[:, own].sum() > _FEWEST_CLICKS * len(own):
            found.append(weak_channel(levels, own[ratios.argmin()], float(ratios.min())))
    return found


def lost_channels(levels: Levels) -> list[Suspect]:
    """Channels with next to no coincidences. If the fit is good, the state keeps them dark."""
    if not crosstalk.can_be_seen(levels):
        return []
    paired = levels.counts[ACCEPTED].sum(axis=0) @ levels.outcomes[ACCEPTED] / levels.efficiency
    ratios = paired / max(np.median(paired), 1)
    found = [weak_channel(levels, int(i), float(ratios[i])) for i in np.flatnonzero(ratios < _WEAK)]
    return [suspect for suspect in found if suspect.cause != "efficiency"]


def efficiency_suspect(levels: Levels | None, bits: int, name: str, factor: float) -> Suspect:
    """The finding if the detectors `bits`, called `name`, are off by that `factor`."""
    if levels is not None and crosstalk.can_be_seen(levels):
        own = [i for i, recorder in enumerate(levels.recorders) if recorder.bits & bits]
        if len(own) == 1:
            return weak_channel(levels, own[0], factor)
        ratios = _within_bucket(levels, own) if own else np.ones(1)
        if factor < 1 and 1 - ratios.min() > len(own) * (1 - factor) / 2:
            return weak_channel(levels, own[ratios.argmin()], float(ratios.min()))
    return changed_efficiency(name, factor)


def weak_channel(levels: Levels, index: int, factor: float) -> Suspect:
    """Whether a channel that is off by `factor` is silent, mis-delayed, or only less efficient."""
    name = f"channel {_numbers(levels, [index])[0]}"
    paired, single = (
        levels.counts[level].sum(axis=0) @ levels.outcomes[level] for level in (ACCEPTED, SHORT)
    )
    clicks = levels.clicks.sum(axis=0) / levels.efficiency
    if factor < 1 and clicks[index] < _SILENT * np.median(clicks):
        delay = ", and its delay from the sync or herald" * levels.is_triggered
        return Suspect(
            "silent channel",
            f"{name} is silent. Check its detector's bias, fibre, cable and threshold{delay}",
        )
    ratios = paired / np.maximum(single, 1)
    if single[index] > _FEWEST_CLICKS and ratios[index] < _MISSES_COINCIDENCES * np.median(ratios):
        return Suspect(
            "mis-delayed channel",
            f"{name} has its singles but misses coincidences, so its delay is wrong. "
            f"Check `delays_ps` and its cable; {MEASURE_AGAIN}",
        )
    return changed_efficiency(name, factor)


def bucket_name(index: int) -> str:
    """As in "bucket A"."""
    return f"bucket {chr(ord('A') + index)}"


def changed_efficiency(name: str, factor: float) -> Suspect:
    """The finding that the detectors called `name` are off by that `factor`."""
    return Suspect(
        "efficiency",
        f"the efficiency of {name} is about {factor:.2f} times its stated value, against the "
        f"others. {MEASURE_AGAIN}, and `labctl analyze --efficiency` takes a value for each bucket",
    )


def _numbers(levels: Levels, indices: Sequence[int]) -> list[int]:
    channels = channels_of(levels.buckets)
    return [channels[i].number for i in indices]


def _merged_buckets(levels: Levels) -> list[list[int]]:
    """The recorders of each bucket in which several share their light."""
    members = [
        [i for i, recorder in enumerate(levels.recorders) if recorder.bucket == b]
        for b, bucket in enumerate(levels.buckets)
        if bucket.is_merged
    ]
    return [own for own in members if len(own) > 1]


def _within_bucket(levels: Levels, own: list[int]) -> Array:
    """Each channel's accepted clicks for its efficiency, over the bucket's median."""
    clicks = levels.counts[ACCEPTED].sum(axis=0) @ levels.outcomes[ACCEPTED]
    scaled = (clicks[own] + 1) / levels.efficiency[own]
    return np.asarray(scaled / np.median(scaled))


def _is_uneven(seen: Array) -> bool:
    """Whether the channels' shares of the clicks (settings, channels) depend on the setting."""
    if not seen.any():
        return False
    expected = seen.sum(axis=1, keepdims=True) * seen.sum(axis=0) / seen.sum()
    rows, dof, p_value = pearson(seen, expected, 0 * seen)
    return bool(p_value < THRESHOLD and rows.sum() - dof > _UNEVEN**2 * seen.sum())


def _misplaced(levels: Levels) -> list[Suspect]:
    """Channels of merged buckets that do not see their bucket's light."""
    clicks, buckets = levels.clicks, _merged_buckets(levels)
    uneven = [own for own in buckets if _is_uneven(clicks[:, own])]
    if not uneven:
        return []
    for first, second in ((a, b) for a in uneven for b in uneven if a < b):
        for one, other in ((i, j) for i in first for j in second):
            swapped = clicks.copy()
            swapped[:, [one, other]] = clicks[:, [other, one]]
            if not any(_is_uneven(swapped[:, own]) for own in uneven):
                return [swapped_channels(*_numbers(levels, [one, other]))]
    numbers = _numbers(levels, [i for own in uneven for i in own])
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
    """Crosstalk beyond that of the calibration."""
    leaks = crosstalk.find_crosstalk(
        false.levels, false.over_by_chance, false.events, false.crosstalk
    )
    if not leaks:
        return []
    worst = max(leaks, key=lambda leak: leak.chance)
    more = f", and {len(leaks) // 2 - 1} more pairs leak" * (len(leaks) > 2)
    return [
        Suspect(
            "crosstalk",
            f"crosstalk that the calibration does not have: {worst.chance:.2%} of the clicks on "
            f"channel {worst.source} set off channel {worst.victim}{more}. {MEASURE_AGAIN}, and "
            "later runs are then corrected for it",
        )
    ]


def light_suspects(levels: Levels, chip: ChipErrors | None) -> list[Suspect]:
    """A much weaker detector, two swapped channels, or a photon in the wrong input."""
    lit = [setting for setting, n in zip(levels.settings, levels.clicks, strict=True) if n.any()]
    seen = (levels.one_photon / levels.efficiency)[levels.clicks.any(axis=1)]
    effects = levels.effects(np.array([setting.transfer for setting in lit]))
    usual = to_real(effects).reshape(seen.size, -1)
    if seen.size < 4 * usual.shape[1] or (misfit := _misfit(usual, seen)) < _GROSS**2:
        return []
    tried = list(_weaker_detectors(levels, usual, seen))
    if crosstalk.can_be_seen(levels):
        numbers = [channel.number for channel in channels_of(levels.buckets)]
        for a, b in itertools.combinations(range(len(numbers)), 2):
            swapped = seen.copy()
            swapped[:, [a, b]] = seen[:, [b, a]]
            tried.append((_misfit(usual, swapped), swapped_channels(numbers[a], numbers[b])))
    if chip is not None and all(setting.power_mw is not None for setting in lit):
        whole = levels.effects(chip.matrices(np.array([setting.power_mw for setting in lit])))
        for port in range(whole.shape[-1]):
            widened = np.column_stack([usual, whole[..., port, port].real.ravel()])
            finding = (
                f"Wrong wiring: light enters the chip by its input {port}. Check the source's "
                "fibres, and `inputs` under [source] and [ports]"
            )
            tried.append((_misfit(widened, seen), Suspect("wiring", finding)))
    left, suspect = min(tried, key=lambda each: each[0], default=(misfit, None))
    return [suspect] if suspect and left < _MENDED * misfit else []


def _weaker_detectors(levels: Levels, usual: Array, seen: Array) -> Iterator[tuple[float, Suspect]]:
    """For each channel and each bucket, the misfit at its best efficiency."""
    recorders, inverse = levels.recorders, np.linalg.pinv(usual)
    choices = {
        bucket_name(b): [recorder.bucket == b for recorder in recorders]
        for b in range(len(levels.buckets))
    }
    if crosstalk.can_be_seen(levels):
        for alone, channel in zip(np.eye(len(recorders)), channels_of(levels.buckets), strict=True):
            choices[f"channel {channel.number}"] = alone.astype(bool).tolist()
    for name, chosen in choices.items():
        scaled = seen / np.where(chosen, _FACTORS[:, None, None], 1)
        flat = (scaled / scaled.sum(axis=2, keepdims=True)).reshape(len(_FACTORS), -1)
        misfits = np.sum((flat - flat @ inverse.T @ usual.T) ** 2, axis=1) / np.sum(flat**2, axis=1)
        yield float(misfits.min()), changed_efficiency(name, float(_FACTORS[misfits.argmin()]))


def _misfit(columns: Array, seen: Array) -> float:
    """The relative squared residual of the best linear fit."""
    fitted = columns @ np.linalg.lstsq(columns, seen.ravel())[0]
    return float(np.sum((seen.ravel() - fitted) ** 2) / np.sum(seen**2))
