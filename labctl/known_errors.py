"""What a run's bench file and calibration say about the errors of its counts."""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol

import numpy as np

from calibration.chip.processor_model import angles_of
from calibration.record import Calibration
from calibration.sensitivity import Sensitivity
from drivers import Wiring
from labctl.experiment import Experiment, as_matrix, kind_of
from labctl.physics.detection import Bucket
from labctl.physics.fock import Array
from labctl.reconstruct.counts.systematics import CalibratedSource, SourceKind, Systematics

# The largest chip that `labctl calibrate` takes. A larger one can only import a calibration.
_MAX_MODES_FOR_TERMS = 26


def systematics_of(
    experiment: Experiment,
    buckets: Sequence[Bucket],
    wiring: Wiring | None,
    calibration: Calibration | None,
    source_kind: SourceKind | None,
    probe: Mapping[str, Any] | None = None,
) -> Systematics:
    """The systematic errors that an analysis of `experiment` can know of.

    Args:
        buckets, wiring, calibration: The run's detectors, ports and calibration, as far as known.
        source_kind, probe: The bench file's `source.kind` and [probe] table.
    """
    chip, detector = None, calibration.detector if calibration else None
    if calibration is not None and wiring is not None and _has_error_terms(calibration):
        chip = Sensitivity(calibration.model, calibration.uncertainty, wiring)
        if calibration.processor and calibration.model.input_phases_known:
            # These errors only shift the inputs' phases, whose mean the reference has measured. So
            # only their part that depends on the setting is left.
            sizes, measured = chip.shared_sizes, calibration.model.layout.input_side
            sizes[:, measured] = np.minimum(sizes[:, measured], chip.scatter_rad[:, None])
    source = detector.source if detector else None
    if detector is not None and len(detector.efficiency_std or ()) != len(buckets):
        detector = None
    return Systematics(
        chip=chip,
        efficiency_std=detector.efficiency_std if detector else None,
        crosstalk=detector.crosstalk if detector else (),
        source_kind=source_kind,
        fed_modes=_fed_modes(experiment),
        prepared_modes=_prepared_modes(experiment),
        is_processor=calibration is not None and calibration.processor is not None,
        plane=_input_plane_errors(experiment, calibration, probe or {}),
        calibrated_source=CalibratedSource(**source.model_dump()) if source else None,
    )


class ChipSetting(Protocol):
    """What a `Setting` and a stored measurement both say of the chip."""

    @property
    def theta(self) -> Array | None:
        """Clements' angle theta of each cell."""

    @property
    def phi(self) -> Array | None:
        """Clements' angle phi of each cell."""

    @property
    def power_mw(self) -> Array | None:
        """The power of each heater, on a heater chip."""


def controls_of(calibration: Calibration | None, setting: ChipSetting) -> Array | None:
    """What the model of `calibration` takes of a `setting`: heater powers, or else the angles."""
    if calibration is None or (model := calibration.processor) is None:
        return setting.power_mw
    if setting.theta is None or setting.phi is None:
        return None
    angles = angles_of(setting.theta, setting.phi)
    return angles if angles.shape == model.offset_rad.shape else None


def _input_plane_errors(
    experiment: Experiment, calibration: Calibration | None, probe: Mapping[str, Any]
) -> dict[str, float | None]:
    """How far the photons' input losses and phases may differ from the calibrating laser's.

    That matters only for a state from outside the chip, and not for a Fock state.
    """
    if calibration is None or experiment.preparation or kind_of(experiment).for_fock_state:
        return {}
    if calibration.processor and calibration.processor.seen:
        # No laser was used. The run has a warning of its own for that.
        return {}
    plane = {"input_losses": probe.get("loss_std_db")}
    if calibration.model.input_phases_known:
        plane["input_phases"] = (probe.get("reference") or {}).get("phases_std_rad")
    return plane


def _prepared_modes(experiment: Experiment) -> Array | None:
    """The mode (M, N) of each photon after the preparation, as a column."""
    if (preparation := experiment.preparation) is None:
        return None
    return np.repeat(preparation.matrix(), preparation.fock, axis=1)


def _has_error_terms(calibration: Calibration) -> bool:
    """Whether to model the error of each part of the chip.

    Without an uncertainty that only serves to name a faulty heater, which is slow on a large chip.
    """
    return calibration.uncertainty is not None or calibration.model.modes <= _MAX_MODES_FOR_TERMS


def with_drift(calibration: Calibration, rad: float, was_refreshed: bool) -> Calibration:
    """`calibration`, with an rms drift `rad` of the offsets in its uncertainty, if it has one.

        offset_rad <- sqrt(offset_rad^2 + rad^2)

    If it `was_refreshed` in the middle of the run, the two parts do not share one drift, so also

        scatter_rad <- sqrt(scatter_rad^2 + (rad / 2)^2)
    """
    if (known := calibration.uncertainty) is None:
        return calibration
    sizes = known.unexplained
    wider = {"offset_rad": float(np.hypot(sizes.offset_rad, rad))}
    if was_refreshed:
        wider["scatter_rad"] = float(np.hypot(sizes.scatter_rad, rad / 2))
    uncertainty = known.model_copy(update={"unexplained": sizes.model_copy(update=wider)})
    return calibration.model_copy(update={"uncertainty": uncertainty})


def _fed_modes(experiment: Experiment) -> Array | None:
    """The mode (M, N) of each photon, as a column, if each enters by an input of its own."""
    state = experiment.preparation.state() if experiment.preparation else experiment.state
    if state is None or state.fock is None or max(state.fock) > 1 or state.white:
        return None
    matrix = np.eye(experiment.modes) if state.unitary is None else as_matrix(state.unitary)
    return np.asarray(matrix[:, np.flatnonzero(state.fock)], dtype=complex)
