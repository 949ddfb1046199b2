"""Maximum likelihood over the visible state, through the calibrated matrices and the wiring.

The visible state is all that detectors blind to time, colour and polarisation can measure. So this
estimator assumes neither identical photons nor equal losses at the chip's inputs.
"""

from dataclasses import replace

import numpy as np

from labctl.errors import InputError
from labctl.physics import fock, hw, visible
from labctl.physics.density import from_real, to_real
from labctl.physics.detection import effects_of, groups_of
from labctl.physics.fock import Array
from labctl.physics.operators import Operators, Products, Tensors, fock_inputs
from labctl.reconstruct.counts.clicks import Clicks, tally
from labctl.reconstruct.data import Data, Options
from labctl.reconstruct.errors.plane import plane_changes
from labctl.reconstruct.errors.worst_state import spread_for_any_state
from labctl.reconstruct.estimate import Estimate, Shift
from labctl.reconstruct.estimators.visible_errors import Reported, adjust
from labctl.reconstruct.fitting import visible_rows
from labctl.reconstruct.fitting.fock_model import require_schedule_determined
from labctl.reconstruct.fitting.physical_state import Metric, nearest_physical
from labctl.reconstruct.fitting.visible_model import VisibleModel
from labctl.reconstruct.fitting.visible_size import (
    MAX_PARAMETERS,
    description_of,
    few_inputs,
    lit_modes,
)

# The first fit weighs the counts as if a setting had at most this many events on average. With
# more, it would mistake the chip's errors for the state. `adjust` models those errors, and uses all
# events.
_MAX_FIRST_FIT_EVENTS = 30_000
# Random draws that stand for the open part of a state in the errors of the reference plane. Each
# adds M shifts to a cause, so more would give a steadier error bar but take longer.
_OPEN_PART_DRAWS = 12
_TOO_MANY_PATTERNS = (
    "There are too many click patterns to fit at this size, so only the buckets' sums were used. "
    "That costs precision, which the error bars show."
)
_ONLY_INPUTS = (
    "At this size, what is reported was fitted freely, and the rest of the state as a mixture of "
    "Fock states in the inputs that were fed. Its photons may differ in any way. Other light "
    "would show as a bad fit."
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
    model, operators, reported, notes = visible_model(data, options)
    chip, photons = data.systematics.chip, schedule.photons
    fit = model.fit(
        _MAX_FIRST_FIT_EVENTS if chip and chip.is_assessed else np.inf, options.progress
    )
    adjusted = adjust(data, options, model, fit, reported)
    prediction = adjusted.prediction

    def shift_of(change: Array) -> Shift:
        rho = from_real(change[reported.block])[:-1, :-1] if schedule.goal == "fock" else None
        return Shift(_complex(change[reported.values]), rho)

    values = free = _complex(adjusted.figures[reported.values])
    spread = _shifts_with(adjusted.covariance)
    if schedule.gives_rho_hw:
        centre, moves = (to_real(hw.reduced_state(each, photons)) for each in (free, spread))
        physical = nearest_physical(centre, moves, options.samples, rng)
        values, replicas, errors = (hw.operator_values(x, photons) for x in physical[:3])
        moved = _complex(fit.influence(reported.rows[reported.values]))
        scatter = _diagonal_size(moved, photons) / _diagonal_size(spread, photons)
        chi2 = float(physical.pulls @ physical.pulls)
        prediction = replace(prediction, physicality_chi2=chi2, diagonal_scatter=scatter)
    else:
        errors = rng.normal(size=(options.samples, len(spread))) @ spread
        replicas = values + errors

    of_plane, overlaps = {}, adjusted.overlaps
    if data.systematics.plane:
        draws = model.open_parts(adjusted.root, adjusted.purity, _OPEN_PART_DRAWS)
        states = adjusted.state.joined(draws)
        with_trace = model.basis.identity.joined(operators)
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
        causes={cause: _shifts_with(covariance) for cause, covariance in adjusted.causes.items()},
        surplus_shifts=list(map(shift_of, adjusted.surplus)),
        suspects=adjusted.suspects,
        overlaps=overlaps,
        plane_shifts={cause: list(map(shift_of, each)) for cause, each in of_plane.items()},
    )
    if schedule.goal != "fock" or not options.whole_state:
        return estimate
    options.progress("making the state physical", 0, 1)
    centre, moves = adjusted.figures[reported.block], reported.rows[reported.block] @ adjusted.root
    whole = nearest_physical(centre, moves.T, options.samples, rng)
    std = float(np.linalg.norm(moves[-1]))
    note = _weight_note(1 - centre[-1], std, 1 - whole.state[-1, -1].real)
    return replace(
        estimate,
        notes=[note, *estimate.notes],
        rho_fock=whole.state[:-1, :-1],
        fock_replicas=whole.replicas[:, :-1, :-1] if options.samples else None,
    )


