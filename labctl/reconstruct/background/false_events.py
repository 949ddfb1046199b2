"""Accepted events that are not the state's: accidentals, crosstalk and surplus photons."""

from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np

from labctl.physics.detection import Leak, bucket_sums, channels_of
from labctl.physics.fock import Array
from labctl.reconstruct.background import crosstalk
from labctl.reconstruct.background.surplus import FedPhotons, OtherCauses, Surplus, estimate_surplus
from labctl.reconstruct.counts.levels import ACCEPTED, OVER, SHORT, Levels, Record
from labctl.reconstruct.counts.systematics import SourceKind, Systematics

# A delayed window that explains more than this share has met another pulse of the source.
MOST_ACCIDENTALS = 0.5
# The relative error of the dark counts, which a calibration measures for a second.
_DARK_ERROR = 0.1
# Without a stated kind, these stand for all.
_POSSIBLE_KINDS: tuple[SourceKind, ...] = ("dot", "heralded")


@dataclass(frozen=True)
class FalseEvents:
    """Arrays are (settings, outcomes), for the accepted outcomes of `levels`.

    Attributes:
        events: What is taken out of the counts, less the true events that the same causes spoil.
        accidental_share: The delayed window's share of the accepted events, if there was one.
        has_darks: Whether `events` include the dark counts, as a delayed window's do.
        leaks: For each known leak of crosstalk, the events that its standard deviation makes.
        crosstalk: Those leaks.
        over_by_chance: The events a photon over that dark counts and accidentals explain.
        surplus: The estimate for the source's kind; or without one, for each that is possible.
        fed: Where each input's photon goes, if that is known.
    """

    levels: Levels
    events: Array
    accidental_share: float | None
    has_darks: bool
    leaks: list[Array]
    crosstalk: list[Leak]
    over_by_chance: Array
    surplus: dict[SourceKind, Surplus]
    fed: FedPhotons | None


def find_false_events(levels: Levels, transfers: Array, known: Systematics) -> FalseEvents:
    """`transfers` (settings, outputs, M) are the chip's matrices."""
    accepted, (events, over) = levels.counts[ACCEPTED], _accidentals(levels)[ACCEPTED:]
    share = None
    if all(setting.accidentals for setting in levels.settings):
        share = float(events.sum() / accepted.sum())
    has_darks = share is not None and share <= MOST_ACCIDENTALS
    darks = np.zeros(accepted.shape)
    if not has_darks:
        events = np.zeros(accepted.shape)
        darks = levels.raised(SHORT, levels.counts[SHORT], levels.dark_counts)
        over = levels.raised(ACCEPTED, accepted, levels.dark_counts)

    usable = _usable(levels, known)
    leaked, leaks, leaked_over, doubt = _crosstalk(levels, usable)
    by_chance, events, over = over, events + leaked, over + leaked_over

    fed = None
    if known.fed_modes is not None and levels.counts[SHORT].any():
        fed = FedPhotons.matching(levels, transfers, known.fed_modes)
    kinds: tuple[SourceKind, ...] = (known.source_kind,) if known.source_kind else _POSSIBLE_KINDS
    if not levels.counts[SHORT].any():
        kinds = ()
    others = OtherCauses(events + darks, over, doubt, _DARK_ERROR * by_chance * (not has_darks))
    surplus = {kind: estimate_surplus(levels, kind, fed, others) for kind in kinds}
    if known.source_kind in surplus:
        events = events + surplus[known.source_kind].size * surplus[known.source_kind].shape
    surplus = {kind: each for kind, each in surplus.items() if each.share > 1e-12}
    return FalseEvents(levels, events, share, has_darks, leaks, usable, by_chance, surplus, fed)


def _crosstalk(levels: Levels, leaks: list[Leak]) -> tuple[Array, list[Array], Array, Array]:
    """The false events, those of each leak's error, the events over, and the error of their sum."""
    chances = [[crosstalk.chance_of(levels, leak, n) for n in (SHORT, ACCEPTED)] for leak in leaks]
    events, errors = np.zeros(levels.counts[ACCEPTED].shape), []
    for leak, (from_short, from_accepted) in zip(leaks, chances, strict=True):
        made = levels.raised(SHORT, levels.counts[SHORT], from_short) - levels.lost(from_accepted)
        events += leak.chance * made
        errors.append(leak.std * made)
    over, doubt = np.zeros(levels.counts[OVER].shape), np.zeros(len(levels.outcomes[OVER]))
    for leak, (_, chance) in zip(leaks, chances, strict=True):
        made = levels.raised(ACCEPTED, crosstalk.parents(levels, events), chance)
        over += leak.chance * made
        twice = levels.raised(ACCEPTED, events / 2, chance).sum(axis=0)
        doubt = np.sqrt(doubt**2 + (leak.std * made.sum(axis=0)) ** 2 + (leak.chance * twice) ** 2)
    return events, errors, over, doubt


def _usable(levels: Levels, known: Systematics) -> list[Leak]:
    if not crosstalk.can_be_seen(levels):
        return []
    numbers = {channel.number for channel in channels_of(levels.buckets)}
    return [leak for leak in known.crosstalk if {leak.source, leak.victim} <= numbers]


def _accidentals(levels: Levels) -> list[Array]:
    """The events that each level has gained from clicks that came by chance."""
    changes = [_overlaid(each, levels.is_triggered) for each in levels.settings]
    records = [Record(0, 0, bucket_sums(each, levels.buckets), each) for each in changes]
    return levels.sorted_by_level(records)[0]


def _overlaid(setting: Record, is_triggered: bool) -> dict[int, Any]:
    """The change in each pattern's count when the delayed windows are laid over the events."""
    change: dict[int, Any] = defaultdict(float)
    if not (setting.accidentals and setting.patterns):
        return change
    windows = sum(setting.accidentals.values())
    for extra, times in setting.accidentals.items():
        for pattern, events in setting.patterns.items() if extra else ():
            moved = events * times / windows
            change[pattern | extra] += moved
            # Without a trigger, the clicks that join an event were an event themselves.
            change[pattern] -= moved if is_triggered else 2 * moved
    return change
