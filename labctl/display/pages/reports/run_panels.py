"""Which figures a run has: those of its result, and those of its counts."""

import math
from dataclasses import replace
from functools import partial

import numpy as np
from matplotlib.figure import Figure
from pydantic import TypeAdapter

from calibration.mesh.layout import Layout
from calibration.mesh.named import rectangular
from calibration.mesh.table import GivenLayout, layout_of
from labctl.display.figures import chip, counts, state
from labctl.display.figures.canvas import Panel, with_caution
from labctl.display.figures.certificate import certificate, has_certificate
from labctl.display.figures.passes import passes
from labctl.display.figures.patterns import patterns
from labctl.display.text.determined import determined_part
from labctl.display.text.result import value_rows
from labctl.display.text.used import counts_used
from labctl.display.verdict.trust import Trust
from labctl.reconstruct import Result
from labctl.reconstruct.forecast.expected import target_chances
from labctl.schedules.undoing import norm_weights
from labctl.store.follower import RateTrace
from labctl.store.pooling.selecting import Part
from labctl.store.records import Run


def caution(trust: Trust) -> str:
    """What to write on a figure or a table of a result. It is empty for a good one."""
    if trust.level == "good":
        return ""
    advice = "Do not quote this result" if trust.level == "bad" else "Use this result with care"
    return advice if trust.mark.lower() in advice.lower() else f"{advice}: {trust.mark}"


def marked(panels: dict[str, Panel], trust: Trust) -> dict[str, Panel]:
    """`panels`, each with the `caution` of a result that is not simply good."""
    if not (text := caution(trust)):
        return panels
    return {
        name: Panel(panel.title, with_caution(panel.drawing, text, trust.level == "bad"))
        for name, panel in panels.items()
    }


def state_panels(result: Result, trust: Trust) -> dict[str, Panel]:
    """The figures of a result that is not a scan, by name."""
    result, found = determined_part(result), {}
    if result.click_patterns is not None:
        found["patterns"] = Panel("Click patterns", partial(patterns, found=result.click_patterns))
    if has_certificate(result):
        drawing = partial(certificate, result=result, is_valid=trust.level != "bad")
        found["certificate"] = Panel("Fidelity of the state", drawing)
    if result.rho_hw is not None:
        title = "The reduced density matrix rho_HW"
        found["state"] = Panel(title, partial(state.rho_hw, result=result))
        found["entries"] = Panel("The entries of rho_HW", partial(state.entries, result=result))
    if result.rho_fock is not None:
        found["fock"] = Panel("The whole state", partial(state.rho_fock, result=result))
    if result.rho_hw_general is not None:
        title = "Reduced density matrix, summed over the orbits"
        found["orbits"] = Panel(title, partial(state.rho_hw_general, result=result))
    if value_rows(result):
        found["operators"] = Panel("Expectation values", partial(state.operators, result=result))
    return found


def outcome_panels(run: Run, result: Result | None, has_passes: bool) -> dict[str, Panel]:
    """The figure of the counts against the fit or else the target, if either predicts them.

    `has_passes` is False if the passes of `run` have been summed.
    """
    has_outcomes = not run.setup.schedule.kind.whole_chip and run.events
    is_expected = _fit_tests_bucket_sums(result) if result else _target_predicts_counts(run)
    # Passes that have been summed cannot be taken apart again for a selection.
    is_whole = not (result and counts_used(result))
    if not (has_outcomes and is_expected and (is_whole or has_passes)):
        return {}
    drawing = partial(_outcomes, run=run, result=result, has_passes=has_passes)
    return {"outcomes": Panel("Counted against expected outcomes", drawing)}


def pass_panels(run: Run, result: Result | None) -> dict[str, Panel]:
    """The figure of the passes, if there are several or some counts are left out."""
    part = _part_used(run, result)
    if len(part.passes) < 2 and all(part.kept):
        return {}
    return {"passes": Panel("Each pass over time", partial(passes, part=part))}


def bench_panels(run: Run, trace: RateTrace) -> dict[str, Panel]:
    """The figures of the rates and of the latest setting, if the run was taken on a bench."""
    last, schedule = trace.last, run.setup.schedule
    if last is None or last.theta is None:
        return {}
    name = schedule.describe(last.configuration)
    if schedule.has_norm and last.configuration == norm_weights(schedule)[0]:
        name += " (the norm)"
    layout = _layout(run, len(last.theta))
    setting = partial(chip.setting, measurement=last, name=name, layout=layout)
    return {
        "rates": Panel("Count rates", partial(counts.rates, run=run, trace=trace)),
        "mesh": Panel("The latest setting", setting),
    }


def _part_used(run: Run, result: Result | None) -> Part:
    """The measurements of `run` that `result` has."""
    parts = result.used.parts if result and result.used else []
    spans = (part.spans_s for part in parts if part.uuid == run.summary.uuid)
    return Part.within(run, next(spans, None))


def _layout(run: Run, cells: int) -> Layout:
    """The layout of the latest bench, whose settings have Clements' angles for `cells`."""
    # cells = M (M - 1) / 2, solved for M.
    modes = (1 + math.isqrt(1 + 8 * cells)) // 2
    bench = (run.setup.resumes[-1] if run.setup.resumes else run.setup).bench
    given = bench.settings.get("chip", {}).get("layout")
    try:
        return layout_of(TypeAdapter(GivenLayout).validate_python(given), modes)
    except ValueError:
        # The chip states none, or a lab's own driver means something else by that key.
        return rectangular(modes)


def _fit_tests_bucket_sums(result: Result) -> bool:
    """Not if all events have one sum, as with one photon for each party. Any fit gives that."""
    outcomes = np.count_nonzero(np.any(result.fit.expected, axis=0))
    return bool(outcomes > 1 or result.common_rate)


def _target_predicts_counts(run: Run) -> bool:
    """The target predicts the counts of merged buckets only."""
    merged = all(bucket.is_merged for bucket in run.setup.buckets)
    has_design = not run.setup.schedule.kind.import_only
    return merged and has_design and run.setup.experiment.target() is not None


def _outcomes(figure: Figure, run: Run, result: Result | None, has_passes: bool) -> None:
    if result:
        expected = np.array(result.fit.expected)
        # Configurations that came after the fit have no expectation in it.
        used = _part_used(run, result).measurements if has_passes else run.measurements
        known = replace(run, measurements=[m for m in used if expected[m.configuration].any()])
        counts.outcomes(figure, known, expected, "the fit", bool(result.common_rate))
    elif (target := run.setup.experiment.target()) is not None:
        chances = target_chances(run.setup.schedule, target, run.setup.buckets)
        counts.outcomes(figure, run, chances, "the target")
