"""Loading a stored run or analysis, and adding notes to a run."""

from dataclasses import asdict
from typing import Any

from labctl.api.shared import PathLike, open_store
from labctl.errors import InputError
from labctl.plain_numbers import takes_numpy
from labctl.reconstruct import Result
from labctl.store.pooling.stored import newest_own
from labctl.store.records import Run

# Room for any written note, but not for a large file pasted by mistake: every load reads the log.
_MAX_NOTE_LENGTH = 100_000


@takes_numpy
def add_note(run: int | str, text: str, *, db: PathLike | None = None) -> int:
    """Attach a dated note to a run, and return the run's number.

    Args:
        run: A run's number, or "last".
        text: The note, of 1 to 100,000 characters.
        db: The database file. By default $LABCTL_DB, or else labctl.db in the working folder.
    """
    if not 0 < len(text.strip()) <= _MAX_NOTE_LENGTH:
        raise InputError(f"a note has from 1 to {_MAX_NOTE_LENGTH:,} characters")
    with open_store(db) as store:
        number = store.summary(run).run
        store.log(number, "note", text)
    return number


@takes_numpy
def load_run(run: int | str = "last", *, db: PathLike | None = None) -> dict[str, Any]:
    """A run's description, log and analyses, as `labctl show --json` prints them.

    The counts are not included; `export` writes those.

    Args:
        run: A run's number, or "last".
        db: The database file. By default $LABCTL_DB, or else labctl.db in the working folder.

    Returns:
        The keys of the run's summary, as `runs` gives them. Beside those are its `seed`,
        `duration_s`, `experiment`, `bench` and detector `buckets`, and the `versions` of the
        software. `resumes` has each time that it was resumed, and `damaged` any stored rows that
        cannot be read. `caveats` are the warnings that were stored with it. `input_phases` is as in
        a result, and `undone_loss_db` has the input losses that its settings undo. Last come your
        `notes`, the `log`, and the `analyses`, each as the JSON of a result.
    """
    with open_store(db) as store:
        stored = store.load(run)
        return run_json(stored, store.analyses(stored.summary.run))


@takes_numpy
def load_result(
    run: int | str = "last", analysis: int | None = None, *, db: PathLike | None = None
) -> Result:
    """Load a stored analysis of a run, without computing it again.

    Args:
        run: A run's number, or "last".
        analysis: The number of the analysis, counted from 1. By default the newest that is of this
            run alone.
        db: The database file. By default $LABCTL_DB, or else labctl.db in the working folder.
    """
    with open_store(db) as store:
        number = store.summary(run).run
        if not (results := store.analyses(number)):
            store.load(number).require_analysable()
            raise InputError(f"run {number} has no analysis yet; run `labctl analyze {number}`")
    if analysis is None:
        if (own := newest_own(results)) is None:
            raise InputError(
                f"run {number} has only analyses that pool it with other runs; name one, or run "
                f"`labctl analyze {number}`"
            )
        return own
    by_number = {result.analysis or 0: result for result in results}
    if analysis not in by_number:
        raise InputError(f"run {number} has analyses 1 to {max(by_number)}, not {analysis}")
    return by_number[analysis]


def run_json(run: Run, results: list[Result]) -> dict[str, Any]:
    """A run as plain values, without its counts."""
    setup = run.setup
    return {
        **asdict(run.summary),
        "seed": setup.seed,
        "duration_s": run.duration_s,
        "experiment": setup.experiment.model_dump(mode="json", exclude_none=True),
        "bench": setup.bench.to_json(),
        "buckets": [bucket.model_dump(mode="json") for bucket in setup.buckets],
        "versions": setup.versions,
        "resumes": [resume.model_dump(mode="json") for resume in setup.resumes],
        "damaged": [str(row) for row in run.damaged],
        "caveats": setup.caveats,
        "input_phases": setup.input_phases,
        "undone_loss_db": setup.undone_loss_db,
        "notes": [entry.message for entry in run.log if entry.level == "note"],
        "log": [asdict(entry) for entry in run.log],
        "analyses": [result.to_json() for result in results],
    }
