"""Building schedules whose configurations lie in the eigenbases of the L(k, l)."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from labctl.physics import hw
from labctl.physics.fock import Array, dagger
from labctl.schedules.schedule import Schedule


def generators(modes: int) -> list[tuple[int, int]]:
    """The (k, l) of the operator that generates each family. A prime M has M + 1 families."""
    return sorted(set(hw.families(modes).values()))


def eigenphases(modes: int, labels: Array) -> Array:
    """The eigenphases (rows, M) of L(k, l) in its family's basis, for `labels` (k, l, ...)."""
    found = {}
    for k, l in {(k, l) for k, l in labels[:, :2].tolist()}:
        basis = hw.eigenbasis(modes, *hw.families(modes)[k, l])
        found[k, l] = np.angle(np.diag(dagger(basis) @ hw.operators(modes)[k, l] @ basis))
    return np.array([found[k, l] for k, l in labels[:, :2].tolist()])


def hw_observables(modes: int) -> dict[str, Any]:
    """The fields of a schedule that measures every L(k, l)."""
    names = tuple(f"L({k},{l})" for k in range(modes) for l in range(modes))
    return {"observables": hw.operators(modes).reshape(-1, modes, modes), "observable_names": names}


def hw_schedule(
    name: str, photons: int, label_names: Sequence[str], labels: Array, phases: Array
) -> Schedule:
    """A two-bucket schedule for all the <L(k, l)>, with equal shares.

    Args:
        name, photons, label_names: As in `Schedule`.
        labels: (configurations, columns). The first two columns are k and l.
        phases: (configurations, M) eigenphases, in the basis of the family of L(k, l).
    """
    modes = phases.shape[1]
    generator_of = [hw.families(modes)[k, l] for k, l in labels[:, :2].tolist()]
    distinct = sorted(set(generator_of))
    family = [distinct.index(generator) for generator in generator_of]
    return Schedule(
        name=name,
        modes=modes,
        photons=photons,
        buckets=2,
        goal="hw",
        label_names=tuple(label_names),
        labels=labels,
        family=np.array(family),
        phases=phases,
        share=np.ones(len(labels)),
        bases=np.array([hw.eigenbasis(modes, k, l) for k, l in distinct]),
        frames=np.array([np.eye(modes) if k else hw.fourier(modes) for k, _ in distinct]),
        **hw_observables(modes),
    )
