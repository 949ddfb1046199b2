"""A run's events as rates, without false events and without the detectors' losses.

A share among the events that were seen hides whatever changes their number. On two click detectors
a Hong-Ou-Mandel dip changes nothing else.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from labctl.physics.detection import groups_of
from labctl.physics.fock import Array
from labctl.reconstruct.background.unseen_surplus import (
    is_blind,
    surplus_clicks,
    with_calibrated_surplus,
)
from labctl.reconstruct.counts.clicks import Clicks, tally
from labctl.reconstruct.counts.levels import by_setting
from labctl.reconstruct.curves import Rate
from labctl.reconstruct.data import Data, Options
from labctl.reconstruct.errors.budget import efficiency_stds

ALL_EVENTS = "events"
# A result with more patterns than this has only the total rate of each unitary, to stay small.
_MAX_PATTERN_RATES = 2000
_FROM_CALIBRATION = (
    "The light falls on too few detectors to count surplus photons, so their share is the one that "
    "the calibration measured. It holds only if the source is run as it was then."
)
_NOT_MEASURED = (
    "The light falls on too few detectors to count surplus photons, and no calibration has "
    "measured them. Their false events are neither taken out nor in the error bars."
)


class Sorted(NamedTuple):
    """A run's `data` with its false events, its `clicks`, and `notes` on the false events."""

    data: Data
    clicks: Clicks
    notes: list[str]

    @property
    def can_correct(self) -> bool:
        """Whether false events are known by pattern. With very many channels, only sums are."""
        false = self.data.false_events
        return false is not None and (false.levels.by_channel or not self.clicks.by_group)

    def false_counts(self) -> Array:
        """The false events (settings, patterns): dark counts, and those that other events show."""
        false = self.data.false_events
        return (false.added_to(self.clicks) if false and self.can_correct else self.clicks).false

    def surplus_errors(self) -> tuple[Array, Array]:
        """Two errors (settings, patterns) of the false events: the run's own noise, and the rest.

        Without a kind of source nothing is taken out, and the rest is their whole effect.
        """
        false, kind = self.data.false_events, self.data.systematics.source_kind
        if false is None or not false.surplus or not self.can_correct:
            return np.zeros(self.clicks.counts.shape), np.zeros(self.clicks.counts.shape)
        surplus = next(iter(false.surplus.values()))
        shape = self.clicks.merged(false.levels, surplus.shape)
        if kind is None:
            return 0 * shape, np.hypot(max(surplus.size, 0), surplus.std) * shape
        noise = 0.0 if surplus.is_shared else surplus.noise
        return noise * shape, np.sqrt(max(surplus.std**2 - noise**2, 0)) * shape

    def detection(self) -> Array:
        """The chance (patterns,) that photons which arrive as in a pattern are all counted."""
        response = self.clicks.response
        return np.asarray(response.sum(axis=1) / (response > 0).sum(axis=1))


def sort_clicks(data: Data, options: Options) -> Sorted:
    """Count the patterns of `data` as finely as its detectors and `options` allow."""
    data, notes = data.with_false_events(), []
    false, known = data.false_events, data.systematics
    lacks_figure = false is not None and false.surplus and known.shared_surplus is None
    if false and lacks_figure and (known.is_blind or is_blind(*surplus_clicks(false.levels))):
        data = replace(data, false_events=with_calibrated_surplus(false, known))
        notes = [_FROM_CALIBRATION if known.calibrated_source else _NOT_MEASURED]
    by_group = data.has_patterns and not (data.is_merged or options.buckets_only)
    groups, photons = groups_of(data.buckets, data.ports), data.schedule.photons
    return Sorted(
        data, tally(data.with_transfers(), groups, data.buckets, photons, by_group), notes
    )


def pattern_name(pattern: Array) -> str:
    """As in "1,0,1,0"."""
    return ",".join(map(str, pattern.tolist()))


def corrected_rates(found: Sorted, options: Options) -> list[Rate] | None:
    """The rate of all events; or for a whole chip, that and each pattern's for every unitary.

    It is None if the counting times are not known.
    """
    data, clicks = found.data, found.clicks
    seconds = np.array([setting.seconds or 0.0 for setting in by_setting(data.records)])
    if not len(seconds) or not seconds.all():
        return None
    terms = _Terms(found, options)
    everything = np.arange(len(clicks.outcomes))
    if not data.schedule.kind.whole_chip:
        rows = np.arange(len(clicks.counts))
        return [terms.rate(ALL_EVENTS, None, rows, everything, seconds.sum())]
    rates = []
    for unitary in np.unique(clicks.configurations).tolist():
        rows = np.flatnonzero(clicks.configurations == unitary)
        time_s = seconds[rows].sum()
        if len(data.schedule) * len(everything) <= _MAX_PATTERN_RATES:
            for place, pattern in enumerate(clicks.outcomes):
                rates.append(
                    terms.rate(pattern_name(pattern), unitary, rows, np.array([place]), time_s)
                )
        rates.append(terms.rate(ALL_EVENTS, unitary, rows, everything, time_s))
    return rates


class _Terms:
    """What each setting and pattern adds to a rate, for the chance d of detecting that pattern.

        rate = sum (counted - false) / d / seconds,    shot noise^2 = sum counted / d^2 / seconds^2

    A relative error e of one detector's efficiency changes a pattern with n photons there by n e.
    """

    def __init__(self, found: Sorted, options: Options) -> None:
        data, clicks = found.data, found.clicks
        self._counts, self._detection = clicks.counts, found.detection()
        self._false, self._surplus = found.false_counts(), found.surplus_errors()
        relative = efficiency_stds(data, options) / [bucket.efficiency for bucket in data.buckets]
        if clicks.by_group:
            relative = relative[[group.bucket for group in clicks.groups]]
        self._efficiency_changes = clicks.outcomes * relative

    def rate(
        self,
        name: str,
        unitary: int | None,
        rows: Array,
        patterns: Array,
        seconds: float,
    ) -> Rate:
        """The rate of those `patterns` in the settings `rows`, which took `seconds` in all."""
        per_event = 1 / (self._detection[patterns] * seconds)
        counts, false, noise, rest = (
            each[np.ix_(rows, patterns)].sum(axis=0)
            for each in (self._counts, self._false, *self._surplus)
        )
        true_hz = (counts - false) * per_event
        # An outcome that was never seen has the error of one event.
        shot_noise = np.sqrt(counts @ per_event**2) or per_event.min()
        shared = {
            "surplus_photons": float(rest @ per_event),
            "efficiencies": float(np.linalg.norm(true_hz @ self._efficiency_changes[patterns])),
        }
        budget = {
            "shot_noise": float(shot_noise),
            "surplus_photons": float(np.hypot(noise @ per_event, shared["surplus_photons"])),
            "efficiencies": shared["efficiencies"],
        }
        raw_hz = float(counts @ per_event)
        return Rate(
            name=name,
            unitary=unitary,
            counted=round(counts.sum()),
            seconds=seconds,
            hz=true_hz.sum(),
            std=float(np.linalg.norm(list(budget.values()))),
            raw_hz=raw_hz,
            hz_per_event=shot_noise**2 / raw_hz if raw_hz else per_event.min(),
            budget={cause: std for cause, std in budget.items() if std},
            shared={cause: shift for cause, shift in shared.items() if shift},
        )
