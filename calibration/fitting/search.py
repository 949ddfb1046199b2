"""The search for the global minimum of a fit, which has many local ones.

`refine` finds the nearest minimum. To leave a wrong one, the search lets single heaters jump to
other offsets and gains (`rescan`), tries random phases for heaters with weak effects, and restarts.
"""

from abc import ABC, abstractmethod
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from calibration.chip.heat_spread import arms_of
from calibration.chip.model import NO_GAIN, ChipModel
from calibration.fitting.cold_start import cold_start
from calibration.fitting.fit import ChipFit, refine
from calibration.fitting.large_solver import is_large_and_fully_read
from calibration.fitting.light import Light
from calibration.fitting.misfit import Misfit
from drivers.interfaces.device import Array

# The changes of offset that a rescan tries. One is within pi / 8 of the best, which `refine` finds.
_SHIFTS = np.arange(8) * np.pi / 4
# The gains that it tries, relative to the usual one: dead, weak, usual and strong.
_GAINS = (0.0, 0.8, 1.0, 1.25)
# A jump must lower chi-square by this much. Noise gives the best of the trials a smaller gain.
_MIN_CHI2_DROP = 20.0
# A rescan uses about this many residuals, but no fewer settings than the second number. More would
# show smaller jumps, but every trial of every heater costs in proportion.
_RESCAN_RESIDUALS, _RESCAN_SETTINGS = 2500, 40
# The kinds of `Parameters` that are free in the first, rough fit, and in the final one.
_ROUGH = (
    *("offset", "gain", "spread", "spread_to_heaters"),
    *("coupler", "all_couplers", "all_cells", "input", "output"),
)
_FINE = (*_ROUGH, "upper", "lower", "far", "cell")
# The kinds whose prior widths are estimated from the readings.
_LEARNT = (
    *("upper", "lower", "far", "spread", "spread_to_heaters"),
    *("coupler", "cell", "leak", "background"),
)
# The prior widths of what may have changed since a calibration, and between a laser and the
# photons.
DRIFT = {"offset": 0.3}
WAVELENGTH = {
    "offset": 0.03,
    "gain": 0.005,
    "all_gains": 0.03,
    "coupler": 0.01,
    "all_couplers": 0.08,
    "output": 0.1,
}
# A fit with a larger `Misfit.error` is in a local minimum, or its model lacks something important.
GOOD_FIT_ERROR = 0.03
# With an error over this, the model is too poor even to choose the next settings.
UNUSABLE_FIT_ERROR = 0.18
# The usual gain of each cold start, relative to that of the first fringe. The last two allow for a
# fringe from an untypical heater.
_STARTS = (1.0, 1.0, 1.45, 0.7)
# Two starts whose errors are within this ratio have probably found the same minimum.
_SAME_MINIMUM = 1.05
# The most rounds of rescanning and refitting. It only bounds the time: they end when no jump helps.
_RESCANS = 5
# The sets of random phases tried for the heaters that only pairs see, and for the idle ones. More
# are likelier to find the global minimum, but each costs a short fit.
_PAIR_TRIALS, _IDLE_TRIALS = 6, 24
# The settings in such a short fit, which has only to rank the trials.
_TRIAL_SETTINGS = 200
# If the singles' residuals are under this multiple of their shot noise, there is no better minimum.
_NEAR_SHOT_NOISE = 1.1
# A restart must raise the log evidence by this much, or it has probably found the same minimum.
_MIN_EVIDENCE_GAIN = 15.0
# The rough fit uses about this many residuals, but no fewer settings than the second number. It has
# only to find the right minimum, so more would waste time.
_ROUGH_RESIDUALS, _ROUGH_SETTINGS = 30_000, 500


