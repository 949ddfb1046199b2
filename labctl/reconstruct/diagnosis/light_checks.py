"""Gross faults of the optical path, from where single photons went.

A fault that moves much of the light leaves a fit too far off to be tried on. But the singles are
linear in a one-photon state, so each way of rewiring can be fitted outright.
"""

import itertools
from collections.abc import Iterator

import numpy as np

from labctl.physics.density import to_real
from labctl.physics.detection import channels_of
from labctl.physics.fock import Array
from labctl.reconstruct.background import crosstalk
from labctl.reconstruct.counts.levels import Levels
from labctl.reconstruct.counts.systematics import ChipErrors
from labctl.reconstruct.diagnosis.channel_checks import (
    bucket_name,
    changed_efficiency,
    swapped_channels,
)
from labctl.reconstruct.estimate import Suspect

# Singles that are off by less than this, rms, leave the fit near enough.
_GROSS = 0.1
# A rewiring is named if it leaves less than this share of their squared misfit.
_MENDED = 0.3
_FACTORS = np.geomspace(0.04, 0.9, 48)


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
