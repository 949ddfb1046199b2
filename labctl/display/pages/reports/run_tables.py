"""The tables of numbers on a run's page."""

from dataclasses import dataclass

from labctl.display.text.certificate import ORBIT_HEADER, orbit_rows
from labctl.display.text.matrices import DensityMatrix, density_matrices, entry_rows
from labctl.display.text.patterns import PATTERN_HEADER, pattern_tables
from labctl.display.text.result import value_header, value_texts
from labctl.display.verdict.quantities import is_tested
from labctl.reconstruct import Result

# One table for each unitary. The limit bounds the size of the page; an export has them all.
_MAX_PATTERN_TABLES = 50
# A longer table starts folded, so that it does not push the others out of sight.
_MAX_OPEN_ROWS = 24


@dataclass(frozen=True)
class Table:
    """A table that can be folded.

    Attributes:
        name: Names it in the page, and stays the same from one poll to the next.
        note: How to read it.
    """

    name: str
    title: str
    header: list[str]
    rows: list[list[str]]
    is_open: bool
    note: str = ""


def result_tables(result: Result) -> list[Table]:
    """Every table of a result that is not a scan."""
    tables = [_matrix_table(matrix) for matrix in density_matrices(result)]
    for i, (title, rows) in enumerate(pattern_tables(result.click_patterns, _MAX_PATTERN_TABLES)):
        tables.append(Table(f"unitary-{i}", title, PATTERN_HEADER, rows, is_open=i == 0))
    if rows := orbit_rows(result):
        title = "Orbits under a shift of the modes"
        tables.append(Table("orbits", title, ORBIT_HEADER, rows, len(rows) <= _MAX_OPEN_ROWS))
    if rows := [[f"⟨{name}⟩", *parts] for name, *parts in value_texts(result)]:
        is_open = len(rows) <= _MAX_OPEN_ROWS
        tables.append(Table("values", "Expectation values", value_header(result), rows, is_open))
    if is_tested(result) and result.fit.worst:
        rows = [[each.configuration, f"{each.chi2:.1f}"] for each in result.fit.worst]
        title = "The configurations that disagree most with the fit"
        tables.append(Table("worst", title, ["configuration", "χ²"], rows, not result.fit.good))
    return tables


def _matrix_table(matrix: DensityMatrix) -> Table:
    header, rows = entry_rows(matrix)
    notes = ["An entry below the diagonal is the complex conjugate of the one above."]
    if not matrix.is_listed_whole:
        notes = ["The matrix is too large to list, so this is its diagonal. An export has it all."]
    if matrix.errors is not None:
        notes.append("An error is one standard deviation.")
    if matrix.target is not None:
        notes.append("The target is calculated, not measured.")
    if matrix.uncorrected is not None:
        notes.append("The uncorrected values have the surplus photons left in.")
    is_open = matrix.key != "rho_fock" or len(rows) <= _MAX_OPEN_ROWS
    return Table(matrix.key, matrix.title, header, rows, is_open, " ".join(notes))
