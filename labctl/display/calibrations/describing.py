"""Calibrations in words: one calibration's facts, its outcome in a line, and a list of them.

`calibration_verdict` judges one, `calibration_tables` has its values part by part, and
`measured_parts` knows which of those were measured.
"""

import math
import time
from datetime import datetime
from statistics import fmean

import numpy as np

from calibration.chip.error_terms import ErrorSizes
from calibration.chip.processor_model import ProcessorModel
from calibration.record import Calibration, DetectorCalibration
from drivers.detection import Channel, channels_of
from labctl.display.calibrations import measured_parts as measured
from labctl.display.calibrations.judging import (
    FIGURE_NAME,
    NOT_KNOWN,
    Outcome,
    error_text,
    phase_error_rad,
    verdict_on,
)
from labctl.display.calibrations.tables import NOT_MEASURED, number_text
from labctl.display.text.terminal import table
from labctl.display.text.words import age, duration, local_and_utc
from labctl.physics.fock import Array
from labctl.store.calibrations import CalibrationSummary

# How each `method` made a calibration.
METHODS = {
    "fit": "full",
    "drift": "refresh",
    "refine": "refinement",
    "refit": "refit",
    "table": "heater table",
}
_METHODS_IN_FULL = {
    "fit": "a full calibration",
    "drift": "a refresh, which measures the offsets and the detectors and keeps the other values",
    "refine": "a refinement with photons, which keeps the resistances and the losses",
    "refit": "a refit of earlier readings",
    "table": "an imported heater table, whose values labctl has not measured",
}
_INPUT_PHASES = {
    True: "those of the reference, or of the heater table",
    False: "unknown. A [preparation] needs none",
}


def describe_channel(channel: Channel, with_darks: bool = True) -> str:
    """A detector's output, efficiency and dark counts."""
    light = "merged light" if channel.output is None else f"output {channel.output}"
    darks = f", {channel.dark_counts:.2g} darks per event" if with_darks else ""
    return f"{light}: efficiency {channel.efficiency:.4f}{darks}"


def _error_sizes(sizes: ErrorSizes) -> str:
    """The rms errors of a phase, a coupler and a loss. Independent terms add in quadrature."""
    loss = math.hypot(sizes.cell_loss_db, sizes.port_loss_db)
    return (
        f"{1e3 * phase_error_rad(sizes):.1f} mrad on a phase, "
        f"{1e3 * sizes.coupler_rad:.1f} mrad on a coupler, {loss:.3f} dB on a loss"
    )


def _light_facts(calibration: Calibration) -> dict[str, str]:
    """The light that the chip was calibrated with, and the parts that it left unmeasured."""
    model, inputs = calibration.model, calibration.photon_inputs
    if model.sight is None:
        if not calibration.readings:
            return {}
        if inputs and measured.rests_on_table(calibration):
            return {"light": f"photons in the inputs {inputs}"}
        if inputs:
            return {"light": f"laser, refined with photons in the inputs {inputs}"}
        return {"light": "laser alone, so any change with the photons' wavelength is unknown"}
    others = [port for port in range(model.modes) if port not in model.sight.inputs]
    unseen = [f"light from the inputs {others}"] if others else []
    unseen += [f"the way of light within the outputs {o}" for o in model.sight.outputs if o[1:]]
    idle = [model.channels[h] for h in model.held if h not in model.dead and model.channels[h] >= 0]
    unseen += [f"the heaters on the channels {idle}, which stay off"] if idle else []
    unseen.append("the losses of the ports, and the phases of the inputs")
    return {"light": f"photons in the inputs {inputs}", "not seen": "; ".join(unseen)}


def _mean_and_spread(values: Array, unit: str) -> str:
    """Of the `values` that were measured, with their number if that is not all of them."""
    known = values[~np.isnan(values)]
    if not len(known):
        return NOT_MEASURED
    text = f"{known.mean():.4g} +- {float(format(known.std(), '.2g')):g} {unit}"
    return text if len(known) == len(values) else f"{text}, over {len(known)} of {len(values)}"


def _heater_chip_facts(calibration: Calibration) -> dict[str, str]:
    model, layout = calibration.model, calibration.model.layout
    heaters = len(layout.heaters)
    ohm = measured.resistances_ohm(model.resistance_ohm, model.held)[:heaters]
    turn_mw = measured.of_live_heaters(model, model.power_2pi_mw)[:heaters]
    crosstalk = measured.crosstalk_percent(model)
    inputs, outputs = measured.port_losses_db(calibration)
    facts = {
        "layout": f"{layout.name or 'from a table'}: {heaters} heaters, "
        f"{len(layout.couplers)} couplers",
        "resistance": _mean_and_spread(ohm, "ohm"),
        "power per 2 pi": _mean_and_spread(turn_mw, "mW"),
        "couplers": _mean_and_spread(measured.coupling_percent(calibration), "%"),
        "crosstalk": NOT_MEASURED,
        "loss per cell": NOT_MEASURED,
        "port losses": NOT_MEASURED,
        "input phases": _INPUT_PHASES[model.input_phases_known],
    }
    if not np.isnan(crosstalk).all():
        facts["crosstalk"] = f"up to {np.nanmax(np.abs(crosstalk)):.2g} %"
    if not measured.rests_on_table(calibration):
        facts["loss per cell"] = f"{model.cell_loss_db:.2g} dB"
    if not np.isnan(inputs).any():
        facts["port losses"] = (
            f"inputs up to {inputs.max():.2f} dB and outputs up to {outputs.max():.2f} dB "
            "over the best"
        )
    return facts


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
        return f"{', '.join(number_text(value, '.2f') for value in values)} {unit}"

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
    inputs, outputs = measured.port_losses_db(calibration)
    if model.seen is None:
        facts["input losses"] = listed(inputs, "dB over the best")
        facts["output losses"] = listed(outputs, "dB over the best")
    elif not np.isnan(outputs).all():
        facts["output losses"] = listed(outputs, "dB; only within a bucket")
    if model.input_phases_known:
        facts["input phases"] = listed(model.input_phase_rad, "rad from the reference's; undone")
    return facts


