"""What the page of calibrations says: the chips of a database, and one chip over time."""

import math
from dataclasses import dataclass
from functools import partial
from urllib.parse import urlencode

from labctl.display.figures.canvas import Drawing
from labctl.display.figures.history import over_time
from labctl.display.text.chip_history import Entry, history, in_time_order
from labctl.store.calibrations import CalibrationStore, CalibrationSummary

# The calibrations on one page and in its figure. Only theirs are read, so the page stays quick.
PAGE_SIZE = 100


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

    @property
    def source(self) -> str:
        """The address of the figure. It changes whenever the figure does."""
        last = self.entries[-1].summary
        return (
            f"/calibrations/{last.calibration}/history.svg?v={last.uuid}-{len(self.chip.summaries)}"
        )

    @property
    def drawing(self) -> Drawing:
        """The figure."""
        return partial(over_time, entries=self.entries)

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
