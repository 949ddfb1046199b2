"""What a page says about a run. `run_panels`, `run_tables` and `run_provenance` have its parts."""

import json

import numpy as np

from labctl.display.figures.canvas import Panel
from labctl.display.pages.reports import run_panels
from labctl.display.pages.reports.run_provenance import provenance
from labctl.display.pages.reports.run_tables import Table, result_tables
from labctl.display.text.budget import BudgetTable, budget_tables
from labctl.display.text.result import headline
from labctl.display.text.used import (
    counts_used,
    is_simulated,
    renumbering_note,
    subject,
    used_facts,
)
from labctl.display.text.words import duration, local_and_utc, toml_lines, undone_losses
from labctl.display.verdict.judging import verdict_of
from labctl.reconstruct import Result
from labctl.store.follower import RateTrace
from labctl.store.pooling.stored import POOLED_ENTRY, is_current, newest_own
from labctl.store.records import Run

# Only the latest logged warnings are shown, so that a repeated one does not bury the result.
_MAX_LOGGED_WARNINGS = 5
# The pace is averaged over this many configurations. More is steadier, but slower to follow it.
_PACE_WINDOW = 40
# An interval of over this many times the median is taken for a pause, not a slow configuration.
_PAUSE_FACTOR = 20


def current_analysis(run: Run, stored: list[Result]) -> Result | None:
    """The newest stored analysis of this run alone, unless counts have been added since."""
    newest = newest_own(stored)
    return newest if is_current(newest, run.events) else None


