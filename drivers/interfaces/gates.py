"""Counting an exposure as a series of gates, while watching for a dark or unsteady source."""

import math
import sys
from abc import abstractmethod
from collections import Counter
from typing import NamedTuple

from pydantic import Field

from drivers.errors import SpoiledExposure
from drivers.interfaces.detector import Counts, Detector, Exposure
from drivers.interfaces.device import Config

# A gate is cut into slices to find a drop in the light. More see shorter drops, but are noisier.
SLICES = 8
# Standard deviations by which the light must drop. Every gate is tested, so chance must not do it.
_SIGMAS = 7
# Clicks come in bunches of N photons, so their standard deviation is above Poisson's.
_BUNCHING_FACTOR = 1.5


class GateConfig(Config):
    """Any detector that counts an exposure as a series of gates.

    Attributes:
        gate_s: The longest gate, which is one stretch of counting without a break. An exposure ends
            on a whole gate, so it may have more events than `shots` asks for.
        steadiness: An exposure is spoiled, and retaken, if the click rate in any eighth of a gate
            is significantly under this share of the rate in the best eighth.
    """

    gate_s: float = Field(default=1.0, ge=0.001, le=60)
    steadiness: float = Field(default=0.5, ge=0, lt=1)


class Gate(NamedTuple):
    """The `counts` of one gate, and the clicks in each of its `SLICES` equal `slices`."""

    counts: Counts
    slices: list[int]


class GatedDetector(Detector):
    """A detector that labctl reads gate by gate, and whose events it counts itself."""

    config: GateConfig

    @abstractmethod
    def _count_gate(self, seconds: float) -> Gate:
        """Read and count one gate."""

    def count(self, exposure: Exposure) -> Counts:
        self.require_thresholds()
        gates, gate_s = self._gates_in(exposure.seconds)
        histogram: Counter[tuple[int, ...]] = Counter()
        patterns: Counter[int] = Counter()
        delayed: Counter[int] = Counter()
        least, most = sys.maxsize, 0
        for done in range(1, gates + 1):
            gate, slices = self._count_gate(gate_s)
            histogram.update(gate.histogram)
            patterns.update(gate.patterns)
            delayed.update(gate.accidentals)
            least, most = min(least, *slices), max(most, *slices)
            self._require_light(sum(slices), least, most, exposure.min_click_rate_hz * gate_s)
            counts = Counts(
                dict(histogram),
                done * gate_s,
                None if gate.patterns is None else dict(patterns),
                dict(delayed) or None,
            )
            if exposure.events and counts.accepted(exposure.photons) >= exposure.events:
                break
        return counts

    def _gates_in(self, seconds: float) -> tuple[int, float]:
        """The number of equal gates in `seconds`, and their length in whole milliseconds."""
        gates = max(math.ceil(seconds / self.config.gate_s - 1e-9), 1)
        return gates, max(round(seconds / gates, 3), 0.001)

    def _require_light(self, clicks: int, least: int, most: int, floor: float) -> None:
        """Raise `SpoiledExposure` if the source is dark or unsteady, beyond Poisson noise.

        `clicks` is the gate's total, and `floor` its allowed minimum. `least` and `most` are the
        extremes among the slices so far, whose difference has the variance least + most.
        """
        if floor - clicks > _SIGMAS * math.sqrt(floor):
            raise SpoiledExposure(
                f"the source is dark: {clicks} clicks in a gate, under {floor:.0f}"
            )
        significant = most - least > _BUNCHING_FACTOR * _SIGMAS * math.sqrt(most + least)
        if significant and least < self.config.steadiness * most:
            raise SpoiledExposure(
                f"the click rate fell to {least / most:.0%} of its best during the exposure"
            )
