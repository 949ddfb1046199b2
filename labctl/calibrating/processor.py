"""Planning and taking the calibration of a vendor's processor on a bench."""

import logging
import math
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any
from uuid import uuid4

from calibration.chip.error_terms import ErrorSizes
from calibration.measuring.plan import LightName
from calibration.measuring.readings import Reading
from calibration.processor.miss import Miss
from calibration.processor.plan import SETTINGS_AFTER_LASER, ProcessorPlan
from calibration.processor.procedure import (
    miss_by_laser,
    miss_by_photons,
    read_with_laser,
    read_with_photons,
    settings_for,
)
from calibration.processor.station import ProcessorStation, changes_angles, compile_twins
from calibration.record import Calibration, Validation
from drivers import Exposure
from labctl.bench.bench import Bench
from labctl.calibrating.detector_survey import DetectorSurvey
from labctl.calibrating.expected_error import expected_processor_error
from labctl.calibrating.plan import MAX_MODES, choose_light, photon_fields, require_photons
from labctl.calibrating.session import Session, open_session, probe_of
from labctl.calibrating.stages import reading_count
from labctl.calibrating.tracking import Tracker
from labctl.errors import InputError
from labctl.program.calibration_use import calibration_name
from labctl.safety.hold import Hold
from labctl.store.calibrations import Sweep, SweepStore

log = logging.getLogger(__name__)

# The pass mark unless [probe] states one: a miss of about 0.3 in an amplitude. A stricter mark
# would only leave a poor processor to be taken as perfect.
_MIN_FIDELITY = 0.95
# Past this error of a phase, a budget of first order does not hold. It also catches wrong wiring
# behind two buckets, whose counts have a high fidelity with almost any random unitary.
_MAX_PHASE_RAD = 0.3
# The settings in which to look for the detectors' delays. The search ends once all are found.
_DELAY_SETTINGS = 8
# The photons' miss replaces the laser's if it is this many times larger. Less may be chance.
_CLEARLY_LARGER = 1.3
# A count of two photons is off by about this many times the relative miss of an amplitude.
_COUNT_MISS = 3.0


