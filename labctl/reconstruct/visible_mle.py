"""The visible state, through the calibrated matrices and the detectors as they are wired.

It assumes neither identical photons nor equal losses at the chip's inputs.
"""

import math
from dataclasses import replace

import numpy as np

from labctl.errors import InputError
from labctl.physics import fock, hw, visible
from labctl.physics.density import from_real, to_real
from labctl.physics.detection import Group, groups_of
from labctl.physics.fock import Array
from labctl.reconstruct.clicks import Clicks, by_setting, tally
from labctl.reconstruct.data import Data, Estimate, Options, Prediction, Record
from labctl.reconstruct.fock_model import require_schedule_determined
from labctl.reconstruct.projection import Metric
from labctl.reconstruct.visible_model import (
    MAX_COORDINATES,
    VisibleModel,
    is_affordable,
)

_TOO_MANY_PATTERNS = (
    "There are too many click patterns to fit at this size, so only the buckets' sums were used. "
    "That costs precision, and adds no bias."
)


def visible_mle(data: Data, options: Options) -> Estimate:
    """Fit the visible state, and then make what is reported of it physical."""
    require_suitable(data)
    schedule, rng = data.schedule, np.random.default_rng(options.seed)
    # The prior would fill any gap in an unfinished run, so gaps are looked for without it.
    require_schedule_determined(data)
    groups = groups_of(data.buckets, data.ports)
    wants_patterns = data.has_patterns and not (data.is_merged or options.buckets_only)
    use_patterns = wants_patterns and _is_affordable(data, use_patterns=True)
    lit = _lit_modes(data)
    clicks = tally(_records(data), groups, data.buckets, schedule.photons, use_patterns)
    if schedule.name == "indistinguishability":
        clicks = _for_fock_input(clicks, lit)

    readout = visible.expectation_rows(schedule.observables[:, lit][:, :, lit], schedule.photons)
    block = _whole_state_rows(data) if schedule.goal == "fock" else readout[:0].real
    model = VisibleModel(clicks, np.vstack([readout.real, readout.imag, block]))
    fit = model.fit()
    prediction = _prediction(data, clicks, fit.expected, model.absorbed(fit, rng))
    values, spread = readout @ fit.parameters, readout @ fit.root
    if schedule.gives_rho_hw:
        centre = to_real(hw.reduced_state(values, schedule.photons))
        moves = to_real(hw.reduced_state(spread.T, schedule.photons))
        rho, scattered, strain = _physical(centre, moves, options.samples, rng)
        values, replicas = (hw.operator_values(each, schedule.photons) for each in (rho, scattered))
        moved = model.influence(fit) @ readout.T
        scatter = _diagonal_size(moved, schedule.photons) / _diagonal_size(
            spread.T, schedule.photons
        )
        prediction = replace(prediction, strain=strain, diagonal_scatter=scatter)
    else:
        replicas = values + rng.normal(size=(options.samples, spread.shape[1])) @ spread.T
    notes = [_TOO_MANY_PATTERNS] if wants_patterns and not use_patterns else []
    estimate = Estimate(
        values, fit.converged, replicas if options.samples else None, prediction, notes=notes
    )
    if schedule.goal != "fock":
        return estimate
    rho, scattered, _ = _physical(
        block @ fit.parameters, (block @ fit.root).T, options.samples, rng
    )
    return replace(
        estimate,
        rho_fock=rho[:-1, :-1],
        fock_replicas=scattered[:, :-1, :-1] if options.samples else None,
    )


def obstacle(data: Data) -> str | None:
    """Why the visible state cannot be fitted to this run, if it cannot."""
    if not data.has_transfers and not data.is_merged:
        return "it needs the chip's transfer matrices for a detector on each output"
    coordinates = visible.dimension(len(_lit_modes(data)), data.schedule.photons)
    if coordinates > MAX_COORDINATES:
        return (
            f"it is limited to {MAX_COORDINATES:,} parameters, and this state has {coordinates:,}"
        )
    if not _is_affordable(data, use_patterns=False):
        return "this run has too many configurations and detectors for it"
    return None


