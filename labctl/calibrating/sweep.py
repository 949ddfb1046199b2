"""Running the calibration routines on a bench."""

from collections.abc import Callable
from dataclasses import replace

from calibration.fitting.search import SOUND
from calibration.light.laser import LaserLight
from calibration.measuring.plan import SweepPlan
from calibration.measuring.probe import Probe
from calibration.measuring.readings import Reading
from calibration.measuring.settings_choice import spreading
from calibration.measuring.station import Station
from calibration.record import Calibration
from calibration.steps.procedure import adjust_chip, learn_chip, use_loads_of
from drivers import ConfigError, Counts, Exposure, PowerMeter, Switch
from drivers.interfaces.device import Array
from labctl.bench.bench import Bench
from labctl.calibrating.detector_survey import DetectorSurvey
from labctl.calibrating.heater_chip import heater_chip
from labctl.calibrating.stages import Stages
from labctl.checks.fingerprint import Expected, take_fingerprint
from labctl.safety.connection import Connection
from labctl.safety.hold import Hold
from labctl.store.calibrations import Sweep, SweepStore

_STAGES = {
    "electrical": "I-V curves",
    "fringe": "a first fringe",
    "settling": "settling time",
    "random": "random settings",
    "aimed": "settings chosen by the fit",
    "validation": "validation",
    "detectors": "detectors",
}


def probe_of(bench: Bench) -> Probe:
    """The laser, switches and meters, if the bench has all that a calibration with them needs."""
    devices, config = bench.devices, bench.file.probe
    laser, behind = devices.get("laser_switch"), devices.get("meter_switch")
    meters = [device for device in devices.values() if isinstance(device, PowerMeter)]
    with bench.blamed():
        if config is None or not isinstance(laser, Switch) or not meters:
            raise ConfigError(
                "a calibration with a laser needs the tables [laser_switch], [[meters]], [probe]"
            )
        assert behind is None or isinstance(behind, Switch)
        return Probe(config, heater_chip(bench).modes, laser, meters, behind)


def sweep_bench(
    bench: Bench,
    store: SweepStore,
    plan: SweepPlan,
    sweep: Sweep | None,
    base: Calibration | None,
    progress: Callable[[str, int], None],
    hold: Hold | None = None,
) -> tuple[Calibration, int]:
    """Measure what `sweep` lacks, or a new one. Return the calibration and the sweep's number."""
    probe = probe_of(bench) if plan.light == "laser" else None
    names = [name for name in bench.devices if plan.photons or name != "detector"]
    names, path = names if probe else bench.for_counting, store.database.path
    is_resumed, started_s = bool(sweep and sweep.readings), bench.chip.now()
    connection = Connection(bench, names, f"labctl calibrate into {path}", database=path, hold=hold)
    try:
        with connection:
            connection.open(admit_source=probe is None)
            if plan.method != "fit":
                take_fingerprint(connection, Expected.of(bench, base, store.database.path))
            sweep = current = sweep or store.create(plan)

            def take(name: str, measure: Callable[[], Reading]) -> Reading:
                if name not in current.readings:
                    stage = _STAGES[name.removeprefix("photons/").partition("/")[0]]
                    progress(stage, len(current.readings))
                    connection.hold.show(activity=f"calibrating: {stage}")
                    store.add(current, name, connection.attempt(measure, name))
                return current.readings[name]

            def count(exposure: Exposure) -> Counts:
                if probe is not None:
                    probe.admit_source()
                return connection.count(exposure)

            def count_or_retake(exposure: Exposure) -> Counts:
                """A source that goes dark must not leave its dark counts in the fit."""
                least_hz = bench.file.acquisition.min_click_rate_hz
                return count(replace(exposure, min_click_rate_hz=least_hz))

            station = Station(plan, take, heater_chip(bench), probe, connection.attempt)
            stages = Stages(station, base, count_or_retake)
            if stages.settling is not None:
                station.allow_for(stages.settling)
            survey = DetectorSurvey(connection, station, count, probe) if plan.photons else None
            if probe is None:
                assert survey is not None
                _with_photons(stages, survey)
            else:
                _with_laser(stages, survey)
    except BaseException as error:
        if sweep is not None and sweep.readings:
            error.add_note("The readings are kept. Add --resume to the same command to continue.")
        raise
    stages.problems += survey.problems if survey else []
    bench_s = None if is_resumed else bench.chip.now() - started_s
    made = stages.record(plan.method, sweep.readings, connection.identities, bench_s)
    problems = made.problems + made.warnings(bench.chip.config.settle_s)
    return made.model_copy(update={"problems": problems}), sweep.number


def _with_laser(stages: Stages, survey: DetectorSurvey | None) -> None:
    """The chip, and then the detectors. Photons in known inputs also refine the chip."""
    station, base = stages.station, stages.base
    light = LaserLight(station)
    if station.plan.method == "fit":
        stages.by_laser(learn_chip(light, base.model if base else None, stages.judge, lambda: None))
    else:
        stages.by_laser(adjust_chip(light, *stages.before_laser(), stages.judge))
        if base and not station.plan.source_inputs:
            stages.couplers_differ(base.coupler_shift_rad)
    if survey is None or not stages.is_roughly_right:
        return
    if not station.plan.source_inputs:
        measured = survey.on_its_own(stages.model, stages.uncertainty)
        stages.detectors_are(measured)
        if measured and station.plan.method == "fit":
            stages.couplers_differ(survey.coupler_shift_rad(stages.model))
        return
    powers = _spread(stages)
    survey.find_delays("spread", powers)
    if survey.has_light(powers[0]):
        _adjust_with_photons(stages, survey)


def _with_photons(stages: Stages, survey: DetectorSurvey) -> None:
    station, base, light = stages.station, stages.base, stages.photon_light()
    if station.plan.method != "fit":
        use_loads_of(light, stages.model)
        survey.find_delays("spread", _spread(stages))
        _adjust_with_photons(stages, survey)
        return

    def find_delays() -> None:
        shares = 0.4 * station.rng("delays").random((8, len(station.most_mw)))
        survey.find_delays("random", shares * station.most_mw * ~light.unseen())

    learnt = learn_chip(light, base.model if base else None, stages.judge, find_delays)
    stages.by_photons(learnt)
    if stages.is_roughly_right:
        # Random settings may have left the far outputs in the dark.
        survey.find_delays("spread", _spread(stages))
        stages.detectors_are(
            survey.from_readings(learnt.model, stages.uncertainty, learnt.readings)
        )


def _spread(stages: Stages) -> Array:
    """A few settings that light all the detectors."""
    return spreading(stages.model, stages.station.most_mw, 4, stages.station.rng("delays"))


def _adjust_with_photons(stages: Stages, survey: DetectorSurvey) -> None:
    learnt = adjust_chip(stages.photon_light(), *stages.before_photons(), stages.judge)
    if learnt.residual < SOUND or stages.station.plan.light == "photons":
        stages.by_photons(learnt)
    else:
        stages.problems.append(
            f"The photons do not follow the chip as the laser saw it ({learnt.residual:.0%} off)."
            " Check the source's `inputs`, and each bucket's channels and `outputs`."
        )
    stages.detectors_are(survey.from_readings(stages.model, stages.uncertainty, learnt.readings))
