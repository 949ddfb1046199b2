"""What a plan assumes of a heater chip that has no calibration yet.

It comes from the bench file alone, and is never stored or used to drive a heater.
"""

import numpy as np

from calibration.chip.error_terms import ErrorSizes
from calibration.chip.model import ChipModel
from calibration.measuring.plan import CalibrationConfig
from calibration.mesh.layout import Layout
from calibration.record import Calibration, DetectorCalibration, SourceCalibration, Uncertainty
from drivers.heating.limits import Envelope, Loads
from labctl.bench.bench import Bench

# A heater is taken to shift its phase by 2 pi at this share of its largest power. Limits are
# usually set well above one turn, and the compiler needs some room beyond it.
_TURN_SHARE = 0.5
# About what calibrations from photons leave, at the default `target_error`, on simulated chips of 4
# and 6 modes. A laser leaves less in the couplers and losses, and as much in the phases.
_USUAL_ERRORS = ErrorSizes(
    offset_rad=0.0013,
    gain_rad=0.0013,
    curvature_rad=0.001,
    heat_rad=0.0016,
    coupler_rad=0.001,
    cell_loss_db=0.008,
    port_loss_db=0.009,
    scatter_rad=0.0015,
)
# The relative error of a detector's efficiency after those calibrations.
_USUAL_EFFICIENCY_STD = 0.004
# The inputs' losses span this range. Real inputs always differ, so that the settings for a state
# from outside undo their losses, which changes the error bars even if the losses are small.
_INPUT_LOSS_SPAN_DB = 0.3
# A middling source: one photon in 20 gives a click, and g2 = 0.02 if the bench corrects for surplus
# photons. The noise of that correction, or of one for miscounting, is often a run's largest error.
_USUAL_TRANSMISSION, _USUAL_SURPLUS = 0.05, 0.01


class NominalCalibration(Calibration):
    """Stands in a plan for the calibration that the chip will get."""


def nominal_loads(envelope: Envelope) -> Loads:
    """Heaters that reach their limits of voltage and of current together: R = V / I."""
    ohm = 1e3 * envelope.voltage_v / envelope.current_ma
    return Loads(ohm, np.zeros(len(ohm)))


def nominal_turn_mw(envelope: Envelope) -> float:
    """A power for 2 pi at which no limit stands in the way. `envelope` must have its loads."""
    each_mw = envelope.most_mw[envelope.present]
    return float(
        min(_TURN_SHARE * each_mw.min(), envelope.limits.max_total_power_mw / len(each_mw))
    )


def nominal_model(layout: Layout, envelope: Envelope) -> ChipModel:
    """A perfect chip, all of which is known. `envelope` must have its loads."""
    assert envelope.loads is not None
    ohm, channels = envelope.loads.resistance_ohm, envelope.channels
    turn_mw = np.full(len(ohm), nominal_turn_mw(envelope))
    model = ChipModel.from_heaters(layout, channels, ohm, turn_mw, np.zeros(len(ohm)))
    return model.changed(held=np.flatnonzero(~envelope.present).tolist())


def nominal_calibration(bench: Bench, name: str, model: ChipModel) -> NominalCalibration:
    """`model` for the chip `name` of `bench`, with the errors that a calibration usually leaves.

    Its heaters get random offsets, as a real chip's have. Without them a setting would need less
    heat, and its ramps less time.
    """
    offsets = 2 * np.pi * np.random.default_rng(0).random(len(model.channels))
    losses_db = np.linspace(0, _INPUT_LOSS_SPAN_DB if model.sight is None else 0, model.modes)
    scale = max(bench.file.calibration.target_error / CalibrationConfig().target_error, 1)
    errors = ErrorSizes(**{kind: scale * size for kind, size in _USUAL_ERRORS})
    buckets = bench.detector.describe_buckets()
    surplus = _USUAL_SURPLUS if bench.file.source.kind else 0.0
    detector = DetectorCalibration(
        efficiency=[bucket.efficiency for bucket in buckets],
        buckets=buckets,
        efficiency_std=[[_USUAL_EFFICIENCY_STD] * len(b.channels or [b]) for b in buckets],
        source=SourceCalibration(transmission=_USUAL_TRANSMISSION, surplus=surplus),
    )
    return NominalCalibration.model_validate(
        {
            "uuid": "0" * 32,
            "chip": name,
            "kind": bench.kind,
            "method": "fit",
            "created_at": 0,
            "model": model.changed(offset_rad=offsets, input_loss_db=losses_db),
            "uncertainty": Uncertainty(fitted=errors, unexplained=ErrorSizes()),
            "detector": detector,
        }
    )
