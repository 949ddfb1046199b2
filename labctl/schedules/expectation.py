"""Schedules for a few expectation values, with N + 1 configurations for each."""

import itertools
from dataclasses import replace

import numpy as np

from labctl.errors import InputError
from labctl.formats.table import Table
from labctl.physics import density, hw
from labctl.physics.fock import Array, dagger
from labctl.physics.state import State
from labctl.schedules.compact import compact, steps
from labctl.schedules.kind import Figure, Request, ScheduleKind
from labctl.schedules.schedule import Schedule

# An expectation value, or a purity's distance from 1, that is smaller than this is rounding error.
_NEGLIGIBLE = 1e-9
# Each operator gets at least this fraction of the largest share, so that none lacks counts.
_MIN_SHARE = 0.05


def expectation(name: str, photons: int, unitaries: dict[str, Array]) -> Schedule:
    """The schedule `name` for the <U> of N `photons`, for each of the named mode `unitaries`.

    The Schur form gives U = Q diag(exp(i a)) Q^dagger. As in `compact`, configuration j of that
    family has the eigenphases a + pi j / (N + 1).
    """
    from scipy.linalg import schur

    forms = [schur(unitary, output="complex") for unitary in unitaries.values()]
    angles = np.array([np.angle(np.diag(t)) for t, _ in forms])
    bases = np.array([q for _, q in forms])
    labels = np.indices((len(forms), photons + 1)).reshape(2, -1).T
    modes = angles.shape[1]
    return Schedule(
        name=name,
        modes=modes,
        photons=photons,
        buckets=2,
        goal="values",
        label_names=("operator", "j"),
        labels=labels,
        family=labels[:, 0],
        phases=angles[labels[:, 0]] + steps(photons)[labels[:, 1], None],
        share=np.ones(len(labels)),
        bases=bases,
        frames=np.tile(np.eye(modes), (len(forms), 1, 1)),
        observables=(bases * np.exp(1j * angles)[:, None]) @ dagger(bases),
        observable_names=tuple(unitaries),
    )


def indistinguishability(modes: int, occupied: list[int]) -> Schedule:
    """For one photon in each `occupied` mode: the cyclic shift of all, and then of each pair."""
    shifts = {}
    for cycle in (tuple(occupied), *itertools.combinations(occupied, 2)):
        order = np.arange(modes)
        order[list(cycle)] = np.roll(cycle, 1)
        shifts[f"shift({','.join(map(str, cycle))})"] = np.eye(modes)[order]
    return expectation("indistinguishability", len(occupied), shifts)


def fidelity_weights(target_rho_hw: Array, photons: int) -> dict[tuple[int, int], float]:
    """The operators on which a fidelity with the target depends, and how strongly.

    For a pure target the weight is its |<L(k, l)>|, and those of 0 are left out. A mixed target's
    fidelity is not linear in the state. It needs one family if the target is diagonal in that
    family's basis, and otherwise every operator, with equal weights.
    """
    modes = len(target_rho_hw)
    sizes = np.abs(hw.operator_values(target_rho_hw, photons)).reshape(modes, modes)
    everything = hw.independent_operators(modes)
    support = {kl: float(sizes[kl]) for kl in everything if sizes[kl] > _NEGLIGIBLE}
    if is_pure(target_rho_hw):
        return support
    for k, l in sorted(set(hw.families(modes).values())):
        powers = {(k * s % modes, l * s % modes) for s in range(modes)}
        if support and powers >= set(support):
            return dict.fromkeys(sorted(powers.intersection(everything)), 1.0)
    return dict.fromkeys(everything, 1.0)


def is_pure(rho: Array) -> bool:
    """Whether tr rho^2 is 1."""
    return bool(density.purity(rho) > 1 - _NEGLIGIBLE)


def fidelity(photons: int, target_rho_hw: Array | None) -> Schedule:
    """Only the operators that matter, each with shots in proportion to its weight."""
    if target_rho_hw is None:
        raise InputError("the fidelity schedule needs a [state], and gcd(N, M) = 1 for its rho_HW")
    modes, weights = len(target_rho_hw), fidelity_weights(target_rho_hw, photons)
    schedule = compact(modes, photons, list(weights))
    floor = _MIN_SHARE * max(weights.values())
    share = np.repeat(np.maximum(list(weights.values()), floor), photons + 1)
    if not is_pure(target_rho_hw) and len(weights) == len(hw.independent_operators(modes)):
        return replace(schedule, name="fidelity")
    measured = [k * modes + l for k, l in weights]
    return replace(
        schedule,
        name="fidelity",
        goal="values",
        share=share / share.mean(),
        observables=schedule.observables[measured],
        observable_names=tuple(schedule.observable_names[i] for i in measured),
    )


