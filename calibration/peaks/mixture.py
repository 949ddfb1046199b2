"""Fitting a histogram with a row of peaks of one shape, by Poisson maximum likelihood.

Each peak has its own size, place and width. The share and the length of a tail change smoothly
with the photon number, so the strong peaks and the outer flanks tell what lies under the overlaps.
Weak priors keep the spacings and the widths smooth. They carry the row on to the `HIDDEN` peaks,
which stand for the pulses with more photons than the last peak that was found.

Recordings with different light share the peaks, and differ only in the peaks' sizes. One without
light shows the peak of no photon alone, which a fit could not otherwise tell so well.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import least_squares
from scipy.special import xlogy

from calibration.peaks.sample import Array
from calibration.peaks.shapes import FEWER, Tail, part_cdf
from calibration.peaks.truncation import truncated_moments

HIDDEN = 2

# The priors' standard deviations of the first and second differences, along the row, of the
# logarithms of the spacings. By the photon number of the first peak: heights and areas are nearly
# even, while a rise time halves its spacing from one peak to the next.
_SPACING_CHANGE, _SPACING_BEND = {0: 0.12, 1: 0.6}, {0: 0.08, 1: 0.2}
# The same for the widths.
_WIDTH_CHANGE, _WIDTH_BEND = 0.2, 0.12
# The prior's standard deviation of a hidden peak's size, in sizes of the last that was found.
_HIDDEN_SIZE = 2.0
# The fit moves the logarithm of a spacing or a width by at most this, which keeps it finite.
_CORE_RANGE = 2.0
# Every bin expects this many pulses at least, so that one stray pulse cannot bend a peak.
_LEAST_EXPECTED = 1e-3
# The step of numerical derivatives. All parameters are of the order of 1.
_STEP = 1e-6
# The fit ends once a step gains less than this share of the deviance, which is about the number of
# bins: far less than the 1 of a standard deviation.
_TOLERANCE = 2e-5
_MAX_STEPS = 100


@dataclass(frozen=True)
class Row:
    """The peaks' `centres` and `widths` (peaks,), and their pulses (recordings, peaks)."""

    sizes: Array
    centres: Array
    widths: Array


