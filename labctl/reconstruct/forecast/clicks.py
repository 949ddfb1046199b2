"""The clicks that a model of the source should give through a chip's own matrices.

They include the events with a photon too few or too many. An analysis uses those to correct for
dark counts and surplus photons, and the noise of that correction is often its largest error.
"""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from labctl.physics.detection import (
    Group,
    after_response,
    effects_of,
    groups_of,
    index_up_to,
    outcomes_up_to,
)
from labctl.physics.emission import ExpectedSource
from labctl.physics.fock import Array, dagger
from labctl.reconstruct.data import Data

Key = TypeVar("Key", bound=Hashable)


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


def _recorded(source: ExpectedSource, groups: list[Group], transfers: Array) -> tuple[Array, Array]:
    """The clicks (outcomes, groups) that can occur, and their chances (settings, outcomes).

    The detected photons gain at most one stray photon, and then pass each group's response, with
    its dark counts. If the source's transmission is unknown, only outcomes with N clicks are kept,
    unless a readout needs the others for its correction.
    """
    photons = source.state.photons
    is_lossy = source.transmission is not None or any(g.detectors.readout for g in groups)
    table, arrivals = outcomes_up_to(len(groups), photons + 1), outcomes_up_to(len(groups), photons)
    detected = np.zeros((len(transfers), len(table)))
    detected[:, index_up_to(arrivals, photons + 1)] = _detected(source, groups, transfers)
    # A stray photon reaches a group in proportion to the mean number of photons detected there.
    stray = source.surplus * detected @ table
    chances = np.maximum(1 - stray.sum(axis=1, keepdims=True), 0) * detected
    for g in range(len(groups) if source.surplus else 0):
        chances += stray[:, g, None] * after_response(detected, table, g, np.eye(photons + 2, k=-1))
    for g, group in enumerate(groups):
        darks = group.detectors.dark_counts if is_lossy else 0.0
        perfect = group.detectors.model_copy(update={"efficiency": 1.0, "dark_counts": darks})
        chances = after_response(chances, table, g, perfect.response(photons + 1))
        chances *= _unequal_channels_factor(group, photons + 1)[table[:, g]]
    kept = chances.any(axis=0) & (is_lossy | (table.sum(axis=1) == photons))
    return table[kept], chances[:, kept]


def _unequal_channels_factor(group: Group, most: int) -> Array:
    """The chance of n clicks from n photons, for n = 0..most, over that with equal channels."""
    equal = replace(group, detectors=group.detectors.model_copy(update={"channels": None}))
    return np.asarray(group.all_seen(most) / np.maximum(equal.all_seen(most), 1e-300))


def _detected(source: ExpectedSource, groups: list[Group], transfers: Array) -> Array:
    """The chances (settings, outcomes_up_to(groups, N)) of the photons that each group detects.

    Group g has the effect E_g = efficiency T_g^dagger T_g, and lost photons have 1 - sum E_g. The
    E_g are scaled so that a photon gives a click with the probability of the transmission, but no
    eigenvalue of their sum exceeds 1.
    """
    modes = source.lit_modes
    efficiencies = np.array([group.detectors.efficiency for group in groups])
    effects = effects_of(transfers, [group.ports for group in groups]) * efficiencies[:, None, None]
    effects = dagger(modes) @ effects @ modes
    if source.transmission is not None:
        first_click = np.array([group.detectors.next_click(0)[0] for group in groups])
        seen = np.einsum("g,sgaa->", first_click, effects).real / len(effects) / modes.shape[1]
        most = np.linalg.eigvalsh(effects.sum(axis=1)).max()
        effects *= min(source.transmission / seen, 1 / most)
    lost = np.eye(modes.shape[1]) - effects.sum(axis=1, keepdims=True)
    return np.maximum(source.arrivals(np.concatenate([effects, lost], axis=1)), 0)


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
