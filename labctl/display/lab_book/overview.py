"""The table of results in a terminal: the main figures, rounded, and what to beware of."""

from dataclasses import replace

from labctl.display.lab_book.notation import Plain
from labctl.display.lab_book.rows import ALL_COUNTS, Entry
from labctl.display.text.columns import brief_metadata, column_lines
from labctl.display.verdict.quantities import Quantity

# Of each row. More would not fit a terminal; a file has all.
_MAIN_FIGURES = 2
_HEADER = (
    "run",
    "started (UTC)",
    "kind",
    "M,N",
    "schedule",
    "point",
    "estimator",
    "events",
    "result",
    *[""] * (_MAIN_FIGURES - 1),
    "remarks",
    "label",
    "metadata",
)


def overview(entries: list[Entry]) -> str:
    """A line for each of the `entries`, under a header. A column that is empty is left out."""
    if not entries:
        return "There is no such run."
    columns = zip(*map(_cells, entries), strict=True)
    header, *rows = zip(
        *((name, *cells) for name, cells in zip(_HEADER, columns, strict=True) if any(cells)),
        strict=True,
    )
    return "\n".join(column_lines(header, rows))


def _main(entry: Entry) -> list[Quantity]:
    """The first figures of a row. A scan's point has its own first, and then its largest rates."""
    if "point" not in entry.cells:
        return entry.quantities[:_MAIN_FIGURES]
    own = [q for q in entry.quantities[:1] if not q.unit and "distance" not in q.key]
    rates = [replace(q, key=q.label) for q in entry.quantities if q.unit]
    largest = sorted(rates, key=lambda q: -(q.value or 0))[: _MAIN_FIGURES - len(own)]
    return own + [q for q in rates if q in largest]


def _cells(entry: Entry) -> list[str]:
    run, cells = entry.run, entry.cells
    figures = [f"{each.key.removeprefix('scan_')} {_figure(each)}" for each in _main(entry)]
    return [
        f"{run.run}:{cells['analysis']}" if cells["analysis"] else str(run.run),
        run.created[:16].replace("T", " "),
        run.kind,
        f"{run.modes},{run.photons}",
        run.schedule,
        f"{cells['knob']} = {cells['value']:g} {cells['knob_unit']}" if "point" in cells else "",
        str(cells["estimator"] or ""),
        "" if cells["events"] is None else f"{cells['events']:,}",
        *[*figures, *[""] * _MAIN_FIGURES][:_MAIN_FIGURES],
        "; ".join(_remarks(entry)),
        run.label,
        brief_metadata(run.metadata),
    ]


def _figure(quantity: Quantity) -> str:
    """A value with its error, or with its interval where that must stand for the error."""
    notation = Plain()
    text = notation.value(quantity)
    if "±" not in text and quantity.interval is not None:
        text = notation.in_full(quantity).replace(" interval", ":")
    return text.replace("±", "+-")


def _remarks(entry: Entry) -> list[str]:
    cells = entry.cells
    if cells["estimator"] is None:
        return ["the analysis is damaged" if cells["analysis"] else "no analysis of its own"]
    remarks = {
        "SIMULATED": cells["simulated"] and entry.run.kind != "simulated",
        str(cells["mark"]): cells["mark"],
        entry.run.status: entry.run.status != "completed",
        "another target": cells.get("target"),
        str(cells["used"]): cells["used"] != ALL_COUNTS,
    }
    return [remark for remark, applies in remarks.items() if applies]
