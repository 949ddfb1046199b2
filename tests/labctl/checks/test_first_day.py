"""What `labctl check` finds on a bench that is wired otherwise than its file says."""

import json
import re
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest
import serial
from serial.tools import list_ports
from serial.tools.list_ports_common import ListPortInfo

import drivers
import labctl
from drivers.instruments import qontrol, xpow
from labctl.bench.bench import build_bench
from labctl.files.settings import Document
from sim_backend.presets import detector_table, lab
from tests.drivers.tags.test_fast_sync import CABLES_PS, laser_of
from tests.support.builders import ROOT, experiment, write
from tests.support.emulated import assert_within_limits_and_safe, emulated, rewrite, source_of
from tests.support.fake_time_tagger import FakeLibrary
from tests.support.shared import with_calibration


def problems(bench, device, **options):
    return [f.message for f in labctl.check(bench, **options) if f.device == device and not f.ok]


def test_ports_are_listed_and_only_those_of_the_bench_file_are_opened(cli, monkeypatch):
    def port(name, **identity):
        found = ListPortInfo(name, skip_link_detection=True)
        vars(found).update(identity)
        return found

    connect, opened = serial.serial_for_url, []
    monkeypatch.setattr(
        serial, "serial_for_url", lambda n, **k: opened.append(n) or connect(n, **k)
    )
    with emulated(real_time=True) as bench:
        ports = [
            port(bench.servers["heaters"].port, vid=0x403, pid=0x6001, serial_number="A10K"),
            port("COM9", vid=0x2341, pid=0x8036, description="[bold]Leonardo"),
            port("COM1"),
        ]
        monkeypatch.setattr(list_ports, "comports", lambda: ports)
        done = cli("check", "--bench", "bench.toml")
        assert set(opened) <= {server.port for server in bench.servers.values()}
    said = " ".join(done.out.split())
    assert done.status == 0
    assert "is heaters.1: USB 0403:6001, serial number A10K" in said
    assert "COM9 is not in the bench file: [bold]Leonardo, USB 2341:8036, an Arduino" in said
    assert "without an identity: COM1" in said


def test_a_computer_that_cannot_list_its_ports_is_checked_all_the_same(cli, monkeypatch):
    monkeypatch.setattr(list_ports, "comports", None)
    done = cli("check")
    assert done.status == 0
    assert "cannot be listed" in done.out


def on_a_time_tagger(monkeypatch, **changes):
    """Detectors on 1 to 4 and an 80 MHz sync on 9, described with those `changes`."""
    monkeypatch.setitem(sys.modules, "Swabian.TimeTagger", FakeLibrary(laser_of(12_500)))
    monkeypatch.setattr("labctl.checks.checkup._COUNT_S", 0.02)
    monkeypatch.setattr("labctl.checks.checkup._INPUT_RATE_S", 0.02)
    detector = {
        "driver": "swabian",
        "buckets": [{"channels": [1, 2]}, {"channels": [3, 4]}],
        "sync_channel": 9,
        "window_ps": 2000,
        "delays_ps": {channel: -ps for channel, ps in CABLES_PS.items()},
    }
    tables = {"chip": {"driver": "sim-mesh"}, "detector": detector | changes}
    return build_bench(Document("test", tables), "test")


def listed(*buckets):
    return {"buckets": [{"channels": own} for own in buckets], "delays_ps": {}}


@pytest.mark.parametrize(
    ("changes", "advice"),
    [
        ({}, None),
        (listed([2, 3], [4, 5]), "Write the buckets' channels as [1, 2] and [3, 4]"),
        (listed([1, 2], [3, 7]), "channels [7] have no tags, while [4] have tags"),
        (listed([1, 2], [3, 9]) | {"sync_channel": 4}, "Write sync_channel = 9, and put 4 in its"),
        (
            {"sync_channel": 8},
            "at 80 MHz, as a laser's sync does. To use it, write sync_channel = 9",
        ),
        ({"window_ps": 2}, "It is in picoseconds"),
    ],
)
def test_mistakes_in_the_channels_are_found_from_the_tags(changes, advice, monkeypatch):
    found = problems(on_a_time_tagger(monkeypatch, **changes), "channels")
    assert found == [] if advice is None else any(advice in message for message in found)


