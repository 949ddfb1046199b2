"""Time and memory of the commands at the largest sizes that the limits allow. Linux only.

    uv run python benchmarks/sizes.py [plans] [chip] [runs]

This imports nothing of labctl, because a child's peak memory starts from its parent's.
"""

import os
import subprocess
import sys
import tempfile
import time
from contextlib import chdir
from pathlib import Path

# For each number of photons, the most modes that the limits allow.
CORNERS = [
    (23, 4, "standard"),
    (23, 4, "compact"),
    (16, 5, "compact"),
    (12, 6, "compact"),
    (8, 7, "compact"),
    (4, 10, "compact"),
    (23, 2, "optimal"),
    (9, 2, "full"),
]

LARGE_CHIP = """
heaters = [{ driver = "qontrol", port = "socket://127.0.0.1:0" }]

[chip]
driver = "heaters"
name = "large"
modes = 64
settle_s = 0.02

[chip.limits]
max_voltage_v = 11
max_current_ma = 16
max_total_power_mw = 200000
max_slew_v_per_s = 1000

[detector]
driver = "tdc1"
port = "socket://127.0.0.1:0"
level = "TTL"
window_ps = 4000
buckets = [{ channels = [1, 2] }, { channels = [3, 4] }]
"""


def timed(name, *arguments):
    started = time.perf_counter()
    command = [sys.executable, "-m", "labctl", *arguments]
    child = subprocess.Popen(command, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(child.pid, 0)
    seconds, outcome = time.perf_counter() - started, "FAILED" if status else ""
    print(f"{name:36}{seconds:6.0f} s{usage.ru_maxrss / 1e6:6.2f} GB {outcome}", flush=True)


def experiment_file(modes, photons, schedule):
    lines = [f"modes = {modes}", f"photons = {photons}", f'schedule = "{schedule}"']
    Path("e.toml").write_text("\n".join([*lines, "shots = 2048", "state.random = 1"]))
    return "e.toml"


def plans():
    for corner in CORNERS:
        timed(f"plan {corner}", "plan", experiment_file(*corner))


def runs():
    timed(f"run {CORNERS[0]}", "run", experiment_file(*CORNERS[0]))


def chip():
    Path("bench.toml").write_text(LARGE_CHIP)
    rows = "".join(f"{channel},1000,50,{channel % 6}\n" for channel in range(64 * 63))
    Path("heaters.csv").write_text(f"channel,resistance_ohm,power_2pi_mw,offset_rad\n{rows}")
    bench = ("--bench", "bench.toml")
    timed("64 modes, import", "calibration", "import", "heaters.csv", *bench)
    for size in ((2, 1), (3, 2)):
        timed(f"64 modes, plan {size}", "plan", experiment_file(*size, "standard"), *bench)
    timed("64 modes, report", "calibration", "report", "last", "--out", "chip.html")
    timed("64 modes, export", "calibration", "export", "last", "chip.json")
    print(f"The export has {Path('chip.json').stat().st_size / 1e6:.2f} MB")


if __name__ == "__main__":
    sections = {each.__name__: each for each in (plans, chip, runs)}
    for section in sys.argv[1:] or sections:
        with tempfile.TemporaryDirectory() as folder, chdir(folder):
            sections[section]()
