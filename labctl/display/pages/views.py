"""What a page says about a run, and which figures it has."""

import json
import math
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
from matplotlib.figure import Figure
from pydantic import TypeAdapter

from calibration.mesh.layout import Layout
from calibration.mesh.named import rectangular
from calibration.mesh.table import GivenLayout, layout_of
from labctl.display.figures import chip, counts, state
from labctl.display.figures.canvas import Panel
from labctl.display.figures.certificate import certificate
from labctl.display.figures.counts import patterns
from labctl.display.figures.passes import passes
from labctl.display.text.budget import BudgetTable, budget_tables
from labctl.display.text.calibration import describe_channel
from labctl.display.text.certificate import ORBIT_HEADER, orbit_rows
from labctl.display.text.determined import determined_part, lacks_phases
from labctl.display.text.patterns import PATTERN_HEADER, pattern_tables
from labctl.display.text.result import headline, value_header, value_rows, value_texts
from labctl.display.text.used import counts_used, renumbering_note, subject, used_facts
from labctl.display.text.words import (
    WITH_OUTPUT_LOSS,
    duration,
    local_and_utc,
    readout_text,
    software,
    toml_lines,
    undone_losses,
)
from labctl.display.verdict.judging import verdict_of
from labctl.reconstruct import Result
from labctl.reconstruct.forecast.expected import target_chances
from labctl.schedules.undoing import norm_weights
from labctl.store.follower import RateTrace
from labctl.store.pooling.selecting import Part
from labctl.store.pooling.stored import POOLED_ENTRY, is_current, newest_own
from labctl.store.records import Run