def _partial_fidelity(schedule: Schedule, target: State | None) -> Figure | None:
    """The fidelity from the measured operators alone, with the others taken as zero.

    With rho the rho_HW of those values, it is tr(rho target) for a pure target. For a mixed one it
    is the Uhlmann fidelity, an upper bound, since rho is the state dephased in one family's basis.
    """
    if target is None:
        return None
    modes, photons, target_rho = schedule.modes, schedule.photons, target.rho_hw()
    assert target_rho is not None
    # Each operator has N + 1 configurations. One for the norm may follow them.
    k, l, _ = schedule.labels[:: photons + 1][: len(schedule.observables)].T
    if not set(fidelity_weights(target_rho, photons)) <= set(
        zip(k.tolist(), l.tolist(), strict=True)
    ):
        raise InputError("this run did not measure the operators that matter for that target")
    # Each operator stands for its conjugate too, unless it is its own.
    multiplicity = np.where((2 * k % modes == 0) & (2 * l % modes == 0), 1, 2)

    def partial_rho(values: Array) -> Array:
        whole = np.zeros((*values.shape[:-1], modes**2), dtype=complex)
        whole[..., 0], whole[..., k * modes + l] = 1, multiplicity * values
        return hw.hermitian_state(whole, photons)

    def overlap(values: Array) -> Array:
        return np.asarray(np.sum(partial_rho(values) * target_rho.conj(), axis=(-2, -1)).real)

    def bound(values: Array) -> Array:
        return density.fidelity(partial_rho(values), target_rho)

    def mixed_note(values: Array) -> str:
        return (
            "The target is mixed and one family was measured, so the fidelity of rho_HW is "
            f"an upper bound. The overlap, {overlap(values):.4f}, is a lower bound."
        )

    if is_pure(target_rho):
        note = "The fidelity of rho_HW is a linear estimate, so shot noise can take it past 1."
        return Figure("fidelity", overlap, note=lambda _: note)
    return Figure("fidelity", bound, note=mixed_note)


def _check_unitary(request: Request) -> None:
    if len(request.matrices[0]) != request.modes:
        raise ValueError(f"unitary must be {request.modes} by {request.modes}")


def _refuse_table_alone(table: Table) -> None:
    if table.has("operator"):
        raise InputError(f"{table.path}: its operators are not in the table; add --experiment FILE")


def _build_indistinguishability(request: Request) -> Schedule:
    if max(request.fock, default=0) != 1 or request.photons < 2:
        raise InputError(
            "the indistinguishability schedule needs two or more photons, each in a mode of its "
            "own, as in [state] or [preparation] fock = [1, 1, 0], without a unitary"
        )
    return indistinguishability(request.modes, np.flatnonzero(request.fock).tolist())


def _shifted_modes(schedule: Schedule) -> Array:
    """The modes with a photon, which the first observable shifts cyclically."""
    return np.flatnonzero(np.abs(np.diag(schedule.observables[0])) < 0.5)


def _build_fidelity(request: Request) -> Schedule:
    target = request.target()
    return fidelity(request.photons, target.rho_hw() if target else None)


_REAL_PART_OF_SHIFT = Figure("indistinguishability", lambda values: values[..., 0].real, least=-1)

EXPECTATION = ScheduleKind(
    name="expectation",
    build=lambda request: expectation("expectation", request.photons, {"U": request.matrices[0]}),
    needs_keys=("unitary",),
    check=_check_unitary,
    column_rank=_refuse_table_alone,
)
INDISTINGUISHABILITY = ScheduleKind(
    name="indistinguishability",
    build=_build_indistinguishability,
    for_fock_state=True,
    lit_modes=_shifted_modes,
    figure=lambda _schedule, _target: _REAL_PART_OF_SHIFT,
)
FIDELITY = ScheduleKind(
    name="fidelity", build=_build_fidelity, for_target=True, figure=_partial_fidelity
)
