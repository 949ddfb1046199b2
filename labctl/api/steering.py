"""Stopping or pausing the process that holds a bench, from another process."""

import time
from dataclasses import dataclass
from pathlib import Path

from drivers import BenchError
from labctl.errors import InputError
from labctl.store.holders import Holder, live_holders
from labctl.store.location import database_path

_LOOK_S = 0.05
_STOP_WITHIN_S = 60.0
_PAUSE_WITHIN_S = 3.0


@dataclass(frozen=True)
class Answer:
    """The `state` of the process that was asked: stopped, paused, pausing or running."""

    process: int
    purpose: str
    bench: str
    kind: str
    state: str


def stop(bench: str | Path | None = None, *, db: str | Path | None = None) -> Answer:
    """Stop whatever holds the bench, and return once the heaters are at zero.

    A run or a queue can be resumed afterwards. If the safe state is not confirmed, this raises.

    Args:
        bench: A bench file or a preset. It is needed only if several benches are held.
        db: Among several, the one that works with this database is chosen.
    """
    holder = _holder(bench, db)
    holder.ask("stop")
    deadline = time.monotonic() + _STOP_WITHIN_S
    while holder.is_live and time.monotonic() < deadline:
        time.sleep(_LOOK_S)
    if holder.is_live or holder.may_be_powered:
        what = "has not stopped yet" if holder.is_live else "did not confirm the safe state"
        raise BenchError(
            f"process {holder.process} {what}. HEATERS MAY BE ON: run `labctl safe --bench "
            f"{holder.bench}`"
        )
    holder.take_back("stop")
    return _answer(holder, "stopped")


def pause(bench: str | Path | None = None, *, db: str | Path | None = None) -> Answer:
    """Have the bench's holder turn the heaters off after its current exposure, and wait.

    Args:
        bench: As for `stop`.
        db: Likewise.
    """
    holder = _holder(bench, db)
    holder.ask("pause")
    deadline = time.monotonic() + _PAUSE_WITHIN_S
    while time.monotonic() < deadline:
        if any(each.name == holder.name and each.paused for each in live_holders()):
            return _answer(holder, "paused")
        time.sleep(_LOOK_S)
    return _answer(holder, "pausing" if holder.is_live else "stopped")


def unpause(bench: str | Path | None = None, *, db: str | Path | None = None) -> Answer:
    """Let a paused holder go on, as `labctl continue` does.

    Args:
        bench: As for `stop`.
        db: Likewise.
    """
    holder = _holder(bench, db)
    holder.take_back("pause")
    return _answer(holder, "running")


def _answer(holder: Holder, state: str) -> Answer:
    return Answer(holder.process, holder.purpose, holder.bench, holder.kind, state)


def _holder(bench: str | Path | None, db: str | Path | None) -> Holder:
    found = live_holders()
    if bench is not None:
        names = (str(bench), str(Path(bench).resolve()))
        found = [holder for holder in found if holder.bench in names]
    own = [holder for holder in found if holder.database == str(database_path(db))]
    if db is not None or (own and len(found) > 1):
        found = own
    if not found:
        raise InputError(
            f"no process holds {bench or 'a bench'}{f' for {db}' * (db is not None)}. After a stop "
            "or a crash, `labctl queue` or `labctl resume` goes on, and `labctl safe` zeroes the "
            "heaters"
        )
    if len(found) > 1:
        listed = "; ".join(f"{each.bench} by process {each.process}" for each in found)
        raise InputError(f"several benches are held, so choose with --bench or --db: {listed}")
    return found[0]
