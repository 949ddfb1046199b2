"""The peaks as all plausible shapes see them.

The pulses in an overlap do not say which peak they belong to, so the shape matters. Each shape is
fitted, and the results are averaged with weights w ~ exp(-score / T). The variance of a chance is

    sum of w (its statistical variance + (its value - the average)^2),

which is the model averaging of Buckland, Burnham and Augustin.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.special import chdtrc, softmax

from calibration.peaks.mixture import HIDDEN, Fit, Mixture, Row, fit_mixture
from calibration.peaks.sample import Array, Sample
from calibration.peaks.search import Bump
from calibration.peaks.shapes import SHAPES

# Akaike's weights have T = 2. No shape here is the detector's own, so a shape is given up only on
# stronger evidence than that.
_TEMPERATURE = 6.0
# The bins between two peaks: enough for this many in a width, within these bounds.
_BINS_PER_WIDTH, _MIN_BINS, _MAX_BINS = 3, 14, 100
# The fit begins this many widths before the first peak, to see all of its outer tail.
_OUTER_WIDTHS = 10
# A bin counts on its own in the chi-square if it expects this many pulses.
_MIN_EXPECTED = 5
# A wrong shape adds a few smooth patterns to the residuals, and not noise to every bin. The excess
# of chi-square is shared among this many, and a pattern as large is taken to hide in each chance.
_MISFIT_DIRECTIONS = 8
# Far past any tail, in spacings. The shapes' formulas take no infinity.
_FAR = 1e3


@dataclass(frozen=True)
class Ensemble:
    """The `fits`, by the shape's name, of the `counts` (recordings, bins) between `edges`.

    The fits measure values from `origin`, in steps of `unit`. All else is in the values' own unit.
    """

    fits: dict[str, Fit]
    edges: Array
    counts: Array
    origin: float
    unit: float

    @property
    def weights(self) -> Array:
        """The weight of each of the `fits`."""
        scores = np.array([fit.score for fit in self.fits.values()])
        return np.asarray(softmax(-scores / _TEMPERATURE))

    @property
    def best(self) -> str:
        """The name of the shape that fits best."""
        return min(self.fits, key=lambda name: self.fits[name].score)

    def _scaled(self, edges: Array) -> Array:
        return np.asarray(np.clip((edges - self.origin) / self.unit, -_FAR, _FAR))

    def _average(self, of_fits: list[Array]) -> Array:
        return np.tensordot(self.weights, of_fits, axes=1)

    @property
    def sizes(self) -> Array:
        """(peaks,): the pulses in each peak, hidden ones included."""
        return self._average([fit.row.sizes.sum(axis=0) for fit in self.fits.values()])

    def chances(self, edges: Array) -> Array:
        """(peaks, bins): the chance that a pulse of each peak falls between each two `edges`."""
        return self._average([fit.chances(self._scaled(edges)) for fit in self.fits.values()])

    def chance_errors(self, edges: Array) -> Array:
        """The standard deviations of `chances`. They grow if even the best shape misfits."""
        scaled, average = self._scaled(edges), self.chances(edges)
        chi2, dof, _ = self.goodness()
        excess = max(chi2 - dof - 2 * np.sqrt(2 * dof), 0)
        growth = 1 + excess / _MISFIT_DIRECTIONS
        variances = [
            fit.chance_variances(scaled) * growth + (fit.chances(scaled) - average) ** 2
            for fit in self.fits.values()
        ]
        return np.sqrt(self._average(variances))

    def goodness(self) -> tuple[float, int, float]:
        """Pearson's chi-square of the best shape, its degrees of freedom, and its p-value."""
        fit = self.fits[self.best]
        counts = self.counts.ravel()
        is_full = fit.expected >= _MIN_EXPECTED
        chi2 = np.sum((counts - fit.expected)[is_full] ** 2 / fit.expected[is_full])
        rest, expected_rest = counts[~is_full].sum(), fit.expected[~is_full].sum()
        chi2 += (rest - expected_rest) ** 2 / max(expected_rest, _MIN_EXPECTED)
        dof = max(round(is_full.sum() + 1 - fit.freedom), 1)
        return float(chi2), dof, float(chdtrc(dof, chi2))


def fit_shapes(sample: Sample, recordings: list[Sample], bumps: list[Bump], first: int) -> Ensemble:
    """Fit each shape to the `recordings`, whose values rise with the photon number.

    `sample` has the known values of them all. `bumps` are two or more peaks in a row, and the
    first has the photon number `first`.
    """
    origin = bumps[0].centre
    unit = (bumps[-1].centre - origin) / (len(bumps) - 1)
    rough = _rough_row(recordings, bumps)
    edges = _fit_edges(sample, rough)
    scaled = (edges - origin) / unit
    counts = np.array([each.counts(edges) for each in recordings])
    start = Row(rough.sizes, (rough.centres - origin) / unit, rough.widths / unit)
    cores = fit_mixture(Mixture((), start, first), scaled, counts.ravel()).row
    # A hidden peak starts afresh, since it may have stood in for a tail.
    spacings = np.append(np.diff(cores.centres[:-HIDDEN]), np.diff(start.centres)[-HIDDEN:])
    widths = np.append(cores.widths[:-HIDDEN], [cores.widths[-HIDDEN - 1]] * HIDDEN)
    start = Row(start.sizes, np.cumsum([cores.centres[0], *spacings]), widths)
    fits = {
        name: fit_mixture(Mixture(tails, start, first), scaled, counts.ravel())
        for name, tails in SHAPES.items()
    }
    return Ensemble(fits, edges, counts, origin, unit)


def _rough_row(recordings: list[Sample], bumps: list[Bump]) -> Row:
    """The `bumps` and the hidden peaks, each with the pulses that are nearest to it."""
    centres = np.array([bump.centre for bump in bumps])
    spacings = np.diff(centres)
    shrinking = min(spacings[-1] / spacings[-2], 1) if len(spacings) > 1 else 1
    further = spacings[-1] * shrinking ** np.arange(1, HIDDEN + 1)
    centres = np.append(centres, centres[-1] + np.cumsum(further))
    borders = [-np.inf, *(centres[1:] + centres[:-1]) / 2, centres[-1] + further[-1] / 2]
    widths = [bump.width for bump in bumps] + [bumps[-1].width] * HIDDEN
    sizes = np.array([each.counts(np.array(borders)) for each in recordings])
    return Row(sizes + 1.0, centres, np.array(widths))


def _fit_edges(sample: Sample, row: Row) -> Array:
    """Bins from well before the first peak to the first hidden one. The rest is left out."""
    places = row.centres[: len(row.centres) - HIDDEN + 1]
    outer = places[0] - _OUTER_WIDTHS * row.widths[0]
    pieces = []
    for index, (low, high) in enumerate(pairwise([outer, *places])):
        width = row.widths[max(index - 1, 0) : index + 1].min()
        bins = int(np.clip(_BINS_PER_WIDTH * (high - low) / width, _MIN_BINS, _MAX_BINS))
        pieces.append(np.linspace(low, high, bins, endpoint=False))
    edges = sample.between_steps(np.append(np.concatenate(pieces), places[-1]))
    # A window or a digitiser's range may have cut the values off, so their absence says nothing.
    lowest, highest = sample.values[0] - sample.step / 2, sample.values[-1] + sample.step / 2
    return np.unique(edges.clip(lowest, highest))
