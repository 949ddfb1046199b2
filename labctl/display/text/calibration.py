"""Calibrations in words and tables."""

import math
import time
from datetime import datetime
from statistics import fmean

import numpy as np

from calibration.chip.error_terms import ErrorSizes
from calibration.chip.model import ChipModel
from calibration.chip.processor_model import ProcessorModel
from calibration.record import Calibration
from drivers.detection import Channel, channels_of
from labctl.display.text.terminal import table
from labctl.display.text.words import age, duration, local_and_utc
from labctl.errors import InputError
from labctl.physics.fock import Array
from labctl.store.calibrations import CalibrationSummary

_INPUT_PHASES = {
    True: "those of the reference, or of the heater table",
    False: "unknown. A [preparation] needs none",
}


def coupling_percent(calibration: Calibration) -> Array:
    """The light that crosses each coupler: 100 sin^2(pi/4 + coupler_rad)."""
    return np.asarray(100 * np.sin(np.pi / 4 + calibration.model.coupler_rad) ** 2)


def seen_couplers(model: ChipModel) -> Array:
    """A mask of the couplers that were measured.

    A calibration with photons misses both couplers of a cell with no `live` inner heater.
    """
    layout = model.layout
    inner_cells = layout.cell_of_coupler[layout.gauge.segments[layout.is_inner] // 2]
    unseen = np.setdiff1d(inner_cells, inner_cells[model.live[layout.is_inner]])
    return np.asarray(~np.isin(layout.cell_of_coupler, unseen) | (model.sight is None))


def crosstalk_percent(calibration: Calibration) -> Array:
    """The phase that heater j puts on heater i's waveguide, relative to that on its own.

    C_ij = 100 (R_ij / R_jj - delta_ij),   R = `rad_per_mw` (heaters, heaters)
    """
    heaters = len(calibration.model.layout.heaters)
    response = calibration.model.rad_per_mw[:heaters, :heaters]
    return np.asarray(100 * (response / np.diag(response) - np.eye(len(response))))


def describe_channel(channel: Channel) -> str:
    """A detector's output, efficiency and dark counts."""
    light = "merged light" if channel.output is None else f"output {channel.output}"
    return (
        f"{light}: efficiency {channel.efficiency:.4f}, {channel.dark_counts:.2g} darks per event"
    )


def _error_sizes(sizes: ErrorSizes) -> str:
    """The rms errors of a phase, a coupler and a loss. Independent terms add in quadrature."""
    phase = math.hypot(
        sizes.offset_rad, sizes.gain_rad, sizes.curvature_rad, sizes.heat_rad, sizes.scatter_rad
    )
    loss = math.hypot(sizes.cell_loss_db, sizes.port_loss_db)
    return (
        f"{1e3 * phase:.1f} mrad on a phase, {1e3 * sizes.coupler_rad:.1f} mrad on a coupler, "
        f"{loss:.3f} dB on a loss"
    )


def _light_facts(calibration: Calibration) -> dict[str, str]:
    """The light that the chip was calibrated with, and the parts that it left unmeasured."""
    model, inputs = calibration.model, calibration.photon_inputs
    if model.sight is None:
        if not calibration.readings:
            return {}
        if inputs:
            return {"light": f"laser, refined with photons in the inputs {inputs}"}
        return {"light": "laser alone, so any change with the photons' wavelength is unknown"}
    others = [port for port in range(model.modes) if port not in model.sight.inputs]
    unseen = [f"light from the inputs {others}"] if others else []
    unseen += [f"the way of light within the outputs {o}" for o in model.sight.outputs if o[1:]]
    idle = [model.channels[h] for h in model.held if h not in model.dead and model.channels[h] >= 0]
    unseen += [f"the heaters on the channels {idle}, which stay off"] if idle else []
    unseen = unseen or ["the losses and phases of the inputs"]
    return {"light": f"photons in the inputs {inputs}", "not seen": "; ".join(unseen)}


def _expected_error(calibration: Calibration) -> str:
    text, checked = f"{calibration.expected_error:.2g} rms on an entry", calibration.validation
    if checked and checked.pass_error:
        text += f" (pass {checked.pass_error:g})"
    size = "up to M = 3, N = 2"
    if calibration.expected_error_for:
        size = "M = {}, N = {}".format(*calibration.expected_error_for)
    return f"{text}, for a prepared state of {size}; `labctl plan` gives others"


def _heater_chip_facts(calibration: Calibration) -> dict[str, str]:
    model = calibration.model

    def mean_and_std(values: Array, unit: str) -> str:
        return f"{values.mean():.4g} +- {float(format(values.std(), '.2g')):g} {unit}"

    layout = model.layout
    return {
        "layout": f"{layout.name or 'from a table'}: {len(layout.heaters)} heaters, "
        f"{len(layout.couplers)} couplers",
        "resistance": mean_and_std(model.resistance_ohm[model.live], "ohm"),
        "power per 2 pi": mean_and_std(model.power_2pi_mw[model.live], "mW"),
        "couplers": mean_and_std(coupling_percent(calibration)[seen_couplers(model)], "%"),
        "crosstalk": f"up to {crosstalk_percent(calibration).max():.2g} %",
        "loss per cell": f"{model.cell_loss_db:.2g} dB",
        "input phases": _INPUT_PHASES[model.input_phases_known],
    }


def _processor_light(calibration: Calibration, model: ProcessorModel) -> dict[str, str]:
    photons = f"photons in the inputs {calibration.photon_inputs}"
    if model.seen is not None:
        return {"light": photons}
    if calibration.photon_inputs:
        return {"light": f"laser, checked with {photons}"}
    return {"light": "laser alone, so any change with the photons' wavelength is unknown"}


def _processor_facts(calibration: Calibration, model: ProcessorModel) -> dict[str, str]:
    """A processor's miss, and its ports as far as they were measured."""

    def listed(values: Array, unit: str) -> str:
        return f"{', '.join(f'{value:.2f}' for value in values)} {unit}"

    facts = {}
    if calibration.residual is not None:
        facts["miss"] = f"{calibration.residual:.1%} rms of an amplitude, beyond the ports"
    if calibration.uncertainty is not None:
        sizes = calibration.uncertainty.unexplained
        facts["in the budget"] = (
            f"as a mesh whose phases err by {1e3 * sizes.offset_rad:.0f} mrad in all settings "
            f"alike, and by {1e3 * sizes.scatter_rad:.0f} mrad in each"
        )
    facts["input losses"] = "not seen, and taken as equal"
    facts["output losses"] = "counted in the detectors' efficiencies"
    facts["input phases"] = "not seen, and taken as the processor sets them"
    if model.seen is None:
        facts["input losses"] = listed(model.input_loss_db, "dB over the best")
        facts["output losses"] = listed(model.output_loss_db, "dB over the best")
    elif model.output_loss_db.any():
        facts["output losses"] = listed(model.output_loss_db, "dB; only within a bucket")
    if model.input_phases_known:
        facts["input phases"] = listed(model.input_phase_rad, "rad from the reference's; undone")
    return facts


def describe(calibration: Calibration) -> dict[str, str]:
    """The main facts, by name."""
    model, checked, detector = calibration.model, calibration.validation, calibration.detector
    if processor := calibration.processor:
        light = _processor_light(calibration, processor)
        of_chip = _processor_facts(calibration, processor)
    else:
        light, of_chip = _light_facts(calibration), _heater_chip_facts(calibration)
    facts = {}
    if calibration.expected_error is not None:
        facts["expected error of rho_HW"] = _expected_error(calibration)
    facts |= {
        "chip": f"{calibration.chip}, {model.modes} modes ({calibration.kind})",
        "made": f"{local_and_utc(calibration.created_at)}, by {calibration.method}",
        **light,
        "validation": "none",
        **of_chip,
    }
    if checked:
        values = checked.amplitude_fidelity
        facts["validation"] = (
            f"{'passed' if checked.passed else 'FAILED'}: amplitude fidelity {fmean(values):.5f} "
            f"on {len(values)} new settings (worst {min(values):.5f}, pass {checked.threshold:g})"
        )
    if model.ground_ohm:
        facts["common ground"] = f"{model.ground_ohm:.3g} ohm"
    if settling := calibration.settling:
        facts["settling"] = f"steady after {settling.steady_s:.2g} s"
        if settling.moving_s is not None:
            facts["settling"] += f"; still moving at {settling.moving_s:.2g} s"
    if calibration.visibility is not None:
        facts["photons' visibility"] = f"{calibration.visibility:.3f}"
    if (found := calibration.uncertainty) and not processor:
        facts["noise of the fit"] = _error_sizes(found.fitted)
        facts["left unexplained"] = _error_sizes(found.unexplained)
    if calibration.readings:
        facts["measured"] = f"{calibration.settings} settings, {calibration.readings} readings"
    if calibration.bench_s:
        facts["bench time"] = duration(calibration.bench_s)
    if detector:
        facts["relative efficiency"] = ", ".join(f"{value:.4f}" for value in detector.efficiency)
        if detector.efficiency_std:
            facts["relative efficiency"] += f"; to {max(map(max, detector.efficiency_std)):.2%}"
        if not (processor and processor.seen):
            facts["relative efficiency"] += (
                "; without the chip's output losses, which a run's include"
            )
        if detector.crosstalk:
            facts["detector crosstalk"] = ", ".join(
                f"{leak.source} to {leak.victim}: {leak.chance:.2%}" for leak in detector.crosstalk
            )
        if detector.dark_counts:
            facts["darks per event"] = ", ".join(f"{value:.2g}" for value in detector.dark_counts)
        for channel in channels_of([b for b in detector.buckets or () if b.detectors]):
            facts[f"channel {channel.number}"] = describe_channel(channel)
        if detector.delays_ps:
            facts["delays"] = ", ".join(f"{c}: {ps} ps" for c, ps in detector.delays_ps.items())
    return facts | {f"problem {i}": text for i, text in enumerate(calibration.problems, start=1)}


def calibration_line(calibration: Calibration) -> str:
    """The outcome in one line, with the expected error and every problem."""
    checked, problems = calibration.validation, calibration.problems
    if checked is None:
        outcome = "not validated"
    elif not checked.passed:
        outcome = "FAILED"
    else:
        outcome = "passed with problems" if problems else "passed"
    if calibration.expected_error is not None:
        outcome += f", expected error of rho_HW {calibration.expected_error:.2g}"
    return "; ".join([outcome, *problems])


def compare_calibrations(first: Calibration, second: Calibration) -> dict[str, dict[str, float]]:
    """The rms and the largest size of `second` - `first`, for each kind of parameter."""
    a, b = first.model, second.model
    if a.modes != b.modes:
        raise InputError(f"one calibration is for {a.modes} modes and the other for {b.modes}")
    if (first.processor is None) != (second.processor is None):
        raise InputError("one calibration is for a processor and the other for a heater chip")
    changes = (_processor_changes if first.processor else _heater_chip_changes)(first, second)
    changes["input_loss_db"] = b.input_loss_db - a.input_loss_db
    changes["output_loss_db"] = b.output_loss_db - a.output_loss_db
    return {
        name: {"rms": float(np.sqrt(np.mean(change**2))), "largest": float(np.abs(change).max())}
        for name, change in changes.items()
    }


def _heater_chip_changes(first: Calibration, second: Calibration) -> dict[str, Array]:
    """Offsets are wrapped to (-pi, pi]. Unknown input phases are first taken out of them."""
    a, b = first.model, second.model
    if a.layout != b.layout:
        raise InputError("the two calibrations are for chips of different layouts")
    live = a.live & b.live
    with_input_phases = a.input_phases_known and b.input_phases_known
    offsets = a.layout.gauge.visible_part(b.offset_rad - a.offset_rad, with_input_phases)
    return {
        "offset_rad": np.angle(np.exp(1j * offsets))[live],
        "power_2pi_mw": (b.power_2pi_mw - a.power_2pi_mw)[live],
        "resistance_ohm": (b.resistance_ohm - a.resistance_ohm)[live],
        "coupling_percent": coupling_percent(second) - coupling_percent(first),
        "crosstalk_percent": crosstalk_percent(second) - crosstalk_percent(first),
    }


def _processor_changes(first: Calibration, second: Calibration) -> dict[str, Array]:
    a, b = first.processor, second.processor
    assert a is not None and b is not None
    changes = {"miss_percent": 100 * np.array([(second.residual or 0) - (first.residual or 0)])}
    if a.input_phases_known and b.input_phases_known:
        changes["input_phase_rad"] = np.angle(np.exp(1j * (b.input_phase_rad - a.input_phase_rad)))
    return changes


def calibration_rows(found: list[CalibrationSummary]) -> tuple[list[str], list[list[object]]]:
    """A header, and a row for each calibration."""
    verdicts = {True: "passed", False: "failed", None: "none"}
    header = [
        "calibration",
        "made",
        "age",
        "chip",
        "kind",
        "method",
        "rho_HW error",
        "validation",
        "in use",
    ]
    return header, [
        [
            each.calibration,
            local_and_utc(each.created),
            age(time.time() - datetime.fromisoformat(each.created).timestamp()),
            each.chip,
            each.kind,
            each.method,
            "" if each.expected_error is None else f"{each.expected_error:.2g}",
            verdicts[each.passed] + (f", {each.fidelity:.5f}" if each.fidelity else ""),
            "yes" if each.active else "",
        ]
        for each in found
    ]


def show_calibrations(found: list[CalibrationSummary]) -> None:
    """Print a list of calibrations."""
    table("", *calibration_rows(found))
