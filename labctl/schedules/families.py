"""Building schedules whose configurations lie in the eigenbases of the L(k, l)."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from labctl.physics import hw
from labctl.physics.fock import Array, dagger
from labctl.schedules.schedule import Schedule


def generators(modes: int) -> list[tuple[int, int]]:
    """One operator for each family; M + 1 of them for prime M."""
    return sorted(set(hw.families(modes).values()))


def eigenphases(modes: int, labels: Array) -> Array:
    """For each row that starts (k, l), the eigenphases of L(k, l) in its family's basis."""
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
    """A two-bucket schedule for all the <L(k, l)>. The first two `labels` are k and l."""
    modes = phases.shape[1]
    led_by = [hw.families(modes)[k, l] for k, l in labels[:, :2].tolist()]
    leaders = sorted(set(led_by))
    family = [leaders.index(leader) for leader in led_by]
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
        bases=np.array([hw.eigenbasis(modes, k, l) for k, l in leaders]),
        frames=np.array([np.eye(modes) if k else hw.fourier(modes) for k, _ in leaders]),
        **hw_observables(modes),
    )
