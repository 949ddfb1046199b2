"""Running an estimator, and deriving what users read from its estimate."""

from collections.abc import Callable

from labctl.errors import InputError
from labctl.physics import density, hw
from labctl.physics.state import State
from labctl.reconstruct.data import Data, Estimate, Options
from labctl.reconstruct.linear import linear
from labctl.reconstruct.parity_mle import parity_mle
from labctl.reconstruct.result import Result
from labctl.schedules import Schedule

ESTIMATORS: dict[str, Callable[[Data, Options], Estimate]] = {
    "linear": linear,
    "parity-mle": parity_mle,
}
DEFAULT_ESTIMATOR = "parity-mle"


def choose_estimator(estimator: str | None, schedule: Schedule) -> str:
    """The name of the estimator to use, if it suits `schedule`."""
    name = estimator or DEFAULT_ESTIMATOR
    if name not in ESTIMATORS:
        raise InputError(f"no estimator is named {name!r}; choose from {', '.join(ESTIMATORS)}")
    return name


def reconstruct(
    data: Data, estimator: str | None, target: State | None, options: Options
) -> Result:
    """Analyse `data`, and compare the state with `target`."""
    name = choose_estimator(estimator, data.schedule)
    modes, photons = data.schedule.modes, data.schedule.photons
    estimate = ESTIMATORS[name](data, options)
    rho = hw.reduced_state(estimate.values, photons)
    rho = (rho + rho.conj().T) / 2
    wanted = target.rho_hw() if target else None
    return Result(
        estimator=name,
        converged=estimate.converged,
        modes=modes,
        photons=photons,
        events=round(data.totals.sum()),
        buckets=data.buckets,
        rho_hw=rho,
        operators=hw.operator_values(rho, photons).reshape(modes, modes),
        purity=float(density.purity(rho)),
        fidelity=None if wanted is None else float(density.fidelity(rho, wanted)),
        target_rho_hw=wanted,
        warnings=[] if estimate.converged else ["The fit did not converge."],
    )
