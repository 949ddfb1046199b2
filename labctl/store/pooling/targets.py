"""What an analysis of some runs compares with, if their own targets are not all the same."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from labctl.errors import InputError
from labctl.experiment import Experiment
from labctl.physics.pure_target import Parties
from labctl.physics.state import State
from labctl.store.records import Run


class Target(NamedTuple):
    """The `state` and `parties` of an analysis, their `tables`, and what to say about them."""

    state: State | None
    parties: Parties | None
    tables: dict[str, Any] | None
    warnings: list[str]
    notes: list[str]


def target_of(runs: Sequence[Run], given: Experiment | None) -> Target:
    """The target that is `given`, or else the one that all `runs` with a target have.

    If they have different ones, there is none: a fidelity with any would be an arbitrary choice.
    The same goes for the parties.
    """
    setup = runs[0].setup
    if setup.schedule.kind.whole_chip:
        # No state is reconstructed, so nothing is compared with this one.
        return Target(setup.experiment.target(), None, None, [], [])
    own = {run.summary.run: run.setup.experiment for run in runs}
    parties, warnings = _parties([given] if given and given.parties else list(own.values()))
    having = {number: each for number, each in own.items() if each.target_table() is not None}
    notes = []
    if given is None:
        if not having:
            return Target(None, parties, None, warnings, [])
        first, given = next(iter(having.items()))
        if other := next((n for n, each in having.items() if not _same(given, each)), None):
            differ = f"runs {first} and {other} have different targets"
            if setup.schedule.kind.certifies or setup.experiment.scan:
                raise InputError(f"{differ}, so name the one to compare with: --target EXPERIMENT")
            warnings.append(f"No fidelity is given, since {differ}. Name one with --target.")
            return Target(None, None, None, warnings, [])
        if len(having) < len(own):
            notes = [f"Not all the runs have a target. The fidelity is with that of run {first}."]
    return Target(given.target(), parties, target_tables(given, parties), warnings, notes)


def _parties(experiments: Sequence[Experiment]) -> tuple[Parties | None, list[str]]:
    """The parties of those `experiments` that name any; or none and a warning, if they differ."""
    stated = [each.parties for each in experiments if each.parties is not None]
    if any(each != stated[0] for each in stated):
        return None, ["Entanglement is not tested, since the runs name different parties."]
    return next(iter(stated), None), []


def target_tables(experiment: Experiment, parties: Parties | None) -> dict[str, Any]:
    """The target of `experiment` and the `parties`, as an experiment file would have them."""
    table = experiment.target_table()
    assert table is not None
    tables: dict[str, Any] = {} if parties is None else {"parties": list(map(list, parties))}
    return tables | {"target": table.model_dump(mode="json", exclude_defaults=True)}


def _same(first: Experiment, second: Experiment) -> bool:
    """Whether two experiments have the same target, however they describe it."""
    if first.target_table() == second.target_table():
        return True
    one, other = first.target(), second.target()
    assert one is not None and other is not None
    return np.allclose(one.density_matrix(), other.density_matrix())
