"""What the page of calibrations says: the chips of a database, and one chip over time."""

import math
from dataclasses import dataclass
from functools import partial
from itertools import takewhile
from urllib.parse import urlencode

from labctl.display.calibrations.history import Entry, history, in_time_order
from labctl.display.calibrations.judging import Outcome
from labctl.display.figures.canvas import Panel
from labctl.display.figures.history import over_time
from labctl.store.calibrations import CalibrationStore, CalibrationSummary

# The calibrations on one page and in its figure. Only theirs are read, so the page stays quick.
PAGE_SIZE = 100
HISTORY_FIGURE = "over-time"


@dataclass(frozen=True)
class ChipList:
    """The calibrations of the chip `name`, oldest first."""

    name: str
    summaries: list[CalibrationSummary]

    @property
    def in_use(self) -> CalibrationSummary | None:
        """The calibration that the chip's runs use."""
        return next((each for each in self.summaries if each.active), None)

    @property
    def later_doubts(self) -> list[CalibrationSummary]:
        """The calibrations after the one in use that failed or found a problem, newest first."""
        later = takewhile(lambda each: not each.active, reversed(self.summaries))
        return [
            each for each in later if each.passed is not None and Outcome.of(each).level != "good"
        ]

    @property
    def pages(self) -> int:
        """The number of pages of its history."""
        return math.ceil(len(self.summaries) / PAGE_SIZE)

    def newest(self, count: int) -> list[Entry]:
        """The newest calibrations, newest first, without the values that must be read."""
        return [Entry(each) for each in self.summaries[::-1][:count]]

    def address(self, page: int = 1) -> str:
        """The address of a `page` of its history."""
        return history_address(self.name, page)


def history_address(chip: str, page: int = 1) -> str:
    """The address of a `page` of the history of `chip`."""
    return f"/calibrations?{urlencode({'chip': chip} | ({'page': page} if page > 1 else {}))}"


def chips_of(store: CalibrationStore) -> list[ChipList]:
    """Each chip's calibrations. The chip that was calibrated last comes first."""
    by_chip: dict[str, list[CalibrationSummary]] = {}
    for each in reversed(in_time_order(store.summaries())):
        by_chip.setdefault(each.chip, []).append(each)
    return [ChipList(name, found[::-1]) for name, found in by_chip.items()]


class HistoryView:
    """A page of the history of a `chip` in `store`. It ends with the `count`-th calibration."""

    def __init__(self, store: CalibrationStore, chip: ChipList, count: int) -> None:
        self.chip = chip
        self.entries = history(store, chip.summaries, slice(max(count - PAGE_SIZE, 0), count))

    def panels(self) -> dict[str, Panel]:
        """Its one figure, by name."""
        return {
            HISTORY_FIGURE: Panel("The chip over time", partial(over_time, entries=self.entries))
        }

    @property
    def mark(self) -> str:
        """Where the figure's data came from."""
        first, last = (self.entries[end].summary.calibration for end in (0, -1))
        kinds = " and ".join(sorted({entry.summary.kind for entry in self.entries}))
        numbers = f"calibration {last}" if first == last else f"calibrations {first} to {last}"
        return f"{numbers}, {kinds}"

    @property
    def detectors(self) -> list[str]:
        """The names of the detectors that any of these calibrations has measured."""
        return list(dict.fromkeys(name for entry in self.entries for name in entry.efficiencies))
