"""Counts of buckets that miscount, from permanents and with none of labctl's detector model."""

import itertools
from collections import Counter
from functools import cache, reduce

import numpy as np
from scipy.stats import binom, poisson

from labctl.experiment import build_schedule
from labctl.reconstruct import Data
from labctl.reconstruct.counts.levels import Record
from tests.support.builders import experiment, lift_by_permanents


def banded(too_few=0.08, too_many=0.02, rows=6):
    matrix = too_few * np.eye(rows, k=1) + too_many * np.eye(rows, k=-1)
    return matrix + np.diag(1 - matrix.sum(axis=0))


def random_readout(rng, rows):
    """Any wrong reading can occur, and the nearer ones more often."""
    distance = np.abs(np.subtract.outer(range(rows), range(rows)))
    matrix = np.eye(rows) + rng.random((rows, rows)) * 0.15**distance
    return matrix / matrix.sum(axis=0)


@cache
def _arrivals(modes, photons, name, white):
    """A random state, its schedule, and the chances of the photons' numbers in the buckets."""
    wanted = experiment(modes, photons, white=white, schedule=name)
    schedule, rho = build_schedule(wanted), wanted.target().density_matrix()
    size = schedule.chip_modes // schedule.buckets
    outputs = list(itertools.combinations_with_replacement(range(schedule.chip_modes), photons))
    chances = np.zeros((len(schedule), *[photons + 1] * schedule.buckets))
    for law, unitary in zip(chances, schedule.unitaries(), strict=True):
        lifted = lift_by_permanents(unitary[:, :modes], photons)
        for placed, chance in zip(outputs, np.diag(lifted @ rho @ lifted.conj().T), strict=True):
            numbers = np.bincount(np.array(placed) // size, minlength=schedule.buckets)
            law[tuple(numbers)] += chance.real
    return wanted, schedule, chances


def miscounted(
    true,
    stated=None,
    transmission=0.3,
    stray=0.0,
    shots=1e6,
    size=(3, 2),
    name="standard",
    white=0.3,
):
    """The experiment, and its run without noise on the buckets `true`, described as `stated`.

    Each photon brings a `stray` one with that chance, which goes where the light goes.
    """
    wanted, schedule, chances = _arrivals(*size, name, white)
    numbers, records = np.arange(size[1] + 1), []
    for i, law in enumerate(chances):
        matrices = []
        for b, bucket in enumerate(true):
            mean = np.moveaxis(law, b, 0).reshape(len(numbers), -1).sum(axis=1) @ numbers
            passed = transmission * bucket.efficiency
            added = poisson.pmf(range(12), bucket.dark_counts + stray * passed * mean)
            absorbed = [np.convolve(binom.pmf(numbers, n, passed), added) for n in numbers]
            readout = np.eye(6) if bucket.readout is None else np.array(bucket.readout)
            beyond = np.minimum(np.arange(len(absorbed[0])), readout.shape[1] - 1)
            matrices.append(readout[:, beyond] @ np.transpose(absorbed))
        read = reduce(np.kron, matrices) @ law.ravel()
        histogram = Counter(dict(zip(np.ndindex(*map(len, matrices)), read, strict=True)))
        accepted = sum(n for outcome, n in histogram.items() if sum(outcome) == size[1])
        records.append(Record(0, i, {o: n * shots / accepted for o, n in histogram.items()}))
    return wanted, Data.gather(schedule, records, tuple(stated or true))
