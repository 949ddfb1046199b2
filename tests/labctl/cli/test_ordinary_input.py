"""Input that a lab would call ordinary, and slips that need a plain answer."""

import json
import socket
from pathlib import Path
from urllib.error import HTTPError
from urllib.request import ProxyHandler, Request, build_opener

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import labctl
from calibration import decompose
from calibration.mesh.named import rectangular
from labctl import InputError
from labctl.display.text.words import toml_lines
from labctl.files.heaters import read_heater_table
from labctl.formats.table import read_table
from sim_backend.presets import preset
from tests.support.builders import (
    counts_of,
    damaged,
    experiment,
    haar,
    running,
    write,
    write_workbook,
)
from tests.support.shared import done_once


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        (
            "max_voltage_v = 11.0",
            "max_voltage_v = nan",
            "max_voltage_v: give a finite number above 0",
        ),
        (
            "= 1000.0",
            "= 1e-9",
            "max_slew_v_per_s = 1e-09 would make the way to zero take 1.1e+10 s",
        ),
        ("max_exposure_s", "retrys = 3\nmax_exposure_s", "unknown key; did you mean retries?"),
        ("ramp_step_s", "ramp_steps", "unknown key; did you mean ramp_step_s?"),
    ],
)
def test_a_slip_in_a_bench_file_gets_one_plain_line(cli, old, new, said):
    text = "\n".join(toml_lines(preset("realistic")))
    done = cli("check", "--bench", write("b.toml", text.replace(old, new)))
    assert done.status == 2
    assert said in done.err
    assert len(done.err.splitlines()) == 1


def test_a_file_that_excel_holds_is_explained_and_left(cli, monkeypatch):
    def held(self, target):
        raise PermissionError(13, "Access is denied")

    labctl.run(experiment(shots=10))
    monkeypatch.setattr(Path, "replace", held)
    assert "If Excel or another program has it open" in cli("export", 1, write("a.csv", "old")).err
    assert [(path.name, path.read_text()) for path in Path().glob("*a*.csv")] == [("a.csv", "old")]


@pytest.mark.parametrize("host", ["127.0.0.2", "::1"])
def test_the_page_is_served_on_any_loopback_address_to_loopbacks_names(host):
    try:
        socket.create_server(
            (host, 0), family=socket.AF_INET6 if ":" in host else socket.AF_INET
        ).close()
    except OSError:
        pytest.skip(f"this computer has no {host}")
    labctl.run(experiment(shots=10))
    with running("watch", "--host", host, "--port", 0, "--json") as server:
        url, direct = json.loads(server.stdout.readline())["url"], build_opener(ProxyHandler({}))
        assert direct.open(url + "runs").status == 200
        with pytest.raises(HTTPError, match="400"):
            direct.open(Request(url + "runs", headers={"Host": "elsewhere.example"}))


def test_a_host_that_cannot_be_served_is_not_blamed_on_the_port(cli, monkeypatch):
    def unassigned(*_, **__):
        raise OSError(99, "Cannot assign requested address")

    monkeypatch.setattr(socket, "create_server", unassigned)
    assert "--host must be an address of this computer" in cli("watch", "--host", "::1").err


def test_a_count_table_in_a_workbook_gives_the_same_run():
    labctl.run(experiment(shots=3000), seed=1)
    wanted, table = counts_of(), pd.read_csv("counts.csv")
    rows = [[None, *row] for row in (table.columns, *table.astype(float).to_numpy().tolist())]
    write_workbook("t.xlsx", Notes=[["chip 7", 2026]], Counts=[["Run of Tuesday"], [], *rows])
    assert counts_of(labctl.import_counts("t.xlsx", 3, 2)) == wanted
    rows[5][-1] = "=SUM(A1:A2)"
    with pytest.raises(InputError, match="sheet Counts, cell H6: the formula has no saved value"):
        labctl.import_counts(write_workbook("t.xlsx", Counts=rows), 3, 2)
    with pytest.raises(InputError, match="the sheets Monday, Tuesday each hold such a table"):
        labctl.import_counts(write_workbook("t.xlsx", Monday=rows, Tuesday=rows), 3, 2)
    table.add([1, 1, 0, 1, 0, 0, 0]).to_csv("t.csv")
    with pytest.raises(InputError, match="they count from 0, so subtract 1"):
        labctl.import_counts("t.csv", 3, 2)


