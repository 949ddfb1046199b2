"""A bench's status. Every statement to the user about the heaters is derived from it."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from labctl.status.holders import Holder, holders
from labctl.status.instrument_files import InstrumentFiles, Zero

AccountState = Literal["held", "driven", "paused", "safe", "idle", "unknown"]

# A holder writes its record every 0.4 s. An older record than this has missed three updates, and is
# not trusted. A shorter time would mistake a busy PC for a frozen holder.
STALE_S = 1.5


@dataclass(frozen=True)
class ChipState:
    """The calibration of a bench's chip.

    Attributes:
        lights: Those with which the bench can calibrate it, the default first.
        needs_calibration: Whether it cannot run without one.
        in_use, made: The number of the adopted calibration, and when that was made.
        unused: The number of its newest calibration, if that is not the one in use.
    """

    lights: Sequence[str]
    needs_calibration: bool
    in_use: int | None = None
    made: str = ""
    unused: int | None = None

    @property
    def awaits_calibration(self) -> bool:
        """Whether no run can be measured until it has been calibrated."""
        return self.needs_calibration and self.in_use is None


@dataclass(frozen=True)
class Account:
    """What is known of a bench at one moment.

    | State   | Meaning                                                                          |
    |---------|----------------------------------------------------------------------------------|
    | held    | A process has the bench, and is not driving it                                   |
    | driven  | Its holder is driving the heaters                                                |
    | paused  | Its holder has brought the heaters to zero, and waits for `labctl continue`      |
    | safe    | `labctl safe` has measured zero, and nothing that was started before can drive   |
    | idle    | No process has the bench, and none is known to have left a heater on             |
    | unknown | Heaters may be on: their holder is gone or silent, or has lost its instruments   |

    Attributes:
        holder: The live holder's record.
        last: The live holder's record, or else that of the last holder.
        held_by: A process that has the instruments but no record: a guardian or `labctl safe`.
        zero: When and how the heaters went to zero, if they have not been driven since.
        is_real: Whether the bench has heaters that outlast a process. An emulator's do.
        chip: Its chip's calibration. Only the control page looks that up.
    """

    bench: str | None
    state: AccountState
    holder: Holder | None = None
    last: Holder | None = None
    held_by: str | None = None
    zero: Zero | None = None
    is_real: bool = False
    chip: ChipState | None = None

    @property
    def is_stale(self) -> bool:
        """Whether the live holder has stopped updating its record."""
        return self.holder is not None and self.holder.silent_s() > STALE_S

    @property
    def age_s(self) -> float:
        """The age of the live holder's record, if the state rests on one. Otherwise 0."""
        return 0.0 if self.holder is None or self.state == "unknown" else self.holder.silent_s()

    @property
    def version(self) -> str:
        """A text that changes whenever a statement about the bench's state may stop being true."""
        name = self.holder.name if self.holder else ""
        return f"{self.state} {name} {self.zero.at if self.zero else ''}"


def account_of(bench: str, sources: InstrumentFiles, database: Path | None = None) -> Account:
    """The status of the bench with this name.

    Args:
        bench: The full path of its file, or a preset.
        sources: The heater sources that its file names now.
        database: Several dry runs may hold one preset. The one with this database is chosen.
    """
    own = {stem.name for stem in sources.stems}
    found = [
        holder
        for holder in holders()
        if holder.bench == bench or own & {Path(mark).stem for mark in holder.powered_marks}
    ]
    if live := [holder for holder in found if holder.is_live]:
        return account_with(max(live, key=lambda holder: holder.database == str(database)))
    return _without_holder(bench, found[-1] if found else None, sources)


def account_with(holder: Holder) -> Account:
    """The status of the bench that `holder` holds, or held."""
    sources = holder.sources
    if not holder.is_live:
        return _without_holder(holder.bench, holder, sources)
    state = _state_under(holder, sources.powered_by())
    zero = None
    if state in ("held", "paused"):
        zero = holder.rest or sources.zero()
    return Account(holder.bench, state, holder, holder, None, zero, bool(sources.stems))


def _state_under(holder: Holder, powered_by: list[str]) -> AccountState:
    is_own_drive = any(who.startswith(f"process {holder.process} ") for who in powered_by)
    is_driven = holder.is_driving or is_own_drive
    if holder.silent_s() > STALE_S or (powered_by and not is_driven):
        return "unknown"
    request = holder.pause_request()
    # A holder of release d7a20a2 does not name the request.
    if holder.paused and request is not None and holder.paused_for in (request, None):
        return "paused"
    if not is_driven:
        return "held"
    return "unknown" if holder.fault else "driven"


def _without_holder(bench: str, last: Holder | None, sources: InstrumentFiles) -> Account:
    held_by = sources.held_by()
    zero = sources.zero()
    state: AccountState = "idle"
    if sources.powered_by():
        state = "unknown"
        zero = None
    elif held_by is not None:
        state = "held"
    elif zero is not None and zero.is_measured and zero.is_final:
        state = "safe"
    return Account(bench, state, None, last, held_by, zero, bool(sources.stems))


def account_for_database(database: Path) -> Account:
    """The status of the most urgent bench among those that work with this database.

    A dry run must not hide a real bench whose heaters may be on.
    """
    found = [each for each in holders() if each.database in (str(database), None)]
    accounts = [account_with(holder) for holder in reversed(found)]

    def urgency(account: Account) -> tuple[bool, bool, bool]:
        is_live = account.holder is not None
        is_worrying = account.is_real and account.state == "unknown"
        return account.is_real and is_live, is_worrying, is_live

    return max(accounts, key=urgency, default=Account(None, "idle"))
