"""What a setting has to achieve, as residuals with their derivatives by the heater phases."""

from abc import ABC, abstractmethod
from dataclasses import replace

import numpy as np

from calibration.chip.model import ChipModel
from calibration.mesh.propagation import Circuit
from drivers.interfaces.device import Array, Wiring


def _dagger(matrices: Array) -> Array:
    return matrices.conj().swapaxes(-1, -2)


class Aim(ABC):
    """A batch of targets. `which` picks the target of each row of `phases`."""

    @abstractmethod
    def residuals(self, phases: Array, which: Array) -> Array:
        """(batch, residuals), scaled so that their norm is the error."""

    @abstractmethod
    def slopes(self, phases: Array, which: Array) -> Array:
        """(batch, heaters, residuals)."""


def bucket_transmission(model: ChipModel, wiring: Wiring) -> Array:
    """The mean power transmission of each bucket's output ports, relative to the best bucket."""
    means = np.array([np.mean(model.circuit.outputs[list(b)] ** 2) for b in wiring.buckets])
    return np.asarray(means / means.max())


def balanced(model: ChipModel, wiring: Wiring) -> Circuit:
    """The chip without the losses of its ports, as far as no cell should make up for them.

    Each bucket's mean output loss belongs to its efficiency. The inputs' losses filter the state
    before any cell, so it is for the targets to allow for them.
    """
    outputs = model.circuit.outputs.copy()
    for ports in map(list, wiring.buckets):
        outputs[ports] /= np.sqrt(np.mean(outputs[ports] ** 2))
    return replace(model.circuit, inputs=np.ones(model.modes), outputs=outputs)


def predicted_transfers(model: ChipModel, wiring: Wiring, power_mw: Array) -> Array:
    """The matrices (batch, outputs, M), input losses included, with mean transmission 1."""
    inputs, outputs = list(wiring.inputs), [port for ports in wiring.buckets for port in ports]
    light = np.diag(model.circuit.inputs)[:, inputs]
    out = balanced(model, wiring).propagate(model.phases(power_mw), light)
    passed = np.sum(np.abs(out[:, outputs]) ** 2, axis=(1, 2)) / len(inputs)
    return np.asarray(out / np.sqrt(passed)[:, None, None])


class BucketAim(Aim):
    """The T_b^dagger T_b of `unitaries`, up to one common factor, which post-selection removes.

    The error is the Frobenius distance, over all buckets, divided by sqrt(M).
    """

    def __init__(self, model: ChipModel, wiring: Wiring, unitaries: Array) -> None:
        self.circuit = balanced(model, wiring)
        self.light = np.eye(model.modes)[:, wiring.inputs]
        self._buckets = [list(ports) for ports in wiring.buckets]
        self._modes = len(wiring.inputs)
        self._trace = np.tile(np.eye(self._modes).ravel(), len(self._buckets)) / self._modes
        wanted = self._effects(unitaries @ self.light)
        # A target may send light past the buckets. The rounding keeps all others exactly as given.
        self._wanted = wanted / (wanted @ self._trace).round(12)[:, None]

    def _effects(self, out: Array) -> Array:
        effects = np.stack([_dagger(out[:, b]) @ out[:, b] for b in self._buckets], axis=1)
        return np.asarray((effects.real + effects.imag).reshape(len(out), -1))

    def residuals(self, phases: Array, which: Array) -> Array:
        found = self._effects(self.circuit.propagate(phases, self.light))
        scaled = found / (found @ self._trace)[:, None]
        return np.asarray((scaled - self._wanted[which]) / np.sqrt(self._modes))

    def slopes(self, phases: Array, which: Array) -> Array:
        trace = self.circuit.trace(phases, self.light)
        left = np.stack(
            [trace.from_upper[..., b] @ trace.out[:, b].conj() for b in self._buckets], 2
        )
        half = 1j * left[..., None] * trace.upper[:, :, None, None, :]
        moved = half.real + half.imag + (half.real - half.imag).swapaxes(-1, -2)
        moved, found = moved.reshape(*phases.shape, -1), self._effects(trace.out)
        scale = (found @ self._trace)[:, None, None]
        moved -= (moved @ self._trace)[..., None] * found[:, None] / scale
        return np.asarray(moved / (scale * np.sqrt(self._modes)))


class UnitaryAim(Aim):
    """The whole of `unitaries`, up to output phases and port losses."""

    def __init__(self, model: ChipModel, unitaries: Array) -> None:
        ones = np.ones(model.modes)
        passed = model.circuit.cells[0] ** (model.modes - 1) * np.sqrt(model.modes)
        self._circuit = replace(model.circuit, inputs=ones, outputs=ones / passed)
        self._undo = _dagger(unitaries)
        self._off_diagonal = ~np.eye(model.modes, dtype=bool)

    def _flat(self, matrices: Array) -> Array:
        return np.ascontiguousarray(matrices[..., self._off_diagonal]).view(float)

    def residuals(self, phases: Array, which: Array) -> Array:
        return self._flat(self._circuit.propagate(phases, self._undo[which]))

    def slopes(self, phases: Array, which: Array) -> Array:
        trace = self._circuit.trace(phases, self._undo[which])
        return self._flat(1j * trace.from_upper[..., None] * trace.upper[..., None, :])
