"""Finding the peaks of a histogram, with no hint of their number, places or widths.

A peak is where the density is significantly concave, which also finds a weak peak on the flank of
a strong one. The histogram h is filtered with the Ricker wavelet w(u) = (1 - u^2) exp(-u^2 / 2),
u = x / s, at scales s from fine to coarse. With the variances v of the counts,

    z(x, s) = (w * h) / sqrt(w^2 * v)

is the concavity in standard deviations.
"""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import find_objects, label
from scipy.signal import fftconvolve

from calibration.peaks.sample import Array, Sample

# Enough for a hundred peaks that are each ten widths from the next.
_BINS = 4096
# From one scale to the next. A peak's significance changes little over such a step.
_SCALE_RATIO = 1.25
# Noise passes this in a few of a thousand histograms, over all places and scales.
_PEAK_SIGMAS = 4.7
# Two peaks are separate if the density is this convex somewhere between them.
_VALLEY_SIGMAS = 3.0
# A peak is measured at the finest scale at which it is this clear, but at none over this share of
# the way to its neighbour, which would shift it.
_CLEAR_SIGMAS, _COARSEST_SHARE = 12.0, 0.25
# A span under this share of the narrowest clear peak's width needs this many standard deviations,
# which noise does not reach. Neighbouring peaks of a detector differ in width by less.
_SPIKE_SHARE, _SPIKE_SIGMAS = 0.5, 7.0
# A search covers all but a share of the pulses at each end, and then a few times that range on each
# side. It is made for several shares: a small one includes weak peaks, and a large one keeps
# glitches far away from making the bins coarse.
_OUTER_SHARES, _OUTER_RANGES = (0.002, 0.00002, 0.05), 3


@dataclass(frozen=True)
class Bump:
    """A rough peak: its place, its standard deviation, and its pulses per unit of the value."""

    centre: float
    width: float
    height: float

    def mirrored(self) -> "Bump":
        """With the sign of the value reversed."""
        return Bump(-self.centre, self.width, self.height)


@dataclass(frozen=True)
class _Span:
    """The bins from `start` to before `stop`, which are all concave or all convex at a `scale`."""

    start: int
    stop: int
    scale: float
    sigmas: float
    middle: int

    @property
    def width(self) -> float:
        """That of a Gaussian, which is concave within sqrt(width^2 + scale^2) once smoothed."""
        half = (self.stop - self.start) / 2
        return float(np.sqrt(max(half**2 - self.scale**2, self.scale**2 / 2)))

    def holds(self, other: "_Span") -> bool:
        return self.start <= other.middle < self.stop


def find_bumps(sample: Sample) -> list[Bump]:
    """The significant peaks, by rising value."""
    ranges = dict.fromkeys(_search_range(sample, share) for share in _OUTER_SHARES)
    found = [
        _bumps_in(sample, _even_edges(sample, low, high)) for low, high in ranges if low < high
    ]
    return max(found, key=len, default=[])


def _bumps_in(sample: Sample, edges: Array) -> list[Bump]:
    counts = sample.counts(edges)
    # In many pulses, each wide step of a digitiser would otherwise be a significant peak.
    unevenness = sample.unevenness * np.sqrt(sample.step / (edges[1] - edges[0]))
    concave, convex = _spans(counts, counts + (unevenness * counts) ** 2)
    concave = _without_spikes(concave)
    found: list[_Span] = []
    for span in concave:
        if all(_are_separate(span, other, convex) for other in found):
            found.append(span)
    bumps = []
    for span in _distinct([_seen_clearly(each, found, concave) for each in found]):
        bin_width, reach = edges[1] - edges[0], int(span.width)
        near = counts[max(span.middle - reach, 0) : span.middle + reach + 1]
        centre = edges[span.middle] + bin_width / 2
        bumps.append(Bump(centre, span.width * bin_width, near.mean() / bin_width))
    return sorted(bumps, key=lambda bump: bump.centre)


