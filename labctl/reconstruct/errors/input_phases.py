"""The caveats of a result when the phases at the chip's inputs are not tied to its calibration.

An unknown phase on each input does not change the populations of the Fock patterns, nor the
diagonal of rho_HW. With several photons it changes all else, even the purity and the size of the
coherences.
"""

from typing import Any

import numpy as np

from labctl.physics.fock import Array
from labctl.physics.pure_target import PureTarget
from labctl.physics.state import State
from labctl.reconstruct.errors.budget import CAUSES
from labctl.reconstruct.result import Fit, InputPhases, Result
from labctl.schedules import Schedule

# The fields of a `Result` that depend on the input phases, and those that make up a certificate.
_PHASE_DEPENDENT = (
    "rho_hw",
    "operators",
    "purity",
    "fidelity",
    "rho_fock",
    "fock_purity",
    "fock_fidelity",
    "rho_hw_general",
)
_CERTIFIED = (
    "state_fidelity",
    "state_fidelity_std",
    "state_fidelity_lower",
    "schmidt_number",
    "entanglement",
)
_UNKNOWN = (
    "The state came from outside the chip, with an unknown phase on each input. Only the diagonal "
    "is a result; coherences, purity and fidelity are undetermined. Make the state in the mesh "
    "with [preparation], or calibrate with a reference that shares a stabilised path with the "
    "photons."
)
_ASSUMED = (
    "All but the diagonal assumes that the photons have the input phases of the laser reference. "
    "An error of 0.1 rad can be many error bars, and the fit cannot show it. If reference and "
    "photons share a stabilised path, say so in the bench file: [source] stabilised_path = true."
)
_UNKNOWN_TO_CERTIFY = (
    "The state came from outside the chip, with an unknown phase on each input, so its fidelity "
    "and entanglement are undetermined. Make the state in the mesh with [preparation], or "
    "calibrate with a reference that shares a stabilised path with the photons."
)
_ASSUMED_TO_CERTIFY = (
    "The state fidelity assumes that the photons have the input phases of the laser reference. "
    "Other phases cannot fake entanglement, as long as they stay the same during the run. If "
    "reference and photons share a stabilised path, say so in the bench file: [source] "
    "stabilised_path = true."
)
_PREPARED = (
    "Preparation and measurement shared one mesh, so this state existed at no plane of the chip. "
    "It is the source's state with the preparation applied, as far as the calibration is right; "
    "it does not test the preparation on its own."
)


def caveat_of(
    phases: InputPhases | None, schedule: Schedule, target: PureTarget | None = None
) -> str | None:
    """The warning that a run of `schedule` with those input `phases` needs, if any.

    `target` matters only for the certify schedule.
    """
    if phases is None:
        return None
    if schedule.goal == "state":
        if target is not None and not target.depends_on_input_phases:
            return None
        return {"unknown": _UNKNOWN_TO_CERTIFY, "assumed": _ASSUMED_TO_CERTIFY}.get(phases)
    if phase_free(schedule).all():
        return None
    return {"unknown": _UNKNOWN, "assumed": _ASSUMED}.get(phases)


def may_spoil_fit(phases: InputPhases | None, schedule: Schedule, target: State | None) -> bool:
    """Whether unknown input `phases` that wander could change the counts of `schedule`.

    They cannot if `target` is a Fock state or a mixture of Fock states.
    """
    if phases != "unknown" or caveat_of(phases, schedule) is None:
        return False
    return target is None or bool(np.count_nonzero(np.abs(target.vectors) > 1e-9, axis=1).max() > 1)


def with_phase_caveats(
    result: Result, phases: InputPhases | None, schedule: Schedule, target: PureTarget | None = None
) -> Result:
    """`result`, with the warnings and notes about its input `phases`.

    The fields that `schedule` cannot give with unknown phases are listed as undetermined, but keep
    their numbers. The certificate is withheld if its `target` depends on unknown phases.
    """
    update: dict[str, Any] = {"input_phases": phases}
    if phases == "prepared":
        update["notes"] = [*result.notes, _PREPARED]
    if caveat := caveat_of(phases, schedule, target):
        update["warnings"] = [*result.warnings, caveat]
    if caveat and phases == "unknown":
        update |= _undetermined_fields(result, schedule)
    result = result.model_copy(update=update)
    if phases == "unknown" and target and target.depends_on_input_phases:
        return _without_certificate(result, schedule)
    return result


def _without_certificate(result: Result, schedule: Schedule) -> Result:
    if result.state_fidelity is None:
        return result
    update: dict[str, Any] = dict.fromkeys([*_CERTIFIED, "state_fidelity_budget"])
    update["undetermined"] = [*result.undetermined, "state_fidelity"]
    if result.raw is not None:
        update["raw"] = result.raw.model_copy(update=dict.fromkeys(_CERTIFIED))
    if schedule.goal == "state":
        update["error_budget"] = None
    return result.model_copy(update=update)


def _undetermined_fields(result: Result, schedule: Schedule) -> dict[str, Any]:
    names = [name for name in _PHASE_DEPENDENT if getattr(result, name) is not None]
    fields: dict[str, Any] = {"undetermined": names}
    widening = result.fit.diagonal_widening
    for name in ("rho_hw", "rho_fock"):
        if (matrix := getattr(result, name)) is not None:
            fields[f"{name}_diagonal"] = np.diag(matrix).real.tolist()
        if (errors := getattr(result, f"{name}_std")) is not None:
            fields[f"{name}_diagonal_std"] = (widening * np.diag(errors).real).tolist()
    fields["notes"] = [*result.notes, *_misfit_notes(result.fit)]
    if result.expectations:
        names.append("expectations")
        free = dict(zip(schedule.observable_names, phase_free(schedule).tolist(), strict=True))
        fields["expectations"] = {
            name: each.model_copy(update={"determined": free[name]})
            for name, each in result.expectations.items()
        }
    return fields


def _misfit_notes(fit: Fit) -> list[str]:
    notes = []
    if fit.cause == "input phases":
        notes.append("Input phases that wander during the run would explain the bad fit.")
    if fit.diagonal_widening > 1:
        notes.append(
            f"The counts scatter beyond shot noise, so the diagonal's error bars are "
            f"{fit.diagonal_widening:.2g} times wider. The error budget has that under "
            f'"{CAUSES["spread"]}".'
        )
    return notes


def phase_free(schedule: Schedule) -> Array:
    """A mask (K,) of the observables that ignore the input phases: the diagonal unitaries."""
    if schedule.kind.for_fock_state:
        # A Fock state has no phases between its modes.
        return np.ones(len(schedule.observables), dtype=bool)
    diagonals = np.diagonal(schedule.observables, axis1=1, axis2=2)
    return np.asarray(np.abs(diagonals).min(axis=1) > 1 - 1e-6)