def test_a_heater_table_in_a_workbook_may_mix_numbers_and_text():
    header = ["Channel", "Resistance (Ω)", "Power per 2π [mW]", "Offset"]
    path = write_workbook(
        "h.xlsx", Chip=[header, [4, 1000, "50,5", 1.234], [3, 900.125, 40, -0.25]]
    )
    model = read_heater_table(path, rectangular(2), [3, 4])
    assert model.resistance_ohm.tolist() == [900.125, 1000]
    assert np.allclose([model.power_2pi_mw, model.offset_rad], [[40, 50.5], [-0.25, 1.234]])
    with pytest.raises(InputError, match="The table counts from 3 and the bench file from 2"):
        read_heater_table(path, rectangular(2), [2, 3])


@given(st.lists(st.floats(-1e12, 1e12), min_size=1, max_size=8), st.sampled_from([None, ",", "."]))
def test_a_workbooks_numbers_come_back_whatever_the_decimal_mark(values, decimal):
    path = write_workbook("t.xlsx", A=[["a", "b"], *([value, 1] for value in values)])
    table = read_table(path, ["a", "b"], {}, decimal)
    table.find_decimal_mark(["a", "b"])
    assert table.reals("a") == pytest.approx(values, rel=1e-15, abs=1e-300)


@given(st.integers(0, 10**6))
def test_a_damaged_workbook_is_read_rightly_or_refused(seed):
    path = damaged(write_workbook("t.xlsx", A=[["a", "b"], [12345, 678]]), seed)
    try:
        assert read_table(path, ["a", "b"], {}).rows == [["12345", "678"]]
    except InputError as error:
        assert "t.xlsx" in str(error)


def work(whole, real, array, db):
    scalar = int if whole is np.matrix else whole
    wanted = labctl.Experiment(
        modes=scalar(3),
        photons=scalar(2),
        shots=scalar(250),
        passes=scalar(2),
        preparation={"fock": array([1, 1, 0]), "unitary": array(haar(3, 0).tolist())},
        target={"amplitudes": {"1,1,0": array([0.5, 0.25]), "2,0,0": real(0.5)}},
    )
    plan = labctl.plan(wanted, precision=real(0.125), rate_hz=real(200), db=db)
    run = labctl.run(wanted, seed=whole(7), db=db).run
    result = labctl.analyze(
        whole(run),
        efficiency=array([0.5, 0.25]),
        dark_counts=array([0, 0]),
        detectors=array([8.0, 0.0]),
        efficiency_std=real(0.03125),
        samples=whole(50),
        seed=whole(1),
        db=db,
    )
    labctl.add_note(whole(run), "note", db=db)
    labctl.export(whole(run), "run.json", db=db)
    assert labctl.load_result(whole(run), whole(2), db=db).fidelity == result.fidelity
    assert labctl.compare(whole(run), whole(run), db=db).largest_difference == 0
    assert labctl.check(photons=whole(2), db=db)[-1].ok
    with labctl.connect("sim:ideal", photons=whole(2), seed=whole(3), db=db) as bench:
        bench.apply(array(haar(3, 1).tolist()))
        counts = bench.count(real(0.5), events=whole(200))
    return json.dumps([plan.to_json(), result.to_json(), list(counts.histogram.values())])


@done_once
def work_with_pythons_numbers():
    return work(int, float, list, "python.db")


@pytest.mark.parametrize(
    "whole", [np.uint8, np.int16, np.uint64, np.float32, np.longdouble, np.matrix]
)
@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
def test_numpys_numbers_do_what_pythons_do(whole):
    assert work(whole, np.float16, np.array, "numpy.db") == work_with_pythons_numbers()


@pytest.mark.parametrize("kind", [np.complex64, np.clongdouble, np.float32, np.int8, bool])
def test_a_unitary_may_have_any_precision(kind):
    matrices = {"c": haar(4, 0), "f": np.array([[0.6, 0.8], [-0.8, 0.6]])}
    given = matrices.get(np.dtype(kind).kind, np.eye(3)[[1, 2, 0]]).astype(kind)
    assert np.allclose(decompose(given).unitary(), given.astype(complex), atol=1e-3)
    with labctl.connect("sim:ideal") as bench:
        bench.apply(given)
    state = {"fock": [1] + [0] * (len(given) - 1), "unitary": given}
    assert labctl.Experiment(modes=len(given), photons=1, state=state).target()
