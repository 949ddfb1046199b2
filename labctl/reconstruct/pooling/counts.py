"""The counts of several units side by side, and chi-squared tests between them.

The tests need no model of the state or the bench. They compare only counts of the same setting,
which is one configuration at one point of a scan, with one transfer matrix.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np

from labctl.physics.detection import groups_of
from labctl.physics.fock import Array
from labctl.reconstruct.counts.levels import Record
from labctl.reconstruct.data import Data
from labctl.reconstruct.fitting.likelihood import chi2_tail

# Rarer outcomes are weighted as if their variance were this, which keeps the tails chi-squared.
_MIN_VARIANCE = 5.0
# Bounds a table to 160 MB. A larger one is counted by bucket.
_MAX_CELLS = 20_000_000


class Contrast(NamedTuple):
    """A chi-squared, with the mean `dof` and the `variance` that it has if the units agree.

    A difference of the units raises the mean by its square times the `information`.
    """

    chi2: float
    dof: float
    variance: float
    information: float

    @property
    def excess(self) -> float:
        """The chi-squared beyond shot noise."""
        return self.chi2 - self.dof

    @property
    def sigmas(self) -> float:
        """The `excess` in standard deviations of shot noise."""
        return self.excess / self.variance**0.5 if self.dof else 0.0

    @property
    def scale(self) -> float:
        """The factor on a true chi-squared variable that gives it this mean and variance."""
        return self.variance / (2 * self.dof) if self.dof else 1.0

    @property
    def p_value(self) -> float:
        """By Satterthwaite's approximation. It is 1 if there is nothing to compare."""
        return chi2_tail(self.dof / self.scale, self.chi2 / self.scale) if self.dof else 1.0


@dataclass(frozen=True)
class CountTable:
    """The accepted events of each unit.

    Attributes:
        counts: (units, settings, outcomes).
        sizes: (units, settings), to which the counts are proportional if the units agree. It is
            the number of events; or if the table `has_rates`, the exposure.
    """

    counts: Array
    sizes: Array
    has_rates: bool = False

    @property
    def taken(self) -> Array:
        """A mask of the units that have any counts."""
        return np.asarray(self.sizes.any(axis=1))

    def against(self, others: Array, units: Iterable[int], witnesses: int = 1) -> list[Contrast]:
        """Each of the `units` against the sum of the `others` (a mask), less itself.

        A setting counts only if that many `witnesses` among those others have it.
        """
        counts, sizes = self.counts[others].sum(axis=0), self.sizes[others].sum(axis=0)
        present = np.count_nonzero(self.sizes[others], axis=0)
        found = []
        for unit in units:
            own, size, is_among = self.counts[unit], self.sizes[unit], int(others[unit])
            usable = present - is_among * (size > 0) >= witnesses
            rest = counts - is_among * own, sizes - is_among * size
            found.append(self._two_samples(own, size * usable, *rest))
        return found

    def together(self) -> Contrast:
        """The test that all units agree: each against those before it, which are independent."""
        counts, sizes = np.zeros(self.counts.shape[1:]), np.zeros(self.sizes.shape[1])
        total = np.zeros(len(Contrast._fields))
        for own, size in zip(self.counts, self.sizes, strict=True):
            total += self._two_samples(own, size, counts, sizes)
            counts, sizes = counts + own, sizes + size
        return Contrast(*total.tolist())

    def trend(self, units: Array, times: Array, settings: Array, information: float) -> Contrast:
        """The test for a change that is linear in the `times` of the `units`, in some `settings`.

        Both are masks. The times are scaled to give the test that `information`, so that rare
        outcomes weigh as much as in the test that it is compared with.
        """
        counts, sizes = self.counts[units][:, settings], self.sizes[units][:, settings]
        total = sizes.sum(axis=0)
        centred = times[units, None] - times[units] @ sizes / total
        spread = np.sum(sizes * centred**2, axis=0)
        means = counts.sum(axis=0) / total[:, None]
        stretch = information / (spread @ means.sum(axis=1) or np.inf)
        scores = np.sqrt(stretch) * np.einsum("us,uso->so", centred, counts)
        return self._contrast(scores, stretch * spread, means, total)

    def towards(self, unit: int, others: Array, settings: Array) -> tuple[Array, Array]:
        """How far each of the `others` lies from their mean towards `unit`, and the variances.

        `others` and `settings` are masks. The way to `unit` has the length 1. Their scatter along
        it shows far sooner than in a chi-squared, which has the noise of all other directions too.
        """
        counts, sizes = self.counts[others][:, settings], self.sizes[others][:, settings]
        own, size = self.counts[unit, settings], self.sizes[unit, settings, None]
        total = sizes.sum(axis=0)[:, None]
        means, joint = counts.sum(axis=0) / total, (counts.sum(axis=0) + own) / (total + size)
        way, spread = own / size - means, size * total / (size + total)
        weights = way * spread / np.maximum(spread * joint, _MIN_VARIANCE)
        scores = np.tensordot(counts, weights) - sizes @ np.sum(weights * means, axis=1)
        slopes = sizes @ np.sum(weights * way, axis=1)
        variances = sizes @ np.sum(weights**2 * joint, axis=1)
        has = slopes > 0
        return scores[has] / slopes[has], variances[has] / slopes[has] ** 2

    def _two_samples(self, counts: Array, size: Array, others: Array, of_others: Array) -> Contrast:
        both = (size > 0) & (of_others > 0)
        counts, size, others, of_others = counts[both], size[both], others[both], of_others[both]
        total = size + of_others
        means = (counts + others) / total[:, None]
        return self._contrast(
            counts - size[:, None] * means, size * of_others / total, means, total
        )

    def _contrast(self, scores: Array, spread: Array, means: Array, total: Array) -> Contrast:
        """The sum of U^2 / max(V p, _MIN_VARIANCE) over the `scores` U (settings, outcomes).

        V is each setting's `spread`, and p are the `means` of the counts for a size of 1. U has the
        variance V p for rates. Given the `total` T of a setting's events, it has the hypergeometric
        V p (1 - p) T / (T - 1). Few counts add the Poisson kurtosis to the sum's variance.
        """
        poisson = variances = spread[:, None] * means
        if not self.has_rates:
            variances = poisson * (1 - means) * (total / np.maximum(total - 1, 1))[:, None]
        weights = 1 / np.maximum(poisson, _MIN_VARIANCE)
        return Contrast(
            chi2=float(np.sum(weights * scores**2)),
            dof=float(np.sum(weights * variances)),
            variance=float(np.sum(weights**2 * variances * (2 * poisson + 1))),
            information=float(poisson.sum()),
        )

    def as_rates(self, seconds: Array, tolerance: float) -> "CountTable":
        """The table that compares the rates, for exposures of `seconds` (units, settings).

        Each unit's exposures are scaled by its brightness over the median one's, as far as that is
        within a factor of 1 + `tolerance`. Only what goes beyond it then counts as a difference.
        """
        events, taken = self.counts.sum(axis=2), seconds.any(axis=1)
        rates = events.sum(axis=0) / np.maximum(seconds.sum(axis=0), 1e-300)
        brightness = np.maximum(events.sum(axis=1), 0.5) / np.maximum(seconds @ rates, 0.5)
        brightness /= np.median(brightness[taken])
        allowed = np.clip(brightness, 1 / (1 + tolerance), 1 + tolerance)
        return replace(self, sizes=seconds * allowed[:, None], has_rates=True)


