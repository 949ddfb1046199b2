"""Click detectors behind a chip: which of them fire, pulse by pulse.

Click statistics of down-conversion, whose pulses hold a thermal number of pairs.

Photons in one input are identical, and those of different inputs have the source's visibility.
A set of detectors stays dark with a chance that is a permanent, and every click pattern follows
from those chances by inclusion and exclusion.
"""

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from drivers import Wiring
from drivers.detection import Bucket, channels_of
from labctl.physics import fock
from labctl.physics.fock import Array, dagger
from sim_backend.source.source import Source
from sim_backend.source.statistics import bucket_effects

# Pulses that are this much rarer than the wanted one are left out.
_NEGLIGIBLE = 1e-7
_MOST_EXTRA = 4
MAX_CHANNELS = 16


def pair_numbers(pair_probability: float) -> Iterator[tuple[tuple[int, ...], float]]:
    """The photons in the two inputs of one pair source, and the chance of each."""
    for pairs in range(_most_extra(pair_probability) + 2):
        yield (pairs, pairs), (1 - pair_probability) * pair_probability**pairs


def heralded_numbers(
    pair_probability: float, herald_efficiency: float, fired: tuple[bool | None, ...]
) -> Iterator[tuple[tuple[int, ...], float]]:
    """The photons from independent sources, and the chance of those with the heralds as `fired`.

    None stands for a source whose herald is not watched.
    """
    most = _most_extra(pair_probability)
    for numbers in itertools.product(range(most + 2), repeat=len(fired)):
        if sum(max(n - 1, 0) for n in numbers) > most:
            continue
        chance = 1.0
        for pairs, herald in zip(numbers, fired, strict=True):
            missed = (1 - herald_efficiency) ** pairs
            chance *= (1 - pair_probability) * pair_probability**pairs
            chance *= 1.0 if herald is None else 1 - missed if herald else missed
        if chance:
            yield numbers, chance


def _most_extra(pair_probability: float) -> int:
    return min(int(math.log(_NEGLIGIBLE) / math.log(pair_probability)), _MOST_EXTRA)


def law_of_numbers(
    weighted: Iterator[tuple[tuple[int, ...], float]],
    effects: Array,
    inputs: Array,
    visibility: float,
) -> Array:
    """The chance of every bit mask, times the total weight of those photon numbers.

    `effects` (channels, M, M) make each channel fire, and `inputs` (M, sources) are the modes
    that the sources feed.
    """
    channels, sources = len(effects), inputs.shape[1]
    overlaps = np.where(np.eye(sources), 1, math.sqrt(visibility))
    detected = dagger(inputs) @ effects @ inputs * overlaps
    may_fire = np.arange(1 << channels)[:, None] >> np.arange(channels) & 1
    unseen = np.eye(sources) - np.tensordot(1 - may_fire, detected, axes=1)
    law = np.zeros(len(unseen))
    for numbers, weight in weighted:
        law += weight * _repeated_permanent(unseen, numbers)
    # So far an entry is the chance that no channel outside its mask fires.
    for bit in range(channels):
        by_bit = law.reshape(-1, 2, 1 << bit)
        by_bit[:, 1] -= by_bit[:, 0]
    return np.maximum(law, 0)


def _repeated_permanent(matrices: Array, numbers: tuple[int, ...]) -> Array:
    """<n| G(A) |n> by Glynn's formula, with row and column i taken `numbers[i]` times."""
    repeats = np.array(numbers)
    flips = list(itertools.product(*(range(n + 1) for n in numbers)))
    ways = [math.prod(map(math.comb, numbers, flip)) * (-1) ** sum(flip) for flip in flips]
    sums = matrices @ (repeats - 2 * np.array(flips)).T
    total = np.prod(sums ** repeats[:, None], axis=1).real @ ways
    return np.asarray(total / (2 ** sum(numbers) * math.prod(map(math.factorial, numbers))))


