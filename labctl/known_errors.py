"""What a run's bench file and calibration say about the errors of its counts."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from calibration.record import Calibration
from calibration.sensitivity import Sensitivity
from drivers import Wiring
from labctl.experiment import Experiment, as_matrix, kind_of
from labctl.physics.detection import Bucket
from labctl.physics.fock import Array
from labctl.reconstruct.counts.systematics import SourceKind, Systematics

_MOST_MODES_FOR_TERMS = 26


def systematics_of(
    experiment: Experiment,
    buckets: Sequence[Bucket],
    wiring: Wiring | None,
    calibration: Calibration | None,
    source_kind: SourceKind | None,
    probe: Mapping[str, Any] | None = None,
) -> Systematics:
    """All that an analysis can know of a bench with that `calibration` and [probe] table."""
    chip, detector = None, calibration.detector if calibration else None
    if calibration is not None and wiring is not None and _has_error_terms(calibration):
        chip = Sensitivity(calibration.model, calibration.uncertainty, wiring)
    if detector is not None and len(detector.efficiency_std or ()) != len(buckets):
        detector = None
    return Systematics(
        chip=chip,
        efficiency_std=detector.efficiency_std if detector else None,
        crosstalk=detector.crosstalk if detector else (),
        source_kind=source_kind,
        fed_modes=_fed_modes(experiment),
        prepared_modes=_prepared_modes(experiment),
        plane=_plane(experiment, calibration, probe or {}),
    )


def _plane(
    experiment: Experiment, calibration: Calibration | None, probe: Mapping[str, Any]
) -> dict[str, float | None]:
    """Only a state from outside has a plane, and a Fock state is the same at any."""
    if calibration is None or experiment.preparation or kind_of(experiment).for_fock_state:
        return {}
    plane = {"input_losses": probe.get("loss_std_db")}
    if calibration.model.input_phases_known:
        plane["input_phases"] = (probe.get("reference") or {}).get("phases_std_rad")
    return plane


def _prepared_modes(experiment: Experiment) -> Array | None:
    if (preparation := experiment.preparation) is None:
        return None
    return np.repeat(preparation.matrix(), preparation.fock, axis=1)


def _has_error_terms(calibration: Calibration) -> bool:
    """Without an uncertainty they only serve to name a faulty heater, and a large chip has many."""
    return calibration.uncertainty is not None or calibration.model.modes <= _MOST_MODES_FOR_TERMS


def with_drift(calibration: Calibration, rad: float, was_refreshed: bool) -> Calibration:
    """`calibration`, with a drift of the offsets among its errors, if those are known at all.

    If it `was_refreshed` in the middle of the run, the two parts do not share one drift.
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
    state = experiment.preparation.state() if experiment.preparation else experiment.state
    if state is None or state.fock is None or max(state.fock) > 1 or state.white:
        return None
    matrix = np.eye(experiment.modes) if state.unitary is None else as_matrix(state.unitary)
    return np.asarray(matrix[:, np.flatnonzero(state.fock)], dtype=complex)
