"""The simulated delay and attenuator, against closed forms, permanents and brute force."""

import itertools
import math

import numpy as np
import pytest

from drivers import ConfigError, Exposure, Setup, Wiring
from labctl import Experiment, InputError
from labctl.bench.bench import build_bench, load_bench
from labctl.experiment import build_schedule
from labctl.files.settings import Document
from labctl.program.compiling import compile_program
from labctl.program.wiring import wire
from sim_backend.actuators.delay import delays_of
from sim_backend.source.numbers import absorbed_outcomes, absorbed_photons
from sim_backend.source.source import SimulatedSource, SourceConfig
from tests.support.actuators import bench_with
from tests.support.builders import haar, pairs
from tests.support.internal_modes import fock_law, root, source_law
from tests.support.pulses import assert_same_law

STAGE = {"driver": "sim-delay", "limits": [-10, 10]}
# A stage that goes exactly where it is sent, with the dip at 0.
PERFECT = STAGE | {"centre_ps": 0, "screw_error_ps": 0}
SPLITTER = np.array([[1, 1], [1, -1]]) / math.sqrt(2)
UNEQUAL = {"visibility": [[1, 0.7], [0.7, 1]], "transmission": [0.9, 0.5]}
TWO_CHANNELS = [{"channels": [1, 2], "kind": "number"}, {"channels": [3, 4], "kind": "number"}]
SENSORS = {
    "driver": "sim-tes",
    "buckets": [{"thresholds": [0.5, 1.5]}] * 2,
    "truth": [{"noise": 0.02, "escape": 0, "background": 0}] * 2,
}
DETECTORS = {
    "buckets": {"driver": "sim-buckets"},
    "clicks": {"driver": "sim-clicks", "buckets": [{"channels": [1]}, {"channels": [2]}]},
    "numbers": {"driver": "sim-clicks", "buckets": TWO_CHANNELS},
    "tags": {"driver": "sim-tags", "buckets": TWO_CHANNELS, "sync_channel": 9},
    "sensors": SENSORS,
    "sensors, pulse by pulse": SENSORS | {"pulse_by_pulse": True},
}


def overlap(delay_ps):
    """Of the default packets."""
    return math.exp(-math.pi * (delay_ps / 1.9) ** 2 / 2)


def behind(unitary, detector, **actuators):
    """A bench whose chip applies `unitary` to a photon in each of two inputs."""
    circuit = {"schedule": "unitaries", "unitaries": [pairs(unitary)]}
    wanted = Experiment(modes=2, photons=2, shots=1, preparation={"fock": [1, 1]}, **circuit)
    tables = {"chip": {"driver": "sim-mesh"}, "detector": detector, "actuators": actuators}
    bench = build_bench(Document("test", tables), "test")
    program = compile_program(wanted, build_schedule(wanted), bench, wire(bench, wanted))
    bench.chip.apply(program.settings[0])
    return bench


def exact_law(bench):
    return dict(zip(bench.detector.outcomes, bench.detector.probabilities((0,)), strict=True))


def assert_equal_laws(found, wanted, tolerance=1e-10):
    assert max(abs(found.get(k, 0) - wanted.get(k, 0)) for k in {*found, *wanted}) < tolerance


@pytest.mark.parametrize("packet", ["gaussian", "exponential", "rectangular-spectrum"])
def test_the_dip_has_the_true_centre_width_and_visibility(packet):
    fine = {"packet": packet, "step_ps": 1e-9, "screw_error_ps": 0, "specimen": 3}
    detector = {"driver": "sim-buckets", "source": {"visibility": 0.9}}
    bench = behind(SPLITTER, detector, delay=STAGE | fine)
    stage = bench.actuator("delay")
    for widths, depth in ((0, 0.9), (-0.5, 0.45), (0.5, 0.45), (1e4, 0)):
        stage.move(stage.true_centre + widths * stage.true_fwhm)
        assert exact_law(bench)[1, 1] == pytest.approx((1 - depth) / 2, abs=1e-8)


