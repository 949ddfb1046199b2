"""From wanted unitaries to heater powers, against a model of the chip's imperfections."""

from dataclasses import dataclass

import numpy as np

from calibration.chip.aims import Aim, BucketAim, UnitaryAim, predicted_transfers
from calibration.chip.model import ChipModel
from calibration.mesh.clements import decompose
from calibration.mesh.propagation import Circuit, input_side_heaters, physical_phases
from drivers.interfaces.device import Array, Wiring

# An error this small is lost in the drive's resolution.
_GOOD_ENOUGH = 1e-5
# How much error a mean of one radian less on the heaters is worth.
_ERROR_PER_RADIAN = 1e-3
# (weight of the heat in the cost, steps): cool down first, then regain the accuracy.
_COOLING = ((2e-4, 12), (2e-5, 6), (0.0, 16))
_QUICK_COOLING = ((2e-4, 12), (0.0, 10))
_STARTS = 4
_MORE_STARTS = 12
_SLOPES_IN_MEMORY = 4_000_000


@dataclass(frozen=True)
class Compiled:
    """`power_mw` (batch, heaters), and the `error` and `transfer` that the model predicts."""

    power_mw: Array
    error: Array
    transfer: Array


def ideal_phases(unitaries: Array) -> Array:
    """The heater phases that make `unitaries` on perfect couplers."""
    mesh = decompose(unitaries)
    return physical_phases(mesh.theta, mesh.phi, mesh.modes)


def with_inputs_left_be(model: ChipModel, unitaries: Array) -> tuple[ChipModel, Array]:
    """A model and targets that ask nothing of the input-side heaters which are not driven."""
    idle = [h for h in input_side_heaters(model.modes) if h in model.held and h not in model.dead]
    if not idle:
        return model, unitaries
    response, phases = model.rad_per_mw.copy(), ideal_phases(unitaries)
    unseen = [h for h in idle if h < model.modes - 1 and not model.input_phases_known]
    response[unseen] *= np.eye(len(response))[unseen]
    for _ in range(3):
        powers = model.powers_for(phases, np.full(len(response), np.inf))
        phases[:, idle] = (model.offset_rad + powers @ response.T)[:, idle]
    perfect = Circuit.perfect(model.modes)
    return model.changed(rad_per_mw=response), perfect.propagate(phases, np.eye(model.modes))


def compile_unitaries(model: ChipModel, unitaries: Array, most_mw: Array) -> Array:
    """Powers (batch, heaters) that come closest to whole unitaries, up to output phases."""
    search = _Search(model, UnitaryAim(model, unitaries), most_mw, 2 * model.modes**2)
    start = model.powers_for(ideal_phases(unitaries), most_mw)
    return search.improve(start, np.arange(len(start)), ((0.0, 25),), wrap=True)[0]


def compile_buckets(
    model: ChipModel,
    unitaries: Array,
    wiring: Wiring,
    most_mw: Array,
    tolerance: float,
    quickly: bool = False,
) -> Compiled:
    """Powers that give the buckets the statistics of `unitaries`, with as little heat as found.

    Any rotation within a bucket's ports, and of the unlit inputs, leaves those statistics alone.
    Each start takes another such rotation; targets still past `tolerance` get more starts.
    `quickly` takes one start, and fewer steps.
    """
    aim = BucketAim(model, wiring, unitaries)
    search = _Search(model, aim, most_mw, len(wiring.buckets) * len(wiring.inputs) ** 2)
    rng = np.random.default_rng(0)
    best = np.zeros((len(unitaries), len(most_mw)))
    errors, scores = np.full((2, len(unitaries)), np.inf)
    which = np.arange(len(unitaries))
    # On a large chip the search for a cooler setting would take longer than it is worth.
    starts = _STARTS if model.modes <= 8 and not quickly else 1
    cooling = _QUICK_COOLING if quickly else _COOLING
    for start in range(starts + _MORE_STARTS):
        if start >= starts and not len(which := np.flatnonzero(errors > tolerance)):
            break
        turned = rotated(unitaries[which], wiring, rng) if start else unitaries
        powers = model.powers_for(ideal_phases(turned), most_mw)
        reached = search.improve(powers, which, ((0.0, 12),), wrap=True)
        for powers, found in (reached, search.improve(reached[0], which, cooling, wrap=False)):
            score = found + _ERROR_PER_RADIAN * search.radians(powers).mean(axis=1)
            better = score < scores[which]
            for kept, new in ((best, powers), (errors, found), (scores, score)):
                kept[which[better]] = new[better]
    return Compiled(best, errors, predicted_transfers(model, wiring, best))