class RunView:
    """What a page shows of a `run`.

    Args:
        estimate: Its result, or the reason why it has none.
        trace: Its count rates. Give them if the passes of `run` have been summed, which loses them.
        remark: What to say of a live estimate that lags behind the counts.
    """

    _NO_RESULT = "There is no estimate of the state yet."

    def __init__(
        self, run: Run, estimate: Result | str, trace: RateTrace | None = None, remark: str = ""
    ) -> None:
        self.trace = trace or RateTrace.of(run)
        self._has_passes = trace is None
        self.run, self.summary, self.setup = run, run.summary, run.setup
        self.result = estimate if isinstance(estimate, Result) else None
        self.reason = "" if self.result else str(estimate)
        self.remark = remark
        self.judged = verdict_of(self.result, self.summary) if self.result else None
        self.mark = f"run {self.summary.run}, {self.summary.kind}"
        if self.result and counts_used(self.result):
            self.mark = f"{subject(self.result).lower()}, {self.result.kind}"
        self.is_simulated = self.summary.kind == "simulated"
        if self.result and is_simulated(self.result) and not self.is_simulated:
            self.is_simulated, self.mark = True, f"{self.mark}, of simulated counts"
        self.notes = [entry for entry in run.log if entry.level == "note"]

    def scope(self) -> list[str]:
        """Sentences to read before the result, if it is not simply that of this whole run."""
        if self.result is None:
            return []
        counts = counts_used(self.result)
        sentences = [counts and f"This analysis is of {counts}.", renumbering_note(self.result)]
        return [each for each in sentences if each]

    def analysis_note(self) -> str:
        """Which analysis this is, unless it is the first or is not stored."""
        if self.result is None or self.result.analysis in (None, 1):
            return ""
        options = used_facts(self.result).get("options")
        made = f"{self.result.estimator} with {options}" if options else self.result.estimator
        return f"This is analysis {self.result.analysis} of the run, by {made}."

    def pooled_analyses(self) -> list[str]:
        """What the log says of the analyses that pool this run with others."""
        return [entry.message for entry in self.run.log if POOLED_ENTRY.fullmatch(entry.message)]

    def run_verdict(self) -> tuple[str, str] | None:
        """A level and a sentence, if the run ended early or has no result."""
        status, is_record = self.summary.status, self.setup.schedule.kind.from_script
        if status in ("crashed", "failed", "interrupted"):
            why = f": {self.summary.reason}" if self.summary.reason else ""
            more = "." if is_record else f". `labctl resume {self.summary.run}` continues it."
            if self.summary.kind == "imported":
                return "doubtful", "The imported table lacks some configurations."
            if status == "crashed" and not why:
                more += " No guardian has reported on its heaters."
            ended = "was interrupted" if status == "interrupted" else status
            return "bad", f"The run {ended}{why}{more}"
        if is_record:
            return "good", "A script's record. It has counts, and no result."
        return None if self.judged else ("doubtful", self._NO_RESULT)

    def caution(self) -> str:
        """What the figures and tables say of a result that is not simply good."""
        return run_panels.caution(self.judged.trust) if self.judged else ""

    def facts(self) -> dict[str, str]:
        """All the figures of the result, by name."""
        facts = headline(self.result) if self.result else {}
        return {name: text.replace("+-", "±") for name, text in facts.items()}

    def warnings(self) -> list[str]:
        """The analysis's warnings, and the latest of the run's."""
        logged = [
            f"{local_and_utc(e.at)}: {e.message}" for e in self.run.log if e.level == "warning"
        ]
        hidden = len(logged) - _MAX_LOGGED_WARNINGS
        earlier = [f"The log has {hidden} earlier warnings."] if hidden > 0 else []
        found = self.result.warnings if self.result else self.setup.caveats
        return [*found, *earlier, *logged[-_MAX_LOGGED_WARNINGS:]]

    def time_left(self) -> str:
        """The mean interval between the latest configurations, times the number still to do."""
        times = [point.finished_at for point in self.trace.recent][-_PACE_WINDOW:]
        if len(times) < 2:
            return "unknown"
        # A step of the clock backwards, and a pause before a resume, are left out.
        pace = np.diff(times)
        pace = pace[pace >= 0]
        if not len(pace):
            return "unknown"
        pace = pace[pace <= _PAUSE_FACTOR * np.median(pace)]
        return duration(float(pace.mean()) * (self.summary.total - self.summary.completed))

    def tables(self) -> list[Table]:
        """The numbers of the result."""
        return result_tables(self.result) if self.result else []

    def budgets(self) -> list[BudgetTable]:
        """The error budgets."""
        return budget_tables(self.result) if self.result else []

    def provenance(self) -> dict[str, str]:
        """What is needed to repeat the run and its analysis."""
        return provenance(self.run, self.result)

    def experiment_file(self) -> str:
        """The experiment as TOML."""
        tables = self.setup.experiment.model_dump(mode="json", exclude_defaults=True)
        return "\n".join(toml_lines(tables))

    def other_target(self) -> str:
        """As TOML, the target that the analysis used in place of the run's own, if any."""
        other = self.result.other_target if self.result else None
        return "\n".join(toml_lines(other.tables)).strip() if other else ""

    def input_loss_note(self) -> str:
        """A sentence, if the settings undo the inputs' losses."""
        loss_db = self.setup.undone_loss_db
        return f"The settings {undone_losses(loss_db)}." if loss_db else ""

    def bench_settings(self) -> str:
        """Every setting of the bench."""
        settings = self.setup.bench.settings
        return json.dumps(settings, indent=1, ensure_ascii=False) if settings else ""

    def result_panels(self) -> dict[str, Panel]:
        """The figures of the estimate, by name."""
        if self.result is None or self.judged is None:
            return {}
        return self._marked(run_panels.state_panels(self.result, self.judged.trust))

    def panels(self) -> dict[str, Panel]:
        """The figures that this run can have, by name."""
        of_counts = run_panels.outcome_panels(self.run, self.result, self._has_passes)
        if self._has_passes:
            of_counts |= run_panels.pass_panels(self.run, self.result)
        of_counts |= run_panels.bench_panels(self.run, self.trace)
        return self.result_panels() | self._marked(of_counts)

    def _marked(self, panels: dict[str, Panel]) -> dict[str, Panel]:
        return run_panels.marked(panels, self.judged.trust) if self.judged else panels
