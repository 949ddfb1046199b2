"""A pulsed source of N-photon states, with its imperfections."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, Literal, Self

import numpy as np
from pydantic import (
    Field,
    ValidationError,
    ValidatorFunctionWrapHandler,
    field_validator,
    model_validator,
)

from drivers import Config, ConfigError, Setup
from labctl.experiment import StateSpec, as_matrix
from labctl.physics import fock
from labctl.physics.fock import Array
from labctl.physics.state import State
from sim_backend.source import down_conversion
from sim_backend.source.bad_bit import BadBitPhotons
from sim_backend.source.losses import Losses
from sim_backend.source.overlaps import Visibility, check_visibilities, gram_matrix
from sim_backend.source.permanents import repeated_permanent, repeated_permanent_polynomial
from sim_backend.source.statistics import outcome_probabilities
from sim_backend.source.wave_packets import Delays


class SourceConfig(Config):
    """The true photon source of a simulated bench.

    The entries of a list or the rows of a matrix stand for the photons of a `fock` state, in the
    order of its modes, or for the inputs of any other state. Further rows are not used.

    Attributes:
        pulse_rate_hz: The rate of the pulses. Each holds the experiment's `[state]`, or the `fock`
            of its `[preparation]`.
        visibility: The Hong-Ou-Mandel visibility of any two photons, or a matrix with that of each
            pair. It needs a `fock` state, with or without a `unitary`, or `separate_fibres`.
        extra_photon: The chance that a pulse has one more, distinguishable, photon.
        transmission: A photon's chance of reaching the chip, or a list with that of each photon.
        separate_fibres: Whether each input's phase is drawn anew for every exposure, as it wanders
            in fibres that are not stabilised.
        kind: A `dot` adds stray photons. A `pair` source feeds two inputs, and a `heralded` one has
            a source for each input. The last two need a `fock` state of single photons.
        g2: The second-order correlation g2(0) of each input of a dot.
        pair_probability: P(2 pairs) / P(1 pair) of a pair source, or of each heralded one.
        herald_efficiency: The chance that a herald's photon is detected.
        heralds: A pulse counts if this many heralds, from the first, have fired; without this key,
            all must. `sim-tags` sends their tags to `herald_channels`.
        continuous: Whether it emits at random times, at the mean rate `pulse_rate_hz`. Only for
            `sim-tags`.
    """

    pulse_rate_hz: float = Field(default=1e6, gt=0, le=1e10)
    visibility: Visibility = 1.0
    extra_photon: float = Field(default=0.0, ge=0, le=1)
    transmission: float | list[float] = 1.0
    separate_fibres: bool = False
    kind: Literal["dot", "pair", "heralded"] | None = None
    g2: float = Field(default=0.0, ge=0, le=0.5)
    pair_probability: float = Field(default=0.01, gt=0, le=0.2)
    herald_efficiency: float = Field(default=0.3, gt=0, le=1)
    heralds: int | None = Field(default=None, ge=1)
    continuous: bool = False

    @field_validator("visibility", mode="wrap")
    @classmethod
    def _is_a_visibility(cls, given: Any, read: ValidatorFunctionWrapHandler) -> Visibility:
        try:
            value: Visibility = read(given)
        except ValidationError:
            raise ValueError("give a number, or a matrix with a row for each photon") from None
        if isinstance(value, list):
            check_visibilities(value)
        elif not 0 <= value <= 1:
            raise ValueError("a visibility must be from 0 to 1")
        return value

    @field_validator("transmission", mode="wrap")
    @classmethod
    def _is_a_transmission(
        cls, given: Any, read: ValidatorFunctionWrapHandler
    ) -> float | list[float]:
        try:
            value: float | list[float] = read(given)
        except ValidationError:
            raise ValueError("give a number, or a list with a number for each photon") from None
        if not all(0 < each <= 1 for each in np.atleast_1d(value)):
            raise ValueError("a transmission must be greater than 0 and at most 1")
        return value

    @model_validator(mode="after")
    def _g2_is_of_a_dot(self) -> Self:
        if self.g2 and self.kind != "dot":
            raise ValueError('g2 needs kind = "dot"')
        return self


class SimulatedSource:
    """Emits the experiment's state in every pulse.

    A pulse holds at most `photons`. All but `interfering_photons` of them arrive independently.
    `delays` may change between exposures.
    """

    def __init__(self, config: SourceConfig, setup: Setup) -> None:
        if setup.state is None:
            raise ConfigError(
                "a simulated source emits the experiment's [state], or the photons of its "
                "[preparation], and this experiment has none"
            )
        self.config = config
        self.delays: Delays | None = None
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
        self.heralds = min(config.heralds or setup.photons, setup.photons)
        # A maximally mixed state stands in for photons of which nothing is stated.
        self._rows_are_photons = self._spec.fock is not None or self._spec.white == 1
        self._rows = setup.photons if self._rows_are_photons else self.state.modes
        self._check_state()
        self._check_rows()

    def _check_state(self) -> None:
        """Refuse a state that this source cannot emit."""
        config, spec = self.config, self._spec
        if config.kind == "pair" and self.state.photons != 2:
            raise ConfigError(
                f'a simulated source of the kind "pair" gives two photons, not {self.state.photons}'
            )
        if spec.white == 1:
            return
        if np.min(config.visibility) < 1 and not config.separate_fibres and spec.fock is None:
            raise ConfigError(
                "a source with visibility under 1 needs a [state] given as fock, which may then "
                "pass through a unitary"
            )
        one_per_input = spec.fock is not None and max(spec.fock) == 1 and not spec.white
        if self.is_down_conversion and not one_per_input:
            raise ConfigError(
                f'a simulated source of the kind "{config.kind}" needs a state given as fock, '
                "with each photon in an input of its own"
            )

    def _check_rows(self) -> None:
        """Refuse a matrix of visibilities or a list of transmissions that does not fit."""
        for name in ("visibility", "transmission"):
            given = getattr(self.config, name)
            if isinstance(given, list) and len(given) < self._rows:
                each = "photon" if self._rows_are_photons else "input, since the state is no fock"
                raise ConfigError(
                    f"source.{name} has {len(given)} entries, but needs {self._rows}: one for "
                    f"each {each}"
                )
        if self._spec.fock is not None:
            inputs = self._photon_inputs().tolist()
            if len(set(zip(inputs, self._transmissions, strict=True))) > len(set(inputs)):
                raise ConfigError(
                    "source.transmission must be the same for photons that share an input, as "
                    f"some do in fock = {self._spec.fock}"
                )

    def _photon_inputs(self) -> Array:
        """The input of each photon of a Fock state, before its unitary; else the first ones."""
        inputs = np.repeat(np.arange(self.state.modes), self._spec.fock or 1)
        return np.resize(inputs, self.state.photons)

    @cached_property
    def _unitary(self) -> Array:
        unitary = self._spec.unitary
        return np.eye(self.state.modes) if unitary is None else as_matrix(unitary)

    @cached_property
    def _transmissions(self) -> Array:
        """The transmission of each row."""
        return np.resize(self.config.transmission, self._rows)

    @cached_property
    def _losses(self) -> Losses:
        """A Fock state's photons are lost before its unitary, and others at the chip's inputs."""
        if self._spec.fock is not None:
            return Losses.of(self._transmissions, self._photon_inputs(), self._unitary)
        identity = np.eye(self.state.modes)
        if self._rows_are_photons:
            return Losses.of(self._transmissions, self._photon_inputs(), identity).even
        return Losses.of(self._transmissions, np.arange(self.state.modes), identity)

    @cached_property
    def _fibre_overlaps(self) -> Array:
        """The overlaps (M, M) of the internal states in separate fibres; otherwise all are 1."""
        visibility = self.config.visibility
        is_of_photons = isinstance(visibility, list) and self._rows_are_photons
        if is_of_photons or not self.config.separate_fibres:
            visibility = 1.0
        return gram_matrix(visibility, self.state.modes)

    def _delayed(self, effects: Array) -> Array:
        """The `effects` (..., M, M) for light whose inputs have the `delays`.

        Detectors are blind to so short a time, so between the inputs an effect becomes E_ab g_ab,
        with the overlaps g of their wave packets. A Fock state is delayed before its unitary.
        """
        if self.delays is None:
            return effects
        inputs = np.eye(self.state.modes) if self._spec.fock is None else self._unitary
        between_inputs = fock.dagger(inputs) @ effects @ inputs * self.delays.overlaps()
        back = np.linalg.inv(inputs)
        return np.asarray(fock.dagger(back) @ between_inputs @ back)

    def fed_modes(self) -> Array:
        """The mode (M, photons) of each photon of a Fock state; otherwise the first inputs."""
        return np.asarray(self._unitary[:, self._photon_inputs()])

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
        """The `effects` (K, M, M) between a down-conversion source's inputs, with its losses."""
        return self._between_photons(self._losses.attenuate(self._delayed(effects)))

    def _between_photons(self, effects: Array) -> Array:
        """(F^dagger E F) * S, entry by entry, for the `fed_modes` F and their Gram matrix S."""
        fed = self.fed_modes()
        overlaps = gram_matrix(self.config.visibility, self.state.photons)
        return np.asarray(fock.dagger(fed) @ effects @ fed * overlaps)

    def independent_photons(self, effects: Array) -> Array:
        """The chance (photons, K) that each stray or extra photon is there and meets each effect.

        The extra photon goes where any one photon would. `effects` (K, M, M) leave out the loss.
        """
        effects = self._losses.attenuate(self._delayed(effects))
        strays = self._stray_photons(effects)
        if not self.config.extra_photon:
            return strays
        shares = np.einsum("cab,ba->c", effects, self._one_photon_state).real
        return np.vstack([strays, self.config.extra_photon * shares])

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
        + s)^2. That fires channel c with the chance s tr(E_c rho_1), for `effects` E_c
        (channels, M, M). rho_1 is the photon's own mode in a Fock state, and otherwise the
        one-photon reduced state.
        """
        g2 = self.config.g2
        state = self.state
        if not g2:
            return np.empty((0, len(effects)))
        stray = (1 - g2 - math.sqrt(1 - 2 * g2)) / g2
        if self._spec.fock is not None and not self._spec.white:
            fed = self.fed_modes()
            return np.asarray(stray * np.einsum("ap,cab,bp->pc", fed.conj(), effects, fed).real)
        one_photon = self._one_photon_state * self._fibre_overlaps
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
        """
        state = self.state
        effects = self._delayed(effects)
        attenuated = self._losses.attenuate_all(effects)
        if self._spec.fock is None:
            # Light from two fibres interferes only as far as their internal states overlap.
            return outcome_probabilities(state, attenuated * self._fibre_overlaps)
        mixed = State(state.modes, state.photons, state.vectors[:0], state.white)
        evenly = self._losses.even.attenuate_all(effects)
        return self._fock_arrivals(attenuated) + outcome_probabilities(mixed, evenly)

    def _fock_arrivals(self, effects: Array) -> Array:
        """`arrivals` of a Fock state without its white part, for `effects` that hold its losses."""
        visibility, weight = self.config.visibility, 1 - self.state.white
        if visibility == 1:
            return outcome_probabilities(self._without_white, effects)
        if not isinstance(visibility, list):
            return weight * self._bad_bit.arrivals(effects)
        # Photons that share an input make a state whose norm is not 1.
        singles = (1,) * self.state.photons
        norm = repeated_permanent(self._between_photons(np.eye(self.state.modes)[None]), singles)
        found = [repeated_permanent_polynomial(self._between_photons(e), singles) for e in effects]
        return np.asarray(weight * np.maximum(found, 0) / norm)

    @cached_property
    def _without_white(self) -> State:
        return State(self.state.modes, self.state.photons, self.state.vectors)

    @cached_property
    def _bad_bit(self) -> BadBitPhotons:
        assert not isinstance(self.config.visibility, list)
        return BadBitPhotons(self._spec, self.config.visibility)
