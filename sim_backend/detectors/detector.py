"""What simulated detectors share. Their cost does not depend on the number of shots."""

import math
from abc import abstractmethod
from collections.abc import Mapping

import numpy as np

from drivers import Detector, Device, Exposure, Setup
from labctl.physics.fock import Array
from sim_backend.actuators.attenuator import passing_share
from sim_backend.actuators.delay import delays_of
from sim_backend.chip.instruments import switch_position
from sim_backend.chip.optics import find_optics
from sim_backend.source.source import SimulatedSource

# Smaller probabilities are rounding errors, and are set to zero. Otherwise the random stream would
# depend on the platform's arithmetic.
_ROUNDING_FLOOR = 1e-15
# The pulses of one exposure must fit NumPy's 64-bit counts.
_MAX_PULSES = 10**17


class SimulatedDetector(Detector):
    """A detector behind a simulated chip. `prepare` must set the three attributes below."""

    simulated = True
    _setup: Setup
    _source: SimulatedSource
    _accepted: Array  # whether each outcome is an accepted event

    @abstractmethod
    def _distribution(self, transfer: Array) -> Array:
        """The chance of each outcome in one pulse, for the chip's `transfer` (outputs, M)."""

    def attach(self, peers: Mapping[str, Device]) -> None:
        self._peers = peers
        self._optics = find_optics(peers)

    def wait(self, seconds: float) -> None:
        self._optics.wait(seconds)

    @property
    def event_rate_hz(self) -> float:
        """The rate of accepted events if the light is spread evenly over the buckets' P ports.

        That is for T[p, m] = sqrt(t / P) exp(2 pi i p m / P), with the chip's mean transmission t.
        """
        wiring = self._setup.wiring
        ports = [port for bucket in wiring.buckets for port in bucket]
        light = np.eye(self._optics.waveguides)[:, wiring.inputs]
        transmission = np.sum(np.abs(self._optics.transfer(light, (0,))) ** 2) / light.shape[1]
        spread = np.zeros(light.shape, dtype=complex)
        turns = np.outer(np.arange(len(ports)), np.arange(light.shape[1])) / len(ports)
        spread[ports] = np.exp(2j * np.pi * turns) * np.sqrt(transmission / len(ports))
        accepted = self._probabilities(spread)[self._accepted].sum()
        return float(self._source.config.pulse_rate_hz * accepted)

    def probabilities(self, seed: tuple[int, ...]) -> Array:
        """The exact probability of each outcome in one pulse."""
        transfer = begin_exposure(self._peers, self._source, self._setup, seed)
        return self._probabilities(transfer)

    def _probabilities(self, transfer: Array) -> Array:
        found = self._distribution(transfer)
        found[found < _ROUNDING_FLOOR] = 0
        return np.asarray(found / found.sum())

    def _sample(self, exposure: Exposure) -> tuple[Array, float]:
        """The count of each outcome in one exposure, and the time that it took."""
        rate_hz = self._source.config.pulse_rate_hz
        most = min(round(exposure.seconds * rate_hz), _MAX_PULSES)
        rng = np.random.default_rng([2, *exposure.seed])
        chances = self.probabilities(exposure.seed)
        counts = sample(chances, self._accepted, exposure.events, most, rng)
        seconds = max(int(counts.sum()), 1) / rate_hz
        self.wait(seconds)
        return counts, seconds


def begin_exposure(
    peers: Mapping[str, Device], source: SimulatedSource, setup: Setup, seed: tuple[int, ...]
) -> Array:
    """Give `source` the present delays, and return the photons' transfer matrix (outputs, M).

    That includes any attenuator, and is zero if the switch blocks the photons.

    Args:
        peers: The bench's devices, with the simulated chip among them.
        source: Gives the phases of its fibres.
        setup: Names the chip's inputs that the source feeds.
        seed: The exposure's seed, which fixes those phases and the chip's noise.
    """
    source.delays = delays_of(peers, setup)
    optics = find_optics(peers)
    light = np.eye(optics.waveguides)[:, setup.wiring.inputs] * math.sqrt(passing_share(peers))
    light = light * source.fibre_phases(np.random.default_rng([10, *seed]))
    lit = switch_position(peers, "laser_switch") in (None, len(light) + 2)
    return optics.transfer(light * lit, seed)


def sample(
    chances: Array, accepted: Array, events: int | None, most: int, rng: np.random.Generator
) -> Array:
    """Draw the count of each outcome, until there are enough accepted events or pulses.

    The number of rejected pulses before the last event is negative binomial, and the counts within
    each class are multinomial. If fewer than `events` are expected in `most` pulses, the counts are
    one multinomial draw of `most` pulses.

    Args:
        chances: The probability of each outcome in one pulse.
        accepted: Whether each outcome is an accepted event.
        events: The accepted events to wait for, or None for a fixed number of pulses.
        most: The pulses that fit in the exposure's time.
        rng: Draws the counts.
    """
    accepted_chances = chances * accepted
    rejected_chances = chances * ~accepted
    if events is None or accepted_chances.sum() * most < events:
        return rng.multinomial(most, chances)
    counts = rng.multinomial(events, accepted_chances / accepted_chances.sum())
    if rejected_chances.any():
        rejected_pulses = rng.negative_binomial(events, min(accepted_chances.sum(), 1.0))
        counts += rng.multinomial(rejected_pulses, rejected_chances / rejected_chances.sum())
    return counts