def _detector_facts(calibration: Calibration, detector: DetectorCalibration) -> dict[str, str]:
    facts = {}
    if measured.has_earlier_detectors(calibration):
        facts["detectors"] = "not measured this time; these values are an earlier calibration's"
    efficiency = ", ".join(f"{value:.4f}" for value in detector.efficiency)
    if detector.efficiency_std:
        efficiency += f"; to {max(map(max, detector.efficiency_std)):.2%}"
    if np.isnan(measured.port_losses_db(calibration)[0]).all():
        efficiency += "; not told apart from the chip's output losses"
    else:
        efficiency += "; without the chip's output losses, which a run's include"
    facts["relative efficiency"] = efficiency
    if detector.crosstalk:
        facts["detector crosstalk"] = ", ".join(
            f"{leak.source} to {leak.victim}: {leak.chance:.2%}" for leak in detector.crosstalk
        )
    darks = ", ".join(f"{value:.2g}" for value in detector.dark_counts or ())
    facts["darks per event"] = darks or NOT_MEASURED
    if detector.delays_ps:
        facts["delays"] = ", ".join(f"{c}: {ps} ps" for c, ps in detector.delays_ps.items())
    return facts


def details(calibration: Calibration) -> dict[str, str]:
    """The facts that follow the verdict, by name. A mean is over the parts that were measured."""
    model, checked = calibration.model, calibration.validation
    if processor := calibration.processor:
        light = _processor_light(calibration, processor)
        of_chip = _processor_facts(calibration, processor)
    else:
        light, of_chip = _light_facts(calibration), _heater_chip_facts(calibration)
    facts = {
        "chip": f"{calibration.chip}, {model.modes} modes ({calibration.kind})",
        "made": local_and_utc(calibration.created_at),
        "method": _METHODS_IN_FULL[calibration.method],
        **light,
        "validation": "none",
        **of_chip,
    }
    if checked:
        values = checked.amplitude_fidelity
        facts["validation"] = (
            f"amplitude fidelity {fmean(values):.5f} on {len(values)} new settings "
            f"(worst {min(values):.5f}, pass mark {checked.threshold:g})"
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
    if calibration.detector:
        facts |= _detector_facts(calibration, calibration.detector)
    return facts


def describe(calibration: Calibration) -> dict[str, str]:
    """A calibration for the terminal, by name: its verdict, what limits it, and its details."""
    verdict = verdict_on(calibration)
    separator = ", " if verdict.figure == NOT_KNOWN else " "
    facts = {
        FIGURE_NAME: f"{verdict.figure}{separator}{verdict.meaning}",
        "can it be trusted?": f"{verdict.answer}. {verdict.reason}",
    }
    facts |= {f"problem {i}": text for i, text in enumerate(verdict.problems, start=1)}
    if verdict.limits:
        facts["what limits it"] = "\n".join("\n  ".join(each).strip() for each in verdict.limits)
    facts |= {"": ""} | details(calibration)
    if detector := calibration.detector:
        for channel in channels_of([b for b in detector.buckets or () if b.detectors]):
            text = describe_channel(channel, with_darks=bool(detector.dark_counts))
            facts[f"channel {channel.number}"] = text
    return facts


def calibration_line(calibration: Calibration) -> str:
    """The outcome in one line, with the expected error, the dead heaters and any other problem."""
    verdict = verdict_on(calibration)
    line = f"{verdict.outcome.text}; {FIGURE_NAME} {verdict.figure}"
    return " ".join([f"{line}.", *verdict.problems]) if verdict.problems else line


def calibration_rows(found: list[CalibrationSummary]) -> tuple[list[str], list[list[object]]]:
    """A header, and a row for each calibration."""
    header = ["calibration", "rho_HW error", "outcome", "in use", "chip", "kind", "method"]
    return [*header, "fidelity", "made", "age"], [
        [
            each.calibration,
            NOT_KNOWN if each.expected_error is None else error_text(each.expected_error),
            Outcome.of(each).text,
            "yes" if each.active else "",
            each.chip,
            each.kind,
            METHODS.get(each.method, each.method),
            "" if each.fidelity is None else f"{each.fidelity:.5f}",
            local_and_utc(each.created),
            age(time.time() - datetime.fromisoformat(each.created).timestamp()),
        ]
        for each in found
    ]


def show_calibrations(found: list[CalibrationSummary]) -> None:
    """Print a list of calibrations."""
    table("", *calibration_rows(found))
