"""What a calibration's uncertainty means for the user: the error that it gives rho_HW."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from calibration.chip.aims import predicted_transfers
from calibration.chip.compiler import compile_buckets
from calibration.chip.model import ChipModel
from calibration.chip.processor_model import ProcessorModel, angles_of
from calibration.measuring.plan import SweepPlan
from calibration.measuring.settings_choice import haar_unitaries, two_bucket_wiring
from calibration.mesh.rectangle import Mesh
from calibration.processor.plan import ProcessorPlan
from calibration.record import Uncertainty
from calibration.sensitivity import Sensitivity
from drivers import Setting, Wiring
from labctl.experiment import Preparation
from labctl.physics.detection import Bucket
from labctl.physics.emission import ExpectedSource
from labctl.physics.fock import Array
from labctl.program.settings import settings_of
from labctl.reconstruct import Data, Options
from labctl.reconstruct.counts.levels import Record
from labctl.reconstruct.counts.systematics import Systematics
from labctl.reconstruct.errors.budget import variances
from labctl.reconstruct.estimators.table import ESTIMATORS
from labctl.reconstruct.forecast.clicks import ExpectedClicks
from labctl.schedules.standard import standard

# The shots for each configuration of the reference run: about those of the published protocol.
_SHOTS = 2000
# The error at which the compiler stops trying. A run uses half of chip.max_error, by default 0.15.
COMPILE_TOLERANCE = 0.075
# The rows of the budget that come from the chip.
_CAUSES = ("calibration", "chip_model", "processor")


def expected_error(
    plan: SweepPlan, most_mw: Array, model: ChipModel, uncertainty: Uncertainty
) -> float | None:
    """The rms error of an entry that the chip's errors add to a run of the standard schedule.

    This reference run has a prepared state of 2 photons in 3 modes, or else of 1 photon in 3 or 2.
    Its expected counts are analysed by visible-mle, and the error is

        sqrt(mean over the entries of Var(real part) + Var(imaginary part))

    with only the budget's rows for the chip. It is None for a bench that cannot
    take such a run.

    Args:
        plan: Gives the bench's wiring and detectors.
        most_mw: (heaters,) the largest power of each heater.
        model, uncertainty: The calibration to assess.
    """
    if (found := _wiring(plan, model)) is None:
        return None
    wiring, buckets = found

    def compiled(targets: list[Setting], lit_wiring: Wiring) -> list[Setting]:
        theta = np.array([target.theta for target in targets])
        phi = np.array([target.phi for target in targets])
        unitaries = Mesh(theta, phi, np.zeros((len(theta), model.modes))).unitary()
        found = compile_buckets(
            model, unitaries, lit_wiring, most_mw, COMPILE_TOLERANCE, quickly=True
        )
        parts = zip(theta, phi, found.power_mw, found.transfer, strict=True)
        return [Setting(t, p, power_mw=power, transfer=matrix) for t, p, power, matrix in parts]

    systematics = Systematics(chip=Sensitivity(model, uncertainty, wiring))
    return _error_of_run(compiled, model.modes, wiring, buckets, _size(wiring, model), systematics)


def expected_processor_error(
    plan: ProcessorPlan, model: ProcessorModel, uncertainty: Uncertainty
) -> tuple[float | None, tuple[int, int] | None]:
    """`expected_error` for a processor, and the (M, N) of its run. None if it is too small."""
    if (found := _wiring(plan, model)) is None:
        return None, None
    wiring, buckets = found

    def compiled(targets: list[Setting], lit_wiring: Wiring) -> list[Setting]:
        angles = np.array([angles_of(target.theta, target.phi) for target in targets])
        parts = zip(targets, angles, predicted_transfers(model, lit_wiring, angles), strict=True)
        return [replace(t, power_mw=controls, transfer=matrix) for t, controls, matrix in parts]

    size = _size(wiring, model)
    systematics = Systematics(chip=Sensitivity(model, uncertainty, wiring), is_processor=True)
    return _error_of_run(compiled, model.modes, wiring, buckets, size, systematics), size


def _error_of_run(
    compiled: Callable[[list[Setting], Wiring], list[Setting]],
    chip_modes: int,
    wiring: Wiring,
    buckets: tuple[Bucket, ...],
    size: tuple[int, int],
    systematics: Systematics,
) -> float:
    """The chip's part of the error of the reference run, whose modes and photons are `size`."""
    modes, photons = size
    unitary = haar_unitaries(1, modes, np.random.default_rng(0))[0]
    fock = [int(mode < photons) for mode in range(modes)]
    preparation = Preparation.model_validate({"fock": fock, "unitary": unitary.tolist()})
    schedule = standard(modes, photons)
    settings = settings_of(schedule, preparation, compiled, chip_modes, wiring, buckets)
    records = [
        Record(0, i, {}, transfer=setting.transfer, power_mw=setting.power_mw)
        for i, setting in enumerate(settings)
    ]
    state = preparation.state().build(modes, photons)
    uncounted = Data.gather(schedule, records, buckets, wiring.buckets, systematics)
    clicks = ExpectedClicks(uncounted, ExpectedSource(state))
    data = clicks.data(np.full(len(schedule), float(_SHOTS)))
    estimate = ESTIMATORS["visible-mle"].fit(data, Options(samples=2, suspects=False))
    by_cause = variances(schedule, estimate.causes)
    of_chip = [by_cause[cause] for cause in _CAUSES if cause in by_cause]
    return float(np.sqrt(sum(np.mean(each.real + each.imag) for each in of_chip)))


def reference_size(plan: SweepPlan, model: ChipModel) -> tuple[int, int] | None:
    """The modes and photons of the run that `expected_error` is for."""
    found = _wiring(plan, model)
    return None if found is None else _size(found[0], model)


def _size(wiring: Wiring, model: ChipModel) -> tuple[int, int]:
    modes = len(wiring.inputs)
    lit = len(model.sight.inputs) if model.sight else modes
    return modes, min(2, modes - 1, lit)


def _wiring(
    plan: SweepPlan | ProcessorPlan, model: ChipModel
) -> tuple[Wiring, tuple[Bucket, ...]] | None:
    """The bench's own two buckets; or else two ideal ones, if the model knows the whole chip."""
    wiring, buckets = plan.wiring, plan.buckets
    if wiring is None or len(buckets) != 2:
        if model.sight is not None:
            return None
        wiring, buckets = two_bucket_wiring(model.modes), (Bucket(), Bucket())
    if len(wiring.inputs) < 2:
        return None
    return replace(wiring, inputs=wiring.inputs[:3]), buckets
