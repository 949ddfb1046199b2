"""Running the calibration routines on a bench, or again on stored readings."""

import time
from collections.abc import Callable
from typing import Any
from uuid import uuid4

from calibration.misfit import Misfit
from calibration.probe import Probe
from calibration.procedure import VALIDATION_UNITARIES, Fitted, follow_drift, learn_chip
from calibration.readings import Reading
from calibration.record import Calibration, Uncertainty
from calibration.station import Station, SweepPlan
from calibration.uncertainty import assess
from calibration.validation import validate
from drivers import ConfigError, PowerMeter, Switch
from labctl.acquire.bench import Bench
from labctl.acquire.calibration_use import heater_chip
from labctl.acquire.connection import Connection
from labctl.acquire.detector_survey import DetectorSurvey
from labctl.acquire.fingerprint import Expected, take_fingerprint
from labctl.acquire.program import wire_for_testing
from labctl.errors import InputError
from labctl.store.sweeps import Sweep, SweepStore

_STAGES = {
    "electrical": "I-V curves",
    "random": "random settings, then the fit",
    "validation": "validation",
    "detectors": "detectors",
}


def probe_of(bench: Bench) -> Probe:
    """The laser, switches and meters, if the bench has all that a calibration needs."""
    devices, config = bench.devices, bench.file.probe
    laser, behind = devices.get("laser_switch"), devices.get("meter_switch")
    meters = [device for device in devices.values() if isinstance(device, PowerMeter)]
    with bench.blamed():
        if config is None or not isinstance(laser, Switch) or not meters:
            raise ConfigError("a calibration needs the tables [laser_switch], [[meters]], [probe]")
        assert behind is None or isinstance(behind, Switch)
        return Probe(config, heater_chip(bench).modes, laser, meters, behind)


def sweep_bench(
    bench: Bench,
    store: SweepStore,
    plan: SweepPlan,
    sweep: Sweep | None,
    base: Calibration | None,
    progress: Callable[[str, int], None],
) -> tuple[Calibration, int]:
    """Measure what `sweep` lacks, or a new one. Return the calibration and the sweep's number."""
    probe, chip = probe_of(bench), heater_chip(bench)
    wiring = wire_for_testing(bench, plan.photons) if plan.photons else None
    names = [name for name in bench.devices if wiring or name != "detector"]
    try:
        with Connection(bench, names, f"labctl calibrate into {store.database.path}") as connection:
            connection.open()
            if plan.method == "drift":
                take_fingerprint(connection, Expected.of(bench, base, store.database.path))
            sweep = current = sweep or store.create(plan)

            def take(name: str, measure: Callable[[], Reading]) -> Reading:
                if name not in current.readings:
                    progress(_STAGES.get(name.partition("/")[0], "fringes"), len(current.readings))
                    store.add(current, name, connection.attempt(measure, name))
                return current.readings[name]

            station = Station(plan, take, chip, probe, connection.attempt)
            fitted = _fit(station, base)
            checked, fresh = validate(station, fitted.model, VALIDATION_UNITARIES[plan.method])
            station.rest()
            uncertainty = _uncertainty(plan, fitted, fresh, base)
            detector, problems = base.detector if base else None, fitted.problems
            if wiring and plan.photons:
                survey = DetectorSurvey(connection, station, wiring, plan.photons)
                detector = survey.measure(fitted.model, uncertainty) or detector
                problems = problems + survey.problems
    except BaseException as error:
        if sweep is not None and sweep.readings:
            error.add_note("The readings are kept. Add --resume to the same command to continue.")
        raise
    more: dict[str, Any] = {"validation": checked, "detector": detector, "problems": problems}
    more |= {"uncertainty": uncertainty, "instruments": connection.identities}
    return _record(station, fitted, plan.method, more), sweep.number


def refit(sweep: Sweep, made: Calibration, base: Calibration | None) -> Calibration:
    """Fit again the stored readings from which `made` came. No instrument is needed."""

    def take(name: str, _: Callable[[], Reading]) -> Reading:
        if name not in sweep.readings:
            raise InputError(f"the stored sweep has no reading {name}, so it cannot be refitted")
        return sweep.readings[name]

    station = Station(sweep.plan, take)
    fitted = _fit(station, base)
    more: dict[str, Any] = {"detector": made.detector, "instruments": made.instruments}
    # The validation's settings were compiled by another model, but this one has not seen them.
    if fresh := [r for name, r in sweep.readings.items() if name.startswith("validation/")]:
        misfit = Misfit(station.samples_of(fresh), sweep.plan.probe.reference)
        more["uncertainty"] = _uncertainty(sweep.plan, fitted, misfit, base)
    return _record(station, fitted, "refit", more)


def _fit(station: Station, base: Calibration | None) -> Fitted:
    if station.plan.method == "drift":
        assert base is not None
        return follow_drift(station, base.model)
    return learn_chip(station, base.model if base else None)


def _uncertainty(
    plan: SweepPlan, fitted: Fitted, fresh: Misfit, base: Calibration | None
) -> Uncertainty:
    kept = base.uncertainty if base and plan.method == "drift" else None
    return assess(fitted.model, fresh, fitted.residual, fitted.random_settings, kept)


def _record(station: Station, fitted: Fitted, method: str, more: dict[str, Any]) -> Calibration:
    facts = {
        "uuid": uuid4().hex,
        "chip": station.plan.chip,
        "kind": station.plan.kind,
        "method": method,
        "created_at": time.time(),
        "settings": station.settings,
        "readings": station.readings,
    }
    found = {name: value for name, value in vars(fitted).items() if name != "random_settings"}
    return Calibration.model_validate(facts | found | more)
