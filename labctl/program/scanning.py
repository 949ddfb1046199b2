"""From the program of a scan's first point to that of the whole scan. Nothing moves here."""

from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise

import numpy as np

from drivers import LimitError
from labctl.bench.bench import Bench
from labctl.errors import InputError
from labctl.experiment import Experiment, at_point, schedule_at_point
from labctl.physics import fock
from labctl.physics.detection import groups_of
from labctl.program.program import Program, ScanProgram
from labctl.progress import StageProgress
from labctl.schedules import Schedule

# A scan's result holds this many click patterns at most, which take about 200 MB as it is stored.
_MAX_PATTERNS = 500_000


def require_within_limits(experiment: Experiment, bench: Bench) -> None:
    """Refuse a scan of an actuator that `bench` lacks, or to a value that it must not reach."""
    if (scan := experiment.scan) is None or scan.actuator is None:
        return
    actuator = bench.actuator(scan.actuator)
    with bench.blamed():
        try:
            actuator.require_within_limits(scan.values)
        except LimitError as error:
            raise LimitError(f"scan.values, for the actuator {scan.actuator}: {error}") from error


def with_scan(
    first: Program,
    experiment: Experiment,
    compile_point: Callable[[Experiment, Schedule], Program],
    progress: StageProgress,
) -> Program:
    """The program of `experiment`, from that of its `first` point.

    The points of an actuator share their settings. Those of a phase each have their own, which
    `compile_point` makes now, so that the chip has accepted them all before anything moves.
    """
    if (scan := experiment.scan) is None:
        return first
    _require_few_patterns(first, len(scan.values))
    if scan.phase_mode is None:
        return replace(first, scan=ScanProgram(experiment, scan))
    settings = [first.settings]
    for point in range(1, len(scan.values)):
        progress("compiling the points", point, len(scan.values))
        alone = at_point(experiment, point)
        settings.append(compile_point(alone, schedule_at_point(first.schedule, alone)).settings)
    return replace(first, scan=ScanProgram(experiment, scan, settings))


def _require_few_patterns(first: Program, points: int) -> None:
    schedule = first.schedule
    if not schedule.kind.whole_chip:
        return
    groups = len(groups_of(first.buckets, first.wiring.buckets))
    patterns = len(schedule) * fock.dimension(groups, schedule.photons)
    if points * patterns > _MAX_PATTERNS:
        raise InputError(
            f"{points:,} points with {patterns:,} click patterns each are too many; the limit is "
            f"{_MAX_PATTERNS:,} in all"
        )


def moving_time_s(program: Program, passes: int) -> float:
    """The time that `passes` spend on setting the chip, and on moving any actuator."""
    chip, scan = program.bench.chip, program.scan
    if scan is None or scan.table.actuator is None:
        return passes * chip.moving_time_s(program.every_setting())
    values = scan.table.values
    if program.is_shuffled:
        values = np.random.default_rng(0).permutation(values).tolist()
    actuator = program.bench.actuator(scan.table.actuator)
    moves = pairwise([*values, values[0]])
    sweep_s = sum(actuator.moving_time_s(*move) + actuator.config.settle_s for move in moves)
    # A single setting is applied once, and then held.
    rounds = 1 if len(program.settings) == 1 else passes * len(values)
    return float(passes * sweep_s + rounds * chip.moving_time_s(list(program.settings)))
