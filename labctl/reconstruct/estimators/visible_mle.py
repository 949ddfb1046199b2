"""Maximum likelihood over the visible state, through the calibrated matrices and the wiring.

The visible state is all that detectors blind to time, colour and polarisation can measure. So this
estimator assumes neither identical photons nor equal losses at the chip's inputs.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from labctl.errors import InputError
from labctl.physics import fock, hw, visible
from labctl.physics.density import from_real, to_real
from labctl.physics.detection import Group, groups_of
from labctl.physics.fock import Array
from labctl.reconstruct.counts.clicks import Clicks, tally
from labctl.reconstruct.counts.levels import by_setting
from labctl.reconstruct.data import Data, Options
from labctl.reconstruct.errors.plane import as_shifts, visible_changes
from labctl.reconstruct.estimate import Estimate, Shift
from labctl.reconstruct.estimators.visible_errors import Adjusted, adjust, with_false_events
from labctl.reconstruct.fitting.fock_model import require_schedule_determined
from labctl.reconstruct.fitting.physical_state import Metric
from labctl.reconstruct.fitting.visible_model import MAX_COORDINATES, VisibleModel, is_affordable

# The first fit weighs the counts as if a setting had at most this many events on average. With
# more, it would mistake the chip's errors for the state. `adjust` models those errors, and uses all
# events.
_MAX_FIRST_FIT_EVENTS = 30_000
_TOO_MANY_PATTERNS = (
    "There are too many click patterns to fit at this size, so only the buckets' sums were used. "
    "That costs precision, and adds no bias."
)


def visible_mle(data: Data, options: Options) -> Estimate:
    """Fit the visible state, adjust it for the bench's errors, and make the result physical.

    The values are linear in the fitted parameters. rho_HW, and rho in the Fock basis for the full
    schedule, are then each projected onto the physical states in the metric of their covariance.
    """
    require_suitable(data)
    schedule, rng = data.schedule, np.random.default_rng(options.seed)
    # The prior would fill any gap in an unfinished run, so gaps are looked for without it.
    require_schedule_determined(data)
    groups = groups_of(data.buckets, data.ports)
    wants_patterns = data.has_patterns and not (data.is_merged or options.buckets_only)
    use_patterns = wants_patterns and _is_affordable(data, use_patterns=True)
    lit = _lit_modes(data)
    clicks = tally(data.with_transfers(), groups, data.buckets, schedule.photons, use_patterns)
    clicks = with_false_events(clicks, data)
    if schedule.kind.for_fock_state:
        clicks = _for_fock_input(clicks, lit)

    readout = visible.expectation_rows(schedule.observables[:, lit][:, :, lit], schedule.photons)
    block = _whole_state_rows(data) if schedule.goal == "fock" else readout[:0].real
    parts = np.vstack([readout.real, readout.imag])
    target_rows = data.target.rows if data.target and len(lit) == schedule.modes else None
    wanted = target_rows if schedule.goal == "state" else np.vstack([parts, block])
    model = VisibleModel(clicks, wanted)
    chip = data.systematics.chip
    fit = model.fit(_MAX_FIRST_FIT_EVENTS if chip and chip.is_assessed else np.inf)
    adjusted = adjust(data, options, model, fit, parts, _fed_modes(data, lit), target_rows)
    prediction = replace(adjusted.prediction, by_bucket=_by_bucket(data, clicks, adjusted))

    values = free = readout @ adjusted.parameters
    spread = _shifts_with(adjusted.covariance).T
    if schedule.gives_rho_hw:
        centre = to_real(hw.reduced_state(values, schedule.photons))
        moves = to_real(hw.reduced_state(spread.T, schedule.photons))
        physical = _project_to_physical(centre, moves.T @ moves, options.samples, rng)
        values, replicas, errors = (hw.operator_values(x, schedule.photons) for x in physical[:3])
        moved = model.influence(fit) @ readout.T
        scatter, expected = (_diagonal_size(x, schedule.photons) for x in (moved, spread.T))
        prediction = replace(
            prediction, physicality_chi2=physical.chi2, diagonal_scatter=scatter / expected
        )
    else:
        errors = rng.normal(size=(options.samples, spread.shape[1])) @ spread.T
        replicas = values + errors

    def shift_of(change: Array) -> Shift:
        rho = from_real(block @ change)[:-1, :-1] if schedule.goal == "fock" else None
        return Shift(readout @ change, rho)

    of_plane, overlaps = visible_changes(data, adjusted.completed, adjusted.root), adjusted.overlaps
    if overlaps is not None and target_rows is not None:
        of_figures = {cause: changes @ target_rows.T for cause, changes in of_plane.items()}
        overlaps = replace(overlaps, plane_changes=of_figures)
    notes = list(adjusted.notes)
    if wants_patterns and not use_patterns:
        notes.append(_TOO_MANY_PATTERNS)
    estimate = Estimate(
        values=values,
        converged=fit.converged,
        replicas=replicas if options.samples else None,
        prediction=prediction,
        notes=notes,
        free=free,
        errors=errors if options.samples else None,
        causes={cause: _shifts_with(covariance) for cause, covariance in adjusted.causes.items()},
        surplus_shifts=[shift_of(change) for change in adjusted.surplus],
        suspects=adjusted.suspects,
        overlaps=overlaps,
        plane_shifts=as_shifts(of_plane, shift_of),
    )
    if schedule.goal != "fock" or not options.whole_state:
        return estimate
    centre, moves = block @ adjusted.parameters, block @ adjusted.root
    whole = _project_to_physical(centre, moves @ moves.T, options.samples, rng)
    std = float(np.linalg.norm(moves[-1]))
    note = _weight_note(1 - centre[-1], std, 1 - whole.state[-1, -1].real)
    return replace(
        estimate,
        notes=[note, *estimate.notes],
        rho_fock=whole.state[:-1, :-1],
        fock_replicas=whole.replicas[:, :-1, :-1] if options.samples else None,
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


def _lit_modes(data: Data) -> Array:
    """The modes that can hold photons."""
    lit_modes = data.schedule.kind.lit_modes
    return np.arange(data.schedule.modes) if lit_modes is None else lit_modes(data.schedule)


def _fed_modes(data: Data, lit: Array) -> Array | None:
    """The photons' input modes as the experiment states them, unless the singles disagree."""
    fed_modes, false = data.systematics.fed_modes, data.false_events
    if fed_modes is None or (false is not None and false.surplus and false.fed is None):
        return None
    return np.asarray(fed_modes[lit])