def tabulate(
    data: Data, unit_of_pass: Sequence[int], points: int = 1, rate_tolerance: float | None = None
) -> CountTable:
    """The table of the records in `data`: by click pattern if it has those, or else by bucket.

    Args:
        data: One run, or several that are joined.
        unit_of_pass: For each pass, the unit that it belongs to.
        points: The number of a scan's points. A record's `repeat` is pass * points + point.
        rate_tolerance: To compare the rates too, the `tolerance` of `CountTable.as_rates`. Without
            it, only the shares of the outcomes within each setting are compared.
    """
    settings: dict[tuple[int, int, bytes], int] = {}
    cells = []
    for record in data.records:
        matrix = b"" if record.transfer is None else record.transfer.tobytes()
        number, point = divmod(record.repeat, points)
        setting = settings.setdefault((point, record.configuration, matrix), len(settings))
        cells.append((unit_of_pass[number], setting))
    shape = max(unit_of_pass) + 1, len(settings)
    outcomes, events_of = _outcomes(data, _MAX_CELLS // max(shape[0] * shape[1], 1))
    counts, seconds = np.zeros((*shape, len(outcomes))), np.zeros(shape)
    for cell, record in zip(cells, data.records, strict=True):
        # An import has no times. Those that are joined have the same exposures.
        seconds[cell] += record.seconds or 1.0
        row = counts[cell]
        for outcome, events in events_of(record):
            if (place := outcomes.get(outcome)) is not None:
                row[place] += events
    table = CountTable(counts, counts.sum(axis=2))
    return table if rate_tolerance is None else table.as_rates(seconds, rate_tolerance)


_Outcome = tuple[int, ...]
_Events = Iterable[tuple[_Outcome, int]]


def _outcomes(data: Data, most: int) -> tuple[dict[_Outcome, int], Callable[[Record], _Events]]:
    """The column of each accepted outcome, and a function that lists the events of a record.

    The outcomes are click patterns if those say more than the buckets do, and at `most` occur.
    """
    if data.has_patterns and not data.is_merged:
        groups = groups_of(data.buckets, data.ports)
        clicks = cache(lambda mask: tuple(group.clicks(mask) for group in groups))
        seen = {clicks(mask) for record in data.records for mask in record.patterns or ()}
        accepted = sorted(each for each in seen if sum(each) == data.schedule.photons)
        if len(accepted) <= most:
            columns = {outcome: i for i, outcome in enumerate(accepted)}
            return columns, lambda r: ((clicks(mask), n) for mask, n in (r.patterns or {}).items())
    columns = {tuple(each): i for i, each in enumerate(data.schedule.outcomes.tolist())}
    return columns, lambda record: record.histogram.items()
