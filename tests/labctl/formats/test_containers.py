"""Matrices inside MATLAB's structs and cells, and workbooks whose formulas were not calculated."""

import re
import zipfile
from contextlib import suppress
from pathlib import Path

import h5py
import numpy as np
import openpyxl
import pytest
import scipy.io
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

from labctl import InputError
from labctl.formats.column import read_column
from labctl.formats.matrices.reader import read_matrix
from labctl.formats.table import read_table
from tests.support.builders import damaged

# It is not symmetric, so a transpose shows.
U = np.array([[0.6, 0.8j], [0.8, -0.6j]])


def for_scipy(value):
    if isinstance(value, dict):
        return {name: for_scipy(each) for name, each in value.items()}
    if isinstance(value, list):
        cells = np.empty(len(value), dtype=object)
        for place, each in enumerate(value):
            cells[place] = for_scipy(each)
        return cells
    return value


def version_7(variables):
    scipy.io.savemat("u.mat", for_scipy(variables))
    return Path("u.mat")


def put(group, name, value):
    """As MATLAB stores them: a struct as a group, and a cell as references into #refs#."""
    if isinstance(value, dict):
        node, kind = group.create_group(name), "struct"
        for field, each in value.items():
            put(node, field, each)
    elif isinstance(value, list):
        held = group.file.require_group("#refs#")
        references = [[put(held, f"{id(value)}-{i}", each).ref] for i, each in enumerate(value)]
        node, kind = group.create_dataset(name, data=references, dtype=h5py.ref_dtype), "cell"
    elif isinstance(value, str):
        codes = np.array([[ord(letter)] * 2 for letter in value], dtype="u2")
        node, kind = group.create_dataset(name, data=codes), "char"
    else:
        values = np.ascontiguousarray(np.atleast_2d(value).T)
        if np.iscomplexobj(values):
            values = values.view([("real", float), ("imag", float)])
        node, kind = group.create_dataset(name, data=values), "double"
    node.attrs["MATLAB_class"] = np.bytes_(kind)
    return node


def version_73(variables, change=lambda file: None):
    with h5py.File("u.mat", "w", userblock_size=512) as file:
        for name, value in variables.items():
            put(file, name, value)
        change(file)
    with Path("u.mat").open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    return Path("u.mat")


CONTAINERS = {
    "struct": {"chip": {"name": "mine", "modes": 2, "U": U}},
    "cell": {"list": ["mine", U, np.zeros((0, 0))]},
    "nested": {"n": 2, "lab": {"runs": [1.5, {"setting": {"U": U}}], "phases": np.arange(5.0)}},
    "parts": {"chip": {"U_re": U.real, "U_im": U.imag}},
    "a variable comes first": {"U": U, "settings": {"crosstalk": np.eye(3)}},
}


@pytest.mark.parametrize("save", [version_7, version_73])
@pytest.mark.parametrize("name", CONTAINERS)
def test_a_matrix_is_found_in_a_container(save, name):
    assert np.array_equal(read_matrix(save(CONTAINERS[name])), U)


@pytest.mark.parametrize("save", [version_7, version_73])
def test_several_matrices_are_named_as_matlab_addresses_them(save):
    with pytest.raises(InputError, match=re.escape("several matrices: s.U, s.more{2}.V")):
        read_matrix(save({"s": {"U": U, "more": [1, {"V": U.T}]}}))


def test_an_array_of_structs_and_a_sparse_member_are_named():
    runs = np.array([(U,), (U.T,)], dtype=[("U", object)])
    with pytest.raises(InputError, match=re.escape("runs(1).U, runs(2).U")):
        read_matrix(version_7({"runs": runs}))
    with pytest.raises(InputError, match=r"s\.U is sparse"):
        read_matrix(version_7({"s": {"U": scipy.sparse.csc_matrix(U), "V": np.eye(2)}}))


