"""Damaged rows, damaged archives, and a database file that is cut or moved."""

import json
import random
import re
from pathlib import Path

import pytest

import labctl
from labctl.store.sqlite import sqlite_file
from tests.support.builders import counts_of, experiment, experiment_file, posix_only, sql, unpack
from tests.support.emulated import after_storing

WANTED = experiment(2, 1, shots=500)


@pytest.mark.parametrize(
    "damage",
    [
        "counts = '[[1, 0, 2'",
        "counts = '[[1, 0, 250], [0, 1, 250]]'",
        "counts = CAST(x'5bfffe' AS TEXT)",
        "theta = x'010203'",
        "exposure_s = 'soon'",
        "configuration = 400",
        "counts = '[[1, 0, 0, 5]]', checksum = NULL",
    ],
)
def test_a_damaged_row_is_named_the_rest_exported_and_resume_measures_it_again(cli, damage):
    labctl.run(WANTED, seed=1)
    whole = counts_of()
    sql("labctl.db", f"UPDATE measurements SET {damage} WHERE rowid = 5")
    for command in (["show", 1], ["export", 1, "rest.csv"], ["export", 1, "rest.labctl"]):
        done = cli(*command)
        assert done.status == 0
        assert "row 5 of the table measurements is damaged" in done.err
    assert "configuration" in damage or "(pass 0, k=1 l=0 r=0 m=0: " in done.err
    lost = set(whole.split()) - set(Path("rest.csv").read_text().split())
    assert {row[:8] for row in lost} == {"1,0,0,0,"}
    assert counts_of(labctl.import_archive("rest.labctl", db="b.db"), "b.db") == counts_of()
    labctl.resume()
    assert counts_of() == whole
    assert labctl.load_run()["damaged"] == []
    assert len(sql("labctl.db", "SELECT reason FROM withdrawn")) == 1


def test_a_result_says_that_damaged_counts_are_left_out():
    labctl.run(experiment(2, 1, shots=500, passes=2), seed=1)
    sql("labctl.db", "UPDATE measurements SET counts = '' WHERE rowid = 5")
    assert any("left out: row 5" in warning for warning in labctl.analyze().warnings)


def test_a_damaged_page_costs_only_its_own_rows(cli):
    labctl.run(experiment(shots=500), seed=1)
    whole, content = counts_of(), bytearray(Path("labctl.db").read_bytes())
    ((counts,),) = sql("labctl.db", "SELECT counts FROM measurements WHERE rowid = 24")
    page = content.index(counts.encode()) // 4096 * 4096
    content[page : page + 4096] = bytes(4096)
    Path("labctl.db").write_bytes(content)
    done = cli("export", 1, "rest.csv")
    assert "row 24 of the table measurements is damaged" in done.err
    rest = Path("rest.csv").read_text().split()
    assert set(rest) < set(whole.split())
    assert len(rest) > 0.7 * len(whole.split())
    assert cli("export", 1, "rest.labctl").status == 0
    labctl.import_archive("rest.labctl", db="new.db")
    labctl.resume(db="new.db")
    assert counts_of(db="new.db") == whole


@pytest.mark.parametrize(
    ("table", "damage"),
    [("analyses", "result = '{'"), ("log", "at = 'x'"), ("runs", "created_at = 'x'")],
)
def test_a_damaged_row_of_another_table_costs_no_counts(cli, table, damage):
    labctl.run(WANTED, seed=1)
    labctl.analyze(samples=0)
    labctl.run(WANTED, seed=1)
    sql("labctl.db", f"UPDATE {table} SET {damage} WHERE rowid = 1")
    done = cli("runs") if table == "runs" else cli("export", 1, "run.json")
    assert done.status == 0
    assert f"row 1 of the table {table} is damaged" in done.err
    if table == "analyses":
        assert labctl.load_result(1, 2).analysis == 2
    if table != "runs":
        assert (
            len(json.loads(Path("run.json").read_text())["counts"]) == len(counts_of(2).split()) - 1
        )


def test_a_damaged_setup_is_named_and_the_next_run_is_not_hindered(cli):
    labctl.run(WANTED)
    sql("labctl.db", "UPDATE setups SET bench = '{\"na'")
    done = cli("show", 1)
    assert done.status == 1
    assert "row 1 of the table setups is damaged" in done.err
    assert labctl.run(WANTED).run == 2


def test_no_flipped_bit_and_no_cut_of_an_archive_is_imported():
    labctl.run(WANTED, seed=1)
    labctl.export(1, "run.labctl")
    sound, rng = Path("run.labctl").read_bytes(), random.Random(0)
    in_counts = [found.start() + 8 for found in re.finditer(rb"\[\[\d, \d, \d", sound)]
    places = [*rng.sample(range(len(sound)), 150), *in_counts, *range(-46, 0, 5)]
    assert len(in_counts) == 12
    for place in places:
        damaged = bytearray(sound)
        damaged[place] ^= 1 << rng.randrange(8)
        Path("bad.labctl").write_bytes(damaged)
        with pytest.raises(labctl.InputError, match="does not match its checksum"):
            labctl.import_archive("bad.labctl", db="b.db")
    for size in (10, 8192, len(sound) - 1):
        Path("bad.labctl").write_bytes(sound[:size])
        with pytest.raises(labctl.InputError, match="not a sound labctl archive"):
            labctl.import_archive("bad.labctl", db="b.db")
    assert not Path("b.db").exists()
    assert counts_of(db="run.labctl") == counts_of()


def test_an_archive_from_before_checksums_is_imported_with_a_warning(cli):
    done = cli("import", unpack("run.labctl"))
    assert done.status == 0
    assert "has no checksum" in done.err


def test_a_database_cut_to_nothing_is_reported_and_not_replaced(cli, monkeypatch):
    monkeypatch.setattr(sqlite_file, "_EMPTY_FOR_S", 0.0)
    Path("labctl.db").touch()
    for command in (["show", "last"], ["runs"], ["backup", "copy.db"]):
        done = cli(*command)
        assert (done.status, Path("labctl.db").stat().st_size) == (1, 0)
        assert "has 0 bytes" in done.err
    Path("labctl.db-wal").write_bytes(b"the last rows")
    assert cli("run", experiment_file()).status == 1
    Path("labctl.db-wal").unlink()
    assert "is an empty file" in cli("run", experiment_file()).err


@posix_only
@pytest.mark.parametrize("how", ["renamed", "deleted"])
def test_a_database_that_loses_its_name_in_a_run_loses_no_count(cli, monkeypatch, how):
    labctl.run(WANTED, seed=1, db="whole.db")
    file = Path("labctl.db")
    after_storing(monkeypatch, 4, file.unlink if how == "deleted" else lambda: file.rename("b.db"))
    done = cli("run", experiment_file("e.toml", 2, 1, "shots = 500", "random = 0"), "--seed", 1)
    (rescued,) = Path().glob("labctl.rescued-*.db")
    assert done.status == 1
    assert rescued.name in done.err
    assert "stored whole" not in done.err
    for db in [rescued, *["b.db"] * (how == "renamed")]:
        assert labctl.runs(db=db)[0].completed == 5
        labctl.resume(db=db)
        assert counts_of(db=db) == counts_of(db="whole.db")
