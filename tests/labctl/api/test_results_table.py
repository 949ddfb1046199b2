import csv
import json
import sys
from pathlib import Path

import openpyxl
import pandas as pd
import pytest

import labctl
from labctl import InputError
from labctl.store import brief_analyses
from tests.support.builders import AWKWARD, unpack
from tests.support.lab_book import change_analyses, execute, lab_book


@pytest.fixture
def runs():
    return lab_book()


def row_of(run, **options):
    (row,) = labctl.results(run, **options).rows
    return {name: value for name, value in row.items() if value is not None}


def test_each_run_has_one_row_with_the_figures_of_its_newest_analysis(cli, runs, monkeypatch):
    monkeypatch.setattr(brief_analyses, "_BATCH", 5)
    rows = dict(zip(runs, cli("results", "--json").json, strict=True))
    assert [row["run"] for row in rows.values()] == list(runs.values())
    assert len({tuple(row) for row in rows.values()}) == 1
    row, result = rows["rho_hw"], labctl.load_result(runs["rho_hw"])
    found = [row[f"fidelity{end}"] for end in ("", "_std", "_low", "_high")]
    assert found == [result.fidelity, result.fidelity_std, *result.fidelity_interval]
    assert (row["events"], row["kind"], row["used"]) == (result.events, "simulated", "all counts")
    assert (row["run"], row["metadata.run"], row["label"]) == (1, 99, AWKWARD)
    assert (rows["bad"]["analysis"], rows["bad"]["fit_good"]) == (2, False)
    assert rows["bad"]["warnings"].startswith("Bad fit")
    certified = labctl.load_result(runs["certify"])
    assert rows["certify"]["state_fidelity_lower"] == certified.state_fidelity_lower
    assert (rows["certify"]["entangled"], rows["certify"]["schmidt_number"]) == (True, 2)
    assert abs(rows["expectation"]["U_real"] + 0.28) < 4 * rows["expectation"]["U_real_std"]
    assert abs(rows["dot"]["g2"] - 0.04) < 4 * rows["dot"]["g2_std"]
    assert rows["unitaries"]["distance"] < 0.05
    bare = rows["unanalysed"]
    assert (bare["kind"], bare["analysis"], bare["events"]) == ("imported", None, None)


def test_the_whole_states_fidelity_never_stands_in_the_column_of_rho_hw(runs):
    assert labctl.load_result(runs["full"]).fidelity is not None
    assert {"fock_fidelity", "fidelity", "purity"} & set(row_of(runs["full"])) == {"fock_fidelity"}


def test_what_is_undetermined_has_no_number(cli, runs):
    result, row = labctl.load_result(runs["no_phases"]), row_of(runs["no_phases"])
    assert result.fidelity is not None
    assert not [name for name in row if name.startswith(("fidelity", "purity"))]
    assert "fidelity" in row["undetermined"]
    assert row["rho_hw_1_1"] == result.rho_hw_diagonal[1]
    assert "fidelity undetermined" in cli("results", runs["no_phases"]).out
    custom = row_of(runs["custom"])
    assert "state_fidelity" in custom["undetermined"] and "state_fidelity" not in custom


def test_a_bad_fit_certifies_nothing(runs):
    change_analyses(runs["certify"], lambda stored: stored["fit"].update(good=False))
    row = row_of(runs["certify"])
    assert "state_fidelity" in row
    assert not {"state_fidelity_lower", "entangled", "schmidt_number"} & set(row)


def test_a_scan_has_its_fit_or_a_row_for_each_point(cli, runs):
    scan, row = labctl.load_result(runs["dip"]).scan, row_of(runs["dip"])
    for name, parameter in scan.curves[0].fit.parameters.items():
        assert (row[f"scan_{name}"], row[f"scan_{name}_std"]) == (parameter.value, parameter.std)
    assert (row["knob"], row["knob_unit"], row["scan_fit_good"]) == ("delay", "ps", True)
    other, *points = labctl.results([runs["dip"], 1], points=True).rows
    assert (other["run"], other["point"]) == (1, None)
    for found, point in zip(points, scan.points, strict=True):
        (rate,) = (each for each in point.rates if each.name == "1,1")
        cells = [found[name] for name in ("value", "position", "rate_1_1_hz", "rate_1_1_hz_std")]
        assert cells == [point.value, point.position, rate.hz, rate.std]
    assert "delay = -4 ps" in cli("results", runs["dip"], "--points").out


