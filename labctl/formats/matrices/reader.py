"""A unitary matrix, from whichever file another program has saved it in."""

from pathlib import Path

from labctl.errors import InputError, first_few
from labctl.formats.arrays import read_arrays
from labctl.formats.matrices.cells import variables_in
from labctl.formats.matrices.grid import LAYOUT_HELP, Array, Grid, grid_of, matrix_of, parts_named
from labctl.formats.text import read_bytes, text_of
from labctl.formats.workbook import read_sheets, refuse_unsaved

# Room for the largest matrix that `decompose` takes, 256 by 256, as text with all its digits.
_LIMIT_MB = 8
# That matrix has 131,072 real numbers. Each cell is parsed in Python, so many more are slow.
_MAX_CELLS = 300_000


def read_matrix(path: Path) -> Array:
    """The square matrix in a text, .npy, .npz, .mat or .xlsx file. It may not be unitary."""
    grids = read_grids(path)
    if len(grids) > 1:
        grids = {name: grid for name, grid in grids.items() if min(grid.values.shape) > 1}
    if not grids:
        raise InputError(f"{path}: found no matrix of numbers.{LAYOUT_HELP}")
    if len(grids) == 1:
        return matrix_of(path, *grids.values())
    parts = {"".join(parts_named(name)): grid.values for name, grid in grids.items()}
    if len(grids) == 2 and set(parts) == {"re", "im"}:
        real, imaginary = parts["re"], parts["im"]
        if real.shape == imaginary.shape and not (real.imag.any() or imaginary.imag.any()):
            return matrix_of(path, Grid(real + 1j * imaginary))
    raise InputError(f"{path} holds several matrices: {first_few(list(grids))}.{LAYOUT_HELP}")


def read_grids(path: Path) -> dict[str, Grid]:
    """The numbers of each variable or sheet.

    MATLAB's structs and cells are opened only if no variable is a matrix itself.
    """
    raw = read_bytes(path, _LIMIT_MB)
    if (arrays := read_arrays(path, raw, _LIMIT_MB)) is not None:
        if not any(each.ndim > 1 and min(each.shape) > 1 for each in arrays.values()):
            arrays = read_arrays(path, raw, _LIMIT_MB, nested=True) or {}
        numeric = {name: array for name, array in arrays.items() if array.dtype.kind in "biufc"}
        return {name: Grid(each) for name, each in numeric.items() if each.ndim > 1 and each.size}
    sheets = read_sheets(path, raw, _LIMIT_MB)
    if sheets is None:
        text = text_of(path, raw)
        _require_few(path, max(map(text.count, "\n,;\t[{")))
        sheets = variables_in(text)
    # A row or a sheet of such formulas would otherwise be passed over as a title.
    refuse_unsaved(cell for sheet in sheets.values() for _, cells in sheet for cell in cells)
    _require_few(path, sum(len(cells) for sheet in sheets.values() for _, cells in sheet))
    return {name: grid for name, sheet in sheets.items() if (grid := grid_of(path, sheet))}


def _require_few(path: Path, cells: int) -> None:
    if cells > _MAX_CELLS:
        raise InputError(f"{path}: the file is past the limit of {_MAX_CELLS:,} cells")
