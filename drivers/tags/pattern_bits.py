"""The bits that a tag sets in the click pattern of its event."""

import numpy as np

from drivers.interfaces.device import Array
from drivers.interfaces.thresholds import readings_of
from drivers.tags.rules import TagRules


class PatternBits:
    """Gives each channel of `rules` a code, and each tag its bits. Further heralds have the top.

    Most channels have one bit. A rise-time channel has one for each threshold, and a tag sets
    those that its delay has reached. So the earliest of several tags in a window decides.

    The codes count from 1, and are less than `codes`. Any other code has no bit.
    """

    def __init__(self, rules: TagRules, codes: int) -> None:
        widths = dict.fromkeys(rules.detector_channels + rules.triggers[1:], 1)
        widths |= {channel: bucket.top_reading for channel, bucket in rules.rise_times.items()}
        self.code_of = {channel: code for code, channel in enumerate(widths, start=1)}
        self.dtype = np.min_scalar_type(2 ** sum(widths.values()) - 1)
        self.detector_mask = 2 ** sum(bucket.top_reading for bucket in rules.buckets) - 1
        self.herald_mask = 2 ** sum(widths.values()) - 1 - self.detector_mask
        self._lowest = np.zeros(codes, dtype=self.dtype)
        self._lowest[1 : len(widths) + 1] = 1 << np.cumsum([0, *widths.values()])[:-1]
        # For each code, its thresholds as times after the opening of the window.
        self._thresholds = {
            self.code_of[channel]: [ps - rules.window_of(channel)[0] for ps in bucket.thresholds]
            for channel, bucket in rules.rise_times.items()
            if bucket.thresholds
        }

    def lowest(self, codes: Array) -> Array:
        """The lowest bit of the channel of each of `codes`."""
        return self._lowest.take(codes)

    def of_tags(self, codes: Array, after_opening_ps: Array) -> Array:
        """The bits of the tags with those `codes`, which came that long after a window opened."""
        bits = self.lowest(codes)
        for code, thresholds in self._thresholds.items():
            own = np.flatnonzero(codes == code)
            readings = readings_of(after_opening_ps[own], thresholds, falling=True)
            bits[own] *= ((1 << readings) - 1).astype(self.dtype)
        return bits
