"""Live count rates and Hong-Ou-Mandel visibility at one setting, for aligning the optics."""

import itertools
import math
import time
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from drivers import ConfigError, Counts, Exposure, Setting, SpoiledExposure, Wiring
from drivers.detection import Bucket, channels_of
from labctl.bench.bench import Bench
from labctl.physics import hw
from labctl.physics.detection import Group, clicks_by_bucket, clicks_by_channel, groups_of
from labctl.physics.fock import Array
from labctl.program.whole_chip import whole_chip_settings
from labctl.safety.connection import Connection
from labctl.status.holders import Alignment, ChannelRates, Trend

PRESETS = ("straight", "hom", "spread", "off")
# The readings that a rate's trend shows.
_HISTORY_READINGS = 60
# The visibility is averaged over this time. Longer is less noisy, but follows a knob more slowly.
_AVERAGED_S = 3.0
# The reference's exposure. It is short, because the display stands still meanwhile.
_REFERENCE_S = 1.0
# The reference is counted again this often, and sooner if the singles have changed by this share.
_REFERENCE_EVERY_S, _SINGLES_CHANGE = 15.0, 0.05
# With fewer coincidences, the reference's shot noise is over 30 %.
_MIN_REFERENCE_COINCIDENCES = 10
# Two separate photons give a visibility from 0 to 1, less about g2 for their surplus photons.
LEAST_PLAUSIBLE = -0.2


class PairCounts(NamedTuple):
    """The counts of the two groups of detectors behind the splitter."""

    singles: Array
    coincidences: int
    seconds: float

    @classmethod
    def of(cls, counts: Counts, groups: Sequence[Group]) -> "PairCounts":
        """From the click patterns, or else from the buckets' sums."""
        if counts.patterns is not None and all(group.bits for group in groups):
            found = [([g.clicks(mask) for g in groups], n) for mask, n in counts.patterns.items()]
        else:
            found = [([each[g.bucket] for g in groups], n) for each, n in counts.histogram.items()]
        singles = sum((n * np.array(clicks) for clicks, n in found), np.zeros(2))
        return cls(singles, sum(n for clicks, n in found if all(clicks)), counts.seconds)


class Visibility:
    """The Hong-Ou-Mandel visibility without a delay line, from two settings of the chip.

    One is a 50:50 splitter, and the `reference` sends each photon straight to a detector. Their
    losses differ, and the coupling changes as fibres are moved. The singles measure that, and the
    reference's coincidences are scaled by its square.
    """

    def __init__(self, reference: PairCounts) -> None:
        self._reference, self._recent = reference, deque[PairCounts]()
        self._first_ratio: float | None = None
        self._age_s = 0.0

    def add(self, reading: PairCounts) -> None:
        """Take a reading behind the splitter."""
        self._recent.append(reading)
        self._age_s += reading.seconds
        while self._summed().seconds > _AVERAGED_S + reading.seconds:
            self._recent.popleft()
        if self._first_ratio is None:
            self._first_ratio = self._singles_ratio()

    def _summed(self) -> PairCounts:
        singles, coincidences, seconds = zip(*self._recent, strict=True)
        return PairCounts(np.sum(singles, axis=0), sum(coincidences), sum(seconds))

    def _singles_ratio(self) -> float:
        """s = the mean over both detectors of (singles rate in the reference / recent rate)."""
        now, reference = self._summed(), self._reference
        ratios = reference.singles / np.maximum(now.singles, 1e-9)
        return float(np.mean(ratios) * now.seconds / reference.seconds)

    @property
    def is_stale(self) -> bool:
        """Whether the reference should be counted again."""
        if self._age_s < _AVERAGED_S or self._first_ratio is None:
            return False
        has_changed = (
            abs(self._singles_ratio() - self._first_ratio) > _SINGLES_CHANGE * self._first_ratio
        )
        return has_changed or self._age_s > _REFERENCE_EVERY_S

    def value(self) -> tuple[float, float] | tuple[None, None]:
        """The visibility and its shot noise, if the reference had enough coincidences.

        With C coincidences in the recent time t, C_ref in t_ref, and s from `_singles_ratio`:

            V = 1 - 2 C / E,   E = C_ref (t / t_ref) / s^2
            std = 2 sqrt(max(C, 1) + C^2 / C_ref) / E
        """
        now, reference = self._summed(), self._reference
        if reference.coincidences < _MIN_REFERENCE_COINCIDENCES or not now.singles.all():
            return None, None
        expected = (
            reference.coincidences * now.seconds / reference.seconds / self._singles_ratio() ** 2
        )
        noise = math.sqrt(max(now.coincidences, 1) + now.coincidences**2 / reference.coincidences)
        return 1 - 2 * now.coincidences / expected, 2 * noise / expected


