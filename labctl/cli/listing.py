"""`labctl runs`. It has a module of its own so that it starts without NumPy and rich."""

from dataclasses import asdict

from labctl import api
from labctl.cli.common import COMMON, Common, FreeText
from labctl.display.text.words import printable
from labctl.store.catalogue import RunSummary


def runs(
    *,
    label: FreeText = "",
    since: str | None = None,
    until: str | None = None,
    status: str | None = None,
    kind: str | None = None,
    common: Common = COMMON,
) -> None:
    """List the stored runs.

    Args:
        label: Only those whose label holds this text, in any letter case.
        since: The first day, in UTC, as in 2027-01-31.
        until: The last day.
        status: running, completed, interrupted, failed or crashed.
        kind: simulated, measured or imported.
    """
    found = api.runs(label=label, since=since, until=until, status=status, kind=kind, db=common.db)
    common.output(lambda: [asdict(run) for run in found], lambda: _show(found))


def _show(runs: list[RunSummary]) -> None:
    header = ["run", "started (UTC)", "kind", "M,N", "schedule", "status", "stored", "label"]
    rows = (
        [
            run.run,
            run.created[:16].replace("T", " "),
            run.kind,
            f"{run.modes},{run.photons}",
            run.schedule,
            run.status,
            f"{run.completed}/{run.total}",
            run.label,
        ]
        for run in runs
    )
    # Laid out by hand: rich takes most of a second over a thousand rows.
    cells = [header, *([printable(str(c)).replace("\n", " ") for c in row] for row in rows)]
    widths = [max(len(row[i]) for row in cells) for i in range(len(header))]
    for row in cells:
        print("  ".join(c.ljust(w) for c, w in zip(row, widths, strict=True)).rstrip())
