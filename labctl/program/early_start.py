"""Deciding whether a run may start counting before its last setting is compiled."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from drivers import LimitError
from labctl.physics.fock import Array
from labctl.program.deferred import DeferredSettings
from labctl.program.program import Program
from labctl.progress import StageProgress
from labctl.schedules import Schedule

# An early start takes a sample and one chunk, so it gains little on a schedule of two chunks.
_MOST_CHUNKS_OF_A_SHORT_SCHEDULE = 2
# The sample has a configuration from each of this many equal parts of the schedule. Each more
# delays the first count by one setting's compiling.
_SPREAD_SAMPLES = 12
# It also has this many of each kind of configuration that a chip finds hardest.
_HARD_SAMPLES = 2
# The matrices that are rated at once, which bounds the memory.
_RATED_AT_ONCE = 1024


def compile_all(program: Program, progress: StageProgress, reason: str | None = None) -> Program:
    """`program` with every setting compiled.

    `progress` follows that. It is told the `reason` if the run could otherwise start early.
    """
    if (deferred := program.deferred) is None:
        return program
    shown = reason if _could_start_early(deferred) else None
    return replace(program, settings=deferred.compile_all(progress, shown))


def compile_sample(program: Program, progress: StageProgress) -> Program:
    """`program` with a sample compiled; or every setting, unless the rest can wait for the run.

    They can wait if the schedule is long, and the chip sees no reason why it might refuse one.
    `progress` follows the work.
    """
    if (deferred := program.deferred) is None or not _could_start_early(deferred):
        return compile_all(program, progress)
    if reason := deferred.reason_to_wait():
        return compile_all(program, progress, reason)
    progress("compiling a sample", 0, 0)
    try:
        deferred.sample = deferred.compile(sample_of(program.schedule))
    except LimitError:
        # Within its own chunk a setting may come out otherwise, so only that can refuse the run.
        return compile_all(program, progress, "a sample was refused")
    return _unless_in_doubt(program, deferred, progress)


def compile_first(program: Program, order: Sequence[int], progress: StageProgress) -> Program:
    """`program` from `compile_sample`, ready to measure the first configuration in `order`.

    The chip judges that chunk too. `progress` follows the work.
    """
    if (deferred := program.deferred) is None:
        return program
    for number in deferred.missing_chunks(order[:1]):
        progress("compiling the first settings", 0, 0)
        deferred.chunk(number)
    return _unless_in_doubt(program, deferred, progress)


def for_time_estimate(program: Program) -> Program:
    """`program` from `compile_sample`, with the sample in turn in place of deferred settings.

    The ramps between them are like the run's. It must not be run, or forecast a precision.
    """
    if (deferred := program.deferred) is None:
        return program
    sample = deferred.sample
    return replace(program, settings=[sample[i % len(sample)] for i in range(len(deferred))])


def sample_of(schedule: Schedule) -> Array:
    """The indices of configurations from all over `schedule`, and of its hardest ones.

    Each is drawn within its own part, since even steps could fall in with the schedule's period.
    Imperfect couplers leak most where a matrix U needs cells that cross fully. That is where it
    keeps the light together, by sum |U_ij|^4, and where it moves it far, by sum |U_ij|^2 |i - j|.
    """
    indices, rng = np.arange(len(schedule)), np.random.default_rng(0)
    parts = np.array_split(indices, min(_SPREAD_SAMPLES, len(indices)))
    spread = [rng.choice(part) for part in parts]
    concentration, travel = np.zeros((2, len(schedule)))
    for start in indices[::_RATED_AT_ONCE]:
        part = slice(start, start + _RATED_AT_ONCE)
        shares = np.abs(schedule.unitaries(part)) ** 2
        ports = np.arange(shares.shape[-1])
        concentration[part] = np.sum(shares**2, axis=(1, 2))
        travel[part] = np.sum(shares * np.abs(ports[:, None] - ports), axis=(1, 2))
    hardest = [np.argsort(score)[-_HARD_SAMPLES:] for score in (concentration, travel)]
    return np.unique(np.concatenate([spread, *hardest]))


def _could_start_early(deferred: DeferredSettings) -> bool:
    is_long = len(deferred) > _MOST_CHUNKS_OF_A_SHORT_SCHEDULE * deferred.chunk_size
    return is_long and deferred.compiler is not None


def _unless_in_doubt(
    program: Program, deferred: DeferredSettings, progress: StageProgress
) -> Program:
    reason = deferred.reason_to_wait()
    return compile_all(program, progress, reason) if reason else program
