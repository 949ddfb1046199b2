"""Telling a bench's devices about an experiment, and checking that it fits them."""

from drivers import ConfigError, Setup, Wiring
from labctl.bench.bench import Bench
from labctl.bench.wiring import require_fit
from labctl.experiment import (
    Experiment,
    kind_of,
    require_runnable,
)
from labctl.physics.fock import MAX_MODES, check_size
from labctl.program.whole_chip import whole_chip_wiring

# What a simulated source emits when the experiment does not say.
ANY_STATE = {"random": 0, "white": 1}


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
