"""What users read off an estimate, each with its error from the replicas."""

from collections.abc import Callable
from typing import Any

import numpy as np

from labctl.physics import density, fock, hw
from labctl.physics.fock import Array, dagger
from labctl.physics.state import State
from labctl.reconstruct.data import Estimate
from labctl.reconstruct.result import Expectation
from labctl.schedules import Schedule

Fields = dict[str, Any]


def scatter(value: Array, replicas: Array) -> Array:
    """The rms distance of the replicas from `value`, for the real and the imaginary part."""
    off = replicas - value
    return np.asarray(np.sqrt(np.mean(off.real**2, 0)) + 1j * np.sqrt(np.mean(off.imag**2, 0)))


def matrix_fields(name: str, value: Array, replicas: Array | None) -> Fields:
    """A matrix, and the error of each entry."""
    return {name: value, f"{name}_std": None if replicas is None else scatter(value, replicas)}


def number_fields(
    name: str, of: Callable[[Array], Array], value: Array, replicas: Array | None
) -> Fields:
    """A figure that is at most 1, its error, and a 95 % interval.

    The interval spans both the replicas' range and its mirror image about the figure. They differ
    where the estimate is biased, as at the boundary, and there neither alone is safe.
    """
    found = float(of(value))
    if replicas is None:
        return {name: found}
    scattered = of(replicas)
    reach = np.abs(np.quantile(scattered, [0.025, 0.975]) - found).max()
    return {
        name: found,
        f"{name}_std": float(scatter(np.array(found), scattered).real),
        f"{name}_interval": tuple(np.clip([found - reach, found + reach], 0, 1).tolist()),
    }


def derive(schedule: Schedule, estimate: Estimate, target: State | None) -> Fields:
    """The fields of a `Result` that describe the state."""
    values, replicas = estimate.values, estimate.replicas
    if schedule.goal == "values":
        errors = [None] * len(values) if replicas is None else scatter(values, replicas).tolist()
        listed = zip(schedule.observable_names, values.tolist(), errors, strict=True)
        return {"expectations": {name: Expectation(value=v, std=e) for name, v, e in listed}}
    square = (schedule.modes, schedule.modes)
    fields = matrix_fields(
        "operators",
        values.reshape(square),
        None if replicas is None else replicas.reshape(-1, *square),
    )
    if estimate.rho_fock is not None:
        wanted = target.density_matrix() if target else None
        fields |= _state_fields("fock", estimate.rho_fock, estimate.fock_replicas, wanted)
        fields["fock_basis"] = fock.patterns(schedule.modes, schedule.photons).tolist()
        # Where there is no rho_HW, the plain names stand for the whole state.
        fields |= {k.removeprefix("fock_"): v for k, v in fields.items() if "fock_pu" in k}
        fields |= {k.removeprefix("fock_"): v for k, v in fields.items() if "fock_fi" in k}
    if schedule.gives_rho_hw:
        rho = _hermitian(values, schedule.photons)
        scattered = None if replicas is None else _hermitian(replicas, schedule.photons)
        fields |= _state_fields("hw", rho, scattered, target.rho_hw() if target else None)
    return fields


def _hermitian(values: Array, photons: int) -> Array:
    rho = hw.reduced_state(values, photons)
    return np.asarray((rho + dagger(rho)) / 2)


def _state_fields(space: str, rho: Array, replicas: Array | None, wanted: Array | None) -> Fields:
    prefix = "fock_" * (space == "fock")
    fields = matrix_fields(f"rho_{space}", rho, replicas)
    fields |= number_fields(f"{prefix}purity", density.purity, rho, replicas)
    if wanted is not None:
        fields[f"target_rho_{space}"] = wanted
        name = f"{prefix}fidelity"
        fields |= number_fields(name, lambda r: density.fidelity(r, wanted), rho, replicas)
    return fields
