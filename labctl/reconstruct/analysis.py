"""Running an estimator, and putting together its result."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from labctl.errors import InputError
from labctl.physics.detection import Bucket
from labctl.physics.state import State
from labctl.reconstruct.counts_mle import counts_mle
from labctl.reconstruct.data import Data, Estimate, Options
from labctl.reconstruct.diagnostics import judge, warnings_of
from labctl.reconstruct.family_model import FamilyModel
from labctl.reconstruct.fock_mle import fock_mle
from labctl.reconstruct.fock_model import FockModel, require_size
from labctl.reconstruct.linear import linear
from labctl.reconstruct.parity_mle import parity_mle
from labctl.reconstruct.quantities import derive
from labctl.reconstruct.result import Result
from labctl.schedules import Schedule

ESTIMATORS: dict[str, Callable[[Data, Options], Estimate]] = {
    "linear": linear,
    "parity-mle": parity_mle,
    "counts-mle": counts_mle,
    "fock-mle": fock_mle,
}
_INPUT_LOSS_NOTED_DB = 0.1


def choose_estimator(estimator: str | None, schedule: Schedule) -> str:
    """The name of the estimator to use, if it suits `schedule`."""
    name = (estimator or ("fock-mle" if schedule.goal == "fock" else "counts-mle")).lower()
    if name not in ESTIMATORS:
        raise InputError(f"no estimator is named {name!r}; choose from {', '.join(ESTIMATORS)}")
    if schedule.goal == "fock" and name != "fock-mle":
        raise InputError(f"the {schedule.name} schedule can be analysed only with fock-mle")
    if name == "parity-mle" and not (
        schedule.name in ("standard", "compact") and schedule.gives_rho_hw
    ):
        raise InputError("parity-mle needs the standard or compact schedule, and gcd(N, M) = 1")
    if name == "fock-mle":
        require_size(schedule)
    return name


def require_determined(schedule: Schedule, buckets: tuple[Bucket, ...]) -> None:
    """Refuse, before anything is measured, a schedule that cannot keep its promise."""
    data = Data(schedule, np.ones((1, len(schedule), len(schedule.outcomes))), buckets)
    (FockModel if schedule.goal == "fock" else FamilyModel)(data).require_determined()


def reconstruct(
    data: Data, estimator: str | None, target: State | None, options: Options
) -> Result:
    """Analyse `data`, and compare the state with `target`."""
    schedule, name = data.schedule, choose_estimator(estimator, data.schedule)
    if options.rank != "free" and name != "fock-mle":
        raise InputError("only fock-mle has a rank")
    # The matrices are small, and threads would cost more than they gain.
    with threadpool_limits(1):
        estimate = _with_efficiency_errors(ESTIMATORS[name], data, options)
        prediction = estimate.prediction or counts_mle(data, Options()).prediction
        fields = derive(schedule, estimate, target)
    assert prediction is not None
    fit = judge(data, prediction)
    warnings = warnings_of(data, fit, name == "fock-mle")
    if not estimate.converged:
        warnings.insert(0, "The fit did not converge, so this may not be the best estimate.")
    return Result(
        estimator=name,
        converged=estimate.converged,
        modes=schedule.modes,
        photons=schedule.photons,
        schedule=schedule.name,
        events=round(data.totals.sum()),
        buckets=data.buckets,
        samples=options.samples,
        seed=options.seed,
        efficiency_std=options.efficiency_std,
        rank=estimate.rank,
        fit=fit,
        warnings=warnings,
        notes=_notes(data, name, options, estimate) + fields.pop("notes", []),
        **fields,
    )


def _with_efficiency_errors(
    estimator: Callable[[Data, Options], Estimate], data: Data, options: Options
) -> Estimate:
    """Add to the replicas how far the estimate moves with each efficiency."""
    estimate = estimator(data, options)
    if not options.efficiency_std or estimate.replicas is None:
        return estimate
    rng, quick = np.random.default_rng([1, options.seed]), replace(options, samples=0)
    replicas, states = estimate.replicas, estimate.fock_replicas
    for b, bucket in enumerate(data.buckets):
        step = min(options.efficiency_std, bucket.efficiency / 2)
        lower = bucket.model_copy(update={"efficiency": bucket.efficiency - step})
        buckets = (*data.buckets[:b], lower, *data.buckets[b + 1 :])
        moved = estimator(
            replace(data, buckets=buckets), replace(quick, rank=estimate.rank or "free")
        )
        draws = rng.normal(size=len(replicas)) * options.efficiency_std / step
        replicas = replicas + np.multiply.outer(draws, moved.values - estimate.values)
        if states is not None and moved.rho_fock is not None:
            states = states + np.multiply.outer(draws, moved.rho_fock - estimate.rho_fock)
    return replace(estimate, replicas=replicas, fock_replicas=states)


def _notes(data: Data, name: str, options: Options, estimate: Estimate) -> list[str]:
    notes, schedule = [], data.schedule
    if options.samples:
        covered, left = "shot noise", "the detector description, the chip or the source"
        if options.efficiency_std:
            covered += f" and an error of {options.efficiency_std:g} on each efficiency"
            left = "the chip or the source"
        notes.append(
            f"Error bars are one standard deviation. They cover {covered}, not errors in {left}."
        )
    if name == "fock-mle":
        rank = f", and a state of rank {estimate.rank}" if estimate.rank else ""
        notes.append(f"fock-mle assumes identical photons{rank}.")
    elif data.effects is not None:
        passed = np.diagonal(data.effects[data.totals > 0].sum(axis=(0, 1))).real
        if (spread := 10 * np.log10(passed.max() / passed.min())) > _INPUT_LOSS_NOTED_DB:
            notes.append(
                f"The chip's inputs differ in loss by {spread:.2g} dB. This is the state behind "
                "those losses; fock-mle takes them out."
            )
    if schedule.goal != "values" and not schedule.gives_rho_hw:
        notes.append(
            f"There is no rho_HW, because N = {schedule.photons} and M = {schedule.modes} share a "
            "factor: the <L(k,l)> are then not those of an M x M matrix."
        )
    if missing := int(np.sum(data.totals == 0)):
        notes.append(f"{missing} of {len(schedule)} configurations have no events.")
    return notes
