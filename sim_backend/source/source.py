"""A pulsed source of N-photon states, with its imperfections."""

import itertools
import math
from collections import Counter
from collections.abc import Sequence
from functools import cached_property
from typing import Literal, Self

import numpy as np
from pydantic import Field, model_validator

from drivers import Config, ConfigError, Setup
from labctl.experiment import StateSpec, as_matrix
from labctl.physics import fock
from labctl.physics.fock import Array
from labctl.physics.state import State
from sim_backend.source import down_conversion
from sim_backend.source.statistics import multiply_polynomials, outcome_probabilities


class SourceConfig(Config):
    """The [detector.source] table of a simulated bench.

    `visibility` is the Hong-Ou-Mandel visibility of any two photons, `extra_photon` the chance
    that a pulse has one more, distinguishable, photon, and `transmission` each photon's chance
    of reaching the chip. With `separate_fibres`, each input has a phase that wanders over the
    whole circle from one exposure to the next.

    A "dot" adds stray photons that give each input its `g2`. A "pair" source feeds two inputs, and
    a "heralded" one has a source for each input, of which the first `heralds` are watched. For
    both, `pair_probability` is P(2 pairs) / P(1 pair). A `continuous` source emits at random
    times, at the mean rate `pulse_rate_hz`.
    """

    pulse_rate_hz: float = Field(default=1e6, gt=0, le=1e10)
    visibility: float = Field(default=1.0, ge=0, le=1)
    extra_photon: float = Field(default=0.0, ge=0, le=1)
    transmission: float = Field(default=1.0, gt=0, le=1)
    separate_fibres: bool = False
    kind: Literal["dot", "pair", "heralded"] | None = None
    g2: float = Field(default=0.0, ge=0, le=0.5)
    pair_probability: float = Field(default=0.01, gt=0, le=0.2)
    herald_efficiency: float = Field(default=0.3, gt=0, le=1)
    heralds: int | None = Field(default=None, ge=1)
    continuous: bool = False

    @model_validator(mode="after")
    def _g2_is_of_a_dot(self) -> Self:
        if self.g2 and self.kind != "dot":
            raise ValueError('g2 needs kind = "dot"')
        return self


