"""What a processor's miss means for the user: the error that it gives rho_HW."""

from dataclasses import replace

import numpy as np

from calibration.chip.aims import predicted_transfers
from calibration.chip.processor_model import ProcessorModel, angles_of
from calibration.measuring.settings_choice import haar_unitaries, two_bucket_wiring
from calibration.processor.plan import ProcessorPlan
from calibration.record import Uncertainty
from calibration.sensitivity import Sensitivity
from drivers import Setting, Wiring
from labctl.experiment import Preparation
from labctl.physics.detection import Bucket
from labctl.physics.emission import ExpectedSource
from labctl.program.settings import settings_of
from labctl.reconstruct import Data, Options
from labctl.reconstruct.counts.levels import Record
from labctl.reconstruct.counts.systematics import Systematics
from labctl.reconstruct.errors.budget import variances
from labctl.reconstruct.estimators.table import ESTIMATORS
from labctl.reconstruct.forecast.clicks import ExpectedClicks
from labctl.schedules.standard import standard

# The shots for each configuration of the reference run, as for a heater chip.
_SHOTS = 2000


def expected_error(
    plan: ProcessorPlan, model: ProcessorModel, uncertainty: Uncertainty
) -> tuple[float | None, tuple[int, int] | None]:
    """The rms error that `uncertainty` adds to an entry in a reference run, and that run's (M, N).

    The run is that of a heater chip's `expected_error`, on the two buckets of `plan` or else on two
    ideal ones. Both values are None if `model` is too small for it.
    """
    wiring, buckets = plan.wiring, plan.buckets
    if wiring is None or len(buckets) != 2:
        wiring, buckets = two_bucket_wiring(model.modes), (Bucket(), Bucket())
    wiring = replace(wiring, inputs=wiring.inputs[:3])
    if (modes := len(wiring.inputs)) < 2:
        return None, None
    photons, unitary = modes - 1, haar_unitaries(1, modes, np.random.default_rng(0))[0]
    fock = [1] * photons + [0]
    preparation = Preparation.model_validate({"fock": fock, "unitary": unitary.tolist()})

    def compiled(targets: list[Setting], lit_wiring: Wiring) -> list[Setting]:
        angles = np.array([angles_of(target.theta, target.phi) for target in targets])
        transfers = predicted_transfers(model, lit_wiring, angles)
        return [replace(t, transfer=matrix) for t, matrix in zip(targets, transfers, strict=True)]

    schedule = standard(modes, photons)
    settings = settings_of(schedule, preparation, compiled, model.modes, wiring, buckets)
    records = [
        Record(0, i, {}, transfer=setting.transfer, power_mw=angles_of(setting.theta, setting.phi))
        for i, setting in enumerate(settings)
    ]
    systematics = Systematics(chip=Sensitivity(model, uncertainty, wiring), is_processor=True)
    uncounted = Data.gather(schedule, records, buckets, wiring.buckets, systematics)
    source = ExpectedSource(preparation.state().build(modes, photons))
    data = ExpectedClicks(uncounted, source).data(np.full(len(schedule), float(_SHOTS)))
    estimate = ESTIMATORS["visible-mle"].fit(data, Options(samples=2, suspects=False))
    by_cause = variances(schedule, estimate.causes)
    of_chip = [by_cause[cause] for cause in ("calibration", "processor") if cause in by_cause]
    return float(np.sqrt(sum(np.mean(each.real + each.imag) for each in of_chip))), (modes, photons)
