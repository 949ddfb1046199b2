"""Which peak belongs to which photon number.

The values alone cannot prove that. Each choice here comes with its reason, for the user to check.
"""

from dataclasses import dataclass

import numpy as np

from calibration.peaks.sample import Array, Sample
from calibration.peaks.search import Bump

# One end shows more than the other if its measure is this many times larger.
_CLEAR_RATIO = 1.5
# Pulses that are this many widths past the outermost peak, and half a spacing, are not its own.
_OWN_WIDTHS = 3.0
# Unresolved peaks follow if such pulses are this share of that peak's. A tail holds fewer.
_UNRESOLVED_SHARE = 0.4
# A row has faded out if its last peak is this small beside its first, or has this much beyond it.
_FADED_SHARE = 0.03
# A recording without light has more than this share of its pulses in one peak. Light with a fixed
# photon number does not, unless nearly none of it is lost.
_DARK_SHARE = 0.95
# A detector that gives no value without a photon does so for more of the triggers than this.
_EMPTY_SHARE = 0.01
# A rise time goes as n^-1/2 or 1/n, so its second spacing is under half of its first, and its
# third under 0.6 of its second. A height or an area has nearly even spacings.
_RISE_TIME_RATIOS = (0.65, 0.8)
# A spacing this many times the one before it has a peak missing. Measured ones reach 1.35.
_GAP_RATIO = 1.65


@dataclass(frozen=True)
class Choice:
    """A decision about the histogram, and why it was taken. One that was stated has no reason."""

    taken: bool
    reason: str = ""
    is_doubtful: bool = False


def values_fall(
    sample: Sample, recordings: list[Sample], bumps: list[Bump], empty_share: float
) -> Choice:
    """Whether more photons give a smaller value. `empty_share` of the triggers have no value.

    The peaks stop abruptly at the fewest photons. Towards many they close up, merge or fade.
    `sample` has the known values of all the `recordings`.
    """
    at_lowest, at_highest = (_is_alone_in_one(bumps[end], recordings) for end in (0, -1))
    if len(recordings) > 1 and at_lowest != at_highest:
        return Choice(at_highest, "the dimmest recording lies at the other end")
    spacings = np.diff([bump.centre for bump in bumps])
    # One wide spacing at an end may also be a missing peak, so more evidence is needed.
    steps = 1 if empty_share > _EMPTY_SHARE else 2
    for falling, in_order in ((True, spacings[::-1]), (False, spacings)):
        if _closes_up(in_order, steps):
            return Choice(falling, "the peaks close up towards that end")
    above = _share_beyond(sample, bumps)
    below = _share_beyond(sample.mirrored(), [bump.mirrored() for bump in reversed(bumps)])
    if max(above, below) > max(_UNRESOLVED_SHARE, _CLEAR_RATIO * min(above, below)):
        return Choice(below > above, "the peaks merge at that end")
    lowest, highest = bumps[0].height, bumps[-1].height
    if lowest > _CLEAR_RATIO * highest:
        return Choice(False, "the peaks fade towards that end")
    if highest > _CLEAR_RATIO * lowest:
        # Rising values look the same if a fixed number of photons comes with little loss.
        ends_abruptly = below < _FADED_SHARE and lowest > _FADED_SHARE * highest
        return Choice(True, "the peaks fade towards that end", is_doubtful=ends_abruptly)
    return Choice(False, "that is usual, though both ends look alike", is_doubtful=True)


def _is_alone_in_one(bump: Bump, recordings: list[Sample]) -> bool:
    """Whether one of the `recordings` shows hardly anything but that peak."""
    edges = bump.centre + _OWN_WIDTHS * bump.width * np.array([-1, 1])
    return any(each.counts(edges)[0] > _DARK_SHARE * each.size for each in recordings)


def _closes_up(spacings: Array, steps: int) -> bool:
    """Whether the first `steps` ratios of the `spacings` are as small as a rise time's."""
    ratios = spacings[1:] / spacings[:-1]
    return len(ratios) >= steps and bool(np.all(ratios[:steps] < _RISE_TIME_RATIOS[:steps]))


def _share_beyond(sample: Sample, bumps: list[Bump]) -> float:
    """The pulses above the highest peak, relative to those in it."""
    last = bumps[-1]
    reach = max(_OWN_WIDTHS * last.width, (last.centre - bumps[-2].centre) / 2)
    own, beyond = sample.counts(last.centre + np.array([-reach, reach, np.inf]))
    return float(beyond / max(own, 1))


def starts_at_one(bumps: list[Bump], falling: bool, empty_share: float) -> Choice:
    """Whether the first peak is one photon, because no photon gives no value.

    Args:
        bumps: The peaks, from the fewest photons on.
        falling: Whether more photons give a smaller value, as a delay does.
        empty_share: The share of the triggers that have no value.
    """
    if empty_share > _EMPTY_SHARE:
        return Choice(True, f"{empty_share:.0%} of the triggers have no value")
    spacings = np.diff([bump.centre for bump in bumps])
    closes_up = _closes_up(spacings, 1)
    if falling and closes_up:
        return Choice(True, "the peaks close up as those of a rise time do", is_doubtful=True)
    is_doubtful = closes_up or (falling and len(spacings) == 1)
    return Choice(False, "the triggers have a value each", is_doubtful)


def unbroken(bumps: list[Bump]) -> list[Bump]:
    """The peaks up to the first that is missing. `bumps` rise with the photon number."""
    spacings = np.diff([bump.centre for bump in bumps])
    gaps = np.flatnonzero(spacings[1:] > _GAP_RATIO * spacings[:-1])
    return bumps[: gaps[0] + 2] if len(gaps) else bumps
