import re
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import labctl
from labctl.formats import numbers
from labctl.formats.table import read_table
from tests.support.builders import experiment, matrix, outside, reference, write
from tests.support.shared import done_once


@pytest.fixture
@done_once
def table():
    labctl.run(experiment(shots=30000), seed=0, db="source.db")
    labctl.export("last", "table.csv", db="source.db")
    return Path("table.csv").read_text()


def grouped(text, mark):
    return re.sub(r"(?m)\d{4,}$", lambda m: f"{int(m[0]):,}".replace(",", mark), text)


def reverse_columns(text):
    return "\n".join(",".join(line.split(",")[::-1]) for line in text.splitlines())


FORMS = {
    "bom": lambda t: t.encode("utf-8-sig"),
    "utf16 tabs": lambda t: t.replace(",", "\t").encode("utf-16"),
    "utf16 without a mark": lambda t: t.encode("utf-16-le"),
    "cp1252 title": lambda t: f"Run 4, T (°C): 21\r\n\r\n{t}".encode("cp1252"),
    "old mac": lambda t: t.replace("\n", "\r").encode(),
    "order and case": lambda t: reverse_columns(t).upper().encode(),
    "words and units": lambda t: t.replace("n_a,n_b,count", "N A,N B,Counts\n-,-,,,,,ev").encode(),
    "aligned": lambda t: ("# " + t.replace(",", "   ")).encode(),
    "decimal commas": lambda t: re.sub(r"\d+", r"\g<0>,0", t.replace(",", ";")).encode(),
    "thousands points": lambda t: grouped(t.replace(",", ";"), ".").encode(),
    "thousands spaces": lambda t: grouped(t, "\xa0").encode(),
    "exponents": lambda t: re.sub(r"\d+", lambda m: f"{int(m[0]):.18e}", t).encode(),
    "explicit zeros": lambda t: (t + "0,1,0,0,0,0,0\n,,,,,,\n").encode(),
}


@pytest.mark.parametrize("form", FORMS)
def test_ordinary_forms_give_the_same_counts(table, form):
    Path("t.csv").write_bytes(FORMS[form](table))
    labctl.export(labctl.import_counts("t.csv", 3, 2), "again.csv")
    assert Path("again.csv").read_text() == table


def with_count(value):
    return lambda t: re.sub(r"(?m)\d+$", value, t, count=1)


@pytest.mark.parametrize(
    ("spoil", "modes", "photons", "cause"),
    [
        (with_count("-3"), 3, 2, "line 2, column count: -3 is negative"),
        (with_count("2.5"), 3, 2, "line 2, column count: 2.5 is fractional"),
        (with_count("nan"), 3, 2, "line 2, column count: 'nan' is not a number"),
        (with_count("1e99"), 3, 2, "too large"),
        (with_count(""), 3, 2, "line 2, column count: no value"),
        (with_count("1,200"), 3, 2, "line 2: 8 fields"),
        (lambda t: with_count("1.200")(t.replace(",", "\t")), 3, 2, "give --decimal"),
        (lambda t: t.replace("\n0,", "\n#N/A,", 1), 3, 2, "line 2, column k"),
        (lambda t: t + t.splitlines()[3], 3, 2, "duplicate of line 4"),
        (lambda t: re.sub(r"(?m)^1,2,0,1,.*\n", "", t), 3, 2, "(k=1 l=2 r=0 m=1)"),
        (lambda t: t.replace("n_b", "x"), 3, 2, "no column n_b"),
        (lambda t: t.splitlines()[0], 3, 2, "no rows"),
        (lambda t: "", 3, 2, "empty"),
        (str, 5, 2, "suggests --modes 3"),
        (str, 2, 1, "suggests --modes 3"),
        (str, 3, 1, "does not fit N = 1"),
        (str, 10**9, 2, "limits"),
    ],
)
def test_a_bad_table_is_named_and_nothing_is_stored(cli, table, spoil, modes, photons, cause):
    done = cli("import", write("t.csv", spoil(table)), "--modes", modes, "--photons", photons)
    assert done.status == 2
    assert cause in done.err
    assert not Path("labctl.db").exists()


def test_a_file_past_the_limit_is_refused(cli):
    with Path("big.csv").open("wb") as file:
        file.truncate(65 * 2**20)
    assert "limit of 64 MB" in cli("import", "big.csv", "--modes", 3, "--photons", 2).err


def test_a_decimal_comma_elsewhere_settles_a_thousands_point():
    path = write("t.csv", "volts;counts\n1,5;1200\n2,0;1.200")
    found = read_table(path, ["volts", "counts"], {})
    found.find_decimal_mark(["volts", "counts"])
    assert (found.reals("volts"), found.whole_numbers("counts")) == ([1.5, 2], [1200, 1200])


@given(st.decimals(-(10**9), 10**9, places=2), st.sampled_from(["", " ", "'", "_"]), st.booleans())
def test_numbers_survive_any_locale(value, group, comma):
    mark, other = ",." if comma else ".,"
    text = (
        f"{value:,f}".replace(",", "_").replace(".", mark).replace("_", group.replace("_", other))
    )
    assert numbers.parse(text, mark) == value


@given(st.text(alphabet='kln_abcount0129,;\t\n"#.-e \x00é', max_size=80))
def test_any_text_is_refused_cleanly(text):
    with pytest.raises(labctl.InputError):
        labctl.import_counts(write("t.csv", "k,l,r,m,n_a,n_b,count\n" + text), 3, 2)


@pytest.mark.parametrize("name", ["m3n2", "m5n3"])
@pytest.mark.parametrize("estimator", ["linear", "parity-mle"])
def test_the_reference_tables_give_their_states(name, estimator):
    known = reference(name)
    labctl.import_counts(outside(f"reference/{name}.csv"), known["modes"], known["photons"])
    result = labctl.analyze(estimator=estimator)
    assert result.kind == "imported"
    assert np.abs(result.rho_hw - matrix(known["rho_hw"])).max() < 0.01
