"""Running the calibration routines on a bench."""

from collections.abc import Callable
from dataclasses import replace

from calibration.fitting.search import GOOD_FIT_ERROR
from calibration.light.laser import LaserLight
from calibration.measuring.plan import SweepPlan
from calibration.measuring.probe import Probe
from calibration.measuring.readings import Reading
from calibration.measuring.settings_choice import haar_settings
from calibration.measuring.station import Station
from calibration.record import Calibration
from calibration.steps.procedure import adjust_chip, learn_chip, use_loads_of
from drivers import ConfigError, Counts, Exposure, PowerMeter, Switch
from drivers.interfaces.device import Array
from labctl.bench.bench import Bench
from labctl.calibrating.detector_survey import DetectorSurvey
from labctl.calibrating.heater_chip import heater_chip
from labctl.calibrating.stages import CalibrationBuilder
from labctl.checks.fingerprint import ExpectedFingerprint, take_fingerprint
from labctl.safety.connection import Connection
from labctl.safety.hold import Hold
from labctl.store.calibrations import Sweep, SweepStore

_STAGE_NAMES = {
    "electrical": "I-V curves",
    "fringe": "a first fringe",
    "settling": "settling time",
    "random": "random settings",
    "aimed": "settings chosen by the fit",
    "validation": "validation",
    "detectors": "detectors",
}
# Settings in which to look for the detectors' delays. The search ends once all are found, so spare
# ones take no bench time. Random ones, used before there is a model, may light fewer detectors.
_SPREADING_SETTINGS, _RANDOM_SETTINGS = 4, 8
# Those random powers go up to this fraction of each heater's limit, which keeps their total low.
_RANDOM_POWER_SHARE = 0.4


def probe_of(bench: Bench) -> Probe:
    """The laser, switches and meters, if the bench has all that a calibration with them needs."""
    devices, config = bench.devices, bench.file.probe
    laser, meter_switch = devices.get("laser_switch"), devices.get("meter_switch")
    meters = [device for device in devices.values() if isinstance(device, PowerMeter)]
    with bench.blamed():
        if config is None or not isinstance(laser, Switch) or not meters:
            raise ConfigError(
                "a calibration with a laser needs the tables [laser_switch], [[meters]], [probe]"
            )
        assert meter_switch is None or isinstance(meter_switch, Switch)
        return Probe(config, heater_chip(bench).modes, laser, meters, meter_switch)


def sweep_bench(
    bench: Bench,
    store: SweepStore,
    plan: SweepPlan,
    sweep: Sweep | None,
    base: Calibration | None,
    progress: Callable[[str, int], None],
    hold: Hold | None = None,
) -> tuple[Calibration, int]:
    """Carry out `plan` on `bench`. Return the calibration and the sweep's number.

    Args:
        store: Gets each reading as it is taken.
        sweep: An interrupted sweep, whose readings are not taken again; or None for a new one.
        base: The chip's calibration so far, if any.
        progress: Called with the name of the stage, and the number of readings so far.
        hold: The caller's hold on the bench, if it has one.
    """
    probe = probe_of(bench) if plan.light == "laser" else None
    names = [name for name in bench.devices if plan.photons or name != "detector"]
    names, path = names if probe else bench.for_counting, store.database.path
    is_resumed, started_s = bool(sweep and sweep.readings), bench.chip.now()
    connection = Connection(bench, names, f"labctl calibrate into {path}", database=path, hold=hold)
    try:
        with connection:
            connection.open(admit_source=probe is None)
            if plan.method != "fit":
                take_fingerprint(
                    connection, ExpectedFingerprint.of(bench, base, store.database.path)
                )
            sweep = current = sweep or store.create(plan)

            def take(name: str, measure: Callable[[], Reading]) -> Reading:
                if name not in current.readings:
                    stage = _STAGE_NAMES[name.removeprefix("photons/").partition("/")[0]]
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
            builder = CalibrationBuilder(station, base, count_or_retake)
            if builder.settling is not None:
                station.allow_for(builder.settling)
            survey = DetectorSurvey(connection, station, count, probe) if plan.photons else None
            if probe is None:
                assert survey is not None
                _with_photons(builder, survey)
            else:
                _with_laser(builder, survey)
    except BaseException as error:
        if sweep is not None and sweep.readings:
            error.add_note("The readings are kept. Add --resume to the same command to continue.")
        raise
    builder.problems += survey.problems if survey else []
    bench_s = None if is_resumed else bench.chip.now() - started_s
    made = builder.record(plan.method, sweep.readings, connection.identities, bench_s)
    problems = made.problems + made.warnings(bench.chip.config.settle_s)
    return made.model_copy(update={"problems": problems}), sweep.number


