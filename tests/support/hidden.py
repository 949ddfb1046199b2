"""Photons with hidden degrees of freedom, by permanents alone.

A pure state is a sum of terms, each with one creation operator for each photon. An operator has
amplitudes over the modes and over labels that no detector sees.
"""

import functools
import itertools
import math
from dataclasses import dataclass

import numpy as np

from labctl import Experiment
from labctl.physics.detection import Bucket
from labctl.physics.state import State
from labctl.reconstruct import Data, Options, reconstruct

LABELS = 3
PARTIES = [[0, 1], [2, 3]]
BELL = {"amplitudes": {"1,0,1,0": 1, "0,1,0,1": 1}}


def gaussian(rng, *shape):
    return rng.normal(size=(*shape, 2)) @ [1, 1j]


def permanents(squares):
    rows = range(squares.shape[-1])
    return sum(squares[..., rows, order].prod(axis=-1) for order in itertools.permutations(rows))


@dataclass
class Light:
    """`amplitudes` (terms,) and `photons` (terms, N, modes, labels)."""

    amplitudes: np.ndarray
    photons: np.ndarray

    @classmethod
    def identical(cls, state):
        """The first component of a `State`, with every photon in label 0."""
        placed = list(itertools.combinations_with_replacement(range(state.modes), state.photons))
        norms = [math.prod(math.factorial(p.count(m)) for m in set(p)) ** 0.5 for p in placed]
        photons = np.eye(state.modes)[np.array(placed)][..., None] * np.eye(LABELS)[0]
        kept = np.abs(state.vectors[0]) > 0
        return cls((state.vectors[0] / norms)[kept], photons[kept])

    @classmethod
    def fed(cls, columns, labels):
        """One photon in each of `columns` (modes, N), with the internal states `labels` (N, 3)."""
        return cls(np.ones(1), (columns.T[:, :, None] * labels[:, None])[None])

    @classmethod
    def random(cls, rng, modes, photons, within=None, terms=4):
        """Its photons are entangled with their labels. They lie `within` those modes."""
        allowed = np.isin(range(modes), range(modes) if within is None else within)[:, None]
        return cls(gaussian(rng, terms), allowed * gaussian(rng, terms, photons, modes, LABELS))

    def beside(self, other):
        """The product of two states."""
        both = [np.vstack(pair) for pair in itertools.product(self.photons, other.photons)]
        return Light(np.outer(self.amplitudes, other.amplitudes).ravel(), np.array(both))

    def expectation(self, matrices):
        def unnormalised(a):
            moved = np.einsum("...ab,ljbh->...ljah", a, self.photons)
            inside = np.einsum("kiah,...ljah->...klij", self.photons.conj(), moved)
            return permanents(inside) @ self.amplitudes @ self.amplitudes.conj()

        return unnormalised(matrices) / unnormalised(np.eye(matrices.shape[-1]))

    def chances(self, schedule):
        """p(n_b), as the coefficients of <E_A + z E_B>."""
        modes, outcomes = schedule.modes, schedule.photons + 1
        to_a, to_b = np.split(schedule.unitaries()[:, None, :, :modes], 2, axis=2)
        z = np.exp(2j * np.pi * np.arange(outcomes) / outcomes)[:, None, None]
        effects = to_a.conj().swapaxes(2, 3) @ to_a + z * to_b.conj().swapaxes(2, 3) @ to_b
        return np.maximum(np.fft.fft(self.expectation(effects)).real / outcomes, 0)

    def wave_function(self):
        """Normalised, with a row for the photons' modes and a column for their labels."""
        count = self.photons.shape[1]
        summed = sum(
            amplitude * functools.reduce(np.kron, term[list(order)])
            for amplitude, term in zip(self.amplitudes, self.photons, strict=True)
            for order in itertools.permutations(range(count))
        )
        return summed / np.linalg.norm(summed)

    def fidelity(self, target):
        wanted = Light.identical(target).wave_function()[:, 0]
        return float(np.sum(np.abs(wanted.conj() @ self.wave_function()) ** 2))

    def sector_fidelity(self, target, parties, held):
        """That of the modes of two parties who hold those numbers of photons."""
        owners = [party for party, count in zip(parties, held, strict=True) for _ in range(count)]
        inside = functools.reduce(np.kron, [np.isin(range(target.modes), p) for p in owners])
        wanted, own = (
            Light.identical(target).wave_function()[inside, 0],
            self.wave_function()[inside],
        )
        overlap = np.sum(np.abs(wanted.conj() @ own) ** 2)
        return float(overlap / np.sum(np.abs(wanted) ** 2) / max(np.sum(np.abs(own) ** 2), 1e-30))


def overlapping(photons, visibility):
    """Internal states of which any two have that visibility."""
    overlaps = np.where(np.eye(photons), 1, np.sqrt(visibility))
    values, vectors = np.linalg.eigh(overlaps)
    return np.pad(vectors * np.sqrt(np.maximum(values, 0)), ((0, 0), (0, LABELS - photons)))


def wanted(modes, photons, target, parties=None, schedule="certify"):
    return Experiment(
        modes=modes, photons=photons, schedule=schedule, target=target, parties=parties
    )


def with_noise(experiment, schedule, fidelity, noise="white"):
    """The chances of the target, mixed with `noise` down to that fidelity."""
    target, rng = experiment.target(), np.random.default_rng(1)
    if noise == "white":
        patterns = np.eye(target.vectors.shape[1])[:, None]
        others = [Light.identical(State(target.modes, target.photons, p)) for p in patterns]
    else:
        others = [Light.random(rng, target.modes, target.photons)]
    own = np.mean([each.fidelity(target) for each in others])
    share = (1 - fidelity) / (1 - own)
    noisy = np.mean([each.chances(schedule) for each in others], axis=0)
    return (1 - share) * Light.identical(target).chances(schedule) + share * noisy


def analysed(
    schedule, chances, target, events=None, rng=None, parties=None, buckets=None, samples=50
):
    """The default analysis of a run with those chances: sampled, or without `rng` exact."""
    buckets = buckets or (Bucket(), Bucket())
    weights = chances * np.prod([b.efficiency for b in buckets] ** schedule.outcomes, axis=1)
    weights /= weights.sum(axis=1, keepdims=True)
    shots = np.maximum(np.round((events or 1e6) * schedule.share / len(schedule)), 1).astype(int)
    counts = shots[:, None] * weights if rng is None else rng.multinomial(shots, weights)
    data = Data(schedule, counts[None].astype(float), buckets)
    return reconstruct(data, None, target, Options(samples), parties)
