"""How much of a schedule is compiled before its run may start, and why."""

import numpy as np
import pytest

from calibration.chip.background import HeaterBackgroundCompiler
from drivers import LimitError
from labctl import Experiment
from labctl.api.measurement.preparing import new_program
from labctl.bench.bench import load_bench
from labctl.errors import InputError
from labctl.experiment import build_schedule
from labctl.program import compiling
from labctl.program.early_start import sample_of
from tests.support.builders import experiment, haar, pairs
from tests.support.long_runs import CHUNK, WatchedCompiler, table_bench, use_small_chunks

STANDARD = experiment(schedule="standard", shots=100)


@pytest.fixture(autouse=True)
def _small_chunks(monkeypatch):
    use_small_chunks(monkeypatch)


def prepared(bench, wanted=STANDARD, seed=1, estimator=None):
    """The program of a new run, and the stages that the progress showed."""
    stages = set()
    program, _ = new_program(wanted, bench, estimator, seed, None, lambda s, *_: stages.add(s))
    return program, stages


def assert_waits(bench, reason, wanted=STANDARD):
    program, stages = prepared(bench, wanted)
    assert program.deferred is None and len(program.settings) == 48
    assert f"compiling all first, as {reason}" in stages


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_only_the_chunk_that_is_measured_first_is_compiled(seed):
    program, _ = prepared(table_bench(), experiment(shots=100, shuffle=True), seed)
    first = program.steps(seed)[0][1] // CHUNK * CHUNK
    ready = [i for i in range(48) if program.deferred.is_ready(i)]
    assert ready == list(range(first, first + CHUNK))


def test_a_short_schedule_is_compiled_whole_and_without_a_sample(monkeypatch):
    compiler = WatchedCompiler(monkeypatch)
    program, stages = prepared(table_bench(), experiment(schedule="compact", shots=100))
    assert program.deferred is None and sum(compiler.ahead) == len(program.schedule)
    assert "compiling" in stages


def test_a_chip_without_a_background_compiler_sees_the_whole_schedule_first(monkeypatch):
    monkeypatch.setattr(compiling, "_CHUNK", CHUNK)
    program, stages = prepared(load_bench("sim:ideal"))
    assert program.deferred is None and len(program.settings) == 48
    assert "compiling" in stages


def test_a_dead_heater_is_a_reason_to_wait():
    bench = table_bench(chip={"max_error": 1}, model=lambda _: {"dead": [29], "held": [29]})
    assert_waits(bench, "the chip has dead heaters")


def test_heaters_short_of_a_turn_are_a_reason_to_wait():
    assert_waits(table_bench(limits={"max_voltage_v": 7.2}), "some heaters cannot reach 2 pi")


def test_a_layout_that_is_not_surely_universal_is_a_reason_to_wait(monkeypatch):
    bench = table_bench()
    monkeypatch.setattr(type(bench.chip.layout), "is_universal", property(lambda _: False))
    assert_waits(bench, "the layout may not be universal")


def test_a_total_power_near_its_limit_is_a_reason_to_wait():
    program, _ = prepared(table_bench())
    largest_mw = max(setting.power_mw.sum() for setting in program.settings)
    bench = table_bench(limits={"max_total_power_mw": 1.1 * largest_mw})
    assert_waits(bench, "the total power is near its limit")


def test_errors_near_their_limit_are_a_reason_to_wait():
    """These couplers make 46 of the 48 settings exactly, and miss the other two by 0.08."""
    bench = table_bench(model=lambda _: {"coupler_rad": np.full(30, 0.1)})
    assert_waits(bench, "some errors are near max_error")


def test_a_precision_is_forecast_from_every_setting():
    assert_waits(table_bench(), "the precision's forecast needs them", experiment(precision=0.05))


def test_a_refused_sample_leaves_the_decision_to_the_real_settings(monkeypatch):
    real = HeaterBackgroundCompiler.compile_unitaries

    def refusing_the_sample(compiler, targets, wiring):
        if len(targets) > CHUNK:
            raise LimitError("out of reach")
        return real(compiler, targets, wiring)

    monkeypatch.setattr(HeaterBackgroundCompiler, "compile_unitaries", refusing_the_sample)
    assert_waits(table_bench(), "a sample was refused")


def test_a_limit_that_binds_still_refuses_the_run_before_it_starts():
    with pytest.raises(LimitError, match="over max_total_power_mw = 100"):
        prepared(table_bench(limits={"max_total_power_mw": 100}))


def test_an_unsuitable_estimator_is_refused_before_anything_is_compiled(monkeypatch):
    compiler = WatchedCompiler(monkeypatch)
    with pytest.raises(InputError, match="no estimator is named"):
        prepared(table_bench(), estimator="guess")
    assert not compiler.ahead


def test_later_settings_keep_to_the_limits_as_they_were_before_the_survey():
    expected = prepared(table_bench())[0].settings[47]
    bench = table_bench()
    program, _ = prepared(bench)
    envelope = bench.chip.bank.envelope
    envelope.excess = np.full(30, 3.0)
    assert np.any(expected.drive > envelope.ceiling)
    assert np.array_equal(program.settings[47].drive, expected.drive)
    assert program.deferred.reason_to_wait() == "some resistances have changed"


def test_the_sample_is_spread_and_finds_the_permutations_among_random_matrices():
    matrices = [haar(6, seed) for seed in range(120)]
    matrices[37], matrices[85] = np.eye(6)[::-1], np.eye(6)[[1, 0, 3, 2, 5, 4]]
    given = {"unitaries": [pairs(matrix) for matrix in matrices], "state": {"fock": [1] + [0] * 5}}
    wanted = Experiment(modes=6, photons=1, schedule="unitaries", shots=1, **given)
    sample = sample_of(build_schedule(wanted))
    assert {37, 85} <= set(sample) and len(sample) <= 16
    assert set(sample // 10) == set(range(12))


def test_the_chunks_are_those_with_which_releases_stored_their_runs(monkeypatch):
    monkeypatch.undo()
    sizes = [compiling.chunk_size(modes, is_calibrated=True) for modes in (6, 8, 14, 24, 64)]
    assert sizes == [1024, 488, 91, 18, 4]
    assert compiling.chunk_size(24, is_calibrated=False) == 1024
