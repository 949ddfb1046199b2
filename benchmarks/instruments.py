"""The drivers on emulators that keep the vendors' habits and times.

python benchmarks/instruments.py [tdc1] [sync] [xpow]
"""

import contextlib
import logging
import os
import sys
import tempfile
import time
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import numpy as np

import labctl
from drivers.heating.limits import Pace
from drivers.heating.outputs import Outputs, zero_all
from drivers.tags.pulses import PulseCounter
from drivers.tags.rules import TagRules
from sim_backend.emulators.tdc1 import CABLES_PS
from tests.drivers.tags.test_fast_sync import on_the_table
from tests.support.builders import experiment
from tests.support.emulated import emulated, opened, rewrite, source_of
from tests.support.fake_time_tagger import conditionally_filtered
from tests.support.recorded import pulsed_tags


def calibrated_delays(bench):
    found = labctl.calibrate(rewrite(bench, recover_s=0), drift=True, seed=1, progress=False)
    return labctl.load_calibration(found.calibration).detector.delays_ps


def tdc1():
    for pulse_ps in (10_000, 20_000):
        wanted = experiment(shots=20_000)
        with emulated(wanted, real_time=True) as bench:
            emulator = bench.servers["detector"].emulator
            emulator.pulse_ps = pulse_ps
            with opened(bench, "detector") as detector:
                bench.table.positions["laser"] = 8
                channels = np.concatenate([channels for _, channels in detector.tags(2.0)])
            off = np.abs(np.bincount(channels)[1:] / emulator.edges - 1).max()
            del bench.tables["detector"]["delays_ps"]
            delays = calibrated_delays(bench)
            late = [delays[channel] + ps for channel, ps in enumerate(CABLES_PS, start=1)]
            result = labctl.run(wanted, "bench.toml", progress=False)
        print(
            f"TDC1, {pulse_ps} ps: singles off by {off:.4%} of {len(channels):,}, delays by "
            f"{np.ptp(late)} ps; fidelity {result.fidelity:.4f}, warnings {result.warnings}"
        )
        Path("labctl.db").unlink()


def sync():
    wanted = experiment(shots=20_000, schedule="compact")
    buckets = [{"channels": [101, 102, 103]}, {"channels": [104, 105, 106]}]
    rules = {"buckets": buckets, "sync_channel": 108, "window_ps": 2000}
    cables_ps = np.arange(3000, 60_000, 9700)
    source = {"pulse_rate_hz": 80e6, "transmission": 0.02}
    with emulated(wanted, real_time=True) as bench:
        sys.modules["Swabian.TimeTagger"] = on_the_table(
            bench, rules | {"source": source}, cables_ps
        )
        bench.tables["detector"] = rules | {"driver": "swabian", "gate_s": 0.05}
        # The fake makes all 80 million sync tags of each second, and takes longer than that.
        bench.tables["detector"]["timeout_s"] = 300
        delays = calibrated_delays(bench)
        late = np.array([delays[c] for bucket in buckets for c in bucket["channels"]]) + cables_ps
        result = labctl.run(wanted, "bench.toml", progress=False)
    errors = (result.rho_hw - wanted.target().rho_hw()).view(float)
    bars = result.rho_hw_std.view(float)
    print(
        f"80 MHz: delays off by {np.abs(late).max()} ps; {result.events:,} events, fidelity "
        f"{result.fidelity:.4f}, largest error {np.abs(errors).max():.4f} or "
        f"{np.abs(errors[bars > 0] / bars[bars > 0]).max():.1f} bars, warnings {result.warnings}"
    )
    cables = {1: 3_000, 2: 44_000, 3: 21_500, 4: 190_000}
    tags = pulsed_tags(np.random.default_rng(0), 16_000_000, 12_500, cables, chance=0.02, sync=9)
    tags = conditionally_filtered(*tags, list(cables), [9])
    for dead_time_ps in (0, 200_000):
        rules = TagRules(
            buckets=[{"channels": [1, 2]}, {"channels": [3, 4]}],
            sync_channel=9,
            window_ps=2000,
            dead_time_ps=dead_time_ps,
            delays_ps={channel: -ps for channel, ps in cables.items()},
        )
        counter, started = PulseCounter(rules, 12_500), time.perf_counter()
        counter.feed(*tags)
        counter.finish()
        rate = np.sum(tags[1] != 9) / (time.perf_counter() - started)
        print(f"dead time {dead_time_ps} ps: {rate / 1e6:.1f} million clicks a second")


def xpow():
    heaters = np.arange(30)
    for way in ("the guardian", "labctl safe", "labctl safe, readings of 10 ms"):
        with emulated(heaters="xpow", timed=True) as bench, opened(bench, "heaters.1") as source:
            emulator = source_of(bench)
            source.set_limits(heaters, np.full(30, 11.0), np.full(30, 16.0))
            source.write(heaters, np.full(30, 5.0))
            outputs = Outputs(source, heaters if way == "the guardian" else None, Pace(1.0, 0.02))
            if way == "the guardian":
                outputs.sent = np.full(30, 5.0)
            if "10 ms" in way:
                emulator.reading_s = 0.01
            sent_at, now = [], bench.table.clock.now
            outputs.on_send = lambda sent_at=sent_at, now=now: sent_at.append(now())
            started = now()
            zero_all([outputs])
        print(
            f"XPOW, {way}: first write after {sent_at[0] - started:.1f} s, all at zero after "
            f"{emulator.powered_until - started:.1f} s"
        )


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    for part in sys.argv[1:] or ("tdc1", "sync", "xpow"):
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            os.environ["LABCTL_STATE_DIR"] = folder
            {"tdc1": tdc1, "sync": sync, "xpow": xpow}[part]()
