"""Heaters that are not what the calibration says, before a run or in the middle of one."""

import json
import re
from pathlib import Path

import numpy as np
import pytest

import labctl
from drivers import BenchError, LimitError
from labctl.bench.bench import build_bench
from labctl.files.settings import Document
from sim_backend.chip.instruments import SimulatedHeaters
from sim_backend.chip.specimen import PLAIN
from sim_backend.presets import realistic
from tests.support.builders import counts_of, experiment, experiment_file, sql, write
from tests.support.emulated import (
    after_storing,
    assert_within_limits_and_safe,
    emulated,
    log_of_last_run,
    rewrite,
    source_of,
)

SMALL = experiment(2, 1, seed=1, shots=2000)


def plain_bench(specimen=0, chip=(), limits=(), drive="voltage", **imperfections):
    tables = realistic("chip", 4, specimen, **PLAIN | imperfections)
    tables["chip"].update(chip)
    tables["chip"]["limits"].update(limits, max_slew_ma_per_s=1000.0)
    tables["heaters"][0]["drive"] = drive
    tables["detector"]["declared"] = True
    tables["acquisition"]["recover_s"] = 5.0
    return build_bench(Document("chip", tables), "chip")


def heaters_of(bench):
    return bench.devices["heaters.1"]


def table_of(specimen, factor=1.0):
    rows = zip(
        factor * specimen.resistance_ohm, specimen.power_2pi_mw, specimen.offset_rad, strict=True
    )
    lines = [f"{i},{ohm:.4f},{mw:.5f},{rad:.6f}\n" for i, (ohm, mw, rad) in enumerate(rows)]
    return write("table.csv", "channel,resistance_ohm,power_2pi_mw,offset_rad\n" + "".join(lines))


def with_table(bench, factor=1.0):
    labctl.import_calibration(table_of(heaters_of(bench).specimen, factor), bench)
    return bench


def read_slowly(monkeypatch, each_s=0.393, at_once=False):
    """As an XPOW does, or a long Qontrol chain. Returns the number of outputs in each reading."""
    read, sizes = SimulatedHeaters.read, []

    def slowly(self, outputs):
        sizes.append(len(outputs))
        self.wait(each_s * (self.outputs if at_once else len(outputs)))
        return read(self, outputs)

    monkeypatch.setattr(SimulatedHeaters, "read", slowly)
    return sizes


def test_resistances_that_are_too_high_are_found_at_a_low_drive(cli):
    with emulated(SMALL) as bench:
        labctl.import_calibration(table_of(bench.table.specimen, 1.5), "bench.toml")
        labctl.adopt_calibration("last")
        rewrite(bench, recover_s=1.0)
        done = cli("run", experiment_file("e.toml", 2, 1), "--bench", "bench.toml")
        assert_within_limits_and_safe(bench)
        assert source_of(bench).highest[0].max() <= 11 / 4
    assert done.status == 1
    assert "do not match the calibration" in done.err
    assert "ohm and is" in done.err
    assert not labctl.runs()


def test_the_measured_power_is_held_to_its_limit_within_a_wide_tolerance_too():
    largest = labctl.plan(SMALL, with_table(plain_bench(), 1.5)).largest_power_mw
    bench = plain_bench(
        chip={"resistance_tolerance": 0.6}, limits={"max_total_power_mw": 1.1 * largest}
    )
    with pytest.raises(LimitError, match="over max_total_power_mw"):
        labctl.run(SMALL, bench)
    assert not labctl.runs()


def test_heaters_that_take_more_once_hot_are_not_left_over_the_limit_for_an_exposure(monkeypatch):
    hot = {
        "drive": "current",
        "resistance_rise_per_mw": 0.004,
        "chip": {"resistance_tolerance": 0.2},
    }
    largest = labctl.plan(SMALL, with_table(plain_bench(**hot))).largest_power_mw
    bench, totals = plain_bench(limits={"max_total_power_mw": 1.1 * largest}, **hot), []
    count, source = bench.detector.count, heaters_of(bench)

    def watched(exposure):
        totals.append(np.multiply(*source.specimen.electrical(*source._ceilings)).sum())
        return count(exposure)

    monkeypatch.setattr(bench.detector, "count", watched)
    with pytest.raises(BenchError, match="by the source's meters, over max_total_power_mw"):
        labctl.run(SMALL, bench)
    assert max(totals, default=0) <= 1.1 * largest
    assert not source._ceilings[1].any()


