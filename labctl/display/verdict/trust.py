"""Whether a result can be trusted, and why."""

from typing import Literal, NamedTuple

from labctl.display.text.determined import lacks_phases
from labctl.display.verdict.quantities import is_tested, main_curve
from labctl.reconstruct import Result
from labctl.reconstruct.analysis.remarks import DO_NOT_QUOTE
from labctl.schedules.table import certifies
from labctl.store.catalogue import RunSummary

Level = Literal["good", "doubtful", "bad"]
BAD_FIT = "BAD FIT"
ANSWERS = {"good": "Yes", "doubtful": "With care", "bad": "No"}
# For each cause of a bad fit that lies between the counts, and not in the model.
_DISAGREEMENTS = {
    "spoiled pass": "A pass is spoiled. Do not trust the error bars until it is left out.",
    "runs disagree": "The pooled runs disagree. Do not trust the error bars.",
}


class Trust(NamedTuple):
    """How far a result can be trusted.

    Attributes:
        level: "good" if it can be quoted as it is, and "bad" if it must not be quoted.
        reason: Why, in a sentence or two.
        mark: The same in a few words, for a list or a figure. It is empty for a good result.
        is_final: False for an estimate that a stored analysis has yet to replace.
    """

    level: Level
    reason: str
    mark: str = ""
    is_final: bool = True

    @property
    def answer(self) -> str:
        """The answer to "Can it be trusted?"."""
        return ANSWERS[self.level]


def trust_in(result: Result, run: RunSummary | None = None) -> Trust:
    """The gravest thing that can be said of `result`. Its `run` adds what the counts cannot say."""
    found = _fault(result) or _provisional(result, run) or _doubt(result)
    return found or Trust("good", _what_fits(result))


def _fault(result: Result) -> Trust | None:
    """A reason not to quote the result at all."""
    if any(warning.startswith(DO_NOT_QUOTE) for warning in result.warnings):
        return Trust("bad", "labctl cannot analyse this run correctly.", "DO NOT QUOTE")
    if not result.fit.good:
        return Trust("bad", _why_bad(result), BAD_FIT)
    if not result.converged:
        return Trust("bad", "The fit did not converge.", "NOT CONVERGED")
    curve = main_curve(result.scan) if result.scan else None
    if curve is not None and curve.fit is not None and not curve.fit.good:
        reason = f"The fitted {curve.fit.model} does not explain the points."
        return Trust("bad", reason, "BAD CURVE")
    return None


def _why_bad(result: Result) -> str:
    if result.fit.cause in _DISAGREEMENTS:
        return _DISAGREEMENTS[result.fit.cause]
    if result.scan is not None:
        return "The model does not explain the counts of some points."
    if result.click_patterns is not None:
        return "The counts are far from the prediction."
    if result.fit.cause == "input phases" and lacks_phases(result):
        if certifies(result.schedule):
            return _without_phases(result)
        return f"{_without_phases(result)} Even its error bars are only rough."
    return "The fit does not explain these counts. Do not trust the error bars."


def _provisional(result: Result, run: RunSummary | None) -> Trust | None:
    """A reason why the number may still change."""
    if run is None:
        return None
    if run.status == "running":
        reason = "This is a first estimate, from the counts so far. Quote the final analysis."
        return Trust("doubtful", reason, "first estimate", is_final=False)
    if result.analysis is None:
        reason = (
            f"This estimate is stored nowhere. `labctl analyze {run.run}` stores an analysis that "
            "you can quote."
        )
        return Trust("doubtful", reason, "not stored", is_final=False)
    if run.status != "completed":
        return Trust("doubtful", "The run lacks some of its configurations.", "incomplete run")
    return None


def _doubt(result: Result) -> Trust | None:
    if lacks_phases(result):
        return Trust("doubtful", _without_phases(result), "input phases unknown")
    if result.warnings:
        reason = f"{_what_fits(result)} But read the warnings."
        return Trust("doubtful", reason, "has warnings")
    if result.scan is None and result.click_patterns is None and not is_tested(result):
        return Trust("doubtful", _what_fits(result), "fit not tested")
    return None


def _without_phases(result: Result) -> str:
    if certifies(result.schedule):
        return "The input phases are unknown, so nothing is certified."
    return "The input phases are unknown, so only the diagonal is determined."


def _what_fits(result: Result) -> str:
    if result.scan is not None:
        curve = main_curve(result.scan)
        if curve is None or curve.fit is None:
            return "The model explains each point's counts. No dip or fringe is fitted."
        return f"The fitted {curve.fit.model} explains the points."
    if result.click_patterns is not None:
        return "The counts are close to the prediction."
    if not is_tested(result):
        return "The fit converged, but this schedule cannot test the model."
    return "The model explains the counts, and the fit converged."
