"""The light that a source is expected to emit, and where its photons arrive."""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from labctl.physics import visible
from labctl.physics.fock import Array, dagger
from labctl.physics.interference import fock_expectations
from labctl.physics.operators import Products, Tensors, arrivals_as_products
from labctl.physics.state import State

# Up to this many entries in the state's matrix on all photons, its coordinates are the quickest way
# to the arrivals. A larger state goes through expectation values, which suits only a few groups.
_MAX_ENTRIES = 3_000_000
# Settings in one batch. More would take more memory; fewer, more calls.
_SETTINGS_AT_ONCE = 16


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
        """The source's known figures, by the names that a result gives them."""
        found = {} if self.visibility is None else {"visibility": self.visibility}
        if self.transmission is not None:
            found |= {"transmission": self.transmission, "g2": 2 * self.surplus}
        return found

    @property
    def _held(self) -> list[int]:
        """The photons in each of the lit modes."""
        return [count for count in self.pattern or () if count]

    @property
    def _visibility(self) -> float:
        return 1.0 if self.visibility is None else self.visibility

    @property
    def lit_modes(self) -> Array:
        """The modes (M, any) that can hold photons."""
        if self.pattern is None:
            return np.eye(self.state.modes)
        unitary = np.eye(self.state.modes) if self.unitary is None else self.unitary
        return unitary[:, np.flatnonzero(self.pattern)]

    def expectations(self, matrices: Array) -> Array:
        """<A> of what is emitted, for mode matrices A (any, M, M)."""
        return self._within_lit_modes(dagger(self.lit_modes) @ matrices @ self.lit_modes)

    def _within_lit_modes(self, matrices: Array) -> Array:
        if self.pattern is None:
            return np.array([self.state.expectation(each) for each in matrices])
        return fock_expectations(matrices, self._held, self._visibility)

    def arrivals(self, effects: Array) -> Array:
        """As `visible.arrivals`, for `effects` (settings, groups, any, any) on the `lit_modes`."""
        photons, found = self.state.photons, []
        parts = np.split(effects, range(_SETTINGS_AT_ONCE, len(effects), _SETTINGS_AT_ONCE))
        if effects.shape[-1] ** (2 * photons) <= _MAX_ENTRIES:
            return np.concatenate([self._visible_state.arrivals(part)[..., 0] for part in parts])
        mixtures, to_arrivals = arrivals_as_products(effects.shape[1], photons)
        for setting in effects:
            values = self._within_lit_modes(np.tensordot(mixtures, setting, 1))
            found.append(to_arrivals @ values.real)
        return np.array(found)

    @cached_property
    def _visible_state(self) -> Tensors:
        shape = self.lit_modes.shape[1], self.state.photons
        if self.pattern is None:
            coordinates = visible.identical_state(self.state.density_matrix(), *shape)
            return Tensors(*shape, coordinates[None])
        # Each order of the photons gives the product of |own mode><mode in that order|, times the
        # overlap of each photon that it has moved.
        each, own = np.eye(shape[0]), np.repeat(np.arange(shape[0]), self._held)
        orders = np.unique(list(itertools.permutations(own)), axis=0)
        terms = Products.symmetrised(each[own][:, :, None] * each[orders][:, :, None, :])
        weights = math.sqrt(self._visibility) ** np.sum(orders != own, axis=1)
        return terms[: len(orders)].combined(weights[None]).tensors()

    @property
    def identical_weight(self) -> float:
        """The fidelity of what is emitted with `state`: perm(overlaps) / N!."""
        if self.pattern is None:
            return 1.0
        ones = np.ones((len(self._held),) * 2)
        alike, identical = (fock_expectations(ones, self._held, v) for v in (self._visibility, 1))
        return float(alike / identical)
