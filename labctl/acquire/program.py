"""An experiment compiled for a bench. All of it is checked here, before anything moves."""

from dataclasses import dataclass

import numpy as np

from calibration import decompose
from calibration.record import Calibration
from drivers import ConfigError, Setting, Setup, Wiring
from labctl.acquire.bench import Bench
from labctl.acquire.calibrated import buckets_of
from labctl.acquire.ports import embed, require_fit
from labctl.errors import InputError
from labctl.experiment import Experiment, build_schedule
from labctl.files.settings import Document
from labctl.physics.detection import Bucket
from labctl.physics.fock import MAX_MODES
from labctl.reconstruct.analysis import require_determined
from labctl.schedules import Schedule

_CHUNK = 1024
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

    def shots(self, configuration: int) -> int | None:
        """The accepted events wanted of a configuration in one pass, unless it goes by time."""
        shots: float | None = self.experiment.shots
        if total := self.experiment.total_shots:
            shots = total / (len(self.schedule) * self.experiment.passes)
        return None if shots is None else max(1, round(shots * self.schedule.share[configuration]))

    def seconds(self, configuration: int) -> float:
        """The longest that a configuration is counted in one pass."""
        if self.experiment.exposure_s is None:
            return self.bench.file.acquisition.max_exposure_s
        return float(self.experiment.exposure_s * self.schedule.share[configuration])

    def steps(self, seed: int) -> list[tuple[int, int]]:
        """(pass, configuration) in the order of measurement."""
        rng = np.random.default_rng([0, seed])
        order = rng.permutation if self.experiment.shuffle else np.arange
        passes = range(self.experiment.passes)
        return [(repeat, int(i)) for repeat in passes for i in order(len(self.schedule))]


def wire(bench: Bench, experiment: Experiment, emits: dict[str, int] | None = None) -> Wiring:
    """Tell the bench's devices about `experiment`, and check that it fits them.

    A simulated source `emits` that state if the experiment has none.
    """
    state = experiment.state.model_dump(exclude_none=True) if experiment.state else emits
    with bench.blamed():
        wiring = bench.file.ports.wiring(experiment.modes, experiment.schedule == "direct")
    bench.prepare(Setup(wiring, experiment.photons, state))
    with bench.blamed():
        require_fit(wiring, bench.chip.modes)
        if len(bench.detector.response) != len(wiring.buckets):
            raise ConfigError(
                f"the {experiment.schedule} schedule needs {len(wiring.buckets)} buckets, "
                f"but the detector has {len(bench.detector.response)}"
            )
    return wiring


def wire_for_testing(bench: Bench, photons: int) -> Wiring:
    """`wire` for the widest experiment that the bench takes, when no state is being measured."""
    ports, buckets = bench.file.ports, len(bench.detector.response)
    listed = [len(given) for given in (ports.inputs, ports.bucket_a, ports.bucket_b) if given]
    widest = buckets if buckets > 2 else min([(bench.chip.modes or 6) // 2, *listed])
    modes, schedule = min(max(widest, 2), MAX_MODES), "direct" if buckets > 2 else "compact"
    idle = {"modes": modes, "photons": photons, "schedule": schedule, "state": ANY_STATE}
    return wire(bench, Document("the test source", {}).check(Experiment, idle))


def event_rate_hz(bench: Bench) -> float | None:
    """The rate of accepted events on a wired bench, if it is stated or simulated."""
    return bench.file.acquisition.event_rate_hz or bench.detector.event_rate_hz


def moving_share(experiment: Experiment, bench: Bench, rate_hz: float | None) -> float:
    """One configuration's settling over a run's counting time, or 0 if that is not known.

    Shots or seconds for each configuration are reckoned on as many as the compact schedule has.
    """
    usual = (experiment.photons + 1) * (experiment.modes**2 - 1) / 2 * experiment.passes
    counting_s = usual * (experiment.exposure_s or 0)
    if rate_hz and not counting_s:
        counting_s = (experiment.total_shots or usual * (experiment.shots or 0)) / rate_hz
    return bench.chip.config.settle_s * experiment.passes / counting_s if counting_s else 0.0


def prepare_program(
    experiment: Experiment,
    bench: Bench,
    calibration: Calibration | None,
    rate_hz: float | None = None,
    emits: dict[str, int] | None = None,
) -> Program:
    """Wire the bench, choose the schedule for it, and compile."""
    wiring = wire(bench, experiment, emits)
    share = moving_share(experiment, bench, rate_hz or event_rate_hz(bench))
    schedule = build_schedule(experiment, share)
    return compile_program(experiment, schedule, bench, wiring, calibration)


def compile_program(
    experiment: Experiment,
    schedule: Schedule,
    bench: Bench,
    wiring: Wiring,
    calibration: Calibration | None = None,
) -> Program:
    """Decompose every configuration, and let the chip turn it into a setting."""
    if not (experiment.shots or experiment.total_shots or experiment.exposure_s):
        raise InputError(
            "the experiment must say how long to count: give shots, total_shots or exposure_s"
        )
    settings: list[Setting] = []
    for start in range(0, len(schedule), _CHUNK):
        unitaries = schedule.unitaries(slice(start, start + _CHUNK))
        mesh = decompose(embed(unitaries, wiring, bench.chip.modes))
        with bench.blamed():
            settings += bench.chip.compile(mesh.theta, mesh.phi, wiring)
    buckets = buckets_of(bench, wiring, calibration)
    require_determined(schedule, buckets)
    return Program(experiment, schedule, bench, wiring, settings, buckets, calibration)
