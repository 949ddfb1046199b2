"""The reported quantities of an estimate, each with its error from the replicas."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from labctl.physics import density, fock, hw
from labctl.physics.fock import Array
from labctl.physics.state import State
from labctl.reconstruct.errors.intervals import fidelity_interval, purity_interval, with_open_part
from labctl.reconstruct.estimate import Estimate
from labctl.reconstruct.result import Expectation, Orbit
from labctl.schedules import Schedule

Fields = dict[str, Any]


def scatter(value: Array, replicas: Array) -> Array:
    """The rms distance of the replicas from `value`, for the real and the imaginary part."""
    off = replicas - value
    return np.asarray(np.sqrt(np.mean(off.real**2, 0)) + 1j * np.sqrt(np.mean(off.imag**2, 0)))


def matrix_fields(name: str, value: Array, replicas: Array | None) -> Fields:
    """The fields `name` and `name`_std: a matrix `value`, and the scatter of its `replicas`."""
    return {name: value, f"{name}_std": None if replicas is None else scatter(value, replicas)}


def number_fields(
    name: str, of: Callable[[Array], Array], value: Array, replicas: Array | None, least: float = 0
) -> Fields:
    """The fields of a figure that is at most 1: its value, its error and a 95 % interval.

    The interval is symmetric, and holds 95 % of the replicas. For a state with a zero eigenvalue
    they scatter to one side, so the farther of the 2.5 % and 97.5 % quantiles sets its half-width.

    Args:
        name: The field's name, to which _std and _interval are added.
        of: Computes the figure from a state or from values, with any leading axes.
        value, replicas: The estimate, and its replicas if there are error bars.
        least: The lowest possible value of the figure.
    """
    found = float(of(value))
    if replicas is None:
        return {name: found}
    scattered = of(replicas)
    half_width = np.quantile(np.abs(scattered - found), 0.95)
    if value.ndim == 2 and np.linalg.eigvalsh(value)[0] < 1e-6:
        half_width = np.abs(np.quantile(scattered, [0.025, 0.975]) - found).max()
    return {
        name: found,
        f"{name}_std": float(scatter(np.array(found), scattered).real),
        f"{name}_interval": tuple(
            np.clip([found - half_width, found + half_width], least, 1).tolist()
        ),
    }


def estimate_fields(schedule: Schedule, estimate: Estimate, target: State | None) -> Fields:
    """The fields of a `Result` for an `estimate` from `schedule`, compared with `target`."""
    values, replicas = estimate.values, estimate.replicas
    if schedule.goal == "state":
        return {}
    if schedule.goal == "values":
        errors = [None] * len(values) if replicas is None else scatter(values, replicas).tolist()
        listed = zip(schedule.observable_names, values.tolist(), errors, strict=True)
        fields: Fields = {"expectations": {n: Expectation(value=v, std=e) for n, v, e in listed}}
        if (figure := schedule.kind.figure(schedule, target)) is not None:
            fields |= number_fields(figure.field, figure.of, values, replicas, figure.least)
            if figure.note is not None:
                fields["notes"] = [figure.note(values)]
        return fields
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
        fields |= _orbit_fields(schedule, estimate.rho_fock, estimate.fock_replicas)
        # Where there is no rho_HW, the plain names stand for the whole state.
        figures = [name for name in fields if name.startswith(("fock_purity", "fock_fidelity"))]
        fields |= {name.removeprefix("fock_"): fields[name] for name in figures}
    if schedule.gives_rho_hw:
        rho = hw.hermitian_state(values, schedule.photons)
        scattered = None if replicas is None else hw.hermitian_state(replicas, schedule.photons)
        fields |= _state_fields("hw", rho, scattered, target.rho_hw() if target else None)
        fields |= _neyman_intervals(estimate, schedule.photons, fields)
    return fields


def _orbit_fields(schedule: Schedule, rho: Array, replicas: Array | None) -> Fields:
    """The weight of each orbit; and where the <L(k, l)> give no rho_HW, the orbits' own sum."""
    modes, photons = schedule.modes, schedule.photons
    blocks = hw.orbit_blocks(rho, modes, photons)
    scattered = None if replicas is None else hw.orbit_blocks(replicas, modes, photons)
    weights = np.trace(blocks, axis1=-2, axis2=-1).real
    errors = [None] * len(weights)
    if scattered is not None:
        errors = scatter(weights, np.trace(scattered, axis1=-2, axis2=-1).real).real.tolist()
    firsts = fock.patterns(modes, photons)[hw.orbits(modes, photons)[:, 0]].tolist()
    listed = zip(firsts, hw.orbit_sizes(modes, photons), weights, errors, strict=True)
    fields: Fields = {
        "orbits": [Orbit(pattern=p, size=n, weight=w, weight_std=e) for p, n, w, e in listed]
    }
    if not schedule.gives_rho_hw:
        summed = None if scattered is None else scattered.sum(axis=1)
        fields |= matrix_fields("rho_hw_general", blocks.sum(axis=0), summed)
    return fields


def entry_errors(fields: Fields) -> Array:
    """The error bars that the budget is for: of rho_HW, the values, or else the fidelity."""
    if not ("operators" in fields or "expectations" in fields):
        return np.array([fields["state_fidelity_std"] + 0j])
    if "expectations" in fields:
        return np.array([each.std for each in fields["expectations"].values()])
    return np.asarray(fields.get("rho_hw_std", fields["operators_std"]))


def _neyman_intervals(estimate: Estimate, photons: int, fields: Fields) -> Fields:
    """The Neyman intervals of rho_HW's purity and fidelity, extended to contain the estimates."""
    if estimate.replicas is None:
        return {}
    centre = estimate.values if estimate.free is None else estimate.free
    errors = estimate.replicas - estimate.values if estimate.errors is None else estimate.errors
    centre, errors = (hw.hermitian_state(each, photons) for each in (centre, errors))
    found = {"purity": purity_interval(centre, errors)}
    figures: dict[str, Callable[[Array], Array]] = {"purity": density.nearest_purity}
    if (wanted := fields.get("target_rho_hw")) is not None:
        found["fidelity"] = fidelity_interval(centre, errors, wanted)
        figures["fidelity"] = partial(density.fidelity, target=wanted)
    if "schedule" in estimate.causes:
        left_open = hw.hermitian_state(estimate.causes["schedule"], photons)
        for name, figure in figures.items():
            found[name] = with_open_part(found[name], figure, centre, left_open)
    return {
        f"{name}_interval": (min(lower, fields[name], 1), min(max(upper, fields[name]), 1))
        for name, (lower, upper) in found.items()
    }


def _state_fields(space: str, rho: Array, replicas: Array | None, wanted: Array | None) -> Fields:
    prefix = "fock_" if space == "fock" else ""
    fields = matrix_fields(f"rho_{space}", rho, replicas)
    fields |= number_fields(f"{prefix}purity", density.purity, rho, replicas)
    if wanted is not None:
        fields[f"target_rho_{space}"] = wanted
        name = f"{prefix}fidelity"
        fields |= number_fields(name, lambda r: _fidelity(r, wanted), rho, replicas)
    return fields


def _fidelity(rho: Array, wanted: Array) -> Array:
    """w F(rho / w, wanted), with w = tr rho.

    w is under 1 where `rho` is only the part of the state in which the photons are identical.
    """
    weight = np.clip(np.trace(rho, axis1=-2, axis2=-1).real, 1e-12, 1)
    return np.asarray(weight * density.fidelity(rho / weight[..., None, None], wanted))