@dataclass(frozen=True)
class Route:
    """A preset's `setting`, or None to leave the heaters off.

    The preset "hom" has a `reference`, which sends one photon straight to each of the `pair`
    of detectors behind the splitter.
    """

    preset: str
    setting: Setting | None
    reference: Setting | None = None
    pair: tuple[Group, ...] = ()


def route_for(preset: str, bench: Bench, wiring: Wiring, lit: list[int]) -> Route:
    """Compile `preset` for `bench`, from the chip's inputs `lit` to the outputs of `wiring`."""
    bench.detector.require_thresholds()
    if preset == "off":
        if bench.chip.keeps_own_limits:
            raise ConfigError('only a chip with driver = "heaters" has the preset off')
        return Route(preset, None)
    outputs = sorted(port for ports in wiring.buckets for port in ports)
    size = len(outputs)
    spare = [port for port in range(bench.chip.modes) if port not in lit]
    # A lit input keeps its own waveguide wherever that is watched.
    others = iter([port for port in lit if port not in outputs] + spare)
    inputs = tuple(port if port in lit else next(others) for port in outputs)
    modes = [inputs.index(port) for port in lit]
    buckets, wired = bench.detector.describe_buckets(), Wiring(inputs, wiring.buckets)
    groups = groups_of(buckets, wiring.buckets)
    pair = tuple(next(group for group in groups if group.bucket == b) for b in (0, 1))
    matrices = {"straight": [np.eye(size)], "spread": [hw.fourier(size)]}.get(preset)
    if matrices is None:
        if len(modes) < 2:
            raise ConfigError("the preset hom needs two photons, each in an input of its own")
        ends = [outputs.index(group.ports[0]) for group in pair]
        matrices = _splitter_and_reference(size, modes[:2], ends)
    settings = whole_chip_settings(bench, np.array(matrices), modes, wired, buckets)
    return Route(preset, settings[0], settings[1] if preset == "hom" else None, pair)


def _splitter_and_reference(size: int, inputs: list[int], outputs: list[int]) -> list[Array]:
    """The matrices [B P, P], each (size, size).

    The permutation P takes the two `inputs` to the two `outputs`, and B is a 50:50 splitter there.
    """
    reference = np.zeros((size, size))
    rows, columns = (
        [*ends, *(mode for mode in range(size) if mode not in ends)] for ends in (outputs, inputs)
    )
    reference[rows, columns] = 1
    splitter = np.eye(size)
    splitter[np.ix_(outputs, outputs)] = np.array([[1, 1], [1, -1]]) / np.sqrt(2)
    return [splitter @ reference, reference]


class _RateHistory:
    def __init__(self) -> None:
        self._history: deque[float] = deque(maxlen=_HISTORY_READINGS)
        self._best = 0.0

    def after(self, rate_hz: float) -> Trend:
        self._history.append(round(rate_hz, 1))
        self._best = max(self._best, self._history[-1])
        return Trend(now=self._history[-1], best=self._best, history=list(self._history))