def test_containers_past_the_limits_are_refused():
    def holding_itself(file):
        file["c"][0, 0] = file["c"].ref

    with pytest.raises(InputError, match="past the limit of 10,000 members or 16 levels"):
        read_matrix(version_73({"c": [1]}, holding_itself))
    with pytest.raises(InputError, match="past the limit of 10,000 members"):
        read_matrix(version_7({"c": [1] * 10_001}))
    with pytest.raises(InputError, match="unpacked, the file is past the limit of 8 MB"):
        read_matrix(version_73({"c": [np.eye(400)]}, repeating_one_member))


def repeating_one_member(file):
    file.create_dataset("d", data=[file["c"][0, 0]] * 9, dtype=h5py.ref_dtype)


@settings(max_examples=200)
@given(seed=st.integers(0, 10**6))
def test_a_damaged_container_is_read_or_refused_cleanly(seed):
    with suppress(InputError):
        found = read_matrix(damaged(version_7(CONTAINERS["nested"]), seed))
        assert found.shape[0] == found.shape[1]


def workbook(*rows, saved_value=None, is_calculated=False):
    """As openpyxl writes it, or with a `saved_value` for each formula."""
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save("plain.xlsx")
    with zipfile.ZipFile("plain.xlsx") as plain, zipfile.ZipFile("t.xlsx", "w") as changed:
        for name in plain.namelist():
            text = plain.read(name).decode()
            if saved_value is not None:
                text = re.sub(r"</f><v ?(/>|></v>)", f"</f><v>{saved_value}</v>", text)
            if saved_value == "":
                text = text.replace('"><f>', '" t="str"><f>')
            changed.writestr(
                name, text.replace('fullCalcOnLoad="1"', "") if is_calculated else text
            )
    return Path("t.xlsx")


# openpyxl saves no value with a formula, and XlsxWriter saves 0.
UNCALCULATED = pytest.mark.parametrize("saved_value", [None, 0])


def counts_in(path):
    return read_table(path, ["k", "count"], {}).whole_numbers("count")


@UNCALCULATED
@pytest.mark.parametrize(
    ("rows", "place"),
    [([[0.6, 0.8], [0.8, "=-A1"]], "B2"), ([["=1/SQRT(2)"] * 2, ["=A1", "=-A1"]], "A1")],
)
def test_a_matrix_with_an_uncalculated_formula_names_the_cell(rows, place, saved_value):
    with pytest.raises(InputError, match=f"sheet Sheet, cell {place}: .*no saved value.*Excel"):
        read_matrix(workbook(*rows, saved_value=saved_value))


@UNCALCULATED
@pytest.mark.parametrize(
    ("rows", "place"),
    [
        ([[0, 5], [1, "=2+3"]], "B3"),
        ([["=PI()", "=PI()"], [1, 5]], "B2"),
        ([[0, 5], ["=A2", "=B2"]], "B3"),
    ],
)
def test_an_uncalculated_count_is_neither_zero_nor_an_absent_row(rows, place, saved_value):
    with pytest.raises(InputError, match=f"cell {place}: the formula has no saved value"):
        counts_in(workbook(["k", "count"], *rows, saved_value=saved_value))


def test_uncalculated_values_at_the_top_of_a_column_are_no_titles():
    path = workbook(["=1+1"], *([value] for value in range(9)))
    with pytest.raises(InputError, match="cell A1: the formula has no saved value"):
        read_column(path, path.read_bytes(), 8, None, None)


def test_a_formula_in_a_column_that_is_not_read_does_no_harm():
    assert counts_in(workbook(["k", "count", "rate"], [0, 5, "=B2/10"])) == [5]


def test_calculated_zeros_and_blanks_stay_what_they_are():
    header = ["k", "count"]
    assert counts_in(workbook(header, [0, "=1-1"], saved_value=0, is_calculated=True)) == [0]
    blank = workbook(header, [0, 5], ['=""', '=""'], saved_value="", is_calculated=True)
    assert counts_in(blank) == [5]
