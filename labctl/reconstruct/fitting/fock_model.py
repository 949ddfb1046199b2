"""The likelihood of every recorded outcome, over the Fock-space state of identical photons."""

import numpy as np

from labctl.errors import InputError
from labctl.physics import fock
from labctl.physics.density import from_real, to_real
from labctl.physics.detection import effects_of
from labctl.physics.fock import Array, dagger
from labctl.physics.linear_algebra import principal_axes
from labctl.reconstruct.data import Data
from labctl.reconstruct.fitting.family_model import FamilyModel
from labctl.reconstruct.fitting.likelihood import VARIANCE_FLOOR
from labctl.reconstruct.fitting.physical_state import Metric
from labctl.schedules import Schedule

# The model then holds 480 MB, and `linearise` needs copies of that size.
_MAX_ELEMENTS = 60_000_000
# Operators are built for this many at once: more need more memory, and fewer take longer.
_CHUNK_CONFIGURATIONS = 64


def require_size(schedule: Schedule) -> None:
    """Refuse a problem whose measurement operators would not fit in memory."""
    size = fock.dimension(schedule.modes, schedule.photons)
    elements = len(schedule) * len(schedule.outcomes) * size**2
    if elements > _MAX_ELEMENTS:
        raise InputError(
            f"fock-mle is limited to {_MAX_ELEMENTS:,} for configurations x outcomes x "
            f"dimension^2, and this is {elements:,}; counts-mle has no such limit"
        )


def require_schedule_determined(data: Data) -> None:
    """Refuse counts that do not determine all that their schedule is meant to measure."""
    model = FockModel if data.schedule.goal == "fock" else FamilyModel
    model(data).require_determined()


def _operators(data: Data, which: Array) -> Array:
    """The measurement operators (configurations, outcomes, dimension, dimension)."""
    schedule, photons = data.schedule, data.schedule.photons
    if data.effects is not None:
        effects = data.effects[which]
    elif schedule.has_norm:
        effects = effects_of(schedule.transfers(which), schedule.ports)
    else:
        bases = fock.lift(schedule.bases[schedule.family[which]], photons)[:, None]
        return np.asarray((bases * schedule.design(which)[:, :, None]) @ dagger(bases))
    if schedule.is_direct:
        eigenvalues, vectors = np.linalg.eigh(effects)
        rows = fock.lift(np.sqrt(eigenvalues[..., -1:]) * vectors[..., -1].conj(), photons)
        return np.asarray(rows.conj()[..., None] * rows[..., None, :])
    # The operator for n_b is the coefficient of z^n_b in G(E_A + z E_B). A discrete Fourier
    # transform over the N + 1 roots of unity extracts it.
    z = np.exp(2j * np.pi * np.arange(photons + 1) / (photons + 1))[:, None, None]
    lifted = fock.lift(effects[:, :1] + z * effects[:, 1:], photons)
    return np.asarray(np.fft.fft(lifted, axis=1) / (photons + 1))


class FockModel:
    """The expected counts of each measured configuration, as a function of rho (d, d).

        expected = true events * w / sum(w) + false events,    w = rows @ to_real(rho)

    `rows` (measured configurations, outcomes, d^2) are the measurement operators in real
    coordinates, with the detectors' response.
    """

    def __init__(self, data: Data) -> None:
        require_size(data.schedule)
        self.data = data
        self.measured = np.flatnonzero(data.totals)
        self.size = fock.dimension(data.schedule.modes, data.schedule.photons)
        self.counts = data.counts[self.measured]
        self.events = float(data.totals.sum())
        self._totals = self.counts.sum(axis=1, keepdims=True)
        self._true_totals = data.true_totals[self.measured, None]
        self._false = data.false_counts[self.measured]
        self.rows = np.empty((*self.counts.shape, self.size**2))
        for start in range(0, len(self.measured), _CHUNK_CONFIGURATIONS):
            found = to_real(_operators(data, self.measured[start : start + _CHUNK_CONFIGURATIONS]))
            self.rows[start : start + _CHUNK_CONFIGURATIONS] = data.response @ found
        self._flat = self.rows.reshape(-1, self.size**2)
        self._log_frequency = np.log(np.maximum(self.counts / self._totals, 1e-300))

    def _chances(self, rho: Array) -> tuple[Array, Array]:
        weights = np.maximum(self._flat @ to_real(rho), 1e-15).reshape(self.counts.shape)
        norm = weights.sum(axis=1, keepdims=True)
        return weights / norm, norm

    def objective(self, rho: Array) -> tuple[float, Array]:
        """The negative log likelihood per event, and its Hermitian gradient by rho.

        The value is sum(counts ln(counts / expected)) / events, which is 0 for a perfect fit.
        """
        chances, norm = self._chances(rho)
        expected = self._expected(chances)
        value = np.sum(self.counts * (self._log_frequency - np.log(expected / self._totals)))
        ratio = self._true_totals * self.counts / expected
        by_weight = (np.sum(ratio * chances, axis=1, keepdims=True) - ratio) / (norm * self.events)
        return float(value / self.events), from_real(by_weight.ravel() @ self._flat)

    def _expected(self, chances: Array) -> Array:
        true = self._true_totals * chances
        return np.asarray(np.maximum(true + self._false, true / 2))

    def linearise(self, rho: Array, rank: int) -> tuple[Array, Array, Metric]:
        """The expected counts at `rho`, the variance of each fitted count, and the errors of rho.

        With J the derivatives of the counts and W = 1 / expected, the covariance C is the
        pseudo-inverse of the Fisher information J^T W J. The fitted variances are diag(J C J^T). J
        keeps only the changes of rho that preserve its `rank` to first order.
        """
        chances, norm = self._chances(rho)
        expected = self._expected(chances)
        std = np.sqrt(np.maximum(expected, VARIANCE_FLOOR))
        slopes = self.rows - chances[..., None] * self.rows.sum(axis=1, keepdims=True)
        slopes *= (self._true_totals / norm / std)[..., None]
        slopes = slopes.reshape(self._flat.shape)
        if rank < self.size:
            null = np.linalg.eigh(rho)[1][:, :-rank]
            outside = null @ dagger(null)
            for part in np.array_split(slopes, 1 + len(slopes) // 256):
                part -= to_real(outside @ from_real(part) @ outside)
        information, axes = principal_axes(slopes)
        leverage = ((slopes @ axes.T) ** 2 @ (1 / information)).reshape(expected.shape)
        whole = np.zeros((2, *self.data.counts.shape))
        whole[:, self.measured] = expected, leverage * std**2
        return whole[0], whole[1], Metric(1 / information, axes)

    def require_determined(self) -> None:
        """Refuse counts that do not determine all that the schedule is meant to measure."""
        schedule = self.data.schedule
        if schedule.goal != "fock":
            FamilyModel(self.data).require_determined()
            return
        found = 0
        if len(self.measured):
            found = len(self.linearise(np.eye(self.size) / self.size, self.size)[2].variances)
        if found < self.size**2 - 1:
            raise InputError(
                f"the state is not determined: {len(self.measured)} of {len(schedule)} "
                f"configurations, with these detectors, fix {found} of its "
                f"{self.size**2 - 1} parameters"
            )
