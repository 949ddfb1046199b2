"""How far a model's output amplitudes lie from measured ones, and the slopes of that."""

import numpy as np

from calibration.error_terms import NEPER_PER_DB
from calibration.model import ChipModel
from calibration.probe import Reference
from calibration.station import Samples
from drivers.device import Array


class Misfit:
    """Amplitudes are compared, not powers, because a phase error moves all of them alike.

    The laser's power is a free scale, and so is the reference's.
    """

    def __init__(self, samples: Samples, reference: Reference | None) -> None:
        self.samples, self.reference = samples, reference
        self.power_mw, self.modes = samples.power_mw, samples.watts.shape[1]
        beams = [np.eye(self.modes), *([reference.field()[:, None]] if reference else [])]
        self.light = np.hstack(beams)
        self.amplitudes = np.sqrt(np.maximum(samples.watts, 0))
        for group in self._groups():
            part = self.amplitudes[..., group]
            part /= np.sqrt(np.mean(part**2)) or 1.0

    def _groups(self) -> list[slice]:
        return [slice(0, self.modes), *[slice(self.modes, None)] * (self.reference is not None)]

    def first(self, count: int) -> "Misfit":
        """The same for the first few settings."""
        return Misfit(self.samples.first(count), self.reference)

    def thinned(self, count: int) -> "Misfit":
        """The same for at most that many settings, evenly spaced."""
        power_mw, watts = self.samples.power_mw, self.samples.watts
        kept = np.unique(np.linspace(0, len(watts) - 1, count).round().astype(int))
        return Misfit(Samples(power_mw[kept], watts[kept]), self.reference)

    def evaluate(self, model: ChipModel) -> tuple[Array, Array]:
        """The residuals (settings, outputs, lights), and the best scale of each light."""
        found = np.abs(model.circuit.propagate(model.phases(self.power_mw), self.light))
        scale = np.ones(found.shape[-1])
        for group in self._groups():
            scale[group] = 1 / np.sqrt(np.mean(found[..., group] ** 2))
        return found * scale - self.amplitudes, scale

    def rms(self, model: ChipModel) -> float:
        """The rms residual, relative to the rms amplitude."""
        return float(np.sqrt(np.mean(self.evaluate(model)[0] ** 2)))

    def slopes(self, model: ChipModel, part: slice, scale: Array) -> tuple[Array, Array]:
        """Derivatives (settings, parameters, residuals), by the phases and by the passive parts.

        The passive ones are the couplers, then the input, output and cell losses in dB.
        """
        trace = model.circuit.trace(model.phases(self.power_mw[part]), self.light)
        settings, modes = len(trace.out), self.modes
        along = np.exp(-1j * np.angle(trace.out)) * scale

        def moved(onward: Array, inside: Array) -> Array:
            return np.asarray(-(onward[..., None] * inside[:, :, None] * along[:, None]).imag)

        couplers = moved(trace.from_upper, trace.lower) + moved(trace.from_lower, trace.upper)
        by_input = trace.out[..., :modes].swapaxes(1, 2)[..., None] * self.light[:, None]
        by_output = np.eye(modes)[:, :, None] * trace.out[:, None]
        by_cells = trace.from_upper.swapaxes(1, 2) @ trace.upper
        by_cells = (by_cells + trace.from_lower.swapaxes(1, 2) @ trace.lower)[:, None] / 2
        lost = np.concatenate([by_input, by_output, by_cells], axis=1) * along[:, None]
        losses = -NEPER_PER_DB * lost.real
        for group in self._groups():
            # The free scale takes up whatever dims all the light of a group.
            own = np.abs(trace.out[..., group]) * scale[group]
            common = np.einsum("spob,sob->p", losses[..., group], own) / np.sum(own**2)
            losses[..., group] -= common[:, None, None] * own[:, None]
        passive = np.concatenate([couplers, losses], axis=1)
        phases = moved(trace.from_upper, trace.upper)
        size = trace.out[0].size
        return phases.reshape(settings, -1, size), passive.reshape(settings, -1, size)
