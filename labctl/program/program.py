"""An experiment compiled for a bench. All of it is checked here, before anything moves."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from calibration.chip.compiler import equivalent_unitaries
from calibration.chip.targets import targets_for
from calibration.record import Calibration
from drivers import ConfigError, Setting, Setup, Wiring
from labctl.bench.bench import Bench
from labctl.bench.wiring import embed, require_fit
from labctl.errors import InputError
from labctl.experiment import (
    MAX_PASSES,
    Experiment,
    Preparation,
    build_schedule,
    fed_pattern,
    kind_of,
    require_runnable,
)
from labctl.known_errors import systematics_of
from labctl.physics.detection import Bucket, groups_of
from labctl.physics.fock import MAX_MODES, Array, check_size, dagger
from labctl.program.calibration_use import buckets_of, require_calibrated_ports
from labctl.program.whole_chip import whole_chip_settings, whole_chip_wiring, with_output_losses
from labctl.progress import StageProgress, no_progress
from labctl.reconstruct.analysis.patterns import require_no_estimator
from labctl.reconstruct.analysis.state import require_determined
from labctl.reconstruct.counts.levels import Record
from labctl.reconstruct.counts.systematics import Systematics
from labctl.reconstruct.data import Data
from labctl.reconstruct.estimators.table import choose_estimator, what_default_leaves_out
from labctl.schedules import Schedule
from labctl.schedules.unitaries import require_size

# At most this many configurations are compiled at once, which bounds the memory.
_CHUNK = 1024
# An analysis holds all of a run's rows in memory, and must fit on an ordinary lab PC.
_MAX_RUN_BYTES = 3e9
# On a heater chip, a chunk has this / modes^3 configurations, so that the progress bar keeps
# moving.
_HEATER_WORK = 250_000
# About the variance of an entry of rho_HW times the events, with the optimal schedule.
_USUAL_VARIANCE = 3.0
# What a simulated source emits when the experiment does not say.
ANY_STATE = {"random": 0, "white": 1}


@dataclass(frozen=True)
class Program:
    """A chip setting for each configuration of `schedule`."""

    experiment: Experiment
    schedule: Schedule
    bench: Bench
    wiring: Wiring
    settings: list[Setting]
    buckets: tuple[Bucket, ...]
    calibration: Calibration | None

    def shots(self, configuration: int, mean: int | None = None) -> int | None:
        """The accepted events wanted of a configuration in one pass, unless it goes by time.

        In a run to a precision, each pass has its own `mean` over the configurations.
        """
        shots: float | None = mean or self.experiment.shots
        if total := self.experiment.total_shots:
            shots = total / (len(self.schedule) * self.experiment.passes)
        return None if shots is None else max(1, round(shots * self.schedule.share[configuration]))

    def seconds(self, configuration: int) -> float:
        """The longest that a configuration is counted in one pass."""
        if self.experiment.exposure_s is None:
            return self.bench.file.acquisition.max_exposure_s
        return float(self.experiment.exposure_s * self.schedule.share[configuration])

    def systematics(self) -> Systematics:
        """What an analysis will know of the bench's errors."""
        kind, probe = self.bench.file.source.kind, self.bench.settings().get("probe")
        return systematics_of(
            self.experiment, self.buckets, self.wiring, self.calibration, kind, probe
        )

    def data(self) -> Data:
        """What an estimator will know of the run, except for the counts."""
        records = [
            Record(0, i, {}, transfer=setting.transfer, power_mw=setting.power_mw)
            for i, setting in enumerate(self.settings)
        ]
        ports = self.wiring.buckets
        return Data.gather(self.schedule, records, self.buckets, ports, self.systematics())

    def require_estimator(self, name: str | None = None) -> None:
        """Refuse an estimator that could not analyse the run, or a default that would be wrong."""
        if self.schedule.kind.whole_chip:
            require_no_estimator(name)
            return
        data = self.data()
        choose_estimator(name, data)
        if name is not None or (reason := what_default_leaves_out(data)) is None:
            return
        remedy = 'Try schedule = "compact", or fewer modes or photons'
        if not data.is_merged and self.experiment.preparation is None:
            remedy = "Merge each bucket's light, or make the state in the mesh with [preparation]"
        raise InputError(
            f"labctl could not analyse this run correctly: {reason}. {remedy}. To measure it "
            "anyway, give `labctl run` an --estimator; its result will carry a warning"
        )

    def steps(self, seed: int, passes: int | None = None) -> list[tuple[int, int]]:
        """(pass, configuration) in the order of measurement. More `passes` only add to it."""
        rng = np.random.default_rng([0, seed])
        is_shuffled = self.experiment.shuffle or self.experiment.precision is not None
        order = rng.permutation if is_shuffled else np.arange
        repeats = range(passes or self.experiment.passes)
        return [(repeat, int(i)) for repeat in repeats for i in order(len(self.schedule))]


