"""Fitting a sweep's stored readings again. The names of the readings say what they were for."""

import math
from collections.abc import Mapping
from dataclasses import replace

from calibration.electrical import use_readings
from calibration.light import Light
from calibration.model import ChipModel
from calibration.procedure import Judge, Learner, Learnt, blank_model, stage_of, use_loads_of
from calibration.readings import ElectricalReading, Reading
from calibration.record import Uncertainty
from calibration.search import Adjustment, ColdSearch
from calibration.settling import settling_among


def relearn_chip(
    light: Light,
    stored: Mapping[str, Reading],
    made: ChipModel,
    base: ChipModel | None,
    judge: Judge,
) -> Learnt:
    """As `learn_chip`. Of the model that was `made` then, only the usual gain is used."""
    first = [stored[name] for name in ("electrical/idle", "electrical/first") if name in stored]
    later = [each for each in _named(stored, "electrical/") if each not in first]
    curves = [each for each in (*first, *later) if isinstance(each, ElectricalReading)]
    use_readings(light.station, curves, base.loads if base else None)
    blank = blank_model(light, math.tau / made.usual_gain)
    learner = Learner(light, ColdSearch(blank, light), judge)
    learnt = replace(_fitted(learner, stored, ""), settling=settling_among(stored.values()))
    return learner.described(learnt, blank)


def readjust_chip(
    light: Light,
    stored: Mapping[str, Reading],
    base: ChipModel,
    priors: dict[str, float],
    known: Uncertainty,
    judge: Judge,
) -> Learnt:
    """As `adjust_chip`."""
    use_loads_of(light, base)
    learner = Learner(light, Adjustment(base, priors, light.fixed), judge, known)
    return _fitted(learner, stored, stage_of(light))


def _fitted(learner: Learner, stored: Mapping[str, Reading], stage: str) -> Learnt:
    """The last validation's settings were compiled by another model, but this one has not seen them."""
    prefix = f"{stage}validation/"
    # In sweeps of format 1 the name of a validation's reading has no batch.
    rounds = [name.removeprefix(prefix).split("/") for name in stored if name.startswith(prefix)]
    batches = [int(parts[0]) for parts in rounds if len(parts) > 1 and parts[0].isdecimal()]
    last = f"{prefix}{max(batches)}/" if batches else prefix
    others = {name: each for name, each in stored.items() if not name.startswith(last)}
    if random := _named(stored, f"{stage}random/"):
        learner.begin(random)
    learner.extend(_named(others, f"{stage}aimed/") + _named(others, prefix))
    return learner.result(_named(stored, last))


def _named(stored: Mapping[str, Reading], prefix: str) -> list[Reading]:
    return [reading for name, reading in stored.items() if name.startswith(prefix)]
