"""Fitting a sweep's stored readings again. The names of the readings say what they were for."""

import math
from collections.abc import Mapping
from dataclasses import replace

from calibration.chip.model import ChipModel
from calibration.fitting.light import Light
from calibration.fitting.search import ColdSearch, WarmSearch
from calibration.measuring.readings import ElectricalReading, Reading
from calibration.record import Uncertainty
from calibration.steps.electrical import use_readings
from calibration.steps.first_fringe import find_turn_mw
from calibration.steps.procedure import (
    ErrorPredictor,
    FittedChip,
    Learner,
    blank_model,
    stage_of,
    use_loads_of,
)
from calibration.steps.settling import settling_from_readings


def relearn_chip(
    light: Light,
    stored: Mapping[str, Reading],
    made: ChipModel,
    base: ChipModel | None,
    judge: ErrorPredictor,
) -> FittedChip:
    """Repeat the fit of `learn_chip` on stored readings.

    Args:
        light, base, judge: As for `learn_chip`.
        stored: The sweep's readings, by name.
        made: The model that the sweep gave. Its usual gain is used if no first fringe is stored.
    """
    first = [stored[name] for name in ("electrical/idle", "electrical/first") if name in stored]
    later = [each for each in _with_prefix(stored, "electrical/") if each not in first]
    curves = [each for each in (*first, *later) if isinstance(each, ElectricalReading)]
    use_readings(light.station, curves, base.loads if base else None)
    try:
        turn_mw = find_turn_mw(light)
    except LookupError:
        turn_mw = math.tau / made.usual_gain
    blank = blank_model(light, turn_mw)
    learner = Learner(light, ColdSearch(blank, light), judge)
    learnt = replace(_replay(learner, stored, ""), settling=settling_from_readings(stored.values()))
    return learner.with_findings(learnt, blank)


def readjust_chip(
    light: Light,
    stored: Mapping[str, Reading],
    base: ChipModel,
    priors: dict[str, float],
    known: Uncertainty,
    judge: ErrorPredictor,
) -> FittedChip:
    """Repeat the fit of `adjust_chip` on stored readings.

    Args:
        light, base, priors, known, judge: As for `adjust_chip`.
        stored: The sweep's readings, by name.
    """
    use_loads_of(light, base)
    learner = Learner(light, WarmSearch(base, priors, light.fixed), judge, known)
    return _replay(learner, stored, stage_of(light))


def _replay(learner: Learner, stored: Mapping[str, Reading], stage: str) -> FittedChip:
    """Fit the batches in order. The last validation is not fitted: it gives the uncertainty."""
    if random := _with_prefix(stored, f"{stage}random/"):
        learner.begin(random)
    if not _with_prefix(stored, f"{stage}aimed/1/"):
        # The laser follows a drift without further batches, and a sweep of format 1 has none.
        learner.extend([])
        return learner.result(_with_prefix(stored, f"{stage}validation/"))
    fresh: list[Reading] = []
    batch = 1
    while aimed := _with_prefix(stored, f"{stage}aimed/{batch}/"):
        learner.extend(fresh + aimed, doubted=bool(fresh))
        fresh = _with_prefix(stored, f"{stage}validation/{batch}/")
        batch += 1
    return learner.result(fresh)


def _with_prefix(stored: Mapping[str, Reading], prefix: str) -> list[Reading]:
    """The readings whose names begin with `prefix`, in natural order: "a/2" before "a/10"."""

    def order(name: str) -> list[str]:
        return [part.zfill(9) for part in name.split("/")]

    return [stored[name] for name in sorted(stored, key=order) if name.startswith(prefix)]
