"""The probability of each click pattern in one pulse, for each kind of source.

A pattern is a bit mask in which bit c is set if channel c fired. A distribution is an array
(2^channels,) indexed by that mask.

A pulse of a down-conversion source holds a thermal number of pairs. Photons in one input are
identical, and those of different inputs have the source's visibility.
"""

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from drivers import Wiring
from drivers.detection import Bucket, channels_of
from labctl.physics import fock
from labctl.physics.fock import Array, dagger
from sim_backend.source.source import SimulatedSource
from sim_backend.source.statistics import bucket_effects

# Pulses that are this much rarer than the wanted one are left out.
_NEGLIGIBLE = 1e-7
# Pairs beyond the first that are simulated at most. Each makes the permanents larger.
_MAX_EXTRA_PAIRS = 4
# A distribution has 2^channels entries, so each further channel doubles time and memory.
MAX_CHANNELS = 16


def pair_numbers(pair_probability: float) -> Iterator[tuple[tuple[int, ...], float]]:
    """The photon numbers (n, n) in a pair source's two inputs, each with P(n) = (1 - p) p^n."""
    for pairs in range(_extra_pairs_kept(pair_probability) + 2):
        yield (pairs, pairs), (1 - pair_probability) * pair_probability**pairs


def heralded_numbers(
    pair_probability: float, herald_efficiency: float, fired: tuple[bool | None, ...]
) -> Iterator[tuple[tuple[int, ...], float]]:
    """The photon numbers of independent pair sources, each with its joint chance with `fired`.

    Args:
        pair_probability: p. A source emits n pairs with the chance (1 - p) p^n.
        herald_efficiency: eta. Its herald then fires with the chance 1 - (1 - eta)^n.
        fired: Whether each source's herald fired, or None if it is not watched.
    """
    most = _extra_pairs_kept(pair_probability)
    for numbers in itertools.product(range(most + 2), repeat=len(fired)):
        if sum(max(n - 1, 0) for n in numbers) > most:
            continue
        chance = 1.0
        for pairs, herald in zip(numbers, fired, strict=True):
            missed = (1 - herald_efficiency) ** pairs
            chance *= (1 - pair_probability) * pair_probability**pairs
            if herald is not None:
                chance *= 1 - missed if herald else missed
        if chance:
            yield numbers, chance


def _extra_pairs_kept(pair_probability: float) -> int:
    return min(int(math.log(_NEGLIGIBLE) / math.log(pair_probability)), _MAX_EXTRA_PAIRS)


def _distribution_of_numbers(
    weighted: Iterator[tuple[tuple[int, ...], float]],
    effects: Array,
    inputs: Array,
    visibility: float,
) -> Array:
    """The chance of every bit mask, times the total weight of those photon numbers.

    With F = `inputs`, and overlaps S that are 1 on the diagonal and sqrt(visibility) elsewhere,

        D_c = (F^dagger E_c F) * S   (entry by entry)
        Q(mask) = sum over n of weight(n) <n| G(1 - sum of D_c for c outside the mask) |n>

    is the chance that no channel outside the mask fires. The chance of exactly that mask follows by
    inclusion and exclusion (Moebius inversion).

    Args:
        weighted: The photon numbers n of the sources, each with its weight.
        effects: E_c (channels, M, M), for one photon to fire each channel.
        inputs: The modes (M, sources) that the sources feed.
        visibility: The Hong-Ou-Mandel visibility between different sources.
    """
    channels = len(effects)
    sources = inputs.shape[1]
    overlaps = np.where(np.eye(sources), 1, math.sqrt(visibility))
    detected = dagger(inputs) @ effects @ inputs * overlaps
    may_fire = np.arange(1 << channels)[:, None] >> np.arange(channels) & 1
    no_click = np.eye(sources) - np.tensordot(1 - may_fire, detected, axes=1)
    distribution = np.zeros(len(no_click))
    for numbers, weight in weighted:
        distribution += weight * _repeated_permanent(no_click, numbers)
    # So far an entry is the chance that no channel outside its mask fires.
    for bit in range(channels):
        by_bit = distribution.reshape(-1, 2, 1 << bit)
        by_bit[:, 1] -= by_bit[:, 0]
    return np.maximum(distribution, 0)


def _repeated_permanent(matrices: Array, numbers: tuple[int, ...]) -> Array:
    """<n| G(A) |n> for each of `matrices` (batch, sources, sources), with n = `numbers`.

    This is the permanent of A with row and column i taken n_i times, over prod(n_i!). By Glynn's
    formula, with N = sum(n) and each k_i from 0 to n_i, that permanent is

        2^-N sum_k prod_i (-1)^k_i C(n_i, k_i) (sum_j A_ij (n_j - 2 k_j))^n_i
    """
    repeats = np.array(numbers)
    flips = list(itertools.product(*(range(n + 1) for n in numbers)))
    ways = [math.prod(map(math.comb, numbers, flip)) * (-1) ** sum(flip) for flip in flips]
    sums = matrices @ (repeats - 2 * np.array(flips)).T
    total = np.prod(sums ** repeats[:, None], axis=1).real @ ways
    return np.asarray(total / (2 ** sum(numbers) * math.prod(map(math.factorial, numbers))))


