"""What the store makes of a lab's own chip and detector."""

import json
from dataclasses import dataclass

import pytest

import labctl
from drivers import Setting
from labctl.api.shared import open_store
from sim_backend.chip.mesh import SimulatedMesh
from tests.support.builders import experiment, sql, unpack

OWN_TABLE = {"driver": "own", "gate_s": 1.0, "sync_channel": None}


def test_a_setting_with_one_more_field_is_measured_and_stored(monkeypatch):
    @dataclass(frozen=True)
    class OwnSetting(Setting):
        dac_codes: tuple[int, ...] = (1, 2)

    plain = SimulatedMesh.compile
    monkeypatch.setattr(
        SimulatedMesh, "compile", lambda *given: [OwnSetting(**vars(s)) for s in plain(*given)]
    )
    assert labctl.run(experiment(2, 1, shots=1000), seed=1).fidelity > 0.95
    assert sql("labctl.db", "SELECT count(theta) FROM measurements") == [(12,)]


def old_tagger_table():
    """That of a run on a time tagger, as release 364c891 stored it, without its sync channel."""
    benches = sql(unpack("database.db", "old.db"), "SELECT bench FROM setups")
    tables = [json.loads(bench).get("settings", {}).get("detector", {}) for (bench,) in benches]
    return next(table for table in tables if "gate_s" in table) | {"sync_channel": None}


@pytest.mark.parametrize(
    ("table", "states_its_schema", "factor"),
    [
        (lambda: OWN_TABLE, True, 1),
        (lambda: OWN_TABLE, False, 1),
        (old_tagger_table, True, 1),
        (old_tagger_table, False, 2),
        (lambda: old_tagger_table() | {"sync_channel": 8}, False, 1),
        (lambda: old_tagger_table() | {"herald_channels": []}, False, 1),
    ],
    ids=["own", "own, older run", "own like a tagger", "old tagger", "with a sync", "d7a20a2"],
)
def test_dark_counts_are_doubled_only_for_an_old_tagger_without_a_sync(
    table, states_its_schema, factor
):
    labctl.run(experiment(2, 1, shots=10))
    change = "bench = json_set(bench, '$.settings.detector', json(?))"
    change += ", buckets = json_set(buckets, '$[0].dark_counts', 0.001)"
    if not states_its_schema:
        change += ", versions = json_remove(versions, '$.schema')"
    sql("labctl.db", f"UPDATE setups SET {change}", json.dumps(table()))
    with open_store(None) as store:
        assert store.load(1).buckets[0].dark_counts == factor * 0.001