@pytest.mark.parametrize("wrong_ps", [-42_500, -44_000 + 12_500])
def test_a_wrong_delay_gets_the_line_that_corrects_it(wrong_ps, monkeypatch):
    delays = {channel: -ps for channel, ps in CABLES_PS.items()} | {2: wrong_ps}
    (said,) = problems(on_a_time_tagger(monkeypatch, delays_ps=delays), "channels")
    proposed = tomllib.loads(said.partition("Write ")[2])["delays_ps"]
    arrivals = [proposed[str(channel)] + ps for channel, ps in CABLES_PS.items()]
    assert np.ptp(arrivals) < 50
    assert problems(on_a_time_tagger(monkeypatch, delays_ps=proposed), "channels") == []


def test_delays_that_are_left_out_for_a_tdc1_are_proposed():
    with emulated() as bench:
        true = bench.tables["detector"].pop("delays_ps")
        (said,) = problems(rewrite(bench), "channels")
    proposed = tomllib.loads(said.partition("Write ")[2])["delays_ps"]
    assert len({proposed.get(channel, 0) - ps for channel, ps in true.items()}) == 1


@pytest.mark.parametrize(
    ("rewire", "advice"),
    [
        (lambda ohm: np.roll(ohm, -1), "channel n+1, so the numbering is off by one"),
        (lambda ohm: ohm[np.r_[7, 1:7, 0, 8:30]], "Channels 0 and 7 have each other's resistance"),
    ],
)
@pytest.mark.slow
def test_heater_cables_in_the_wrong_place_are_found_from_the_resistances(rewire, advice):
    with emulated() as bench:
        ohm = bench.table.specimen.resistance_ohm
        ohm[:] = np.linspace(900, 1300, 30)[np.arange(30) * 7 % 30]
        labctl.import_calibration(write("h.csv", bench.heater_table()), "bench.toml", db="new.db")
        ohm[:] = rewire(ohm)
        (said,) = problems("bench.toml", "resistances", resistances=True, db="new.db")
    assert advice in said


@pytest.fixture
def calibrated():
    """A database in which the chip of sim:lab is known from the laser."""
    with_calibration("sim:lab", "lab.db", light="laser", detectors=False)
    return "lab.db"


def lab_with(detector):
    return build_bench(Document("test", lab("sim:lab:0", 6, 0) | {"detector": detector}), "test")


@pytest.mark.parametrize("seed", range(3))
def test_light_routed_to_each_output_proposes_the_true_outputs(calibrated, seed):
    true = np.random.default_rng(seed).permutation(6).tolist()
    detector = detector_table(6, 0, merged=False)
    detector["truth"]["outputs"] = true
    (said,) = problems(lab_with(detector), "outputs", outputs=True, db=calibrated)
    detector |= tomllib.loads(said.partition("write ")[2])
    assert [port for bucket in detector["buckets"] for port in bucket["outputs"]] == true
    assert problems(lab_with(detector), "outputs", outputs=True, db=calibrated) == []


def test_single_outputs_that_are_described_as_merged_get_their_outputs(calibrated):
    detector = detector_table(6, 0, merged=False)
    detector["truth"]["outputs"] = list(range(6))
    detector["buckets"] = [{"channels": [1, 2, 3]}, {"channels": [4, 5, 6]}]
    (said,) = problems(lab_with(detector), "outputs", outputs=True, db=calibrated)
    assert "{ channels = [4, 5, 6], outputs = [3, 4, 5] }" in said


