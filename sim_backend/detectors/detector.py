"""What simulated detectors share. Their cost does not depend on the number of shots."""

from abc import abstractmethod
from collections.abc import Mapping

import numpy as np

from drivers import Detector, Device, Exposure, Setup, Wiring
from labctl.physics.fock import Array
from sim_backend.chip.instruments import switch_position
from sim_backend.chip.optics import find_optics
from sim_backend.source.source import Source


class SimulatedDetector(Detector):
    """Behind a simulated chip. `prepare` sets the source, and which outcomes are accepted."""

    simulated = True
    _setup: Setup
    _source: Source
    _accepted: Array

    @abstractmethod
    def _law(self, transfer: Array) -> Array:
        """The chance of each outcome in one pulse, for the chip's `transfer` (outputs, M)."""

    def attach(self, peers: Mapping[str, Device]) -> None:
        self._peers, self._optics = peers, find_optics(peers)

    def wait(self, seconds: float) -> None:
        self._optics.wait(seconds)

    @property
    def event_rate_hz(self) -> float:
        """With the light spread evenly over the buckets' ports."""
        wiring = self._setup.wiring
        ports = [port for bucket in wiring.buckets for port in bucket]
        light = np.eye(self._optics.waveguides)[:, wiring.inputs]
        passed = np.sum(np.abs(self._optics.transfer(light, (0,))) ** 2) / light.shape[1]
        spread = np.zeros(light.shape, dtype=complex)
        turns = np.outer(np.arange(len(ports)), np.arange(light.shape[1])) / len(ports)
        spread[ports] = np.exp(2j * np.pi * turns) * np.sqrt(passed / len(ports))
        accepted = self._probabilities(spread)[self._accepted].sum()
        return float(self._source.config.pulse_rate_hz * accepted)

    def probabilities(self, seed: tuple[int, ...]) -> Array:
        """The exact probability of each outcome in one pulse."""
        transfer = photon_transfer(self._peers, self._source, self._setup.wiring, seed)
        return self._probabilities(transfer)

    def _probabilities(self, transfer: Array) -> Array:
        found = self._law(transfer)
        # Rounding dust would make the random stream depend on the platform's arithmetic.
        found[found < 1e-15] = 0
        return np.asarray(found / found.sum())

    def _sample(self, exposure: Exposure) -> tuple[Array, float]:
        """The count of each outcome in one exposure, and the time that it took."""
        rate_hz = self._source.config.pulse_rate_hz
        most = min(round(exposure.seconds * rate_hz), 10**17)
        rng = np.random.default_rng([2, *exposure.seed])
        chances = self.probabilities(exposure.seed)
        counts = sample(chances, self._accepted, exposure.events, most, rng)
        seconds = max(int(counts.sum()), 1) / rate_hz
        self.wait(seconds)
        return counts, seconds


def photon_transfer(
    peers: Mapping[str, Device], source: Source, wiring: Wiring, seed: tuple[int, ...]
) -> Array:
    """The matrix (outputs, M) that the photons of one exposure meet; zero if they are shut out."""
    optics = find_optics(peers)
    light = np.eye(optics.waveguides)[:, wiring.inputs]
    light = light * source.fibre_phases(np.random.default_rng([10, *seed]))
    lit = switch_position(peers, "laser_switch") in (None, len(light) + 2)
    return optics.transfer(light * lit, seed)


def sample(
    chances: Array, accepted: Array, events: int | None, most: int, rng: np.random.Generator
) -> Array:
    """The counts of pulses up to the `events`-th accepted one, or of `most` pulses."""
    good, bad = chances * accepted, chances * ~accepted
    if events is None or good.sum() * most < events:
        return rng.multinomial(most, chances)
    counts = rng.multinomial(events, good / good.sum())
    if bad.any():
        misses = rng.negative_binomial(events, min(good.sum(), 1.0))
        counts += rng.multinomial(misses, bad / bad.sum())
    return counts
