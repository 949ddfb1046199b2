"""A simulated time tagger on a virtual clock. Its tags are counted as a real tagger's are."""

from collections.abc import Iterator, Mapping

import numpy as np
from pydantic import Field

from drivers import Counts, Device, Exposure, Setup, TagDetector, TagDetectorConfig
from drivers.interfaces.device import Array
from sim_backend.chip.optics import find_optics
from sim_backend.detectors.detector import begin_exposure
from sim_backend.detectors.lab_config import LabConfig
from sim_backend.detectors.tag_stream import TagStream
from sim_backend.source.wave_packets import Delays

# Tags are drawn 20 ms at a time, so that a long exposure takes no more memory than a short one.
_PIECE_PS = 20 * 10**9


class TagsConfig(LabConfig, TagDetectorConfig):
    """A simulated time tagger with up to 16 detectors, of which every tag is drawn.

    The tags are counted as a real tagger's are, so the cost grows with the number of photons.
    """

    gate_s: float = Field(default=0.02, ge=0.001, le=60)


class SimulatedTags(TagDetector):
    """Driver `sim-tags`. Unlike `sim-clicks`, its cost grows with the number of photons."""

    config_model = TagsConfig
    config: TagsConfig
    simulated = True

    def __init__(self, config: TagsConfig) -> None:
        super().__init__(config)
        self._seed: tuple[int, ...] = (0,)
        self._rng = np.random.default_rng([13, *self._seed])

    def identify(self) -> str:
        return "simulated time tagger"

    def attach(self, peers: Mapping[str, Device]) -> None:
        self._peers = peers
        self._optics = find_optics(peers)

    def wait(self, seconds: float) -> None:
        self._optics.wait(seconds)

    def prepare(self, setup: Setup) -> None:
        super().prepare(setup)
        truth = self.config.truth
        channels = len(self.config.detector_channels)
        cables_ps = np.array(truth.cables_ps if truth and truth.cables_ps else [0] * channels)
        self._setup = setup
        self._stream = TagStream(self.config, setup, cables_ps)
        # The latest transfer matrix and delays, and their click distribution, which gates share.
        self._cached: tuple[Array, Delays | None, Array] | None = None

    def count(self, exposure: Exposure) -> Counts:
        self._seed = exposure.seed
        self._rng = np.random.default_rng([13, *exposure.seed])
        return super().count(exposure)

    def tags(self, seconds: float) -> Iterator[tuple[Array, Array]]:
        source = self._stream.source
        transfer = begin_exposure(self._peers, source, self._setup, self._seed)
        if (
            self._cached is None
            or not np.allclose(transfer, self._cached[0], rtol=0, atol=1e-6)
            or source.delays != self._cached[1]
        ):
            self._cached = transfer, source.delays, self._stream.law(transfer)
        law = self._cached[2]
        end_ps = round(seconds * 1e12)
        for start_ps in range(0, end_ps, _PIECE_PS):
            tags = self._stream.tags(law, start_ps, min(start_ps + _PIECE_PS, end_ps), self._rng)
            yield tags["time_ps"], tags["channel"]
        self.wait(seconds)
