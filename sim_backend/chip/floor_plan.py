"""Where a simulated chip's parts lie, and which piece of waveguide each belongs to.

It takes only the places of the heaters and couplers from the product, so that a mistake in the
product's account of a layout cannot hide in the simulator too.

A slot is a length of the chip with room for a heater, and for a coupler after it. A piece is the
waveguide between two couplers, or between a port and a coupler.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from drivers.interfaces.device import Array

Place = tuple[int, int]

# A gap between two steps takes at most this many slots, nearly 2 mm. Heat hardly crosses that.
_LONGEST_GAP = 4


class FloorPlan:
    """A chip of `modes` waveguides, with `heaters` and `couplers` at (step, waveguide).

    Pieces 2c and 2c + 1 enter coupler c, on its upper and lower waveguide. After those come the
    pieces that lead to the outputs, in the order of the waveguides.

    Attributes:
        heaters, couplers: The slot and waveguide (parts, 2) of each.
        slots: The chip's length.
        pieces: The number of its pieces.
        piece_at: The piece (slots, waveguides) that passes each place.
        heated: The piece on which each heater lies.
        bare: The pieces that enter a coupler and have no heater.
        cells: The couplers of each Mach-Zehnder interferometer, and each coupler that is in none.
    """

    def __init__(self, modes: int, heaters: Sequence[Place], couplers: Sequence[Place]) -> None:
        self.modes = modes
        slot_of = _slots_of_steps({step for step, _ in heaters}, {step for step, _ in couplers})
        self.heaters = np.array([(slot_of[step], guide) for step, guide in heaters])
        self.couplers = np.array([(slot_of[step], guide) for step, guide in couplers])
        # No chip is shorter than a rectangular mesh, which has a column of two slots for each mode.
        self.slots = max(max(slot_of.values()) + 1, 2 * modes)
        self.pieces = 2 * len(couplers) + modes
        self.piece_at = self._pieces()
        self.heated = self.piece_at[tuple(self.heaters.T)]
        self.bare = np.setdiff1d(np.arange(2 * len(couplers)), self.heated)
        self.cells = self._cells()

    def _pieces(self) -> Array:
        piece_at = np.tile(2 * len(self.couplers) + np.arange(self.modes), (self.slots, 1))
        starts = [0] * self.modes
        for coupler, (slot, upper) in enumerate(self.couplers.tolist()):
            for arm in (0, 1):
                piece_at[starts[upper + arm] : slot + 1, upper + arm] = 2 * coupler + arm
                starts[upper + arm] = slot + 1
        return piece_at

    def _cells(self) -> list[list[int]]:
        cells: list[list[int]] = []
        latest: dict[int, list[int]] = {}  # the last cell on each waveguide
        for coupler, (_, upper) in enumerate(self.couplers.tolist()):
            before = latest.get(upper)
            if before is not None and before is latest.get(upper + 1) and len(before) == 1:
                before.append(coupler)
            else:
                cells.append([coupler])
                latest[upper] = latest[upper + 1] = cells[-1]
        return cells

    def ends(self, pieces: Array) -> Array:
        """The slot and waveguide (pieces, 2) at which each of `pieces` enters its coupler."""
        return np.asarray(self.couplers[pieces // 2] + np.outer(pieces % 2, [0, 1]))

    def bends(self) -> Array:
        """-1 on the upper arm inside a cell, 1 on the lower, and else 0: (slots, waveguides)."""
        of_piece = np.zeros(self.pieces)
        for second in (cell[1] for cell in self.cells if len(cell) == 2):
            of_piece[[2 * second, 2 * second + 1]] = -1, 1
        return np.asarray(of_piece[self.piece_at])

    def summed(self, pieces: Array, values: Array) -> Array:
        """The sum on each piece (pieces, ...) of `values` (n, ...), which lie on `pieces` (n,)."""
        total = np.zeros((self.pieces, *values.shape[1:]))
        np.add.at(total, pieces, values)
        return total


def _slots_of_steps(with_heaters: set[int], with_couplers: set[int]) -> dict[int, int]:
    """The slot of each step, whatever the steps' unit. The median gap between steps is one slot.

    A step of only couplers shares the slot of a step of only heaters that is just before it.
    """
    steps = sorted(with_heaters | with_couplers)
    usual_gap = float(np.median(np.diff(steps))) if len(steps) > 1 else 1.0
    slots = {steps[0]: 0}
    for before, step in pairwise(steps):
        gap = min(max(round((step - before) / usual_gap), 1), _LONGEST_GAP)
        if before not in with_couplers and step not in with_heaters:
            gap -= 1
        slots[step] = slots[before] + gap
    return slots
