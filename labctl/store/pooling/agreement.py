"""Testing that the passes of a run agree, and that runs do; and the warnings if they do not."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from labctl.reconstruct import Data
from labctl.reconstruct.fitting.likelihood import THRESHOLD
from labctl.reconstruct.pooling.counts import CountTable, tabulate
from labctl.reconstruct.pooling.outliers import Agreement, agreement_of
from labctl.store.pooling.joining import Joined
from labctl.store.pooling.selecting import Part
from labctl.store.pooling.selection import Selection, flags, ranges_text
from labctl.store.records import Run

# A pass of a scan may be this much brighter or dimmer as a whole, which does not change its curves.
_BRIGHTNESS_TOLERANCE = 0.1
_THE_REST = "The error bars do not cover that, and other warnings may follow from it."


def pass_table(run: Run) -> CountTable:
    """The counts of each pass of `run`."""
    tolerance = _BRIGHTNESS_TOLERANCE if _measures_rates(run) else None
    return tabulate(run.data(), range(run.setup.passes), run.setup.points, tolerance)


def _measures_rates(run: Run) -> bool:
    """Whether the results are rates. A dip on two detectors has one outcome, and so no shares."""
    return run.setup.experiment.scan is not None and run.setup.schedule.kind.whole_chip


def agreement_of_passes(part: Part) -> Agreement:
    """Whether the passes in `part` agree."""
    if len(part.passes) < 2:
        return Agreement(1.0, [])
    return agreement_of(pass_table(part.as_run()), part.pass_times_s())


def agreement_of_runs(group: Joined) -> Agreement:
    """Whether the members of `group` agree. Each may have any brightness."""
    if len(group.members) < 2:
        return Agreement(1.0, [])
    run, data = group.run, group.data
    tolerance = math.inf if _measures_rates(run) or _has_common_rate(data) else None
    table = tabulate(data, group.member_of_pass, run.setup.points, tolerance)
    return agreement_of(table, np.arange(len(group.members), dtype=float))


def _has_common_rate(data: Data) -> bool:
    """Whether a table of the user's own settings is fitted with one rate for all of them."""
    has_one_outcome = all(len(record.histogram) == 1 for record in data.records)
    return data.schedule.kind.import_only and (data.schedule.seconds is not None or has_one_outcome)


class RunTest(NamedTuple):
    """What was `found` of some `units`, each of which has the numbers of one run or more."""

    found: Agreement
    units: list[list[int]]

    @property
    def named(self) -> set[int]:
        """The runs to name if it fails: those that stand out, or else all."""
        units = self.found.outliers or range(len(self.units))
        return {number for unit in units for number in self.units[unit]}


def disagreeing_runs(tests: Sequence[RunTest]) -> tuple[float, list[int]]:
    """The p-value of the `tests` together, and the runs that those which fail name.

    A test that cannot tell which of its runs is off gives way to one that singles out any of them.
    """
    failed = [test for test in tests if len(tests) * test.found.p_value < THRESHOLD]
    singled_out = {number for test in failed if test.found.outliers for number in test.named}
    undecided = [test for test in failed if not test.named & singled_out]
    named = singled_out.union(*(test.named for test in undecided))
    return min(len(tests) * min(test.found.p_value for test in tests), 1.0), sorted(named)


def pass_warnings(
    parts: Sequence[Part], found: Sequence[Agreement], selection: Selection, has_options: bool
) -> list[str]:
    """Warnings that name the spoiled passes of `parts`, with the command that leaves them out.

    Args:
        parts, found: The runs of an analysis, and the agreement of each one's passes.
        selection: What has been left out already.
        has_options: Whether the analysis has other options, which the command would need too.
    """
    warnings, names, skipped = [], [], set(selection.skipped_passes)
    is_pooled = len(parts) > 1
    for part, agreement in zip(parts, found, strict=True):
        of_run = f" of run {part.number}" if is_pooled else ""
        if spoiled := agreement.outliers:
            names.append(f"{_listed('pass', 'passes', spoiled)}{of_run}")
            skipped |= {(part.number if is_pooled else None, n) for n in spoiled}
        elif not agreement.holds and len(part.passes) == 2:
            first, second = part.passes
            warnings.append(
                f"Passes {first} and {second}{of_run} disagree, and two passes cannot tell which "
                "is spoiled, or whether the bench drifted. Look at the report, and analyse each "
                f"alone: labctl analyze {part.number} --passes {first}"
            )
    if not names:
        return warnings
    is_one = sum(len(each.outliers) for each in found) == 1
    without = flags(replace(selection, skipped_passes=frozenset(skipped)).as_text())
    same = ", with the same other options" if has_options else ""
    return [
        f"Spoiled pass: {' and '.join(names)} {'stands' if is_one else 'stand'} out from the other "
        f"passes, far beyond shot noise. {_THE_REST} To leave {'it' if is_one else 'them'} "
        f"out{same}: labctl analyze {' '.join(str(part.number) for part in parts)} {without}",
        *warnings,
    ]


def run_warning(named: Sequence[int], numbers: Sequence[int], p_value: float) -> str:
    """The warning for the runs `numbers`, of which those that are `named` disagree."""
    chance = f"p = {p_value:.2g}" if p_value > 1e-99 else "p < 1e-99"
    others = [number for number in numbers if number not in named]
    if 2 * len(named) < len(numbers):
        verb = "disagrees" if len(named) == 1 else "disagree"
        finding = f"{_listed('run', 'runs', named)} {verb} with the others ({chance})"
        advice = f"The others are the runs {' '.join(map(str, others))}."
    else:
        finding = (
            f"{_listed('run', 'runs', named)} disagree with each other ({chance}), and nothing "
            "says which is right"
        )
        advice = "Analyse each alone, and use `labctl compare`."
    return (
        f"Runs disagree: {finding}. The state or the bench was not the same, and this result is "
        f"only their average. {_THE_REST} {advice}"
    )


def _listed(one: str, several: str, numbers: Sequence[int]) -> str:
    """As in "pass 2", "passes 2 and 5" or, for many, "passes 2-9"."""
    *others, last = map(str, numbers)
    if len(numbers) > 10:
        return f"{several} {ranges_text(numbers)}"
    return f"{several} {', '.join(others)} and {last}" if others else f"{one} {last}"
