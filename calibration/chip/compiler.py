"""From wanted unitaries to heater powers, against a model of the chip's imperfections."""

from dataclasses import dataclass

import numpy as np

from calibration.chip.aims import BucketObjective, Objective, UnitaryObjective, predicted_transfers
from calibration.chip.model import ChipModel
from calibration.chip.undriven import starting_phases
from drivers.interfaces.device import Array, Wiring

# An error this small is lost in the drive's resolution.
_NEGLIGIBLE_ERROR = 1e-5
# Settings are ranked by error + this * (mean heater phase in rad). More trades accuracy for less
# heat.
_ERROR_PER_RADIAN = 1e-3
# Stages of (weight of the heat in the cost, steps): lower the heat, then regain the accuracy.
_COOLING = ((2e-4, 12), (2e-5, 6), (0.0, 16))
# A shorter form, for the many settings of a calibration, which need only resemble a run's.
_QUICK_COOLING = ((2e-4, 12), (0.0, 10))
# Starts for every target. Each may find a cooler setting, and each takes as long as the first.
_STARTS = 4
# With more modes than this, a target gets one start: more would take longer than they are worth.
_MAX_MODES_FOR_RESTARTS = 8
# Further starts for targets outside the tolerance. It bounds the time spent on an impossible one.
_MORE_STARTS = 12
# Entries of the Jacobian in one batch (32 MB). Fewer save memory, but need more batches.
_SLOPES_IN_MEMORY = 4_000_000
# Levenberg-Marquardt damping. At the maximum the steps are too short to help, so the search stops.
# The minimum keeps the equations solvable, though many phases have no effect.
_FIRST_DAMPING, _MIN_DAMPING, _MAX_DAMPING = 2e-3, 1e-8, 1e3


@dataclass(frozen=True)
class Compiled:
    """Heater powers `power_mw` (batch, heaters), with the predicted `error` and `transfer`."""

    power_mw: Array
    error: Array
    transfer: Array


def compile_unitaries(
    model: ChipModel, unitaries: Array, most_mw: Array, phases: Array | None = None
) -> Array:
    """Powers (batch, heaters) that come closest to whole unitaries, up to output phases.

    Args:
        model: The chip.
        unitaries: The targets (batch, modes, modes).
        most_mw: Each heater's power limit.
        phases: Those to start from, if not the `starting_phases`.
    """
    if phases is None:
        phases = starting_phases(model, unitaries)
    optimiser = _Optimiser(model, UnitaryObjective(model, unitaries), most_mw, 2 * model.modes**2)
    start = model.powers_for(phases, most_mw)
    return optimiser.improve(start, np.arange(len(start)), ((0.0, 25),), wrap=True)[0]


def compile_buckets(
    model: ChipModel,
    unitaries: Array,
    wiring: Wiring,
    most_mw: Array,
    tolerance: float,
    quickly: bool = False,
) -> Compiled:
    """Powers that give the buckets the statistics of `unitaries`, with as little heat as possible.

    A rotation within a bucket's ports, or among the unlit inputs, does not change those statistics.
    So the search is restarted from several such rotations, and the best result is kept.

    Args:
        model: The chip.
        unitaries: The targets (batch, modes, modes).
        wiring: The lit inputs, and the outputs of each bucket.
        most_mw: Each heater's power limit.
        tolerance: Targets with a larger `BucketObjective` error get more starts.
        quickly: Take one start, and fewer steps.
    """
    objective = BucketObjective(model, wiring, unitaries)
    optimiser = _Optimiser(model, objective, most_mw, len(wiring.buckets) * len(wiring.inputs) ** 2)
    rng = np.random.default_rng(0)
    best = np.zeros((len(unitaries), len(most_mw)))
    errors, scores = np.full((2, len(unitaries)), np.inf)
    targets = np.arange(len(unitaries))
    starts = _STARTS if model.modes <= _MAX_MODES_FOR_RESTARTS and not quickly else 1
    cooling = _QUICK_COOLING if quickly else _COOLING
    for start in range(starts + _MORE_STARTS):
        if start >= starts:
            targets = np.flatnonzero(errors > tolerance)
            if not len(targets):
                break
        equivalent = equivalent_unitaries(unitaries[targets], wiring, rng) if start else unitaries
        powers = model.powers_for(starting_phases(model, equivalent, rng), most_mw)
        accurate = optimiser.improve(powers, targets, ((0.0, 12),), wrap=True)
        cooled = optimiser.improve(accurate[0], targets, cooling, wrap=False)
        for powers, error in (accurate, cooled):
            score = error + _ERROR_PER_RADIAN * optimiser.radians(powers).mean(axis=1)
            better = score < scores[targets]
            best[targets[better]] = powers[better]
            errors[targets[better]] = error[better]
            scores[targets[better]] = score[better]
    return Compiled(best, errors, predicted_transfers(model, wiring, best))