@pytest.mark.parametrize("detector", DETECTORS)
def test_every_detector_follows_the_stage_and_the_attenuator(detector):
    table = DETECTORS[detector] | {"source": {"pulse_rate_hz": 1e5}}
    bench = behind(SPLITTER, table, delay=PERFECT, dimmer={"driver": "sim-attenuator"})
    for delay_ps, share in ((0, 1), (0.8, 1), (-5, 1), (-5, 0.5), (0.4, 0.5)):
        bench.actuator("delay").move(delay_ps)
        bench.actuator("dimmer").move(share)
        coincidences = bench.detector.count(Exposure(2, 0.2)).histogram.get((1, 1), 0)
        mean = 20_000 * share**2 * (1 - overlap(delay_ps) ** 2) / 2
        assert abs(coincidences - mean) <= 4 * math.sqrt(mean)


@pytest.mark.parametrize(
    "source",
    [
        {"visibility": 0.7, "transmission": 0.6, "extra_photon": 0.1},
        UNEQUAL | {"kind": "dot", "g2": 0.2, "separate_fibres": True},
        UNEQUAL | {"kind": "pair", "pair_probability": 0.01},
        UNEQUAL | {"kind": "heralded", "pair_probability": 0.01, "herald_efficiency": 0.9},
    ],
)
def test_every_source_loses_visibility_as_brute_force_says(source):
    unitary = haar(2, 5)
    bench = behind(unitary, {"driver": "sim-buckets", "source": source}, delay=PERFECT)
    bench.actuator("delay").move(0.8)
    wanted = source_law(unitary, [0, 1], source | {"visibility": 0.7 * overlap(0.8) ** 2})
    # The brute force leaves out pulses of over five photons.
    assert_equal_laws(exact_law(bench), wanted, 2e-6 if "pair_probability" in source else 1e-10)
    assert_same_law(bench.detector.count(Exposure(2, 1)).histogram, wanted)


def delayed_law(state, transfer, moves, **source):
    """The photons at each output of `transfer`, with the stages {photon: delay} moved."""
    modes = len(transfer)
    photons = sum(state.get("fock", [2]))
    ports = tuple((m,) for m in range(modes))
    setup = Setup(Wiring(tuple(range(modes)), ports), photons, state)
    bench = bench_with(**{f"d{photon}": PERFECT | {"photon": photon} for photon in moves})
    for photon, delay_ps in moves.items():
        bench.actuator(f"d{photon}").move(delay_ps)
    emitter = SimulatedSource(SourceConfig(**source), setup)
    emitter.delays = delays_of(bench.all_devices, setup)
    chances = absorbed_photons(emitter, transfer, ports, [1] * modes)
    return dict(zip(map(tuple, absorbed_outcomes(emitter, modes).tolist()), chances, strict=True))


@pytest.mark.parametrize(
    ("fock", "moves", "delays_ps", "visibility"),
    [
        ([1, 0, 1], {1: 0.7}, [0, 0.7], 1),
        ([1, 1, 1], {1: 0.7}, [0, 0.7, 0], 0.8),
        ([1, 1, 1], {1: 0.7, 2: -0.4}, [0, 0.7, -0.4], 1),
        ([2, 0, 1], {1: 0.7}, [0.7, 0.7, 0], 1),
        ([1, 2, 1], {3: 1.1}, [0, 0, 0, 1.1], 1),
    ],
)
def test_a_fock_state_is_delayed_before_its_unitary(fock, moves, delays_ps, visibility):
    prepared, transfer = haar(3, 1), haar(3, 2)
    state = {"fock": fock, "unitary": pairs(prepared)}
    found = delayed_law(state, transfer, moves, visibility=visibility)
    gram = np.array([[overlap(a - b) for a in delays_ps] for b in delays_ps])
    gram *= np.where(np.eye(len(gram)), 1, math.sqrt(visibility))
    inputs = np.repeat(range(3), fock)
    assert_equal_laws(found, fock_law(transfer @ prepared, [0, 1, 2], inputs, root(gram)), 1e-7)


