"""A model of the source, and the clicks that it should give through a chip's own matrices.

They include the events with a photon too few or too many. An analysis uses those to correct for
dark counts and surplus photons, and the noise of that correction is often its largest error.
"""

import itertools
import math
from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import TypeVar

import numpy as np

from labctl.physics import fock, visible
from labctl.physics.density import to_real
from labctl.physics.detection import Group, effects_of, groups_of, outcomes_up_to
from labctl.physics.fock import Array, dagger
from labctl.physics.state import State
from labctl.reconstruct.data import Data

Key = TypeVar("Key", bound=Hashable)

# Settings in one batch. More would take more memory; fewer, more calls.
_SETTINGS_AT_ONCE = 64


@dataclass(frozen=True)
class ExpectedSource:
    """The `state` that identical photons would have, and how the source falls short of it.

    Attributes:
        pattern, unitary: If the state is a Fock state behind a mode unitary, those two.
        visibility: The Hong-Ou-Mandel visibility of any two photons of such a state, if known.
        transmission: A photon's chance of giving a click, if that is known.
        surplus: Its chance of coming with a stray, distinguishable photon.
    """

    state: State
    pattern: tuple[int, ...] | None = None
    unitary: Array | None = None
    visibility: float | None = None
    transmission: float | None = None
    surplus: float = 0.0

    def figures(self) -> dict[str, float]:
        """The source's known figures, by the names that a result gives them."""
        found = {} if self.visibility is None else {"visibility": self.visibility}
        if self.transmission is not None:
            found |= {"transmission": self.transmission, "g2": 2 * self.surplus}
        return found

    @cached_property
    def visible_state(self) -> tuple[Array, Array]:
        """The modes (M, any) that can hold photons, and the visible state within them."""
        state = self.state
        if self.pattern is None:
            block = visible.symmetric_block(state.modes, state.photons)
            return np.eye(state.modes), to_real(state.density_matrix()) @ block
        unitary = np.eye(state.modes) if self.unitary is None else self.unitary
        lit = unitary[:, np.flatnonzero(self.pattern)]
        visibility = 1.0 if self.visibility is None else self.visibility
        return lit, _partly_distinguishable(self.pattern, visibility)

    def expectations(self, matrices: Array) -> Array:
        """<A> of what is emitted, for mode matrices A (..., M, M)."""
        modes, state = self.visible_state
        within = fock.dagger(modes) @ matrices @ modes
        return np.asarray(visible.expectation_rows(within, self.state.photons) @ state)

    @property
    def identical_weight(self) -> float:
        """The fidelity of what is emitted with `state`."""
        if self.pattern is None or self.visibility is None:
            return 1.0
        return float(self.visible_state[1] @ _partly_distinguishable(self.pattern, 1.0))


def _partly_distinguishable(pattern: tuple[int, ...], visibility: float) -> Array:
    """The visible state of a Fock `pattern`, within the modes that it occupies.

    This is the orthogonal bad-bit model: each photon has a shared internal state with the
    probability a = sqrt(visibility), and else one of its own. So the state is a mixture over the
    subsets of k identical photons, each with the weight a^k (1 - a)^(N - k).
    """
    held = [count for count in pattern if count]
    modes, photons, alike = len(held), sum(held), math.sqrt(visibility)
    placed = np.repeat(np.arange(modes), held).tolist()
    state = np.zeros(visible.dimension(modes, photons))
    for size in range(photons + 1):
        chance = alike**size * (1 - alike) ** (photons - size)
        if not chance:
            continue
        for shared, ways in Counter(itertools.combinations(placed, size)).items():
            apart = list((Counter(placed) - Counter(shared)).elements())
            tensor = reduce(np.kron, np.eye(modes)[apart], _identical(shared, modes))
            state += ways * chance * visible.pure_state(tensor, modes, photons)
    return state


def _identical(placed: tuple[int, ...], modes: int) -> Array:
    """The symmetric wave function of photons in those modes."""
    if not placed:
        return np.ones(1)
    vector = np.zeros(fock.dimension(modes, len(placed)))
    vector[fock.index_of(np.array(placed), modes)] = 1
    return fock.to_tensor(vector, modes, len(placed))


class ExpectedClicks:
    """The expected counts of a run with that `source`, for any number of events.

    `uncounted` is a run without counts, which has the transfer matrix of each configuration.
    """

    def __init__(self, uncounted: Data, source: ExpectedSource) -> None:
        self.source, known, buckets = source, uncounted.systematics, uncounted.buckets
        # These counts have no crosstalk to take out, but the error of its chance remains.
        leaks = [leak.model_copy(update={"chance": 0.0}) for leak in known.crosstalk]
        self._uncounted, self.systematics = uncounted, replace(known, crosstalk=leaks)
        groups = groups_of(buckets, uncounted.ports)
        transfers = np.array([record.transfer for record in uncounted.records])
        outcomes, chances = _recorded(source, groups, transfers)
        accepted = chances[:, outcomes.sum(axis=1) == source.state.photons].sum(axis=1)
        chances /= np.maximum(accepted, 1e-300)[:, None]
        to_bucket = np.eye(len(buckets), dtype=int)[[group.bucket for group in groups]]
        self._histograms = _summed(map(tuple, (outcomes @ to_bucket).tolist()), chances)
        self._patterns = None
        if not uncounted.is_merged:
            self._patterns = _summed((_pattern_of(each, groups) for each in outcomes), chances)

    def data(self, events: Array) -> Data:
        """A run without noise that has accepted `events` in each configuration."""
        run = self._uncounted
        records = [
            record._replace(
                histogram=_row(self._histograms, i, events[i]),
                patterns=_row(self._patterns, i, events[i]) if self._patterns else None,
            )
            for i, record in enumerate(run.records)
        ]
        return Data.gather(run.schedule, records, run.buckets, run.ports, self.systematics)


