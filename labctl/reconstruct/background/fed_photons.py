"""Where the photon of each input goes, if the experiment says which modes the source feeds."""

from dataclasses import dataclass

import numpy as np

from labctl.physics.fock import Array, dagger
from labctl.reconstruct.counts.levels import ACCEPTED, Levels

# Singles that are further than this from the prediction, rms, come from some other state.
_WORST_MISFIT = 0.25
_TOWARDS_EQUAL = 0.05
_VISIBILITIES = np.linspace(0, 1, 21)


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
