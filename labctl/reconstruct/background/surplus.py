"""False events from source pulses that have a surplus photon and lose another photon.

The over events (N + 1 clicks) give one number for the whole run: the probability of a surplus
click. The short events (N - 1 clicks) then say where the false events fall, with little noise.

A quantum dot's stray photon is distinguishable, so any event that it completes is false.
Down-conversion makes a twin of a photon that is there, and its event is false only if both twins
are counted. Telling twins apart needs to know where each input's photon goes (`FedPhotons`).
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from labctl.physics.fock import Array, dagger
from labctl.reconstruct.counts.levels import ACCEPTED, OVER, SHORT, Levels
from labctl.reconstruct.counts.systematics import SourceKind

# Singles that miss the prediction by more than this, relative rms, come from some other state.
_MAX_SINGLES_MISFIT = 0.25
# A weak pull towards equally bright inputs, which decides only where the singles cannot.
_EQUAL_BRIGHTNESS_WEIGHT = 0.05
# The grid on which the visibility is fitted. It only scales a correction, so it can be coarse.
_VISIBILITIES = np.linspace(0, 1, 21)
# The relative error of the correction for down-conversion itself, beside its statistical error.
# It is small for two photons in known inputs, whose interference is modelled.
_ERROR_FOR_PAIRS = 0.03
# With more photons, their interference is not modelled.
_ERROR_FOR_MORE_PHOTONS = 0.25
# With unknown inputs, it is not known either which clicks can be twins.
_ERROR_FOR_UNKNOWN_INPUTS = 0.5
# The correction is of first order, so it takes away no more than this share of the events.
_MAX_FALSE_SHARE = 0.5
# Fewer expected events than this are rounding error.
_NO_EVENTS = 1e-50


@dataclass(frozen=True)
class FedPhotons:
    """Where each input's photon goes, if the experiment says which modes the source feeds.

    Attributes:
        effects: (settings, recorders, N, N), the one-photon operators for a click on each
            recorder, in the basis of the fed modes. They include efficiency and brightness.
        brightness: (N,), each input's share of the light.
    """

    levels: Levels
    effects: Array
    brightness: Array

    @classmethod
    def matching(cls, levels: Levels, transfers: Array, fed_modes: Array) -> "FedPhotons | None":
        """Fit each input's brightness to the singles, by non-negative least squares.

        Returns None if the singles do not follow those modes.

        Args:
            levels: The run's events.
            transfers: The chip's matrices (settings, outputs, M).
            fed_modes: (M, N), the mode of each photon.
        """
        from scipy.optimize import nnls

        effects = dagger(fed_modes) @ levels.effects(transfers) @ fed_modes
        effects = effects * levels.efficiency[:, None, None]
        lit = levels.click_chances.any(axis=1)
        singles = np.diagonal(effects[lit], axis1=2, axis2=3).real.reshape(-1, fed_modes.shape[1])
        # Where the settings cannot tell the inputs apart, they are taken as equally bright.
        photons = fed_modes.shape[1]
        regulariser = (
            _EQUAL_BRIGHTNESS_WEIGHT * np.linalg.norm(singles) * (np.eye(photons) - 1 / photons)
        )
        seen = np.append(levels.click_chances[lit], np.zeros(photons))
        brightness, misfit = nnls(np.vstack([singles, regulariser]), seen)
        noise = np.sum(levels.click_chances[lit] ** 2 / np.maximum(levels.clicks[lit], 1))
        if misfit**2 - noise >= _MAX_SINGLES_MISFIT**2 * np.sum(levels.click_chances**2):
            return None
        scale = np.sqrt(np.outer(brightness, brightness))
        return cls(levels, effects * scale, brightness / brightness.sum())

    @property
    def singles(self) -> Array:
        """The click probabilities (settings, recorders, N) that each input contributes."""
        return np.asarray(np.diagonal(self.effects, axis1=2, axis2=3).real)

    def same_input(self) -> Array:
        """The probability (settings, recorders, recorders) that two clicks come from one input.

        It is the sum over inputs i of P(i | click on r) P(i | click on q), for independent clicks.
        """
        origins = self.singles / np.maximum(self.singles.sum(axis=2, keepdims=True), 1e-300)
        return np.asarray(origins @ origins.swapaxes(1, 2))

    def two_photon_factors(self, true_events: Array) -> tuple[float, float]:
        """For N = 2, the probability of no collision, and the bunching factor of a surplus photon.

        The first is the probability that two detected photons give two clicks. The second is the
        three-click events from a surplus photon that is identical to that of its input, divided by
        those from a distinguishable one.

        Two photons reach recorders c and d with the weight E_c[0, 0] E_d[1, 1] + V Re(E_c[0, 1]
        E_d[1, 0]): a direct and an exchange term. The visibility V is fitted to `true_events`
        (settings, outcomes). An identical surplus photon doubles the exchange term.
        """
        levels = self.levels
        size = len(levels.recorders)
        direct = self.singles[:, :, None, 0] * self.singles[:, None, :, 1]
        exchange = (self.effects[:, :, None, 0, 1] * self.effects[:, None, :, 1, 0]).real
        both = np.eye(size)[:, None] + np.eye(size)
        two_clicks = levels.unfired_fraction(np.eye(size))
        lands = (both[:, :, None] == levels.outcomes[ACCEPTED]).all(axis=-1) * two_clicks[..., None]
        by_outcome = [np.tensordot(part, lands) for part in (direct, exchange)]
        visibility = _best_visibility(true_events, *by_outcome)

        pairs = direct + visibility * exchange
        found = np.sum(pairs * two_clicks, axis=(1, 2))
        weights = true_events.sum(axis=1) / np.maximum(found, 1e-300)
        third = (
            np.einsum("cde,se->scd", levels.unfired_fraction(both), levels.click_chances)
            * two_clicks
        )
        identical, distinguishable, detected = (
            max(float(weights @ each.sum(axis=(1, 2))), 1e-300)
            for each in ((pairs + visibility * exchange) * third, pairs * third, pairs)
        )
        return float(weights @ found) / detected, identical / distinguishable


def _best_visibility(seen: Array, direct: Array, exchange: Array) -> float:
    misfits = []
    for visibility in _VISIBILITIES:
        weights = direct + visibility * exchange
        chances = weights / np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)
        misfits.append(np.sum((seen - chances * seen.sum(axis=1, keepdims=True)) ** 2))
    return float(_VISIBILITIES[np.argmin(misfits)])


class OverEvents(NamedTuple):
    """A run's over events in all: those `seen` = `others` +- `others_std` + size * `per_size`."""

    seen: float
    others: float
    others_std: float
    per_size: float


