"""What dark counts do to a rise-time detector: they come at any delay, so read as any number."""

from collections.abc import Sequence

import numpy as np

from drivers.detection import Bucket
from drivers.readout import HasReadout

# A stated dark rate is a rough figure, and drifts with the bias and the room's light.
_DARK_RELATIVE_ERROR = 0.1


def with_dark_readings(
    bucket: Bucket, thresholds: Sequence[float], window_ps: tuple[int, int]
) -> Bucket:
    """`bucket`, with the dark tags that raise a reading by two or more in its readout R.

    With few photons, most triggers are empty, so a rare dark tag that reads as N photons can
    rival the true events. Its `dark_counts` stand only for readings of one more. A dark tag reads
    k with the chance d[k] = dark_counts * (width of reading k) / (width of the window), and

        R[j, n] d[k]   moves from R[j, n] to R[k, n],   for k >= j + 2.

    `window_ps` is the first and last delay in the window, which holds the falling `thresholds`.
    """
    if not bucket.dark_counts or len(thresholds) < 2:
        return bucket
    first_ps, last_ps = window_ps
    widths_ps = -np.diff([last_ps, *thresholds, first_ps])
    chances = bucket.dark_counts * widths_ps / (last_ps - first_ps)
    jumps = np.tril(np.outer(chances, np.ones(len(chances))), k=-2)
    stated = np.array(bucket.readout)
    added = jumps @ stated
    readout = stated + added - jumps.sum(axis=0)[:, None] * stated
    stated_std = np.array(bucket.readout_std or 0.0)
    if stated_std.ndim == 0:
        # One number is the error of each wrong reading that the stated readout has.
        stated_std = stated_std * (stated > 0)
    std = np.minimum(np.hypot(stated_std, _DARK_RELATIVE_ERROR * added), 1)
    return bucket.with_readout_of(HasReadout(readout=readout.tolist(), readout_std=std.tolist()))
