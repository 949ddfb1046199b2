"""What a script counts through `connect(..., record=True)` is a stored run."""

import json
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray

import labctl
from drivers import Actuator, BenchError, ConfigError, LimitError
from drivers.errors import HeaterMismatch
from labctl import InputError
from tests.support.builders import AWKWARD, haar, matrix, sql, wait_for, write
from tests.support.control_room import ask, watching
from tests.support.own_bench import HOLDING, install, own_bench
from tests.support.own_drivers import volts
from tests.support.shared import done_once, with_calibration
from tests.support.stopping import holder

UNITARIES = [haar(6, seed) for seed in range(3)]
SPLITTER = np.eye(6)[[0, 3, 2, 1, 4, 5]] @ np.kron(np.eye(3), [[1, 1], [1, -1]]) / np.sqrt(2)
UNCLOSED = """
import os, labctl
bench = labctl.connect("sim:ideal", record=True)
bench.apply([[1]])
bench.count(events=7)
"""


@pytest.fixture
@done_once
def counted():
    """Three counts on the calibrated lab, with the delay moved before the second."""
    options = {"record": True, "label": "loop", "metadata": {"sample": "QD 7"}}
    found = []
    with labctl.connect(with_calibration("sim:lab"), seed=1, **options) as bench:
        for step, unitary in enumerate(UNITARIES):
            setting = bench.apply(unitary)
            position = bench.move("delay", 0.3) if step == 1 else None
            note = {"i": np.int64(step), "x": np.array([0.5, np.nan]), "said": AWKWARD}
            found.append((setting, position, bench.count(events=200, note=note if step else None)))
    return found


def status():
    (run,) = labctl.runs()
    return run.status, run.completed, run.total


def test_the_record_is_a_run_with_the_benchs_snapshot(counted, cli):
    assert status() == ("completed", 3, 3)
    labctl.add_note(1, "locked at last")
    run = labctl.load_run()
    assert (run["kind"], run["schedule"], run["modes"]) == ("simulated", "script", 6)
    assert (run["label"], run["metadata"]) == ("loop", {"sample": "QD 7"})
    assert run["bench"]["calibration"] == labctl.load_calibration().uuid
    assert run["duration_s"] > sum(counts.seconds for *_, counts in counted)
    assert "locked at last" in cli("show", 1).out and "loop" in cli("runs").out


def test_a_table_has_a_row_for_each_count_and_its_text_stays_text(counted):
    assert labctl.export(1, "record.csv").lost == {}
    table = pd.read_csv("record.csv")
    assert table["step"].tolist() == [0, 1, 2] and table["events"].tolist() == [200] * 3
    assert table["count_1_1"].tolist() == [counts.histogram[1, 1] for *_, counts in counted]
    assert np.allclose(table["seconds"], [counts.seconds for *_, counts in counted])
    assert np.allclose(table["position_delay"], [np.nan, 0.3, 0.3], atol=0.02, equal_nan=True)
    assert table["note_i"].tolist()[1:] == [1, 2] and table["note_x.0"][1] == 0.5
    assert table["note_said"][1].startswith("'=1+1")
    labctl.export(1, "patterns.csv", patterns=True)
    last = pd.read_csv("patterns.csv").query("step == 2")
    assert dict(zip(last["pattern"], last["count"], strict=True)) == counted[2][2].patterns


def test_the_other_formats_have_each_unitary_and_setting(counted):
    for name in ("record.json", "record.npz", "record.nc"):
        labctl.export(1, name)
        with pytest.raises(InputError, match="record of a script"):
            labctl.import_counts(name)
    arrays, exported = np.load("record.npz"), json.loads(Path("record.json").read_text())
    assert np.allclose(arrays["unitary"], UNITARIES)
    assert np.array_equal(arrays["transfer"], [setting.transfer for setting, *_ in counted])
    assert np.array_equal(arrays["drive"], [setting.drive for setting, *_ in counted])
    assert arrays["note_said"].tolist() == ["", AWKWARD, AWKWARD]
    assert np.allclose(matrix(exported["settings"][2]["unitary"]), UNITARIES[2])
    assert exported["counts"][1]["note_said"] == AWKWARD
    stored = xarray.load_dataset("record.nc", engine="h5netcdf")
    assert stored["counts"].sum("outcome").values.tolist() == [
        sum(counts.histogram.values()) for *_, counts in counted
    ]


