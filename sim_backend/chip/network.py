"""Light through a simulated chip's couplers and pieces of waveguide."""

import numpy as np

from drivers.interfaces.device import Array
from sim_backend.chip.floor_plan import FloorPlan


class Network:
    """The couplers of `plan`, with their splitting ratios and losses at one wavelength.

    A coupler that sends the share k of the power across, and passes the amplitude a, is

        a [[sqrt(1 - k), i sqrt(k)], [i sqrt(k), sqrt(1 - k)]].

    Couplers are applied in layers, each in the first layer after those that feed it. In a layer,
    each waveguide keeps a part of its own field and gets a part of its partner's.
    """

    def __init__(self, plan: FloorPlan, coupling: Array, amplitudes: Array) -> None:
        layers, reached = [], [0] * plan.modes
        uppers = plan.couplers[:, 1]
        for upper in uppers.tolist():
            layers.append(max(reached[upper : upper + 2]))
            reached[upper] = reached[upper + 1] = layers[-1] + 1
        shape = max(reached), plan.modes
        self._partners = np.tile(np.arange(plan.modes), (shape[0], 1))
        self._through = np.ones(shape, dtype=complex)
        self._across = np.zeros(shape, dtype=complex)
        # The pieces that end in each layer. One past the last piece stands for none.
        self._pieces = np.full(shape, plan.pieces)
        for arm in (0, 1):
            self._partners[layers, uppers + arm] = uppers + 1 - arm
            self._through[layers, uppers + arm] = amplitudes * np.sqrt(1 - coupling)
            self._across[layers, uppers + arm] = 1j * amplitudes * np.sqrt(coupling)
            self._pieces[layers, uppers + arm] = 2 * np.arange(len(uppers)) + arm
        self._partner_pieces = np.take_along_axis(self._pieces, self._partners, axis=1)
        self._output_pieces = slice(2 * len(uppers), plan.pieces)

    def propagate(self, phases_rad: Array, light: Array) -> Array:
        """The fields (outputs, beams) for `light` (inputs, beams), with a phase on each piece."""
        phasors = np.exp(1j * np.append(phases_rad, 0))
        kept = (self._through * phasors[self._pieces])[..., None]
        received = (self._across * phasors[self._partner_pieces])[..., None]
        for keep, receive, partners in zip(kept, received, self._partners, strict=True):
            light = keep * light + receive * light.take(partners, axis=-2)
        return np.asarray(phasors[self._output_pieces, None] * light)
