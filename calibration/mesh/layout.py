"""Where a chip's couplers and heaters lie, and what follows from that alone.

A place is (step, waveguide). A coupler joins its waveguide to the next, and a heater comes before a
coupler of its step. A segment is the piece of waveguide from one coupler to the next. Segments 2c
and 2c + 1 enter coupler c, from above and below. The segments that lead to the outputs share the
last number, since no detector sees their phases.

A chip also has static phases where it has no heater. Most of them equal offsets of the heaters. The
others are kept as heaters that cannot be driven. Both kinds together are the layout's `shifters`.
"""

from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise

import numpy as np

from calibration.mesh.gauge import Gauge
from drivers.interfaces.device import Array

Place = tuple[int, int]

# The crosstalk matrix grows as modes^4. At this size it takes 130 MB.
MAX_MODES = 64
# The most heaters, and the most couplers: a little more than a named layout of that size has.
MAX_PARTS = 4200
# A gap between two steps counts as at most this many usual gaps. Heat hardly crosses a longer one.
_LONGEST_GAP = 4


@dataclass(frozen=True)
class Layout:
    """The places of the `heaters` and `couplers` on `modes` waveguides.

    The couplers of each waveguide are listed in the order in which light meets them. `name` is that
    of a named layout.
    """

    modes: int
    heaters: tuple[Place, ...]
    couplers: tuple[Place, ...]
    name: str | None = field(default=None, compare=False)

    def __post_init__(self) -> None:
        if not 2 <= self.modes <= MAX_MODES:
            raise ValueError(f"a layout has from 2 to {MAX_MODES} modes")
        for kind, places, width in (("heater", self.heaters, 1), ("coupler", self.couplers, 2)):
            if not 0 < len(places) <= MAX_PARTS:
                raise ValueError(f"a layout has from 1 to {MAX_PARTS} {kind}s")
            for step, guide in places:
                if not (0 <= step < 2**31 and 0 <= guide <= self.modes - width):
                    raise ValueError(f"the {kind} at {(step, guide)} is not on the chip")
        if len(set(self.heaters)) < len(self.heaters):
            raise ValueError("two heaters are in one place")
        last_step = [-1] * self.modes
        for step, guide in self.couplers:
            if step <= max(last_step[guide : guide + 2]):
                raise ValueError(f"the coupler at {(step, guide)} is out of order")
            last_step[guide : guide + 2] = step, step

    def __str__(self) -> str:
        return f"{self.name or 'own'} layout of {self.modes} modes"

    @cached_property
    def _position_of_step(self) -> dict[int, int]:
        steps = sorted({step for step, _ in self.heaters + self.couplers})
        gaps = np.array([after - before for before, after in pairwise(steps)] or [1])
        usual_gaps = np.clip(np.round(gaps / np.median(gaps)), 1, _LONGEST_GAP).astype(int)
        return dict(zip(steps, [0, *np.cumsum(usual_gaps).tolist()], strict=False))

    def positions(self, places: tuple[Place, ...]) -> Array:
        """`places` as an array (places, 2), with the steps counted from 0 in the usual gap."""
        return np.array([(self._position_of_step[step], guide) for step, guide in places])

    @cached_property
    def segments(self) -> Array:
        """The segment (positions along the chip, waveguides) in which each piece of guide lies."""
        length = max(self._position_of_step.values()) + 1
        found = np.full((length, self.modes), 2 * len(self.couplers))
        for coupler, (position, guide) in reversed(list(enumerate(self.positions(self.couplers)))):
            found[: position + 1, guide : guide + 2] = 2 * coupler, 2 * coupler + 1
        return found

    @cached_property
    def origins(self) -> Array:
        """The coupler (couplers, 2) from which each one's two segments come; -1 for an input."""
        found, last = [], [-1] * self.modes
        for coupler, (_, guide) in enumerate(self.couplers):
            found.append(last[guide : guide + 2])
            last[guide : guide + 2] = coupler, coupler
        return np.array(found)

    @cached_property
    def gauge(self) -> Gauge:
        """Which phases matter, and how any of them is made by the shifters."""
        heated = self.segments[tuple(self.positions(self.heaters).T)]
        return Gauge(self.origins, heated, self.segments[0])

    @cached_property
    def shifters(self) -> tuple[Place, ...]:
        """The heaters, and then the static phases that no offsets of the heaters can equal."""
        static = []
        for segment in self.gauge.segments[len(self.heaters) :].tolist():
            step, guide = self.couplers[segment // 2]
            static.append((step, guide + segment % 2))
        return self.heaters + tuple(static)

    @cached_property
    def cells(self) -> tuple[tuple[int, ...], ...]:
        """The couplers of each cell: two that form a Mach-Zehnder interferometer, or a lone one."""
        by_first: dict[int, tuple[int, ...]] = {}
        for coupler, (upper, lower) in enumerate(self.origins.tolist()):
            if upper == lower and upper in by_first:
                by_first[upper] = upper, coupler
            else:
                by_first[coupler] = (coupler,)
        return tuple(by_first.values())

    @cached_property
    def cell_of_coupler(self) -> Array:
        """The number of each coupler's cell."""
        numbers = np.zeros(len(self.couplers), dtype=int)
        for number, cell in enumerate(self.cells):
            numbers[list(cell)] = number
        return numbers

    @cached_property
    def is_inner(self) -> Array:
        """A mask of the shifters that lie between the two couplers of a cell."""
        seconds = [cell[1] for cell in self.cells if len(cell) == 2]
        return np.isin(self.gauge.segments // 2, seconds)

    @cached_property
    def tunable_cells(self) -> tuple[tuple[int, ...], ...]:
        """The cells that can split light in any ratio, because they have an inner heater."""
        heated = set((self.gauge.segments[: len(self.heaters)] // 2).tolist())
        return tuple(cell for cell in self.cells if len(cell) == 2 and cell[1] in heated)

    @cached_property
    def input_side(self) -> list[int]:
        """The shifters outside the cells that a chip can lack, and then lose only input phases."""
        return [shifter for shifter in self.gauge.input_basis if not self.is_inner[shifter]]

    @property
    def input_heaters(self) -> list[int]:
        """Those of `input_side` that are heaters."""
        return [shifter for shifter in self.input_side if shifter < len(self.heaters)]

    @property
    def idle_heaters(self) -> list[int]:
        """The heaters behind the last coupler of their waveguide. No detector sees their phases."""
        segments = self.gauge.segments[: len(self.heaters)]
        return list(map(int, np.flatnonzero(segments == 2 * len(self.couplers))))

    @property
    def static(self) -> range:
        """The numbers of the shifters that are static phases."""
        return range(len(self.heaters), len(self.shifters))

    @cached_property
    def is_universal(self) -> bool:
        """Whether it is sure to make any unitary, but for phases at its inputs and outputs.

        Its tunable cells must be able to reverse the order of the waveguides, as a sorting network
        does. A layout with lone couplers may be universal and yet fail this test.
        """
        if self.tunable_cells != self.cells or not set(self.static) <= set(self.input_side):
            return False
        order = list(range(self.modes))
        for first, _ in self.cells:
            guide = self.couplers[first][1]
            order[guide : guide + 2] = sorted(order[guide : guide + 2], reverse=True)
        return order == sorted(order, reverse=True)

    @cached_property
    def connections(self) -> Array:
        """A mask (outputs, inputs) of the ports between which light has a path."""
        reached = np.eye(self.modes, dtype=bool)
        for _, guide in self.couplers:
            reached[guide : guide + 2] = reached[guide] | reached[guide + 1]
        return reached

    @property
    def passive_counts(self) -> tuple[int, int, int, int]:
        """The numbers of couplers, cells, inputs and outputs: the passive parts, in their order."""
        return len(self.couplers), len(self.cells), self.modes, self.modes

    @cached_property
    def _has_clements_cells(self) -> bool:
        """Whether cell c is heater 2c, coupler, heater 2c + 1, coupler, in a two-step column."""
        pairs = tuple((first, first + 1) for first in range(0, len(self.couplers), 2))
        in_columns = all(step % 2 == i % 2 for i, (step, _) in enumerate(self.couplers))
        return self.heaters == self.couplers and self.cells == pairs and in_columns

    def shifter_name(self, shifter: int) -> str:
        """A name for messages, as in "theta of cell 4 (column 1, modes 3-4)"."""
        step, guide = self.shifters[shifter]
        if self._has_clements_cells:
            role = "theta" if shifter % 2 else "phi"
            return f"{role} of cell {shifter // 2} (column {step // 2}, modes {guide}-{guide + 1})"
        kind = "heater" if shifter < len(self.heaters) else "static phase"
        return f"the {kind} at step {step} on waveguide {guide}"