def _spans(counts: Array, variances: Array) -> tuple[list[_Span], list[_Span]]:
    """The significantly concave spans and the convex ones, each from fine to coarse."""
    concave: list[_Span] = []
    convex: list[_Span] = []
    scale = 1.0
    while scale < len(counts) / 8:
        concavity, z = _concavity(counts, variances, scale)
        for sign, least, spans in ((1, _PEAK_SIGMAS, concave), (-1, _VALLEY_SIGMAS, convex)):
            for (bins,) in find_objects(label(sign * z > 0)[0]):
                if (sigmas := np.abs(z[bins]).max()) > least:
                    middle = np.average(np.r_[bins], weights=concavity[bins])
                    spans.append(_Span(bins.start, bins.stop, scale, sigmas, round(middle)))
        scale *= _SCALE_RATIO
    return concave, convex


def _without_spikes(concave: list[_Span]) -> list[_Span]:
    """Without the spans that are barely significant, and much narrower than any clear peak.

    The finest scales have the most places at which noise can pass for a peak. Such a spike would
    split the true peak on which it sits.
    """
    narrowest = min((span.width for span in concave if span.sigmas >= _CLEAR_SIGMAS), default=0.0)
    return [
        span
        for span in concave
        if span.sigmas >= _SPIKE_SIGMAS or span.width >= _SPIKE_SHARE * narrowest
    ]


def _are_separate(one: _Span, other: _Span, convex: list[_Span]) -> bool:
    """Whether they are two peaks with a valley between, and not one peak at two scales."""
    left, right = sorted([one.middle, other.middle])
    if one.holds(other) or right - left < one.width + other.width:
        return False
    return any(left < valley.start and valley.stop <= right for valley in convex)


def _seen_clearly(peak: _Span, found: list[_Span], concave: list[_Span]) -> _Span:
    """The same peak at a scale where noise moves it less than where it was first seen."""
    room = min((abs(o.middle - peak.middle) for o in found if o is not peak), default=np.inf)
    coarsest = max(_COARSEST_SHARE * room, peak.scale)
    views = [span for span in concave if span.holds(peak) and span.scale <= coarsest]
    return max(views, key=lambda span: min(span.sigmas, _CLEAR_SIGMAS))


def _distinct(peaks: list[_Span]) -> list[_Span]:
    """The clearest of any `peaks` that hold each other's middle.

    A weak peak on a flank can be found twice: in part at a fine scale, and shifted at a coarse one.
    """
    kept: list[_Span] = []
    for peak in sorted(peaks, key=lambda span: -span.sigmas):
        if not any(peak.holds(other) and other.holds(peak) for other in kept):
            kept.append(peak)
    return kept


def _search_range(sample: Sample, outer_share: float) -> tuple[float, float]:
    low, high = sample.quantile(outer_share), sample.quantile(1 - outer_share)
    margin = _OUTER_RANGES * (high - low)
    inside = sample.values[(low - margin <= sample.values) & (sample.values <= high + margin)]
    return inside[0], inside[-1]


def _even_edges(sample: Sample, low: float, high: float) -> Array:
    """Each bin holds the same number of the digitiser's steps, or they would show a comb."""
    width = (high - low) / _BINS
    if sample.step:
        width = sample.step * np.ceil(width / sample.step)
    start = low - sample.step / 2
    return np.asarray(
        start + width * np.arange(round((high + sample.step / 2 - start) / width) + 1)
    )


def _concavity(counts: Array, variances: Array, scale: float) -> tuple[Array, Array]:
    """w * h and z for each bin, at a `scale` in bins."""
    reach = int(5 * scale)
    u = np.arange(-reach, reach + 1) / scale
    wavelet = (1 - u**2) * np.exp(-(u**2) / 2)
    wavelet -= wavelet.mean()
    # Mirrored, since zeros would make a peak of the edge where a window cuts the values off.
    counts, variances = (np.pad(each, reach, mode="symmetric") for each in (counts, variances))
    concavity = fftconvolve(counts, wavelet, mode="valid")
    # One more count keeps a few stray pulses in an empty range from being significant.
    variance = fftconvolve(variances, wavelet**2, mode="valid").clip(0) + 1
    return concavity, concavity / np.sqrt(variance)
