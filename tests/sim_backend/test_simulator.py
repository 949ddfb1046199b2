import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from drivers import Exposure
from labctl import Experiment
from labctl.bench.bench import build_bench
from labctl.experiment import build_schedule
from labctl.files.settings import Document
from labctl.program.compiling import compile_program
from labctl.program.wiring import wire
from sim_backend.source.statistics import bucket_effects, outcome_probabilities
from tests.support.builders import experiment, haar, n_b_by_permanents, reference


def program_for(wanted, chip=(), detector=(), **tables):
    tables["chip"] = {"driver": "sim-mesh", **dict(chip)}
    tables["detector"] = {"driver": "sim-buckets", **dict(detector)}
    bench = build_bench(Document("test", tables), "test")
    return compile_program(wanted, build_schedule(wanted), bench, wire(bench, wanted))


def p_n_b(program, seed=(0,)):
    detector, photons = program.bench.detector, program.experiment.photons
    rows = []
    for setting in program.settings:
        program.bench.chip.apply(setting)
        chances = dict(zip(detector.outcomes, detector.probabilities(seed), strict=True))
        rows.append([chances[photons - n, n] for n in range(photons + 1)])
    return np.array(rows)


@pytest.mark.parametrize("name", ["m3n2", "m5n3"])
def test_probabilities_match_the_reference_tables(name):
    known = reference(name)
    state = {"amplitudes": known["amplitudes"]}
    program = program_for(
        Experiment(modes=known["modes"], photons=known["photons"], shots=1, state=state)
    )
    assert program.schedule.labels.tolist() == [row[:4] for row in known["p_n_b"]]
    assert np.abs(p_n_b(program) - [row[4] for row in known["p_n_b"]]).max() < 1e-10


@given(st.integers(2, 3), st.integers(1, 4), st.integers(0, 10**6), st.floats(0, 1))
def test_a_lossy_network_matches_permanents(modes, photons, seed, white):
    state = experiment(modes, photons, seed, white).target()
    transfer = (np.linspace(0.6, 1, 4)[:, None] * haar(4, seed))[:, :modes]
    found = outcome_probabilities(state, bucket_effects(transfer[None], ((0, 2), (1, 3))))[0]
    lossless = outcome_probabilities(state, bucket_effects(transfer[None], ((0, 2), (1, 3)))[:, :2])
    assert np.isclose(found.sum(), 1)
    assert np.allclose(lossless[0], n_b_by_permanents(state, transfer, [1, 3]))


def test_a_larger_chip_with_a_port_map_gives_the_same_statistics():
    ports = {"inputs": [7, 2, 4], "bucket_a": [8, 0, 3, 4], "bucket_b": [1, 6, 5]}
    mapped = program_for(experiment(shots=1), {"modes": 9}, ports=ports)
    assert len(mapped.settings[0].theta) == 36
    assert np.allclose(p_n_b(mapped), p_n_b(program_for(experiment(shots=1))), atol=1e-12)


@pytest.mark.parametrize(("drawn", "same"), [("once", True), ("per-configuration", False)])
def test_mesh_errors_are_drawn_once_or_for_each_configuration(drawn, same):
    noisy = program_for(experiment(shots=1), {"theta_noise_rad": 0.1, "noise_drawn": drawn})
    assert np.allclose(p_n_b(noisy, (1,)), p_n_b(noisy, (2,))) == same
    assert np.abs(p_n_b(noisy) - p_n_b(program_for(experiment(shots=1)))).max() > 0.01


def test_lost_photons_are_counted_at_any_number_of_shots():
    buckets = [{"efficiency": 0.5}] * 2
    program = program_for(experiment(shots=1), detector={"buckets": buckets})
    counts = program.bench.detector.count(Exposure(2, 1e9, 10**11))
    assert counts.accepted(2) == 10**11
    assert counts.accepted(1) / 10**11 == pytest.approx(2, rel=1e-4)
    assert counts.seconds == pytest.approx(4e5, rel=1e-4)
    assert sum(program.bench.detector.count(Exposure(2, 0.5)).histogram.values()) == 500_000
