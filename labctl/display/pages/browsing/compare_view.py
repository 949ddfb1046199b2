"""What the compare page says about two runs or analyses."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

from labctl.display.comparison import setups
from labctl.display.comparison.agreement import Agreement, agreement_of, chance_limit, tested_pairs
from labctl.display.comparison.numbers import (
    Group,
    Pair,
    groups_of,
    like_curves,
    share_counts,
    state_distances,
    why_no_states,
)
from labctl.display.comparison.sides import side_names
from labctl.display.figures import compared
from labctl.display.figures.canvas import Panel, with_caution
from labctl.display.pages.browsing.run_links import CalibrationLink
from labctl.display.text import rounding
from labctl.display.text.used import counts_used, is_simulated
from labctl.display.text.words import counted, with_error
from labctl.display.verdict.judging import Verdict, verdict_of
from labctl.metadata import value_text
from labctl.reconstruct import Result
from labctl.store.catalogue import RunSummary
from labctl.store.records import RunSetup

# A longer table or figure has only its largest differences. More could not be read.
_MAX_ROWS, _MAX_DRAWN = 300, 130
# A table with more rows starts folded.
_MAX_OPEN_ROWS = 50
# The keys that a table of differences lists. Two random states differ in every amplitude.
_MAX_DIFFERENCES = 40


class Side(NamedTuple):
    """One of the two runs, with the `result` that is compared, if it has one.

    That result `is_outdated` if the run has had counts added since.
    """

    run: RunSummary
    setup: RunSetup
    calibrations: list[CalibrationLink]
    result: Result | None
    is_outdated: bool

    @property
    def verdict(self) -> Verdict | None:
        """The verdict on the result."""
        return verdict_of(self.result, self.run) if self.result else None

    @property
    def kind(self) -> str:
        """The run's kind; but "simulated" for an import of simulated counts too."""
        return "simulated" if self.result and is_simulated(self.result) else self.run.kind

    @property
    def is_bad(self) -> bool:
        """Whether the result must not be quoted."""
        return self.verdict is not None and self.verdict.trust.level == "bad"

    @property
    def mark(self) -> str:
        """The gravest thing to say of the result, in a few words. It is empty for a good one."""
        if self.is_outdated and not self.is_bad:
            return "out of date"
        return self.verdict.trust.mark if self.verdict else ""

    @property
    def address(self) -> str:
        """As in "3:1"; or "3" if there is no result."""
        return f"{self.run.run}:{self.result.analysis}" if self.result else str(self.run.run)

    @property
    def counts(self) -> str:
        """Which counts the result has, if that is not simply all of the run."""
        return counts_used(self.result) if self.result else ""


class Differences(NamedTuple):
    """The `rows` that differ under one `title`, and the number of those that are `left_out`."""

    title: str
    rows: list[setups.Difference]
    left_out: int


class NumberRow(NamedTuple):
    """The `cells` of one pair. It `stands_out` if chance does not explain its difference."""

    cells: list[str]
    stands_out: bool


class NumberTable(NamedTuple):
    """A group of pairs as text, with `notes` on what it leaves out."""

    key: str
    title: str
    rows: list[NumberRow]
    notes: list[str]

    @property
    def is_short(self) -> bool:
        """Whether it can be shown unfolded."""
        return len(self.rows) <= _MAX_OPEN_ROWS


