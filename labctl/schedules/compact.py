"""N + 1 configurations for each operator, for any M and N."""

import numpy as np

from labctl.physics import hw
from labctl.physics.fock import Array
from labctl.schedules.families import eigenphases, hw_schedule
from labctl.schedules.kind import ScheduleKind
from labctl.schedules.schedule import Schedule


def steps(photons: int) -> Array:
    """The N + 1 common phases p_j = pi j / (N + 1), whose parities give one expectation value."""
    return np.asarray(np.pi * np.arange(photons + 1) / (photons + 1))


def compact(modes: int, photons: int, operators: list[tuple[int, int]] | None = None) -> Schedule:
    """The circuits of exp(i p_j) L(k, l), labelled (k, l, j), for N `photons` in M `modes`.

    By default, `operators` has one (k, l) of each conjugate pair.
    """
    chosen = operators or hw.independent_operators(modes)
    labels = np.array([(k, l, j) for k, l in chosen for j in range(photons + 1)])
    phases = eigenphases(modes, labels) + steps(photons)[labels[:, 2], None]
    return hw_schedule("compact", photons, "klj", labels, phases)


def compact_values(schedule: Schedule, parity: Array) -> Array:
    """The <L(k, l)> (batch, M * M) from the `parity` zeta (batch, configurations).

    <L(k, l)> = 2^N / (N + 1) sum_j exp(-i N p_j) zeta(k, l, j)
    <L(-k, -l)> = exp(-2 pi i k l N / M) conj(<L(k, l)>)
    """
    modes, photons = schedule.modes, schedule.photons
    weights = 2**photons / (photons + 1) * np.exp(-1j * photons * steps(photons))
    measured = parity.reshape(len(parity), -1, photons + 1) @ weights
    k, l, _ = schedule.labels[:: photons + 1].T
    values = np.ones((len(parity), modes, modes), dtype=complex)
    values[:, -k, -l] = np.exp(-2j * np.pi * k * l * photons / modes) * measured.conj()
    # An operator that is its own partner gets the mean of the two, which is its Hermitian part.
    is_own_partner = (2 * k % modes == 0) & (2 * l % modes == 0)
    values[:, k, l] = np.where(is_own_partner, (measured + values[:, k, l]) / 2, measured)
    return values.reshape(len(parity), -1)


COMPACT = ScheduleKind(
    name="compact",
    build=lambda request: compact(request.modes, request.photons),
    parity_formula=compact_values,
    compared_for=("hw", "fock"),
    # Other schedules have a column j too, so it is the weakest evidence of a table's kind.
    column_rank=lambda table: 0 if table.has("j") else None,
)
