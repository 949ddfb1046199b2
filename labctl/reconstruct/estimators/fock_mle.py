"""Maximum likelihood over the Fock-space state, with its rank fixed, free or chosen by AIC."""

import numpy as np

from labctl.errors import InputError
from labctl.physics import fock
from labctl.physics.density import from_real, hermitian_part, nearest_state, to_real
from labctl.physics.fock import Array, dagger
from labctl.physics.physical_state import minimise_over_states
from labctl.progress import StageProgress
from labctl.reconstruct.data import Data, Options
from labctl.reconstruct.errors.plane import plane_changes
from labctl.reconstruct.estimate import Estimate, Prediction, Shift
from labctl.reconstruct.fitting.count_model import CountModel
from labctl.reconstruct.fitting.fock_model import (
    fock_model,
    linearised,
    require_schedule_determined,
)

# The most starts for a fit of rank 1 or 2, which has local minima. Each costs a whole fit.
_RESTARTS = 8
# Above this Fock dimension the replicas are limited, as each needs diagonalisations of that size.
_LARGE = 30
_MAX_SAMPLES_IF_LARGE = 100


def fock_mle(data: Data, options: Options) -> Estimate:
    """Fit rho (d, d) for identical photons, through the calibrated matrices if the run has them.

    The values are <A> = tr(rho G(A)). The replicas are rho plus Gaussian noise of the inverse
    Fisher information, made physical. With a fixed rank, the noise keeps that rank to first order.
    """
    model, rng, schedule = fock_model(data), np.random.default_rng(options.seed), data.schedule
    require_schedule_determined(data, model)
    size = fock.dimension(schedule.modes, schedule.photons)
    if isinstance(options.rank, int) and not 1 <= options.rank <= size:
        raise InputError(f"the rank must be from 1 to the Fock dimension, {size}")
    fit = _FitsByRank(model, size, options.progress)
    rank = size if options.rank == "free" else options.rank
    rank = fit.choose_rank() if isinstance(rank, str) else rank
    rho, converged = fit.of_rank(rank)
    # An eigenvalue that stands for under a tenth of an event counts as zero.
    effective_rank = int(np.sum(np.linalg.eigvalsh(rho) > 0.1 / data.totals.sum()))
    fitted_variance, metric = linearised(model, rho, max(effective_rank, 1))
    scattered = None
    if options.samples:
        samples = options.samples if size <= _LARGE else min(options.samples, _MAX_SAMPLES_IF_LARGE)
        if rank < size:
            scattered = to_real(nearest_state(from_real(to_real(rho) + metric.noise(samples, rng))))
        else:
            if effective_rank < size:
                metric = linearised(model, rho, size)[1]
            scattered = metric.project(to_real(rho) + metric.noise(samples, rng))[0]
    lifted = fock.lift(schedule.observables, schedule.photons)
    readout = to_real(hermitian_part(lifted)) + 1j * to_real((lifted - dagger(lifted)) / 2j)
    whole = schedule.goal == "fock"

    def behind(exponents: Array) -> Array:
        amplitudes = np.exp(fock.patterns(schedule.modes, schedule.photons) @ exponents)
        moved = rho * np.outer(amplitudes, amplitudes.conj())
        return np.append(np.trace(moved).real, to_real(moved))[None]

    plane_shifts = {
        cause: [Shift(readout @ each, from_real(each) if whole else None) for each in changes]
        for cause, changes in plane_changes(data, behind).items()
    }
    return Estimate(
        values=readout @ to_real(rho),
        converged=converged,
        replicas=None if scattered is None else scattered @ readout.T,
        prediction=Prediction(data.counts, model.at(to_real(rho)).counts, fitted_variance),
        rho_fock=rho if whole else None,
        fock_replicas=from_real(scattered) if whole and scattered is not None else None,
        rank=None if options.rank == "free" else rank,
        plane_shifts=plane_shifts,
    )


class _FitsByRank:
    """The best state of each rank, fitted when it is first asked for."""

    def __init__(self, model: CountModel, size: int, progress: StageProgress) -> None:
        self._model, self._size, self._progress = model, size, progress
        self._events = float(model.counts.sum())
        # The gradient's tolerance follows its shot noise, which falls as 1 / sqrt(events).
        self._tolerance = float(np.clip(0.02 / np.sqrt(self._events), 1e-6, 1e-4))
        self._found: dict[int, tuple[Array, bool]] = {}
        self._found[size] = self._free = self._fit(np.eye(size) / size, size)

    def _fit(self, start: Array, rank: int) -> tuple[Array, bool]:
        def objective(rho: Array) -> tuple[float, Array]:
            self._progress("fitting the state", len(self._found), len(self._found) + 1)
            at = self._model.at(to_real(rho))
            gradient = from_real(-self._model.score(at) / self._events)
            return self._model.deviance(at) / (2 * self._events), gradient

        return minimise_over_states(objective, start, rank, self._tolerance)

    def _deviance(self, rho: Array) -> float:
        """2 (log L of the best state of any rank - log L of `rho`)."""
        own, best = (self._model.deviance(self._model.at(to_real(x))) for x in (rho, self._free[0]))
        return own - best

    def of_rank(self, rank: int) -> tuple[Array, bool]:
        """The best state of at most that `rank`, and whether its fit has converged.

        A low rank has local minima. So while the deviance is 2 d or more, the fit starts again from
        a random state drawn from the full-rank fit.
        """
        if rank not in self._found:
            size, rng = self._size, np.random.default_rng(rank)
            values, vectors = np.linalg.eigh(self._free[0])
            start, best = self._free[0], np.inf
            for _ in range(_RESTARTS if rank <= 2 else 1):
                found = self._fit(start, rank)
                if (deviance := self._deviance(found[0])) < best:
                    self._found[rank], best = found, deviance
                if best < 2 * size:
                    break
                draw = rng.normal(size=(size, rank, 2)) @ [1, 1j]
                factor = (vectors * np.sqrt(np.maximum(values, 0))) @ draw
                start = factor @ dagger(factor) / np.sum(np.abs(factor) ** 2)
        return self._found[rank]

    def choose_rank(self) -> int:
        """The rank r with the least AIC = deviance + 2 k (Akaike's information criterion).

        A state of rank r has k = 2 d r - r^2 - 1 parameters. At full rank, k counts only those that
        the schedule measures.
        """
        size = self._size
        measured = len(linearised(self._model, np.eye(size) / size, size)[1].variances)
        scores = {size: 2.0 * measured}
        for rank in range(1, size):
            penalty = 2.0 * (2 * size * rank - rank**2 - 1)
            if penalty >= min(scores.values()):
                break
            scores[rank] = penalty + self._deviance(self.of_rank(rank)[0])
        return min(scores, key=lambda rank: scores[rank])
