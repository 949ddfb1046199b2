"""How far the parameters of two calibrations lie apart."""

import numpy as np

from calibration.mesh.layout import Layout
from calibration.record import Calibration
from labctl.display.calibrations import measured_parts as measured
from labctl.errors import InputError
from labctl.physics.fock import Array


def offset_changes_rad(layout: Layout, difference: Array, with_input_phases: bool) -> Array:
    """The part of a `difference` of offsets (shifters,) that light can show, in (-pi, pi]."""
    visible = layout.gauge.visible_part(difference, with_input_phases)
    return np.asarray(np.angle(np.exp(1j * visible)))


def compare_calibrations(first: Calibration, second: Calibration) -> dict[str, dict[str, float]]:
    """The rms and the largest size of `second` - `first`, for each kind of parameter.

    They are over the parts that both have measured. For a kind that has no such part, they compare
    the values that the two models assume.
    """
    return {
        name: _sizes(change[is_measured] if is_measured.any() else change)
        for name, (change, is_measured) in _changes(first, second).items()
    }


def comparison_rows(first: Calibration, second: Calibration) -> list[list[str]]:
    """A row of text for each kind of parameter: its name, the rms change, and the largest."""
    return [
        [name, *(f"{size:.3g}" for size in _sizes(change[is_measured]).values())]
        if is_measured.any()
        else [name, "not measured by both", ""]
        for name, (change, is_measured) in _changes(first, second).items()
    ]


def _sizes(change: Array) -> dict[str, float]:
    return {"rms": float(np.sqrt(np.mean(change**2))), "largest": float(np.abs(change).max())}


def _in_both(first: Array, second: Array) -> Array:
    return np.asarray(~np.isnan(first + second))


def _changes(first: Calibration, second: Calibration) -> dict[str, tuple[Array, Array]]:
    """For each kind of parameter, its changes and a mask of those that both have measured."""
    a, b = first.model, second.model
    if a.modes != b.modes:
        raise InputError(f"one calibration is for {a.modes} modes and the other for {b.modes}")
    if (first.processor is None) != (second.processor is None):
        raise InputError("one calibration is for a processor and the other for a heater chip")
    changes = (_processor_changes if first.processor else _heater_chip_changes)(first, second)
    inputs, outputs = map(_in_both, measured.port_losses_db(first), measured.port_losses_db(second))
    changes["input_loss_db"] = b.input_loss_db - a.input_loss_db, inputs
    changes["output_loss_db"] = b.output_loss_db - a.output_loss_db, outputs
    return changes


def _heater_chip_changes(first: Calibration, second: Calibration) -> dict[str, tuple[Array, Array]]:
    a, b = first.model, second.model
    if a.layout != b.layout:
        raise InputError("the two calibrations are for chips of different layouts")
    live = a.live & b.live
    with_input_phases = a.input_phases_known and b.input_phases_known
    offsets = offset_changes_rad(a.layout, b.offset_rad - a.offset_rad, with_input_phases)
    return {
        "offset_rad": (offsets, live),
        "power_2pi_mw": (b.power_2pi_mw - a.power_2pi_mw, live),
        "resistance_ohm": (b.resistance_ohm - a.resistance_ohm, live),
        "coupling_percent": (
            measured.stored_coupling_percent(b) - measured.stored_coupling_percent(a),
            _in_both(measured.coupling_percent(first), measured.coupling_percent(second)),
        ),
        "crosstalk_percent": (
            measured.stored_crosstalk_percent(b) - measured.stored_crosstalk_percent(a),
            _in_both(measured.crosstalk_percent(a), measured.crosstalk_percent(b)),
        ),
    }


def _processor_changes(first: Calibration, second: Calibration) -> dict[str, tuple[Array, Array]]:
    a, b = first.processor, second.processor
    assert a is not None and b is not None
    changes = {"miss_percent": 100 * np.array([(second.residual or 0) - (first.residual or 0)])}
    if a.input_phases_known and b.input_phases_known:
        changes["input_phase_rad"] = np.angle(np.exp(1j * (b.input_phase_rad - a.input_phase_rad)))
    return {name: (change, np.full(len(change), True)) for name, change in changes.items()}
