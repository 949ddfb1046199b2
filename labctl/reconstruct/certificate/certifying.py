"""The part of an analysis that compares the whole state with a pure target."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from labctl.errors import InputError
from labctl.physics.fock import Array
from labctl.physics.pure_target import FIDELITY, SECTOR_OVERLAP, SECTOR_WEIGHT, PureTarget
from labctl.reconstruct.certificate.bounds import Certificate
from labctl.reconstruct.data import Data, Options
from labctl.reconstruct.errors import budget
from labctl.reconstruct.estimate import Estimate, Overlaps, Shift
from labctl.reconstruct.estimators.linear import LinearOverlaps, can_invert_response
from labctl.schedules import Schedule

# A fidelity this many standard deviations over 1 is a bad fit. Gaussian noise does that to about 1
# in 4000 runs of a perfect state.
_IMPOSSIBLE_SIGMAS = 3.5

_MEANING = (
    "The state fidelity is that of the whole state, and falls if the photons are not identical. It "
    "holds for the events with exactly {photons} detected, and trusts the chip and the detectors "
    "to be as described."
)
_MODE_NOTION = (
    "Mode entanglement is that between the modes {first} and {second}. Even one photon on a beam "
    "splitter has it. Keeping only events with {photons} can itself create it, as it does for a "
    "split laser beam; so it is shown for that part of the light only."
)
_SECTOR_NOTION = (
    "The sector is the part in which the first party holds {first} and the second {second}. The "
    "parties can select it each on their own, so this is the entanglement that they can use. It "
    "does not need the photons of one party to be identical to those of the other."
)
_HIDDEN_MODES_NOTE = (
    "Photons that differ in time, colour or polarisation cannot fake entanglement here. A test "
    "that fails does not show that the state is separable."
)
_PRODUCT_TARGET = "The target is not entangled between these parties, so it can show nothing."
_PRODUCT_SECTOR = (
    "The target's main sector, with {first} + {second} photons, is not entangled. So no "
    "entanglement that the parties can use is tested."
)
_NO_SECTOR_FIDELITY = (
    "These settings do not determine the fidelity within the target's main sector."
)
_NO_FIDELITY = (
    "This analysis gives no state fidelity that holds for photons that may differ. "
    'schedule = "certify" does.'
)
_NO_ENTANGLEMENT_TEST = (
    "Entanglement is not tested, as this analysis does not determine the fidelity of the state. "
    'schedule = "certify" does.'
)


@dataclass(frozen=True)
class Certified:
    """A certificate's part of a `Result`.

    Attributes:
        fields, raw: The result's fields, with and without the correction for surplus photons.
        misfit: The warning for a fidelity that is significantly over 1.
    """

    fields: dict[str, Any] = field(default_factory=dict)
    raw: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    misfit: str | None = None


def require_every_outcome(data: Data) -> None:
    """Refuse buckets that cannot count all the photons."""
    if not can_invert_response(data):
        raise InputError(
            "the fidelity is not determined: a bucket has fewer click detectors than there are "
            "photons"
        )


def inversion_of(data: Data, uses_transfers: bool) -> LinearOverlaps | None:
    """The linear estimator of the target's figures, or None where it does not apply.

    It takes the chip as perfect and the buckets as merged. So if the run has transfer matrices or a
    detector on each output, it is used only for the certify schedule, and only with an estimator
    that ignores the matrices too (`uses_transfers` is false).
    """
    is_wanted = data.is_merged and not data.has_transfers
    if data.schedule.goal == "state":
        if data.target is None:
            raise InputError("a run of the certify schedule needs a pure target to compare with")
        require_every_outcome(data)
        if not data.totals.any():
            raise undetermined(data)
        is_wanted = is_wanted or not uses_transfers
    return LinearOverlaps.of(data, data.target) if data.target and is_wanted else None


def undetermined(data: Data) -> InputError:
    """The error for a run of the certify schedule that leaves its target's fidelity open."""
    cause = data.empty_configurations() or (
        "These settings were designed for another target; or for the input losses of a chip, "
        "which only visible-mle undoes, with that chip's matrices"
    )
    return InputError(f"the fidelity is not determined. {cause}")


