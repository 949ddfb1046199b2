"""A user's choice of passes and times, read from text and written back as text."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from numbers import Integral
from typing import NamedTuple

from labctl.errors import InputError
from labctl.experiment import MAX_PASSES

# A date and time with its zone, or a time into the run.
Moment = datetime | timedelta
GivenMoment = str | datetime | timedelta
GivenPasses = str | int | Iterable[int]
# Pairs of a run and one of its passes. The run is None for that pass of every run.
Passes = frozenset[tuple[int | None, int]]

_PASS_ITEM = re.compile(r"(?:(\d{1,17})\s*:\s*)?(\d{1,9})(?:\s*-\s*(\d{1,9}))?", re.ASCII)
_UNITS_S = {"d": 86400, "h": 3600, "min": 60, "s": 1}
_TIME_PART = re.compile(rf"(\d{{1,9}}(?:\.\d+)?)\s*({'|'.join(_UNITS_S)})\s*", re.ASCII)
_DATE = re.compile(r"\d{4}-\d\d-\d\d", re.ASCII)
# A run that aims at a precision may add passes beyond what an experiment can ask for.
_MAX_PASS = 100 * MAX_PASSES
_TO = ".."


class Window(NamedTuple):
    """The time from `start` to `end`. None leaves that side open."""

    start: Moment | None
    end: Moment | None

    def __str__(self) -> str:
        return _TO.join("" if each is None else moment_text(each) for each in self)


ALWAYS = Window(None, None)


@dataclass(frozen=True)
class Selection:
    """The counts to use: those of `passes` within `window`, but for what is skipped."""

    passes: Passes = frozenset()
    skipped_passes: Passes = frozenset()
    window: Window = ALWAYS
    skipped: tuple[Window, ...] = ()

    @classmethod
    def read(
        cls,
        passes: GivenPasses | None = None,
        skip_passes: GivenPasses | None = None,
        since: GivenMoment | None = None,
        until: GivenMoment | None = None,
        skip: str | Iterable[str] | None = None,
    ) -> "Selection":
        """The selection that the arguments of `analyze` with these names make."""
        chosen, skipped = (
            frozenset() if each is None else read_passes(each) for each in (passes, skip_passes)
        )
        texts = [skip] if isinstance(skip, str) else skip or ()
        windows = tuple(_read_window(part) for text in texts for part in str(text).split(","))
        return cls(chosen, skipped, _window(since, until), windows)

    @property
    def moments(self) -> list[Moment]:
        """All the times that it names."""
        return [
            each for window in (self.window, *self.skipped) for each in window if each is not None
        ]

    def as_text(self) -> dict[str, str]:
        """The arguments of `read` that give this selection on a PC in any time zone."""
        since, until = ("" if each is None else moment_text(each) for each in self.window)
        texts = {
            "passes": passes_text(self.passes),
            "skip_passes": passes_text(self.skipped_passes),
            "since": since,
            "until": until,
            "skip": ",".join(map(str, self.skipped)),
        }
        return {name: text for name, text in texts.items() if text}


def flags(texts: dict[str, str]) -> str:
    """`Selection.as_text` as the options of the command."""
    return " ".join(f"--{name.replace('_', '-')} {text}" for name, text in texts.items())


def read_passes(given: GivenPasses) -> Passes:
    """Passes as numbers, or as text such as "0-2,5". After "3:" they are those of run 3 alone."""
    if not isinstance(given, str):
        listed = list(given) if isinstance(given, Iterable) else [given]
        if not listed or not all(_is_pass(each) for each in listed):
            raise InputError(f"passes are one or more whole numbers from 0 (found {given!r:.100})")
        return frozenset((None, int(each)) for each in listed)
    run: int | None = None
    found: set[tuple[int | None, int]] = set()
    for item in given.split(","):
        if not (parts := _PASS_ITEM.fullmatch(item.strip())):
            raise InputError(
                f"{given!r:.100} names no passes. They count from 0: write 0-2,5, or 3:0-2 for "
                "those of run 3 alone"
            )
        run = int(parts[1]) if parts[1] else run
        first, last = int(parts[2]), int(parts[3] or parts[2])
        if first > last:
            raise InputError(f"the passes {first}-{last} run backwards")
        if last > _MAX_PASS:
            raise InputError(f"no run has a pass {last}")
        found.update((run, number) for number in range(first, last + 1))
    return frozenset(found)


def _is_pass(value: object) -> bool:
    # A list of flags, one for each pass, would otherwise be read as the passes 0 and 1.
    return isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= 0


def passes_text(passes: Passes) -> str:
    """The inverse of `read_passes`."""
    runs = sorted({run for run, _ in passes}, key=lambda run: -1 if run is None else run)
    return ",".join(
        ("" if run is None else f"{run}:") + ranges_text(n for of, n in passes if of == run)
        for run in runs
    )


def ranges_text(numbers: Iterable[int]) -> str:
    """Whole numbers in order, with those that follow each other as ranges: "0-2,5"."""
    ranges: list[list[int]] = []
    for number in sorted(set(numbers)):
        if ranges and ranges[-1][-1] == number - 1:
            ranges[-1][1:] = [number]
        else:
            ranges.append([number])
    return ",".join("-".join(map(str, ends)) for ends in ranges)


def read_moment(given: GivenMoment) -> Moment:
    """An ISO time, in this PC's zone unless it has one; or a time into the run, as "1h30min"."""
    if isinstance(given, timedelta) and given >= timedelta(0):
        return given
    text = given.isoformat() if isinstance(given, datetime) else str(given).strip()
    try:
        if text and not _TIME_PART.sub("", text):
            parts = _TIME_PART.findall(text)
            return timedelta(seconds=sum(float(size) * _UNITS_S[unit] for size, unit in parts))
        if _DATE.match(text):
            return _in_utc(datetime.fromisoformat(text))
    except InputError:
        raise
    except (ValueError, OverflowError, OSError):
        pass
    raise InputError(
        f"{given!r:.100} is no time. Write one into the run, as 2h, 90min or 30s; or a date and "
        "time, as 2027-01-31T14:30 in this PC's zone or 2027-01-31T13:30Z in UTC"
    )


def _in_utc(moment: datetime) -> datetime:
    either = {moment.replace(fold=fold).astimezone(UTC) for fold in (0, 1)}
    if len(either) > 1:
        raise InputError(
            f"the clocks change at {moment.isoformat()}, so add its zone, as in +01:00 or Z"
        )
    return either.pop()


def moment_text(moment: Moment) -> str:
    """The inverse of `read_moment`."""
    if isinstance(moment, datetime):
        return moment.isoformat().replace("+00:00", "Z")
    for unit in ("h", "min"):
        whole, rest = divmod(moment, timedelta(seconds=_UNITS_S[unit]))
        if whole and not rest:
            return f"{whole}{unit}"
    return f"{moment.total_seconds():f}".rstrip("0").rstrip(".") + "s"


def _read_window(text: str) -> Window:
    start, to, end = (part.strip() for part in text.partition(_TO))
    if not (to and (start or end)):
        raise InputError(f"{text!r:.100} is no stretch of time. Write FROM..TO, as in 2h..3h")
    return _window(start or None, end or None)


def _window(since: GivenMoment | None, until: GivenMoment | None) -> Window:
    window = start, end = Window(*(None if x is None else read_moment(x) for x in (since, until)))
    are_dates = isinstance(start, datetime) and isinstance(end, datetime) and start >= end
    if are_dates or (isinstance(start, timedelta) and isinstance(end, timedelta) and start >= end):
        raise InputError(f"the time {window} does not end after it starts")
    return window