def rotated(unitaries: Array, wiring: Wiring, rng: np.random.Generator) -> Array:
    """`unitaries` with one random rotation within each bucket, and one of the unlit inputs."""

    def rotation(size: int) -> Array:
        return np.asarray(np.linalg.qr(rng.normal(size=(size, size, 2)) @ [1, 1j])[0])

    turned = unitaries.copy()
    for ports in map(list, wiring.buckets):
        turned[:, ports] = rotation(len(ports)) @ turned[:, ports]
    if unlit := [port for port in range(turned.shape[-1]) if port not in wiring.inputs]:
        turned[:, :, unlit] = turned[:, :, unlit] @ rotation(len(unlit))
    return turned


class _Search:
    """Levenberg-Marquardt within the heaters' range, for many targets at once."""

    def __init__(self, model: ChipModel, aim: Aim, most_mw: Array, residuals: int) -> None:
        self._model, self._aim = model, aim
        self._most = most_mw * model.live
        self._gain = np.diag(model.rad_per_mw)
        self._batch = max(1, _SLOPES_IN_MEMORY // (len(most_mw) * residuals))

    def radians(self, powers: Array) -> Array:
        return np.asarray(powers * self._gain)

    def improve(
        self, powers: Array, which: Array, stages: tuple[tuple[float, int], ...], wrap: bool
    ) -> tuple[Array, Array]:
        """Better powers and their errors. With `wrap`, a heater may jump by 2 pi at its ends."""
        powers = powers.copy()
        for start in range(0, len(powers), self._batch):
            part = slice(start, start + self._batch)
            for weight, steps in stages:
                self._descend(powers[part], which[part], weight, steps, wrap)
        residuals = self._aim.residuals(self._model.phases(powers), which)
        return powers, np.linalg.norm(residuals, axis=1)

    def _cost(self, powers: Array, which: Array, weight: float) -> tuple[Array, Array]:
        residuals = self._aim.residuals(self._model.phases(powers), which)
        heat = self.radians(powers).sum(axis=1)
        return residuals, (residuals**2).sum(axis=1) / 2 + weight * heat

    def _descend(self, powers: Array, which: Array, weight: float, steps: int, wrap: bool) -> None:
        model = self._model
        residuals, cost = self._cost(powers, which, weight)
        damping = np.full(len(powers), 2e-3)
        for _ in range(steps):
            busy = np.flatnonzero((cost > _GOOD_ENOUGH**2 / 2) & (damping < 1e3))
            if not len(busy):
                return
            step = self._step(
                powers[busy], which[busy], residuals[busy], weight, damping[busy], wrap
            )
            moved = powers[busy] + step / self._gain
            if wrap:
                trial = model.powers_for(model.phases(moved), self._most)
            else:
                trial = np.clip(moved, 0, self._most)
            new_residuals, new_cost = self._cost(trial, which[busy], weight)
            better = new_cost < cost[busy]
            for kept, new in ((powers, trial), (residuals, new_residuals), (cost, new_cost)):
                kept[busy[better]] = new[better]
            damping[busy] = np.maximum(damping[busy] * np.where(better, 0.4, 6), 1e-8)

    def _step(
        self,
        powers: Array,
        which: Array,
        residuals: Array,
        weight: float,
        damping: Array,
        wrap: bool,
    ) -> Array:
        model = self._model
        slopes = self._aim.slopes(model.phases(powers), which)
        if model.has_crosstalk:
            slopes = (model.rad_per_mw / self._gain).T @ slopes
        gradient = (slopes @ residuals[..., None])[..., 0] + weight
        blocked = ((powers <= 0) & (gradient > 0)) | ((powers >= self._most) & (gradient < 0))
        free = model.live & (wrap | ~blocked)
        slopes, gradient = slopes * free[..., None], (gradient * free)[..., None]
        across, damping = slopes.swapaxes(1, 2), damping[:, None, None]
        heaters, size = slopes.shape[1:]
        if heaters <= size:
            step = np.linalg.solve(slopes @ across + damping * np.eye(heaters), gradient)
        else:
            small = np.linalg.solve(across @ slopes + damping * np.eye(size), across @ gradient)
            step = (gradient - slopes @ small) / damping
        return np.asarray(-step[..., 0])