def _for_fock_input(clicks: Clicks, lit: Array) -> Clicks:
    """`clicks` for the `lit` inputs only, each rescaled to a mean transmission of 1.

    A loss at an input changes only the rate of a Fock state, and not the state.
    """
    effects = clicks.effects[..., lit, :][..., lit]
    passed = np.sqrt(np.diag(effects.sum(axis=1).mean(axis=0)).real)
    transfers = clicks.transfers[..., lit] / passed
    return replace(clicks, transfers=transfers, effects=effects / np.outer(passed, passed))


def _whole_state_rows(data: Data) -> Array:
    """Rows ((d + 1)^2, coordinates) that give a block-diagonal state of dimension d + 1.

    Its first block is that of identical photons, and its last entry is all the remaining weight.
    """
    modes, photons = data.schedule.modes, data.schedule.photons
    size, block = fock.dimension(modes, photons), visible.symmetric_block(modes, photons)
    rows = np.zeros((size + 1, size + 1, block.shape[1]))
    rows[:size, :size] = block.reshape(size, size, -1)
    rows[size, size] = visible.expectation_rows(np.eye(modes), photons).real - np.trace(rows)
    return rows.reshape(-1, block.shape[1])


def _weight_note(weight: float, std: float, trace: float) -> str:
    """`weight` is the linear estimate of the identical part's, and `trace` that of the matrix."""
    note = (
        "rho in the Fock basis is the part of the state in which the photons are identical. "
        f"The counts give that part a weight of {weight:.4f} ± {std:.4f}."
    )
    if abs(trace - weight) < 0.001:
        return note
    return (
        f"{note} The matrix has the trace {trace:.4f}, because making a noisy matrix physical "
        "changes its trace. Quote the weight."
    )


def _diagonal_size(changes: Array, photons: int) -> float:
    """The root sum of squares of what `changes` (..., K) of the values do to rho_HW's diagonal."""
    return float(np.linalg.norm(np.diagonal(hw.reduced_state(changes, photons), 0, -2, -1)))


class _Physical(NamedTuple):
    """A physical state, its replicas, their errors before projection, and its own chi^2."""

    state: Array
    replicas: Array
    errors: Array
    chi2: float


def _project_to_physical(
    centre: Array, covariance: Array, samples: int, rng: np.random.Generator
) -> _Physical:
    """The physical state closest to a Gaussian estimate, which is in real coordinates.

    It minimises chi^2 = (r - centre)^T C^-1 (r - centre), for the `covariance` C. With the Lagrange
    multiplier lambda of that projection, the minimum is lambda^T C lambda.
    """
    metric = Metric.from_covariance(covariance)
    (state,), (multiplier,) = metric.project(centre[None], precision=1e-5, steps=5000)
    scattered = errors = metric.noise(samples, rng)
    if samples:
        scattered = metric.project(state + errors)[0]
    chi2 = float(multiplier @ covariance @ multiplier)
    return _Physical(from_real(state), from_real(scattered), from_real(errors), chi2)


def _shifts_with(covariance: Array) -> Array:
    """Complex shifts (any, K) with that `covariance` of their real and then imaginary parts."""
    real, imaginary = np.split(Metric.from_covariance(covariance).moves, 2, axis=1)
    return np.asarray(real + 1j * imaginary)


def _by_bucket(data: Data, clicks: Clicks, adjusted: Adjusted) -> Array:
    """The expected counts of each configuration, for the outcomes of the schedule."""
    to_buckets = (clicks.in_buckets[:, None] == data.schedule.outcomes).all(axis=-1)
    summed = np.zeros(data.counts.shape)
    np.add.at(summed, clicks.configurations, adjusted.prediction.expected @ to_buckets)
    return summed
