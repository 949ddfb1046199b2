"""What a page says about a scan."""

from functools import partial

from labctl.display.figures.canvas import Panel
from labctl.display.figures.scan import main_curve, other_curves
from labctl.display.pages.reports.run_tables import Table
from labctl.display.pages.reports.run_view import RunView
from labctl.display.text.budget import BudgetTable
from labctl.display.text.scan import fit_budget, fit_facts, point_rows
from labctl.reconstruct.result import Scan
from labctl.store.records import Run

# The curves in one table of points. More would not fit the width of a sheet of paper.
_MAX_COLUMNS = 4
# The table of a scan with more points starts folded.
_MAX_OPEN_POINTS = 101


def view_class(run: Run) -> type[RunView]:
    """The kind of view that shows `run`."""
    return RunView if run.setup.experiment.scan is None else ScanView


class ScanView(RunView):
    """A `RunView` with the curves of a scan in place of one state."""

    _NO_RESULT = "No point has a result yet."

    @property
    def scan(self) -> Scan | None:
        """The result, if there is one yet."""
        return self.result.scan if self.result else None

    def budgets(self) -> list[BudgetTable]:
        scan = self.scan
        if scan is None or not scan.curves or scan.curves[0].fit is None:
            return []
        return [BudgetTable(*fit_budget(scan.curves[0]))]

    def other_fits(self) -> dict[str, dict[str, str]]:
        """The numbers of each fit but the main one, by the name of its curve."""
        if (scan := self.scan) is None:
            return {}
        return {
            curve.name: {k: v.replace("+-", "±") for k, v in fit_facts(scan, curve).items()}
            for curve in scan.curves[1:]
            if curve.fit is not None
        }

    def tables(self) -> list[Table]:
        """The points, in as many tables as their curves need."""
        if (scan := self.scan) is None:
            return []
        tables = []
        for first in range(0, max(len(scan.curves), 1), _MAX_COLUMNS):
            some = scan.model_copy(update={"curves": scan.curves[first:]})
            header, rows = point_rows(some, _MAX_COLUMNS)
            title = "Points, on further curves" if first else "Points"
            is_open = not first and len(rows) <= _MAX_OPEN_POINTS
            tables.append(Table(f"points-{first}", title, header, rows, is_open))
        return tables

    def result_panels(self) -> dict[str, Panel]:
        scan, found = self.scan, {}
        if scan is not None and scan.curves:
            found["scan"] = Panel("The scan", partial(main_curve, scan=scan))
        if scan is not None and len(scan.curves) > 1:
            found["curves"] = Panel("Its other curves", partial(other_curves, scan=scan))
        return self._marked(found)

    def panels(self) -> dict[str, Panel]:
        # The points have different states, so their outcomes must not be added up.
        return {name: panel for name, panel in super().panels().items() if name != "outcomes"}
