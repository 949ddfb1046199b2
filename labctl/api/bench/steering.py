"""Stopping or pausing the process that holds a bench, from another process."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from drivers import BenchError
from labctl.errors import InputError
from labctl.safety.safe_state import MAY_BE_ON
from labctl.status.account import Account, account_with
from labctl.status.holders import Holder, live_holders
from labctl.store.sqlite.location import database_path

# Short enough that a person notices no delay. Each poll reads the bench's status files.
_POLL_S = 0.05
# Allows for a slow ramp to zero. After this, the user is told to run `labctl safe`.
_STOP_WITHIN_S = 60.0
# A pause waits for the current exposure, which can take minutes. After this, answer "pausing".
_PAUSE_WITHIN_S = 3.0
# A holder that has not written its record for this long will not answer a request either.
_SILENT_S = 10.0
# A queue that has released the bench needs a moment to store how it ended.
_EXIT_WITHIN_S = 3.0


@dataclass(frozen=True)
class Answer:
    """The outcome of `stop`, `pause` or `unpause`.

    Attributes:
        process, purpose: The id of the process that was asked, and what it holds the bench for.
        bench, kind: The bench's name, and whether it is "simulated" or "measured".
        state: "stopped", "paused", "pausing" or "running".
        heaters: "measured zero"; "sent zero" if their source cannot measure; "not driven" if the
            process has not touched them; "simulated"; or "may be on".
    """

    process: int
    purpose: str
    bench: str
    kind: str
    state: str
    heaters: str = "may be on"


def stop(bench: str | Path | None = None, *, db: str | Path | None = None) -> Answer:
    """Stop the process that holds the bench, and return once the heaters are at zero.

    The current exposure is dropped. A run or a queue can be resumed afterwards. If the process is
    silent, takes over a minute or does not confirm the safe state, this raises `BenchError`.

    Args:
        bench: A bench file or a preset. It is needed only if several benches are held.
        db: If given, only a process that uses this database is chosen. Otherwise, among several,
            the one that uses the default database is preferred.
    """
    return stop_holder(_find_holder(bench, db))


def stop_holder(holder: Holder) -> Answer:
    """`stop`, for that holder."""

    def has_released(account: Account) -> bool:
        current = account.holder
        return current is None or (current.is_stopping and account.state in ("held", "paused"))

    holder.ask("stop")
    account = _wait(holder, lambda now: has_released(now) or _is_silent(now), _STOP_WITHIN_S)
    if not has_released(account):
        raise _unconfirmed(holder, "has not stopped yet")
    account = _wait(holder, lambda now: now.holder is None, _EXIT_WITHIN_S)
    if account.state == "unknown":
        raise _unconfirmed(holder, "did not confirm the safe state")
    if account.holder is None:
        holder.withdraw_request("stop")
    return _answer(holder, "stopped", account)


def pause(bench: str | Path | None = None, *, db: str | Path | None = None) -> Answer:
    """Make the process that holds the bench finish its exposure, zero the heaters and wait.

    If that takes more than three seconds, the answer's `state` is "pausing", and the heaters are
    still on. If the process or its instruments do not answer, this raises `BenchError`.

    Args:
        bench: A bench file or a preset. It is needed only if several benches are held.
        db: If given, only a process that uses this database is chosen. Otherwise, among several,
            the one that uses the default database is preferred.
    """
    return pause_holder(_find_holder(bench, db))


def pause_holder(holder: Holder) -> Answer:
    """`pause`, for that holder."""
    holder.ask("pause")
    account = _wait(holder, lambda now: now.state == "paused" or not now.holder, _PAUSE_WITHIN_S)
    if account.state == "unknown" and account.is_real:
        raise _unconfirmed(holder, "has not confirmed the pause")
    if account.holder is None:
        holder.withdraw_request("pause")
        return _answer(holder, "stopped", account)
    return _answer(holder, "paused" if account.state == "paused" else "pausing", account)


def unpause(bench: str | Path | None = None, *, db: str | Path | None = None) -> Answer:
    """Let the paused process that holds the bench go on, as `labctl continue` does.

    Args:
        bench: A bench file or a preset. It is needed only if several benches are held.
        db: If given, only a process that uses this database is chosen. Otherwise, among several,
            the one that uses the default database is preferred.
    """
    return unpause_holder(_find_holder(bench, db))


def unpause_holder(holder: Holder) -> Answer:
    """`unpause`, for that holder."""
    holder.withdraw_request("pause")
    return _answer(holder, "running", account_with(holder))


def _wait(holder: Holder, is_reached: Callable[[Account], bool], seconds: float) -> Account:
    """Poll the state of the holder's bench until `is_reached` or the timeout, and return it."""
    deadline = time.monotonic() + seconds
    while True:
        holder = holder.latest()
        account = account_with(holder)
        if is_reached(account) or time.monotonic() > deadline:
            return account
        time.sleep(_POLL_S)


def _is_silent(account: Account) -> bool:
    return account.holder is not None and account.holder.silent_s() > _SILENT_S


def _unconfirmed(holder: Holder, what: str) -> BenchError:
    if not holder.powered_marks:
        return BenchError(f"process {holder.process} {what}. Its bench has no real heater")
    return BenchError(
        f"Run `labctl safe --bench {holder.bench}`. {MAY_BE_ON}\nProcess {holder.process} {what}"
    )


def _answer(holder: Holder, state: str, account: Account) -> Answer:
    if not account.is_real:
        heaters = "simulated"
    elif state in ("pausing", "running") or account.state == "driven":
        heaters = "may be on"
    elif account.zero is None:
        heaters = "not driven"
    else:
        heaters = "measured zero" if account.zero.is_measured else "sent zero"
    return Answer(holder.process, holder.purpose, holder.bench, holder.kind, state, heaters)


def _find_holder(bench: str | Path | None, db: str | Path | None) -> Holder:
    holders = live_holders()
    if bench is not None:
        names = (str(bench), str(Path(bench).resolve()))
        holders = [holder for holder in holders if holder.bench in names]
    on_database = [holder for holder in holders if holder.database == str(database_path(db))]
    if db is not None or (on_database and len(holders) > 1):
        holders = on_database
    if not holders:
        for_database = "" if db is None else f" for {db}"
        raise InputError(
            f"no process holds {bench or 'a bench'}{for_database}. After a stop "
            "or a crash, `labctl queue` or `labctl resume` goes on, and `labctl safe` zeroes the "
            "heaters"
        )
    if len(holders) > 1:
        listed = "; ".join(f"{each.bench} by process {each.process}" for each in holders)
        raise InputError(f"several benches are held, so choose with --bench or --db: {listed}")
    return holders[0]