class Mixture:
    """A row of peaks with the same `tails`, on a flat background of stray pulses.

    The parameters are, in order: the first centre; the logarithms of the spacings; those of the
    widths; four for each tail; and then, for each recording, the size of each peak relative to the
    start, and the background.

    Args:
        tails: The shape.
        start: The peaks to start from, hidden ones included. The spacings should be about 1.
        first: The photon number of the first peak.
    """

    def __init__(self, tails: tuple[Tail, ...], start: Row, first: int) -> None:
        self._tails, self._start, self._first = tails, start, first
        self._recordings, self._peaks = start.sizes.shape
        self._of_shapes = 2 * self._peaks + 4 * len(tails)
        gaps = np.diff(start.centres)
        below, above = np.append(gaps[0], gaps), np.append(gaps, gaps[-1])
        self._spacings = [below if tail.side == FEWER else above for tail in tails]
        self._tail_table = np.array([tail.kind.table() for tail in tails]).reshape(-1, 5)

    def start(self) -> tuple[Array, Array, Array]:
        """The first parameters, and their lower and upper bounds."""
        row, table = self._start, self._tail_table
        cores = np.concatenate([row.centres[:1], np.log(np.diff(row.centres)), np.log(row.widths)])
        ones = np.ones(self._recordings * (self._peaks + 1))
        return (
            np.concatenate([cores, table[:, 0], ones]),
            np.concatenate([cores - _CORE_RANGE, table[:, 3], 0 * ones]),
            np.concatenate([cores + _CORE_RANGE, table[:, 4], np.inf * ones]),
        )

    def _split(self, parameters: Array) -> list[Array]:
        """The first centre, log spacings, log widths, tails and amounts, along the last axis."""
        return np.split(parameters, [1, self._peaks, 2 * self._peaks, self._of_shapes], axis=-1)

    def _amounts(self, parameters: Array) -> Array:
        """(..., recordings, peaks + 1): the relative sizes, and the background."""
        return self._split(parameters)[4].reshape(*parameters.shape[:-1], self._recordings, -1)

    def row(self, parameters: Array) -> Row:
        """The peaks' cores. `parameters` may have leading axes."""
        origin, log_spacings, log_widths, _, _ = self._split(parameters)
        centres = np.concatenate([origin, np.exp(log_spacings)], axis=-1).cumsum(axis=-1)
        sizes = self._amounts(parameters)[..., :-1] * self._start.sizes
        return Row(sizes, centres, np.exp(log_widths))

    def _parts(self, parameters: Array) -> Array:
        """(..., 4, parts, peaks): the share, centre, width and length of each tail and the core."""
        row, of_tails = self.row(parameters), self._split(parameters)[3]
        photons = self._first + np.arange(self._peaks)
        left = np.ones_like(row.centres)
        parts = []
        for index, tail in enumerate(self._tails):
            own = of_tails[..., 4 * index : 4 * index + 4]
            first_share, last_share, log_length, slope = np.split(own, 4, axis=-1)
            has_it = photons >= tail.kind.least_photons
            progress = (np.cumsum(has_it) - 1) / (has_it.sum() - 1)
            share = left * has_it * (first_share + (last_share - first_share) * progress)
            unit = self._spacings[index] if tail.kind.is_energy else row.widths
            length = unit * np.exp(log_length) * ((photons + 1) / 2) ** slope
            parts.append([share, row.centres, row.widths, length])
            left = left - share
        parts.append([left, row.centres, row.widths, row.widths])
        return np.moveaxis(np.array(parts), (0, 1), (-2, -3))

    def _part_chances(self, parts: Array, edges: Array) -> Array:
        """(parts, peaks, bins): the chance of each bin within each part."""
        _, centres, widths, lengths = parts[..., None]
        spacings = [*self._spacings, np.ones(self._peaks)]
        under = [
            part_cdf(tail, edges - centres[i], widths[i], lengths[i], spacings[i][:, None])
            for i, tail in enumerate([*self._tails, None])
        ]
        return np.diff(under, axis=-1)

    def chances(self, parameters: Array, edges: Array) -> Array:
        """(peaks, bins): the chance that a pulse of each peak falls between each two `edges`."""
        parts = self._parts(parameters)
        summed = np.einsum("ck,ckb->kb", parts[0], self._part_chances(parts, edges))
        return np.asarray(summed.clip(0))

    def chance_slopes(self, parameters: Array, edges: Array) -> Array:
        """(peaks, bins, parameters of the shapes): the derivatives of `chances`."""
        parts = self._parts(parameters)
        steps = _STEP * np.eye(self._of_shapes, len(parameters))
        inner = (self._parts(parameters + steps) - parts) / _STEP
        chances = self._part_chances(parts, edges)
        outer = [chances]
        for quantity in (1, 2, 3):
            moved = parts.copy()
            moved[quantity] += _STEP
            outer.append(parts[0][..., None] * (self._part_chances(moved, edges) - chances) / _STEP)
        by_peak = np.concatenate(outer).transpose(1, 2, 0)
        return np.asarray(by_peak @ inner.reshape(self._of_shapes, -1, self._peaks).T)

    def _amount_slopes(self, parameters: Array, edges: Array) -> Array:
        """(recordings, peaks + 1, bins): the pulses that one unit of each amount gives."""
        in_peaks = self._start.sizes[..., None] * self.chances(parameters, edges)
        flat = np.broadcast_to(np.diff(edges), in_peaks[:, :1].shape)
        return np.concatenate([in_peaks, flat], axis=1)

    def expected(self, parameters: Array, edges: Array) -> Array:
        """(recordings * bins,): the expected pulses."""
        pulses = self._amounts(parameters)[..., None] * self._amount_slopes(parameters, edges)
        return np.asarray(pulses.sum(axis=1).ravel() + _LEAST_EXPECTED)

    def expected_slopes(self, parameters: Array, edges: Array) -> Array:
        """(recordings * bins, parameters): the derivatives of `expected`."""
        sizes = self.row(parameters).sizes
        of_shapes = np.tensordot(sizes, self.chance_slopes(parameters, edges), axes=1)
        of_amounts = block_diag(*self._amount_slopes(parameters, edges)).T
        return np.hstack([of_shapes.reshape(-1, self._of_shapes), of_amounts])

    def prior_residuals(self, parameters: Array) -> Array:
        """The priors' terms, in standard deviations. They are linear in the `parameters`."""
        _, log_spacings, log_widths, of_tails, _ = self._split(parameters)
        share_changes = np.array([tail.kind.share_change for tail in self._tails])
        sizes = self._amounts(parameters)[..., :-1] * self._start.sizes
        hidden = sizes[..., -HIDDEN:] / (_HIDDEN_SIZE * self._start.sizes[:, [-HIDDEN - 1]])
        terms = [
            np.diff(log_spacings) / _SPACING_CHANGE[self._first],
            np.diff(log_spacings, 2) / _SPACING_BEND[self._first],
            np.diff(log_widths) / _WIDTH_CHANGE,
            np.diff(log_widths, 2) / _WIDTH_BEND,
            (of_tails - self._tail_table[:, 1]) / self._tail_table[:, 2],
            (of_tails[..., 1::4] - of_tails[..., ::4]) / share_changes,
            hidden.reshape(*parameters.shape[:-1], -1),
        ]
        return np.concatenate(terms, axis=-1)

    @cached_property
    def prior_slopes(self) -> Array:
        """(terms, parameters): the derivatives of `prior_residuals`."""
        size = len(self.start()[0])
        return np.asarray(
            self.prior_residuals(np.eye(size)) - self.prior_residuals(np.zeros(size))
        ).T