def overlaps_with_errors(
    data: Data,
    options: Options,
    found: Overlaps | None,
    linear: LinearOverlaps | None,
    freed: Data | None = None,
) -> Overlaps | None:
    """The target's figures with every cause of their error, or None if there are no figures.

    Args:
        data, options: The run, and how to analyse it.
        found: The estimator's own figures, if it has any.
        linear: The linear estimator, which is used otherwise.
        freed: The run with its best-fitting efficiencies, if the stated ones are a little off.
    """
    errors = {}
    if found is None:
        if linear is None:
            return None
        found = linear.measured(data)
        refits = budget.Refits(
            lambda changed, _: Estimate(linear.measured(changed).values),
            data,
            options,
            Estimate(found.values),
        )
        found = replace(found, surplus_shifts=refits.of_surplus())
        errors["efficiencies"] = refits.of_efficiencies(budget.efficiency_stds(data, options))
        errors["efficiencies"] += [refits.shift(freed)] if freed else []
        errors["readout"] = refits.of_readout()
    errors["surplus_photons"] = budget.surplus_errors(
        data, found.surplus_shifts, lambda change: [Shift(change)]
    )
    added = {cause: np.array([s.values for s in each]) for cause, each in errors.items() if each}
    for cause, size in data.systematics.plane.items():
        if size and cause in found.plane_changes:
            added[cause] = found.plane_changes[cause]
    if (residual := found.causes.get("schedule")) is not None:
        added["schedule"] = residual * _distance_from_target(
            found.values[FIDELITY], residual[:, FIDELITY]
        )
    left_in = budget.surplus_left_in(data, found.surplus_shifts)
    return replace(found, causes=found.causes | added, left_in=left_in)


def _distance_from_target(fidelity: float, residual: Array) -> float:
    """An upper bound d on |rho - target|, which scales the worst-case bias.

    d^2 <= 2 (1 - F). The measured `fidelity` may itself be too high by d r, where r is the norm of
    the `residual` of its row. Solving for d gives r + sqrt(r^2 + 2 (1 - fidelity)), capped at 1.
    """
    size = float(np.linalg.norm(residual))
    return min(size + float(np.sqrt(size**2 + 2 * max(1 - fidelity, 0))), 1.0)


def certified(
    schedule: Schedule, target: PureTarget | None, options: Options, overlaps: Overlaps | None
) -> Certified:
    """The certificate that the `overlaps` from `schedule` give for `target`, with its notes.

    Without samples in `options`, it has only the fidelity, and no bound or test of entanglement.
    """
    if target is None:
        return Certified()
    if overlaps is None:
        if target.parties:
            return Certified(notes=[_NO_ENTANGLEMENT_TEST])
        return Certified(notes=[_NO_FIDELITY] if schedule.goal == "fock" else [])
    certificate = Certificate(target, overlaps)
    fields, raw = _fields(certificate, options), {}
    if (shift := overlaps.left_in) is not None:
        # The false events then count as part of the state, so their number is no cause of error.
        causes = {c: moves for c, moves in overlaps.causes.items() if c != "surplus_photons"}
        as_counted = replace(overlaps, values=overlaps.values + shift.values, causes=causes)
        raw = _fields(Certificate(target, as_counted), options)
    notes = [_MEANING.format(photons=_photons(target.photons))] if certificate.has_fidelity else []
    if not options.samples:
        return Certified(fields, raw, notes)
    return Certified(fields, raw, notes + _entanglement_notes(certificate), _misfit(certificate))


def _misfit(certificate: Certificate) -> str | None:
    """The warning for a fidelity significantly over 1: the state's, or else the sector's."""
    values = certificate.overlaps.values
    if certificate.has_fidelity:
        name, measured = "state", float(values[FIDELITY])
        sigmas = replace(certificate.fidelity, value=measured).sigmas_above(1)
    else:
        name, measured = "sector", float(values[SECTOR_OVERLAP] / values[SECTOR_WEIGHT])
        sigmas = certificate.sector_sigmas_over_one()
    if sigmas <= _IMPOSSIBLE_SIGMAS:
        return None
    return (
        f"Bad fit: the counts give a {name} fidelity of {measured:.4f}, which no state has. The "
        "chip or the detectors are not as described."
    )


def _fields(certificate: Certificate, options: Options) -> dict[str, Any]:
    if options.samples:
        return certificate.fields()
    return {"state_fidelity": certificate.fidelity.value}


def _entanglement_notes(certificate: Certificate) -> list[str]:
    target = certificate.target
    if target.parties is None:
        return []
    if not target.mode_thresholds:
        return [_PRODUCT_TARGET]
    first, second = map(list, target.parties)
    notion = _MODE_NOTION.format(first=first, second=second, photons=_photons(target.photons))
    notes = [notion] if certificate.has_fidelity else []
    held = target.main_sector.photons
    if not target.sector_thresholds:
        notes.append(_PRODUCT_SECTOR.format(first=held[0], second=held[1]))
    elif certificate.has_sector:
        notes.append(_SECTOR_NOTION.format(first=_photons(held[0]), second=held[1]))
    else:
        notes.append(_NO_SECTOR_FIDELITY)
    return [*notes, _HIDDEN_MODES_NOTE]


def _photons(count: int) -> str:
    return "1 photon" if count == 1 else f"{count} photons"
