"""Running an estimator, and putting together its result."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from labctl.physics.detection import Bucket
from labctl.physics.state import State
from labctl.reconstruct.counts_mle import counts_mle
from labctl.reconstruct.data import Data, Estimate, Options
from labctl.reconstruct.diagnostics import judge, warnings_of
from labctl.reconstruct.estimators import ESTIMATORS, choose_estimator
from labctl.reconstruct.fock_model import require_schedule_determined
from labctl.reconstruct.quantities import derive
from labctl.reconstruct.remarks import notes_on, wiring_warnings
from labctl.reconstruct.result import Result
from labctl.schedules import Schedule


def require_determined(schedule: Schedule, buckets: tuple[Bucket, ...]) -> None:
    """Refuse, before anything is measured, a schedule that cannot keep its promise."""
    data = Data(schedule, np.ones((1, len(schedule), len(schedule.outcomes))), buckets)
    require_schedule_determined(data)


def reconstruct(
    data: Data, estimator: str | None, target: State | None, options: Options
) -> Result:
    """Analyse `data`, and compare the state with `target`."""
    schedule, name = data.schedule, choose_estimator(estimator, data, options.rank)
    # The matrices are small, and threads would cost more than they gain.
    with threadpool_limits(1):
        estimate = _with_efficiency_errors(ESTIMATORS[name].fit, data, options)
        prediction = estimate.prediction or counts_mle(data, Options()).prediction
        fields = derive(schedule, estimate, target)
    assert prediction is not None
    fit = judge(data, prediction)
    warnings = wiring_warnings(data, name) + warnings_of(data, fit, ESTIMATORS[name])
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
        buckets_only=options.buckets_only,
        rank=estimate.rank,
        fit=fit,
        warnings=warnings,
        notes=notes_on(data, name, options, estimate) + fields.pop("notes", []),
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
        lower = bucket.changed(efficiency=bucket.efficiency - step)
        buckets = (*data.buckets[:b], lower, *data.buckets[b + 1 :])
        moved = estimator(
            replace(data, buckets=buckets), replace(quick, rank=estimate.rank or "free")
        )
        draws = rng.normal(size=len(replicas)) * options.efficiency_std / step
        replicas = replicas + np.multiply.outer(draws, moved.values - estimate.values)
        if states is not None and moved.rho_fock is not None:
            states = states + np.multiply.outer(draws, moved.rho_fock - estimate.rho_fock)
    return replace(estimate, replicas=replicas, fock_replicas=states)