@dataclass(frozen=True)
class Surplus:
    """The false events (settings, outcomes) from surplus photons: (`size` +- `std`) times `shape`.

    Attributes:
        noise: The statistical part of `std`, which more counts would lower.
        readout_shifts: (errors,), the change of `size` for each error of the readout matrices.
            `std` leaves them out, since the same errors also move the counts themselves.
        shape_error: The fraction of their effect that may lie in any other direction than `shape`.
        share: The false fraction of the accepted events, at size 1.
        extra_clicks: The probability of a surplus click in an event, at size 1.
        no_collision: The probability that N detected photons give N clicks.
        over_events: What the run itself shows of the size.
        is_shared: Whether `size` and `std` come from elsewhere. `noise` is still the run's own.
    """

    shape: Array
    size: float
    std: float
    noise: float
    readout_shifts: Array
    shape_error: float
    share: float
    extra_clicks: float
    no_collision: float
    over_events: OverEvents
    is_shared: bool = False

    @property
    def readout_std(self) -> float:
        """The error of `size` from the readout matrices."""
        return float(np.linalg.norm(self.readout_shifts))

    @property
    def sigmas(self) -> float:
        """By how many standard deviations the over events exceed what other causes explain."""
        return self.size / float(np.hypot(self.noise, self.readout_std))


