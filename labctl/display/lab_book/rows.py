"""The rows and columns of the table of results."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

from labctl.display.text.scan import fit_name
from labctl.display.text.used import counts_used, is_simulated, renumbering_note
from labctl.display.verdict.quantities import (
    Quantity,
    figure_to_quote,
    is_tested,
    main_curve,
    quantities,
    rate_quantities,
)
from labctl.display.verdict.trust import trust_in
from labctl.formats.sheets import Cell
from labctl.reconstruct import Result
from labctl.reconstruct.result import Scan, ScanPoint
from labctl.store.catalogue import RunSummary

Row = dict[str, Cell]

# No other column begins thus, so a user's key can be any.
METADATA_PREFIX = "metadata."
ALL_COUNTS = "all counts"
_FIRST_COLUMNS = (
    "run",
    "analysis",
    "created",
    "label",
    "kind",
    "simulated",
    "status",
    "modes",
    "photons",
    "schedule",
    "estimator",
    "events",
    "quote",
    "trust",
    "mark",
)
_LAST_COLUMNS = ("fit_good", "fit_p_value", "undetermined", "target", "used", "warnings")
# The columns of one quantity, in their order.
_ENDINGS = ("", "_std", "_low", "_high", "_lower")


@dataclass(frozen=True)
class Entry:
    """One row: its `quantities`, and the `cells` that are not those."""

    run: RunSummary
    cells: Row
    quantities: list[Quantity] = field(default_factory=list)


def bare_entry(run: RunSummary, analysis: int | None = None, warning: str = "") -> Entry:
    """The row of a `run` without an analysis, or whose `analysis` cannot be read."""
    cells: Row = {name: getattr(run, name, None) for name in _FIRST_COLUMNS}
    cells |= {"analysis": analysis, "simulated": run.kind == "simulated"}
    return Entry(run, cells | {"warnings": warning or None})


def entries_of(run: RunSummary, analysis: int, result: Result, by_point: bool) -> Iterator[Entry]:
    """The row of one `analysis` of a `run`; or if a scan is wanted `by_point`, each point's."""
    result = result.model_copy(update={"analysis": analysis})
    cells = bare_entry(run, analysis).cells
    cells["simulated"] = cells["simulated"] or is_simulated(result)
    cells["used"] = counts_used(result) or ALL_COUNTS
    if result.warnings and (note := renumbering_note(result)):
        result = result.model_copy(update={"warnings": [*result.warnings, note]})
    if (other := result.other_target) is not None:
        cells["target"] = f"that of {other.file}" if other.file else "given to this analysis"
    if result.scan is None:
        yield _entry(run, cells, result, quantities(result))
        return
    cells |= {"knob": result.scan.knob, "knob_unit": result.scan.unit}
    if not by_point:
        yield _entry(run, cells | _curve_cells(result.scan), result, quantities(result))
        return
    for point in result.scan.points:
        yield _point_entry(run, cells, point, result)


def _entry(run: RunSummary, cells: Row, result: Result, found: list[Quantity]) -> Entry:
    left_open = [each.key for each in found if each.value is None]
    quote = figure_to_quote(result)
    trust = trust_in(result, None if isinstance(result, ScanPoint) else run)
    own: Row = {
        "quote": quote.key if quote else None,
        "trust": trust.level,
        "mark": trust.mark or None,
        "estimator": result.estimator,
        "events": result.events,
        "fit_good": result.fit.good if is_tested(result) else None,
        "fit_p_value": result.fit.p_value if is_tested(result) else None,
        "undetermined": ", ".join(dict.fromkeys([*result.undetermined, *left_open])) or None,
        "warnings": " | ".join(result.warnings) or None,
    }
    if result.entanglement is not None and result.fit.good:
        own |= {"entangled": result.entanglement.entangled, "schmidt_number": result.schmidt_number}
    return Entry(run, cells | own, found)


def _point_entry(run: RunSummary, cells: Row, point: ScanPoint, whole: Result) -> Entry:
    place: Row = {"point": point.point, "value": point.value, "position": point.position}
    # Those that begin with "At" only sum up the warnings of the points.
    of_all = [warning for warning in whole.warnings if not warning.startswith("At ")]
    warnings = dict.fromkeys([*point.warnings, *of_all])
    warned = point.model_copy(update={"warnings": list(warnings)})
    return _entry(run, cells | place, warned, quantities(point) + rate_quantities(point))


def _curve_cells(scan: Scan) -> Row:
    if (curve := main_curve(scan)) is None or curve.fit is None:
        return {}
    return {
        "scan_curve": curve.name,
        "scan_curve_unit": curve.unit,
        "scan_model": fit_name(curve.fit),
        "scan_fit_good": curve.fit.good,
    }


def table_of(entries: list[Entry]) -> tuple[list[str], list[Row]]:
    """The columns, and each row with all of them. A column that no row needs is left out."""
    fixed = {*_FIRST_COLUMNS, *_LAST_COLUMNS}
    figures = [_figure_cells(entry.quantities) for entry in entries]
    needed = {name for cells in figures for name in cells}
    keys = _in_order(quantity.key for entry in entries for quantity in entry.quantities)
    columns = [
        *_FIRST_COLUMNS,
        *_in_order(name for entry in entries for name in entry.cells if name not in fixed),
        *_in_order(key + end for key in keys for end in _ENDINGS if key + end in needed),
        *_LAST_COLUMNS,
        *_in_order(METADATA_PREFIX + key for entry in entries for key in entry.run.metadata),
    ]
    empty: Row = dict.fromkeys(columns)
    return columns, [
        empty
        | entry.cells
        | cells
        | {METADATA_PREFIX + k: v for k, v in entry.run.metadata.items()}
        for entry, cells in zip(entries, figures, strict=True)
    ]


def _figure_cells(found: list[Quantity]) -> Row:
    cells: Row = {}
    for each in found:
        numbers = (each.value, each.std, *(each.interval or (None, None)), each.lower)
        for ending, number in zip(_ENDINGS, numbers, strict=True):
            if number is not None or not ending:
                # JSON has no NaN or infinity.
                is_finite = number is not None and math.isfinite(number)
                cells[each.key + ending] = number if is_finite else None
    return cells


def _in_order(names: Iterable[str]) -> list[str]:
    return list(dict.fromkeys(names))
