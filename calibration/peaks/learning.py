"""From pulse values to peaks, thresholds, and a readout matrix with its errors."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np

from calibration.peaks.ensemble import Ensemble, fit_shapes
from calibration.peaks.numbering import Choice, starts_at_one, unbroken, values_fall
from calibration.peaks.sample import Array, PulseError, Sample
from calibration.peaks.search import Bump, find_bumps

# With fewer pulses, even two clean peaks leave errors of several per cent.
MIN_PULSES = 500
# Fewer distinct values than this are readings already, or too coarse to show a peak's shape.
_MIN_DISTINCT = 12
# The fit's time grows with the cube of its peaks, and of their sizes in all recordings. These
# limits keep it to seconds. An analysis of N photons uses only the first N + 2 peaks.
_MAX_PEAKS, _MAX_SIZES, _MIN_PEAKS_KEPT = 30, 150, 6
MAX_RECORDINGS = 32
# A value that is this many widths from every other is not a pulse's.
_GAP_WIDTHS = 2
# Places and thresholds are found on a grid with this many points to a bin of the fit.
_POINTS_PER_BIN = 16
# The outer threshold of a first peak of one photon leaves this share of it outside.
_OUTSIDE_SHARE = 1e-4
# A fit is called bad under this p-value.
_BAD_FIT = 1e-3
# Warn if a chance of a right reading has a larger error than this, or is itself under the second.
_LARGE_ERROR, _POOR_READING = 0.05, 0.6
# A peak past a gap is worth a warning if its height is this share of the last one before it.
_STRONG_SHARE = 0.05
# Two peaks whose chances of a right reading have this error are not separate.
_USELESS_ERROR = 0.15
# Bright light may leave the peaks of the fewest photons unseen. A small first peak hints at it.
_WEAK_FIRST_PULSES, _WEAK_FIRST_SHARE = 300, 0.02


@dataclass(frozen=True)
class Histogram:
    """The pulses as they were fitted: `counts` (bins,) between `edges`, and `fitted` (peaks, bins).

    The last rows of `fitted` are the peaks past the last that was found. `expected` (bins,) is the
    whole fit of the best shape, with its background.
    """

    edges: Array
    counts: Array
    fitted: Array
    expected: Array


@dataclass(frozen=True)
class LearnedReadout:
    """What the pulse values of one detector show.

    Attributes:
        pulses: The number of values.
        falling: Whether more photons give a smaller value.
        first: The photon number of the first peak: 0, or 1 if no photon gives no value.
        peaks, widths, shares: For each peak from `first` on: its most likely value, its full width
            at half maximum divided by 2.355, and its share of the pulses.
        confidence: For each peak, the chance of a right label for the light that was used: the
            mean, over its pulses, of the posterior probability of its photon number.
        thresholds: A value reads as the number of them that it has reached.
        readout, readout_std: readout[k][n] is the chance of reading k when n photons were absorbed.
            The last row means "that many or more". The errors include the doubt about the shape.
        shape, chi2, dof, p_value: The shape that fits best, and how well.
        assumptions, warnings: Sentences for the user.
    """

    pulses: int
    falling: bool
    first: int
    peaks: Array
    widths: Array
    shares: Array
    confidence: Array
    thresholds: Array
    readout: Array
    readout_std: Array
    shape: str
    chi2: float
    dof: int
    p_value: float
    assumptions: tuple[str, ...]
    warnings: tuple[str, ...]
    histogram: Histogram = field(repr=False)

    def to_json(self) -> dict[str, Any]:
        """Every field but the histogram, as plain values."""
        values = {name: value for name, value in vars(self).items() if name != "histogram"}
        return {name: np.asarray(value).tolist() for name, value in values.items()}


def learn_readout(
    recordings: Sequence[Array],
    *,
    falling: bool | None = None,
    first: int | None = None,
    top: int | None = None,
    thresholds: Sequence[float] | None = None,
) -> LearnedReadout:
    """Find the peaks of one detector's pulses. Raise `PulseError` if there are none.

    Args:
        recordings: For each level of light, a value for each trigger. NaN is no pulse.
        falling, first: As in `LearnedReadout`. By default they are inferred from the histogram.
        top: The highest reading. By default the photon number of the last peak.
        thresholds: Those that the readout is wanted for. By default, each lies where the densities
            of two neighbouring peaks are equal. That does not depend on the light that was used.
    """
    values = np.concatenate(recordings)
    given = Sample.of(values[~np.isnan(values)])
    samples = [Sample.of(each[~np.isnan(each)]) for each in recordings if not np.isnan(each).all()]
    sample, bumps = _searched(given)
    if falling is None and thresholds is not None and len(thresholds) > 1:
        falling = thresholds[1] < thresholds[0]
    empty_share = (len(values) - given.size + _placeholders(given, bumps)) / len(values)
    if falling is None:
        direction = values_fall(sample, samples, bumps, empty_share)
    else:
        direction = Choice(falling)
    sign = -1 if direction.taken else 1
    if direction.taken:
        sample, samples = sample.mirrored(), [each.mirrored() for each in samples]
        bumps = [bump.mirrored() for bump in reversed(bumps)]
    in_a_row = unbroken(bumps)
    row = in_a_row[: max(min(_MAX_PEAKS, _MAX_SIZES // len(samples)), _MIN_PEAKS_KEPT)]
    if first is None:
        start = starts_at_one(row, direction.taken, empty_share)
    else:
        start = Choice(first == 1)
    first = int(start.taken)

    ensemble = fit_shapes(sample, samples, row, first)
    grid = _finer(ensemble.edges)
    chances = ensemble.chances(grid)
    peaks, widths = _modes_and_widths(grid, chances[: len(row)])
    if thresholds is None:
        cuts = _own_thresholds(sample, grid, chances, peaks, first)
    else:
        cuts = sign * np.array(thresholds, dtype=float)
        _require_between_peaks(cuts, peaks, first)
    if top is not None and top > len(cuts):
        raise PulseError(f"the readings go up to {len(cuts)} only, so the top cannot be {top}")
    cuts = cuts[:top]
    readout, readout_std = _readout(ensemble, sample.between_steps(cuts), len(row), first)
    if readout_std[:, first].max() > _USELESS_ERROR:
        raise PulseError(f"the peaks overlap too much to be told apart in {given.size:,} pulses")

    chi2, dof, p_value = ensemble.goodness()
    assumptions, doubts = _worded(direction, start)
    fitted = ensemble.sizes[:, None] * ensemble.chances(ensemble.edges)
    expected = ensemble.fits[ensemble.best].expected.reshape(ensemble.counts.shape).sum(axis=0)
    return LearnedReadout(
        pulses=given.size,
        falling=direction.taken,
        first=first,
        peaks=sign * peaks,
        widths=widths,
        shares=ensemble.sizes[: len(row)] / given.size,
        confidence=_confidence(ensemble, grid)[: len(row)],
        thresholds=sign * cuts,
        readout=readout,
        readout_std=readout_std,
        shape=ensemble.best,
        chi2=chi2,
        dof=dof,
        p_value=p_value,
        assumptions=assumptions,
        warnings=(
            *doubts,
            *_gap_warnings(bumps, in_a_row, first),
            *_warnings(ensemble, readout, readout_std, first + len(row) - 1),
        ),
        histogram=Histogram(sign * ensemble.edges, ensemble.counts.sum(axis=0), fitted, expected),
    )


def _searched(given: Sample) -> tuple[Sample, list[Bump]]:
    """The pulses whose values are known, and their two or more peaks."""
    if given.size < MIN_PULSES:
        raise PulseError(f"{given.size} pulses are too few. At least {MIN_PULSES} are needed")
    if len(given.values) < _MIN_DISTINCT:
        raise PulseError(
            f"the pulses have only {len(given.values)} different values. Give their heights, areas "
            "or delays at full resolution, and not photon numbers"
        )
    sample = given.without_clipped()
    bumps = find_bumps(sample)
    if len(bumps) < 2:
        raise PulseError(
            f"the {given.size:,} pulses show {'only one peak' if bumps else 'no peak'}, and no "
            "separate peaks for different photon numbers. Record more pulses, with light of about "
            "one to three photons in a pulse"
        )
    return sample, bumps


def _placeholders(given: Sample, bumps: list[Bump]) -> int:
    """The triggers with one fixed value far from all peaks, such as 0 or -1 for no pulse."""
    return sum(
        int(given.pulses[end])
        for end, is_clipped in zip((0, -1), given.clipped_ends(), strict=True)
        if is_clipped and _is_alone(given, end, bumps[end].width)
    )


def _is_alone(given: Sample, end: int, width: float) -> bool:
    """Whether a gap parts the value at that `end` from the rest. Clipping would leave none."""
    neighbour = 1 if end == 0 else -2
    return bool(abs(given.values[end] - given.values[neighbour]) > _GAP_WIDTHS * width)


def _finer(edges: Array) -> Array:
    places = np.arange((len(edges) - 1) * _POINTS_PER_BIN + 1) / _POINTS_PER_BIN
    return np.asarray(np.interp(places, np.arange(len(edges)), edges))


def _modes_and_widths(grid: Array, chances: Array) -> tuple[Array, Array]:
    """Each peak's most likely value, and the width of a Gaussian with its half maximum."""
    steps = np.diff(grid)
    densities = chances / steps
    modes = (grid[:-1] + steps / 2)[densities.argmax(axis=1)]
    is_high = densities > densities.max(axis=1, keepdims=True) / 2
    return modes, is_high @ steps / np.sqrt(8 * np.log(2))


