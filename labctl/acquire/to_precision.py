"""Measuring in shuffled passes until the error bars are small enough."""

import logging
import math
from collections import defaultdict

from labctl.acquire.loop import Acquisition
from labctl.experiment import MAX_SHOTS
from labctl.program.program import Program, most_passes
from labctl.progress import StageProgress, within
from labctl.reconstruct import Options
from labctl.reconstruct.data import SAMPLES
from labctl.reconstruct.errors.precision import Look
from labctl.safety.connection import Connection
from labctl.store.records import Run
from labctl.store.runs import RunStore

log = logging.getLogger(__name__)

# Each of the first two passes gets this share of the forecast events. Together that is less than
# the forecast, in case it is too high.
_FIRST_SHARE = 0.4
# Bounds on their mean shots: enough for a first fit, and few enough for it to come early.
_FEWEST_SHOTS, _MOST_FIRST_SHOTS = 25, 1000
# More passes average drift better, but each pays the overhead of setting the chip. So a pass should
# count for this many times its overhead, and for at least the time below.
_COUNTING_TO_OVERHEAD = 10
_SHORTEST_PASS_S = 60.0
# The most passes that are added at once for the sake of drift, since each adds data to analyse.
_MOST_PASSES_AT_ONCE = 20
# Counting for a smaller share of the time so far would hardly shrink the error bars.
_LEAST_USEFUL_SHARE = 0.05


def first_passes(program: Program, forecast_events: float) -> list[int]:
    """The mean shots of a configuration in each of the two passes before the first analysis."""
    shots = _FIRST_SHARE * forecast_events / len(program.schedule)
    return [round(min(max(shots, _FEWEST_SHOTS), _MOST_FIRST_SHOTS))] * 2


def measure_to_precision(
    connection: Connection, program: Program, store: RunStore, number: int, progress: StageProgress
) -> None:
    """Measure and analyse in turn. Further passes are stored before they start, for a resume.

    The analysis is the one that `labctl run` prints in the end, so its bars meet the goal too.

    Args:
        number: The run's id in `store`.
        connection, program, progress: As for `Acquisition` and its `measure_all`.
    """
    goal, earlier = program.experiment.precision, None
    assert goal is not None
    while True:
        Acquisition(connection, program, store, store.load(number)).measure_all(progress)
        connection.rest()
        connection.hold.show(activity="analysing")
        run = store.load(number)
        look = _look_at(run, connection, within(progress, "analysing"))
        store.log(number, "info", f"precision {look.precision():.2g} from {look.events:,} events")
        if look.precision() <= goal:
            return
        passes = _further_passes(program, run, look.growth_for(goal))
        if reason := _reason_to_stop(program, run, look, earlier, passes):
            caveat = f"The precision of {goal:g} is not reached: {reason}."
            store.add_caveat(number, caveat)
            log.warning("%s", caveat)
            return
        store.add_passes(run, passes)
        earlier = look


def _look_at(run: Run, connection: Connection, progress: StageProgress) -> Look:
    """Analyse the counts so far. A request to stop the `connection` ends that."""

    def unless_stopped(stage: str, done: int, total: int) -> None:
        connection.raise_if_stopped()
        progress(stage, done, total)

    options = Options(SAMPLES, progress=unless_stopped)
    result = run.reconstruct(None, run.setup.experiment.target(), options)
    # Every point of a scan is to reach the goal.
    return max(map(Look.at, result.scan.points if result.scan else [result]), key=Look.precision)


def _further_passes(program: Program, run: Run, growth: float) -> list[int]:
    """The mean shots of equal passes that bring the events to `growth` times those so far.

        more_s = (growth - 1) * counting time so far
        shots = more_s * (events per configuration and second of counting) / number of passes

    They are cut to fit `max_duration_s` and the limit on passes, so the list may be empty.
    """
    counting_s = max(sum(m.exposure_s or 0.0 for m in run.measurements), 1e-9)
    overhead_s = max(run.duration_s - counting_s, 0) / run.setup.passes
    more_s = (growth - 1) * counting_s
    shots_per_s = run.events / (len(program.schedule) * program.points) / counting_s
    pass_s = max(_COUNTING_TO_OVERHEAD * overhead_s, _SHORTEST_PASS_S)
    count = min(max(int(more_s / pass_s), 1), _MOST_PASSES_AT_ONCE)
    # The slowest configuration has to end well within max_exposure_s.
    slowest_share = max(_counting_by_configuration(run)) / counting_s
    count = max(count, math.ceil(2 * slowest_share * more_s / program.seconds(0)))
    if (allowed_s := program.experiment.max_duration_s) is not None:
        share = min((allowed_s - run.duration_s) / (more_s + count * overhead_s), 1)
        count = math.ceil(share * count)
        more_s = min(more_s, allowed_s - run.duration_s - count * overhead_s)
        if more_s < _LEAST_USEFUL_SHARE * counting_s:
            return []
    shots = min(math.ceil(more_s * shots_per_s / count), MAX_SHOTS)
    return [shots] * min(count, _most_passes(program) - run.setup.passes)


def _most_passes(program: Program) -> int:
    return most_passes(program.schedule, program.bench, program.points)


def _counting_by_configuration(run: Run) -> list[float]:
    """The counting time so far of each configuration at each point."""
    seconds: dict[tuple[int, int], float] = defaultdict(float)
    for each in run.measurements:
        seconds[each.repeat % run.setup.points, each.configuration] += each.exposure_s or 0.0
    return list(seconds.values())


def _reason_to_stop(
    program: Program, run: Run, look: Look, earlier: Look | None, passes: list[int]
) -> str | None:
    """Why the run should end short of its goal, if it should."""
    goal, reached = program.experiment.precision or 0.0, f"{look.precision():.2g}"
    if earlier is not None and look.is_at_the_floor(goal, earlier):
        return (
            f"the error budget has a floor of about {reached}, and more counts no longer lower it. "
            f"Its largest part is: {look.cause}"
        )
    if run.setup.passes >= _most_passes(program):
        return f"it is {reached} after {run.setup.passes} passes, which is the limit"
    return None if passes else f"it is {reached}, and max_duration_s is used up"
