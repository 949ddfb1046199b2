"""Maximum likelihood over the Fock-space state, with its rank fixed, free or chosen by AIC."""

import numpy as np

from labctl.errors import InputError
from labctl.physics import fock
from labctl.physics.density import from_real, hermitian_part, nearest_state, to_real
from labctl.physics.fock import Array, dagger
from labctl.reconstruct.data import Data, Options
from labctl.reconstruct.errors.plane import as_shifts, fock_changes
from labctl.reconstruct.estimate import Estimate, Prediction, Shift
from labctl.reconstruct.fitting.fock_model import FockModel
from labctl.reconstruct.fitting.physical_state import minimise_over_states

_RESTARTS = 8
_LARGE = 30


def fock_mle(data: Data, options: Options) -> Estimate:
    """It assumes identical photons, and uses the calibrated matrices where the run has them."""
    model, rng = FockModel(data), np.random.default_rng(options.seed)
    model.require_determined()
    size, schedule = model.size, data.schedule
    if isinstance(options.rank, int) and not 1 <= options.rank <= size:
        raise InputError(f"the rank must be from 1 to the Fock dimension, {size}")
    fit = _Fit(model)
    rank = size if options.rank == "free" else options.rank
    rank = fit.choose_rank() if isinstance(rank, str) else rank
    rho, converged = fit.of_rank(rank)
    used = int(np.sum(np.linalg.eigvalsh(rho) > 0.1 / model.events))
    expected, absorbed, metric = model.linearise(rho, max(used, 1))
    scattered = None
    if options.samples:
        samples = options.samples if size <= _LARGE else min(options.samples, 100)
        if rank < size:
            scattered = to_real(nearest_state(from_real(to_real(rho) + metric.noise(samples, rng))))
        else:
            if used < size:
                metric = model.linearise(rho, size)[2]
            scattered = metric.project(to_real(rho) + metric.noise(samples, rng))[0]
    lifted = fock.lift(schedule.observables, schedule.photons)
    readout = to_real(hermitian_part(lifted)) + 1j * to_real((lifted - dagger(lifted)) / 2j)
    whole = schedule.goal == "fock"
    plane_shifts = as_shifts(
        fock_changes(data, rho),
        lambda change: Shift(readout @ to_real(change), change if whole else None),
    )
    return Estimate(
        values=readout @ to_real(rho),
        converged=converged,
        replicas=None if scattered is None else scattered @ readout.T,
        prediction=Prediction(data.counts, expected, absorbed),
        rho_fock=rho if whole else None,
        fock_replicas=from_real(scattered) if whole and scattered is not None else None,
        rank=None if options.rank == "free" else rank,
        plane_shifts=plane_shifts,
    )


class _Fit:
    def __init__(self, model: FockModel) -> None:
        self._model, size = model, model.size
        self._tolerance = float(np.clip(0.02 / np.sqrt(model.events), 1e-6, 1e-4))
        self._free = minimise_over_states(
            model.objective, np.eye(size) / size, None, self._tolerance
        )
        self._found = {size: self._free}

    def _deviance(self, rho: Array) -> float:
        """What a state loses against the best one of any rank."""
        objective = self._model.objective
        return 2 * self._model.events * (objective(rho)[0] - objective(self._free[0])[0])

    def of_rank(self, rank: int) -> tuple[Array, bool]:
        """A low rank has false minima, so a poor fit is tried again from other starts."""
        if rank not in self._found:
            size, rng = self._model.size, np.random.default_rng(rank)
            values, vectors = np.linalg.eigh(self._free[0])
            start, best = self._free[0], np.inf
            for _ in range(_RESTARTS if rank <= 2 else 1):
                found = minimise_over_states(self._model.objective, start, rank, self._tolerance)
                if (deviance := self._deviance(found[0])) < best:
                    self._found[rank], best = found, deviance
                if best < 2 * size:
                    break
                draw = rng.normal(size=(size, rank, 2)) @ [1, 1j]
                factor = (vectors * np.sqrt(np.maximum(values, 0))) @ draw
                start = factor @ dagger(factor) / np.sum(np.abs(factor) ** 2)
        return self._found[rank]

    def choose_rank(self) -> int:
        """The rank with the least AIC. Parameters that the schedule cannot see are not counted."""
        size = self._model.size
        seen = len(self._model.linearise(np.eye(size) / size, size)[2].variances)
        scores = {size: 2.0 * seen}
        for rank in range(1, size):
            penalty = 2.0 * (2 * size * rank - rank**2 - 1)
            if penalty >= min(scores.values()):
                break
            scores[rank] = penalty + self._deviance(self.of_rank(rank)[0])
        return min(scores, key=lambda rank: scores[rank])