# One table for each unitary. The limit bounds the size of the page; an export has them all.
_MAX_PATTERN_TABLES = 50
# Only the latest logged warnings are shown, so that a repeated one does not bury the result.
_MAX_LOGGED_WARNINGS = 5
# The pace is averaged over this many configurations. More is steadier, but slower to follow it.
_PACE_WINDOW = 40
# An interval of over this many times the median is taken for a pause, not a slow configuration.
_PAUSE_FACTOR = 20
# The verdict for each cause of a bad fit that lies between the counts, and not in the model.
_DISAGREEMENTS = {
    "spoiled pass": "A pass is spoiled. Do not trust the error bars until it is left out.",
    "runs disagree": "The pooled runs disagree. Do not trust the error bars.",
}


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
        self.notes = [entry for entry in run.log if entry.level == "note"]

    def scope(self) -> list[str]:
        """Sentences to read before the result, if it is not simply that of this whole run."""
        if self.result is None:
            return []
        counts = counts_used(self.result)
        sentences = [counts and f"This analysis is of {counts}.", renumbering_note(self.result)]
        return [each for each in sentences if each]

    def pooled_analyses(self) -> list[str]:
        """What the log says of the analyses that pool this run with others."""
        return [entry.message for entry in self.run.log if POOLED_ENTRY.fullmatch(entry.message)]

    @cached_property
    def part(self) -> Part:
        """The measurements of this run that the result has."""
        parts = self.result.used.parts if self.result and self.result.used else []
        spans = (part.spans_s for part in parts if part.uuid == self.summary.uuid)
        return Part.within(self.run, next(spans, None))

    def verdict(self) -> tuple[str, str]:
        """A level ("good", "doubtful" or "bad"), and one sentence on the run."""
        result, status = self.result, self.summary.status
        is_record = self.setup.schedule.kind.from_script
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
        if result is None:
            return "doubtful", "There is no estimate of the state yet."
        if sentence := self.disagreement():
            return "bad", sentence
        if result.click_patterns is not None:
            if not result.fit.good:
                return "bad", "The counts are far from what the calibration predicts."
            level = "doubtful" if result.warnings else "good"
            return level, "The counts are close to what the calibration predicts."
        is_explained = result.fit.good or result.fit.cause == "input phases"
        if lacks_phases(result) and result.converged and is_explained:
            level = "doubtful" if result.fit.good else "bad"
            if self.setup.schedule.kind.certifies:
                return level, "The input phases are unknown, so nothing is certified."
            return level, "The input phases are unknown, so only the diagonal is determined."
        if not (result.fit.good and result.converged):
            return "bad", "The fit does not explain these counts. Do not trust the error bars."
        if status == "running":
            return "doubtful", "A first estimate, from the counts so far."
        if result.warnings:
            return "doubtful", "The model explains the counts, but read the warnings."
        if result.fit.dof < 0.5:
            return "doubtful", "The fit converged, but this schedule cannot test the model."
        return "good", "The model explains the counts, and the fit converged."

    def disagreement(self) -> str:
        """The verdict, if the counts in the result disagree with each other. Otherwise empty."""
        return _DISAGREEMENTS.get(self.result.fit.cause or "", "") if self.result else ""

    def facts(self) -> dict[str, str]:
        """The headline numbers."""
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

    def values(self) -> list[list[str]]:
        """The expectation values as rows of text."""
        texts = value_texts(self.result) if self.result else []
        return [[f"⟨{name}⟩", *(p.replace("+-", "±") for p in parts)] for name, *parts in texts]

    def value_header(self) -> list[str]:
        """The columns of `values`."""
        return value_header(self.result) if self.result else []

    def orbits(self) -> list[list[str]]:
        """The header and the rows of the orbits, if the whole state is known."""
        rows = orbit_rows(self.result) if self.result else []
        if not rows:
            return []
        return [[cell.replace("+-", "±") for cell in row] for row in [ORBIT_HEADER, *rows]]

    def pattern_tables(self) -> list[tuple[str, list[list[str]]]]:
        """The title of each unitary, with a header and its rows."""
        tables = pattern_tables(
            self.result.click_patterns if self.result else None, _MAX_PATTERN_TABLES
        )
        return [
            (title, [[cell.replace("+-", "±") for cell in row] for row in [PATTERN_HEADER, *rows]])
            for title, rows in tables
        ]

    def budgets(self) -> list[BudgetTable]:
        """The error budgets."""
        return budget_tables(self.result) if self.result else []

    def provenance(self) -> dict[str, str]:
        """What is needed to repeat the run and its analysis."""
        setup, summary, result = self.setup, self.summary, self.result
        bench = setup.bench
        facts = {
            "run": f"{summary.uuid}, started {local_and_utc(summary.created)}",
            "source" if summary.kind == "imported" else "bench": bench.name,
            "SHA-256 of the table": bench.sha256,
            "calibration": bench.calibration,
            "its age at the start": duration(age_s) if (age_s := bench.calibration_age_s) else None,
            **bench.instruments,
            "seed": setup.seed,
            "bench time": duration(self.run.duration_s) if self.run.duration_s else None,
            "software": software(setup.versions),
        }
        for resume in setup.resumes:
            facts[f"resumed {local_and_utc(resume.at)}, after {resume.stored}"] = software(
                resume.versions
            )
        if result:
            method = f"{result.analysis or 'not stored'}: {result.estimator}"
            if result.rank:
                method += f" at rank {result.rank}"
            if result.buckets_only:
                method += " on bucket sums"
            facts["analysis"] = (
                f"{method}, {result.events:,} events, {result.samples} samples, seed {result.seed}"
            )
            facts |= used_facts(result)
        buckets = result.buckets if result else setup.buckets
        if result and result.used and any(part.group for part in result.used.parts):
            # Each group had detectors of its own, and the result lists only those of one.
            buckets = self.run.buckets
        if bench.calibration and (result is None or buckets == self.run.buckets):
            facts["efficiencies"] = WITH_OUTPUT_LOSS
        for b, bucket in enumerate(buckets):
            name = "AB"[b] if setup.schedule.has_a_and_b else b
            kind = f"{bucket.detectors} click detectors" if bucket.detectors else "number resolving"
            if bucket.readout:
                kind += f", with {readout_text(bucket.readout, bucket.readout_std is not None)}"
            facts[f"bucket {name}"] = (
                f"efficiency {bucket.efficiency:.4g}, {bucket.dark_counts:.2g} dark counts, {kind}"
            )
            if bucket.detectors:
                for channel in bucket.channels or ():
                    facts[f"channel {channel.number}"] = f"in {name}, {describe_channel(channel)}"
        return {name: str(value) for name, value in facts.items() if value is not None}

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
        result, found = self.result, {}
        if result is not None:
            result = determined_part(result)
            if result.click_patterns is not None:
                drawing = partial(patterns, found=result.click_patterns)
                found["patterns"] = Panel("Click patterns", drawing)
            if result.state_fidelity is not None or result.entanglement is not None:
                found["certificate"] = Panel(
                    "Fidelity of the state", partial(certificate, result=result)
                )
            if result.rho_hw is not None:
                found["state"] = Panel(
                    "Reduced density matrix", partial(state.rho_hw, result=result)
                )
                found["entries"] = Panel("Its entries", partial(state.entries, result=result))
            if result.rho_fock is not None:
                found["fock"] = Panel("The whole state", partial(state.rho_fock, result=result))
            if result.rho_hw_general is not None:
                title = "Reduced density matrix, summed over the orbits"
                found["orbits"] = Panel(title, partial(state.rho_hw_general, result=result))
            if value_rows(result):
                found["operators"] = Panel(
                    "Expectation values", partial(state.operators, result=result)
                )
        return found

    def panels(self) -> dict[str, Panel]:
        """The figures that this run can have, by name."""
        run, found, last = self.run, self.result_panels(), self.trace.last
        has_outcomes = not self.setup.schedule.kind.whole_chip and run.events
        is_expected = (
            self._fit_tests_bucket_sums() if self.result else self._target_predicts_counts()
        )
        # Passes that have been summed cannot be taken apart again for a selection.
        is_whole = not (self.result and counts_used(self.result))
        if has_outcomes and is_expected and (is_whole or self._has_passes):
            found["outcomes"] = Panel("Counted against expected outcomes", self._outcomes)
        found |= self.pass_panels()
        if last is not None and last.theta is not None:
            found["rates"] = Panel("Count rates", partial(counts.rates, run=run, trace=self.trace))
            schedule = self.setup.schedule
            name = schedule.describe(last.configuration)
            if schedule.has_norm and last.configuration == norm_weights(schedule)[0]:
                name += " (the norm)"
            layout = self._layout(len(last.theta))
            drawing = partial(chip.setting, measurement=last, name=name, layout=layout)
            found["mesh"] = Panel("The latest setting", drawing)
        return found

    def pass_panels(self) -> dict[str, Panel]:
        """The figure of the passes, if there are several or some counts are left out."""
        if not self._has_passes or (len(self.part.passes) < 2 and all(self.part.kept)):
            return {}
        return {"passes": Panel("Each pass over time", partial(passes, part=self.part))}

    def _layout(self, cells: int) -> Layout:
        """The layout of the latest bench, whose settings have Clements' angles for `cells`."""
        # cells = M (M - 1) / 2, solved for M.
        modes = (1 + math.isqrt(1 + 8 * cells)) // 2
        bench = (self.setup.resumes[-1] if self.setup.resumes else self.setup).bench
        given = bench.settings.get("chip", {}).get("layout")
        try:
            return layout_of(TypeAdapter(GivenLayout).validate_python(given), modes)
        except ValueError:
            # The chip states none, or a lab's own driver means something else by that key.
            return rectangular(modes)

    def _fit_tests_bucket_sums(self) -> bool:
        """Not if all events have one sum, as with one photon for each party. Any fit gives that."""
        assert self.result is not None
        outcomes = np.count_nonzero(np.any(self.result.fit.expected, axis=0))
        return bool(outcomes > 1 or self.result.common_rate)

    def _target_predicts_counts(self) -> bool:
        """The target predicts the counts of merged buckets only."""
        merged = all(bucket.is_merged for bucket in self.setup.buckets)
        has_design = not self.setup.schedule.kind.import_only
        return merged and has_design and self.setup.experiment.target() is not None

    def _outcomes(self, figure: Figure) -> None:
        target, result = self.setup.experiment.target(), self.result
        if result:
            expected = np.array(result.fit.expected)
            # Configurations that came after the fit have no expectation in it.
            used = self.part.measurements if self._has_passes else self.run.measurements
            known = [m for m in used if expected[m.configuration].any()]
            run = replace(self.run, measurements=known)
            counts.outcomes(figure, run, expected, "the fit", bool(result.common_rate))
        elif target is not None:
            chances = target_chances(self.setup.schedule, target, self.setup.buckets)
            counts.outcomes(figure, self.run, chances, "the target")