def channel_effects(transfer: Array, buckets: Sequence[Bucket], wiring: Wiring) -> Array:
    """For each channel and then for loss, the operator with which one photon makes it fire."""
    ports, shares = [], []
    for bucket, merged in zip(buckets, wiring.buckets, strict=True):
        watched = [channel.output for channel in bucket.channels or ()]
        for channel in bucket.channels or ():
            ports.append(merged if channel.output is None else (channel.output,))
            shares.append(channel.efficiency / watched.count(channel.output))
    effects = bucket_effects(transfer, tuple(ports), loss=False) * np.array(shares)[:, None, None]
    lost = np.eye(transfer.shape[1]) - effects.sum(axis=0)
    return np.concatenate([effects, lost[None]])


def click_law(source: Source, effects: Array) -> Array:
    """The chance of every bit mask in one pulse, from photons alone. Bit c is channel c.

    For a heralded source these are the pulses in which all its heralds fired.
    """
    config, channels = source.config, len(effects) - 1
    if config.kind == "pair":
        return _law_of(source, pair_numbers(config.pair_probability), effects)
    if config.kind == "heralded":
        law = _heralded_law(source, effects, (True,) * source.heralds)
        return np.asarray(law / law.sum())
    fired = fock.patterns(channels + 1, source.photons)[:, :-1] > 0
    masks = fired @ (1 << np.arange(channels))
    law = np.bincount(masks, source.arrivals(effects[None])[0], minlength=1 << channels)
    for chances in source.stray_photons(effects[:-1]):
        law = _with_one_more(law, chances)
    return law


def heralded_laws(source: Source, effects: Array) -> Array:
    """The chances (masks of the heralds, masks of the detectors) in one pulse of the pump."""
    masks = np.arange(1 << source.heralds)[:, None] >> np.arange(source.heralds) & 1
    return np.array([_heralded_law(source, effects, tuple(map(bool, row))) for row in masks])


def _heralded_law(source: Source, effects: Array, fired: tuple[bool, ...]) -> Array:
    config, unwatched = source.config, (None,) * (source.state.photons - source.heralds)
    numbers = heralded_numbers(config.pair_probability, config.herald_efficiency, fired + unwatched)
    return _law_of(source, numbers, effects)


def _law_of(
    source: Source, numbers: Iterator[tuple[tuple[int, ...], float]], effects: Array
) -> Array:
    config = source.config
    passed = config.transmission * effects[:-1]
    return law_of_numbers(numbers, passed, source.fed_modes(), config.visibility)


def _with_one_more(law: Array, chances: Array) -> Array:
    """`law` with an independent photon that fires each channel with those `chances`."""
    found = law * (1 - chances.sum())
    for bit, chance in enumerate(chances):
        found.reshape(-1, 2, 1 << bit)[:, 1] += chance * law.reshape(-1, 2, 1 << bit).sum(axis=1)
    return np.asarray(found)


def with_crosstalk(law: Array, leaks: Sequence[tuple[int, int, float]]) -> Array:
    """`law` when a click on the first bit of each leak sets off the second, with that chance."""
    law, masks = law.copy(), np.arange(len(law))
    for source, victim, chance in leaks:
        exposed = masks[(masks >> source & 1 == 1) & (masks >> victim & 1 == 0)]
        moved = chance * law[exposed]
        law[exposed] -= moved
        law[exposed | 1 << victim] += moved
    return law


def with_dark_counts(law: Array, buckets: Sequence[Bucket]) -> Array:
    """`law` when each channel may also fire on its own."""
    law = law.copy()
    for bit, channel in enumerate(channels_of(buckets)):
        by_bit = law.reshape(-1, 2, 1 << bit)
        fires = -np.expm1(-channel.dark_counts) * by_bit[:, 0]
        by_bit[:, 0] -= fires
        by_bit[:, 1] += fires
    return law
