"""The weighted mean of estimates that were fitted apart, with the errors that they may share.

Group g has the weight w_g, and from some cause an error of covariance C_g. If the groups' errors
are independent, their mean has sum w_g^2 C_g. If they may be correlated in any way, then for any
shares c_g that add up to 1,

    covariance of the mean <= sum w_g^2 C_g / c_g.

With c_g in proportion to w_g sqrt(tr C_g), an error that is the same in all groups keeps exactly
its size. So each group's shifts are scaled by w_g / sqrt(c_g), and all are kept as independent.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from labctl.physics import hw
from labctl.physics.density import to_real
from labctl.physics.fock import Array
from labctl.physics.physical_state import nearest_physical
from labctl.reconstruct.analysis.findings import Findings
from labctl.reconstruct.data import Options
from labctl.reconstruct.estimate import Estimate, Overlaps, Shift
from labctl.reconstruct.estimators.visible_mle import with_whole_state
from labctl.schedules import Schedule

Causes = Mapping[str, Array]


@dataclass(frozen=True)
class Term:
    """What was `found` from the `events` of one group, by a fit that drew replicas.

    `origins` has a label for some causes of error. Groups whose labels differ have independent
    errors from that cause. Shot noise always is independent, and a cause without labels never is.
    """

    found: Findings
    events: int
    origins: Mapping[str, Hashable]

    @property
    def centre(self) -> Array:
        """The values before they were made physical. That step has a bias, which a mean keeps."""
        estimate = self.found.estimate
        return estimate.values if estimate.free is None else estimate.free

    @cached_property
    def own_causes(self) -> Causes:
        """The shifts (any, K) of `centre` from each cause that the estimator allows for itself."""
        estimate = self.found.estimate
        if estimate.causes:
            return estimate.causes
        assert estimate.replicas is not None
        draws = estimate.replicas - estimate.values if estimate.errors is None else estimate.errors
        return {"shot_noise": draws / np.sqrt(len(draws))}

    @cached_property
    def causes(self) -> Causes:
        """The same, with the causes that the analysis adds."""
        causes = dict(self.own_causes)
        for cause, shifts in self.found.errors.items():
            if shifts:
                causes[cause] = np.vstack([*causes.get(cause, ()), *(s.values for s in shifts)])
        return causes


def weights_of(terms: Sequence[Term]) -> Array:
    """Weights that add up to 1: the inverse of each term's total variance.

    A certificate alone has the events as weights, since a lucky fidelity has a small variance.
    """
    variances = np.array([sum(map(_variance, term.causes.values())) for term in terms])
    by_events = terms[0].found.schedule.goal == "state" or not variances.all()
    weights = np.array([term.events for term in terms]) if by_events else 1 / variances
    return np.asarray(weights / weights.sum())


def averaged(
    terms: Sequence[Term], weights: Array, schedule: Schedule, options: Options
) -> Findings:
    """The mean of the `terms` with those `weights`, as findings of `schedule`, with `options`."""
    mean = _Mean(terms, weights)
    factors = mean.factors([term.causes for term in terms])
    errors: dict[str, list[Shift]] = {}
    for term, scale in zip(terms, factors, strict=True):
        for cause, shifts in term.found.errors.items():
            errors.setdefault(cause, []).extend(shift.times(scale[cause]) for shift in shifts)
    causes = _stacked([term.own_causes for term in terms], factors)
    estimate = _estimate(mean, causes, schedule, options)
    left_in = mean.of_shifts([term.found.left_in for term in terms])
    return Findings(
        schedule, estimate, errors, left_in, terms[0].found.pure_target, _overlaps(mean)
    )


@dataclass(frozen=True)
class _Mean:
    terms: Sequence[Term]
    weights: Array

    def of(self, values: Sequence[Array]) -> Array:
        return np.asarray(np.tensordot(self.weights, np.array(values), axes=1))

    def of_shifts(self, shifts: Sequence[Shift | None]) -> Shift | None:
        """The mean of a change that some of the terms have."""
        scaled = [s.times(w) for s, w in zip(shifts, self.weights, strict=True) if s is not None]
        if not scaled:
            return None
        states = [shift.rho_fock for shift in scaled if shift.rho_fock is not None]
        whole = np.sum(states, axis=0) if states else None
        return Shift(np.sum([shift.values for shift in scaled], axis=0), whole)

    def factors(self, causes: Sequence[Causes]) -> list[dict[str, float]]:
        """For each term and each of its `causes`, the factor w / sqrt(c) on the shifts."""
        sizes = [{name: _variance(x) ** 0.5 for name, x in each.items()} for each in causes]
        factors = []
        for g, own in enumerate(sizes):
            scale = {}
            for cause, size in own.items():
                sharing = self._sharing(g, cause)
                linear_sum = sum(self.weights[h] * sizes[h].get(cause, 0.0) for h in sharing)
                scale[cause] = float(np.sqrt(self.weights[g] * linear_sum / size)) if size else 0.0
            factors.append(scale)
        return factors

    def of_causes(self, causes: Sequence[Causes]) -> dict[str, Array]:
        """The shifts of the mean, from the shifts of each term."""
        return _stacked(causes, self.factors(causes))

    def _sharing(self, g: int, cause: str) -> list[int]:
        """The terms that may have the same error from `cause` as term `g`, which is among them."""
        if cause == "shot_noise":
            return [g]
        labels = [term.origins.get(cause) for term in self.terms]
        return [h for h, label in enumerate(labels) if label == labels[g]]


def _variance(shifts: Array) -> float:
    return float(np.sum(np.abs(shifts) ** 2))


def _stacked(causes: Sequence[Causes], factors: Sequence[Mapping[str, float]]) -> dict[str, Array]:
    listed: dict[str, list[Array]] = {}
    for own, scale in zip(causes, factors, strict=True):
        for cause, shifts in own.items():
            listed.setdefault(cause, []).append(scale[cause] * shifts)
    return {cause: np.vstack(each) for cause, each in listed.items()}


def _estimate(
    mean: _Mean, causes: dict[str, Array], schedule: Schedule, options: Options
) -> Estimate:
    """The mean of the values, made physical once unless all are from linear inversion."""
    rng, photons = np.random.default_rng(options.seed), schedule.photons
    estimates = [term.found.estimate for term in mean.terms]
    values = free = mean.of([term.centre for term in mean.terms])
    spread = np.vstack(list(causes.values()))
    if schedule.gives_rho_hw and any(each.free is not None for each in estimates):
        centre, moves = (to_real(hw.hermitian_state(each, photons)) for each in (free, spread))
        physical = nearest_physical(centre, moves, options.samples, rng)
        values, replicas, errors = (hw.operator_values(x, photons) for x in physical[:3])
    else:
        errors = rng.normal(size=(options.samples, len(spread))) @ spread
        replicas = values + errors
    estimate = Estimate(values, free=free, causes=causes)
    if options.samples:
        estimate = replace(estimate, replicas=replicas, errors=errors)
    if schedule.goal != "fock":
        return estimate
    blocks = [each.block for each in estimates if each.block is not None]
    moves = np.vstack(list(mean.of_causes([block.causes for block in blocks]).values()))
    centre = mean.of([block.centre for block in blocks])
    return with_whole_state(estimate, centre, moves, options, rng)


def _overlaps(mean: _Mean) -> Overlaps | None:
    """The mean of the target's figures, if all terms have them. It stays linear in the counts."""
    found = [term.found.overlaps for term in mean.terms if term.found.overlaps is not None]
    if len(found) < len(mean.terms):
        return None
    width = max(each.counts.shape[1] for each in found)
    weights, counts = [], []
    for each, weight in zip(found, mean.weights, strict=True):
        # An outcome without events, and with the weights of another, changes no bound.
        padding = [(0, 0), (0, width - each.counts.shape[1])]
        weights.append(weight * np.pad(each.weights, [*padding, (0, 0)], mode="edge"))
        counts.append(np.pad(each.counts, padding))
    return Overlaps(
        values=mean.of([each.values for each in found]),
        weights=np.concatenate(weights),
        counts=np.concatenate(counts),
        causes=mean.of_causes([each.causes for each in found]),
        known=np.all([each.known for each in found], axis=0),
        left_in=mean.of_shifts([each.left_in for each in found]),
    )