def equivalent_unitaries(unitaries: Array, wiring: Wiring, rng: np.random.Generator) -> Array:
    """Other unitaries that give the buckets the same statistics as `unitaries`.

    `rng` draws one rotation within each bucket of `wiring`, and one among its unlit inputs.
    """

    def rotation(size: int) -> Array:
        return np.asarray(np.linalg.qr(rng.normal(size=(size, size, 2)) @ [1, 1j])[0])

    turned = unitaries.copy()
    for ports in map(list, wiring.buckets):
        turned[:, ports] = rotation(len(ports)) @ turned[:, ports]
    if unlit := [port for port in range(turned.shape[-1]) if port not in wiring.inputs]:
        turned[:, :, unlit] = turned[:, :, unlit] @ rotation(len(unlit))
    return turned


class _Optimiser:
    """Levenberg-Marquardt within the heaters' range, for many targets at once.

    It minimises |r|^2 / 2 + heat_weight sum(x), where r are the objective's residuals, and x_h =
    rad_per_mw[h, h] P_h is the phase in rad that heater h gives itself.
    """

    def __init__(
        self, model: ChipModel, objective: Objective, most_mw: Array, residuals: int
    ) -> None:
        self._model, self._objective = model, objective
        self._most_mw = most_mw * model.live
        self._gain = np.diag(model.rad_per_mw)
        # A small correction to the slopes, for which single precision is ample and twice as fast.
        self._crosstalk = (model.rad_per_mw / self._gain - np.eye(len(most_mw))).astype(np.float32)
        self._batch = max(1, _SLOPES_IN_MEMORY // (len(most_mw) * residuals))

    def radians(self, powers: Array) -> Array:
        return np.asarray(powers * self._gain)

    def improve(
        self, powers: Array, targets: Array, stages: tuple[tuple[float, int], ...], wrap: bool
    ) -> tuple[Array, Array]:
        """Better powers and their errors. With `wrap`, a heater may jump by 2 pi at its ends."""
        powers = powers.copy()
        for start in range(0, len(powers), self._batch):
            part = slice(start, start + self._batch)
            for heat_weight, steps in stages:
                self._descend(powers[part], targets[part], heat_weight, steps, wrap)
        residuals = self._objective.residuals(self._model.phases(powers), targets)
        return powers, np.linalg.norm(residuals, axis=1)

    def _cost(self, powers: Array, targets: Array, heat_weight: float) -> tuple[Array, Array]:
        residuals = self._objective.residuals(self._model.phases(powers), targets)
        heat = self.radians(powers).sum(axis=1)
        return residuals, (residuals**2).sum(axis=1) / 2 + heat_weight * heat

    def _descend(
        self, powers: Array, targets: Array, heat_weight: float, steps: int, wrap: bool
    ) -> None:
        model = self._model
        residuals, cost = self._cost(powers, targets, heat_weight)
        damping = np.full(len(powers), _FIRST_DAMPING)
        for _ in range(steps):
            active = np.flatnonzero((cost > _NEGLIGIBLE_ERROR**2 / 2) & (damping < _MAX_DAMPING))
            if not len(active):
                return
            step = self._step(
                powers[active],
                targets[active],
                residuals[active],
                heat_weight,
                damping[active],
                wrap,
            )
            moved = powers[active] + step / self._gain
            if wrap:
                trial = model.powers_for(model.phases(moved), self._most_mw)
            else:
                trial = np.clip(moved, 0, self._most_mw)
            new_residuals, new_cost = self._cost(trial, targets[active], heat_weight)
            better = new_cost < cost[active]
            powers[active[better]] = trial[better]
            residuals[active[better]] = new_residuals[better]
            cost[active[better]] = new_cost[better]
            damping[active] = np.maximum(damping[active] * np.where(better, 0.4, 6), _MIN_DAMPING)

    def _step(
        self,
        powers: Array,
        targets: Array,
        residuals: Array,
        heat_weight: float,
        damping: Array,
        wrap: bool,
    ) -> Array:
        """Solve (J^T J + damping) dx = -(J^T r + heat_weight) for dx (batch, heaters), in rad.

        Without `wrap`, a heater that would leave its range is held. With more heaters than
        residuals, the Woodbury identity gives a smaller system.
        """
        model = self._model
        slopes = self._objective.slopes(model.phases(powers), targets)
        if model.has_crosstalk:
            slopes += np.tensordot(self._crosstalk, slopes.astype(np.float32), (0, 1)).swapaxes(
                0, 1
            )
        gradient = (slopes @ residuals[..., None])[..., 0] + heat_weight
        blocked = ((powers <= 0) & (gradient > 0)) | ((powers >= self._most_mw) & (gradient < 0))
        free = model.live & (wrap | ~blocked)
        slopes *= free[..., None]
        gradient = (gradient * free)[..., None]
        jacobian = slopes.swapaxes(1, 2)
        damping = damping[:, None, None]
        heaters, size = slopes.shape[1:]
        if heaters <= size:
            step = np.linalg.solve(slopes @ jacobian + damping * np.eye(heaters), gradient)
        else:
            small = np.linalg.solve(jacobian @ slopes + damping * np.eye(size), jacobian @ gradient)
            step = (gradient - slopes @ small) / damping
        return np.asarray(-step[..., 0])
