"""`labctl queue`."""

import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from labctl import api
from labctl.cli.common import COMMON, SEVERAL, Common
from labctl.display.text.terminal import say, table
from labctl.display.text.words import duration, local_and_utc
from labctl.errors import InputError
from labctl.metadata import parse_assignments
from labctl.store.queue import QueueEntry


def queue(
    *experiments: Path,
    bench: str | None = None,
    calibrate: bool = False,
    later: bool = False,
    keep_calibration: bool = False,
    seed: int | None = None,
    metadata: tuple[str, ...] = (),
    show: Annotated[bool, Parameter(name="--list")] = False,
    remove: Annotated[tuple[int, ...], SEVERAL] = (),
    clear: bool = False,
    common: Common = COMMON,
) -> int:
    """Check and time several experiments, and then run them in turn.

    Args:
        experiments: Their files. Without any, a stopped or crashed queue goes on.
        bench: A bench file, or a preset such as sim:lab.
        calibrate: Calibrate the chip first. The runs wait if that calibration is not adopted. To
            choose its options, queue it with `labctl calibrate --later`.
        later: Only check, time and store them. `labctl queue` then starts.
        keep_calibration: Do not check for drift between the runs.
        seed: That of the first experiment; the others count up from it.
        metadata: KEY=VALUE for each of these runs. Repeat it for more keys.
        show: Only list the queue.
        remove: Take the entries with these numbers off the queue.
        clear: Take all unfinished entries off it.
    """
    if show or remove or clear:
        if experiments or calibrate:
            raise InputError("--list, --remove and --clear take no experiment files or --calibrate")
        if remove or clear:
            api.unqueue(None if clear else remove, db=common.db)
        listed = api.queued(db=common.db)
        common.output(lambda: [asdict(entry) for entry in listed], lambda: _show(listed))
        return 0

    def report(entries: list[QueueEntry]) -> None:
        if any(entry.is_unfinished for entry in entries):
            _show(entries)
        else:
            for entry in entries:
                say(f"Entry {entry.entry} ({entry.label}): {entry.status}. {entry.remark}")

    # A thread prints, as a terminal can block (while text is selected) and would stall the queue.
    with ThreadPoolExecutor(max_workers=1) as printer:
        found = api.queue(
            experiments,
            bench,
            calibrate=calibrate,
            start=not later,
            check_drift=not keep_calibration,
            seed=seed,
            metadata=parse_assignments(metadata),
            db=common.db,
            report=None if common.json else lambda entries: printer.submit(report, entries),
        )
    return announce(found, later, common)


def announce(entries: list[QueueEntry], later: bool, common: Common) -> int:
    """Print the `entries` that a command has added or worked on, and return its exit status."""

    def describe() -> None:
        _show(entries)
        if any(entry.held for entry in entries) and not later:
            say("The runs are held back, because their calibration was not adopted.", "yellow")
        elif any(entry.is_unfinished for entry in entries):
            say("`labctl queue` starts them." if later else "Another process is working on them.")

    common.output(lambda: [asdict(entry) for entry in entries], describe)
    return int(any(entry.status == "failed" for entry in entries))


def _show(entries: list[QueueEntry]) -> None:
    if not entries:
        say("The queue is empty.")
        return
    rows = (
        [e.entry, e.label, duration(e.duration_s), e.shown_status, e.product, e.remark]
        for e in entries
    )
    benches = ", ".join(dict.fromkeys(entry.bench for entry in entries))
    table(f"Queue for {benches}", ["entry", "job", "forecast", "status", "stored as", ""], rows)
    left = [entry.duration_s for entry in entries if entry.is_unfinished]
    if None in left:
        say("To have every entry timed, give event_rate_hz under [acquisition].")
    elif left:
        total_s = sum(filter(None, left))
        until = f", or until {local_and_utc(time.time() + total_s)}" if total_s < 1e9 else ""
        say(f"The unfinished entries take {duration(total_s)} of bench time{until}.")