def test_a_far_photon_adds_to_the_permanents_of_the_others_in_probability():
    unitary = haar(3, 4)
    found = delayed_law({"fock": [1, 1, 1]}, unitary, {1: 10})
    wanted = 0
    for alone in range(3):
        others = [out for out in range(3) if out != alone]
        permanent = sum(unitary[a, 0] * unitary[b, 2] for a, b in itertools.permutations(others))
        wanted += abs(unitary[alone, 1] * permanent) ** 2
    assert found[1, 1, 1] == pytest.approx(wanted)


def test_any_other_state_loses_the_coherence_of_the_delayed_input():
    noon = {"amplitudes": {"2,0": [1, 0], "0,2": [-1, 0]}}
    found = delayed_law(noon, SPLITTER, {1: 0.9})
    assert found[1, 1] == pytest.approx((1 + overlap(0.9) ** 2) / 2)


@pytest.mark.parametrize(
    ("fock", "cause"), [([1, 0], "photon 1, .* has only 1"), ([0, 2], "are in one input")]
)
def test_a_state_that_cannot_be_delayed_is_refused_only_for_a_move(fock, cause):
    bench = bench_with(delay=STAGE)
    stage = bench.actuator("delay")
    stage.move(3.0)
    bench.prepare(Setup(Wiring((0, 1), ((0,), (1,))), sum(fock), {"fock": fock}))
    assert bench.detector.count(Exposure(sum(fock), 1, events=10)).accepted(sum(fock)) == 10
    for call in (stage.require_movable, lambda: stage.move(1.0)):
        with pytest.raises(ConfigError, match=cause):
            call()
    assert stage.position() == pytest.approx(3, abs=0.01)


def test_an_unmoved_stage_changes_no_probability_in_its_last_bit():
    detector = {"driver": "sim-buckets", "source": {"kind": "dot", "g2": 0.1, "visibility": 0.9}}
    with_stage, without = behind(haar(2, 1), detector, delay=STAGE), behind(haar(2, 1), detector)
    assert exact_law(with_stage) == exact_law(without)


def test_the_encoder_reads_the_screws_error_and_the_path_does_not_matter():
    bench = bench_with(delay=STAGE)
    stage, errors = bench.actuator("delay"), {}
    values = np.linspace(-5, 5, 97).tolist()
    for value in values + values[::-1]:
        stage.move(value)
        true_ps = stage.true_centre + stage.delay_ps
        assert errors.setdefault(value, true_ps - value) == true_ps - value
        assert abs(stage.position() - true_ps) <= 0.0001001
    assert 0.0025 < np.abs(list(errors.values())).max() <= 0.0035
    assert bench.chip.now() == pytest.approx((25 + stage.true_centre) / 10, abs=0.01)


def test_backlash_leaves_the_carriage_behind_in_either_direction():
    stage = bench_with(delay=PERFECT | {"backlash_ps": 0.2}).actuator("delay")
    for value, reached in ((1, 0.9), (0.9, 0.9), (0.5, 0.6), (2, 1.9)):
        stage.move(value)
        assert stage.position() == pytest.approx(reached)


@pytest.mark.parametrize("kind", ["ideal", "realistic", "lab", "outside", "vendor", "tes"])
def test_each_preset_has_a_dip_of_its_own(kind):
    stages = [load_bench(f"sim:{kind}:{specimen}").actuator("delay") for specimen in range(3)]
    assert len({stage.true_centre for stage in stages}) == 3
    assert all(0 < abs(s.true_centre) < 0.5 and 1.5 < s.true_fwhm < 2 for s in stages)


def test_impossible_tables_are_refused():
    with pytest.raises(ConfigError, match="all need the same packet"):
        bench_with(a=STAGE, b=STAGE | {"photon": 2, "packet": "exponential"})
    with pytest.raises(InputError, match="from 0 to 1"):
        bench_with(dimmer={"driver": "sim-attenuator", "limits": [0, 2]})
