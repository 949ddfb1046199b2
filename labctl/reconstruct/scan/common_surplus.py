"""One figure of the surplus photons for a whole scan, where the knob leaves the source as it is.

A point has few events with a photon too many, so its own correction would be several times noisier
than its counts.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from labctl.reconstruct.background.surplus import OverEvents
from labctl.reconstruct.background.unseen_surplus import is_blind, surplus_clicks
from labctl.reconstruct.data import Data
from labctl.reconstruct.fitting.likelihood import chi2_tail

NOTE = (
    "The source's brightness and its surplus photons are the same along the scan, as far as the "
    "counts show. So one figure of the surplus, from all the points, corrects each of them."
)
# The test joins neighbouring points into this many groups at most, of this many events at least.
_MOST_GROUPS, _LEAST_EVENTS = 8, 5
# It is strict, since a scan that fails it only gets wider error bars.
_LEAST_P_VALUE = 0.01
# Groups whose brightness differs by a larger factor have a source that the knob changes.
_BRIGHTNESS_FACTOR = 1.2


class CommonSurplus(NamedTuple):
    """What all the points show of the surplus, as in `Systematics`."""

    shared_surplus: tuple[float, float] | None = None
    is_blind: bool = False


class _Point(NamedTuple):
    value: float
    over: OverEvents
    surplus_clicks: tuple[float, float]
    photons: float
    seconds: float


def common_surplus(points: Iterable[tuple[float, Data]]) -> CommonSurplus:
    """The surplus of the `points`, each a value and its counts, unless they differ in it.

    Blindness is judged of the whole scan. At the bottom of a dip, the few events of light that has
    leaked to other detectors would make a point seem able to count surplus photons.
    """
    found, has_kind = [], False
    for value, data in points:
        false, has_kind = data.with_false_events().false_events, bool(data.systematics.source_kind)
        if false is None or not false.surplus:
            continue
        levels, surplus = false.levels, next(iter(false.surplus.values()))
        seconds = sum(record.seconds or 0.0 for record in data.records)
        photons = float(np.sum(levels.clicks / levels.efficiency))
        found.append(_Point(value, surplus.over_events, surplus_clicks(levels), photons, seconds))
    if found and is_blind(*np.sum([point.surplus_clicks for point in found], axis=0)):
        return CommonSurplus(is_blind=True)
    if not has_kind or len(found) < 2 or not all(point.seconds for point in found):
        return CommonSurplus()
    found.sort(key=lambda point: point.value)
    seen, others, others_std, per_size = np.sum([point.over for point in found], axis=0)
    size = (seen - others) / per_size
    if not (_is_equally_bright(found) and _fits_all(found, size, seen)):
        return CommonSurplus()
    noise = np.hypot(np.sqrt(max(seen, 1)), others_std) / per_size
    return CommonSurplus((float(size), float(noise)))


def _in_groups(rows: list[tuple[float, ...]], groups: int) -> list[np.ndarray]:
    """The columns of `rows`, summed within each of that many groups of neighbours."""
    parts = np.array_split(np.array(rows), min(groups, len(rows)))
    return list(np.array([part.sum(axis=0) for part in parts]).T)


def _is_equally_bright(points: list[_Point]) -> bool:
    photons, seconds = _in_groups([(p.photons, p.seconds) for p in points], _MOST_GROUPS)
    rates = photons / seconds
    return bool(rates.max() <= _BRIGHTNESS_FACTOR * rates.min())


def _fits_all(points: list[_Point], size: float, total: float) -> bool:
    """Pearson's test of the over events against those that one `size` predicts."""
    groups = int(min(_MOST_GROUPS, total // _LEAST_EVENTS))
    if groups < 2:
        return True
    seen, others, _, per_size = _in_groups([point.over for point in points], groups)
    expected = np.maximum(others + size * per_size, 1)
    return chi2_tail(len(seen) - 1, np.sum((seen - expected) ** 2 / expected)) >= _LEAST_P_VALUE