def plan_processor(
    bench: Bench, light: LightName | None, photons: int | None, seed: int
) -> ProcessorPlan:
    """Plan the calibration of the processor of `bench`, and prepare its devices for that.

    `light`, `photons` and `seed` are as for `plan_sweep`.
    """
    light = choose_light(bench, "fit", light, None)
    probe, config = bench.file.probe, bench.file.calibration
    if light == "laser" and photons and probe and probe.source_position is None:
        log.warning("[probe] has no source_position, so the detectors are not calibrated")
        photons = None
    fields = photon_fields(bench, photons) if photons else {}
    if light == "photons" and photons and bench.detector.simulated and not fields["source_inputs"]:
        # A simulated source feeds the inputs that it is asked to.
        fields["source_inputs"] = list(fields["wiring"].inputs * photons)[:photons]
    if light == "laser":
        probe_of(bench)
    if (modes := bench.chip.modes) > MAX_MODES:
        raise InputError(f"{bench.name}: chips of up to {MAX_MODES} modes can be calibrated")
    groups = len(fields.get("groups", ()))
    residuals = modes * (modes + 1) if light == "laser" else max(groups * (groups + 1) // 2, 1)
    settings = settings_for(residuals)
    if config.max_settings is not None:
        settings = min(settings, config.max_settings // 2 * 2)
    states_fidelity = probe is not None and "min_fidelity" in probe.model_fields_set
    plan = ProcessorPlan.model_validate(
        {
            "chip": calibration_name(bench),
            "kind": bench.kind,
            "modes": modes,
            "light": light,
            "settings": settings,
            "seed": seed,
            "photons": photons,
            "probe": probe,
            "calibration": config,
            "min_fidelity": probe.min_fidelity if probe and states_fidelity else _MIN_FIDELITY,
            "pass_error": config.pass_error if "pass_error" in config.model_fields_set else None,
            **fields,
        }
    )
    if light == "photons":
        with bench.blamed():
            require_photons(plan)
    return plan


@dataclass(frozen=True)
class _Findings:
    """The `miss` of a processor, and what photons in `photon_inputs` have added to it."""

    miss: Miss
    visibility: float | None = None
    photon_inputs: Sequence[int] = ()


def sweep_processor(
    bench: Bench,
    store: SweepStore,
    plan: ProcessorPlan,
    sweep: Sweep | None,
    base: Calibration | None,
    tracker: Tracker,
    hold: Hold | None = None,
) -> tuple[Calibration, int]:
    """Carry out `plan` on `bench`. Return the calibration and the sweep's number.

    `store`, `sweep`, `tracker` and `hold` are as for `open_session`. If a laser measures the ports
    alone, the detectors of `base`, the calibration so far, are kept unless they hold its ports'
    losses.
    """
    with bench.blamed():
        twins = compile_twins(plan, bench.chip)
    plan = plan.model_copy(update={"changes_angles": changes_angles(twins)})
    with open_session(bench, store, plan, sweep, tracker, hold) as session:
        connection, probe = session.connection, session.probe
        station = ProcessorStation(plan, session.take, twins, bench.chip, connection.apply, probe)
        if probe is not None:
            read_with_laser(station)
        survey, counted, detector = None, [], None
        if plan.photons:
            survey = DetectorSurvey(connection, station, session.count, probe, station.angles[0])
            counted = _count(session, station, survey)
        found = _findings(plan, session.sweep.readings)
        miss = found.miss
        if survey is not None and counted and _is_faithful(plan, miss):
            allowed = _COUNT_MISS * miss.error
            detector = survey.from_readings(miss.model, miss.uncertainty, counted, allowed)
    if detector is None and plan.light == "laser" and base and base.processor:
        detector = None if base.processor.seen else base.detector
    facts = {
        "method": "fit",
        "instruments": connection.identities,
        "bench_s": session.bench_s,
        "detector": detector,
        "problems": survey.problems if survey else [],
    }
    return _record(plan, session.sweep.readings, found, facts), session.sweep.number


def refit_processor(
    plan: ProcessorPlan, readings: Mapping[str, Reading], made: Calibration
) -> Calibration:
    """Fit `readings` again, without instruments. They gave `made`, whose detectors are kept."""
    kept = {name: getattr(made, name) for name in ("instruments", "bench_s", "detector")}
    facts = kept | {"method": "refit", "problems": []}
    again = _record(plan, readings, _findings(plan, readings), facts)
    # As for a heater chip, nothing shows that the old readings still hold.
    return again.model_copy(update={"validation": None})


def _count(session: Session, station: ProcessorStation, survey: DetectorSurvey) -> list[Reading]:
    """Find the delays, and count photons. After a laser, a dark source gives no readings."""
    plan = station.plan
    assert plan.photons is not None
    survey.find_delays("random", station.angles[: 2 * _DELAY_SETTINGS : 2])
    if plan.light == "photons":
        each = Exposure(plan.photons, plan.calibration.exposure_s, plan.calibration.events)
        return read_with_photons(station, session.count_or_retake, plan.settings, each)
    if not survey.has_light(station.angles[0]):
        return []
    assert plan.probe is not None
    settings = SETTINGS_AFTER_LASER
    seconds, events = plan.probe.detector_s / settings, plan.probe.detector_events // settings
    each = Exposure(plan.photons, seconds, events)
    return read_with_photons(station, session.count_or_retake, settings, each)


def _findings(plan: ProcessorPlan, readings: Mapping[str, Reading]) -> _Findings:
    """Fit the laser's readings, and the photons' if their inputs are known."""

    def named(stage: str) -> list[Reading]:
        count = sum(name.startswith(stage) for name in readings)
        return [readings[f"{stage}{i}"] for i in range(count)]

    lit, counted = sorted(set(plan.source_inputs)), named("photons/random/")
    if plan.light == "photons":
        return _Findings(*miss_by_photons(plan, counted), lit)
    miss = miss_by_laser(plan, named("random/"))
    if not (counted and lit):
        return _Findings(miss)
    by_photons, visibility = miss_by_photons(plan, counted, miss.model)
    if _phase_rad(by_photons) > _CLEARLY_LARGER * _phase_rad(miss):
        # The processor does worse at the photons' wavelength or polarisation.
        miss = _with_sizes(miss, by_photons.uncertainty.unexplained)
    return _Findings(miss, visibility, lit)


def _with_sizes(miss: Miss, sizes: ErrorSizes) -> Miss:
    return replace(miss, uncertainty=miss.uncertainty.model_copy(update={"unexplained": sizes}))


def _phase_rad(miss: Miss) -> float:
    sizes = miss.uncertainty.unexplained
    return math.hypot(sizes.offset_rad, sizes.coupler_rad, sizes.scatter_rad)


def _is_faithful(plan: ProcessorPlan, miss: Miss) -> bool:
    return bool(miss.fidelity.mean() >= plan.min_fidelity and _phase_rad(miss) <= _MAX_PHASE_RAD)


def _record(
    plan: ProcessorPlan, readings: Mapping[str, Reading], found: _Findings, facts: dict[str, Any]
) -> Calibration:
    """The calibration with its verdict. `facts` are those of its fields that need the bench."""
    miss, problems = found.miss, list(facts["problems"])
    if plan.changes_angles:
        # A run stores the driver's angles, at which the stand-in is like any other mesh.
        sizes = miss.uncertainty.unexplained
        wider = sizes.model_copy(update={"scatter_rad": max(sizes.scatter_rad, sizes.offset_rad)})
        miss = _with_sizes(miss, wider)
    is_faithful = _is_faithful(plan, miss)
    error, size = expected_processor_error(plan, miss.model, miss.uncertainty)
    if not is_faithful:
        problems.append(
            f"The light is {miss.error:.0%} rms off the amplitudes that were asked for, as if each "
            f"phase erred by {_phase_rad(miss):.2g} rad (pass {_MAX_PHASE_RAD:g}). Check the "
            "order of the inputs and outputs, that the driver takes U[output, input], and "
            "chip.settle_s. If those are right, the processor needs its vendor's calibration. "
            "The detectors were not calibrated."
        )
    validation = Validation(
        amplitude_fidelity=miss.fidelity.tolist(),
        threshold=plan.min_fidelity,
        pass_error=plan.pass_error,
        passed=is_faithful and (error or 0) <= (plan.pass_error or math.inf),
    )
    own = {
        "uuid": uuid4().hex,
        "chip": plan.chip,
        "kind": plan.kind,
        "created_at": time.time(),
        "model": miss.model,
        "uncertainty": miss.uncertainty,
        "residual": miss.error,
        "validation": validation,
        "expected_error": error,
        "expected_error_for": size,
        "visibility": found.visibility,
        "photon_inputs": found.photon_inputs,
        "settings": len(readings),
        "readings": sum(map(reading_count, readings.values())),
        "problems": problems,
    }
    return Calibration.model_validate(facts | own)
