"""The compiler's least-squares objectives: residuals, and their derivatives by heater phase."""

from abc import ABC, abstractmethod
from dataclasses import replace

import numpy as np

from calibration.chip.model import ChipModel
from calibration.mesh.propagation import Circuit
from drivers.interfaces.device import Array, Wiring


def _dagger(matrices: Array) -> Array:
    return matrices.conj().swapaxes(-1, -2)


class Objective(ABC):
    """A batch of targets. `targets` has the index of the target for each row of `phases`."""

    @abstractmethod
    def residuals(self, phases: Array, targets: Array) -> Array:
        """The residuals (batch, residuals), scaled so that their norm is the setting's error."""

    @abstractmethod
    def slopes(self, phases: Array, targets: Array) -> Array:
        """The Jacobian (batch, heaters, residuals) of the residuals by the heater phases."""


def bucket_transmission(model: ChipModel, wiring: Wiring) -> Array:
    """The mean power transmission of each bucket's output ports, relative to the best bucket."""
    means = np.array([np.mean(model.circuit.outputs[list(b)] ** 2) for b in wiring.buckets])
    return np.asarray(means / means.max())


def without_port_losses(model: ChipModel, wiring: Wiring) -> Circuit:
    """The chip's circuit without those port losses that the cells should not compensate.

    Each bucket's mean output loss is removed, since it counts as part of the bucket's efficiency.
    Input losses are removed, since they filter the state before any cell: the targets allow for
    them.
    """
    outputs = model.circuit.outputs.copy()
    for ports in map(list, wiring.buckets):
        outputs[ports] /= np.sqrt(np.mean(outputs[ports] ** 2))
    return replace(model.circuit, inputs=np.ones(model.modes), outputs=outputs)


def predicted_transfers(model: ChipModel, wiring: Wiring, power_mw: Array) -> Array:
    """The transfer matrices T (batch, outputs, M) that `model` predicts at `power_mw`.

    The columns are the M inputs of `wiring`, with their losses. T is scaled so that the mean
    transmission into the buckets is 1: the sum of |T|^2 over the buckets' outputs is M.
    """
    inputs = list(wiring.inputs)
    outputs = [port for ports in wiring.buckets for port in ports]
    light = np.diag(model.circuit.inputs)[:, inputs]
    out = without_port_losses(model, wiring).propagate(model.phases(power_mw), light)
    transmission = np.sum(np.abs(out[:, outputs]) ** 2, axis=(1, 2)) / len(inputs)
    return np.asarray(out / np.sqrt(transmission)[:, None, None])


class BucketObjective(Objective):
    """Match each bucket's effect E_b = T_b^dagger T_b (M, M) to that of `unitaries`.

    T_b is the part of the matrix of `model` from the M inputs of `wiring` to bucket b. A common
    factor is lost in post-selection, so each set is divided by its s = sum_b tr(E_b) / M. Then

        error = sqrt(sum_b ||E_b / s - (E_b / s)_wanted||^2 / M),  in the Frobenius norm.
    """

    def __init__(self, model: ChipModel, wiring: Wiring, unitaries: Array) -> None:
        self.circuit = without_port_losses(model, wiring)
        self.light = np.eye(model.modes)[:, wiring.inputs]
        self._buckets = [list(ports) for ports in wiring.buckets]
        self._modes = len(wiring.inputs)
        self._mean_trace = np.tile(np.eye(self._modes).ravel(), len(self._buckets)) / self._modes
        wanted = self._effects(unitaries @ self.light)
        # A target may send light past the buckets. The rounding keeps all others exactly as given.
        self._wanted = wanted / (wanted @ self._mean_trace).round(12)[:, None]

    def _effects(self, out: Array) -> Array:
        """The effects of all buckets in one real row. Re E + Im E has the norm of a Hermitian E."""
        effects = np.stack([_dagger(out[:, b]) @ out[:, b] for b in self._buckets], axis=1)
        return np.asarray((effects.real + effects.imag).reshape(len(out), -1))

    def residuals(self, phases: Array, targets: Array) -> Array:
        found = self._effects(self.circuit.propagate(phases, self.light))
        scaled = found / (found @ self._mean_trace)[:, None]
        return np.asarray((scaled - self._wanted[targets]) / np.sqrt(self._modes))

    def slopes(self, phases: Array, targets: Array) -> Array:
        trace = self.circuit.trace(phases, self.light)
        onward, inside = trace.at(self.circuit.layout.gauge.segments)
        left = np.stack([onward[..., b] @ trace.out[:, b].conj() for b in self._buckets], 2)
        # dE = half + half^dagger, with half = i outer(left, inside). Packed as in `_effects`, that
        # is a product of two real matrices of rank 4.
        effects = self._effects(trace.out)
        scale = (effects @ self._mean_trace)[:, None, None]
        inside = inside[:, :, None] / (scale[..., None] * np.sqrt(self._modes))
        first, second = np.empty((2, *left.shape[:-1], 4, self._modes))
        first[..., 0, :] = second[..., 2, :] = -left.imag
        first[..., 1, :] = second[..., 3, :] = left.real
        second[..., 0, :] = inside.real + inside.imag
        first[..., 2, :] = second[..., 1, :] = inside.real - inside.imag
        first[..., 3, :] = -second[..., 0, :]
        jacobian = (first.swapaxes(-1, -2) @ second).reshape(*phases.shape, -1)
        # The quotient rule for E / s.
        jacobian -= (jacobian @ self._mean_trace)[..., None] * (effects[:, None] / scale)
        return np.asarray(jacobian)


class UnitaryObjective(Objective):
    """Match the whole of `unitaries`, up to output phases and port losses.

    The residuals are the real and imaginary parts of the off-diagonal entries of T U^dagger / (t
    sqrt(modes)), where t is the amplitude transmission of modes - 1 cells.
    """

    def __init__(self, model: ChipModel, unitaries: Array) -> None:
        ones = np.ones(model.modes)
        scale = model.circuit.cells[0] ** (model.modes - 1) * np.sqrt(model.modes)
        self._circuit = replace(model.circuit, inputs=ones, outputs=ones / scale)
        self._inverses = _dagger(unitaries)
        self._off_diagonal = ~np.eye(model.modes, dtype=bool)

    def _flat(self, matrices: Array) -> Array:
        return np.ascontiguousarray(matrices[..., self._off_diagonal]).view(float)

    def residuals(self, phases: Array, targets: Array) -> Array:
        return self._flat(self._circuit.propagate(phases, self._inverses[targets]))

    def slopes(self, phases: Array, targets: Array) -> Array:
        trace = self._circuit.trace(phases, self._inverses[targets])
        onward, inside = trace.at(self._circuit.layout.gauge.segments)
        return self._flat(1j * onward[..., None] * inside[..., None, :])