@pytest.mark.slow
def test_merged_buckets_and_an_unknown_state_through_the_wire():
    with emulated(experiment(seed=4)) as bench:
        bench.tables["detector"]["buckets"] = [{"channels": [1, 3]}, {"channels": [2, 4]}]
        (said,) = problems(rewrite(bench), "outputs", outputs=True)
        assert_within_limits_and_safe(bench)
    assert "channel 3 sees outputs [3, 4, 5]" in said
    assert said.endswith("write buckets = [{ channels = [1, 2] }, { channels = [3, 4] }]")


def test_routing_needs_a_calibration_and_serves_a_detector_without_channels():
    assert problems("sim:lab", "outputs", outputs=True) == ["routing light needs a calibrated chip"]
    assert labctl.check("sim:noisy", outputs=True)[-1].message.endswith("The bench file agrees")


@pytest.mark.parametrize(("heaters", "meter"), [("qontrol", "n774x"), ("xpow", "pm100d")])
@pytest.mark.slow
def test_a_recorded_check_is_replayed_without_the_instruments(heaters, meter, cli, monkeypatch):
    with emulated(experiment(2, 1), heaters=heaters, meter=meter, real_time=True) as bench:
        rewrite(bench, guardian=False)
        options = ("--bench", "bench.toml", "--photons", 1, "--resistances", "--record", "day.json")
        assert cli("check", *options).status == 0
        writes = source_of(bench).writes
        assert "never overwrites" in cli("check", *options).err
        assert source_of(bench).writes == writes
    monkeypatch.setattr(serial, "serial_for_url", None)
    calls = drivers.replay("day.json")
    assert set(calls) >= {"heaters.1", "detector", "laser_switch", "meters.1"}
    assert {"write", "read", "set_limits"} <= {each["call"] for each in calls["heaters.1"]}
    assert any(each["call"] == "tags" and len(each["returns"]) == 4 for each in calls["detector"])

    recorded = json.loads(Path("day.json").read_text())
    recorded["devices"] = {"heaters.1": recorded["devices"]["heaters.1"]}
    write("day.json", json.dumps(recorded))
    driver = qontrol.Qontrol if heaters == "qontrol" else xpow.Xpow
    read = driver.read
    monkeypatch.setattr(driver, "read", lambda self, outputs: read(self, outputs)[::-1])
    with pytest.raises(AssertionError, match=r"heaters\.1, call \d+ \(read\): it was"):
        drivers.replay("day.json")
    monkeypatch.setattr(driver, "check", lambda self: self.link.send("RESET"))
    with pytest.raises(AssertionError, match=re.escape("it sent b'RESET\\n', where the record")):
        drivers.replay("day.json")


def test_a_failure_is_recorded_so_that_a_mended_driver_can_be_tried_on_it(monkeypatch):
    with (
        emulated(experiment(2, 1), heaters="xpow", timeout_s=0.2) as bench,
        monkeypatch.context() as old,
    ):
        bench.servers["meter0"].faults.rates["missing"] = 1
        old.setattr(xpow, "_ID", "XPOW-120.*")
        labctl.check("bench.toml", photons=1, record="day.json")
    calls = drivers.replay("day.json")
    assert calls["meters.1"][0]["raises"] == "InstrumentFault"
    assert "not in the record" in calls["heaters.1"][0]["message"]


@pytest.mark.parametrize(
    "path", sorted(ROOT.glob("tests/drivers/records/*.json")), ids=lambda p: p.stem
)
def test_the_drivers_still_agree_with_each_kept_record(path):
    assert not [
        call for calls in drivers.replay(path).values() for call in calls if "raises" in call
    ]


@pytest.mark.parametrize("text", ["", "[]", '{"format": 2}', '{"format": 1, "devices": {"a": {}}}'])
def test_a_file_that_is_no_record_is_refused(text):
    with pytest.raises(drivers.ConfigError, match="not a usable record"):
        drivers.replay(write("day.json", text))