@pytest.mark.parametrize("ohm", [20.0, 1.5])
def test_a_shorted_heater_is_named_and_never_driven_into_its_trip(cli, ohm):
    with emulated(SMALL) as bench:
        source_of(bench).change_heater(5, ohm)
        done = cli("run", experiment_file("e.toml", 2, 1), "--bench", "bench.toml")
        assert_within_limits_and_safe(bench)
    assert done.status == 1
    found = re.search(r"channel 5 was [\d.]+ ohm and is ([\d.]+) ohm", done.err)
    assert float(found[1]) == pytest.approx(ohm, rel=0.02)


def bench_ohm(heater):
    return labctl.load_calibration().model.resistance_ohm[heater]


def test_calibrate_names_a_heater_of_20_ohm_and_keeps_its_current_limit(monkeypatch):
    bench = build_bench(Document("chip", realistic("chip", 4, 0)), "chip")
    source, currents = heaters_of(bench), []
    source.specimen.resistance_ohm[5], write_ = 20.0, source.write

    def watched(outputs, values):
        write_(outputs, values)
        currents.append(1e3 * source._ceilings[0, 5] / 20)

    monkeypatch.setattr(source, "write", watched)
    found = labctl.calibrate(bench, seed=1, detectors=False)
    assert any(p.startswith("Channel 5,") and "open or shorted" in p for p in found.problems)
    assert 0 < max(currents) < 16


@pytest.mark.parametrize("heaters", ["qontrol", "xpow"])
@pytest.mark.slow
def test_a_supply_that_dies_stores_nothing_more_and_the_run_resumes(heaters, monkeypatch, cli):
    with emulated(SMALL, heaters=heaters) as bench:
        rewrite(bench, retries=1)
        after_storing(monkeypatch, 3, lambda: source_of(bench).supply(False))
        done = cli("run", experiment_file("e.toml", 2, 1), "--bench", "bench.toml")
        assert [(run.status, run.completed) for run in labctl.runs()] == [("failed", 3)]
        assert "but reads" in done.err
        assert "exposure spoiled and not counted: channel" in log_of_last_run()
        assert cli("resume", "last").status == 1
        source_of(bench).supply(True)
        assert labctl.resume().fidelity > 0.99


@pytest.mark.parametrize("drive", ["voltage", "current"])
@pytest.mark.parametrize("slow", [False, True])
@pytest.mark.parametrize("after", [3, 9])
@pytest.mark.slow
def test_no_count_of_a_burnt_heater_is_kept_even_by_a_slow_source(drive, slow, after, monkeypatch):
    bench = with_table(plain_bench(drive=drive))
    labctl.run(SMALL, bench, seed=1)
    sound, ohm = counts_of(), heaters_of(bench).specimen.resistance_ohm
    drives = np.array(
        [np.frombuffer(d) for (d,) in sql("labctl.db", "SELECT drive FROM measurements")]
    )
    heater = int(np.argmax(drives[after:].min(axis=0)))
    was = ohm[heater]
    if slow:
        read_slowly(monkeypatch)

    def burn():
        ohm[heater] = 1e12

    after_storing(monkeypatch, after, burn)
    with pytest.raises(BenchError, match=rf"channels? \[?{heater}\b"):
        labctl.run(SMALL, bench, seed=1)
    assert labctl.runs()[-1].completed <= after
    assert set(counts_of().split()) < set(sound.split())
    with pytest.raises(BenchError, match=f"channel {heater} was"):
        labctl.resume(bench=bench)
    ohm[heater] = was
    labctl.resume(bench=bench)
    assert counts_of() == sound
    assert slow or not sql("labctl.db", "SELECT * FROM withdrawn")


def test_a_slow_source_is_asked_for_little_and_one_that_reads_all_at_once_for_all(monkeypatch):
    bench = with_table(plain_bench())
    with monkeypatch.context() as patch:
        sizes = read_slowly(patch)
        labctl.run(SMALL, bench, seed=1)
        assert [size for size in sizes if size < 12] == [1] * 12
        sizes.clear()
        labctl.run(experiment(2, 1, exposure_s=20.0), with_table(plain_bench()), seed=1)
        assert set(sizes) <= {1, 5, 12}
        assert sizes.count(5) == 11
    sizes = read_slowly(monkeypatch, at_once=True)
    labctl.run(SMALL, with_table(plain_bench()), seed=1)
    assert sum(size < 12 for size in sizes) == 1


