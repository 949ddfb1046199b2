"""The published schedule of 2M^3 - 2M configurations."""

import numpy as np

from labctl.errors import InputError
from labctl.physics.fock import Array
from labctl.schedules.families import eigenphases, hw_schedule
from labctl.schedules.kind import ScheduleKind
from labctl.schedules.schedule import Schedule


def standard(modes: int, photons: int) -> Schedule:
    """The circuits of exp(i p) L(k, l), for every (k, l, r, m) with (k, l) != (0, 0), in order.

    p = -r pi / (2 N) + 2 pi s m / M, where s = k, or s = l if k = 0.
    """
    if any(modes % factor == 0 for factor in range(2, modes)) or photons >= modes:
        raise InputError(
            "the standard schedule needs a prime number of modes and fewer photons than modes, "
            f"but M = {modes} and N = {photons}: otherwise its sum over m mixes in other terms "
            'and gives wrong <L(k,l)>. schedule = "compact" works for any M and N'
        )
    labels = np.indices((modes, modes, 2, modes)).reshape(4, -1).T[2 * modes :]
    phase = -labels[:, 2] * np.pi / (2 * photons) + _phase_of_m(labels, modes)
    phases = eigenphases(modes, labels) + phase[:, None]
    return hw_schedule("standard", photons, "klrm", labels, phases)


def _phase_of_m(labels: Array, modes: int) -> Array:
    """2 pi s m / M for each row of `labels`."""
    k, l, _, m = labels.T
    return np.asarray(2 * np.pi * np.where(k > 0, k, l) * m / modes)


def standard_values(schedule: Schedule, parity: Array) -> Array:
    """The <L(k, l)> (batch, M * M) from the `parity` zeta (batch, configurations), as published.

        <L(k, l)> = 2^(N - d) / M sum_(r, m) i^r cos(2 pi s m N / M) zeta(k, l, r, m)

    d is 1 if 2 s N = 0 mod M, which here happens only for M = 2, and otherwise 0.
    """
    modes, photons = schedule.modes, schedule.photons
    d = 1 if modes == 2 else 0
    scale = 2 ** (photons - d) / modes
    r = schedule.labels[:, 2]
    weights = scale * np.cos(photons * _phase_of_m(schedule.labels, modes)) * 1j**r
    values = (parity * weights).reshape(len(parity), -1, 2 * modes).sum(axis=2)
    return np.hstack([np.ones((len(parity), 1)), values])


STANDARD = ScheduleKind(
    name="standard",
    build=lambda request: standard(request.modes, request.photons),
    # The schedule keeps its labels: k=0 l=M-1 r=0 m=0 only repeats another configuration.
    norm_label=lambda modes: np.array([0, modes - 1, 0, 0]),
    parity_formula=standard_values,
    compared_for=("hw", "fock"),
    column_rank=lambda table: 3 if table.has("r") or table.has("m") else None,
)
