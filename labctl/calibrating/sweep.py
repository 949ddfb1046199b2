"""Running a heater chip's calibration routines on a bench."""

from calibration.fitting.search import GOOD_FIT_ERROR
from calibration.light.laser import LaserLight
from calibration.measuring.plan import SweepPlan
from calibration.measuring.settings_choice import haar_settings
from calibration.measuring.station import Station
from calibration.record import Calibration
from calibration.steps.procedure import adjust_chip, learn_chip, use_loads_of
from drivers.interfaces.device import Array
from labctl.bench.bench import Bench
from labctl.calibrating.heater_chip import heater_chip
from labctl.calibrating.heater_survey import HeaterSurvey
from labctl.calibrating.session import open_session
from labctl.calibrating.stages import CalibrationBuilder
from labctl.calibrating.tracking import Tracker
from labctl.checks.fingerprint import ExpectedFingerprint, take_fingerprint
from labctl.safety.connection import Connection
from labctl.safety.hold import Hold
from labctl.store.calibrations import Sweep, SweepStore

# Settings in which to look for the detectors' delays. The search ends once all are found, so spare
# ones take no bench time. Random ones, used before there is a model, may light fewer detectors.
_SPREADING_SETTINGS, _RANDOM_SETTINGS = 4, 8
# Those random powers go up to this fraction of each heater's limit, which keeps their total low.
_RANDOM_POWER_SHARE = 0.4


def sweep_bench(
    bench: Bench,
    store: SweepStore,
    plan: SweepPlan,
    sweep: Sweep | None,
    base: Calibration | None,
    tracker: Tracker,
    hold: Hold | None = None,
) -> tuple[Calibration, int]:
    """Carry out `plan` on `bench`. Return the calibration and the sweep's number.

    Args:
        store: Gets each reading as it is taken.
        sweep: An interrupted sweep, whose readings are not taken again; or None for a new one.
        base: The chip's calibration so far, if any.
        tracker: Publishes the progress.
        hold: The caller's hold on the bench, if it has one.
    """

    def check(connection: Connection) -> None:
        if plan.method != "fit":
            take_fingerprint(connection, ExpectedFingerprint.of(bench, base, store.database.path))

    with open_session(bench, store, plan, sweep, tracker, hold, check) as session:
        connection, probe, sweep = session.connection, session.probe, session.sweep
        station = Station(plan, session.take, heater_chip(bench), probe, connection.attempt)
        builder = CalibrationBuilder(station, base, session.count_or_retake)
        if builder.settling is not None:
            station.allow_for(builder.settling)
        survey = HeaterSurvey(connection, station, session.count, probe) if plan.photons else None
        if probe is None:
            assert survey is not None
            _with_photons(builder, survey)
        else:
            _with_laser(builder, survey)
    builder.problems += survey.problems if survey else []
    made = builder.record(plan.method, sweep.readings, connection.identities, session.bench_s)
    problems = made.problems + made.warnings(bench.chip.config.settle_s)
    return made.model_copy(update={"problems": problems}), sweep.number


def _with_laser(builder: CalibrationBuilder, survey: HeaterSurvey | None) -> None:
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


def _with_photons(builder: CalibrationBuilder, survey: HeaterSurvey) -> None:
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


def _adjust_with_photons(builder: CalibrationBuilder, survey: HeaterSurvey) -> None:
    learnt = adjust_chip(builder.photon_light(), *builder.photon_start(), builder.error_of)
    if learnt.residual < GOOD_FIT_ERROR or builder.station.plan.light == "photons":
        builder.add_photon_fit(learnt)
    else:
        builder.problems.append(
            f"The photons do not follow the chip as the laser saw it ({learnt.residual:.0%} off)."
            " Check the source's `inputs`, and each bucket's channels and `outputs`."
        )
    builder.add_detectors(survey.from_readings(builder.model, builder.uncertainty, learnt.readings))
