"""What the errors of the readout matrices do to the counts, and miscounting that none describes."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from labctl.physics.detection import Bucket, all_seen
from labctl.physics.fock import Array
from labctl.reconstruct.counts.levels import ACCEPTED, OVER, Levels

# Errors of the readout are left out if together they move the counts by less than this
# chi-squared, and so no result by over a tenth of its shot noise. Each costs some estimators a fit.
_NEGLECTED_CHI2 = 0.01
# A combination with less than this share of the largest chi-squared is only rounding.
_ROUNDING = 1e-9
# The columns of a fit are taken as alike if its normal matrix is this badly conditioned.
_MAX_CONDITION = 1e10


class ReadoutErrors(NamedTuple):
    """What one standard deviation of each independent error of the readouts would explain.

    Attributes:
        false: (errors, settings, outcomes), the further false events among the accepted ones.
        gains: (errors, outcomes), the relative change of each outcome's true events.
        over: (errors, outcomes), the further over events, summed over the settings.
    """

    false: Array
    gains: Array
    over: Array

    def events(self, levels: Levels) -> Array:
        """The whole change (errors, settings, outcomes) of the accepted events."""
        return np.asarray(self.false + self.gains[:, None] * levels.counts[ACCEPTED])

    def main_combinations(self, levels: Levels) -> "ReadoutErrors":
        """Fewer independent errors that do the same: the principal components, in shot noise.

        What only scales a setting's true events does not count, since no result depends on that.
        """
        if not len(self.false):
            return self
        true_events, events = np.maximum(levels.counts[ACCEPTED], 0), self.events(levels)
        shares = true_events / np.maximum(true_events.sum(axis=1, keepdims=True), 1e-300)
        events -= shares * events.sum(axis=2, keepdims=True)
        noise = np.sqrt(true_events + levels.misread[ACCEPTED] + 1)
        whitened = (events / noise).reshape(len(events), -1)
        chi2, axes = np.linalg.eigh(whitened @ whitened.T)
        kept = axes[:, np.cumsum(chi2) > max(_NEGLECTED_CHI2, _ROUNDING * chi2[-1])]
        return ReadoutErrors(*(np.tensordot(kept.T, each, axes=1) for each in self))


def readout_errors(levels: Levels) -> ReadoutErrors:
    """The `ReadoutErrors` of a run, one for each wrong reading, by finite differences."""
    table, changes = levels.outcomes[ACCEPTED], list(_changed_readouts(levels))
    shapes = levels.counts[ACCEPTED].shape, [len(table)], [len(levels.outcomes[OVER])]
    errors = ReadoutErrors(*(np.zeros((len(changes), *shape)) for shape in shapes))
    for e, (changed, factor) in enumerate(changes):
        misread = levels.misread_by(changed)
        errors.false[e] = factor * (misread[ACCEPTED] - levels.misread[ACCEPTED])
        errors.over[e] = factor * (misread[OVER] - levels.misread[OVER]).sum(axis=0)
        pairs = zip(levels.recorders, changed, strict=True)
        seen = all_seen([replace(recorder, detectors=each) for recorder, each in pairs], table)
        stated = all_seen(levels.recorders, table)
        errors.gains[e] = factor * (seen - stated) / np.where(stated > 0, stated, 1)
    return errors


def _changed_readouts(levels: Levels) -> Iterator[tuple[list[Bucket], float]]:
    """The recorders with one entry of one readout changed a little, and its error in that unit."""
    described = [recorder.detectors for recorder in levels.recorders]
    for r, bucket in enumerate(described):
        for readout, factor in bucket.readout_changes(levels.photons):
            changed = bucket.model_copy(update={"readout": readout})
            yield [*described[:r], changed, *described[r + 1 :]], factor


class ExtraCounts(NamedTuple):
    """The share of the unexplained over events that comes whatever the light, and its error.

    `chance` is the mean probability of such a count in one bucket and one event.
    """

    share: float
    std: float
    chance: float


def extra_counts(levels: Levels, explained: Array) -> ExtraCounts | None:
    """Tell readings of one too many from surplus photons, or None if the run cannot.

    A surplus photon goes where the light goes in each setting. A reading of one too many does not.
    So each recorder's clicks in the over events are fitted, by generalised least squares, as

        explained + size * (a click that follows the light) + sum_r chance_r * (a click on r),

    over the recorders r that resolve number. Only those sums are used, because how the photons of
    an over event bunch depends on the source. The error grows with any misfit.

    Args:
        levels: The run's events.
        explained: (settings, outcomes), the over events that known causes explain.
    """
    resolving = [r for r, each in enumerate(levels.recorders) if each.detectors.detectors is None]
    accepted, clicks = np.maximum(levels.counts[ACCEPTED], 0), levels.outcomes[OVER]
    chances = [levels.click_chances[:, None], *np.eye(len(levels.recorders))[resolving]]
    if not (resolving and len(clicks)):
        return None
    shapes = np.array([levels.with_one_more_click(ACCEPTED, accepted, each) for each in chances])
    counted = levels.counts[OVER] + levels.misread[OVER]
    # One event on each outcome keeps the covariance of a setting with few of them invertible.
    covariance = np.einsum("so,oa,ob->sab", counted + 1, clicks, clicks)
    weights = np.linalg.pinv(covariance, hermitian=True)
    columns = np.concatenate([shapes, [levels.counts[OVER] - explained]]) @ clicks
    gram = np.einsum("isa,sab,jsb->ij", columns, weights, columns, optimize=True)
    normal, projection = gram[:-1, :-1], gram[:-1, -1]
    dof = np.count_nonzero(accepted.any(axis=1)) * len(levels.recorders) - len(normal)
    if dof < 1 or not normal.diagonal().all() or np.linalg.cond(normal) > _MAX_CONDITION:
        return None
    sizes = np.linalg.solve(normal, projection)
    chi2 = gram[-1, -1] - sizes @ projection
    events = shapes.sum(axis=(1, 2))
    if (total := events @ sizes) <= 0:
        return None
    steady = np.append(0, events[1:]) / total
    variance = steady @ np.linalg.solve(normal, steady) * max(chi2 / dof, 1)
    return ExtraCounts(float(steady @ sizes), float(np.sqrt(variance)), float(sizes[1:].mean()))
