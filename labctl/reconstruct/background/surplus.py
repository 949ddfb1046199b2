"""False events from pulses with a photon too many, of which another was lost.

The events that are a photon over give one number for the whole run: the chance of one more click.
The events that are a photon short then say where the false ones fall, with little noise.

A dot's stray photon is distinguishable, so any event that it completes is false. Down-conversion
makes a twin of a photon that is there, and its event is false only if both twins are counted.

Where the photon of each input goes, if the experiment says which modes the source feeds.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from labctl.physics.fock import Array, dagger
from labctl.reconstruct.counts.levels import ACCEPTED, OVER, SHORT, Levels
from labctl.reconstruct.counts.systematics import SourceKind

# Singles that are further than this from the prediction, rms, come from some other state.
_WORST_MISFIT = 0.25
_TOWARDS_EQUAL = 0.05
_VISIBILITIES = np.linspace(0, 1, 21)
# The relative error of the correction for down-conversion itself, beside its noise.
_ERROR_FOR_PAIRS = 0.03
_ERROR_FOR_MORE_PHOTONS = 0.25
_ERROR_FOR_UNKNOWN_INPUTS = 0.5
# The correction is of first order. It takes away no more than this share of the events.
MOST_SHARE = 0.5


@dataclass(frozen=True)
class FedPhotons:
    """`effects` (settings, recorders, N, N) make each recorder click, in the basis of the inputs.

    `brightness` (N,) is each input's share of the light, which the effects include.
    """

    levels: Levels
    effects: Array
    brightness: Array

    @classmethod
    def matching(cls, levels: Levels, transfers: Array, fed_modes: Array) -> "FedPhotons | None":
        """None if the singles do not follow those modes."""
        from scipy.optimize import nnls

        effects = dagger(fed_modes) @ levels.effects(transfers) @ fed_modes
        effects = effects * levels.efficiency[:, None, None]
        lit = levels.one_photon.any(axis=1)
        singles = np.diagonal(effects[lit], axis1=2, axis2=3).real.reshape(-1, fed_modes.shape[1])
        # Where the settings cannot tell the inputs apart, they are taken as equally bright.
        photons = fed_modes.shape[1]
        alike = _TOWARDS_EQUAL * np.linalg.norm(singles) * (np.eye(photons) - 1 / photons)
        seen = np.append(levels.one_photon[lit], np.zeros(photons))
        brightness, misfit = nnls(np.vstack([singles, alike]), seen)
        noise = np.sum(levels.one_photon[lit] ** 2 / np.maximum(levels.clicks[lit], 1))
        if misfit**2 - noise >= _WORST_MISFIT**2 * np.sum(levels.one_photon**2):
            return None
        scale = np.sqrt(np.outer(brightness, brightness))
        return cls(levels, effects * scale, brightness / brightness.sum())

    @property
    def singles(self) -> Array:
        """(settings, recorders, N), the clicks that each input causes."""
        return np.asarray(np.diagonal(self.effects, axis1=2, axis2=3).real)

    def same_input(self) -> Array:
        """(settings, recorders, recorders), the chance that two unrelated clicks share an input."""
        origins = self.singles / np.maximum(self.singles.sum(axis=2, keepdims=True), 1e-300)
        return np.asarray(origins @ origins.swapaxes(1, 2))

    def two_photon_factors(self, true_events: Array) -> tuple[float, float]:
        """For N = 2, two effects of photons that meet on one click detector.

        The first is the chance that two detected photons give two clicks. The second is how many
        three-click events a surplus photon gives if it is identical to that of its input, over
        those that it gives if it is distinguishable.
        """
        levels, size = self.levels, len(self.levels.recorders)
        apart = self.singles[:, :, None, 0] * self.singles[:, None, :, 1]
        exchange = (self.effects[:, :, None, 0, 1] * self.effects[:, None, :, 1, 0]).real
        both = np.eye(size)[:, None] + np.eye(size)
        two_clicks = levels.idle(np.eye(size))
        lands = (both[:, :, None] == levels.outcomes[ACCEPTED]).all(axis=-1) * two_clicks[..., None]
        by_outcome = [np.tensordot(part, lands) for part in (apart, exchange)]
        visibility = _best_visibility(true_events, *by_outcome)

        pairs = apart + visibility * exchange
        found = np.sum(pairs * two_clicks, axis=(1, 2))
        weights = true_events.sum(axis=1) / np.maximum(found, 1e-300)
        third = np.einsum("cde,se->scd", levels.idle(both), levels.one_photon) * two_clicks
        identical, distinguishable, detected = (
            max(float(weights @ each.sum(axis=(1, 2))), 1e-300)
            for each in ((pairs + visibility * exchange) * third, pairs * third, pairs)
        )
        return float(weights @ found) / detected, identical / distinguishable


def _best_visibility(seen: Array, apart: Array, exchange: Array) -> float:
    misfits = []
    for visibility in _VISIBILITIES:
        weights = apart + visibility * exchange
        chances = weights / np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)
        misfits.append(np.sum((seen - chances * seen.sum(axis=1, keepdims=True)) ** 2))
    return float(_VISIBILITIES[np.argmin(misfits)])


@dataclass(frozen=True)
class Surplus:
    """The false events (settings, outcomes) are (`size` +- `std`) times `shape`.

    `noise` is the part of `std` that more counts would lower. `shape_error` is how much of their
    effect may lie in any other direction. At size 1, `share` is the part of the accepted events
    that is false, and `extra_clicks` the chance of a surplus click in an event. `apart` is the
    chance that N detected photons give N clicks.
    """

    shape: Array
    size: float
    std: float
    noise: float
    shape_error: float
    share: float
    extra_clicks: float
    apart: float


class OtherCauses(NamedTuple):
    """The `accepted` events and those `over` (settings, outcomes) that the source did not make.

    `doubt` (outcomes,) is an independent error of each outcome of the latter, summed over the
    settings. `common_doubt` (settings, outcomes) is one that they all share.
    """

    accepted: Array
    over: Array
    doubt: Array
    common_doubt: Array


def estimate_surplus(
    levels: Levels, kind: SourceKind, fed: FedPhotons | None, others: OtherCauses
) -> Surplus:
    """The surplus photons of a source of that `kind`."""
    chance = levels.one_photon[:, None]
    false = levels.raised(SHORT, levels.counts[SHORT], chance * _falseness(levels, kind, fed))
    if kind == "pair":
        # A second pair has two photons, and either can make the event a photon over.
        false /= 2
    accepted = np.maximum(levels.counts[ACCEPTED] - others.accepted, 0)
    share = max(float(false.sum() / levels.counts[ACCEPTED].sum()), 1e-300)

    size, bunching, apart = 0.0, 1.0, _apart_if_independent(levels)
    for _ in range(2):
        if fed is not None and levels.photons == 2:
            apart, identical = fed.two_photon_factors(np.maximum(accepted - size * false, 0))
            bunching = 1.0 if kind == "dot" else identical
        # Two surplus photons would be counted twice if all false events could take a second one.
        parents = np.maximum(accepted - size * false / 2, 0)
        over = bunching * levels.raised(ACCEPTED, parents, chance).sum(axis=0)
        found, noise = _fit_size(levels.counts[OVER].sum(axis=0), others, over)
        size = float(np.clip(found, -MOST_SHARE / share, MOST_SHARE / share))
    noise = min(noise, MOST_SHARE / share)

    method_error = _method_error(levels, kind, fed)
    relative = np.hypot(method_error, (size * share) ** 2 / MOST_SHARE)
    weights = levels.counts[ACCEPTED].sum(axis=1)
    return Surplus(
        shape=false - levels.lost(chance) * (kind == "dot"),
        size=size,
        std=float(np.hypot(noise, relative * size)),
        noise=noise,
        shape_error=method_error * (fed is None or levels.photons > 2),
        share=share,
        extra_clicks=float(np.average(levels.one_photon.sum(axis=1), weights=weights)),
        apart=apart,
    )


def _falseness(levels: Levels, kind: SourceKind, fed: FedPhotons | None) -> Array | float:
    """The chance (settings, outcomes, recorders) that a surplus click makes a short event false."""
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


def _fit_size(seen: Array, others: OtherCauses, shape: Array) -> tuple[float, float]:
    """The multiple of `shape` in `seen`, and its standard deviation."""
    if not shape.any():
        return 0.0, np.inf
    known = others.over.sum(axis=0)
    size = (seen.sum() - known.sum()) / shape.sum()
    for _ in range(3):
        variance = np.maximum(known, 0) + max(size, 1 / shape.sum()) * shape + others.doubt**2
        weights = shape / np.maximum(variance, 1e-300)
        size = weights @ (seen - known) / (weights @ shape)
    common = weights @ others.common_doubt.sum(axis=0) / (weights @ shape)
    return float(size), float(np.hypot((weights @ shape) ** -0.5, common))


def _apart_if_independent(levels: Levels) -> float:
    shares = levels.one_photon / np.maximum(levels.one_photon.sum(axis=1, keepdims=True), 1e-300)
    same = shares**2 @ (1 - np.diag(levels.idle(np.eye(len(levels.recorders)))))
    pairs = levels.photons * (levels.photons - 1) / 2
    return float(np.average((1 - same) ** pairs, weights=levels.counts[ACCEPTED].sum(axis=1)))


def transmission(levels: Levels, kind: SourceKind | None, surplus: Surplus, true: float) -> float:
    """A photon's chance of being detected, from the source on. `true` counts the true events."""
    photons = levels.photons
    if levels.is_triggered and (kind in ("dot", "heralded") or photons == 1):
        dark = levels.empty.sum() / levels.events.sum() * np.exp(levels.dark_counts.sum())
        extra = surplus.size * surplus.extra_clicks
        return float(1 - (min(dark, 1) / (1 - extra)) ** (1 / photons))
    short = levels.counts[SHORT].sum() - levels.empty.sum() * levels.dark_counts.sum()
    detected = true / max(surplus.apart, 1e-3)
    fewer_apart = surplus.apart ** ((photons - 2) / photons)
    lost_one = max(short - (detected - true), 0) / max(fewer_apart, 1e-3)
    return float(photons * detected / (photons * detected + lost_one))
