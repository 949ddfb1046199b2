"""The analysis of a whole run, with the warnings and notes that its circumstances add."""

from dataclasses import dataclass

from labctl.physics.pure_target import Parties, PureTarget
from labctl.physics.state import State
from labctl.reconstruct.analysis.open_settings import analyse_open_settings
from labctl.reconstruct.analysis.patterns import compare_patterns, require_no_estimator
from labctl.reconstruct.analysis.state import reconstruct
from labctl.reconstruct.data import Data, Options
from labctl.reconstruct.errors.budget import CAUSES
from labctl.reconstruct.errors.input_phases import with_phase_caveats
from labctl.reconstruct.errors.precision import precision_of
from labctl.reconstruct.result import InputPhases, Result


@dataclass(frozen=True)
class RunFacts:
    """What an analysis takes from a run besides its `Data`.

    Attributes:
        number, kind: The run's number, and whether it is measured, simulated or imported.
        fed_photons, visibility: The photons in each input and their overlap, for click patterns.
        parties: The two sets of modes between which entanglement is tested.
        precision_goal: The error bar at which the run was to stop.
        input_phases: How far the phases at the inputs are tied to the calibration.
        drift_rad: The rms change of the chip's offsets that was found after the run.
        warnings: Those that go with every result of the run.
    """

    number: int
    kind: str
    fed_photons: list[int]
    visibility: float | None
    parties: Parties | None
    precision_goal: float | None
    input_phases: InputPhases | None
    drift_rad: float | None
    warnings: list[str]


def analyse_run(
    data: Data, facts: RunFacts, estimator: str | None, target: State | None, options: Options
) -> Result:
    """The result of a run.

    Args:
        data, facts: The counts with all that describes them, and the rest of the run.
        estimator: Its name, or None for the default.
        target: The state to compare with.
        options: How to analyse.
    """
    if data.schedule.goal == "patterns":
        require_no_estimator(estimator, options.rank)
        result = compare_patterns(data, facts.fed_photons, facts.visibility, options)
    elif data.schedule.goal == "open":
        result = analyse_open_settings(data, estimator, target, options, facts.parties)
    else:
        result = reconstruct(data, estimator, target, options, facts.parties)

    goal = facts.precision_goal
    if goal is not None:
        reached = {"precision": precision_of(result), "precision_goal": goal}
        result = result.model_copy(update=reached)
    warnings = [*result.warnings, *facts.warnings]
    if facts.drift_rad and goal and (result.precision or 0) > goal:
        warnings.append(f"With the chip's drift, the error bars miss the goal of {goal:g}.")
    notes = list(result.notes)
    if facts.drift_rad and "chip_model" in (result.error_budget or {}):
        notes.append(
            f"After the run the chip had drifted by {facts.drift_rad:.2g} rad rms. The "
            f'error budget has that under "{CAUSES["chip_model"]}".'
        )
    marks = {"run": facts.number, "kind": facts.kind, "warnings": warnings, "notes": notes}
    result = result.model_copy(update=marks)
    return with_phase_caveats(result, facts.input_phases, data.schedule, PureTarget.of(target))
