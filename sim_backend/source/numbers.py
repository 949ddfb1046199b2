"""The joint distribution of the photon numbers that detectors absorb in one pulse."""

from collections.abc import Sequence

import numpy as np

from drivers import ConfigError
from labctl.physics import fock
from labctl.physics.fock import Array
from sim_backend.source.permanents import repeated_permanent_polynomial
from sim_backend.source.source import SimulatedSource
from sim_backend.source.statistics import bucket_effects, multiply_polynomials

# Admits the largest state on a detector for each mode. Listing this many outcomes takes seconds.
MAX_OUTCOMES = 1_000_000


def absorbed_outcomes(source: SimulatedSource, detectors: int) -> Array:
    """The photon numbers (outcomes, detectors) that one pulse can leave in that many detectors."""
    size = fock.dimension(detectors + 1, source.photons)
    if size > MAX_OUTCOMES:
        raise ConfigError(
            f"this source's pulses hold up to {source.photons} photons, which {detectors} "
            f"detectors can absorb in {size:,} ways. At most {MAX_OUTCOMES:,} are simulated"
        )
    return fock.patterns(detectors + 1, source.photons)[:, :-1]


def absorbed_photons(
    source: SimulatedSource,
    transfer: Array,
    ports: Sequence[Sequence[int]],
    efficiencies: Sequence[float],
    fired: Sequence[bool] | None = None,
) -> Array:
    """The chance of each of `absorbed_outcomes(source, len(ports))` in one pulse, for any source.

    Args:
        source: The source.
        transfer: The chip's matrix T (outputs, M).
        ports: The outputs that feed each detector.
        efficiencies: Each detector's chance to absorb a photon that leaves those outputs.
        fired: Whether each watched herald fired. The chances are then joint with that. Without
            it, they are for the pulses in which all fired, and add up to 1.
    """
    effects = bucket_effects(transfer, tuple(map(tuple, ports)), loss=False)
    effects *= np.array(efficiencies)[:, None, None]
    lost = np.eye(transfer.shape[1]) - effects.sum(axis=0)
    effects = np.concatenate([effects, lost[None]])
    if source.is_down_conversion:
        found = _down_converted(source, effects, fired)
    else:
        found = source.arrivals(effects[None])[0]
    independent = source.independent_photons(effects[:-1])
    for done, chances in enumerate(independent, source.photons - len(independent)):
        found = _with_one_more(found, np.append(chances, 1 - chances.sum()), done)
    return np.maximum(found, 0)


def _down_converted(source: SimulatedSource, effects: Array, fired: Sequence[bool] | None) -> Array:
    """The chances of `fock.patterns(K, source.interfering_photons)`, for `effects` (K, M, M).

    The last of the K is loss. A pulse with fewer photons counts as one that lost the others.
    """
    kinds, most = len(effects), source.interfering_photons
    detected = source.input_effects(effects[:-1])
    lost = np.eye(detected.shape[1]) - detected.sum(axis=0)
    effects = np.concatenate([detected, lost[None]])
    by_total = [np.zeros(fock.dimension(kinds, photons)) for photons in range(most + 1)]
    for numbers, chance in source.emissions(fired):
        by_total[sum(numbers)] += chance * repeated_permanent_polynomial(effects, numbers)
    found = by_total[0]
    for done, larger in enumerate(by_total[1:]):
        found = _with_one_more(found, np.eye(kinds)[-1], done) + larger
    return found


def _with_one_more(distribution: Array, chances: Array, photons: int) -> Array:
    """The `distribution` of that many `photons`, with an independent one that has `chances`."""
    products = np.outer(distribution, chances)[None]
    return np.asarray(multiply_polynomials(products, len(chances), photons, 1)[0])
