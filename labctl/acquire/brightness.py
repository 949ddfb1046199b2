"""Noticing that the source has gone dark, from the exposures that came before."""

from collections import deque
from statistics import median

from drivers import Counts, SpoiledExposure
from labctl.program.program import Program

_MEMORY = 25
# Where fewer events than this are usual, a low count may be chance.
_TELLING = 30


class Brightness:
    """The recent rates of clicks and of accepted events."""

    def __init__(self, program: Program) -> None:
        self._policy = program.bench.file.acquisition
        self._photons = program.experiment.photons
        # One of the user's unitaries may rightly bunch all the photons on one click detector.
        self._needs_events = program.schedule.goal != "patterns"
        efficiencies = [bucket.efficiency for bucket in program.buckets]
        # A configuration may rightly send all the light to the worst bucket.
        self._fraction = self._policy.dark_fraction * min(efficiencies) / max(efficiencies)
        self._click_rates: deque[float] = deque(maxlen=_MEMORY)
        self._event_rates: deque[float] = deque(maxlen=_MEMORY)

    def remember(self, counts: Counts) -> None:
        """Take a good exposure as a sample of the usual rates."""
        self._click_rates.append(counts.clicks / counts.seconds)
        self._event_rates.append(counts.accepted(self._photons) / counts.seconds)

    @property
    def floor_hz(self) -> float:
        """The click rate under which the source counts as dark."""
        usual = median(self._click_rates) if self._click_rates else 0.0
        return max(self._policy.min_click_rate_hz, self._fraction * usual)

    def check(self, counts: Counts) -> None:
        """Raise `SpoiledExposure` for a dark exposure."""
        rate, floor = counts.clicks / counts.seconds, self.floor_hz
        is_telling = floor * counts.seconds > _TELLING
        if rate < self._policy.min_click_rate_hz or (is_telling and rate < floor):
            raise SpoiledExposure(f"the source is dark: {rate:.3g} clicks/s, under {floor:.3g}")
        usual = median(self._event_rates) * counts.seconds if self._event_rates else _TELLING
        if self._needs_events and usual >= _TELLING and not counts.accepted(self._photons):
            raise SpoiledExposure(
                f"no {self._photons}-photon event in {counts.seconds:.3g} s: the source is dark, "
                "or the exposure is too short"
            )
