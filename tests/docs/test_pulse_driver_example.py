"""The example of a driver for pulse values, used as a lab would use it."""

import json
from pathlib import Path

import pytest

import drivers
import labctl
from sim_backend.emulators.bench import toml_lines
from tests.support.builders import experiment_file, write
from tests.support.digitiser import example_digitiser


def bench_file(detector):
    tables = {"chip": {"driver": "sim-mesh"}, "detector": detector}
    return write("bench.toml", "\n".join(toml_lines(tables)))


def test_it_is_checked_recorded_and_replayed(monkeypatch):
    with example_digitiser(monkeypatch) as (table, _):
        findings = labctl.check(bench_file(table), record="day.json")
    assert all(finding.ok for finding in findings)
    said = " ".join(finding.message for finding in findings)
    assert "clicks/s by bucket: 300, 500; 2-photon events/s: 200" in said
    assert "triggers/s: 500; bucket 1 has values from -4 to 200" in said
    (gate,) = [c for c in drivers.replay("day.json")["detector"] if c["call"] == "pulses"]
    assert gate["returns"]["values"] == 2 * 250
    record = json.dumps(json.loads(Path("day.json").read_text()))
    with pytest.raises(AssertionError, match="pulses"):
        drivers.replay(write("changed.json", record.replace("100 110", "100 111", 1)))


def test_lost_triggers_are_never_counted(monkeypatch):
    with example_digitiser(monkeypatch) as (table, instrument):
        instrument.lost = 1
        findings = labctl.check(bench_file(table))
    assert {f.message for f in findings if not f.ok} == {"the digitiser has lost triggers"}


def test_without_thresholds_only_the_check_opens_the_instrument(cli, monkeypatch):
    with example_digitiser(monkeypatch) as (table, _):
        checked = cli("check", "--bench", bench_file(table | {"buckets": [{}, {}]}))
    assert checked.status == 1
    assert "labctl pulses" in checked.out and "triggers/s: 500" in checked.out
    # The instrument is gone, so any attempt to open it would give another error.
    for command in (["run", experiment_file()], ["align"]):
        refused = cli(*command, "--bench", "bench.toml")
        assert refused.status == 2
        assert "labctl pulses" in " ".join(refused.err.split())
