"""Photon statistics by brute force, with a mode for each internal state and for each loss.

It multiplies out creation operators, and uses no permanent, no effect and no Gram-weighted sum.
"""

import math
from collections import defaultdict

import numpy as np


def root(matrix):
    """The square root of a positive semidefinite matrix."""
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.sqrt(np.maximum(values, 0)) @ vectors.conj().T


def fock_law(amplitudes, detector_of, inputs, internal):
    """{photons in each detector: chance}, for a photon in each of the `inputs`.

    `amplitudes` (rows, inputs) lead to rows that `detector_of` gives to detectors, and the rest of
    the light is lost. `internal` has a row for each photon's internal state.
    """
    lost = root(np.eye(amplitudes.shape[1]) - amplitudes.conj().T @ amplitudes)
    everywhere = np.vstack([amplitudes, lost])
    labels = np.shape(internal)[-1]
    terms = {(): 1.0}
    for fed, state in zip(inputs, internal, strict=True):
        created = np.kron(everywhere[:, fed], state)
        longer = defaultdict(complex)
        for modes, coefficient in terms.items():
            for mode in np.flatnonzero(created).tolist():
                longer[tuple(sorted((*modes, mode)))] += coefficient * created[mode]
        terms = longer
    law = defaultdict(float)
    for modes, coefficient in terms.items():
        seen = [detector_of[mode // labels] for mode in modes if mode // labels < len(amplitudes)]
        outcome = tuple(seen.count(detector) for detector in range(max(detector_of) + 1))
        bosonic = math.prod(math.factorial(modes.count(mode)) for mode in set(modes))
        law[outcome] += abs(coefficient) ** 2 * bosonic
    norm = sum(law.values())
    return {outcome: chance / norm for outcome, chance in law.items()}


def mixed(parts):
    """The law that is each of the (weight, law) `parts` with its weight."""
    total = defaultdict(float)
    for weight, law in parts:
        for outcome, chance in law.items():
            total[outcome] += weight * chance
    return total


def joined(first, second):
    """The law of two independent groups of photons."""
    return mixed(
        (p * q, {tuple(np.add(a, b).tolist()): 1})
        for a, p in first.items()
        for b, q in second.items()
    )


def source_law(transfer, detector_of, source):
    """`fock_law` for a [detector.source] table with a photon in each of the first two inputs.

    `transfer` includes the efficiencies. Pulses of over five photons are left out.
    """
    visibility = source.get("visibility", 1)
    overlap = math.sqrt(visibility[0][1] if isinstance(visibility, list) else visibility)
    internal = np.array([[1, 0], [overlap, math.sqrt(1 - overlap**2)]])
    amplitudes = transfer[:, :2] * np.sqrt(np.resize(source.get("transmission", 1), 2))

    def law(first, second):
        inputs = [0] * first + [1] * second
        return fock_law(amplitudes, detector_of, inputs, internal[inputs])

    p = source.get("pair_probability")
    if source.get("kind") == "pair":
        found = mixed(((1 - p) * p**n, law(n, n)) for n in range(3))
    elif source.get("kind") == "heralded":
        eta = source["herald_efficiency"]
        heralded = p * eta / (1 - p * (1 - eta))
        weights = [(1 - p) * p**n * (1 - (1 - eta) ** n) / heralded for n in range(5)]
        found = mixed(
            (weights[a] * weights[b], law(a, b)) for a in range(1, 5) for b in range(1, 6 - a)
        )
    else:
        found = law(1, 1)
    if g2 := source.get("g2"):
        stray = min(np.roots([g2, 2 * g2 - 2, g2]))
        for alone in (law(1, 0), law(0, 1)):
            found = joined(found, mixed([(stray, alone), (1 - stray, law(0, 0))]))
    if extra := source.get("extra_photon"):
        parts = [(extra / 2, law(1, 0)), (extra / 2, law(0, 1)), (1 - extra, law(0, 0))]
        found = joined(found, mixed(parts))
    return found
