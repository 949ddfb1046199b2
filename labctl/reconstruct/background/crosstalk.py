"""Finding crosstalk between detector channels, from the over events (those with N + 1 clicks).

Light alone rarely gives such events, and it spreads them over the channels as the singles are
spread. Crosstalk concentrates them on certain pairs of channels. A leak is one direction of a pair.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from labctl.physics.detection import Leak, channels_of
from labctl.physics.fock import Array
from labctl.reconstruct.counts.levels import ACCEPTED, OVER, SHORT, Levels

# Crosstalk is fitted only if one leak lowers the deviance by this much, beyond the look-elsewhere
# penalty 2 ln(leaks). A lower value finds weaker leaks, but takes more noise for crosstalk.
_MIN_DEVIANCE_GAIN = 20.0
# A pair of channels is kept at this significance, which is high because many pairs are tried.
_MIN_SIGMAS = 3.5
# Leaks must make this share of the over events in the patterns that they can reach. Interference of
# three photons is not modelled well enough to tell a smaller share from light.
_MIN_SHARE = 0.3
# Dark counts and accidentals are known only roughly, so the fit may scale them by up to this.
_MAX_CHANCE_FACTOR = 3.0
# Bounds the table of leaks x settings x outcomes to 160 MB. Further settings are left out.
_MAX_CELLS = 20_000_000
# Each round refines the Poisson weights, and costs one bounded least-squares solve.
_REWEIGHTING_ROUNDS = 6
# Fewer over events than this cannot show a pattern.
_MIN_OVER_EVENTS = 10
# No cell expects less than this share of the mean count, so that none gets an unbounded weight.
_FLOOR_SHARE = 0.02


def unit_leak_chance(levels: Levels, leak: Leak, level: int) -> Array:
    """The probability (outcomes, recorders) of one more click, per unit of the `leak`'s chance.

    For each outcome of that `level` of `levels`, it is the clicks on the leak's source, placed in
    the column of its victim.
    """
    numbers = _channel_numbers(levels)
    chance = np.zeros(levels.outcomes[level].shape)
    chance[:, numbers.index(leak.victim)] = levels.outcomes[level][:, numbers.index(leak.source)]
    return chance


def events_that_can_leak(levels: Levels, false: Array) -> Array:
    """The accepted events that can leak once more: counts - `false` / 2.

    The `false` events already owe a click to a leak, and count half. Two leaks from one click would
    otherwise be counted in both orders, and a leaked click may or may not leak in turn.
    """
    return np.asarray(np.maximum(levels.counts[ACCEPTED] - false / 2, 0))


def resolves_channels(levels: Levels) -> bool:
    """Whether the events say which click detectors fired, as is needed to see crosstalk."""
    return levels.by_channel and all(bucket.detectors for bucket in levels.buckets)


def find_crosstalk(
    levels: Levels,
    by_chance: Array,
    false: Array,
    known: Sequence[Leak] = (),
    roughly: bool = False,
) -> list[Leak]:
    """The significant leaks beyond the `known` ones, in pairs with both directions.

    The over events are fitted as a sum of shapes: one for each leak, three for light, and one for
    chance. A likelihood-ratio test decides whether there is any new crosstalk. If so, all pairs are
    fitted, and backward elimination leaves the significant ones.

    Args:
        levels: The run's events.
        by_chance: (settings, outcomes), the over events from dark counts and accidentals.
        false: (settings, outcomes), the accepted events that crosstalk is thought to have made.
        known: Leaks that are fitted too, but not returned.
        roughly: Whether to skip the elimination, and give every pair with a generous error.
    """
    seen = levels.counts[OVER]
    numbers = _channel_numbers(levels)
    if not resolves_channels(levels) or seen.sum() < _MIN_OVER_EVENTS:
        return []
    leaks = [
        Leak(source=source, victim=victim, chance=0)
        for pair in itertools.combinations(numbers, 2)
        for source, victim in (pair, pair[::-1])
    ]
    first_settings = slice(max(1, _MAX_CELLS // (len(leaks) * seen.shape[1])))
    accepted = events_that_can_leak(levels, false)[first_settings]
    shapes = [
        levels.with_one_more_click(ACCEPTED, accepted, unit_leak_chance(levels, x, ACCEPTED))
        for x in leaks
    ]
    shapes += [shape[first_settings] for shape in _shapes_of_light(levels)]
    fit = _PoissonFit(
        seen[first_settings], np.maximum(by_chance[first_settings], 0), np.array(shapes)
    )

    pairs = np.arange(len(leaks)).reshape(-1, 2)
    named = [{leak.source, leak.victim} for leak in known]
    is_known = np.array([set(pair) in named for pair in itertools.combinations(numbers, 2)])
    null_model = np.append(pairs[is_known], np.arange(len(leaks), len(shapes)))
    if fit.largest_gain(null_model) < _MIN_DEVIANCE_GAIN + 2 * np.log(len(leaks)):
        return []
    new = pairs[~is_known]
    if roughly:
        sizes = fit.sizes(np.append(new, null_model))[0][: new.size]
        return [
            changed_leak(leaks[i], size, sizes.max() / 2)
            for i, size in zip(new.ravel(), sizes, strict=True)
        ]
    while len(new):
        sizes, covariance = fit.sizes(np.append(new, null_model))
        pair_sums = np.eye(len(new)).repeat(2, axis=1)
        new_part = slice(new.size)
        sigmas = (
            pair_sums
            @ sizes[new_part]
            / np.sqrt(np.diag(pair_sums @ covariance[new_part, new_part] @ pair_sums.T))
        )
        if sigmas.min() >= _MIN_SIGMAS:
            leaked = np.tensordot(sizes[new_part], [shapes[i] for i in new.ravel()], axes=1).sum(
                axis=0
            )
            if leaked.sum() < _MIN_SHARE * seen[first_settings].sum(axis=0)[leaked > 0].sum():
                return []
            totals = (pair_sums @ sizes[new_part]).repeat(2)
            errors = np.sqrt(np.diag(covariance)[new_part])
            found = zip(new.ravel(), sizes[new_part], np.minimum(errors, totals / 2), strict=True)
            return [changed_leak(leaks[i], size, error) for i, size, error in found]
        # Drop only the weaker half of the insignificant pairs, since each blurs the others.
        new = new[sigmas > min(np.median(sigmas[sigmas < _MIN_SIGMAS]), _MIN_SIGMAS)]
    return []


def significant_leaks(leaks: Sequence[Leak], root: Array) -> list[Leak]:
    """The pairs of `leaks` whose summed chance is significant, under the covariance root root^T."""
    totals = np.reshape([leak.chance for leak in leaks], (-1, 2)).sum(axis=1)
    errors = np.linalg.norm(root[::2] + root[1::2], axis=1)
    kept = np.repeat(totals > _MIN_SIGMAS * errors, 2)
    return list(itertools.compress(leaks, kept))


def changed_leak(leak: Leak, chance: float, std: float) -> Leak:
    """A copy of `leak` with that `chance`, clipped to [0, 1], and that `std`."""
    return leak.model_copy(update={"chance": float(np.clip(chance, 0, 1)), "std": float(std)})


def _shapes_of_light(levels: Levels) -> list[Array]:
    """Three shapes (settings, outcomes) that over events can have without any crosstalk.

    In the first, the extra photon is distinguishable from the others. In the second, no photons
    interfere. The third extrapolates from those two to all photons interfering.
    """
    accepted = levels.counts[ACCEPTED]
    one_more = levels.click_chances[:, None]
    unrelated = levels.with_one_more_click(SHORT, levels.counts[SHORT], one_more)
    totals = [each.sum(axis=1, keepdims=True) for each in (accepted, unrelated)]
    unrelated *= totals[0] / np.maximum(totals[1], 1e-300)
    stray, classical = (
        levels.with_one_more_click(ACCEPTED, each, one_more) for each in (accepted, unrelated)
    )
    return [stray, classical, np.maximum(2 * stray - classical, 0)]


def _channel_numbers(levels: Levels) -> list[int]:
    return [channel.number for channel in channels_of(levels.buckets)]


class _PoissonFit:
    """A Poisson fit of `seen` = b `by_chance` + sum of size_i `shapes`_i, with b, size_i >= 0."""

    def __init__(self, seen: Array, by_chance: Array, shapes: Array) -> None:
        self._seen, self._by_chance = seen.ravel(), by_chance.ravel()
        shapes = shapes.reshape(len(shapes), -1)
        totals = shapes.sum(axis=1)
        self._totals = np.where(totals > 0, totals, 1)
        self._shapes = shapes / self._totals[:, None]
        self._floor = _FLOOR_SHARE * self._seen.mean()
        self._expected = np.full(len(self._seen), self._seen.mean())

    def sizes(self, chosen: Array) -> tuple[Array, Array]:
        """The maximum-likelihood sizes of the `chosen` shapes, and their covariance.

        The method is iteratively reweighted least squares with bounds, and weights 1 / expected.
        """
        from scipy.optimize import lsq_linear

        chance_total = max(float(self._by_chance.sum()), 1e-9)
        shapes = np.vstack([self._shapes[chosen], self._by_chance / chance_total])
        upper = np.append(np.full(len(chosen), np.inf), _MAX_CHANCE_FACTOR * chance_total)
        # A weak ridge: no shape has more events than were seen. It separates degenerate shapes.
        ridge = np.eye(len(shapes)) / self._seen.sum() ** 2
        for _ in range(_REWEIGHTING_ROUNDS):
            weighted = shapes / self._expected
            information = weighted @ shapes.T + ridge
            factor = np.linalg.cholesky(information)
            right_side = np.linalg.solve(factor, weighted @ self._seen)
            events = lsq_linear(factor.T, right_side, (0, upper), method="bvls").x
            self._expected = np.maximum(events @ shapes, self._floor)
        information[-1, -1] += upper[-1] ** -2
        totals = self._totals[chosen]
        return events[:-1] / totals, np.linalg.inv(information)[:-1, :-1] / np.outer(totals, totals)

    def largest_gain(self, chosen: Array) -> float:
        """The largest fall in deviance from adding any one shape to the fit of the `chosen` ones.

        A shape that takes the share s of the events gains 2 sum(seen ln(1 + s (ratio - 1))), where
        ratio is its distribution over the fitted one. The best s is taken from a grid.
        """
        self.sizes(chosen)
        counted = self._seen > 0
        ratios = self._shapes[:, counted] * self._expected.sum() / self._expected[counted]
        shares = np.geomspace(0.3 / self._seen.sum(), 0.9, 12)
        return max(
            float(np.max(2 * np.log1p(s * (ratios - 1)) @ self._seen[counted])) for s in shares
        )