class Aligner:
    """Counts on an open `connection`, with the chip set to `route`. A dark source is no fault.

    Args:
        photons, gate_s: The photon number and the length of each exposure.
        seed: For a simulated detector.
    """

    def __init__(
        self, connection: Connection, route: Route, photons: int, gate_s: float, seed: int
    ) -> None:
        self._connection, self._route = connection, route
        self._photons, self._gate_s = photons, gate_s
        self._seeds = ((seed, exposure) for exposure in itertools.count())
        self._buckets = connection.bench.detector.describe_buckets()

    def readings(self) -> Iterator[Alignment]:
        """Yield readings without end. Each is also published for the page."""
        rates: dict[tuple[str, str], _RateHistory] = {}
        route, visibility = self._route, None

        def trend(name: str, kind: str, events: float) -> Trend:
            return rates.setdefault((name, kind), _RateHistory()).after(events / counts.seconds)

        for number in itertools.count(1):
            if route.reference is not None and (visibility is None or visibility.is_stale):
                reference = self._count(route.reference, _REFERENCE_S)
                visibility = Visibility(PairCounts.of(reference, route.pair))
            counts = self._count(route.setting, self._gate_s)
            if visibility is not None:
                visibility.add(PairCounts.of(counts, route.pair))
            several = sum(n for outcome, n in counts.histogram.items() if sum(outcome) > 1)
            reading = Alignment(
                preset=route.preset,
                kind=self._connection.bench.kind,
                readings=number,
                singles=trend("", "singles", counts.clicks),
                coincidences=trend("", "coincidences", several),
                channels=[
                    ChannelRates(
                        name=name,
                        singles=trend(name, "singles", singles),
                        coincidences=trend(name, "coincidences", joint),
                    )
                    for name, singles, joint in _by_channel(counts, self._buckets)
                ],
                **(_visibility_or_why_none(visibility) if visibility else {}),
            )
            self._connection.hold.show(alignment=reading)
            yield reading

    def _count(self, setting: Setting | None, seconds: float) -> Counts:
        connection = self._connection

        def measure() -> Counts | None:
            if setting is not None and connection.applied is not setting:
                connection.apply(setting)
            try:
                counts = connection.count(Exposure(self._photons, seconds, seed=next(self._seeds)))
            except SpoiledExposure:
                # A hand on a fibre makes the rate unsteady. The next gate follows at once.
                counts = None
            if setting is not None:
                connection.bench.chip.verify()
            return counts

        timeout_s = connection.bench.file.acquisition.recover_s
        for spoiled in itertools.count():
            started = time.monotonic()
            counts = connection.attempt(measure, "aligning")
            # A simulated detector answers at once.
            time.sleep(max(started + seconds - time.monotonic(), 0))
            if counts is not None or spoiled * seconds > timeout_s:
                break
        if counts is None:
            raise SpoiledExposure(f"every gate was spoiled for {timeout_s:g} s; see labctl check")
        return counts


def _visibility_or_why_none(visibility: Visibility) -> dict[str, Any]:
    value, std = visibility.value()
    if value is None or std is None:
        return {"no_visibility": "too few coincidences"}
    if value + 2 * std < LEAST_PLAUSIBLE:
        return {"no_visibility": "not two separate photons"}
    return {"visibility": value, "visibility_std": std}


def _by_channel(counts: Counts, buckets: tuple[Bucket, ...]) -> list[tuple[str, float, float]]:
    """The name, singles and coincidences of each channel; or of each bucket, if it has none."""
    channels = channels_of(buckets)
    if counts.patterns is not None and channels and all(b.detectors for b in buckets):
        joint = {mask: events for mask, events in counts.patterns.items() if mask.bit_count() > 1}
        rates = [clicks_by_channel(each, len(channels)) for each in (counts.patterns, joint)]
        names = [
            f"channel {c.number}" + ("" if c.output is None else f", output {c.output}")
            for c in channels
        ]
    else:
        several = {outcome: n for outcome, n in counts.histogram.items() if sum(outcome) > 1}
        rates = [clicks_by_bucket(each, len(buckets)) for each in (counts.histogram, several)]
        names = [f"bucket {'AB'[b] if len(buckets) == 2 else b}" for b in range(len(buckets))]
    return list(zip(names, rates[0].tolist(), rates[1].tolist(), strict=True))
