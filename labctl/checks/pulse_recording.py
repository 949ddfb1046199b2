"""Recording a detector's pulse values, with the chip sending it much light, some, and none."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from calibration.peaks.learning import MAX_RECORDINGS
from drivers import PulseDetector, Setting, TagDetector, Wiring
from labctl.bench.bench import Bench
from labctl.physics.fock import Array
from labctl.program.whole_chip import whole_chip_settings
from labctl.safety.connection import Connection

# The first gate is short, since a fast laser fills the memory. Later ones are at most the second
# time, so that a stop is soon noticed.
_FIRST_GATE_S, _LONGEST_GATE_S = 0.01, 1.0


@dataclass(frozen=True)
class PulseSource:
    """What the bench file says of a bucket's values. None leaves it to the pulses.

    `falling` and `first` are as in `LearnedReadout`. No threshold may be above `latest`.
    """

    falling: bool | None = None
    first: int | None = None
    latest: float = np.inf


def pulse_sources(bench: Bench) -> dict[int, PulseSource]:
    """The buckets that may give pulse values, by their index."""
    detector = bench.detector
    if isinstance(detector, TagDetector):
        return {
            index: PulseSource(True, 1, detector.rules.window_of(bucket.channels[0])[1])
            for index, bucket in enumerate(detector.rules.buckets)
            if bucket.kind == "rise_time"
        }
    if isinstance(detector, PulseDetector):
        return {
            index: PulseSource(bucket.is_falling if bucket.thresholds else bucket.falling)
            for index, bucket in enumerate(detector.config.buckets)
        }
    return {index: PulseSource() for index in range(len(detector.response))}


def light_levels(bench: Bench, wiring: Wiring, lit: list[int]) -> list[Setting]:
    """Settings that move the light of the inputs `lit` from each bucket to the next, in halves.

    With S the permutation of the outputs that moves each bucket's light to the next bucket, they
    are S^0, S^1/2, S^1, ... So with two buckets, each gets all the photons, a binomial half of
    them, and none.
    """
    watched = [port for ports in wiring.buckets for port in ports]
    size, count = len(watched), len(wiring.buckets)
    spare = [port for port in range(bench.chip.modes) if port not in lit]
    wired = Wiring(tuple([*lit, *spare][:size]), wiring.buckets)
    # S is a cyclic shift by `step`, so the Fourier transform gives its fractional powers.
    step = size // count
    phases = 2 * np.pi * (np.arange(size) * step % size) / size
    fourier = np.fft.fft(np.eye(size), norm="ortho")
    # With two buckets, the way back from the second to the first adds nothing.
    powers = np.arange(3 if count == 2 else 2 * count) / 2
    if len(powers) > MAX_RECORDINGS:
        powers = np.linspace(0, count, MAX_RECORDINGS, endpoint=False)
    matrices = np.array([fourier.conj().T * np.exp(-1j * t * phases) @ fourier for t in powers])
    by_rising_port = matrices[:, np.argsort(watched)]
    buckets = bench.detector.describe_buckets()
    return whole_chip_settings(bench, by_rising_port, list(range(len(lit))), wired, buckets)


def record(connection: Connection, setting: Setting | None, pulses: int, seconds: float) -> Array:
    """The values (triggers, buckets) of that many `pulses`, or of those that come in `seconds`.

    A `setting` of None leaves the heaters as they are.
    """

    def read(gate_s: float) -> Array:
        if setting is not None and connection.applied is not setting:
            connection.apply(setting)
        values = connection.pulse_values(gate_s)
        if setting is not None:
            connection.bench.chip.verify()
        return values

    chunks: list[Array] = []
    taken, spent_s, gate_s = 0, 0.0, _FIRST_GATE_S
    while taken < pulses and spent_s < seconds:
        chunks.append(connection.attempt(partial(read, gate_s), "recording pulses"))
        taken += len(chunks[-1])
        spent_s += gate_s
        needed_s = (pulses - taken) * spent_s / max(taken, 1)
        gate_s = max(min(needed_s, seconds - spent_s, _LONGEST_GATE_S), _FIRST_GATE_S)
    return np.concatenate(chunks)[:pulses]