def require_suitable(data: Data) -> None:
    """Refuse a run that this estimator cannot take."""
    if reason := obstacle(data):
        raise InputError(f"visible-mle cannot analyse this run: {reason}")


def _is_affordable(data: Data, use_patterns: bool) -> bool:
    groups, photons = groups_of(data.buckets, data.ports), data.schedule.photons
    settings = len(by_setting(data.records)) if data.has_transfers else 0
    outcomes = _count_outcomes(groups, photons) if use_patterns else len(data.schedule.outcomes)
    modes = len(_lit_modes(data))
    return is_affordable(modes, photons, max(settings, len(data.schedule)), len(groups), outcomes)


def _count_outcomes(groups: list[Group], photons: int) -> int:
    if all(group.detectors.detectors == 1 for group in groups):
        return math.comb(len(groups), photons)
    return fock.dimension(len(groups), photons)


def _records(data: Data) -> list[Record]:
    """The run's records. Where it has no transfer matrices, the chip is taken as perfect."""
    if data.has_transfers:
        return list(data.records)
    outcomes = [tuple(outcome) for outcome in data.schedule.outcomes.tolist()]
    summed = [Record(0, i, dict(zip(outcomes, n, strict=True))) for i, n in enumerate(data.counts)]
    perfect = data.schedule.unitaries()[..., : data.schedule.modes]
    return [r._replace(transfer=perfect[r.configuration]) for r in data.records or summed]


def _lit_modes(data: Data) -> Array:
    """The modes that can hold photons. The indistinguishability schedule shifts just those."""
    if data.schedule.name != "indistinguishability":
        return np.arange(data.schedule.modes)
    return np.flatnonzero(np.abs(np.diag(data.schedule.observables[0])) < 0.5)


def _for_fock_input(clicks: Clicks, lit: Array) -> Clicks:
    """Without the dark inputs, and without the inputs' losses, which filter no Fock state."""
    effects = clicks.effects[..., lit, :][..., lit]
    passed = np.sqrt(np.diag(effects.sum(axis=1).mean(axis=0)).real)
    return replace(clicks, effects=effects / np.outer(passed, passed))


def _whole_state_rows(data: Data) -> Array:
    """Rows for a state of dimension d + 1: the block of identical photons, and all other weight."""
    modes, photons = data.schedule.modes, data.schedule.photons
    size, block = fock.dimension(modes, photons), visible.symmetric_block(modes, photons)
    rows = np.zeros((size + 1, size + 1, block.shape[1]))
    rows[:size, :size] = block.reshape(size, size, -1)
    rows[size, size] = visible.expectation_rows(np.eye(modes), photons).real - np.trace(rows)
    return rows.reshape(-1, block.shape[1])


def _diagonal_size(changes: Array, photons: int) -> float:
    """The root sum of squares of what `changes` (..., K) of the values do to rho_HW's diagonal."""
    return float(np.linalg.norm(np.diagonal(hw.reduced_state(changes, photons), 0, -2, -1)))


def _physical(
    centre: Array, moves: Array, samples: int, rng: np.random.Generator
) -> tuple[Array, Array, float]:
    """The state closest to a Gaussian estimate, its replicas, and the deviance that it costs.

    The estimate is in real coordinates, and has the covariance `moves`^T `moves`.
    """
    covariance = moves.T @ moves
    metric = Metric.from_covariance(covariance)
    (state,), (force,) = metric.project(centre[None], precision=1e-5, steps=5000)
    scattered = np.empty((0, len(state)))
    if samples:
        scattered = metric.project(state + metric.noise(samples, rng))[0]
    return from_real(state), from_real(scattered), float(force @ covariance @ force)


def _prediction(data: Data, clicks: Clicks, expected: Array, absorbed: Array) -> Prediction:
    """The fit by configuration, for each of its own outcomes and summed by bucket."""
    tested = np.zeros((3, len(data.schedule), len(clicks.outcomes)))
    for total, each in zip(tested, (clicks.counts, expected, absorbed), strict=True):
        np.add.at(total, clicks.configurations, each)
    to_buckets = (clicks.in_buckets[:, None] == data.schedule.outcomes).all(axis=-1)
    return Prediction(tested[0], tested[1], tested[2], by_bucket=tested[1] @ to_buckets)
