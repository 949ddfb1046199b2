"""From readings to the fit that explains them, without staying in a wrong minimum.

Getting a fit out of a wrong minimum, one heater at a time.
"""

from abc import ABC, abstractmethod
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from calibration.chip.model import NO_GAIN, ChipModel
from calibration.fitting.cold_start import cold_start
from calibration.fitting.fit import Fit, refine
from calibration.fitting.light import Light
from calibration.fitting.misfit import Misfit
from calibration.mesh.propagation import input_side_heaters
from drivers.interfaces.device import Array

_SHIFTS = np.arange(8) * np.pi / 4
_GAINS = (0.0, 0.8, 1.0, 1.25)
# A jump must lower chi-square by this much.
_WORTHWHILE = 20.0
_RESIDUALS = 2500
_LEAST_SETTINGS = 40
_ROUGH = (
    *("offset", "gain", "spread", "spread_to_heaters"),
    *("coupler", "all_couplers", "all_cells", "input", "output"),
)
_FINE = (*_ROUGH, "upper", "lower", "far", "cell")
_LEARNT = (
    *("upper", "lower", "far", "spread", "spread_to_heaters"),
    *("coupler", "cell", "leak", "background"),
)
# The priors of what may have changed since a calibration, and between a laser and the photons.
DRIFT = {"offset": 0.3}
WAVELENGTH = {
    "offset": 0.03,
    "gain": 0.005,
    "all_gains": 0.03,
    "coupler": 0.01,
    "all_couplers": 0.08,
    "output": 0.1,
}
# A fit with a larger error than this is in a wrong minimum, or lacks much.
SOUND = 0.03
# With a larger one still, it cannot even choose settings.
FAR_OFF = 0.18
# The usual gain of each cold start, relative to that of the first fringe.
_STARTS = (1.0, 1.0, 1.45, 0.7)
_RESCANS = 5
# How often random phases are tried for the heaters that only pairs see, and for those at rest.
_PAIR_TRIALS, _SHAKES = 6, 24
_SHAKEN_SETTINGS = 200
# Singles that scatter less than this many times their shot noise leave nothing to find.
_NEAR_SHOT_NOISE = 1.1
# A gain in the logarithm of the evidence.
_CLEARLY_BETTER = 15.0
# The rough fit takes about this many residuals, but no fewer settings than the second number.
_ROUGH_RESIDUALS, _ROUGH_SETTINGS = 30_000, 500