def test_an_archive_of_it_comes_back_whole(counted):
    labctl.export(1, "record.labctl")
    labctl.import_archive("record.labctl", db="laptop.db")
    labctl.export(1, "here.json")
    labctl.export(1, "there.json", db="laptop.db")
    assert Path("there.json").read_text() == Path("here.json").read_text()


@pytest.mark.slow
def test_the_live_page_shows_it(counted):
    with watching() as (_, url, _):
        for route in ("/", "/runs", "/runs/1", "/runs/1/rates.svg", "/runs/1/mesh.svg"):
            assert ask(url, route, "GET")[0] == 200


def test_it_is_reported_but_neither_analysed_nor_resumed(counted, cli):
    assert "record of a script" in labctl.report().read_text(encoding="utf-8")
    with pytest.raises(InputError, match="record of a script"):
        labctl.load_result()
    for state in ("completed", "interrupted"):
        sql("labctl.db", "UPDATE runs SET status = ?", state)
        for command in ("analyze", "resume"):
            done = cli(command, 1)
            assert done.status == 2 and "record" in done.err and "script" in done.err


def test_an_experiment_cannot_ask_for_it(cli):
    write("e.toml", 'modes = 3\nphotons = 2\nschedule = "script"')
    for command in ("plan", "run"):
        done = cli(command, "e.toml")
        assert done.status == 2 and "script" in done.err


def test_a_count_is_on_disk_when_it_returns_from_any_thread():
    with labctl.connect("sim:ideal", record=True) as bench, ThreadPoolExecutor(1) as other:
        assert (bench.run, status()) == (1, ("running", 0, 0))
        for name in ("empty.csv", "empty.json", "empty.npz", "empty.nc", "empty.labctl"):
            assert labctl.export(1, name).completed == 0
        assert labctl.report().exists()
        bench.apply(SPLITTER)
        bench.count(events=10)
        assert status() == ("running", 1, 1)
        other.submit(bench.count, events=10).result()
        assert sql("labctl.db", "SELECT configuration FROM measurements") == [(0,), (1,)]
    bench.close()
    assert status() == ("completed", 2, 2)


@pytest.mark.parametrize(
    ("error", "ending", "reason"),
    [
        (KeyError("gain"), "failed", "KeyError: 'gain'"),
        (KeyboardInterrupt(), "interrupted", ""),
        (SystemExit(0), "completed", ""),
    ],
)
def test_the_run_ends_as_its_block_does(error, ending, reason):
    with pytest.raises(type(error)), labctl.connect("sim:ideal", record=True) as bench:
        bench.apply(SPLITTER)
        bench.count(events=10)
        raise error
    assert status() == (ending, 1, 1) and labctl.runs()[0].reason == reason


def test_a_stop_interrupts_the_run_although_the_script_catches_it():
    with labctl.connect("sim:ideal", record=True) as bench:
        bench.stop()
        with pytest.raises(labctl.Stopped):
            bench.apply(SPLITTER)
        assert status()[0] == "interrupted"
    assert status()[0] == "interrupted"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("last_line", "ending"),
    [("os._exit(1)", "crashed"), ("1 / 0", "failed"), ("pass", "interrupted")],
)
def test_a_script_that_never_closes_keeps_its_counts(last_line, ending):
    subprocess.run([sys.executable, "-c", UNCLOSED + last_line], capture_output=True, check=False)
    assert status() == (ending, 1, 1)


@pytest.mark.slow
def test_the_guardian_of_a_killed_script_reports_in_its_run(monkeypatch):
    install(monkeypatch)
    own_bench()
    script = HOLDING.replace("photons=1", "photons=1, record=True")
    with holder("-c", f"{script}    time.sleep(600)\n") as process:
        wait_for(Path("holding").exists)
        assert status()[0] == "running" and volts().any()
        process.kill()
        wait_for(lambda: labctl.runs()[0].reason)
    assert status()[0] == "crashed" and not volts().any()


@pytest.mark.parametrize(("modes", "photons"), [(2, 1), (24, 2), (20, 5)])
def test_a_chip_of_any_size_has_a_record(modes, photons):
    chip = f'chip = {{ driver = "sim-mesh", modes = {modes} }}\ndetector.driver = "sim-buckets"'
    with labctl.connect(write("b.toml", chip), photons=photons, record=True) as bench:
        bench.apply(np.eye(modes)[::-1])
        bench.count(events=10)
    labctl.export(1, "record.labctl")
    labctl.import_archive("record.labctl", db="laptop.db")
    labctl.export(1, "record.npz", db="laptop.db")
    assert np.array_equal(np.load("record.npz")["unitary"], [np.eye(modes)[::-1]])
    assert labctl.runs()[0].modes == modes
    assert "A script&#39;s record" in labctl.report().read_text(encoding="utf-8")


