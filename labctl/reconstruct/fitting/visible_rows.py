"""The weights of a run's outcomes, as linear functions of a visible state in each kind of basis."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from labctl.physics import visible
from labctl.physics.basis import Basis, Span, WholeBasis
from labctl.physics.density import to_real
from labctl.physics.fock import Array
from labctl.physics.operators import Operators, Products, Tensors, arrivals_as_products
from labctl.progress import StageProgress, no_progress
from labctl.reconstruct.counts.clicks import Clicks
from labctl.reconstruct.fitting.visible_size import MAX_PARAMETERS

# Numbers in the rows that are built at once. More fall out of the processor's cache.
_CHUNK = 400_000
# A larger model is held in single precision, which halves its memory and time; unless it has more
# events than this, whose information would drown the prior in rounding errors.
_MAX_DOUBLES, _MAX_EVENTS_FOR_SINGLES = 20_000_000, 2e8
_STAGE = "modelling the counts"


class Rows(NamedTuple):
    """The weights `base` + `rows` y (settings, outcomes), for the coordinates y in a `basis`.

    Attributes:
        free: How many of the first coordinates may be as large as a state allows.
        spread: The prior's standard deviation for the others, in units of 1 / sqrt(K).
        unmodelled: (settings, outcomes, any), the one-sigma changes of the weights from the part of
            the state that the basis had no room for.
    """

    basis: Basis
    base: Array
    rows: Array
    free: int = 0
    spread: float = 1.0
    unmodelled: Array | None = None


def whole_rows(clicks: Clicks, progress: StageProgress = no_progress) -> Rows:
    """The rows for all the coordinates of the state."""
    shape = clicks.effects.shape[-1], clicks.photons
    basis, base = WholeBasis(*shape), np.empty(clicks.counts.shape)
    rows = _empty_rows(clicks, visible.dimension(*shape))
    for part, found in _outcome_rows(clicks, rows.dtype.type, progress):
        base[part], rows[part] = basis.split(found)
    return Rows(basis, base, rows)


def rows_within(clicks: Clicks, operators: Operators, progress: StageProgress) -> Rows:
    """The rows of the `clicks` for a state that lies in the span of the `operators`."""
    basis = Span(operators)
    directions = basis.state(np.zeros(basis.size)).joined(basis.operators(np.eye(basis.size)))
    base, rows = np.empty(clicks.counts.shape), _empty_rows(clicks, basis.size)
    for part in _parts(clicks, clicks.response.shape[1] * basis.size, progress):
        found = clicks.recorded(directions.arrivals(clicks.effects[part]))
        base[part], rows[part] = found[..., 0], found[..., 1:]
    return Rows(basis, base, rows, basis.size)


def tensor_rows(clicks: Clicks, operators: Operators, progress: StageProgress) -> Rows:
    """The rows of the `clicks` in the span of their outcomes and of the `operators`."""
    shape, basis = (operators.modes, operators.photons), Span(operators)
    outcomes = np.empty((*clicks.counts.shape, visible.dimension(*shape)))
    for part, found in _outcome_rows(clicks, float, progress):
        outcomes[part] = found
    flat = Tensors(*shape, outcomes.reshape(clicks.counts.size, -1))
    found = basis.extend(flat, len(flat), partial(progress, _STAGE))
    rows = np.ascontiguousarray(found[:, 1:]).reshape(*clicks.counts.shape, -1)
    return Rows(basis, basis.at_centre(flat).reshape(clicks.counts.shape), rows)


def product_rows(
    clicks: Clicks, operators: Operators, ideal: Array, spread: float, progress: StageProgress
) -> Rows:
    """The same without the state's coordinates, in at most about `MAX_PARAMETERS` directions.

    A large state with any structure lies far outside the prior, along just the directions that the
    schedule measures. So those are `free`.

    Args:
        clicks, operators, progress: As for `tensor_rows`.
        ideal: The effects (configurations, groups, M, M) that a perfect chip would have.
        spread: As in `Rows`.
    """
    shape, basis = (operators.modes, operators.photons), Span(operators)
    mixtures, to_arrivals = arrivals_as_products(len(clicks.groups), clicks.photons)
    mixing, each = clicks.response @ to_arrivals, len(mixtures)
    of_ideal, factors = (mixtures @ to_real(effects) for effects in (ideal, clicks.effects))
    basis.extend(
        Products(*shape, np.concatenate(of_ideal)), MAX_PARAMETERS, partial(progress, _STAGE)
    )
    free, outcomes = basis.size, Products(*shape, np.concatenate(factors))
    found = basis.extend(outcomes, max(MAX_PARAMETERS - free, 0), partial(progress, _STAGE))
    rows, unmodelled = _empty_rows(clicks, basis.size), np.empty((*clicks.counts.shape, each))
    for part in _parts(clicks, each * basis.size, progress):
        inside = found[part.start * each : part.stop * each].reshape(-1, each, basis.size + 1)
        rows[part] = mixing @ inside[..., 1:]
        whole = (factors[part] @ factors[part].swapaxes(1, 2)) ** clicks.photons
        values, vectors = np.linalg.eigh(whole - inside @ inside.swapaxes(1, 2))
        lengths = spread * np.sqrt(np.maximum(values, 0) / visible.dimension(*shape))
        unmodelled[part] = mixing @ (vectors * lengths[:, None])
    base = basis.at_centre(outcomes).reshape(-1, each) @ mixing.T
    return Rows(basis, base, rows, free, spread, unmodelled)


def _empty_rows(clicks: Clicks, width: int) -> Array:
    counts = clicks.counts
    is_single = counts.size * width > _MAX_DOUBLES and counts.sum() < _MAX_EVENTS_FOR_SINGLES
    return np.empty((*counts.shape, width), np.float32 if is_single else float)


def _parts(clicks: Clicks, width: int, progress: StageProgress) -> Iterator[slice]:
    settings, step = len(clicks.counts), max(1, _CHUNK // width)
    for start in range(0, settings, step):
        progress(_STAGE, start, settings)
        yield slice(start, start + step)


def _outcome_rows(
    clicks: Clicks, dtype: type, progress: StageProgress
) -> Iterator[tuple[slice, Array]]:
    """Slices of the settings, with the coordinates of their outcomes."""
    kept = np.unique(clicks.response.indices)
    response = clicks.response[:, kept].toarray().astype(dtype)
    size = visible.dimension(clicks.effects.shape[-1], clicks.photons)
    for part in _parts(clicks, len(kept) * size, progress):
        yield (
            part,
            response @ visible.arrival_rows(clicks.effects[part], clicks.photons, dtype, kept),
        )
