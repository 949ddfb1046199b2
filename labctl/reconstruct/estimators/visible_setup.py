"""The first step of visible-mle: from a run to its model, and to the figures that it reports."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from labctl.errors import InputError
from labctl.physics import visible
from labctl.physics.detection import effects_of, groups_of
from labctl.physics.fock import Array
from labctl.physics.operators import Operators, Products, Tensors, fock_inputs, whole_state
from labctl.reconstruct.counts.clicks import Clicks, tally
from labctl.reconstruct.data import Data, Options
from labctl.reconstruct.errors.worst_state import spread_for_any_state
from labctl.reconstruct.fitting import visible_rows, visible_size
from labctl.reconstruct.fitting.visible_model import VisibleModel

_TOO_MANY_PATTERNS = (
    "There are too many click patterns to fit at this size, so only the buckets' sums were used. "
    "That costs precision, which the error bars show."
)
_ONLY_INPUTS = (
    "At this size, what is reported was fitted freely, and the rest of the state as a mixture of "
    "Fock states in the inputs that were fed. Its photons may differ in any way. Other light "
    "would show as a bad fit."
)


class Reported(NamedTuple):
    """The `operators` whose figures are reported, and those as `at_centre` + `rows` @ parameters.

    The slices pick the `values`, as real and then imaginary parts; the real coordinates of the
    whole state's `block`; and the figures of a pure `target`. Any may be empty.
    """

    operators: Operators
    at_centre: Array
    rows: Array
    values: slice
    block: slice
    target: slice


def set_up(data: Data, options: Options) -> tuple[VisibleModel, Reported, list[str]]:
    """The model of a run, what it reports, and notes on what it had to assume."""
    schedule, lit, progress = data.schedule, visible_size.lit_modes(data), options.progress
    shape = modes, photons = len(lit), schedule.photons
    wants_patterns = data.has_patterns and not (data.is_merged or options.buckets_only)
    if (description := visible_size.description_of(data, wants_patterns)) is None:
        raise InputError("visible-mle cannot analyse a run of this size from its bucket sums")
    kind, by_pattern = description
    clicks = _clicks(data, by_pattern, lit)
    notes = [_TOO_MANY_PATTERNS] if wants_patterns and not by_pattern else []

    operators: Operators = Products.of(schedule.observables[:, lit][:, :, lit], photons)
    is_small = visible.dimension(*shape) <= visible_size.MAX_PARAMETERS
    if kind == "tensors" or (is_small and kind != "products"):
        operators = operators.tensors()
    values = slice(len(operators))
    if schedule.goal == "fock":
        operators = operators.joined(whole_state(*shape))
    block, target = slice(values.stop, len(operators)), slice(len(operators), None)
    if data.target and modes == schedule.modes and isinstance(operators, Tensors):
        operators = operators.joined(Tensors(*shape, data.target.rows))

    spanned, spread = operators, spread_for_any_state(*shape)
    if kind in ("inputs", "products") and (inputs := visible_size.few_inputs(data)) is not None:
        spanned, spread = operators.joined(fock_inputs(inputs, photons)), 1.0
    if kind == "inputs":
        rows, notes = visible_rows.rows_within(clicks, spanned, progress), [*notes, _ONLY_INPUTS]
    elif kind == "products":
        ideal = effects_of(schedule.transfers()[..., lit], schedule.ports)
        rows = visible_rows.product_rows(clicks, spanned, ideal, spread, progress)
    elif kind == "tensors":
        rows = visible_rows.tensor_rows(clicks, spanned, progress)
    else:
        rows = visible_rows.whole_rows(clicks, progress)
    wanted = operators[target if schedule.goal == "state" else slice(block.stop)]
    located = rows.basis.at_centre(operators), rows.basis.coordinates(operators)
    reported = Reported(operators, *located, values, block, target)
    return VisibleModel(clicks, rows, wanted), reported, notes


def _clicks(data: Data, by_pattern: bool, lit: Array) -> Clicks:
    groups, photons = groups_of(data.buckets, data.ports), data.schedule.photons
    clicks = tally(data.with_transfers(), groups, data.buckets, photons, by_pattern)
    if data.false_events is not None:
        clicks = data.false_events.added_to(clicks)
    if not data.schedule.kind.for_fock_state:
        return clicks
    # A loss at an input changes only the rate of a Fock state, so each lit one is scaled to pass 1.
    effects = clicks.effects[..., lit, :][..., lit]
    passed = np.sqrt(np.diag(effects.sum(axis=1).mean(axis=0)).real)
    transfers = clicks.transfers[..., lit] / passed
    return replace(clicks, transfers=transfers, effects=effects / np.outer(passed, passed))
