"""Maximum likelihood over the visible state, through the calibrated matrices and the wiring.

The visible state is all that detectors blind to time, colour and polarisation can measure. So this
estimator assumes neither identical photons nor equal losses at the chip's inputs.
"""

from dataclasses import replace

import numpy as np

from labctl.errors import InputError
from labctl.physics import hw, visible
from labctl.physics.density import from_real, to_real
from labctl.physics.fock import Array
from labctl.physics.physical_state import Metric, nearest_physical
from labctl.reconstruct.data import Data, Options
from labctl.reconstruct.errors.plane import plane_changes
from labctl.reconstruct.estimate import Estimate, FreeBlock, Shift, complex_values
from labctl.reconstruct.estimators.visible_errors import Adjusted
from labctl.reconstruct.estimators.visible_setup import set_up
from labctl.reconstruct.fitting.fock_model import require_schedule_determined
from labctl.reconstruct.fitting.processor_miss import events_worth_of_miss
from labctl.reconstruct.fitting.visible_size import description_of, lit_modes

# The first fit weighs the counts as if a setting had at most this many events on average. With
# more, it would mistake the chip's errors for the state. `Adjusted` models those errors, and uses
# all events.
_MAX_FIRST_FIT_EVENTS = 30_000
# Random draws that stand for the open part of a state in the errors of the reference plane. Each
# adds M shifts to a cause, so more would give a steadier error bar but take longer.
_OPEN_PART_DRAWS = 12


def visible_mle(data: Data, options: Options) -> Estimate:
    """Fit the visible state, adjust it for the bench's errors, and make the result physical.

    The values are linear in the fitted parameters. rho_HW, and rho in the Fock basis for the full
    schedule, are then each projected onto the physical states in the metric of their covariance.
    """
    require_suitable(data)
    schedule, rng = data.schedule, np.random.default_rng(options.seed)
    # The prior would fill any gap in an unfinished run, so gaps are looked for without it.
    require_schedule_determined(data)
    model, reported, notes = set_up(data, options)
    chip, photons = data.systematics.chip, schedule.photons
    most_events = _MAX_FIRST_FIT_EVENTS if chip and chip.is_assessed else np.inf
    if chip and data.systematics.is_processor:
        most_events = min(most_events, events_worth_of_miss(chip))
    fit = model.fit(most_events, options.progress)
    adjusted = Adjusted(data, options, model, fit, reported)
    prediction, causes = adjusted.prediction(), adjusted.causes()

    def shift_of(change: Array) -> Shift:
        rho = from_real(change[reported.block])[:-1, :-1] if schedule.goal == "fock" else None
        return Shift(complex_values(change[reported.values]), rho)

    values = free = complex_values(adjusted.figures[reported.values])
    spread = _shifts_with(np.sum(list(causes.values()), axis=0))
    if schedule.gives_rho_hw:
        centre, moves = (to_real(hw.reduced_state(each, photons)) for each in (free, spread))
        physical = nearest_physical(centre, moves, options.samples, rng)
        values, replicas, errors = (hw.operator_values(x, photons) for x in physical[:3])
        moved = complex_values(fit.influence(reported.rows[reported.values]))
        scatter = _diagonal_size(moved, photons) / _diagonal_size(spread, photons)
        chi2 = float(physical.pulls @ physical.pulls)
        prediction = replace(prediction, physicality_chi2=chi2, diagonal_scatter=scatter)
    else:
        errors = rng.normal(size=(options.samples, len(spread))) @ spread
        replicas = values + errors

    of_plane, overlaps = {}, adjusted.overlaps()
    if data.systematics.plane:
        options.progress("moving the reference plane", 0, 0)
        state, purity, open_part = adjusted.completed
        draws = model.open_parts(adjusted.root, purity, _OPEN_PART_DRAWS)
        states = (state.plus(open_part) if open_part else state).joined(draws)
        with_trace = model.basis.identity.joined(reported.operators)
        of_plane = plane_changes(data, lambda exponents: states.through(exponents).dot(with_trace))
    if overlaps is not None:
        of_figures = {cause: changes[:, reported.target] for cause, changes in of_plane.items()}
        overlaps = replace(overlaps, plane_changes=of_figures)
    estimate = Estimate(
        values=values,
        converged=fit.converged,
        replicas=replicas if options.samples else None,
        prediction=prediction,
        notes=adjusted.notes + notes,
        free=free,
        errors=errors if options.samples else None,
        causes={cause: _shifts_with(covariance) for cause, covariance in causes.items()},
        surplus_shifts=list(map(shift_of, adjusted.surplus)),
        suspects=adjusted.suspects,
        overlaps=overlaps,
        plane_shifts={cause: list(map(shift_of, each)) for cause, each in of_plane.items()},
    )
    if schedule.goal != "fock" or not options.whole_state:
        return estimate
    centre = adjusted.figures[reported.block]
    if options.for_pooling:
        by_cause = {
            name: Metric.from_covariance(c).moves for name, c in adjusted.block_causes.items()
        }
        return replace(estimate, block=FreeBlock(centre, by_cause))
    moves = reported.rows[reported.block] @ adjusted.root
    return with_whole_state(estimate, centre, moves.T, options, rng)


def with_whole_state(
    estimate: Estimate, centre: Array, moves: Array, options: Options, rng: np.random.Generator
) -> Estimate:
    """`estimate` with the physical state nearest to a `FreeBlock`'s `centre`, and its replicas.

    `moves` (any, coordinates) are the one-sigma changes of `centre` from all causes.
    """
    options.progress("making the state physical", 0, 0)
    whole = nearest_physical(centre, moves, options.samples, rng)
    std = float(np.linalg.norm(moves[:, -1]))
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
    if description_of(data) is not None:
        return None
    size = visible.dimension(len(lit_modes(data)), data.schedule.photons)
    detectors = "these buckets" if data.is_merged else "a detector on each output"
    return (
        f"a state of {size:,} parameters in {len(data.schedule):,} configurations is past its "
        f"limit for {detectors}"
    )


def require_suitable(data: Data) -> None:
    """Refuse a run that this estimator cannot take."""
    if reason := obstacle(data):
        raise InputError(f"visible-mle cannot analyse this run: {reason}")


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


def _shifts_with(covariance: Array) -> Array:
    """Complex shifts (any, K) with that `covariance` of their real and then imaginary parts."""
    return complex_values(Metric.from_covariance(covariance).moves)
