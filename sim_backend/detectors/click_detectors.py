"""Simulated detectors on a time tagger's channels, counted pulse by pulse on a virtual clock."""

from typing import Self

import numpy as np
from pydantic import model_validator

from drivers import BucketResponse, Counts, Exposure, Setup
from drivers.detection import Bucket
from drivers.interfaces.detector import counts_of, responses_of
from labctl.physics.fock import Array
from sim_backend.detectors.detector import SimulatedDetector
from sim_backend.detectors.lab_config import LabConfig, Truth
from sim_backend.detectors.patterns import PatternLaw, photons_read
from sim_backend.source.clicks import with_crosstalk, with_dark_counts
from sim_backend.source.source import SimulatedSource


class ClicksConfig(LabConfig):
    """Simulated detectors on up to 16 channels, whose click pattern is drawn for each pulse.

    No time tag is made. So rise times, dead time, afterpulses, cables and accidentals need
    `sim-tags`.
    """

    @property
    def dark_window_s(self) -> float:
        """The time in which a dark count joins an event: one window for each pulse."""
        return self.window_ps * 1e-12

    @model_validator(mode="after")
    def _pulse_by_pulse(self) -> Self:
        truth = self.truth or Truth()
        if self.source.continuous:
            raise ValueError(
                "these detectors are read once in each pulse, and a continuous source has no "
                'pulses: use driver = "sim-tags"'
            )
        if self.rise_times or truth.nanowires or truth.tagger_jitter_ps or truth.resolution_ps > 1:
            raise ValueError(
                "rise times, and a tagger's jitter and resolution, show only in the time tags: use "
                'driver = "sim-tags"'
            )
        timed = truth.dead_time_ps or truth.afterpulsing or truth.cables_ps
        if timed or self.dead_time_ps or self.accidental_delay_ps:
            raise ValueError(
                "dead time, afterpulses, cables and accidentals arise in the time tags: use "
                'driver = "sim-tags"'
            )
        return self


class SimulatedClicks(SimulatedDetector):
    """Driver `sim-clicks`. Every pulse is an event, as with a sync channel."""

    config_model = ClicksConfig
    config: ClicksConfig

    def identify(self) -> str:
        return "simulated click detectors"

    @property
    def response(self) -> tuple[BucketResponse, ...]:
        return responses_of(self.describe_buckets())

    def describe_buckets(self) -> tuple[Bucket, ...]:
        return self.config.describe_buckets()

    def prepare(self, setup: Setup) -> None:
        self._setup = setup
        self._source = SimulatedSource(self.config.source, setup)
        self._buckets = self.config.true_buckets()
        self._law = PatternLaw(self._source, self._buckets, setup.wiring)
        self._accepted = photons_read(self._buckets) == setup.photons

    def _distribution(self, transfer: Array) -> Array:
        clicks = with_dark_counts(self._law.chances(transfer), self._buckets)
        bit = self.config.detector_channels.index
        truth = self.config.truth
        leaks = [(bit(a), bit(b), chance) for a, b, chance in truth.crosstalk] if truth else []
        return with_crosstalk(clicks, leaks)

    def count(self, exposure: Exposure) -> Counts:
        counts, seconds = self._sample(exposure)
        patterns = {int(mask): int(counts[mask]) for mask in np.flatnonzero(counts)}
        return counts_of(patterns, self._buckets, seconds)
