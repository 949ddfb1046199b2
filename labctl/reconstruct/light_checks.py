"""Gross faults of the optical path, from where single photons went.

A fault that moves much of the light leaves a fit too far off to be tried on. But the singles are
linear in a one-photon state, so each way of rewiring can be fitted outright.
"""

import itertools

import numpy as np

from labctl.physics.density import to_real
from labctl.physics.detection import channels_of
from labctl.physics.fock import Array
from labctl.reconstruct import crosstalk
from labctl.reconstruct.channel_checks import swapped_channels
from labctl.reconstruct.estimate import Suspect
from labctl.reconstruct.levels import Levels
from labctl.reconstruct.systematics import ChipErrors

# Singles that are off by less than this, rms, leave the fit near enough.
_GROSS = 0.1
# A rewiring is named if it leaves less than this share of their squared misfit.
_MENDED = 0.3


def light_suspects(levels: Levels, chip: ChipErrors | None) -> list[Suspect]:
    """Two channels that are swapped, or a photon that enters by the wrong input."""
    lit = [setting for setting, n in zip(levels.settings, levels.clicks, strict=True) if n.any()]
    seen = (levels.one_photon / levels.efficiency)[levels.clicks.any(axis=1)]
    effects = levels.effects(np.array([setting.transfer for setting in lit]))
    usual = to_real(effects).reshape(seen.size, -1)
    if seen.size < 4 * usual.shape[1] or (misfit := _misfit(usual, seen)) < _GROSS**2:
        return []
    tried = []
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


def _misfit(columns: Array, seen: Array) -> float:
    """The relative squared residual of the best linear fit."""
    fitted = columns @ np.linalg.lstsq(columns, seen.ravel())[0]
    return float(np.sum((seen.ravel() - fitted) ** 2) / np.sum(seen**2))