def rescan(fit: Fit, misfit: Misfit, gains_too: bool) -> Fit | None:
    """A fit in which some heaters have jumped to a better offset or gain, if there is one.

    The outputs are linear in exp(i phase) of any one heater, so every jump is tried exactly.
    """
    misfit = misfit.thinned(max(_RESIDUALS // len(misfit.blocks), _LEAST_SETTINGS))
    model, origin = fit.model, fit.origin
    drives = misfit.power_mw - fit.centre_mw
    usual, trace = model.usual_gain, None
    for h in fit.seen_heaters():
        if trace is None:
            trace = model.circuit.trace(model.phases(misfit.power_mw), misfit.beams)
        others = usual * np.array(_GAINS) - model.rad_per_mw[h, h]
        steeper = np.append(0.0, others if gains_too and model.live[h] else [])
        through = trace.from_upper[:, h, :, None] * trace.upper[:, h, None]
        turns = np.exp(1j * (_SHIFTS[:, None, None] + steeper[:, None] * drives[:, h]))
        fields = trace.out + (turns[..., None, None] - 1) * through
        costs = _costs(misfit, misfit.residuals_of(fields, fit.values))
        shift, slope = np.unravel_index(costs.argmin(), costs.shape)
        if costs.min() < costs[0, 0] - _WORTHWHILE:
            jump = h, _SHIFTS[shift] - steeper[slope] * fit.centre_mw[h], steeper[slope]
            model, origin, trace = _jumped(model, *jump), _jumped(origin, *jump), None
    return None if model is fit.model else replace(fit, model=model, origin=origin)


def _costs(misfit: Misfit, residuals: Array) -> Array:
    """Chi-square, where each block's noise is whatever its residuals are."""
    costs = np.zeros(residuals.shape[:-2])
    for block in np.unique(misfit.blocks):
        own = residuals[..., misfit.blocks == block]
        costs += own[0, 0].size * np.log(np.mean(own**2, axis=(-2, -1)) + misfit.least_noise**2)
    return costs


def _jumped(model: ChipModel, heater: int, shift: float, steeper: float) -> ChipModel:
    offsets, response = model.offset_rad.copy(), model.rad_per_mw.copy()
    offsets[heater] += shift
    response[heater, heater] = max(response[heater, heater] + steeper, NO_GAIN)
    return model.changed(offset_rad=offsets, rad_per_mw=response)


class Search(ABC):
    """Fits the readings of one calibration, each time that there are more."""

    @abstractmethod
    def first(self, misfit: Misfit) -> Fit:
        """A fit that is good enough to choose further settings."""

    @abstractmethod
    def improved(self, fit: Fit, misfit: Misfit, doubted: bool) -> Fit:
        """The best fit to all readings so far. A `doubted` one may be in a wrong minimum."""


class ColdSearch(Search):
    """For an unknown chip. `blank` has the usual gain, and says which heaters are driven."""

    def __init__(self, blank: ChipModel, light: Light) -> None:
        self._blank, self._rng = blank, light.station.rng("search")
        self._rough = [kind for kind in _ROUGH if kind not in light.fixed]
        self._fine = [kind for kind in _FINE if kind not in light.fixed]
        self._only_in_pairs = np.flatnonzero(light.unseen(by_singles=True) & blank.live)

    def first(self, misfit: Misfit) -> Fit:
        """Start afresh until a fit is sound, or two starts have ended as low as each other."""
        some = misfit.thinned(max(_ROUGH_RESIDUALS // len(misfit.blocks), _ROUGH_SETTINGS))
        fits, errors = [], []
        for start, steeper in enumerate(_STARTS):
            blank = self._blank.changed(rad_per_mw=steeper * self._blank.rad_per_mw)
            model = cold_start(blank, misfit, self._rng, with_crosstalk=start > 0)
            fit = Fit.at(self._with_pairs(model, some), some, misfit.power_mw.mean(axis=0))
            fits.append(_rescanned(fit, some, self._rough, gains_too=True))
            errors.append(fits[-1].error(some))
            agree = np.sum(np.array(errors) < 1.05 * min(errors)) > 1
            if min(errors) < SOUND or (agree and min(errors) < FAR_OFF):
                break
        return fits[int(np.argmin(errors))]

    def _with_pairs(self, model: ChipModel, misfit: Misfit) -> ChipModel:
        """The best of some random phases for the heaters that mix the lit inputs.

        Singles cannot see those heaters, and one of them alone may show nothing in the pairs.
        """
        heaters, few = self._only_in_pairs, misfit.thinned(_SHAKEN_SETTINGS // 2)
        if not len(heaters):
            return model
        response, trials = model.rad_per_mw.copy(), []
        response[heaters, heaters] = model.usual_gain
        for _ in range(_PAIR_TRIALS):
            offsets = model.offset_rad.copy()
            offsets[heaters] = 2 * np.pi * self._rng.random(len(heaters))
            start = model.changed(rad_per_mw=response, offset_rad=offsets)
            trials.append(refine(Fit.at(start, few, 0 * offsets), few, ("offset",), 5))
        return max(trials, key=_evidence).model

    def improved(self, fit: Fit, misfit: Misfit, doubted: bool) -> Fit:
        fits = [self._finished(fit, misfit)]
        if doubted:
            fits.append(self._finished(self.first(misfit), misfit))
        if (shaken := self._shaken(max(fits, key=_evidence), misfit)) is not None:
            fits.append(self._finished(shaken, misfit))
        return max(fits, key=_evidence)

    def _finished(self, fit: Fit, misfit: Misfit) -> Fit:
        return _rescanned(fit, misfit, self._fine, True, _LEARNT)

    def _shaken(self, fit: Fit, misfit: Misfit) -> Fit | None:
        """A better fit from other phases of the heaters that rest within a merged bucket.

        They show only through the unequal losses of its outputs, which is too weak to lead a fit.
        """
        inputs = input_side_heaters(fit.model.modes)
        resting = [h for h in fit.seen_heaters() if not fit.origin.live[h] and h not in inputs]
        is_merged = misfit.watched.sum(axis=1).max() > 1
        assert fit.noise is not None
        if not is_merged or fit.noise[0] < _NEAR_SHOT_NOISE * misfit.least_noise:
            return None
        latest = misfit.part(slice(-_ROUGH_SETTINGS, None))
        as_it_is, trials = refine(fit, latest, self._rough, 15), []
        nuisances = {kind: as_it_is.values[kind] for kind in misfit.nuisances}
        for _ in range(_SHAKES):
            offsets = as_it_is.model.offset_rad.copy()
            offsets[resting] += 2 * np.pi * self._rng.random(len(resting))
            even = np.zeros(fit.model.modes)
            model = as_it_is.model.changed(offset_rad=offsets, output_loss_db=even)
            start = Fit(model, fit.centre_mw, model, nuisances)
            trials.append(refine(start, latest.thinned(_SHAKEN_SETTINGS), ("offset", "output"), 12))
        for trial in sorted(trials, key=_evidence, reverse=True)[:2]:
            moved = trial.model.offset_rad - as_it_is.model.offset_rad
            origin = fit.origin.changed(offset_rad=fit.origin.offset_rad + moved)
            values = as_it_is.values | {"output": trial.values["output"]}
            found = refine(replace(as_it_is, origin=origin, values=values), latest, self._rough, 15)
            if found.evidence > as_it_is.evidence + _CLEARLY_BETTER:
                return found
        return None


class Adjustment(Search):
    """For a chip that differs from `base` by about those `priors`."""

    def __init__(self, base: ChipModel, priors: dict[str, float], fixed: Collection[str]) -> None:
        self._base, self._priors = base, priors
        self._kinds = [kind for kind in priors if kind not in fixed]

    def first(self, misfit: Misfit) -> Fit:
        fit = Fit.at(self._base, misfit, np.zeros(len(self._base.channels)))
        return replace(fit, priors=self._priors)

    def improved(self, fit: Fit, misfit: Misfit, doubted: bool) -> Fit:
        learnt = ("offset", "gain", "coupler", "output", "leak", "background")
        fit = refine(fit, misfit, self._kinds, 25, learnt)
        # Offsets that were expected to move far may have moved into another minimum.
        if self._priors["offset"] >= DRIFT["offset"] and fit.error(misfit) > SOUND:
            return _rescanned(fit, misfit, self._kinds, False, learnt)
        return fit


def _evidence(fit: Fit) -> float:
    return fit.evidence


def _rescanned(
    fit: Fit, misfit: Misfit, kinds: Collection[str], gains_too: bool, learnt: Collection[str] = ()
) -> Fit:
    """Descend, and let heaters jump, until no jump helps."""
    fit = refine(fit, misfit, kinds, 15, learnt)
    for _ in range(_RESCANS):
        if (jumped := rescan(fit, misfit, gains_too)) is None:
            break
        jumped = refine(jumped, misfit, kinds, 15, learnt)
        if jumped.evidence <= fit.evidence:
            break
        fit = jumped
    return fit