def visible_model(
    data: Data, options: Options
) -> tuple[VisibleModel, Operators, Reported, list[str]]:
    """The model of a run, the operators that it reports, those in its basis, and notes on it."""
    schedule, lit, photons = data.schedule, lit_modes(data), data.schedule.photons
    wants_patterns = data.has_patterns and not (data.is_merged or options.buckets_only)
    if (description := description_of(data, wants_patterns)) is None:
        raise InputError("visible-mle cannot analyse a run of this size from its bucket sums")
    kind, by_pattern = description
    groups = groups_of(data.buckets, data.ports)
    clicks = tally(data.with_transfers(), groups, data.buckets, photons, by_pattern)
    if data.false_events is not None:
        clicks = data.false_events.added_to(clicks)
    if schedule.kind.for_fock_state:
        clicks = _for_fock_input(clicks, lit)

    operators: Operators = Products.of(schedule.observables[:, lit][:, :, lit], photons)
    values = block = slice(len(operators))
    is_small = visible.dimension(len(lit), photons) <= MAX_PARAMETERS
    if kind in ("whole", "tensors") or (kind == "inputs" and is_small):
        operators = operators.tensors()
    if schedule.goal == "fock":
        operators = operators.joined(_whole_state(schedule.modes, photons))
    block, target = slice(values.stop, len(operators)), slice(len(operators), None)
    if data.target and len(lit) == schedule.modes and isinstance(operators, Tensors):
        operators = operators.joined(Tensors(schedule.modes, photons, data.target.rows))
    notes = [_TOO_MANY_PATTERNS] if wants_patterns and not by_pattern else []
    spanned, spread = operators, spread_for_any_state(len(lit), photons)
    if kind in ("inputs", "products") and (inputs := few_inputs(data)) is not None:
        spanned, spread = operators.joined(fock_inputs(inputs, photons)), 1.0
    if kind == "inputs":
        found = visible_rows.rows_within(clicks, spanned, options.progress)
        notes.append(_ONLY_INPUTS)
    elif kind == "products":
        ideal = effects_of(schedule.transfers()[..., lit], schedule.ports)
        found = visible_rows.product_rows(clicks, spanned, ideal, spread, options.progress)
    elif kind == "tensors":
        found = visible_rows.tensor_rows(clicks, operators, options.progress)
    else:
        found = visible_rows.whole_rows(clicks, options.progress)
    wanted = operators[target if schedule.goal == "state" else slice(block.stop)]
    model = VisibleModel(clicks, found, wanted)
    rows, at_centre = model.basis.coordinates(operators), model.basis.at_centre(operators)
    return model, operators, Reported(rows, at_centre, values, block, target), notes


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


def _for_fock_input(clicks: Clicks, lit: Array) -> Clicks:
    """`clicks` for the `lit` inputs only, each rescaled to a mean transmission of 1.

    A loss at an input changes only the rate of a Fock state, and not the state.
    """
    effects = clicks.effects[..., lit, :][..., lit]
    passed = np.sqrt(np.diag(effects.sum(axis=1).mean(axis=0)).real)
    transfers = clicks.transfers[..., lit] / passed
    return replace(clicks, transfers=transfers, effects=effects / np.outer(passed, passed))


def _whole_state(modes: int, photons: int) -> Tensors:
    """The (d + 1)^2 operators that give the real coordinates of a block-diagonal state.

    Its first block is that of identical photons, and its last entry is all the remaining weight.
    """
    size, block = fock.dimension(modes, photons), visible.symmetric_block(modes, photons)
    rows = np.zeros((size + 1, size + 1, block.shape[1]))
    rows[:size, :size] = block.reshape(size, size, -1)
    rows[size, size] = visible.expectation_rows(np.eye(modes), photons).real - np.trace(rows)
    return Tensors(modes, photons, rows.reshape(-1, block.shape[1]))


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


def _complex(parts: Array) -> Array:
    """The values (..., K) from their real and then their imaginary `parts` (..., 2K)."""
    real, imaginary = np.split(parts, 2, axis=-1)
    return np.asarray(real + 1j * imaginary)


def _shifts_with(covariance: Array) -> Array:
    """Complex shifts (any, K) with that `covariance` of their real and then imaginary parts."""
    return _complex(Metric.from_covariance(covariance).moves)
