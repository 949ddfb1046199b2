"""The warnings on a run's results that are known before it starts."""

import logging

import numpy as np

from calibration.light.photons import DEAD_TIME
from calibration.record import Calibration
from drivers.detection import channels_of
from labctl.errors import InputError
from labctl.experiment import pure_target_of
from labctl.program.calibration_use import processor_caveats
from labctl.program.program import Program
from labctl.reconstruct.errors.input_phases import caveat_of
from labctl.reconstruct.result import InputPhases

log = logging.getLogger(__name__)

# A smaller mean difference between the laser's couplers and the photons' is not worth a warning. It
# moves a 50:50 splitting by half a percentage point.
_NOTICEABLE_COUPLER_RAD = 0.005
_USE_PREPARATION = "To have the mesh apply it, write the table as [preparation]."


def input_phases_of(program: Program) -> InputPhases | None:
    """How far the phases of the state at the chip's inputs are tied to the calibration.

    None if no state is reconstructed.
    """
    bench, calibration = program.bench.file, program.calibration
    if program.schedule.kind.whole_chip:
        return None
    if program.experiment.preparation:
        return "prepared"
    if calibration and calibration.processor and not calibration.model.input_phases_known:
        # A processor sets its own input phases, and this calibration says nothing of them.
        calibration = None
    if calibration is not None and not calibration.model.input_phases_known:
        return "unknown"
    if bench.source.stabilised_path or (calibration is None and program.bench.kind == "simulated"):
        return "stable"
    has_reference = bench.probe is not None and bench.probe.reference is not None
    # A heater table gives offsets for the input heaters, but not what they were measured against.
    fitted_with_one = calibration is not None and calibration.method != "table"
    return "assumed" if has_reference or fitted_with_one else "unknown"


def caveats_of(program: Program) -> list[str]:
    """The warnings that are stored with the run, except that of `unknown_phases_of`."""
    caveats, calibration = [], program.calibration
    state = program.experiment.state
    if state is not None and state.has_unitary and program.bench.kind == "measured":
        advice = "" if program.experiment.preparation else f" {_USE_PREPARATION}"
        caveats.append(
            "state.unitary is not applied: [state] only describes what should reach the chip from "
            f"outside.{advice}"
        )
    elif state is not None and state.has_unitary and calibration is not None:
        caveats.append(
            "The simulated source emitted [state] with its unitary. On a real bench, "
            f"state.unitary is not applied. {_USE_PREPARATION}"
        )
    if calibration and calibration.validation and not calibration.validation.passed:
        caveats.append("The chip's calibration was adopted although it failed its validation.")
    if calibration and calibration.validation is None and calibration.method == "refit":
        caveats.append(
            "The chip's calibration is a refit that was adopted without a validation. "
            "`labctl calibrate --drift` validates it."
        )
    if calibration:
        caveats += calibration.warnings(program.bench.chip.config.settle_s)
        # On merged buckets, dead time looks like another state, and only the calibration shows it.
        caveats += [each for each in calibration.problems if each.startswith(DEAD_TIME)]
        caveats += processor_caveats(
            calibration, program.experiment, program.wiring, program.buckets
        )
    if calibration and (unknown := _unrefined_part(program, calibration)):
        caveats.append(
            "The chip differs between the laser's wavelength and the photons'. That was measured "
            f"with photons in the inputs {calibration.photon_inputs}, which do not show {unknown}. "
            "The error bars do not cover that."
        )
    if calibration and _efficiencies_are_assumed_equal(program):
        caveats.append(
            "Each detector watches one output, but their efficiencies were neither measured nor "
            "given one by one, and are taken as equal. `labctl calibrate --drift` measures them."
        )
    if too_few := _too_few_detectors(program):
        caveats.append(too_few)
    return caveats


def _too_few_detectors(program: Program) -> str | None:
    """The warning for a bucket with fewer click detectors than there are photons."""
    photons, schedule = program.schedule.photons, program.schedule
    capacities = [bucket.detectors or photons for bucket in program.buckets]
    if not schedule.has_circuit or min(capacities) >= photons:
        return None
    plural = "s" if min(capacities) > 1 else ""
    return (
        f"A bucket has {min(capacities)} click detector{plural} for {photons} photons, so "
        "an event in which it gets more is never counted. The result infers those events from the "
        "others, and a state that sends all its photons to that bucket gives no events at all."
    )


def unknown_phases_of(program: Program) -> str | None:
    """The warning that unknown input phases will leave the result undetermined, if they will."""
    if input_phases_of(program) != "unknown":
        return None
    return caveat_of("unknown", program.schedule, pure_target_of(program.experiment))


def warn_before_running(program: Program) -> None:
    """Log the run's warnings, and refuse a precision that cannot be reached."""
    unknown = unknown_phases_of(program)
    if unknown and program.experiment.precision is not None:
        raise InputError(f"no precision can be reached, so give shots instead. {unknown}")
    for caveat in filter(None, [*caveats_of(program), unknown]):
        log.warning("%s", caveat)
    state = program.experiment.state
    dry_run = program.bench.kind == "simulated" and program.calibration is None
    if dry_run and state is not None and state.fock is not None and state.unitary is not None:
        log.warning("on a real bench, state.unitary is not applied. %s", _USE_PREPARATION)


def _unrefined_part(program: Program, calibration: Calibration) -> str | None:
    """What the run needs that only the laser has seen, if photons found the chip to differ."""
    if (laser := calibration.laser_model) is None:
        return None
    if np.abs(calibration.model.coupler_rad - laser.coupler_rad).mean() < _NOTICEABLE_COUPLER_RAD:
        return None
    inputs, experiment = program.wiring.inputs, program.experiment
    if experiment.preparation:
        fock = experiment.preparation.fock
    elif experiment.state and experiment.state.fock and not experiment.state.has_unitary:
        fock = experiment.state.fock
    else:
        return "the input phases of a state from outside"
    lit = [port for port, photons in zip(inputs, fock, strict=True) if photons]
    if others := [port for port in lit if port not in calibration.photon_inputs]:
        return f"the inputs {others}; `labctl calibrate --refine --photons N` measures those"
    return None


def _efficiencies_are_assumed_equal(program: Program) -> bool:
    measured = program.calibration.detector if program.calibration else None
    if measured and channels_of(measured.buckets or ()):
        return False
    return any(
        not bucket.is_merged and len({c.efficiency for c in bucket.channels or ()}) == 1
        for bucket in program.buckets
    )