def wire(bench: Bench, experiment: Experiment, emits: dict[str, int] | None = None) -> Wiring:
    """Tell the devices of `bench` about `experiment`, and check that it fits them.

    `emits` is the [state] table for a simulated source, if the experiment has none.
    """
    require_runnable(experiment)
    state = experiment.source_state()
    with bench.blamed():
        bench.detector.require_thresholds()
        if kind_of(experiment).whole_chip:
            wiring = whole_chip_wiring(bench, experiment.modes)
        else:
            wiring = _wiring(bench, experiment.modes, kind_of(experiment).bucket_per_mode)
        if state is not None and state.fock is not None:
            wiring = bench.file.source.placed(wiring, state.fock)
    emitted = state.model_dump(exclude_none=True) if state else emits
    _prepare(bench, Setup(wiring, experiment.photons, emitted), experiment.schedule)
    return wiring


def wire_for_testing(bench: Bench, photons: int) -> Wiring:
    """`wire` for the widest experiment that the bench takes, when no state is being measured."""
    ports, source, buckets = bench.file.ports, bench.file.source, bench.detector.describe_buckets()
    direct = len(buckets) > 2
    lists = [ports.inputs, ports.bucket_a, ports.bucket_b, *(b.outputs for b in buckets)]
    listed = [len(given) for given in lists if given]
    widest = len(buckets) if direct else min([(bench.chip.modes or 6) // 2, *listed])
    modes = min(widest, MAX_MODES)
    check_size(max(modes, 2), photons)
    with bench.blamed():
        wiring = _wiring(bench, modes, direct)
        if fed := source.pattern(photons):
            if len(fed) > modes:
                raise ConfigError(f"source.inputs has {len(fed)} inputs, for {modes} modes")
            wiring = source.placed(wiring, fed + [0] * (modes - len(fed)))
    setup = Setup(wiring, photons, {"fock": source.fock(wiring, photons)})
    _prepare(bench, setup, "direct" if direct else "compact")
    return wiring


def _wiring(bench: Bench, modes: int, direct: bool) -> Wiring:
    return bench.file.ports.wiring(modes, direct, bench.detector.describe_buckets())


def _prepare(bench: Bench, setup: Setup, schedule: str) -> None:
    bench.prepare(setup)
    with bench.blamed():
        require_fit(setup.wiring, bench.chip.modes)
        if len(bench.detector.response) != len(setup.wiring.buckets):
            raise ConfigError(
                f"the {schedule} schedule needs {len(setup.wiring.buckets)} buckets, "
                f"but the detector has {len(bench.detector.response)}"
            )


def event_rate_hz(bench: Bench) -> float | None:
    """The rate of accepted events on a wired bench, if it is stated or simulated."""
    return bench.file.acquisition.event_rate_hz or bench.detector.event_rate_hz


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


def prepare_program(
    experiment: Experiment,
    bench: Bench,
    calibration: Calibration | None,
    rate_hz: float | None = None,
    emits: dict[str, int] | None = None,
    progress: StageProgress = no_progress,
    check: Callable[[Program], None] = lambda _: None,
    check_schedule: Callable[[Schedule], None] = lambda _: None,
) -> Program:
    """Wire `bench`, choose the schedule of `experiment` for it, and compile.

    Args:
        calibration: The chip's, or None if it needs none.
        rate_hz: The rate of accepted events, if not the bench's own.
        emits: As for `wire`.
        progress: Follows the search for the schedule, and then the compiling.
        check: May refuse the program. Compiling can take minutes, so it first sees one whose
            settings are blank.
        check_schedule: May refuse the schedule, before anything is compiled.
    """
    wiring = wire(bench, experiment, emits)
    share = settling_ratio(experiment, bench, rate_hz or event_rate_hz(bench))
    schedule = build_schedule(
        experiment, share, input_transmissions(experiment, wiring, calibration), progress
    )
    check_schedule(schedule)
    if experiment.passes > (most := most_passes(schedule, bench)):
        raise InputError(
            f"{experiment.passes} passes of {len(schedule):,} configurations would take over "
            f"{_MAX_RUN_BYTES / 1e9:g} GB to analyse; on this chip, give at most {most}"
        )
    buckets = buckets_of(bench, wiring, calibration)
    if calibration is not None or not all(bucket.is_merged for bucket in buckets):
        blank = Setting(np.zeros(0), np.zeros(0), transfer=np.zeros((0, schedule.modes)))
        settings = [blank] * len(schedule)
        check(Program(experiment, schedule, bench, wiring, settings, buckets, calibration))
    program = compile_program(experiment, schedule, bench, wiring, calibration, progress)
    check(program)
    return program


def most_passes(schedule: Schedule, bench: Bench) -> int:
    """The most passes whose stored rows an analysis can hold in `_MAX_RUN_BYTES`.

    A row is taken as 4000 bytes plus arrays of about modes^2 floats: one for the cells' angles,
    and two more on a heater chip.
    """
    arrays = 1 if bench.chip.calibration_hooks.name() is None else 3
    row_bytes = 4000 + arrays * 8 * bench.chip.modes**2
    return min(max(int(_MAX_RUN_BYTES / (row_bytes * len(schedule))), 1), MAX_PASSES)


def compile_program(
    experiment: Experiment,
    schedule: Schedule,
    bench: Bench,
    wiring: Wiring,
    calibration: Calibration | None = None,
    progress: StageProgress = no_progress,
) -> Program:
    """Decompose every configuration of `schedule`, and let the chip turn it into a setting.

    Args:
        wiring: What `wire` returned for this `bench` and `experiment`.
        calibration, progress: As for `prepare_program`.
    """
    lengths = (experiment.shots, experiment.total_shots, experiment.exposure_s)
    if not (any(lengths) or experiment.precision):
        raise InputError(
            "the experiment must say how long to count: give precision, shots, total_shots or "
            "exposure_s"
        )
    buckets = buckets_of(bench, wiring, calibration)
    if schedule.kind.whole_chip:
        schedule = replace(schedule, buckets=len(buckets))
        require_size(schedule, len(groups_of(buckets, wiring.buckets)))
        lit = np.flatnonzero(fed_pattern(experiment)).tolist()
        buckets, settings = with_output_losses(buckets, calibration), []
        with bench.blamed():
            for part in _chunks(len(schedule), bench.chip.modes, calibration is not None, progress):
                unitaries = schedule.unitaries(part)
                settings += whole_chip_settings(bench, unitaries, lit, wiring, buckets)
        return Program(experiment, schedule, bench, wiring, settings, buckets, calibration)
    with bench.blamed():
        if calibration is not None:
            require_calibrated_ports(calibration.model, experiment, wiring, buckets)
        chip = bench.chip
        parts = _chunks(len(schedule), chip.modes, calibration is not None, progress)
        settings = settings_of(
            schedule,
            experiment.preparation,
            chip.compile_unitaries,
            chip.modes,
            wiring,
            buckets,
            parts,
        )
    require_determined(schedule, buckets)
    return Program(experiment, schedule, bench, wiring, settings, buckets, calibration)


def _chunks(
    count: int, chip_modes: int, has_heaters: bool, progress: StageProgress
) -> Iterator[slice]:
    """The configurations in slices that each take seconds, and little memory."""
    size = min(_CHUNK, max(_HEATER_WORK // chip_modes**3, 4)) if has_heaters else _CHUNK
    for start in range(0, count, size):
        progress("compiling", start, count)
        yield slice(start, start + size)
    progress("compiling", count, count)


def settings_of(
    schedule: Schedule,
    preparation: Preparation | None,
    compiled: Callable[[list[Setting], Wiring], list[Setting]],
    chip_modes: int,
    wiring: Wiring,
    buckets: tuple[Bucket, ...],
    parts: Iterable[slice] = (slice(0, None),),
) -> list[Setting]:
    """A setting for each configuration of `schedule`.

    Args:
        preparation: The state that the same mesh makes first, if any. Only its lit inputs are
            compiled.
        compiled: A function like `Chip.compile_unitaries`.
        chip_modes, wiring, buckets: The chip's size, its ports in use, and the detectors on them.
        parts: The slices of the schedule to compile at once.
    """
    lit = preparation.lit_modes if preparation else list(range(schedule.modes))
    lit_wiring = replace(wiring, inputs=tuple(wiring.inputs[mode] for mode in lit))
    merged = all(bucket.is_merged for bucket in buckets)
    settings: list[Setting] = []
    for part in parts:
        unitaries = schedule.unitaries(part)
        if preparation:
            unitaries = with_preparation(unitaries, preparation.matrix())
        unitaries = embed(unitaries, wiring, chip_modes)
        if not merged:
            unitaries = with_random_rotations(unitaries, wiring, part.start)
        found = compiled(targets_for(unitaries), lit_wiring)
        wanted = unitaries[..., list(wiring.inputs)]
        if not merged:
            # Detectors on single outputs need the matrices, so take an uncalibrated chip as ideal.
            found = [
                replace(s, transfer=matrix[:, lit]) if s.transfer is None else s
                for s, matrix in zip(found, wanted, strict=True)
            ]
        if preparation and all(setting.transfer is not None for setting in found):
            found = _from_prepared_state(found, wanted, wiring, lit, preparation.matrix())
        settings += found
    return settings


def with_random_rotations(unitaries: Array, wiring: Wiring, seed: int) -> Array:
    """Each of `unitaries` with a rotation of its own within each bucket.

    The schedules often send a whole mode to one output, where a click detector never counts two
    photons. A rotation leaves the buckets' light as it is, and spreads it over their detectors.
    """
    rng = np.random.default_rng([6, seed])
    return np.concatenate(
        [equivalent_unitaries(unitary[None], wiring, rng) for unitary in unitaries]
    )


def with_preparation(unitaries: Array, preparation: Array) -> Array:
    """T (U (+) 1), for each of the schedule's `unitaries` T and the `preparation` U (M, M)."""
    modes, prepared = len(preparation), unitaries.astype(complex)
    prepared[..., :modes] = unitaries[..., :modes] @ preparation
    return prepared


def _from_prepared_state(
    settings: list[Setting], wanted: Array, wiring: Wiring, lit: list[int], preparation: Array
) -> list[Setting]:
    """`settings`, with transfer matrices that start at the prepared state: T' U^dagger.

    U is the `preparation`. The `lit` columns of T' are those that the chip has predicted, each
    divided by its rms length, since a loss at an input does not change a Fock state. No photon
    meets the other columns, so any values describe the run equally well. They come from `wanted`
    (configurations, outputs, M), rotated within each bucket of `wiring` as the compiler rotated
    the lit ones. So each configuration stays the same measurement.
    """
    predicted = np.array([setting.transfer for setting in settings])
    outputs = [port for bucket in wiring.buckets for port in bucket]
    predicted /= np.sqrt(np.mean(np.sum(np.abs(predicted[:, outputs]) ** 2, axis=1), axis=0))
    whole = wanted.astype(complex)
    for ports in map(list, wiring.buckets):
        whole[:, ports] = _aligned(wanted[:, ports], predicted[:, ports], lit)
    whole[..., lit] = predicted
    transfers = whole @ dagger(preparation)
    return [replace(s, transfer=transfer) for s, transfer in zip(settings, transfers, strict=True)]


def _aligned(wanted: Array, predicted: Array, lit: list[int]) -> Array:
    """R `wanted`, with the unitary R that brings its `lit` columns nearest to `predicted`.

    This is the orthogonal Procrustes problem: R = U V^dagger, from the singular value
    decomposition predicted wanted_lit^dagger = U s V^dagger.
    """
    left, _, right = np.linalg.svd(predicted @ dagger(wanted[..., lit]))
    return np.asarray(left @ right @ wanted)