class _Outcomes:
    """The `table` (outcomes, groups) of all ways to put at most `most` clicks on the groups."""

    def __init__(self, groups: int, most: int) -> None:
        self.table, self.most = outcomes_up_to(groups, most), most
        self._places = {tuple(outcome): i for i, outcome in enumerate(self.table.tolist())}

    def placed(self, outcomes: Array, chances: Array) -> Array:
        """The `chances` (settings, any) of some different `outcomes`, over the whole table."""
        found = np.zeros((len(chances), len(self.table)))
        found[:, [self._places[tuple(outcome)] for outcome in outcomes.tolist()]] = chances
        return found

    def moved(self, chances: Array, group: int, step: int) -> Array:
        """`chances` (settings, outcomes) with `step` more clicks on a group, if there is room."""
        after = self.table + step * np.eye(self.table.shape[1], dtype=int)[group]
        kept = chances.any(axis=0) & (after.sum(axis=1) <= self.most)
        return self.placed(after[kept], chances[:, kept])


def _recorded(source: ExpectedSource, groups: list[Group], transfers: Array) -> tuple[Array, Array]:
    """The clicks (outcomes, groups) that can occur, and their chances (settings, outcomes).

    The detected photons gain at most one stray photon, and then pass each group's response, with
    its dark counts. If the source's transmission is unknown, only outcomes with N clicks are kept.
    """
    photons, is_lossy = source.state.photons, source.transmission is not None
    outcomes, arrivals = _Outcomes(len(groups), photons + 1), outcomes_up_to(len(groups), photons)
    detected = outcomes.placed(arrivals, _detected(source, groups, transfers))
    # A stray photon reaches a group in proportion to the mean number of photons detected there.
    stray = source.surplus * detected @ outcomes.table
    chances = np.maximum(1 - stray.sum(axis=1, keepdims=True), 0) * detected
    for g in range(len(groups)):
        chances += outcomes.moved(stray[:, g, None] * detected, g, 1)
    for g, group in enumerate(groups):
        darks = group.detectors.dark_counts if is_lossy else 0.0
        perfect = group.detectors.model_copy(update={"efficiency": 1.0, "dark_counts": darks})
        chances = _apply_response(perfect.response(outcomes.most), outcomes, g, chances)
        chances *= _unequal_channels_factor(group, outcomes.most)[outcomes.table[:, g]]
    kept = chances.any(axis=0) & (is_lossy | (outcomes.table.sum(axis=1) == photons))
    return outcomes.table[kept], chances[:, kept]


def _apply_response(response: Array, outcomes: _Outcomes, group: int, chances: Array) -> Array:
    """`chances` after one group's `response`, which is P(clicks | photons)."""
    found = np.zeros(chances.shape)
    for clicks, photons in np.argwhere(response).tolist():
        these = response[clicks, photons] * (outcomes.table[:, group] == photons)
        found += outcomes.moved(these * chances, group, clicks - photons)
    return found


def _unequal_channels_factor(group: Group, most: int) -> Array:
    """The chance of n clicks from n photons, for n = 0..most, over that with equal channels."""
    equal = replace(group, detectors=group.detectors.model_copy(update={"channels": None}))
    return np.asarray(group.all_seen(most) / np.maximum(equal.all_seen(most), 1e-300))


def _detected(source: ExpectedSource, groups: list[Group], transfers: Array) -> Array:
    """The chances (settings, outcomes_up_to(groups, N)) of the photons that each group detects.

    Group g has the effect E_g = efficiency T_g^dagger T_g, and lost photons have 1 - sum E_g. The
    E_g are scaled so that the mean eigenvalue of their sum is the transmission, but none exceeds 1.
    """
    modes, state = source.visible_state
    efficiencies = np.array([group.detectors.efficiency for group in groups])
    effects = effects_of(transfers, [group.ports for group in groups]) * efficiencies[:, None, None]
    effects = dagger(modes) @ effects @ modes
    if source.transmission is not None:
        seen = np.linalg.eigvalsh(effects.sum(axis=1))
        effects *= min(source.transmission / seen.mean(), 1 / seen.max())
    lost = np.eye(modes.shape[1]) - effects.sum(axis=1, keepdims=True)
    effects = np.concatenate([effects, lost], axis=1)
    parts = np.split(effects, range(_SETTINGS_AT_ONCE, len(effects), _SETTINGS_AT_ONCE))
    chances = [visible.arrivals(part, state, source.state.photons) for part in parts]
    return np.asarray(np.maximum(np.concatenate(chances), 0))


def _summed(keys: Iterable[Key], chances: Array) -> dict[Key, Array]:
    """The columns of `chances`, added up by their `keys`."""
    table: dict[Key, Array] = {}
    for key, column in zip(keys, chances.T, strict=True):
        table[key] = table.get(key, 0) + column
    return table


def _row(table: dict[Key, Array], setting: int, events: float) -> dict[Key, int]:
    """The expected counts of one setting. They are floats, although a `Record` has integers."""
    return {key: events * column[setting] for key, column in table.items()}


def _pattern_of(outcome: Sequence[int], groups: list[Group]) -> int:
    """A pattern with that many clicks in each group."""
    pattern = 0
    for clicks, group in zip(outcome, groups, strict=True):
        bits = [1 << i for i in range(group.bits.bit_length()) if group.bits >> i & 1]
        pattern += sum(bits[:clicks])
    return pattern
