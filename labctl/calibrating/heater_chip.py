"""A bench's heater chip, and a plausibility check of a heater table for it."""

import logging
from pathlib import Path

import numpy as np

from calibration.chip.heater_chip import HeaterChip
from calibration.chip.model import ChipModel
from labctl.bench.bench import Bench
from labctl.errors import InputError

log = logging.getLogger(__name__)

# Heaters have tens of ohms or more, so less than this suggests a table in kilohms.
_LEAST_USUAL_OHM = 10.0


def heater_chip(bench: Bench) -> HeaterChip:
    """The bench's chip, if labctl drives its heaters."""
    if not isinstance(bench.chip, HeaterChip):
        raise InputError(f'{bench.name}: this needs a chip with driver = "heaters"')
    return bench.chip


def require_plausible_table(path: Path, bench: Bench, model: ChipModel) -> None:
    """Refuse a heater table whose resistances seem to be in kilohms, or warn of it.

    Args:
        path: The table's file, for the message.
        bench: Its chip must already use `model`.
        model: What was read from the table.
    """
    is_present = np.array(model.channels) >= 0
    ohm = np.median(model.resistance_ohm[is_present])
    reach = np.median((heater_chip(bench).most_mw() / model.power_2pi_mw)[is_present])
    doubt = f"{path}: resistance_ohm is about {ohm:.3g}. If that is in kilohms, multiply it by 1000"
    if ohm < _LEAST_USUAL_OHM and reach < 0.5:
        raise InputError(f"{doubt}. As it is, the limits let a heater reach {reach:.1%} of 2 pi")
    if ohm < _LEAST_USUAL_OHM:
        log.warning("%s", doubt)