class OtherCauses(NamedTuple):
    """The events (settings, outcomes) that dark counts, accidentals and crosstalk explain.

    Attributes:
        accepted, over: The events of those two levels.
        over_std: (outcomes,), the independent error of `over` summed over the settings.
        over_common_error: (settings, outcomes), an error of `over` that is fully correlated.
        over_by_readout: (errors, outcomes), as `ReadoutErrors.over`.
    """

    accepted: Array
    over: Array
    over_std: Array
    over_common_error: Array
    over_by_readout: Array


def estimate_surplus(
    levels: Levels,
    kind: SourceKind,
    fed: FedPhotons | None,
    others: OtherCauses,
    shared: tuple[float, float] | None = None,
) -> Surplus:
    """Estimate the false events that surplus photons make.

    A surplus photon clicks on recorder r with the probability size * p_r, where p is
    `Levels.click_chances`. Applied to the accepted events, that predicts the over events, to which
    the size is fitted. Applied to the short events, it gives the false accepted ones.

    Args:
        levels: The run's events.
        kind: The kind of source to assume.
        fed: Where each input's photon goes, if that is known.
        others: The events that other causes explain.
        shared: A size and its statistical error, to take in place of the run's own.
    """
    chance = levels.click_chances[:, None]
    false_shape = levels.with_one_more_click(
        SHORT, levels.counts[SHORT], chance * _false_fraction(levels, kind, fed)
    )
    if kind == "pair":
        # A second pair has two photons, and either can make the event a photon over.
        false_shape /= 2
    accepted = np.maximum(levels.counts[ACCEPTED] - others.accepted, 0)
    share = max(float(false_shape.sum() / levels.counts[ACCEPTED].sum()), 1e-300)

    size = 0.0
    bunching = 1.0
    no_collision = _no_collision_if_independent(levels)
    # The second round knows how many of the accepted events are false themselves.
    for _ in range(2):
        if fed is not None and levels.photons == 2:
            no_collision, identical = fed.two_photon_factors(
                np.maximum(accepted - size * false_shape, 0)
            )
            bunching = 1.0 if kind == "dot" else identical
        # Two surplus photons would be counted twice if all false events could take a second one.
        can_take_a_click = np.maximum(accepted - size * false_shape / 2, 0)
        over = bunching * levels.with_one_more_click(ACCEPTED, can_take_a_click, chance).sum(axis=0)
        found, noise, shifts = _fit_size(levels.counts[OVER].sum(axis=0), others, over)
        size = float(np.clip(found, -_MAX_FALSE_SHARE / share, _MAX_FALSE_SHARE / share))
        size = shared[0] if shared else size
    noise = min(noise, _MAX_FALSE_SHARE / share)

    method_error = _method_error(levels, kind, fed)
    relative = np.hypot(method_error, (size * share) ** 2 / _MAX_FALSE_SHARE)
    weights = levels.counts[ACCEPTED].sum(axis=1)
    net_shape = false_shape
    if kind == "dot":
        net_shape = false_shape - levels.lost_to_one_more_click(chance)
    shape_is_approximate = fed is None or levels.photons > 2
    common_error = others.over_common_error.sum()
    return Surplus(
        shape=net_shape,
        size=size,
        std=float(np.hypot(shared[1] if shared else noise, relative * size)),
        noise=noise,
        readout_shifts=shifts,
        shape_error=method_error if shape_is_approximate else 0.0,
        share=share,
        extra_clicks=float(np.average(levels.click_chances.sum(axis=1), weights=weights)),
        no_collision=no_collision,
        over_events=OverEvents(
            seen=float(levels.counts[OVER].sum()),
            others=float(others.over.sum()),
            others_std=float(np.hypot(np.linalg.norm(others.over_std), common_error)),
            per_size=float(over.sum()),
        ),
        is_shared=shared is not None,
    )


