"""What a page says about a scan."""

from functools import partial

from labctl.display.figures.canvas import Panel
from labctl.display.figures.scan import main_curve, other_curves
from labctl.display.pages.views import RunView
from labctl.display.text.budget import BudgetTable
from labctl.display.text.scan import fit_budget, fit_facts, point_rows
from labctl.reconstruct.result import Scan
from labctl.store.records import Run

# The columns of curves in the table of points that fit a page. An export has them all.
_MAX_COLUMNS = 4


def view_class(run: Run) -> type[RunView]:
    """The kind of view that shows `run`."""
    return RunView if run.setup.experiment.scan is None else ScanView


class ScanView(RunView):
    """A `RunView` with the curves of a scan in place of one state."""

    @property
    def scan(self) -> Scan | None:
        """The result, if there is one yet."""
        return self.result.scan if self.result else None

    def verdict(self) -> tuple[str, str]:
        result, scan = self.result, self.scan
        if self.summary.status not in ("running", "completed"):
            return super().verdict()
        if result is None or scan is None:
            return "doubtful", "No point has a result yet."
        if sentence := self.disagreement():
            return "bad", sentence
        if not (result.fit.good and result.converged):
            return "bad", "The model does not explain the counts of some points."
        if self.summary.status == "running":
            return "doubtful", "The points that have been counted so far."
        fit = scan.curves[0].fit if scan.curves else None
        found = "No dip or fringe is fitted."
        if fit is not None and not fit.good:
            return "bad", f"The fitted {fit.model} does not explain the points."
        if fit is not None:
            found = f"The fitted {fit.model} explains the points."
        return ("doubtful", f"{found} Read the warnings.") if result.warnings else ("good", found)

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

    def point_table(self) -> list[list[str]]:
        """The header, and a row for each point."""
        if self.scan is None:
            return []
        header, rows = point_rows(self.scan, _MAX_COLUMNS)
        return [header, *([cell.replace("+-", "±") for cell in row] for row in rows)]

    def result_panels(self) -> dict[str, Panel]:
        scan, found = self.scan, {}
        if scan is not None and scan.curves:
            found["scan"] = Panel("The scan", partial(main_curve, scan=scan))
        if scan is not None and len(scan.curves) > 1:
            found["curves"] = Panel("Its other curves", partial(other_curves, scan=scan))
        return found

    def panels(self) -> dict[str, Panel]:
        # The points have different states, so their outcomes must not be added up.
        return {name: panel for name, panel in super().panels().items() if name != "outcomes"}
