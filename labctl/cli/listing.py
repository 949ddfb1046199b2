"""`labctl runs`. It has a module of its own so that it starts without NumPy and rich."""

from dataclasses import asdict, dataclass
from typing import Annotated

from cyclopts import Parameter

from labctl import api
from labctl.cli.common import COMMON, Common, FreeText
from labctl.display.text.columns import brief_metadata, column_lines
from labctl.store.catalogue import RunSummary

# An option that may be given several times. Its texts are taken as typed, and never as JSON.
Repeated = Annotated[tuple[str, ...], Parameter(json_list=False, show_default=False)]


@Parameter(name="*", group="Filters")
@dataclass(frozen=True, kw_only=True)
class Filters:
    """The filters of runs.

    Args:
        label: Only those whose label holds this text, in any letter case.
        since: The first day, in UTC, as in 2027-01-31.
        until: The last day.
        status: running, completed, interrupted, failed or crashed.
        kind: simulated, measured or imported.
        where: A condition on the metadata, in quotes, as in `"sample=QD 7"` or
            `"temperature_k<5"`. It compares with `= != < <= > >=`, or `~` for "contains". A key
            alone asks that the run has it. Repeat the option for several conditions.
        note: Only those with a note that holds this text, in any letter case.
    """

    label: FreeText = ""
    since: str | None = None
    until: str | None = None
    status: str | None = None
    kind: str | None = None
    where: Repeated = ()
    note: FreeText = ""


NO_FILTERS = Filters()


def runs(*, filters: Filters = NO_FILTERS, common: Common = COMMON) -> None:
    """List the stored runs."""
    found = api.runs(**vars(filters), db=common.db)
    common.output(lambda: [asdict(run) for run in found], lambda: _show(found))


def _show(runs: list[RunSummary]) -> None:
    header = ["run", "started (UTC)", "kind", "M,N", "schedule", "status", "stored", "label"]
    header.append("metadata" if any(run.metadata for run in runs) else "")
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
            brief_metadata(run.metadata),
        ]
        for run in runs
    )
    print("\n".join(column_lines(header, rows)))
