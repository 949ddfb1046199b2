"""From the program of a scan's first point to that of the whole scan. Nothing moves here."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from drivers import LimitError, Setting
from labctl.bench.bench import Bench
from labctl.errors import InputError
from labctl.experiment import Experiment, at_point, schedule_at_point
from labctl.physics import fock
from labctl.physics.detection import groups_of
from labctl.program.deferred import DeferredSettings
from labctl.program.program import Program, ScanProgram
from labctl.progress import StageProgress, within
from labctl.scan_table import ScanTable
from labctl.schedules import Schedule
from labctl.schedules.unitaries import unitaries

# A click pattern of a point takes about 5 kB of memory in the result, so this many take 2.5 GB.
_MAX_PATTERNS = 500_000


def require_movable(experiment: Experiment, bench: Bench) -> None:
    """Refuse a scan of an actuator that the wired `bench` lacks, or to a value past its limits."""
    if (scan := experiment.scan) is None or scan.actuator is None:
        return
    actuator = bench.actuator(scan.actuator)
    with bench.blamed():
        actuator.require_movable()
        try:
            actuator.require_within_limits(scan.values)
        except LimitError as error:
            raise LimitError(f"scan.values, for the actuator {scan.actuator}: {error}") from error


def as_scan(first: Program, experiment: Experiment, table: ScanTable) -> Program:
    """The program of the `first` point, marked as that of `experiment` with the scan `table`."""
    schedule, points = first.schedule, len(table.values)
    groups = len(groups_of(first.buckets, first.wiring.buckets))
    patterns = len(schedule) * fock.dimension(groups, schedule.photons)
    if schedule.kind.whole_chip and points * patterns > _MAX_PATTERNS:
        raise InputError(
            f"{points:,} points with {patterns:,} click patterns each are too many; the limit is "
            f"{_MAX_PATTERNS:,} in all"
        )
    return replace(first, scan=ScanProgram(experiment, table))


def compile_points(
    program: Program, settings_of: Callable[[Program], DeferredSettings], progress: StageProgress
) -> Program:
    """`program` with settings for each point of its phase, from the compiler `settings_of`.

    All are compiled now, so that the chip has accepted them before anything moves.
    """
    scan, size = program.scan, len(program.schedule)
    assert scan is not None
    points = [at_point(scan.experiment, point) for point in range(program.points)]
    by_point: list[Sequence[Setting]] = []
    if program.schedule.kind.whole_chip:
        together = replace(program, schedule=_of_all_points(program.schedule, points))
        settings = settings_of(together).compile_all(progress)
        by_point += [settings[first : first + size] for first in range(0, len(settings), size)]
    else:
        for point, alone in enumerate(points):
            stage = within(progress, f"point {point} of {len(points)}")
            by_point.append(settings_of(replace(program, experiment=alone)).compile_all(stage))
    return replace(program, settings=by_point[0], scan=replace(scan, settings=by_point))


def _of_all_points(first: Schedule, points: list[Experiment]) -> Schedule:
    """The unitaries of all the `points` as one schedule, since a batch compiles much faster."""
    matrices = np.concatenate([schedule_at_point(first, alone).unitaries() for alone in points])
    labels = np.indices((len(points), len(first))).reshape(2, -1).T
    joined = unitaries(matrices, first.photons, first.buckets)
    return replace(joined, label_names=("point", *first.label_names), labels=labels)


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
    chip_s = rounds * chip.moving_time_s(list(program.settings)) + program.extra_settling_s
    return float(passes * sweep_s + chip_s)
