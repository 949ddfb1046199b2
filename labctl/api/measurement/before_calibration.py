"""Planning for a chip that has no calibration yet. A heater chip then gets a nominal model."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from calibration.chip.model import ChipModel
from calibration.measuring.plan import LightName
from calibration.record import Calibration
from drivers import ConfigError
from drivers.heating.limits import Envelope
from labctl.api.measurement.plan_record import Plan
from labctl.api.shared import PathLike
from labctl.bench.bench import Bench, rebuilt
from labctl.calibrating.bench_times import CalibrationForecast
from labctl.calibrating.forecast import PlannedCalibration, outline_of
from labctl.calibrating.heater_chip import heater_chip
from labctl.calibrating.plan import plan_sweep
from labctl.calibrating.processor import plan_processor
from labctl.errors import InputError
from labctl.program.calibration_use import adopted_calibration, use_model
from labctl.program.nominal import nominal_calibration, nominal_loads, nominal_model


@dataclass(frozen=True)
class NominalBench:
    """A `bench` with a nominal `calibration`, and the real one's `forecast` or its `obstacle`."""

    bench: Bench
    calibration: Calibration
    forecast: CalibrationForecast | None
    obstacle: str | None


def awaits_calibration(bench: Bench, db: PathLike | None) -> bool:
    """Whether labctl drives the heaters of the bench's chip, and `db` has no calibration of it."""
    name = bench.chip.calibration_hooks.name()
    has_heaters = name is not None and not bench.chip.keeps_own_limits
    return has_heaters and adopted_calibration(bench, db) is None


def lights_of(bench: Bench) -> list[LightName]:
    """The lights for which the bench file gives the means of a calibration, the default first."""
    lights: list[LightName] = ["laser"] if bench.names("meters") else []
    if bench.file.source.inputs:
        lights.append("photons")
    return lights


def nominal_bench(
    bench: Bench, photons: int | None, rate_hz: float | None, light: LightName | None = None
) -> NominalBench:
    """A copy of `bench` whose chip has a nominal model. The devices of `bench` never get one.

    `photons` and `light` are those of the calibration to come, as for `plan_sweep`. `rate_hz` is
    the event rate, if it is not the bench's own.
    """
    bench = rebuilt(bench)
    forecast, obstacle = None, None
    try:
        plan = plan_sweep(bench, "fit", light, photons, 0, None)
        planned = PlannedCalibration(bench, plan, rate_hz)
    except (InputError, ConfigError) as error:
        # A table of the heaters can still be imported.
        model, obstacle = _whole_chip(bench), str(error)
    else:
        model, forecast = planned.model, planned.outline().forecast()
    calibration = nominal_calibration(bench, heater_chip(bench).config.name, model)
    if obstacle:
        # Such a table comes without an uncertainty. That also spares a huge chip a huge fit.
        calibration = calibration.model_copy(update={"uncertainty": None})
    use_model(bench, calibration)
    return NominalBench(bench, calibration, forecast, obstacle)


def plan_before_calibration(
    nominal: NominalBench, plan_with: Callable[[Bench, Calibration], Plan]
) -> Plan:
    """The plan that `plan_with` makes on the `nominal` bench, marked as such."""
    try:
        found = plan_with(nominal.bench, nominal.calibration)
    except (InputError, ConfigError) as error:
        error.add_note(
            "The chip has no calibration yet. This is for a perfect chip of its layout, and for "
            "what `labctl calibrate` would learn of it on this bench."
        )
        raise
    remarks = [
        f"The chip {nominal.calibration.chip} has no calibration yet, and cannot run without one. "
        f"This plan is for its {nominal.calibration.model.layout} with perfect couplers, no "
        "crosstalk, next to no loss, and heaters that all reach 2 pi within their limits. Plan "
        "again after the calibration."
    ]
    layout = nominal.calibration.model.layout
    if set(layout.static) - set(layout.input_side):
        remarks.append(
            "Some phases inside this layout have no heater, and are unknown until it is "
            "calibrated. The real chip may not reach these settings."
        )
    if nominal.obstacle:
        remarks.append(f"`labctl calibrate` would refuse this bench: {nominal.obstacle}")
    return replace(
        found,
        largest_power_mw=None,
        largest_error=None,
        source={},
        undoing=None,
        remarks=remarks + found.remarks,
        before_calibration=True,
        calibration=nominal.forecast,
    )


def processor_forecast(
    bench: Bench, photons: int, rate_hz: float | None
) -> CalibrationForecast | None:
    """What a processor's calibration would take, if the bench file gives the means for one.

    A processor can run without, so a refusal is left to `calibrate`. The arguments are as for
    `nominal_bench`.
    """
    if not lights_of(bench):
        return None
    bench = rebuilt(bench)
    try:
        return outline_of(bench, plan_processor(bench, None, photons, 0), rate_hz).forecast()
    except (InputError, ConfigError):
        return None


def _whole_chip(bench: Bench) -> ChipModel:
    chip = heater_chip(bench)
    envelope = Envelope(chip.config.limits, chip.channels, chip.bank.envelope.drive)
    envelope.loads = nominal_loads(envelope)
    return nominal_model(chip.layout, envelope)
