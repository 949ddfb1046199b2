"""Choosing an experiment's schedule for a bench, and compiling it. Nothing moves here."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from calibration.chip.reach import OutOfReachError
from calibration.record import Calibration
from drivers import LimitError, Setting, Wiring
from labctl.bench.bench import Bench
from labctl.bench.layout_words import lacks
from labctl.errors import InputError, first_few
from labctl.experiment import (
    Experiment,
    at_point,
    build_schedule,
    fed_pattern,
    kind_of,
)
from labctl.physics.detection import groups_of
from labctl.physics.fock import Array
from labctl.program.calibration_use import buckets_of, compiler_of, require_calibrated_ports
from labctl.program.deferred import DeferredSettings
from labctl.program.early_start import compile_all
from labctl.program.program import MAX_RUN_BYTES, Program, most_passes, most_rounds
from labctl.program.scanning import as_scan, compile_points, require_movable
from labctl.program.settings import settings_of
from labctl.program.whole_chip import whole_chip_settings, with_output_losses
from labctl.program.wiring import event_rate_hz, wire
from labctl.progress import StageProgress, no_progress
from labctl.reconstruct.analysis.state import require_determined
from labctl.schedules import Schedule
from labctl.schedules.unitaries import require_size

# At most this many configurations are compiled at once, which bounds the memory.
_CHUNK = 1024
# On a calibrated chip, a chunk has this / modes^3 configurations, so that the progress bar keeps
# moving.
_HEATER_WORK = 250_000
# About the variance of an entry of rho_HW times the events, with the optimal schedule.
_USUAL_VARIANCE = 3.0

# Compiles as much of a program as must be ready now; see `early_start`.
CompileNow = Callable[[Program, StageProgress], Program]


def prepare_program(
    experiment: Experiment,
    bench: Bench,
    calibration: Calibration | None,
    rate_hz: float | None = None,
    emits: dict[str, int] | None = None,
    progress: StageProgress = no_progress,
    check: Callable[[Program], None] = lambda _: None,
    check_schedule: Callable[[Schedule], None] = lambda _: None,
    compile_now: CompileNow = compile_all,
) -> Program:
    """Wire `bench`, choose the schedule of `experiment` for it, and compile.

    Args:
        calibration: The chip's, or None if it needs none.
        rate_hz: The rate of accepted events, if not the bench's own.
        emits: As for `wire`.
        progress: Follows the search for the schedule, and then the compiling.
        check: May refuse the program. Compiling can take minutes, so it first sees one whose
            settings are blank. It sees the real ones only if none is left deferred.
        check_schedule: May refuse the schedule, before anything is compiled.
        compile_now: Compiles the settings, or leaves them deferred.
    """
    first = at_point(experiment, 0)
    wiring = wire(bench, first, emits)
    require_movable(experiment, bench)
    share = settling_ratio(first, bench, rate_hz or event_rate_hz(bench))
    schedule = build_schedule(
        first, share, input_transmissions(first, wiring, calibration), progress
    )
    check_schedule(schedule)
    _require_few_rounds(experiment, schedule, bench)
    buckets = buckets_of(bench, wiring, calibration)
    if calibration is not None or not all(bucket.is_merged for bucket in buckets):
        blank = Setting(np.zeros(0), np.zeros(0), transfer=np.zeros((0, schedule.modes)))
        settings = [blank] * len(schedule)
        check(Program(first, schedule, bench, wiring, settings, buckets, calibration))
    program = compile_program(
        experiment, schedule, bench, wiring, calibration, progress, compile_now
    )
    if program.deferred is None:
        check(program)
    return program


def _require_few_rounds(experiment: Experiment, schedule: Schedule, bench: Bench) -> None:
    too_large = f"would take over {MAX_RUN_BYTES / 1e9:g} GB to analyse; on this chip, give at most"
    if experiment.scan is None:
        if experiment.passes > (most := most_passes(schedule, bench)):
            raise InputError(
                f"{experiment.passes} passes of {len(schedule):,} configurations {too_large} {most}"
            )
        return
    # A run to a precision starts with two passes.
    passes, points = 2 if experiment.precision else experiment.passes, len(experiment.scan.values)
    if passes * points > (most := most_rounds(schedule, bench)):
        raise InputError(
            f"{points:,} points of {len(schedule):,} configurations {too_large} {most:,} for the "
            "points times the passes"
        )


def settling_ratio(experiment: Experiment, bench: Bench, rate_hz: float | None) -> float:
    """The time for one reconfiguration over the run's counting time, or 0 if that is not known.

    It is the settle_s of the chip of `bench`, times the passes of `experiment`, over the counting
    time at the event rate `rate_hz`. The schedule is not chosen yet, so the number of
    configurations is taken from the compact one: (N + 1) (M^2 - 1) / 2.
    """
    exposures = (experiment.photons + 1) * (experiment.modes**2 - 1) / 2 * experiment.passes
    counting_s = exposures * (experiment.exposure_s or 0)
    if rate_hz and not counting_s:
        events = experiment.total_shots or exposures * (experiment.shots or 0)
        if experiment.precision:
            events = _USUAL_VARIANCE / experiment.precision**2
        counting_s = events / rate_hz
    return bench.chip.config.settle_s * experiment.passes / counting_s if counting_s else 0.0


def input_transmissions(
    experiment: Experiment, wiring: Wiring, calibration: Calibration | None
) -> Array | None:
    """The inputs' power transmissions (M,) with mean 1, if the schedule should undo them.

    They come from `calibration`, for the inputs of `wiring`. It is None if they are equal within
    0.1 %, or if `experiment` prepares its state on the chip, or cannot or will not undo them.
    """
    if calibration is None or experiment.preparation or not experiment.undo_input_losses:
        return None
    has_spare_outputs = calibration.model.modes >= 2 * experiment.modes and all(
        len(ports) == 1 for ports in wiring.buckets
    )
    if kind_of(experiment).bucket_per_mode and not has_spare_outputs:
        return None
    passed = np.abs(calibration.model.circuit.inputs[list(wiring.inputs)]) ** 2
    return np.asarray(passed / passed.mean()) if np.ptp(passed) > 1e-3 * passed.mean() else None


def compile_program(
    experiment: Experiment,
    schedule: Schedule,
    bench: Bench,
    wiring: Wiring,
    calibration: Calibration | None = None,
    progress: StageProgress = no_progress,
    compile_now: CompileNow = compile_all,
) -> Program:
    """Decompose every configuration of `schedule`, and let the chip turn it into a setting.

    Args:
        schedule, wiring: Those of `experiment` on this `bench`, or of a scan's first point.
        calibration, progress, compile_now: As for `prepare_program`.
    """
    lengths = (experiment.shots, experiment.total_shots, experiment.exposure_s)
    if not (any(lengths) or experiment.precision):
        raise InputError(
            "the experiment must say how long to count: give precision, shots, total_shots or "
            "exposure_s"
        )
    first, buckets = at_point(experiment, 0), buckets_of(bench, wiring, calibration)
    if schedule.kind.whole_chip:
        schedule = replace(schedule, buckets=len(buckets))
        require_size(schedule, len(groups_of(buckets, wiring.buckets)))
        buckets = with_output_losses(buckets, calibration)
    else:
        if calibration is not None:
            with bench.blamed():
                require_calibrated_ports(calibration.model, first, wiring, buckets)
        require_determined(schedule, buckets)
    program = Program(first, schedule, bench, wiring, [], buckets, calibration)
    if (scan := experiment.scan) is not None:
        program = as_scan(program, experiment, scan)
        if scan.phase_mode is not None:
            return compile_points(program, _deferred_settings, progress)
    return compile_now(replace(program, settings=_deferred_settings(program)), progress)


def _deferred_settings(program: Program) -> DeferredSettings:
    """The settings that `program` lacks, with none compiled yet."""
    experiment, schedule, bench = program.experiment, program.schedule, program.bench
    chip, wiring, buckets = bench.chip, program.wiring, program.buckets
    compiler = chip.calibration_hooks.background_compiler()
    in_background = compiler.compile_unitaries if compiler else None

    def settings_for(part: slice | Array) -> list[Setting]:
        with bench.blamed(), _naming_configurations(program, part):
            if schedule.kind.whole_chip:
                lit = np.flatnonzero(fed_pattern(experiment)).tolist()
                unitaries = schedule.unitaries(part)
                return whole_chip_settings(bench, unitaries, lit, wiring, buckets, in_background)
            compiled = in_background or compiler_of(bench, program.calibration)
            preparation = experiment.preparation
            return settings_of(schedule, preparation, compiled, chip.modes, wiring, buckets, part)

    size = chunk_size(chip.modes, is_calibrated=program.calibration is not None)
    return DeferredSettings(settings_for, len(schedule), size, compiler)


@contextmanager
def _naming_configurations(program: Program, part: slice | Array) -> Iterator[None]:
    """Say which configurations of `part` are out of the chip's reach, and what its layout lacks."""
    try:
        yield
    except OutOfReachError as error:
        schedule, calibration = program.schedule, program.calibration
        tried = np.arange(len(schedule))[part]
        names = first_few([schedule.describe(int(index)) for index in tried[error.targets]], 3)
        sentences = [f"{error}.", *(lacks(calibration.model.layout) if calibration else [])]
        sentences.append(f"Out of reach: {names}")
        if len(tried) < len(schedule):
            sentences[-1] += f", among {len(tried)} tried of all {len(schedule)}"
        raise LimitError(" ".join(sentences)) from error


def chunk_size(chip_modes: int, is_calibrated: bool) -> int:
    """How many configurations are compiled at once, so as to take seconds and little memory.

    A setting depends on its chunk. So with other sizes, a run that a release has stored would be
    resumed with other settings.
    """
    return min(_CHUNK, max(_HEATER_WORK // chip_modes**3, 4)) if is_calibrated else _CHUNK