def rescan(fit: ChipFit, misfit: Misfit, gains_too: bool) -> ChipFit | None:
    """Let each heater in turn jump to a better offset or gain. Return None if none does.

    The output fields are linear in exp(i phase) of any one heater, so a trial is cheap and exact.
    With the arrays of `Trace.at`, and d = shift + gain change * (P - centre_mw),

        fields = out + (exp(i d) - 1) outer(onward, inside).

    The offset before a coupler that has no heater there may jump too.

    Args:
        fit, misfit: The present fit, and the readings.
        gains_too: Try other gains as well as other offsets.
    """
    misfit = misfit.thinned(max(_RESCAN_RESIDUALS // len(misfit.blocks), _RESCAN_SETTINGS))
    model, origin = fit.model, fit.origin
    drives = misfit.power_mw - fit.centre_mw
    usual = model.usual_gain
    arms, trace = arms_of(model.layout), None
    for h in _arms_that_jump(fit):
        if trace is None:
            trace = model.circuit.trace(model.phases(misfit.power_mw), misfit.beams)
        gain_changes, drive = np.zeros(1), np.zeros(len(misfit))
        if gains_too and h < len(model.live) and model.live[h]:
            others = usual * np.array(_GAINS) - model.rad_per_mw[h, h]
            gain_changes, drive = np.append(0.0, others), drives[:, h]
        onward, inside = trace.at(arms.segments[[h]])
        through = onward.swapaxes(1, 2) * inside
        phasors = np.exp(1j * (_SHIFTS[:, None, None] + gain_changes[:, None] * drive))
        fields = trace.out + (phasors[..., None, None] - 1) * through
        costs = _profile_chi2(misfit, misfit.residuals_of(fields, fit.values))
        i, j = np.unravel_index(costs.argmin(), costs.shape)
        if costs.min() < costs[0, 0] - _MIN_CHI2_DROP:
            model = _with_jump(model, h, _SHIFTS[i], gain_changes[j], fit.centre_mw)
            origin = _with_jump(origin, h, _SHIFTS[i], gain_changes[j], fit.centre_mw)
            trace = None
    return None if model is fit.model else replace(fit, model=model, origin=origin)


def _arms_that_jump(fit: ChipFit) -> list[int]:
    """The arms that the readings see: each shifter's, and one before a coupler that has none."""
    assert fit.space is not None
    layout = fit.model.layout
    segments = arms_of(layout).segments
    jumps = (segments % 2 == 0) & ~np.isin(segments // 2, layout.gauge.segments // 2)
    jumps[: len(layout.shifters)] = True
    return list(map(int, np.flatnonzero(jumps & fit.space.is_seen)))


def _profile_chi2(misfit: Misfit, residuals: Array) -> Array:
    """-2 log likelihood of each trial, up to a constant, with each block's noise profiled out.

    It is the sum over blocks of n log(mean(r^2) + least_noise^2), for a block of n residuals r.
    """
    costs = np.zeros(residuals.shape[:-2])
    for block in np.unique(misfit.blocks):
        own = residuals[..., misfit.blocks == block]
        costs += own[0, 0].size * np.log(np.mean(own**2, axis=(-2, -1)) + misfit.least_noise**2)
    return costs


def _with_jump(
    model: ChipModel, arm: int, shift: float, gain_change: float, centre_mw: Array
) -> ChipModel:
    """`model` with `shift` on `arm` at the powers `centre_mw`, and another gain for its heater."""
    offsets = model.offset_rad + shift * arms_of(model.layout).phases[arm]
    response = model.rad_per_mw.copy()
    if gain_change:
        offsets[arm] -= gain_change * centre_mw[arm]
        response[arm, arm] = max(response[arm, arm] + gain_change, NO_GAIN)
    return model.changed(offset_rad=offsets, rad_per_mw=response)


class Search(ABC):
    """A strategy for fitting the readings of one calibration, as more of them arrive."""

    @abstractmethod
    def first(self, misfit: Misfit) -> ChipFit:
        """A fit that is good enough to choose further settings."""

    @abstractmethod
    def improved(self, fit: ChipFit, misfit: Misfit, doubted: bool) -> ChipFit:
        """Improve `fit` on `misfit`, which has all the readings so far.

        `doubted` says that the fit may be in a local minimum, so that a restart is worth its time.
        """


class ColdSearch(Search):
    """The search for an unknown chip. `blank` gives the usual gain and the live heaters."""

    def __init__(self, blank: ChipModel, light: Light) -> None:
        self._blank, self._rng = blank, light.station.rng("search")
        self._rough = [kind for kind in _ROUGH if kind not in light.fixed]
        self._fine = [kind for kind in _FINE if kind not in light.fixed]
        self._only_in_pairs = np.flatnonzero(light.unseen(by_singles=True) & blank.live)

    def first(self, misfit: Misfit) -> ChipFit:
        """Repeat the cold start until a fit is good, or two starts reach the same usable error."""
        some = misfit.thinned(max(_ROUGH_RESIDUALS // len(misfit.blocks), _ROUGH_SETTINGS))
        fits, errors = [], []
        for start, gain_factor in enumerate(_STARTS):
            blank = self._blank.changed(rad_per_mw=gain_factor * self._blank.rad_per_mw)
            model = cold_start(blank, misfit, self._rng, with_crosstalk=start > 0)
            fit = ChipFit.at(
                self._guess_pair_only_phases(model, some), some, misfit.power_mw.mean(axis=0)
            )
            fit = _refine_and_rescan(fit, some, self._rough, gains_too=True)
            # What the rough model leaves out adds up along a large chip. With ample readings, the
            # fine one can tell that from a local minimum.
            is_doubtful = GOOD_FIT_ERROR < fit.error(some) < UNUSABLE_FIT_ERROR
            if is_doubtful and is_large_and_fully_read(some):
                fit = self._fine_fit(fit, some)
            fits.append(fit)
            errors.append(fit.error(some))
            agree = np.sum(np.array(errors) < _SAME_MINIMUM * min(errors)) > 1
            if min(errors) < GOOD_FIT_ERROR or (agree and min(errors) < UNUSABLE_FIT_ERROR):
                break
        return fits[int(np.argmin(errors))]

    def _guess_pair_only_phases(self, model: ChipModel, misfit: Misfit) -> ChipModel:
        """The best of some random phases for the heaters that mix the lit inputs.

        Singles cannot see those heaters, and one of them alone may show nothing in the pairs.
        """
        heaters = self._only_in_pairs
        few = misfit.thinned(_TRIAL_SETTINGS // 2)
        if not len(heaters):
            return model
        response = model.rad_per_mw.copy()
        trials = []
        response[heaters, heaters] = model.usual_gain
        for _ in range(_PAIR_TRIALS):
            offsets = model.offset_rad.copy()
            offsets[heaters] = 2 * np.pi * self._rng.random(len(heaters))
            start = model.changed(rad_per_mw=response, offset_rad=offsets)
            trials.append(refine(ChipFit.at(start, few, 0 * offsets), few, ("offset",), 5))
        return max(trials, key=_evidence).model

    def improved(self, fit: ChipFit, misfit: Misfit, doubted: bool) -> ChipFit:
        fits = [self._fine_fit(fit, misfit)]
        if doubted:
            fits.append(self._fine_fit(self.first(misfit), misfit))
        restarted = self._restart_with_random_idle_phases(max(fits, key=_evidence), misfit)
        if restarted is not None:
            fits.append(self._fine_fit(restarted, misfit))
        return max(fits, key=_evidence)

    def _fine_fit(self, fit: ChipFit, misfit: Misfit) -> ChipFit:
        return _refine_and_rescan(fit, misfit, self._fine, gains_too=True, learnt=_LEARNT)

    def _restart_with_random_idle_phases(self, fit: ChipFit, misfit: Misfit) -> ChipFit | None:
        """Try random offsets for the idle heaters within a merged bucket. None if none is better.

        These heaters only move light between outputs of one bucket. So they show only through the
        unequal losses of those outputs, which is too weak an effect to guide a descent.
        """
        inputs = fit.model.layout.input_side
        idle = [h for h in fit.seen_heaters() if not fit.origin.live[h] and h not in inputs]
        is_merged = misfit.watched.sum(axis=1).max() > 1
        assert fit.noise is not None
        if not is_merged or fit.noise[0] < _NEAR_SHOT_NOISE * misfit.least_noise:
            return None
        latest = misfit.part(slice(-_ROUGH_SETTINGS, None))
        baseline = refine(fit, latest, self._rough, 15)
        trials = []
        nuisances = {kind: baseline.values[kind] for kind in misfit.nuisances}
        for _ in range(_IDLE_TRIALS):
            offsets = baseline.model.offset_rad.copy()
            offsets[idle] += 2 * np.pi * self._rng.random(len(idle))
            equal_losses = np.zeros(fit.model.modes)
            model = baseline.model.changed(offset_rad=offsets, output_loss_db=equal_losses)
            start = ChipFit(model, fit.centre_mw, model, nuisances)
            trials.append(refine(start, latest.thinned(_TRIAL_SETTINGS), ("offset", "output"), 12))
        for trial in sorted(trials, key=_evidence, reverse=True)[:2]:
            moved = trial.model.offset_rad - baseline.model.offset_rad
            origin = fit.origin.changed(offset_rad=fit.origin.offset_rad + moved)
            values = baseline.values | {"output": trial.values["output"]}
            found = refine(replace(baseline, origin=origin, values=values), latest, self._rough, 15)
            if found.evidence > baseline.evidence + _MIN_EVIDENCE_GAIN:
                return found
        return None


class WarmSearch(Search):
    """The search for a chip near the model `base`.

    `priors` has the expected change of each kind of parameter. The kinds in `fixed` do not change.
    """

    def __init__(self, base: ChipModel, priors: dict[str, float], fixed: Collection[str]) -> None:
        self._base, self._priors = base, priors
        self._kinds = [kind for kind in priors if kind not in fixed]

    def first(self, misfit: Misfit) -> ChipFit:
        fit = ChipFit.at(self._base, misfit, np.zeros(len(self._base.channels)))
        return replace(fit, priors=self._priors)

    def improved(self, fit: ChipFit, misfit: Misfit, doubted: bool) -> ChipFit:
        learnt = ("offset", "gain", "coupler", "output", "leak", "background")
        fit = refine(fit, misfit, self._kinds, 25, learnt)
        # Offsets that were expected to move far may have moved into another minimum.
        if self._priors["offset"] >= DRIFT["offset"] and fit.error(misfit) > GOOD_FIT_ERROR:
            return _refine_and_rescan(fit, misfit, self._kinds, gains_too=False, learnt=learnt)
        return fit


def _evidence(fit: ChipFit) -> float:
    return fit.evidence


def _refine_and_rescan(
    fit: ChipFit,
    misfit: Misfit,
    kinds: Collection[str],
    gains_too: bool,
    learnt: Collection[str] = (),
) -> ChipFit:
    """Alternate `refine` and `rescan`, until no jump raises the evidence."""
    fit = refine(fit, misfit, kinds, 15, learnt)
    for _ in range(_RESCANS):
        jumped = rescan(fit, misfit, gains_too)
        if jumped is None:
            break
        jumped = refine(jumped, misfit, kinds, 15, learnt)
        if jumped.evidence <= fit.evidence:
            break
        fit = jumped
    return fit
