import os
import random
import time

import pytest

import labctl
from calibration.chip.heater_chip import HeaterChip
from labctl.bench.bench import build_bench
from labctl.files.settings import Document
from sim_backend.chip.instruments import SimulatedHeaters, SimulatedSwitch
from sim_backend.chip.mesh import SimulatedMesh
from sim_backend.detectors.buckets import SimulatedBuckets
from sim_backend.presets import realistic
from tests.support.builders import counts_of, experiment, experiment_file, spawn, wait_for, write

# The long version of the kill test: LABCTL_KILLS=100.
KILLS = int(os.environ.get("LABCTL_KILLS", "6"))
CALLS = {
    SimulatedHeaters: ["open", "write", "read", "set_limits", "check", "wait", "close"],
    SimulatedBuckets: ["open", "count", "close"],
    SimulatedSwitch: ["select", "park"],
}


def test_an_interrupt_at_every_driver_call_and_again_in_the_ramp_down(monkeypatch):
    bench = build_bench(Document("test", realistic("chip", 4, 0, resistance_spread=0)), "test")
    table = "channel,resistance,power_2pi,offset\n" + "".join(f"{i},1000,50,1\n" for i in range(12))
    labctl.import_calibration(write("heaters.csv", table), bench)
    compiled, compile_ = [], HeaterChip.compile

    def compile_once(*arguments):
        compiled.extend([] if compiled else compile_(*arguments))
        return compiled

    monkeypatch.setattr(HeaterChip, "compile", compile_once)
    calls, strikes = [], []

    def interruptible(method):
        def call(self, *arguments):
            calls.append(method.__name__)
            if len(calls) in strikes:
                raise KeyboardInterrupt
            return method(self, *arguments)

        return call

    for driver, names in CALLS.items():
        for name in names:
            monkeypatch.setattr(driver, name, interruptible(getattr(driver, name)))
    wanted = experiment(2, 1, shots=100)
    labctl.run(wanted, bench, seed=0, estimator="linear")
    third_point = [i for i, name in enumerate(calls) if name == "count"][2]
    last_point = len(calls) - calls[::-1].index("check")
    for strike in [*range(1, third_point + 3), *range(last_point, len(calls) + 1)]:
        before = len(labctl.runs())
        calls[:], strikes[:] = [], [strike, strike + 1, strike + 4]
        with pytest.raises(KeyboardInterrupt):
            labctl.run(wanted, bench, seed=0)
        strikes.clear()
        assert not bench.devices["heaters.1"]._ceilings[0].any()
        assert bench.devices["laser_switch"].position == 0
        if len(labctl.runs()) > before:
            assert labctl.runs()[-1].status == "interrupted"
            labctl.resume(bench=bench)
            assert (labctl.runs()[-1].status, labctl.runs()[-1].completed) == ("completed", 12)


@pytest.mark.parametrize("point", [0, 5])
def test_after_a_pause_settling_is_waited_in_full_and_each_point_stored_once(point, monkeypatch):
    steps, count, settle = [], SimulatedBuckets.count, SimulatedMesh.settle

    def counting(self, exposure):
        steps.append(exposure.seed[-1])
        if steps.count(point) == 1 and steps[-1] == point:
            raise KeyboardInterrupt
        return count(self, exposure)

    monkeypatch.setattr(SimulatedBuckets, "count", counting)
    monkeypatch.setattr(SimulatedMesh, "settle", lambda self: steps.append(settle(self)))
    with pytest.raises(KeyboardInterrupt):
        labctl.run(experiment(2, 1, shots=100))
    labctl.resume()
    assert steps[::2] == [None] * 13
    assert steps[1::2] == sorted([*range(12), point])
    assert labctl.runs()[0].completed == 12


def test_a_changed_bench_is_refused_but_changed_patience_is_not(cli, monkeypatch):
    text = '[chip]\ndriver = "sim-mesh"\n{}\n[detector]\ndriver = "sim-buckets"\n{}'
    with monkeypatch.context() as patch:
        patch.setattr(SimulatedBuckets, "count", lambda *_: 1 / 0)
        assert (
            cli("run", experiment_file(), "--bench", write("b.toml", text.format("", ""))).status
            == 1
        )
    write("b.toml", text.format("theta_noise_rad = 0.1", ""))
    assert "chip.theta_noise_rad was 0.0 and is 0.1" in cli("resume", 1).err
    write("moved.toml", text.format("# a comment", "[acquisition]\nretries = 9"))
    assert cli("resume", 1, "--bench", "moved.toml").status == 0


@pytest.mark.slow
def test_kills_at_random_moments_lose_and_double_nothing():
    chip = 'driver = "sim-mesh"\nphi_noise_rad = 0.05\nsettle_s = 0.001\nreal_time = true'
    bench = write("b.toml", f'[chip]\n{chip}\n[detector]\ndriver = "sim-buckets"')
    path = experiment_file(modes=5, top="shots = 500\npasses = 2\nshuffle = true")
    labctl.run(path, bench, seed=3, db="whole.db")
    rng, kills = random.Random(0), 0
    while kills < KILLS:
        db, seen = f"killed{kills}.db", 0

        def stored(db=db):
            return sum(run.completed for run in labctl.runs(db=db))

        while kills < KILLS and seen < 480:
            start = ["resume", 1] if labctl.runs(db=db) else ["run", path, "--seed", 3]
            with spawn(*start, "--bench", bench, "--db", db) as child:
                if rng.random() < 0.8:
                    wait_for(lambda seen=seen: stored() > seen)
                    time.sleep(rng.uniform(0, 0.1))
                else:
                    time.sleep(rng.uniform(0, 1.5))
                seen = stored()
                kills += child.poll() is None
                child.kill()
            assert stored() >= seen
            seen = stored()
        labctl.resume(db=db)
        assert stored() == 480
        assert counts_of(db=db) == counts_of(db="whole.db")