def _own_thresholds(sample: Sample, grid: Array, chances: Array, peaks: Array, first: int) -> Array:
    """The thresholds that make the sum of the chances of a wrong reading least."""
    under = np.cumsum(chances, axis=1)
    cuts = []
    if first == 1:
        cuts.append(grid[np.searchsorted(under[0], _OUTSIDE_SHARE)])
    for index, (low, high) in enumerate(pairwise(peaks)):
        is_between = (low < grid[1:]) & (grid[1:] < high)
        if not is_between.any():
            raise PulseError("the peaks overlap too much to be told apart")
        right = (under[index] - under[index + 1])[is_between]
        # Peaks that are far apart leave a range of equally good thresholds.
        cuts.append(np.median(grid[1:][is_between][right > right.max() - 1e-9]))
    # Rounded to a thousandth of the least spacing or finer, so that they can be typed.
    decimals = 3 - int(np.floor(np.log10(np.diff(peaks).min())))
    return np.round(sample.between_steps(np.array(cuts)), decimals)


def _require_between_peaks(cuts: Array, peaks: Array, first: int) -> None:
    last = first + len(peaks) - 1
    if len(cuts) > last:
        raise PulseError(
            f"there are {len(cuts)} thresholds, but the last peak is that of {last} photons"
        )
    for number, cut in enumerate(cuts, start=1):
        if first + np.searchsorted(peaks, cut) != number:
            raise PulseError(
                f"threshold {number} does not part the peak of {number} photons from that of "
                f"{number - 1}. Leave the thresholds out to see where the peaks are"
            )


