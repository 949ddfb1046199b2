"""A two-mode bench of a lab's own drivers, installed as the manual says."""

import os
from contextlib import contextmanager
from pathlib import Path

import labctl
from labctl.display.text.words import toml_lines
from tests.support.builders import ROOT, wait_for, write
from tests.support.stopping import holder

SLEW_V_PER_S, STEP_S = 10.0, 0.02
ENTRY_POINTS = """[labctl.drivers]
file-supply = tests.support.own_drivers:FileSupply
own-chip = tests.support.own_drivers:OwnChip
blocking = tests.support.own_drivers:BlockingDetector
"""
HOLDING = """
import pathlib, sys, time, labctl
with labctl.connect("bench.toml", photons=1) as bench:
    bench.apply([[0.6, 0.8], [-0.8, 0.6]])
    pathlib.Path("holding").touch()
"""


def install(monkeypatch):
    site = Path("site").resolve()
    (site / "lab-1.dist-info").mkdir(parents=True)
    write(site / "lab-1.dist-info/METADATA", "Name: lab\nVersion: 1\n")
    write(site / "lab-1.dist-info/entry_points.txt", ENTRY_POINTS)
    monkeypatch.syspath_prepend(site)
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join([str(site), str(ROOT)]))


def own_bench(measures=True, waits="asleep", own_chip=False, **acquisition):
    """Write bench.toml, and give its chip a heater table."""
    limits = {"max_voltage_v": 8.0, "max_current_ma": 16.0, "max_total_power_mw": 200.0}
    limits |= {"max_slew_v_per_s": SLEW_V_PER_S, "ramp_step_s": STEP_S}
    tables = {
        "chip": {"driver": "heaters", "name": "own", "modes": 2, "settle_s": 0.0, "limits": limits},
        "heaters": [{"driver": "file-supply", "measures": measures}],
        "detector": {"driver": "blocking", "waits": waits},
        "acquisition": {"retries": 0, **acquisition},
    }
    if own_chip:
        tables["chip"] = {"driver": "own-chip"}
        del tables["heaters"]
    path = write("bench.toml", "\n".join(toml_lines(tables)) + "\n")
    if not own_chip:
        labctl.import_calibration(heater_table(), path)
    return path


def heater_table(ohm=1000):
    return write("t.csv", f"channel,resistance,power_2pi,offset\n0,{ohm},20,1\n1,{ohm},20,1\n")


@contextmanager
def holding(*lines):
    """A script that has applied a unitary, and then runs `lines` with the bench still held."""
    with holder("-c", HOLDING + "".join(f"    {line}\n" for line in lines)) as process:
        wait_for(lambda: Path("holding").exists() or process.poll() is not None)
        assert Path("holding").exists()
        yield process