def channel_effects(transfer: Array, buckets: Sequence[Bucket], wiring: Wiring) -> Array:
    """The effects (channels + 1, M, M) for one photon to fire each channel, or else to be lost.

    E_c = (efficiency_c / s_c) T_c^dagger T_c, where T_c has the rows of the outputs that channel c
    watches, and s_c channels share that light. The last effect is 1 - sum(E_c).

    Args:
        transfer: The chip's matrix T (outputs, M).
        buckets: The true detectors.
        wiring: Gives a bucket's outputs, for channels that have no output of their own.
    """
    ports, shares = [], []
    for bucket, merged in zip(buckets, wiring.buckets, strict=True):
        watched = [channel.output for channel in bucket.channels or ()]
        for channel in bucket.channels or ():
            ports.append(merged if channel.output is None else (channel.output,))
            shares.append(channel.efficiency / watched.count(channel.output))
    effects = bucket_effects(transfer, tuple(ports), loss=False) * np.array(shares)[:, None, None]
    lost = np.eye(transfer.shape[1]) - effects.sum(axis=0)
    return np.concatenate([effects, lost[None]])


def click_distribution(source: SimulatedSource, effects: Array) -> Array:
    """The chance of every bit mask in one pulse, from photons alone. Bit c is channel c.

    For a heralded source these are the pulses in which all its heralds fired.
    """
    config = source.config
    channels = len(effects) - 1
    if config.kind == "pair":
        return _down_conversion_distribution(source, pair_numbers(config.pair_probability), effects)
    if config.kind == "heralded":
        distribution = _heralded_distribution(source, effects, (True,) * source.heralds)
        return np.asarray(distribution / distribution.sum())
    fired = fock.patterns(channels + 1, source.photons)[:, :-1] > 0
    masks = fired @ (1 << np.arange(channels))
    distribution = np.bincount(masks, source.arrivals(effects[None])[0], minlength=1 << channels)
    for chances in source.stray_photons(effects[:-1]):
        distribution = _with_independent_photon(distribution, chances)
    return distribution


def heralded_distributions(source: SimulatedSource, effects: Array) -> Array:
    """The chances (masks of the heralds, masks of the detectors) in one pulse of the pump."""
    masks = np.arange(1 << source.heralds)[:, None] >> np.arange(source.heralds) & 1
    return np.array(
        [_heralded_distribution(source, effects, tuple(map(bool, row))) for row in masks]
    )


def _heralded_distribution(
    source: SimulatedSource, effects: Array, fired: tuple[bool, ...]
) -> Array:
    config = source.config
    unwatched = (None,) * (source.state.photons - source.heralds)
    numbers = heralded_numbers(config.pair_probability, config.herald_efficiency, fired + unwatched)
    return _down_conversion_distribution(source, numbers, effects)


def _down_conversion_distribution(
    source: SimulatedSource, numbers: Iterator[tuple[tuple[int, ...], float]], effects: Array
) -> Array:
    config = source.config
    passed = config.transmission * effects[:-1]
    return _distribution_of_numbers(numbers, passed, source.fed_modes(), config.visibility)


def _with_independent_photon(distribution: Array, chances: Array) -> Array:
    """`distribution` with an independent photon that fires each channel with those `chances`."""
    found = distribution * (1 - chances.sum())
    for bit, chance in enumerate(chances):
        found.reshape(-1, 2, 1 << bit)[:, 1] += chance * distribution.reshape(-1, 2, 1 << bit).sum(
            axis=1
        )
    return np.asarray(found)


def with_crosstalk(distribution: Array, leaks: Sequence[tuple[int, int, float]]) -> Array:
    """`distribution` with crosstalk between channels.

    For each of the `leaks` (a, b, chance) in turn, a click on bit a triggers bit b with that
    chance.
    """
    distribution = distribution.copy()
    masks = np.arange(len(distribution))
    for source, victim, chance in leaks:
        exposed = masks[(masks >> source & 1 == 1) & (masks >> victim & 1 == 0)]
        moved = chance * distribution[exposed]
        distribution[exposed] -= moved
        distribution[exposed | 1 << victim] += moved
    return distribution


def with_dark_counts(distribution: Array, buckets: Sequence[Bucket]) -> Array:
    """`distribution` when each channel also fires by itself, with chance 1 - exp(-dark_counts)."""
    distribution = distribution.copy()
    for bit, channel in enumerate(channels_of(buckets)):
        by_bit = distribution.reshape(-1, 2, 1 << bit)
        fires = -np.expm1(-channel.dark_counts) * by_bit[:, 0]
        by_bit[:, 0] -= fires
        by_bit[:, 1] += fires
    return distribution
