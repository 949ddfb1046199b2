"""The state as a density matrix in the Fock space of identical photons."""

import numpy as np

from labctl.errors import InputError
from labctl.physics import fock
from labctl.physics.density import from_real, to_real
from labctl.physics.detection import effects_of
from labctl.physics.fock import Array, dagger
from labctl.physics.linear_algebra import principal_axes
from labctl.physics.operators import arrivals_as_products
from labctl.physics.physical_state import Metric
from labctl.reconstruct.data import Data
from labctl.reconstruct.fitting.count_model import CountModel
from labctl.reconstruct.fitting.family_model import require_values_determined
from labctl.schedules import Schedule

# The model then holds 480 MB, and `linearised` needs copies of that size.
_MAX_ELEMENTS = 60_000_000
# Operators are built for this many at once: more need more memory, and fewer take longer.
_CHUNK_CONFIGURATIONS = 8


def require_size(schedule: Schedule) -> None:
    """Refuse a problem whose measurement operators would not fit in memory."""
    size = fock.dimension(schedule.modes, schedule.photons)
    elements = len(schedule) * len(schedule.outcomes) * size**2
    if elements > _MAX_ELEMENTS:
        raise InputError(
            f"fock-mle is limited to {_MAX_ELEMENTS:,} for configurations x outcomes x "
            f"dimension^2, and this is {elements:,}; counts-mle has no such limit"
        )


def require_schedule_determined(data: Data, model: CountModel | None = None) -> None:
    """Refuse counts that do not determine all that their schedule is meant to measure.

    `model` is the run's `fock_model`, if that has been built already.
    """
    schedule = data.schedule
    if schedule.goal != "fock":
        require_values_determined(data)
        return
    size, found = fock.dimension(schedule.modes, schedule.photons), 0
    if measured := np.count_nonzero(data.totals):
        model = model or fock_model(data)
        found = len(linearised(model, np.eye(size) / size, size)[1].variances)
    if found < size**2 - 1:
        raise InputError(
            f"the state is not determined: {measured} of {len(schedule)} configurations, with "
            f"these detectors, fix {found} of its {size**2 - 1} parameters"
        )


def fock_model(data: Data) -> CountModel:
    """The counts of each configuration, with the real coordinates of rho (d, d) as parameters.

    Its rows are the measurement operators, with the detectors' response.
    """
    require_size(data.schedule)
    schedule, effects = data.schedule, data.effects
    if effects is None:
        effects = effects_of(schedule.transfers(), schedule.ports)
    mixtures, to_arrivals = arrivals_as_products(schedule.buckets, schedule.photons)
    rows = np.empty((*data.counts.shape, fock.dimension(schedule.modes, schedule.photons) ** 2))
    for start in range(0, len(rows), _CHUNK_CONFIGURATIONS):
        part = slice(start, start + _CHUNK_CONFIGURATIONS)
        lifted = fock.lift(from_real(mixtures @ to_real(effects[part])), schedule.photons)
        rows[part] = data.response @ to_arrivals @ to_real(lifted)
    return CountModel(data.counts, data.false_counts, np.zeros(data.counts.shape), rows)


def linearised(model: CountModel, rho: Array, rank: int) -> tuple[Array, Metric]:
    """The variance of each fitted count of a `fock_model` at `rho`, and the errors of rho.

    With J the derivatives of the counts and W = 1 / expected, the covariance C is the
    pseudo-inverse of the Fisher information J^T W J. The fitted variances are diag(J C J^T). J
    keeps only the changes of rho that preserve its `rank` to first order.
    """
    at = model.at(to_real(rho))
    slopes = model.slopes(at).reshape(-1, rho.size)
    slopes /= np.sqrt(at.variance).reshape(-1, 1)
    if rank < len(rho):
        null = np.linalg.eigh(rho)[1][:, :-rank]
        outside = null @ dagger(null)
        for part in np.array_split(slopes, 1 + len(slopes) // 256):
            part -= to_real(outside @ from_real(part) @ outside)
    information, axes = principal_axes(slopes)
    leverage = ((slopes @ axes.T) ** 2 @ (1 / information)).reshape(at.counts.shape)
    return leverage * at.variance, Metric(1 / information, axes)
