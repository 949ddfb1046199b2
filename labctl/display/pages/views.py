"""What a page says about a run or a calibration, and which figures it has."""

import json
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from matplotlib.figure import Figure

from labctl.display.figures import chip, counts, state
from labctl.display.figures.canvas import Drawing
from labctl.display.figures.certificate import certificate
from labctl.display.figures.counts import patterns
from labctl.display.text.budget import BudgetTable, budget_tables
from labctl.display.text.calibration import describe, describe_channel
from labctl.display.text.certificate import ORBIT_HEADER, orbit_rows
from labctl.display.text.determined import determined_part
from labctl.display.text.patterns import PATTERN_HEADER, pattern_tables
from labctl.display.text.result import headline, value_header, value_rows, value_texts
from labctl.display.text.words import (
    WITH_OUTPUT_LOSS,
    duration,
    local_and_utc,
    software,
    toml_lines,
    undone_losses,
)
from labctl.errors import InputError
from labctl.reconstruct import Options, Result
from labctl.reconstruct.forecast.expected import target_chances
from labctl.schedules.undoing import norm_weights
from labctl.store.calibrations import CalibrationStore
from labctl.store.follower import RateTrace
from labctl.store.records import Run

_MOST_TABLES = 50


@dataclass(frozen=True)
class Panel:
    """A figure that is not drawn yet."""

    title: str
    drawing: Drawing


def fresh_estimate(run: Run, samples: int) -> Result | str:
    """The default analysis of the counts so far, or the reason why there is none."""
    try:
        return run.reconstruct(None, run.setup.experiment.target(), Options(samples))
    except InputError as error:
        return str(error)


def current_analysis(run: Run, stored: list[Result]) -> Result | None:
    """The newest stored analysis, unless counts have been added since."""
    return stored[-1] if stored and stored[-1].events == run.events else None