def test_a_meter_that_starts_to_read_nan_spoils_the_exposure(monkeypatch):
    bench = with_table(plain_bench())

    def fail():
        monkeypatch.setattr(SimulatedHeaters, "read", lambda _, o: np.full((2, len(o)), np.nan))

    after_storing(monkeypatch, 2, fail)
    with pytest.raises(BenchError, match="reads nan V"):
        labctl.run(SMALL, bench)
    assert labctl.runs()[0].completed == 2


def test_a_small_change_is_named_before_the_run_and_stays_with_its_result(caplog):
    bench = with_table(plain_bench())
    assert not labctl.run(SMALL, bench, seed=1).warnings
    assert len(labctl.load_run()["bench"]["resistance_ohm"]) == 12
    heaters_of(bench).specimen.resistance_ohm[7] *= 1.04
    heaters_of(bench).identify = lambda: "the spare supply"
    result = labctl.run(SMALL, bench, seed=1)
    assert any("since its calibration: channel 7 was" in each for each in result.warnings)
    assert "since run 1: heaters.1 was" in caplog.text
    assert "and is 'the spare supply', channel 7 was" in log_of_last_run()


def test_another_chips_calibration_under_the_same_name_is_announced_and_refused(caplog):
    other, bench = (
        build_bench(Document("chip", realistic("chip", 4, n, resistance_spread=0.01)), "chip")
        for n in (1, 2)
    )
    labctl.calibrate(other, seed=1, db="other.db", detectors=False)
    labctl.export_calibration(1, "old.json", db="other.db")
    old = json.loads(Path("old.json").read_text())
    write("old.json", json.dumps(old | {"created_at": old["created_at"] - 90 * 86400}))
    labctl.calibrate(bench, seed=1)
    labctl.import_calibration("old.json")
    assert "calibration 2 (90 days old) displaces calibration 1" in caplog.text
    problems = [found.message for found in labctl.check(bench) if not found.ok]
    assert "imported calibration of chip does not match" in problems[0]
    with pytest.raises(BenchError, match=r"does not match this bench: heaters.1 was"):
        labctl.run(SMALL, bench)
    assert not labctl.runs()
    labctl.adopt_calibration(1)
    assert labctl.run(SMALL, bench, seed=1).fidelity > 0.99


def test_without_meters_an_import_is_held_to_the_calibration_that_it_displaces(monkeypatch, caplog):
    monkeypatch.setattr(SimulatedHeaters, "read", lambda *_: None)
    bench = with_table(with_table(plain_bench()))
    labctl.run(SMALL, bench)
    assert "cannot measure, so a failed heater will go unnoticed" in caplog.text
    with pytest.raises(BenchError, match="labctl calibration adopt"):
        labctl.run(SMALL, with_table(bench, 1.03))
    labctl.adopt_calibration("last")
    assert labctl.run(SMALL, bench).converged


@pytest.mark.slow
def test_check_shows_the_age_and_measures_the_heaters_only_when_asked(cli):
    with emulated(SMALL) as bench:
        check = ("check", "--bench", "bench.toml", "--photons", 1)
        assert " s old" in cli(*check).out
        assert source_of(bench).writes == 0
        source_of(bench).change_heater(2, 1e12)
        done = cli(*check, "--resistances")
        assert_within_limits_and_safe(bench)
    assert done.status == 1
    assert f"channel 2 was {bench_ohm(2):.5g} ohm and is open" in done.out
    assert " s old" in cli("calibration", "list").out


def test_resistances_in_kilohms_are_not_adopted(caplog):
    bench = plain_bench(resistance_ohm=2000)
    with pytest.raises(labctl.InputError, match="kilohms"):
        with_table(bench, 1e-3)
    with pytest.raises(labctl.InputError, match="kilohms"):
        with_table(plain_bench(), 1e-3)
    assert not labctl.calibrations()
    with_table(plain_bench(resistance_ohm=2000, limits={"max_current_ma": 300}), 1e-3)
    assert "kilohms" in caplog.text


def test_a_misleading_list_of_limits_is_pointed_out_before_a_run(caplog):
    chip = {"channels": [1, 0, *range(2, 12)]}
    bench = plain_bench(chip=chip, limits={"max_voltage_v": [9.0, *[11.0] * 11]})
    with_table(bench)
    caplog.clear()
    labctl.plan(SMALL, bench)
    assert "channel 0 may get 11, not 9" in caplog.text