def test_bad_arguments_are_refused_before_anything_is_stored():
    for options in ({"label": "x"}, {"record": True, "metadata": {"a=b": 1}}):
        with pytest.raises(InputError):
            labctl.connect("sim:ideal", **options)
    assert not Path("labctl.db").exists()
    with labctl.connect("sim:ideal", record=True) as bench:
        bench.apply(SPLITTER)
        for note in ("text", {"z": 1j}, {"x": np.zeros(101)}):
            with pytest.raises(InputError, match="note"):
                bench.count(1, note=note)
    assert status() == ("completed", 0, 0)


def test_counts_that_a_failed_heater_puts_in_doubt_are_named(monkeypatch):
    with labctl.connect("sim:ideal", record=True) as bench:
        chip = bench._connection.bench.chip
        checks = iter(range(10))
        monkeypatch.setattr(type(chip.power_guard), "last_check", lambda _: next(checks))
        bench.apply(SPLITTER)
        for _ in range(3):
            bench.count(events=10)
        faults = [HeaterMismatch("heater 4 is open", first_doubtful=1)]

        def verify():
            if faults:
                raise faults.pop()

        monkeypatch.setattr(chip, "verify", verify)
        bench.count(events=10)
    assert labctl.load_run()["caveats"] == ["Steps 1 to 2 are in doubt: heater 4 is open."]
    assert status() == ("completed", 4, 4)


def test_a_script_moves_the_delay_through_a_dip_and_stores_nothing_unasked():
    with labctl.connect("sim:ideal", seed=1) as bench:
        bench.apply(SPLITTER)
        shares = []
        for value in (0, 8):
            assert bench.move("delay", value) == pytest.approx(value, abs=0.02)
            shares.append(bench.count(events=4000).histogram.get((1, 1), 0) / 4000)
        for name, value in (("delay", 11), ("delay", np.nan), ("delay", "1"), ("plate", 0)):
            with pytest.raises((InputError, ConfigError, LimitError), match=name):
                bench.move(name, value)
        assert bench.position("delay") == pytest.approx(8, abs=0.02)
    assert shares[0] < 0.1 and shares[1] == pytest.approx(0.5, abs=0.03)
    assert bench.run is None and not Path("labctl.db").exists()


def test_an_actuator_of_the_bench_is_opened_only_once_it_is_used(monkeypatch):
    with labctl.connect("sim:ideal") as bench:
        calls, delay = [], bench._connection.bench.actuator("delay")
        for name in ("open", "close"):
            monkeypatch.setattr(delay, name, lambda name=name: calls.append(name))
        bench.apply(SPLITTER)
        bench.count(events=10)
        assert calls == []
        bench.position("delay")
        bench.move("delay", 1)
    assert calls[:2] == ["open", "close"] and calls.count("open") == 1


def test_a_scripts_own_actuator_is_read_back_and_sent_again_if_it_strays():
    stage = {"at": 0.0}
    knobs = {
        "stage/x": Actuator.from_function(
            lambda x: stage.update(at=x), lambda: stage["at"], limits=(0, 5), tolerance=0.1
        ),
        "blind": Actuator.from_function(lambda _: None, limits=(0, 1)),
        "stuck": Actuator.from_function(lambda _: None, lambda: 0, limits=(0, 5), tolerance=0.1),
    }
    bench_file = write("b.toml", 'chip.driver = "sim-mesh"\ndetector.driver = "sim-buckets"')
    with labctl.connect(bench_file, record=True, actuators=knobs) as bench:
        bench.apply(SPLITTER)
        bench.move("stage/x", 2)
        stage["at"] = 4.0
        bench.count(events=10)
        with pytest.raises(BenchError, match="stuck"):
            bench.move("stuck", 3)
    assert sql("labctl.db", "SELECT positions FROM measurements") == [
        ('{"stage/x": 2.0, "stuck": 0.0}',)
    ]
    assert "it was sent to 2, and reads 4" in json.dumps(labctl.load_run()["log"])
    labctl.export(1, "record.nc")
    assert xarray.load_dataset("record.nc", engine="h5netcdf")["position_stage%2Fx"] == 2
