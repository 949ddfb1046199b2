"""The commands of the lab book: metadata, the table of results, and the methods paragraph."""

from pathlib import Path

from labctl import api
from labctl.cli.common import COMMON, Common
from labctl.cli.listing import NO_FILTERS, Filters, Repeated
from labctl.errors import InputError
from labctl.metadata import assignment_texts, parse_assignments


def metadata(
    run: str, /, *assignments: str, remove: Repeated = (), common: Common = COMMON
) -> None:
    """Show or change a run's metadata. Each change is logged with the old value.

    Args:
        run: A run's number, or last.
        assignments: The keys to add or change, each as KEY=VALUE, such as `temperature_k=4.2` or
            `"sample=QD 7"`. Without any, the metadata is only shown.
        remove: A key to take away. Repeat the flag for several.
    """
    found = api.set_metadata(run, parse_assignments(assignments), remove=remove, db=common.db)
    lines = [f"  {text}" for text in assignment_texts(found.metadata)]
    title = f"Run {found.run} has the metadata" if lines else f"Run {found.run} has no metadata"
    common.tell({"run": found.run, "metadata": found.metadata}, "\n".join([title, *lines]))


def results(
    *runs: str,
    out: Path | None = None,
    all_analyses: bool = False,
    points: bool = False,
    filters: Filters = NO_FILTERS,
    common: Common = COMMON,
) -> None:
    """Print a table of results, with a row for each run, or write it to a file.

    Args:
        runs: The runs' numbers, or last. By default all the runs that pass the filters are listed.
        out: Write the table to this .csv or .xlsx file, with every column and without rounding.
        all_analyses: Give every analysis a row, and not only each run's newest.
        points: Give each point of a scan a row, in place of one row for the whole scan.
    """
    table = api.results(
        runs or None, **vars(filters), all_analyses=all_analyses, points=points, db=common.db
    )
    if out is None:
        common.output(lambda: table.rows, lambda: print(table))
        return
    table.save(out)
    count = len(table.rows)
    simulated = sum(row["kind"] == "simulated" for row in table.rows)
    said = f"Wrote {count:,} row{'' if count == 1 else 's'} to {out}"
    said += f"; {simulated:,} of simulated runs" if simulated else ""
    common.tell({"out": str(out), "rows": count}, said)


def methods(run: str, /, *, latex: bool = False, common: Common = COMMON) -> None:
    """Print a methods paragraph and a table of results, from what is stored of a run.

    Args:
        run: A run's number or last, for its newest analysis. For another analysis write
            RUN:ANALYSIS, as in 3:1.
        latex: Print them as LaTeX, which needs no package.
    """
    name, colon, analysis = run.partition(":")
    if colon and not (analysis.isdecimal() and len(analysis) < 10):
        raise InputError(f"{run!r} names no analysis: write RUN or RUN:ANALYSIS, as in 3:1")
    found = api.methods(name, int(analysis) if colon else None, db=common.db)
    common.tell(vars(found), found.latex if latex else found.text)
