"""Commands on stored runs."""

from dataclasses import asdict, fields
from pathlib import Path

from labctl import api
from labctl.cli.common import COMMON, Common, FreeText
from labctl.display.text.terminal import say, show_run
from labctl.display.verdict.printing import show_result
from labctl.store.catalogue import RunSummary


def show(run: str, /, *, common: Common = COMMON) -> None:
    """Describe a run, with its log and its newest analysis.

    Args:
        run: A run's number, or last.
    """
    found = api.load_run(run, db=common.db)

    def describe() -> None:
        if found["analyses"]:
            summary = RunSummary(**{each.name: found[each.name] for each in fields(RunSummary)})
            show_result(api.Result.model_validate(found["analyses"][-1]), summary)
            say("")
        show_run(found)

    common.output(lambda: found, describe)


def note(run: str, text: FreeText, /, *, common: Common = COMMON) -> None:
    """Attach a dated note to a run.

    Args:
        run: A run's number, or last.
        text: The note. Put it in quotes if it has spaces.
    """
    number = api.add_note(run, text, db=common.db)
    common.tell({"run": number}, f"Added the note to run {number}")


def export(run: str, out: Path, /, *, patterns: bool = False, common: Common = COMMON) -> None:
    """Write a run to a file. A warning names what an import would need and not find in it.

    Args:
        run: A run's number, or last.
        out: The file to write. Its extension chooses the format. A .csv file has only the counts. A
            .json, .npz or .nc file also has the run's description and results. A .labctl archive
            has the whole run, which `labctl import` takes into another database.
        patterns: Give a .csv file a row for each click pattern. The other formats always have the
            patterns.
    """
    done = api.export(run, out, patterns=patterns, db=common.db)
    message = f"Wrote run {done.run} ({done.kind}) to {out}"
    if done.left_out:
        message += f"\nIt leaves out {'; '.join(done.left_out.values())}."
    common.tell({**asdict(done), "out": str(out)}, message)


def backup(out: Path, /, *, common: Common = COMMON) -> None:
    """Copy the database into one file, and check the copy. This is safe during a run.

    Args:
        out: The file to write. It must not exist yet.
    """
    api.backup(out, db=common.db)
    common.tell({"out": str(out)}, f"Wrote {out}; it passed the integrity check")
