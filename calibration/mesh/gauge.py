"""Which phases of a mesh matter.

A phase on both inputs of a coupler equals that phase on both its outputs. So with any number a_c
for each coupler, the phase of every segment can be changed to

    phase + a_(coupler that it enters) - a_(coupler that it leaves),

and only the output phases differ, which no detector sees. This is a gauge transformation on the
graph whose nodes are the couplers, with one more node for all the inputs. It can clear the phases
on any spanning tree of that graph. Each segment outside the tree needs a shifter.
"""

from functools import cached_property

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from drivers.interfaces.device import Array

# The rows that `input_basis` compares hold small whole numbers, so a remainder under this is zero.
_ROUNDING = 1e-6


class Gauge:
    """A spanning tree with as few heaters on it as possible.

    Args:
        origins: As `Layout.origins`.
        heated: The segment of each heater.
        of_inputs: The segment that begins at each input.

    Attributes:
        segments: The segment of each shifter: the heaters, and then the static phases.
        shares_segments: Whether any segment has more than one shifter.
        is_spare: A mask of the heaters whose effect the other shifters can also give.
    """

    def __init__(self, origins: Array, heated: Array, of_inputs: Array) -> None:
        self._origins, self._of_inputs = origins.ravel().tolist(), of_inputs
        self._count = count = origins.size
        self._heaters = len(heated)
        with_heater = set(heated.tolist()) - {count}
        # Input segments come last, so that a static phase lies at an input wherever it can.
        bare = sorted(set(range(count)) - with_heater, key=lambda s: (self._origins[s] < 0, -s))
        joined = DisjointSet(range(-1, len(origins)))
        tree = {
            segment
            for segment in [*bare, *sorted(with_heater, reverse=True)]
            if joined.merge(self._origins[segment], segment // 2)
        }
        self.segments = np.array([*heated, *sorted(set(bare) - tree)], dtype=int)
        self._walk = self._walk_along(tree)
        # The first shifter of each segment carries that segment's phase.
        shifted, first = np.unique(self.segments, return_index=True)
        self._shifted, self._carriers = shifted[shifted < count], first[shifted < count]
        self.shares_segments = len(self._shifted) < np.count_nonzero(self.segments < count)
        self.is_spare = np.ones(len(self.segments), dtype=bool)
        self.is_spare[self._carriers] = np.isin(self._shifted, list(tree))

    def _walk_along(self, tree: set[int]) -> list[tuple[int, int, int]]:
        """(segment, known node, new node) for each segment of `tree`, outwards from the inputs."""
        neighbours: dict[int, list[tuple[int, int]]] = {}
        for segment in sorted(tree):
            leaves, enters = self._origins[segment], segment // 2
            neighbours.setdefault(leaves, []).append((segment, enters))
            neighbours.setdefault(enters, []).append((segment, leaves))
        walk = [(-1, -1, -1)]
        for came_by, _, node in walk:
            walk.extend((s, node, other) for s, other in neighbours[node] if s != came_by)
        return walk[1:]

    def on_segments(self, phases: Array) -> Array:
        """The phases (segments, ...) that those of the shifters (shifters, ...) add up to."""
        found = np.zeros((self._count + 1, *phases.shape[1:]))
        np.add.at(found, self.segments, phases)
        return found

    def on_shifters(self, phases: Array, use_spares: bool = False) -> Array:
        """Phases (shifters, ...) that are equivalent to `phases` (segments, ...).

        The spare heaters get none, which makes the result unique. With `use_spares`, they keep the
        phase of their own segment.
        """
        kept = set(self._shifted.tolist()) if use_spares else set()
        # The last row is the node of the inputs, which stays at zero.
        by_node = np.zeros((self._count // 2 + 1, *phases.shape[1:]))
        for segment, known, new in self._walk:
            by_node[new] = by_node[known]
            if segment not in kept:
                by_node[new] += -phases[segment] if new == segment // 2 else phases[segment]
        enters, leaves = self._shifted // 2, np.array(self._origins)[self._shifted]
        found = np.zeros((len(self.segments), *phases.shape[1:]))
        found[self._carriers] = phases[self._shifted] + by_node[enters] - by_node[leaves]
        return found

    def without_spares(self, phases: Array) -> Array:
        """Phases (shifters, ...) that are equivalent to `phases`, with none on spare heaters."""
        return self.on_shifters(self.on_segments(phases))

    @cached_property
    def free_directions(self) -> Array:
        """For each spare heater, a change (shifters, spares) of the phases that has no effect."""
        of_spares = np.equal.outer(np.arange(len(self.segments)), np.flatnonzero(self.is_spare))
        return np.asarray(of_spares - self.without_spares(of_spares * 1.0))

    @cached_property
    def by_input(self) -> Array:
        """The phases (shifters, inputs) that are equivalent to 1 rad on each input."""
        return self.on_shifters(np.equal.outer(np.arange(self._count + 1), self._of_inputs) * 1.0)

    @cached_property
    def input_basis(self) -> list[int]:
        """Shifters whose phases fix those of the inputs: static ones, and then the earliest."""
        has_heater = np.arange(len(self.segments)) < self._heaters
        chosen: list[int] = []
        remainders = self.by_input.copy()
        for shifter in np.lexsort((self.segments, has_heater)).tolist():
            if (length := np.linalg.norm(remainders[shifter])) > _ROUNDING:
                chosen.append(shifter)
                direction = remainders[shifter] / length
                remainders -= np.outer(remainders @ direction, direction)
        return sorted(chosen)

    def input_phases_for(self, changes: Array) -> Array:
        """The input phases (..., inputs) that match `changes` (..., shifters) on `input_basis`."""
        on_basis = self.without_spares(changes.T)[self.input_basis]
        return np.asarray(np.linalg.pinv(self.by_input[self.input_basis]) @ on_basis).T

    def visible_part(self, offsets: Array, with_input_phases: bool) -> Array:
        """`offsets` (shifters,) without what changes no reading, so that two sets can be compared.

        The spare heaters get zero. Without the input phases, so do the shifters of `input_basis`.
        """
        found = self.without_spares(offsets)
        return found if with_input_phases else found - self.by_input @ self.input_phases_for(found)