class SimulatedSource:
    """Emits the experiment's state in every pulse.

    A pulse holds at most `photons`. All but `interfering_photons` of them arrive independently.
    """

    def __init__(self, config: SourceConfig, setup: Setup) -> None:
        if setup.state is None:
            raise ConfigError(
                "a simulated source emits the experiment's [state], or the photons of its "
                "[preparation], and this experiment has none"
            )
        self.config = config
        self._spec = StateSpec(**setup.state)
        self.state = self._spec.build(len(setup.wiring.inputs), setup.photons)
        self.is_down_conversion = config.kind in ("pair", "heralded")
        self.interfering_photons = setup.photons
        if self.is_down_conversion:
            extra_pairs = down_conversion.extra_pairs_kept(config.pair_probability)
            if config.kind == "pair":
                self.interfering_photons = 2 + 2 * extra_pairs
            else:
                self.interfering_photons += extra_pairs
        strays = setup.photons if config.g2 else 0
        self.photons = self.interfering_photons + strays + (config.extra_photon > 0)
        allows_any_state = config.visibility == 1 or config.separate_fibres
        if not allows_any_state and self._spec.fock is None and self._spec.white < 1:
            raise ConfigError(
                "a source with visibility under 1 needs a [state] given as fock, which may then "
                "pass through a unitary"
            )
        self.heralds = min(config.heralds or setup.photons, setup.photons)
        if self.is_down_conversion and self._spec.white < 1:
            one_per_input = self._spec.fock is not None and max(self._spec.fock) == 1
            if (
                not one_per_input
                or self._spec.white
                or (config.kind == "pair" and setup.photons != 2)
            ):
                raise ConfigError(
                    f'a simulated source of the kind "{config.kind}" needs a state given as fock, '
                    "with each photon in an input of its own, and two for a pair"
                )

    def fed_modes(self) -> Array:
        """The mode (M, photons) of each photon of a Fock state; otherwise the first inputs."""
        spec = self._spec
        modes = self.state.modes
        matrix = np.eye(modes) if spec.unitary is None else as_matrix(spec.unitary)
        fed = np.repeat(np.arange(modes), spec.fock or 1)
        return np.asarray(matrix[:, np.resize(fed, self.state.photons)])

    def emissions(self, fired: Sequence[bool] | None) -> list[down_conversion.Emission]:
        """The photon numbers that a down-conversion source can put in its inputs, with chances.

        These are joint with `fired`, which says whether each watched herald fired. Without it, they
        are for the pulses in which all fired.
        """
        config = self.config
        if config.kind == "pair":
            return list(down_conversion.pair_numbers(config.pair_probability))
        watched = (True,) * self.heralds if fired is None else tuple(fired)
        unwatched = (None,) * (self.state.photons - self.heralds)
        found = list(
            down_conversion.heralded_numbers(
                config.pair_probability, config.herald_efficiency, watched + unwatched
            )
        )
        total = sum(chance for _, chance in found) if fired is None else 1.0
        return [(numbers, chance / total) for numbers, chance in found]

    def input_effects(self, effects: Array) -> Array:
        """The `effects` (K, M, M) between the inputs of a down-conversion source.

        D = t (F^dagger E F) * S, entry by entry. F holds the `fed_modes`, t is the transmission,
        and the overlaps S are 1 on the diagonal and sqrt(visibility) elsewhere.
        """
        fed = self.fed_modes()
        overlaps = np.where(np.eye(fed.shape[1]), 1, math.sqrt(self.config.visibility))
        return np.asarray(self.config.transmission * fock.dagger(fed) @ effects @ fed * overlaps)

    def independent_photons(self, effects: Array) -> Array:
        """The chance (photons, K) that each stray or extra photon is there and meets each effect.

        The extra photon goes where any one photon would. `effects` (K, M, M) leave out the loss.
        """
        strays = self._stray_photons(effects)
        if not self.config.extra_photon:
            return strays
        chance = self.config.extra_photon * self.config.transmission
        extra = chance * np.einsum("cab,ba->c", effects, self._one_photon_state).real
        return np.vstack([strays, extra])

    @cached_property
    def _one_photon_state(self) -> Array:
        """The reduced state (M, M) of any one photon."""
        state = self.state
        tensors = state.tensors.reshape(len(state.tensors), state.modes, -1)
        pure = np.sum(tensors @ fock.dagger(tensors), axis=0)
        return np.asarray(pure + state.white * np.eye(state.modes) / state.modes)

    def _stray_photons(self, effects: Array) -> Array:
        """The chance (photons, channels) that a dot's stray photon fires each channel.

        Each photon comes with a second, distinguishable one with the chance s, where g2 = 2 s / (1
        + s)^2. That fires channel c with the chance s transmission tr(E_c rho_1), for `effects` E_c
        (channels, M, M). rho_1 is the photon's own mode in a Fock state, and otherwise the
        one-photon reduced state.
        """
        g2 = self.config.g2
        state = self.state
        if not g2:
            return np.empty((0, len(effects)))
        stray = (1 - g2 - math.sqrt(1 - 2 * g2)) / g2 * self.config.transmission
        if self._spec.fock is not None and not self._spec.white:
            fed = self.fed_modes()
            return np.asarray(stray * np.einsum("ap,cab,bp->pc", fed.conj(), effects, fed).real)
        one_photon = self._one_photon_state.copy()
        if self.config.separate_fibres:
            one_photon *= np.where(np.eye(state.modes), 1, math.sqrt(self.config.visibility))
        chances = stray * np.einsum("cab,ba->c", effects, one_photon).real
        return np.tile(chances, (state.photons, 1))

    def fibre_phases(self, rng: np.random.Generator) -> Array:
        """The phase factor of each input during one exposure."""
        if not self.config.separate_fibres:
            return np.ones(self.state.modes)
        return np.asarray(np.exp(2j * np.pi * rng.random(self.state.modes)))

    def arrivals(self, effects: Array) -> Array:
        """The probabilities (batch, outcomes) of `fock.patterns(K, N)` for the state's N photons.

        `effects` (batch, K, M, M) are those of the K places where a photon can end, with loss last.
        The source's transmission t turns each E into t E, and adds 1 - t to the loss.
        """
        config = self.config
        state = self.state
        if config.transmission < 1:
            effects = config.transmission * effects
            effects[:, -1] += (1 - config.transmission) * np.eye(state.modes)
        if config.visibility < 1 and self._spec.fock is not None:
            found = self._partly_distinguishable(effects)
        elif config.separate_fibres:
            # Light from two fibres interferes only as far as their internal states overlap.
            overlap = np.where(np.eye(state.modes), 1, math.sqrt(config.visibility))
            found = outcome_probabilities(state, effects * overlap)
        else:
            found = outcome_probabilities(state, effects)
        return found

    def _partly_distinguishable(self, effects: Array) -> Array:
        """`arrivals` for partly distinguishable photons, by the orthogonal bad-bit model.

        Each photon is in a shared internal state with the chance x = sqrt(visibility), and
        otherwise in one of its own. So each subset of k photons has the weight x^k (1 - x)^(N - k).
        Those k interfere, and the others arrive independently.
        """
        state, white = self.state, self._spec.white
        kinds = effects.shape[1]
        interfering = {
            modes: outcome_probabilities(group, effects) for modes, group in self._groups.items()
        }
        interfering[()] = np.ones((len(effects), 1))
        total = np.zeros(1)
        for group, others, weight in self._subsets:
            found = interfering[group]
            for done, mode in enumerate(others, len(group)):
                products = found[:, :, None] * interfering[mode,][:, None]
                found = multiply_polynomials(products, kinds, done, 1)
            total = total + weight * found
        if not white:
            return total
        mixed = State(state.modes, state.photons, state.vectors[:0], white)
        return np.asarray((1 - white) * total + outcome_probabilities(mixed, effects))

    @cached_property
    def _subsets(self) -> list[tuple[tuple[int, ...], list[int], float]]:
        """For each subset of a Fock state's photons: their modes, the others', and its weight."""
        placed = np.repeat(np.arange(self.state.modes), self._spec.fock or []).tolist()
        alike = math.sqrt(self.config.visibility)
        return [
            (
                group,
                list((Counter(placed) - Counter(group)).elements()),
                ways * alike**size * (1 - alike) ** (len(placed) - size),
            )
            for size in range(len(placed) + 1)
            for group, ways in Counter(itertools.combinations(placed, size)).items()
        ]

    @cached_property
    def _groups(self) -> dict[tuple[int, ...], State]:
        """The state of the photons of each subset that has any, by their modes."""
        modes, unitary = self.state.modes, self._spec.unitary
        return {
            group: StateSpec(
                fock=np.bincount(group, minlength=modes).tolist(), unitary=unitary
            ).build(modes, len(group))
            for group, _, _ in self._subsets
            if group
        }