def test_a_pooled_analysis_is_listed_once_and_a_selection_is_named(runs):
    labctl.analyze([1, 2], samples=50)
    assert [row["analysis"] for row in labctl.results([1, 2]).rows] == [1, 1]
    labctl.analyze(2, passes="0-1", samples=50)
    rows = labctl.results([1, 2], all_analyses=True).rows
    assert [(row["run"], row["analysis"]) for row in rows] == [(1, 1), (1, 2), (2, 1), (2, 3)]
    assert "runs 1, 2 pooled" in rows[1]["used"] and "28,800 of 43,200" in rows[3]["used"]
    assert labctl.results(2, all_analyses=True).rows[1]["fidelity"] == rows[1]["fidelity"]
    assert row_of(2)["analysis"] == labctl.load_result(2).analysis == 3
    execute("DELETE FROM analyses WHERE id = 1")
    assert row_of(1).keys().isdisjoint({"analysis", "fidelity"})


def test_runs_are_chosen_by_number_and_by_the_filters(cli, runs):
    assert [r["run"] for r in cli("results", "--where", "sample=QD 7", "--json").json] == [1, 2]
    assert [r["run"] for r in cli("results", 3, "last", "--kind", "imported", "--json").json] == [
        12
    ]
    assert labctl.results([]).rows == labctl.results(db="absent.db").rows == []
    assert cli("results", 99).status == cli("results", "--out", "table.txt").status == 2
    printed = cli("results").out
    assert "BAD FIT" in printed and "no analysis" in printed and "simulated" in printed


def test_a_damaged_row_costs_only_itself(cli, runs):
    execute("UPDATE analyses SET result = '{\"estimator\": ' WHERE id = 10")
    execute("UPDATE runs SET metadata = '[1' WHERE id = 2")
    change_analyses(3, lambda stored: stored.update(fock_purity_std=float("nan")))
    done = cli("results", "--json")
    rows = {row["run"]: row for row in done.json}
    assert len(rows) == len(runs) - 1 and done.err.count("is damaged") == 2
    # The older analysis of that run does not take the place of the damaged one.
    assert (rows[9]["analysis"], rows[9]["fidelity"]) == (2, None)
    assert "damaged" in rows[9]["warnings"]
    assert rows[3]["fock_purity"] > 0.9 and rows[3]["fock_purity_std"] is None


@pytest.mark.parametrize("release", ["364c891", "d7a20a2"])
def test_an_analysis_of_a_release_has_todays_warnings(release):
    labctl.import_archive(unpack("run.labctl", release=release))
    result, row = labctl.load_result(), row_of(1)
    assert row.get("warnings", "") == " | ".join(result.warnings)
    assert ("purity" in row) == ("purity" not in result.undetermined)
    assert f"{result.events:,} events" in labctl.methods().text


def test_the_files_keep_numbers_as_numbers_and_text_as_text(cli, runs):
    texts = {"a": "@SUM(1)", "b": " -2+3", "c": "x;=1", "d": "007", "e": "ψ\x07"}
    labctl.set_metadata(1, texts | {"bias_v": -1.5})
    expected = labctl.results().rows[0]
    assert cli("results", "--out", "t.csv", "--json").json == {"out": "t.csv", "rows": len(runs)}
    assert Path("t.csv").read_bytes().startswith(b"\xef\xbb\xbfrun,analysis,")
    with Path("t.csv").open(encoding="utf-8-sig", newline="") as file:
        row = next(csv.DictReader(file))
    assert row["label"] == f"'{AWKWARD}".replace("; --", ";' --")
    cells = [row[f"metadata.{key}"] for key in (*texts, "bias_v")]
    assert cells == ["'@SUM(1)", "' -2+3", "x;'=1", "007", "ψ\x07", "-1.5"]
    assert (float(row["fidelity"]), row["U_real"]) == (expected["fidelity"], "")

    assert "simulated" in cli("results", "--out", "t.xlsx").out
    header, first, *_ = openpyxl.load_workbook("t.xlsx").active.rows
    row = {name.value: cell for name, cell in zip(header, first, strict=True)}
    assert (row["label"].value, row["label"].data_type) == (AWKWARD, "s")
    cells = [row[f"metadata.{key}"].value for key in (*texts, "bias_v")]
    assert cells == ["@SUM(1)", " -2+3", "x;=1", "007", "ψ\\x07", -1.5]


def test_the_data_frame_has_types_to_compute_with(runs):
    table = labctl.results()
    frame = table.to_pandas()
    assert list(frame) == table.columns and json.dumps(table.rows, allow_nan=False)
    assert runs["bad"] not in set(frame[frame.fit_good].run)
    assert (frame.analysis.dtype, frame.created.dt.tz is not None) == (pd.Int64Dtype(), True)
    assert labctl.results(runs["no_phases"]).to_pandas().fidelity.dtype == float
    assert labctl.results([]).to_pandas().empty


def test_without_pandas_there_are_still_the_rows(runs, monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    table = labctl.results(1)
    assert table.rows[0]["fidelity"] > 0.9
    with pytest.raises(InputError, match="needs pandas"):
        table.to_pandas()