@dataclass(frozen=True)
class Fit:
    """A fitted `mixture`.

    `covariance` is the mean square of the true minus the fitted parameters, from the Fisher
    information, the priors and the bounds. `freedom` is the effective number of parameters: those
    that the pulses determine, and not the priors. `score` is Akaike's, the deviance + 2 `freedom`.
    """

    mixture: Mixture
    parameters: Array
    covariance: Array
    expected: Array
    freedom: float
    score: float

    @property
    def row(self) -> Row:
        """The peaks' cores."""
        return self.mixture.row(self.parameters)

    def chances(self, edges: Array) -> Array:
        """(peaks, bins), as in `Mixture.chances`."""
        return self.mixture.chances(self.parameters, edges)

    def chance_variances(self, edges: Array) -> Array:
        """The statistical variance of each of `chances`."""
        slopes = self.mixture.chance_slopes(self.parameters, edges)
        covariance = self.covariance[: slopes.shape[-1], : slopes.shape[-1]]
        return np.asarray(((slopes @ covariance) * slopes).sum(axis=-1)).clip(0)


def fit_mixture(mixture: Mixture, edges: Array, counts: Array) -> Fit:
    """Fit `counts` (recordings * bins,), as least squares of the signed roots of the deviance."""

    def residuals(parameters: Array) -> Array:
        of_counts = _deviance_residuals(counts, mixture.expected(parameters, edges))
        return np.append(of_counts, mixture.prior_residuals(parameters))

    def slopes(parameters: Array) -> Array:
        expected = mixture.expected(parameters, edges)
        roots = _deviance_residuals(counts, expected)
        # dr/dm = (1 - c / m) / r, which tends to 1 / sqrt(m) where the count c is as expected.
        factors = np.divide(
            1 - counts / expected, roots, out=expected**-0.5, where=abs(roots) > 1e-4
        )
        of_counts = factors[:, None] * mixture.expected_slopes(parameters, edges)
        return np.vstack([of_counts, mixture.prior_slopes])

    start, lower, upper = mixture.start()
    found = least_squares(
        residuals,
        start,
        slopes,
        (lower, upper),
        x_scale="jac",
        ftol=_TOLERANCE,
        max_nfev=_MAX_STEPS,
    )
    expected = mixture.expected(found.x, edges)
    whitened = mixture.expected_slopes(found.x, edges) / np.sqrt(expected)[:, None]
    information = whitened.T @ whitened
    covariance = _inverse(information + mixture.prior_slopes.T @ mixture.prior_slopes)
    freedom = float(np.sum(information * covariance))
    deviance = float(np.sum(_deviance_residuals(counts, expected) ** 2))
    offset, within = truncated_moments(covariance, lower - found.x, upper - found.x)
    covariance = within + np.outer(offset, offset)
    return Fit(mixture, found.x, covariance, expected, freedom, deviance + 2 * freedom)


def _deviance_residuals(counts: Array, expected: Array) -> Array:
    deviance = 2 * (expected - counts + xlogy(counts, counts / expected))
    return np.asarray(np.sign(expected - counts) * np.sqrt(deviance.clip(0)))


def _inverse(information: Array) -> Array:
    """The pseudo-inverse, after scaling to a unit diagonal so that no parameter is lost."""
    scale = np.sqrt(np.diag(information)).clip(1e-12)
    scales = np.outer(scale, scale)
    return np.asarray(np.linalg.pinv(information / scales, hermitian=True) / scales)