def _false_fraction(levels: Levels, kind: SourceKind, fed: FedPhotons | None) -> Array | float:
    """The probability (settings, outcomes, recorders) that a completed short event is false."""
    if kind == "dot":
        return 1.0
    if fed is None:
        return 1 - 1 / levels.photons
    return np.asarray(np.minimum(levels.outcomes[SHORT] @ fed.same_input(), 1))


def _method_error(levels: Levels, kind: SourceKind, fed: FedPhotons | None) -> float:
    if kind == "dot":
        return 0.0
    if fed is None:
        return _ERROR_FOR_UNKNOWN_INPUTS
    return _ERROR_FOR_PAIRS if levels.photons == 2 else _ERROR_FOR_MORE_PHOTONS


def _fit_size(seen: Array, others: OtherCauses, shape: Array) -> tuple[float, float, Array]:
    """The size in `seen` = other causes + size * `shape`, its error, and its `readout_shifts`.

    The method is iteratively reweighted least squares, with Poisson variances plus `over_std`^2.
    """
    if shape.sum() < _NO_EVENTS:
        return 0.0, np.inf, np.zeros(len(others.over_by_readout))
    known = others.over.sum(axis=0)
    size = (seen.sum() - known.sum()) / shape.sum()
    for _ in range(3):
        variance = np.maximum(known, 0) + max(size, 1 / shape.sum()) * shape + others.over_std**2
        weights = shape / np.maximum(variance, 1e-300)
        size = weights @ (seen - known) / (weights @ shape)
    common = weights @ others.over_common_error.sum(axis=0) / (weights @ shape)
    shifts = -others.over_by_readout @ weights / (weights @ shape)
    return float(size), float(np.hypot((weights @ shape) ** -0.5, common)), shifts


def _no_collision_if_independent(levels: Levels) -> float:
    """(1 - q)^(N (N - 1) / 2), where q is the probability that two photons share a detector."""
    shares = levels.click_chances / np.maximum(
        levels.click_chances.sum(axis=1, keepdims=True), 1e-300
    )
    same = shares**2 @ (1 - np.diag(levels.unfired_fraction(np.eye(len(levels.recorders)))))
    pairs = levels.photons * (levels.photons - 1) / 2
    return float(np.average((1 - same) ** pairs, weights=levels.counts[ACCEPTED].sum(axis=1)))


def transmission(
    levels: Levels, kind: SourceKind | None, surplus: Surplus, true_events: float
) -> float:
    """The probability t that a photon from the source is detected.

    If a trigger counts the pulses, t follows from the share of empty events:

        P(empty) = (1 - t)^N (1 - P(surplus click)) P(no count without light).

    Otherwise, (events that lost one photon) / (events that lost none) = N (1 - t) / t, where both
    numbers are corrected for photons that collide on one detector.

    Args:
        levels: The run's events.
        kind: The kind of source, if it is known.
        surplus: The estimate of its surplus photons.
        true_events: The number of accepted events that are not false.
    """
    photons = levels.photons
    if levels.is_triggered and (kind in ("dot", "heralded") or photons == 1):
        no_light = levels.empty.sum() / levels.events.sum() / levels.chance_of_silence
        extra = surplus.size * surplus.extra_clicks
        return float(1 - (min(no_light, 1) / (1 - extra)) ** (1 / photons))
    short = levels.counts[SHORT].sum() - levels.empty.sum() * levels.dark_counts.sum()
    detected = true_events / max(surplus.no_collision, 1e-3)
    short_no_collision = surplus.no_collision ** ((photons - 2) / photons)
    lost_one = max(short - (detected - true_events), 0) / max(short_no_collision, 1e-3)
    return float(photons * detected / (photons * detected + lost_one))
