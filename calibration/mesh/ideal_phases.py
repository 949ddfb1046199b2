"""The phases with which a perfect mesh of any layout makes a unitary, where it can."""

from functools import lru_cache

import numpy as np

from calibration.mesh.clements import decompose, nulling_cell
from calibration.mesh.layout import Layout
from calibration.mesh.rectangle import cell_places
from drivers.interfaces.device import Array

# In the elimination, an entry under this share of its row's length is rounding noise.
_NEGLIGIBLE = 1e-9


def ideal_phases(layout: Layout, unitaries: Array, rng: np.random.Generator | None = None) -> Array:
    """The phases (batch, shifters) for `unitaries` (batch, n, n), up to phases at the outputs.

    They are exact if `layout` is universal, and otherwise a start for a search. The phases of spare
    heaters, and before couplers outside the tunable cells, are drawn with `rng`, or else are zero.
    """
    gauge, batch = layout.gauge, len(unitaries)

    def free_phases(count: int) -> Array:
        return 2 * np.pi * rng.random((count, batch)) if rng else np.zeros((count, batch))

    if (order := _order_in_rectangle(layout)) is not None:
        mesh = decompose(unitaries)
        theta, phi = mesh.theta.T[order], mesh.phi.T[order]
    else:
        theta, phi = _sorting_angles(layout, unitaries)
    wanted = _segment_phases(layout, theta, phi)
    tunable = [coupler for cell in layout.tunable_cells for coupler in cell]
    others = np.setdiff1d(np.arange(len(layout.couplers)), tunable)
    wanted[2 * others] = free_phases(len(others))
    phases = gauge.on_shifters(wanted)
    phases += gauge.free_directions @ free_phases(int(gauge.is_spare.sum()))
    return np.ascontiguousarray(phases.T % (2 * np.pi))


@lru_cache(maxsize=4)
def _order_in_rectangle(layout: Layout) -> list[int] | None:
    """Each tunable cell's number in Clements' rectangle, if they are joined as its cells are."""
    next_column, places = [0] * layout.modes, []
    for first, _ in layout.tunable_cells:
        guide = layout.couplers[first][1]
        column = max(next_column[guide : guide + 2])
        next_column[guide : guide + 2] = column + 1, column + 1
        places.append((column, guide))
    numbers = {place: number for number, place in enumerate(cell_places(layout.modes))}
    return [numbers[place] for place in places] if set(places) == set(numbers) else None


def _segment_phases(layout: Layout, theta: Array, phi: Array) -> Array:
    """The phases (segments, batch) that give Clements' cells at `theta` and `phi` (cells, batch).

    With the inner phase pi - 2 theta, an MZI is Clements' cell at phi + pi, times exp(-i theta).
    That common phase is carried forward, as c on each waveguide, into the later cells:

        inner = pi - 2 theta,    outer = phi - pi - c_upper + c_lower
    """
    phases = np.zeros((2 * len(layout.couplers) + 1, theta.shape[1]))
    carried = np.zeros((layout.modes, theta.shape[1]))
    for cell, (first, second) in enumerate(layout.tunable_cells):
        upper = layout.couplers[first][1]
        phases[2 * first] = phi[cell] - np.pi - carried[upper] + carried[upper + 1]
        phases[2 * second] = np.pi - 2 * theta[cell]
        carried[upper : upper + 2] = carried[upper + 1] - theta[cell]
    return phases


def _sorting_angles(layout: Layout, unitaries: Array) -> tuple[Array, Array]:
    """Clements' angles (cells, batch) for the tunable cells of any layout, by Bruhat decomposition.

    In the echelon form of U, row m begins in column m, and came from the row `labels[m]` of U. A
    cell that finds its two labels in the wrong order nulls the first entry of its upper row, which
    swaps the two rows. Once the labels are sorted, U T_1^-1 ... T_K^-1 is triangular, and so, being
    unitary, diagonal. So any sorting network of cells makes any unitary.
    """
    rows, labels = _echelon_form(unitaries)
    theta, phi = np.zeros((2, len(layout.tunable_cells), len(unitaries)))
    for cell, (first, _) in enumerate(layout.tunable_cells):
        m = layout.couplers[first][1]
        swaps = labels[:, m] > labels[:, m + 1]
        cos, sin, phasor = nulling_cell(rows[:, m, m] * swaps, rows[:, m, m + 1])
        theta[cell], phi[cell] = np.arctan2(sin, cos), np.angle(phasor)
        left, right = rows[..., m] * phasor.conj()[:, None], rows[..., m + 1].copy()
        rows[..., m] = cos[:, None] * left - sin[:, None] * right
        rows[..., m + 1] = sin[:, None] * left + cos[:, None] * right
        for each in (rows, labels):
            each[swaps, m : m + 2] = each[swaps][:, [m + 1, m]]
    return theta, phi


def _echelon_form(unitaries: Array) -> tuple[Array, Array]:
    """Rows (batch, n, n) and labels (batch, n). Each row of U is reduced by the rows below it."""
    rows = np.zeros(unitaries.shape, dtype=complex)
    labels = np.full(unitaries.shape[:2], -1)
    for label in reversed(range(unitaries.shape[-1])):
        row = unitaries[:, label].astype(complex)
        for column in range(unitaries.shape[-1]):
            is_taken = labels[:, column] >= 0
            pivots = np.where(is_taken, rows[:, column, column], 1)
            row -= (row[:, column] / pivots)[:, None] * rows[:, column]
            lengths = np.linalg.norm(row, axis=1)
            begins = ~is_taken & (np.abs(row[:, column]) > _NEGLIGIBLE * lengths)
            rows[begins, column] = row[begins] / lengths[begins, None]
            labels[begins, column] = label
            row[begins] = 0
            row[:, column] = 0
    return rows, labels
