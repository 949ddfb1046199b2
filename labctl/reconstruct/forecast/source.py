"""What a forecast takes the source to emit."""

import itertools
import math
from collections import Counter
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from labctl.physics import fock, visible
from labctl.physics.density import to_real
from labctl.physics.fock import Array
from labctl.physics.state import State


@dataclass(frozen=True)
class ExpectedSource:
    """The `state` that identical photons would have, and how the source falls short of it.

    Attributes:
        pattern, unitary: If the state is a Fock state behind a mode unitary, those two.
        visibility: The Hong-Ou-Mandel visibility of any two photons of such a state, if known.
        transmission: A photon's chance of giving a click, if that is known.
        surplus: Its chance of coming with a stray, distinguishable photon.
    """

    state: State
    pattern: tuple[int, ...] | None = None
    unitary: Array | None = None
    visibility: float | None = None
    transmission: float | None = None
    surplus: float = 0.0

    def figures(self) -> dict[str, float]:
        """Those that are known, by the names that a result gives them."""
        found = {} if self.visibility is None else {"visibility": self.visibility}
        if self.transmission is not None:
            found |= {"transmission": self.transmission, "g2": 2 * self.surplus}
        return found

    @cached_property
    def visible_state(self) -> tuple[Array, Array]:
        """The modes (M, any) that can hold photons, and the visible state within them."""
        state = self.state
        if self.pattern is None:
            block = visible.symmetric_block(state.modes, state.photons)
            return np.eye(state.modes), to_real(state.density_matrix()) @ block
        unitary = np.eye(state.modes) if self.unitary is None else self.unitary
        lit = unitary[:, np.flatnonzero(self.pattern)]
        visibility = 1.0 if self.visibility is None else self.visibility
        return lit, _partly_distinguishable(self.pattern, visibility)

    def expectations(self, matrices: Array) -> Array:
        """<A> of what is emitted, for mode matrices A (..., M, M)."""
        modes, state = self.visible_state
        within = fock.dagger(modes) @ matrices @ modes
        return np.asarray(visible.expectation_rows(within, self.state.photons) @ state)

    @property
    def identical_weight(self) -> float:
        """The fidelity of what is emitted with `state`."""
        if self.pattern is None or self.visibility is None:
            return 1.0
        return float(self.visible_state[1] @ _partly_distinguishable(self.pattern, 1.0))


def _partly_distinguishable(pattern: tuple[int, ...], visibility: float) -> Array:
    """The visible state of a Fock `pattern`, within the modes that it occupies.

    Each photon has a shared internal state with the chance sqrt(visibility), and else its own.
    """
    held = [count for count in pattern if count]
    modes, photons, alike = len(held), sum(held), math.sqrt(visibility)
    placed = np.repeat(np.arange(modes), held).tolist()
    state = np.zeros(visible.dimension(modes, photons))
    for size in range(photons + 1):
        chance = alike**size * (1 - alike) ** (photons - size)
        for shared, ways in Counter(itertools.combinations(placed, size)).items() if chance else ():
            apart = list((Counter(placed) - Counter(shared)).elements())
            tensor = reduce(np.kron, np.eye(modes)[apart], _identical(shared, modes))
            state += ways * chance * visible.pure_state(tensor, modes, photons)
    return state


def _identical(placed: tuple[int, ...], modes: int) -> Array:
    """The symmetric wave function of photons in those modes."""
    if not placed:
        return np.ones(1)
    vector = np.zeros(fock.dimension(modes, len(placed)))
    vector[fock.index_of(np.array(placed), modes)] = 1
    return fock.to_tensor(vector, modes, len(placed))