def _readout(ensemble: Ensemble, cuts: Array, peaks: int, first: int) -> tuple[Array, Array]:
    """The matrix and its errors, each (len(cuts) + 1, first + peaks)."""
    edges = np.array([-np.inf, *cuts, np.inf])
    # A detector that gives no value without a photon reads that without fail.
    no_photon = np.eye(len(cuts) + 1, first)
    readout = np.hstack([no_photon, ensemble.chances(edges)[:peaks].T])
    errors = np.hstack([0 * no_photon, ensemble.chance_errors(edges)[:peaks].T])
    return (readout / readout.sum(axis=0)).round(7), errors.clip(0, 0.5).round(7)


def _confidence(ensemble: Ensemble, grid: Array) -> Array:
    """C_n = the integral of p(s | n) p(n | s) over the value s, for each peak n."""
    chances = ensemble.chances(np.array([-np.inf, *grid, np.inf]))
    joint = ensemble.sizes[:, None] * chances
    return np.asarray((chances * joint / joint.sum(axis=0).clip(1e-300)).sum(axis=1))


def _worded(direction: Choice, start: Choice) -> tuple[tuple[str, ...], list[str]]:
    """The two choices as sentences, and a warning for each that is in doubt."""
    claims = [
        (
            direction,
            f"More photons give a {'smaller' if direction.taken else 'larger'} value",
            "direction",
        ),
        (
            start,
            f"The first peak is that of {'one photon' if start.taken else 'no photon'}",
            "first",
        ),
    ]
    assumptions = tuple(
        f"{claim}, since {choice.reason}." if choice.reason else f"{claim}, as stated."
        for choice, claim, _ in claims
    )
    doubts = [
        f"The pulses leave it in doubt that {claim.lower()}. Check, and state it with --{flag}."
        for choice, claim, flag in claims
        if choice.is_doubtful
    ]
    return assumptions, doubts


def _gap_warnings(bumps: list[Bump], row: list[Bump], first: int) -> list[str]:
    """A warning if a strong peak was left out because it lies past a gap in the `row`."""
    last, left_out = row[-1], bumps[len(row) :]
    # The rounded end of the peaks that have merged is far wider than a peak.
    if any(b.width < 2 * last.width and b.height > _STRONG_SHARE * last.height for b in left_out):
        return [
            f"A peak seems to be missing after that of {first + len(row) - 1} photons, so the "
            "readings end there. Record with light that has every photon number."
        ]
    return []


def _warnings(ensemble: Ensemble, readout: Array, errors: Array, last: int) -> list[str]:
    warnings = []
    chi2, dof, p_value = ensemble.goodness()
    if p_value < _BAD_FIT:
        warnings.append(
            f"No peak shape fits: chi-square is {chi2:.0f} for {dof} degrees of freedom. The "
            "readout may be off by more than its errors. Look in the figure for a drifting gain, "
            "a stray peak or an uneven digitiser."
        )
    sizes = ensemble.sizes
    if sizes[0] < min(_WEAK_FIRST_PULSES, _WEAK_FIRST_SHARE * sizes.sum()):
        warnings.append(
            "The first peak is weak. If a weaker one before it was missed, every photon number "
            "is too low. Record with less light."
        )
    for number in range(min(len(readout), last + 1)):
        right, error = readout[number, number], errors[number, number]
        if right < _POOR_READING or error > _LARGE_ERROR:
            warnings.append(
                f"The peak of {number} photons is weak or overlaps: it reads right with a chance "
                f"of {right:.2f} +- {error:.2f}. Record more pulses, or choose a lower top reading."
            )
            break
    return warnings
