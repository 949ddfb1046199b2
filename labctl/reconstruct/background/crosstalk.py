"""Crosstalk between detector channels, from the events that are a click over.

Light alone rarely gives such events, and it spreads them as the singles are spread. Crosstalk
piles them on certain pairs of channels.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from labctl.physics.detection import Leak, channels_of
from labctl.physics.fock import Array
from labctl.reconstruct.counts.levels import ACCEPTED, OVER, SHORT, Levels

# Crosstalk is looked into if one leak lowers the deviance by this much, beyond the price of
# choosing it. A pair of channels is then kept if its leaks are this many standard deviations.
_LEAST_GAIN = 20.0
_LEAST_SIGMAS = 3.5
# Interference of three photons is not known well enough to tell leaks that make a smaller share
# of the patterns that they can reach.
_LEAST_SHARE = 0.3
# Dark counts and accidentals are known only roughly, to within this factor.
_ROUGHLY = 3.0
_MOST_CELLS = 20_000_000
_ROUNDS = 6
_FEWEST_EVENTS = 10


def chance_of(levels: Levels, leak: Leak, level: int) -> Array:
    """(outcomes, recorders), the chance of one more click that a leak of size 1 gives."""
    numbers = _numbers(levels)
    chance = np.zeros(levels.outcomes[level].shape)
    chance[:, numbers.index(leak.victim)] = levels.outcomes[level][:, numbers.index(leak.source)]
    return chance


def parents(levels: Levels, false: Array) -> Array:
    """The accepted events that can leak once more, of which `false` owe a click to a leak already.

    Those count half. Two leaks from one click would otherwise be counted in both orders, and a
    leaked click may or may not leak in turn.
    """
    return np.asarray(np.maximum(levels.counts[ACCEPTED] - false / 2, 0))


def can_be_seen(levels: Levels) -> bool:
    """Whether the events say which click detectors fired."""
    return levels.by_channel and all(bucket.detectors for bucket in levels.buckets)


def find_crosstalk(
    levels: Levels,
    by_chance: Array,
    false: Array,
    known: Sequence[Leak] = (),
    roughly: bool = False,
) -> list[Leak]:
    """The leaks that stand out beside the `known` ones. Each pair has both of its directions.

    `by_chance` (settings, outcomes) are the events over from dark counts and accidentals, and
    `false` the accepted ones that crosstalk is thought to have made. With `roughly`, any sign of
    crosstalk gives every pair, with errors that allow for a poor fit.
    """
    seen, numbers = levels.counts[OVER], _numbers(levels)
    if not can_be_seen(levels) or seen.sum() < _FEWEST_EVENTS:
        return []
    leaks = [
        Leak(source=source, victim=victim, chance=0)
        for pair in itertools.combinations(numbers, 2)
        for source, victim in (pair, pair[::-1])
    ]
    some = slice(max(1, _MOST_CELLS // (len(leaks) * seen.shape[1])))
    accepted = parents(levels, false)[some]
    shapes = [levels.raised(ACCEPTED, accepted, chance_of(levels, x, ACCEPTED)) for x in leaks]
    shapes += [shape[some] for shape in _shapes_of_light(levels)]
    fit = _PoissonFit(seen[some], np.maximum(by_chance[some], 0), np.array(shapes))

    pairs = np.arange(len(leaks)).reshape(-1, 2)
    named = [{leak.source, leak.victim} for leak in known]
    is_known = np.array([set(pair) in named for pair in itertools.combinations(numbers, 2)])
    usual = np.append(pairs[is_known], np.arange(len(leaks), len(shapes)))
    if fit.largest_gain(usual) < _LEAST_GAIN + 2 * np.log(len(leaks)):
        return []
    new = pairs[~is_known]
    if roughly:
        sizes = fit.sizes(np.append(new, usual))[0][: new.size]
        return [
            changed_leak(leaks[i], size, sizes.max() / 2)
            for i, size in zip(new.ravel(), sizes, strict=True)
        ]
    while len(new):
        sizes, covariance = fit.sizes(np.append(new, usual))
        both = np.eye(len(new)).repeat(2, axis=1)
        own = slice(new.size)
        sigmas = both @ sizes[own] / np.sqrt(np.diag(both @ covariance[own, own] @ both.T))
        if sigmas.min() >= _LEAST_SIGMAS:
            leaked = np.tensordot(sizes[own], [shapes[i] for i in new.ravel()], axes=1).sum(axis=0)
            if leaked.sum() < _LEAST_SHARE * seen[some].sum(axis=0)[leaked > 0].sum():
                return []
            totals, errors = (both @ sizes[own]).repeat(2), np.sqrt(np.diag(covariance)[own])
            found = zip(new.ravel(), sizes[own], np.minimum(errors, totals / 2), strict=True)
            return [changed_leak(leaks[i], size, error) for i, size, error in found]
        # The weakest go first, since each blurs the others.
        new = new[sigmas > min(np.median(sigmas[sigmas < _LEAST_SIGMAS]), _LEAST_SIGMAS)]
    return []


def significant(leaks: Sequence[Leak], root: Array) -> list[Leak]:
    """The pairs of `leaks` that stand out, if their sizes have the covariance `root` `root`^T."""
    totals = np.reshape([leak.chance for leak in leaks], (-1, 2)).sum(axis=1)
    errors = np.linalg.norm(root[::2] + root[1::2], axis=1)
    kept = np.repeat(totals > _LEAST_SIGMAS * errors, 2)
    return list(itertools.compress(leaks, kept))


def changed_leak(leak: Leak, chance: float, std: float) -> Leak:
    """`leak` with those values."""
    return leak.model_copy(update={"chance": float(np.clip(chance, 0, 1)), "std": float(std)})


def _shapes_of_light(levels: Levels) -> list[Array]:
    """Events over, if the last photon is distinguishable, if none interfere, and if all do."""
    accepted, one_more = levels.counts[ACCEPTED], levels.one_photon[:, None]
    unrelated = levels.raised(SHORT, levels.counts[SHORT], one_more)
    totals = [each.sum(axis=1, keepdims=True) for each in (accepted, unrelated)]
    unrelated *= totals[0] / np.maximum(totals[1], 1e-300)
    stray, classical = (levels.raised(ACCEPTED, each, one_more) for each in (accepted, unrelated))
    return [stray, classical, np.maximum(2 * stray - classical, 0)]


def _numbers(levels: Levels) -> list[int]:
    return [channel.number for channel in channels_of(levels.buckets)]


class _PoissonFit:
    """Counts as about `by_chance`, and a sum of `shapes` with sizes that are not negative."""

    def __init__(self, seen: Array, by_chance: Array, shapes: Array) -> None:
        self._seen, self._by_chance = seen.ravel(), by_chance.ravel()
        shapes = shapes.reshape(len(shapes), -1)
        self._totals = np.maximum(shapes.sum(axis=1), 1e-300)
        self._shapes = shapes / self._totals[:, None]
        # No cell is taken as quite impossible.
        self._least = 0.02 * self._seen.mean()
        self._expected = np.full(len(self._seen), self._seen.mean())

    def sizes(self, chosen: Array) -> tuple[Array, Array]:
        """The likeliest sizes of those shapes and their covariance, by reweighted least squares."""
        from scipy.optimize import lsq_linear

        chance_total = max(float(self._by_chance.sum()), 1e-9)
        shapes = np.vstack([self._shapes[chosen], self._by_chance / chance_total])
        most = np.append(np.full(len(chosen), np.inf), _ROUGHLY * chance_total)
        # No shape can have more events than there are, which fixes those that are alike.
        ridge = np.eye(len(shapes)) / self._seen.sum() ** 2
        for _ in range(_ROUNDS):
            weighted = shapes / self._expected
            factor = np.linalg.cholesky(information := weighted @ shapes.T + ridge)
            aim = np.linalg.solve(factor, weighted @ self._seen)
            events = lsq_linear(factor.T, aim, (0, most), method="bvls").x
            self._expected = np.maximum(events @ shapes, self._least)
        information[-1, -1] += most[-1] ** -2
        totals = self._totals[chosen]
        return events[:-1] / totals, np.linalg.inv(information)[:-1, :-1] / np.outer(totals, totals)

    def largest_gain(self, chosen: Array) -> float:
        """The most deviance that one more shape gains, if it gets its best share of the counts."""
        self.sizes(chosen)
        counted = self._seen > 0
        ratios = self._shapes[:, counted] * self._expected.sum() / self._expected[counted]
        shares = np.geomspace(0.3 / self._seen.sum(), 0.9, 12)
        return max(
            float(np.max(2 * np.log1p(s * (ratios - 1)) @ self._seen[counted])) for s in shares
        )