class RunView:
    """A run with its `estimate`, or with the reason why it has none.

    A run whose passes have been added up comes with the `trace` of its own measurements.
    """

    def __init__(self, run: Run, estimate: Result | str, trace: RateTrace | None = None) -> None:
        self.trace = trace or RateTrace.of(run)
        self.run, self.summary, self.setup = run, run.summary, run.setup
        self.result = estimate if isinstance(estimate, Result) else None
        self.reason = "" if self.result else str(estimate)
        self.mark = f"run {self.summary.run}, {self.summary.kind}"
        self.notes = [entry for entry in run.log if entry.level == "note"]

    def verdict(self) -> tuple[str, str]:
        """Good, doubtful or bad; and one sentence."""
        result, status = self.result, self.summary.status
        if status in ("crashed", "failed", "interrupted"):
            why = f": {self.summary.reason}" if self.summary.reason else ""
            more = f". `labctl resume {self.summary.run}` continues it."
            if self.summary.kind == "imported":
                return "doubtful", "The imported table lacks some configurations."
            if status == "crashed" and not why:
                more += " No guardian has reported on its heaters."
            return "bad", f"The run {'was ' * (status == 'interrupted')}{status}{why}{more}"
        if result is None:
            return "doubtful", "There is no estimate of the state yet."
        if result.click_patterns is not None:
            if not result.fit.good:
                return "bad", "The counts are far from what the calibration predicts."
            level = "doubtful" if result.warnings else "good"
            return level, "The counts are close to what the calibration predicts."
        is_explained = result.fit.good or result.fit.cause == "input phases"
        if result.undetermined and result.converged and is_explained:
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

    def figures(self) -> dict[str, str]:
        """The headline figures."""
        facts = headline(self.result) if self.result else {}
        return {name: text.replace("+-", "±") for name, text in facts.items()}

    def warnings(self) -> list[str]:
        """The analysis's warnings, and the latest of the run's."""
        logged = [
            f"{local_and_utc(e.at)}: {e.message}" for e in self.run.log if e.level == "warning"
        ]
        earlier = [f"The log has {len(logged) - 5} earlier warnings."] * (len(logged) > 5)
        found = self.result.warnings if self.result else self.setup.caveats
        return [*found, *earlier, *logged[-5:]]

    def time_left(self) -> str:
        """From the pace of the latest configurations."""
        times = [point.finished_at for point in self.trace.recent][-40:]
        if len(times) < 2:
            return "unknown"
        # A step of the clock backwards, and a pause before a resume, are left out.
        pace = np.diff(times)
        pace = pace[pace >= 0]
        if not len(pace):
            return "unknown"
        pace = pace[pace <= 20 * np.median(pace)]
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
        return [[cell.replace("+-", "±") for cell in row] for row in [ORBIT_HEADER, *rows] if rows]

    def pattern_tables(self) -> list[tuple[str, list[list[str]]]]:
        """The title of each unitary, with a header and its rows."""
        tables = pattern_tables(self.result.click_patterns if self.result else None, _MOST_TABLES)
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
            facts["analysis"] = (
                f"{result.analysis or 'not stored'}: {result.estimator}"
                + (f" at rank {result.rank}" if result.rank else "")
                + " on bucket sums" * result.buckets_only
                + f", {result.events:,} events, {result.samples} samples, seed {result.seed}"
            )
        if bench.calibration and (result is None or result.buckets == self.run.buckets):
            facts["efficiencies"] = WITH_OUTPUT_LOSS
        for b, bucket in enumerate(result.buckets if result else setup.buckets):
            name = "AB"[b] if setup.schedule.has_a_and_b else b
            kind = f"{bucket.detectors} click detectors" if bucket.detectors else "number resolving"
            facts[f"bucket {name}"] = (
                f"efficiency {bucket.efficiency:.4g}, {bucket.dark_counts:.2g} dark counts, {kind}"
            )
            for channel in bucket.channels or () if bucket.detectors else ():
                facts[f"channel {channel.number}"] = f"in {name}, {describe_channel(channel)}"
        return {name: str(value) for name, value in facts.items() if value is not None}

    def experiment_file(self) -> str:
        """The experiment as TOML."""
        tables = self.setup.experiment.model_dump(mode="json", exclude_defaults=True)
        return "\n".join(toml_lines(tables))

    def other_target(self) -> str:
        """As TOML, the target that the analysis took in place of the run's own, if it did."""
        other = self.result.other_target if self.result else None
        return "\n".join(toml_lines(other.tables)).strip() if other else ""

    def undoing(self) -> str:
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
            if result.state_fidelity is not None:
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
        if has_outcomes and (self.result or self._can_foresee()):
            found["outcomes"] = Panel("Counted against expected outcomes", self._outcomes)
        if last is not None and last.theta is not None:
            found["rates"] = Panel("Count rates", partial(counts.rates, run=run, trace=self.trace))
            schedule = self.setup.schedule
            name = schedule.describe(last.configuration)
            if schedule.has_norm and last.configuration == norm_weights(schedule)[0]:
                name += " (the norm)"
            found["mesh"] = Panel(
                "The latest setting", partial(chip.setting, measurement=last, name=name)
            )
        return found

    def _can_foresee(self) -> bool:
        """The target predicts the counts of merged buckets only."""
        merged = all(bucket.is_merged for bucket in self.setup.buckets)
        return merged and self.setup.experiment.target() is not None

    def _outcomes(self, figure: Figure) -> None:
        target, result = self.setup.experiment.target(), self.result
        if result:
            expected = np.array(result.fit.expected)
            # Configurations that came after the fit have no expectation in it.
            known = [m for m in self.run.measurements if expected[m.configuration].any()]
            counts.outcomes(figure, replace(self.run, measurements=known), expected, "the fit")
        elif target is not None:
            chances = target_chances(self.setup.schedule, target, self.setup.buckets)
            counts.outcomes(figure, self.run, chances, "the target")


class CalibrationView:
    """A stored calibration."""

    def __init__(self, store: CalibrationStore, which: int | str) -> None:
        found = store.summary(which)
        self.number, self.active = found.calibration, found.active
        self.calibration = store.load(self.number)
        self.mark = f"calibration {self.number}, {found.kind}"

    def verdict(self) -> tuple[str, str]:
        """Good, doubtful or bad; and one sentence."""
        checked, use = self.calibration.validation, "in use" if self.active else "not in use"
        if checked is None:
            return "doubtful", f"This calibration has not been validated. It is {use}."
        if not checked.passed:
            return "bad", f"This calibration failed its validation. It is {use}."
        level = "doubtful" if self.calibration.problems else "good"
        return level, f"This calibration passed its validation. It is {use}."

    def figures(self) -> dict[str, str]:
        """The main facts."""
        facts = describe(self.calibration) | {"uuid": self.calibration.uuid}
        return {k: v.replace("+-", "±") for k, v in facts.items() if not k.startswith("problem")}

    def warnings(self) -> list[str]:
        """Failed heaters, and what else went wrong."""
        return self.calibration.problems

    def panels(self) -> dict[str, Panel]:
        """The figures that this calibration can have, by name."""
        found = self.calibration
        listed = {
            "validation": ("Validation on new settings", chip.validation, found.validation),
            "fringes": ("Fringes with their fits", chip.fringes, found.fringes),
            "couplers": ("Couplers", chip.couplers, True),
            "crosstalk": ("Crosstalk and losses", chip.crosstalk, True),
        }
        return {
            name: Panel(title, partial(drawing, calibration=found))
            for name, (title, drawing, there) in listed.items()
            if there
        }
