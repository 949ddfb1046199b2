"""Commands on stored runs."""

from dataclasses import asdict
from pathlib import Path

from labctl import api
from labctl.cli.common import COMMON, Common
from labctl.display.result_text import show_result
from labctl.display.terminal import say, show_run, show_runs


def runs(*, common: Common = COMMON) -> None:
    """List the stored runs."""
    found = api.runs(db=common.db)
    common.output(lambda: [asdict(run) for run in found], lambda: show_runs(found))


def show(run: str, /, *, common: Common = COMMON) -> None:
    """Describe a run, with its log and its newest analysis.

    Args:
        run: A run's number, or last.
    """
    found = api.load_run(run, db=common.db)

    def describe() -> None:
        show_run(found)
        if found["analyses"]:
            say("")
            show_result(api.Result.model_validate(found["analyses"][-1]))

    common.output(lambda: found, describe)


def export(run: str, out: Path, /, *, common: Common = COMMON) -> None:
    """Write a run to a file."""
    done = api.export(run, out, db=common.db)
    common.tell({**asdict(done), "out": str(out)}, f"Wrote run {done.run} ({done.kind}) to {out}")


def backup(out: Path, /, *, common: Common = COMMON) -> None:
    """Copy the database into one checked file. This is safe during a run.

    Args:
        out: A file that does not exist yet.
    """
    api.backup(out, db=common.db)
    common.tell({"out": str(out)}, f"Wrote {out}; it passed the integrity check")
