"""The sum of a run's false events: accidental coincidences, crosstalk and surplus photons."""

from collections import defaultdict
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from labctl.physics.detection import Leak, bucket_sums, channels_of
from labctl.physics.fock import Array
from labctl.reconstruct.background import crosstalk
from labctl.reconstruct.background.miscounting import ReadoutErrors, readout_errors
from labctl.reconstruct.background.surplus import FedPhotons, OtherCauses, Surplus, estimate_surplus
from labctl.reconstruct.counts.clicks import Clicks
from labctl.reconstruct.counts.levels import ACCEPTED, OVER, SHORT, Levels, Record
from labctl.reconstruct.counts.systematics import SourceKind, Systematics

# A delayed window that explains more than this share has met another pulse of the source.
MAX_ACCIDENTAL_SHARE = 0.5
# The relative error of the dark counts, which a calibration measures for a second.
_DARK_RELATIVE_ERROR = 0.1
# If this many events are expected, chance cannot explain that there is none.
_SURE_EVENTS = 20
# Without a stated kind of source, these two stand for all kinds.
_POSSIBLE_KINDS: tuple[SourceKind, ...] = ("dot", "heralded")


@dataclass(frozen=True)
class FalseEvents:
    """The background of a run. Arrays are (settings, outcomes), for the outcomes of `levels`.

    Attributes:
        events: What to subtract from the accepted counts: the false events, less the true events
            that the same causes spoil.
        accidental_share: The delayed window's share of the accepted events, if there was one.
        has_darks: Whether `events` include the dark counts, as a delayed window's do.
        leaks: For each leak in `crosstalk`, the change of `events` for one standard deviation.
        crosstalk: The known leaks between this run's channels.
        over_by_chance: The over events that dark counts and accidentals explain.
        surplus: The estimate for the source's kind; or without one, for each that is possible.
        fed: Where each input's photon goes, if that is known.
        readout: What the errors of the readout matrices do, also to the subtracted surplus.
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
    readout: ReadoutErrors

    def added_to(self, clicks: Clicks) -> Clicks:
        """`clicks`, with these false events beside those that the detectors added to."""
        return replace(clicks, false=clicks.false + clicks.merged(self.levels, self.events))

    def uncertain_in(self, clicks: Clicks) -> dict[str, Array]:
        """The sets of events (sets, settings, outcomes of `clicks`) whose sizes are uncertain."""
        sets = {"crosstalk": self.leaks, "surplus": [each.shape for each in self.surplus.values()]}
        return {name: clicks.merged(self.levels, np.array(x)) for name, x in sets.items() if x}

    def readout_in(self, clicks: Clicks, true_events: Array) -> dict[str, Array]:
        """The same for the errors of the readout, which also scale the `true_events`.

        Those must be fitted ones. The counted ones have the noise of the residuals, which a fit of
        these sets would then take for an error of the readout.
        """
        if not len(self.readout.false):
            return {}
        merged = partial(clicks.merged, self.levels)
        outcomes = merged(np.ones(self.readout.gains.shape))
        gains = merged(self.readout.gains) / np.maximum(outcomes, 1)
        return {"readout": merged(self.readout.false) + gains[:, None] * true_events}


def find_false_events(levels: Levels, transfers: Array, known: Systematics) -> FalseEvents:
    """Estimate the accidentals, then the crosstalk, and the surplus photons from what is left.

    Args:
        levels: The run's events.
        transfers: The chip's matrices (settings, outputs, M).
        known: The calibrated crosstalk, and what is known of the source.
    """
    accepted = levels.counts[ACCEPTED]
    _, events, over = _accidentals(levels)
    share = None
    if all(setting.accidentals for setting in levels.settings):
        share = float(events.sum() / accepted.sum())
    has_darks = share is not None and share <= MAX_ACCIDENTAL_SHARE
    darks = np.zeros(accepted.shape)
    if not has_darks:
        events = np.zeros(accepted.shape)
        darks = levels.with_one_more_click(SHORT, levels.counts[SHORT], levels.dark_counts)
        over = levels.with_one_more_click(ACCEPTED, accepted, levels.dark_counts)

    usable = _usable_leaks(levels, known)
    leaked, leaks, leaked_over, over_std = _crosstalk(levels, usable)
    by_chance = over
    events = events + leaked
    over = by_chance + leaked_over

    fed = None
    if known.fed_modes is not None and levels.counts[SHORT].any():
        fed = FedPhotons.matching(levels, transfers, known.fed_modes)
    kinds: tuple[SourceKind, ...] = (known.source_kind,) if known.source_kind else _POSSIBLE_KINDS
    if not levels.counts[SHORT].any() or _lacks_over_events(levels):
        kinds = ()
    dark_error = np.zeros(by_chance.shape) if has_darks else _DARK_RELATIVE_ERROR * by_chance
    readout = readout_errors(levels)
    # The misread events are out of the counts, but their shot noise is not.
    over_std = np.sqrt(over_std**2 + levels.misread[OVER].sum(axis=0))
    others = OtherCauses(events + darks, over, over_std, dark_error, readout.over)
    surplus = {
        kind: estimate_surplus(levels, kind, fed, others, known.shared_surplus) for kind in kinds
    }
    if known.source_kind in surplus:
        subtracted = surplus[known.source_kind]
        events = events + subtracted.size * subtracted.shape
        less_surplus = np.multiply.outer(subtracted.readout_shifts, subtracted.shape)
        readout = readout._replace(false=readout.false + less_surplus)
    surplus = {kind: each for kind, each in surplus.items() if each.share > 1e-12}
    readout = readout.main_combinations(levels)
    return FalseEvents(
        levels, events, share, has_darks, leaks, usable, by_chance, surplus, fed, readout
    )


def _lacks_over_events(levels: Levels) -> bool:
    """Whether a table has left out its over events, of which the readout alone would make many."""
    misread = levels.misread[OVER]
    return bool(misread.sum() > _SURE_EVENTS and np.allclose(levels.counts[OVER], -misread))


def _crosstalk(levels: Levels, leaks: list[Leak]) -> tuple[Array, list[Array], Array, Array]:
    """What the `leaks` do to the counts, to first order in their chances.

    Returns:
        The net change of the accepted events; its error from each leak; the over events; and the
        standard deviation (outcomes,) of the over events summed over the settings.
    """
    chances = [
        [crosstalk.unit_leak_chance(levels, leak, n) for n in (SHORT, ACCEPTED)] for leak in leaks
    ]
    events = np.zeros(levels.counts[ACCEPTED].shape)
    errors = []
    for leak, (from_short, from_accepted) in zip(leaks, chances, strict=True):
        gained = levels.with_one_more_click(SHORT, levels.counts[SHORT], from_short)
        made = gained - levels.lost_to_one_more_click(from_accepted)
        events += leak.chance * made
        errors.append(leak.std * made)
    over = np.zeros(levels.counts[OVER].shape)
    over_std = np.zeros(len(levels.outcomes[OVER]))
    for leak, (_, chance) in zip(leaks, chances, strict=True):
        made = levels.with_one_more_click(
            ACCEPTED, crosstalk.events_that_can_leak(levels, events), chance
        )
        over += leak.chance * made
        twice = levels.with_one_more_click(ACCEPTED, events / 2, chance).sum(axis=0)
        over_std = np.sqrt(
            over_std**2 + (leak.std * made.sum(axis=0)) ** 2 + (leak.chance * twice) ** 2
        )
    return events, errors, over, over_std


def _usable_leaks(levels: Levels, known: Systematics) -> list[Leak]:
    if not crosstalk.resolves_channels(levels):
        return []
    numbers = {channel.number for channel in channels_of(levels.buckets)}
    return [leak for leak in known.crosstalk if {leak.source, leak.victim} <= numbers]


def _accidentals(levels: Levels) -> list[Array]:
    """The net events (settings, outcomes) that each level has gained from accidental clicks."""
    changes = [_overlaid(each, levels.is_triggered) for each in levels.settings]
    records = [Record(0, 0, bucket_sums(each, levels.buckets), each) for each in changes]
    return levels.sorted_by_level(records)[0]


def _overlaid(setting: Record, is_triggered: bool) -> dict[int, Any]:
    """The change in each pattern's count when the delayed windows are laid over the events.

    A pattern p becomes p | e with the probability that a delayed window holds the pattern e.
    """
    change: dict[int, Any] = defaultdict(float)
    if not (setting.accidentals and setting.patterns):
        return change
    windows = sum(setting.accidentals.values())
    for extra, times in setting.accidentals.items():
        if not extra:
            continue
        for pattern, events in setting.patterns.items():
            moved = events * times / windows
            change[pattern | extra] += moved
            # Without a trigger, the clicks that join an event were an event themselves.
            change[pattern] -= moved if is_triggered else 2 * moved
    return change