class CompareView:
    """What a page shows of two `sides`.

    Attributes:
        names: What the tables and the figure call each side.
        are_independent: Whether the two results have no count in common.
        limit: The difference in error bars that chance rarely exceeds, if they can be tested.
        mark: The corner of the figure, which says where the data came from.
    """

    def __init__(self, first: Side, second: Side) -> None:
        self.sides = first, second
        self.names = f"run {first.run.run}", f"run {second.run.run}"
        a, b = first.result, second.result
        self._results = (a, b) if a and b else None
        self._groups: list[Group] = []
        self.limit: float | None = None
        self.are_independent = True
        if a and b:
            self.names, self._groups = side_names(a, b), groups_of(a, b)
            self.are_independent = not share_counts(a, b)
            is_testable = self.are_independent and not (first.is_bad or second.is_bad)
            if is_testable and (tested := tested_pairs(a, b, self._groups)):
                self.limit = chance_limit(len(tested))
        self.mark = "; ".join(dict.fromkeys(f"run {s.run.run}, {s.kind}" for s in self.sides))

    def agreement(self) -> Agreement:
        """Whether the two agree."""
        if self._results is not None:
            return agreement_of(*self._results, self._groups)
        lacking = dict.fromkeys(side.run.run for side in self.sides if side.result is None)
        reasons = [f"Run {number} has no stored analysis of its own." for number in lacking]
        return Agreement("doubtful", "Their numbers cannot be compared", reasons)

    def shares_calibration(self) -> bool:
        """Whether a test of agreement counts errors that are partly the same on both sides."""
        first, second = (set(side.calibrations) for side in self.sides)
        return self.limit is not None and bool(first & second)

    def distances(self) -> dict[str, str]:
        """How far apart the two rho_HW are."""
        if self._results is None or why_no_states(*self._results):
            return {}
        if (found := state_distances(*self._results)) is None:
            return {}
        names = "fidelity of the two rho_HW with each other", "trace distance between them"
        return {name: f"{value:.4f}" for name, value in zip(names, found, strict=True)}

    def caution(self) -> str:
        """What the figure and the tables say of each side that is not simply good."""
        named = zip(self.names, self.sides, strict=True)
        return ". ".join(f"{name.capitalize()}: {side.mark}" for name, side in named if side.mark)

    def differences(self) -> list[Differences]:
        """What differs in how the two were made. A part with no difference has no rows."""
        parts: dict[str, Callable[[Side], Mapping[str, str]]] = {
            "Experiment": lambda side: setups.experiment_facts(side.setup),
            "Bench and calibration": _bench_facts,
            "Metadata": lambda side: {k: value_text(v) for k, v in side.run.metadata.items()},
            "Analysis": lambda side: setups.analysis_facts(side.result) if side.result else {},
        }
        found = {name: setups.differences(*map(facts, self.sides)) for name, facts in parts.items()}
        return [
            Differences(title, rows[:_MAX_DIFFERENCES], len(rows[_MAX_DIFFERENCES:]))
            for title, rows in found.items()
        ]

    def tables(self) -> list[NumberTable]:
        """The numbers that both sides determine, with their differences."""
        tables = []
        for group in self._groups:
            pairs, notes = self._largest(group.pairs, _MAX_ROWS), []
            if len(pairs) < len(group.pairs):
                notes.append(
                    f"These are the {len(pairs)} largest differences of {len(group.pairs):,}."
                )
            if group.undetermined:
                left_out = counted(group.undetermined, "undetermined value")
                notes.append(f"Not compared: {left_out}.")
            rows = [self._row(pair, is_fitted=group.key == "fit") for pair in pairs]
            tables.append(NumberTable(group.key, group.title, rows, notes))
        return tables

    def panels(self) -> dict[str, Panel]:
        """The figure of the comparison, by name, if it has one."""
        if self._results is None:
            return {}
        a, b = self._results
        if a.scan and b.scan and (curves := like_curves(a, b)):
            name, title = "scans", "The two scans"
            drawing = partial(
                compared.scans, scans=(a.scan, b.scan), curves=curves, names=self.names
            )
        elif self._groups:
            name, title = "differences", self._groups[0].title
            every = self._groups[0].pairs
            pairs = self._largest(every, _MAX_DRAWN)
            drawing = partial(
                compared.differences,
                rows=pairs,
                sizes=[pair.in_error_bars(self.are_independent) for pair in pairs],
                names=self.names,
                limit=self.limit,
                left_out=len(every) - len(pairs),
                undetermined=self._groups[0].undetermined,
            )
        else:
            return {}
        if not (caution := self.caution()):
            return {name: Panel(title, drawing)}
        is_grave = any(side.is_bad for side in self.sides)
        return {name: Panel(title, with_caution(drawing, caution, is_grave))}

    def _largest(self, pairs: list[Pair], most: int) -> list[Pair]:
        """At `most` that many of the `pairs`, in their order: those that differ most."""
        sizes = [abs(p.in_error_bars(self.are_independent) or p.difference) for p in pairs]
        kept = sorted(range(len(pairs)), key=lambda i: -sizes[i])[:most]
        return [pairs[i] for i in sorted(kept)]

    def _row(self, pair: Pair, is_fitted: bool) -> NumberRow:
        # Entries are at most 1, and line up with fixed decimals. Fitted numbers have any size.
        written = rounding.plus_minus if is_fitted else with_error
        size = pair.in_error_bars(self.are_independent)
        error = pair.error_bar(are_independent=True) if self.are_independent else None
        cells = [
            pair.name,
            written(pair.first, pair.first_std),
            written(pair.second, pair.second_std),
            written(pair.difference, error),
            "" if size is None else f"{round(size, 1) + 0.0:+.1f}",
        ]
        return NumberRow(cells, self.limit is not None and abs(size or 0.0) > self.limit)


def _bench_facts(side: Side) -> dict[str, str]:
    calibrations = ", ".join(map(str, side.calibrations)) or "none"
    facts = {"kind": side.run.kind, "bench": side.setup.bench.name, "calibration": calibrations}
    return facts | setups.bench_facts(side.setup)
