"""What the errors of the readout matrices do to the counts, and miscounting that none describes."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from labctl.physics.detection import Bucket, all_seen
from labctl.physics.fock import Array
from labctl.reconstruct.counts.levels import ACCEPTED, OVER, Levels

# The combinations of errors that are kept hold all but this share of their chi-squared. Each costs
# some estimators a fit.
_NEGLECTED_SHARE = 1e-3
# The columns of a fit are taken as alike if its normal matrix is this badly conditioned.
_MAX_CONDITION = 1e10


class ReadoutErrors(NamedTuple):
    """What one standard deviation more of each wrong reading would explain.

    Attributes:
        accepted: (errors, settings, outcomes), the further events to subtract from the accepted
            ones. They include the change in each outcome's chance of being read in full.
        over: (errors, outcomes), the further over events, summed over the settings.
    """

    accepted: Array
    over: Array


def readout_errors(levels: Levels) -> ReadoutErrors:
    """The `ReadoutErrors` of a run, by finite differences."""
    table, true_events = levels.outcomes[ACCEPTED], levels.counts[ACCEPTED]
    stated = all_seen(levels.recorders, table)
    accepted, over = [], []
    for changed, factor in _changed_readouts(levels):
        misread = levels.misread_by(changed)
        pairs = zip(levels.recorders, changed, strict=True)
        seen = all_seen([replace(recorder, detectors=each) for recorder, each in pairs], table)
        gain = (seen - stated) / np.where(stated > 0, stated, 1)
        more_false = misread[ACCEPTED] - levels.misread[ACCEPTED]
        accepted.append(factor * (more_false + gain * true_events))
        over.append(factor * (misread[OVER] - levels.misread[OVER]).sum(axis=0))
    return ReadoutErrors(
        np.reshape(accepted, (len(accepted), *true_events.shape)),
        np.reshape(over, (len(over), len(levels.outcomes[OVER]))),
    )


def _changed_readouts(levels: Levels) -> Iterator[tuple[list[Bucket], float]]:
    """The recorders with one entry of one readout changed a little, and its error in that unit."""
    described = [recorder.detectors for recorder in levels.recorders]
    for r, bucket in enumerate(described):
        for readout, factor in bucket.readout_changes(levels.photons):
            changed = bucket.model_copy(update={"readout": readout})
            yield [*described[:r], changed, *described[r + 1 :]], factor


def main_combinations(errors: Array, levels: Levels) -> Array:
    """Fewer independent `errors` (any, settings, outcomes) that do the same to a result.

    They are the principal components in units of shot noise. What only scales a setting's true
    events is taken out first, since no result depends on that.
    """
    if not len(errors):
        return errors
    true_events = np.maximum(levels.counts[ACCEPTED], 0)
    shares = true_events / np.maximum(true_events.sum(axis=1, keepdims=True), 1e-300)
    errors = errors - shares * errors.sum(axis=2, keepdims=True)
    noise = np.sqrt(true_events + levels.misread[ACCEPTED] + 1)
    whitened = (errors / noise).reshape(len(errors), -1)
    chi2, axes = np.linalg.eigh(whitened @ whitened.T)
    kept = np.cumsum(chi2) > _NEGLECTED_SHARE * chi2.sum()
    return np.tensordot(axes[:, kept].T, errors, axes=1)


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