def _with_laser(builder: CalibrationBuilder, survey: DetectorSurvey | None) -> None:
    """Calibrate the chip, and then the detectors. Photons in known inputs also refine the chip."""
    station, base = builder.station, builder.base
    light = LaserLight(station)
    if station.plan.method == "fit":
        builder.add_laser_fit(
            learn_chip(light, base.model if base else None, builder.error_of, lambda: None)
        )
    else:
        builder.add_laser_fit(adjust_chip(light, *builder.laser_start(), builder.error_of))
        if base and not station.plan.source_inputs:
            builder.add_coupler_shift(base.coupler_shift_rad)
    if survey is None or not builder.is_roughly_right:
        return
    if not station.plan.source_inputs:
        measured = survey.measure(builder.model, builder.uncertainty)
        builder.add_detectors(measured)
        if measured and station.plan.method == "fit":
            builder.add_coupler_shift(survey.coupler_shift_rad(builder.model))
        return
    powers = _spreading_powers(builder)
    survey.find_delays("spread", powers)
    if survey.has_light(powers[0]):
        _adjust_with_photons(builder, survey)


def _with_photons(builder: CalibrationBuilder, survey: DetectorSurvey) -> None:
    station, base, light = builder.station, builder.base, builder.photon_light()
    if station.plan.method != "fit":
        use_loads_of(light, builder.model)
        survey.find_delays("spread", _spreading_powers(builder))
        _adjust_with_photons(builder, survey)
        return

    def find_delays() -> None:
        shape = (_RANDOM_SETTINGS, len(station.most_mw))
        shares = _RANDOM_POWER_SHARE * station.rng("delays").random(shape)
        survey.find_delays("random", shares * station.most_mw * ~light.unseen())

    learnt = learn_chip(light, base.model if base else None, builder.error_of, find_delays)
    builder.add_photon_fit(learnt)
    if builder.is_roughly_right:
        # Random settings may have left the far outputs in the dark.
        survey.find_delays("spread", _spreading_powers(builder))
        builder.add_detectors(
            survey.from_readings(learnt.model, builder.uncertainty, learnt.readings)
        )


def _spreading_powers(builder: CalibrationBuilder) -> Array:
    """The heater powers (settings, heaters) of a few settings that light all the detectors."""
    station = builder.station
    return haar_settings(builder.model, station.most_mw, _SPREADING_SETTINGS, station.rng("delays"))


def _adjust_with_photons(builder: CalibrationBuilder, survey: DetectorSurvey) -> None:
    learnt = adjust_chip(builder.photon_light(), *builder.photon_start(), builder.error_of)
    if learnt.residual < GOOD_FIT_ERROR or builder.station.plan.light == "photons":
        builder.add_photon_fit(learnt)
    else:
        builder.problems.append(
            f"The photons do not follow the chip as the laser saw it ({learnt.residual:.0%} off)."
            " Check the source's `inputs`, and each bucket's channels and `outputs`."
        )
    builder.add_detectors(survey.from_readings(builder.model, builder.uncertainty, learnt.readings))
