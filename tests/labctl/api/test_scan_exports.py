"""No export adds up the points of a scan, and no import takes them for one run."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray

import labctl
from labctl import Experiment, InputError
from tests.support.builders import haar
from tests.support.emulated import after_storing
from tests.support.lab import photon_pair
from tests.support.shared import done_once, with_calibration

VALUES = np.linspace(-4, 4, 11).tolist()
SPLITTER = np.array([[1, 1], [1, -1]]) / np.sqrt(2)
DIP = Experiment(
    modes=2,
    photons=2,
    exposure_s=0.05,
    passes=2,
    schedule="unitaries",
    unitaries=[SPLITTER, np.eye(2)],
    preparation={"fock": [1, 1]},
    scan={"actuator": "delay", "values": VALUES},
)
PHASES = Experiment(
    modes=3,
    photons=2,
    shots=500,
    schedule="compact",
    preparation=photon_pair(haar(3, 1)),
    scan={"phase_mode": 0, "values": [0.0, 1.0, 2.0]},
)


@pytest.fixture
@done_once
def dip():
    return labctl.run(DIP, seed=1)


def coincidences(point):
    found = point.click_patterns
    return found.unitaries[0].counted[found.patterns.index([1, 1])]


def interrupt():
    raise KeyboardInterrupt


def test_the_rows_of_a_table_name_their_point(dip):
    assert list(labctl.export(1, "dip.csv").lost) == ["scan"]
    table = pd.read_csv("dip.csv")
    assert ",".join(table) == "point,value,position,unitary,n_a,n_b,count,seconds"
    rows = table.query("unitary == 0 and n_a == 1 and n_b == 1")
    assert rows["value"].tolist() == pytest.approx(VALUES)
    assert rows["position"].tolist() == pytest.approx([p.position for p in dip.scan.points])
    assert rows["count"].tolist() == [coincidences(point) for point in dip.scan.points]
    assert np.allclose(table["seconds"], 0.1)
    labctl.export(1, "dip.json")
    exported = json.loads(Path("dip.json").read_text())
    assert np.allclose(pd.DataFrame(exported["counts"])[list(table)], table)
    assert [each["point"] for each in exported["transfers"]] == sorted(2 * list(range(11)))


def test_a_point_lists_an_outcome_that_it_never_saw():
    fringe = {"preparation": {"fock": [1, 1], "unitary": SPLITTER}, "unitaries": [SPLITTER]}
    scan = {"phase_mode": 0, "values": [0.0, np.pi / 2]}
    wanted = Experiment(modes=2, photons=2, shots=100, schedule="unitaries", **fringe, scan=scan)
    labctl.export(labctl.run(wanted, seed=1).run, "fringe.csv")
    assert pd.read_csv("fringe.csv").query("n_a == 1")["count"].tolist() == [100, 0]


@pytest.mark.parametrize("name", ["dip.npz", "dip.nc"])
def test_the_arrays_have_a_dimension_for_the_points_and_the_fitted_curves(dip, name):
    labctl.export(1, name)
    if name.endswith(".nc"):
        stored = xarray.load_dataset(name, engine="h5netcdf")
        assert stored["accepted"].dims == ("point", "configuration", "outcome")
        arrays = {key: each.values for key, each in stored.variables.items()}
    else:
        arrays = dict(np.load(name))
    points, curve = dip.scan.points, dip.scan.curves[0]
    assert arrays["value"].tolist() == VALUES
    assert arrays["accepted"][:, 0, 1].tolist() == [coincidences(point) for point in points]
    assert np.bincount(arrays["row_point"], arrays["count"]).tolist() == [p.events for p in points]
    assert arrays["rate_hz"].tolist() == [[rate.hz for rate in p.rates] for p in points]
    assert (arrays["curve_name"][0], arrays["curve_y"][0].tolist()) == (curve.name, curve.y)
    fitted = dict(zip(arrays["fit_parameter"], arrays["fit_value"][0], strict=True))
    assert fitted["visibility"] == curve.fit.parameters["visibility"].value


def test_a_phase_scan_has_a_state_and_click_patterns_at_each_point():
    result = labctl.run(PHASES, with_calibration("sim:lab"), seed=1)
    labctl.export(1, "scan.npz")
    arrays = np.load("scan.npz")
    assert np.array_equal(arrays["rho_hw"], [point.rho_hw for point in result.scan.points])
    assert np.bincount(arrays["transfer_point"]).tolist() == [len(arrays["labels"])] * 3
    labctl.export(1, "patterns.csv", patterns=True)
    by_point = pd.read_csv("patterns.csv").groupby("point")["count"].sum()
    assert by_point.tolist() == np.bincount(arrays["row_point"], arrays["count"]).tolist()


@pytest.mark.parametrize("stored", [1, 5])
def test_the_missing_points_of_a_stopped_scan_are_not_numbers(monkeypatch, stored):
    after_storing(monkeypatch, stored, interrupt)
    with pytest.raises(KeyboardInterrupt):
        labctl.run(DIP, seed=1)
    labctl.analyze()
    for name in ("dip.csv", "dip.json", "dip.nc", "dip.npz"):
        labctl.export(1, name)
    arrays = np.load("dip.npz")
    was_counted = arrays["exposure_s"] > 0
    assert was_counted.sum() == stored
    assert np.array_equal(np.isfinite(arrays["measured"][..., 0]), was_counted)
    assert np.array_equal(np.isfinite(arrays["position"]), was_counted.any(axis=1))


def test_an_import_never_adds_up_the_points(dip):
    alone = DIP.model_copy(update={"scan": None})
    for name in ("dip.csv", "dip.json", "dip.npz", "dip.nc"):
        labctl.export(1, name)
        with pytest.raises(InputError, match=r"must not be added up.*\.labctl"):
            labctl.import_counts(name, experiment=alone)
    pd.read_csv("dip.csv").query("point == 0").to_csv("first.csv", index=False)
    with pytest.raises(InputError, match=r"has a \[scan\]"):
        labctl.import_counts("first.csv", experiment=DIP)
    with pytest.raises(InputError, match="holds a scan"):
        labctl.import_counts("first.csv", experiment=alone, transfer="dip.npz")
    first = labctl.analyze(labctl.import_counts("first.csv", experiment=alone))
    assert coincidences(first) == coincidences(dip.scan.points[0])


def test_an_archive_of_a_scan_comes_back_whole(dip):
    assert labctl.export(1, "dip.labctl").lost == {}
    labctl.import_archive("dip.labctl", db="laptop.db")
    assert labctl.load_run(db="laptop.db") == labctl.load_run()
    assert labctl.analyze(db="laptop.db").scan.curves == dip.scan.curves
    labctl.export(1, "here.csv")
    labctl.export(1, "there.csv", db="laptop.db")
    assert Path("there.csv").read_text() == Path("here.csv").read_text()
