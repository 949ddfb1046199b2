"""What a page says about a calibration, and which figures it has."""

from functools import partial

import numpy as np

from labctl.display.calibrations.describing import details
from labctl.display.calibrations.history import in_time_order
from labctl.display.calibrations.judging import verdict_on
from labctl.display.calibrations.measured_parts import port_losses_db
from labctl.display.calibrations.tables import Table, tables_of
from labctl.display.figures import chip
from labctl.display.figures.canvas import Drawing, Panel, with_caution
from labctl.display.pages.reports.history_view import history_address
from labctl.store.calibrations import CalibrationStore


class CalibrationView:
    """What a page shows of the calibration `which` in a `store`.

    Attributes:
        in_use: The number of the calibration that its chip's runs use, if there is one.
        previous, next: The numbers of its chip's calibrations before and after it, if any.
        runs: The numbers of the runs that were taken with it, newest first.
    """

    def __init__(self, store: CalibrationStore, which: int | str) -> None:
        found = store.summary(which)
        self.number = found.calibration
        self.calibration = store.load(self.number)
        self.verdict = verdict_on(self.calibration)
        self.mark = f"calibration {self.number}, {found.kind}"
        self.history_address = history_address(found.chip)
        of_chip = in_time_order(store.summaries(found.chip))
        self.in_use = next((each.calibration for each in of_chip if each.active), None)
        numbers = [None, *(each.calibration for each in of_chip), None]
        place = numbers.index(self.number)
        self.previous, self.next = numbers[place - 1], numbers[place + 1]
        self.runs = store.runs_using(found.uuid)

    def facts(self) -> dict[str, str]:
        """The details."""
        facts = details(self.calibration) | {"uuid": self.calibration.uuid}
        return {name: text.replace(" +- ", " ± ") for name, text in facts.items()}

    def tables(self) -> dict[str, Table]:
        """The values of each part, by name."""
        return tables_of(self.calibration)

    def panels(self) -> dict[str, Panel]:
        """The figures that this calibration can have, by name."""
        found, processor = self.calibration, self.calibration.processor
        has_losses_alone = processor is not None and not np.isnan(port_losses_db(found)).all()
        listed = {
            "validation": ("Validation on new settings", chip.validation, found.validation),
            "fringes": ("Fringes with their fits", chip.fringes, found.fringes),
            "couplers": ("Couplers", chip.couplers, processor is None),
            "crosstalk": ("Crosstalk and losses", chip.crosstalk, processor is None),
            "losses": ("Port losses", chip.port_losses, has_losses_alone),
        }
        return {
            name: Panel(title, self._marked(partial(drawing, calibration=found)))
            for name, (title, drawing, is_available) in listed.items()
            if is_available
        }

    def _marked(self, drawing: Drawing) -> Drawing:
        """A figure may be copied out of the report, so it carries an outcome that is not good."""
        mark, is_grave = self.verdict.mark, self.verdict.outcome.level == "bad"
        return with_caution(drawing, mark, is_grave) if mark else drawing
