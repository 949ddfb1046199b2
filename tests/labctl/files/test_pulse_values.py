"""Files of pulse values, as labs save them."""

from pathlib import Path

import numpy as np
import pytest
from scipy.io import savemat

from labctl.errors import InputError
from labctl.files.pulse_values import read_pulse_values, write_pulse_values
from tests.support.builders import write_workbook

VALUES = np.random.default_rng(0).normal(0, 3, 40).round(4)
VALUES[[7, 8, 20]] = np.nan


def lines(row, header=(), blank="", mark="."):
    cells = [blank if np.isnan(value) else str(value).replace(".", mark) for value in VALUES]
    return "\n".join([*header, *(row.format(i=i, v=v, w=(7 * i) % 5) for i, v in enumerate(cells))])


def read(name, column=None, decimal=None):
    (values,) = read_pulse_values(Path(name), column, decimal)
    return values


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    ("text", "column"),
    [
        (lines("{v}"), None),
        (lines("{v}", ["height"], blank='""'), None),
        (lines("{v}", blank="NaN").replace("\n", "\r\r\n"), None),
        (lines("{v}", ["Höhe"], mark=","), None),
        (lines("{i},{v}", ["Scope, 2", "Gain,20", "", "index,area"]), None),
        (lines("{w};{v}", ["a;Area (mV)", ";mV"], mark=","), "area"),
        (lines("{w}\t{v}\tok"), "2"),
        (lines("  {w}   {v}", ["# a b"], blank="nan"), "b"),
        (lines('{w},"{v}"', ["a,b"], mark=","), "b"),
    ],
    ids=range(9),
)
def test_a_text_file_gives_its_column(text, column, encoding):
    Path("v.csv").write_bytes(text.encode(encoding))
    np.testing.assert_array_equal(read("v.csv", column), VALUES)


def test_two_columns_of_whole_numbers_are_not_decimals():
    Path("v.csv").write_text("a,b\n" + "12,345\n11,300\n" * 5)
    assert read("v.csv", "b").tolist() == [345, 300] * 5


def test_a_workbook_gives_its_column_with_its_blank_rows():
    write_workbook("v.xlsx", pulses=[["height"], *([None if np.isnan(v) else v] for v in VALUES)])
    np.testing.assert_array_equal(read("v.xlsx"), VALUES)


def test_arrays_are_chosen_by_name_or_by_column():
    np.save("one.npy", VALUES[:, None])
    np.save("two.npy", np.column_stack([0 * VALUES, VALUES]))
    np.savez("v.npz", a=0 * VALUES, b=VALUES)
    savemat("v.mat", {"heights": VALUES, "gain": 2.0})
    for arguments in (["one.npy"], ["two.npy", "2"], ["v.npz", "b"], ["v.mat"]):
        np.testing.assert_array_equal(read(*arguments), VALUES)


def test_saved_recordings_stay_apart():
    recordings = [np.column_stack([VALUES, -VALUES]), np.ones((3, 2))]
    write_pulse_values(Path("v.npz"), recordings, {0: "a", 1: "b"}, {"kind": "simulated"})
    first, second = read_pulse_values(Path("v.npz"), "b", None)
    np.testing.assert_array_equal(first, -VALUES)
    assert second.tolist() == [1, 1, 1]


@pytest.mark.parametrize(
    ("text", "column", "cause"),
    [
        (lines("{w},{v}", ["a,b"]), None, "several columns.*1 a, 2 b"),
        (lines("{w},{v}", ["a,b"]), "c", "named c"),
        (lines("{v}") + "\noverload\n1.0", None, "line 41, column 1: 'overload' is not a number"),
        (lines("{v}") + "\ninf", None, "'inf' is not a number"),
        ("nothing\nhere", None, "no column of numbers"),
    ],
    ids=range(5),
)
def test_a_bad_table_is_named_with_its_fault(text, column, cause):
    Path("v.csv").write_text(text)
    with pytest.raises(InputError, match=f"v.csv.*{cause}"):
        read("v.csv", column)


@pytest.mark.parametrize(
    ("array", "cause"),
    [
        (np.ones((50, 20)), "Whole traces"),
        (np.array([1, np.inf]), "value 2 is infinite"),
        (np.ones(9) * 1j, "no array of real numbers"),
        (np.ones((3, 3, 3)), "one real number for each pulse"),
    ],
)
def test_a_bad_array_is_named_with_its_fault(array, cause):
    np.save("v.npy", array)
    with pytest.raises(InputError, match=f"v.npy.*{cause}"):
        read("v.npy")
