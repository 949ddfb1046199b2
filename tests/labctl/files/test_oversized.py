"""Files whose numbers, keys or rows are far past anything that a lab would write."""

import json
import re
import tomllib
import tracemalloc
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

import labctl
from labctl import InputError
from labctl.files.settings import load_experiment
from labctl.formats import table
from labctl.formats.toml_text import parse_toml
from tests.support.builders import unpack, write

FOURTEEN_PARTS = ".".join("a" * 14)
BAD_TOML = {
    "2000 parts": (".".join("a" * 2000) + " = 1", "16 dotted parts"),
    "100,000 parts": (".".join("a" * 100_000) + " = 1", "16 dotted parts"),
    "quoted parts": ("[" + " . ".join(['"a"', "'b'"] * 1000) + "]", "16 dotted parts"),
    "inline key": ('x = {s = "#", ' + ".".join("a" * 2000) + " = 1}", "16 dotted parts"),
    "5000 digits": ("shots = " + "9" * 5000, "250 characters"),
    "hexadecimal": ("shots = 0x" + "f" * 5000, "250 characters"),
    "deep arrays": ("x = " + "[" * 300 + "]" * 300, "nested past the limit"),
    "deep tables": ("x = " + "{a = " * 300 + "1" + "}" * 300, "nested past the limit"),
    "many keys": ("".join(f"k{i}.{FOURTEEN_PARTS} = 1\n" for i in range(4000)), "50,000 keys"),
    "many tables": ("".join(f"[k{i}.{FOURTEEN_PARTS}]\n" for i in range(4000)), "50,000 keys"),
    "open string": ('x = "' + '\\"' * 100_000, "not valid TOML"),
}


@pytest.mark.parametrize("case", BAD_TOML)
def test_toml_past_a_limit_is_refused_with_the_place(case):
    text, cause = BAD_TOML[case]
    with pytest.raises(InputError, match=rf"e\.toml(, line \d+)?: .*{cause}"):
        load_experiment(write("e.toml", f"modes = 3\nphotons = 2\n{text}\n"))


@given(st.lists(st.sampled_from(["a." * 20, "[" * 20, "9" * 300, "#", "=", '"', "'", "\\", " "])))
def test_no_string_or_comment_counts_towards_a_limit_of_toml(pieces):
    content = "".join(pieces)
    escaped, literal = json.dumps(content)[1:-1], content.replace("'", "")
    strings = [f'"{escaped}"', f'"""\n{escaped}\n""""', f"'{literal}'", f"'''\n{literal}\n''''"]
    text = "".join(f"k{i} = [{string}, 1.5] # {content}\n" for i, string in enumerate(strings))
    assert parse_toml(text, "e.toml") == tomllib.loads(text)


def test_the_numbers_of_a_large_matrix_are_not_keys():
    rows = ",\n".join(["[" + ", ".join(["0.5"] * 170) + "]"] * 170)
    assert len(parse_toml(f"[state]\nunitary = [\n{rows}]", "e.toml")["state"]["unitary"]) == 170


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        (lambda: "1,2" + "," * 3_000_000, "line 2: the table is past the limit of 2,000,000 cells"),
        (lambda: "1,2" + "," * 1_900_000, "line 2: the row is past the limit"),
        (lambda: ('"\n"' + "," * 1000) * 1900, r"line \d+: the row is past the limit"),
        (lambda: ("1,2" + "," * 1000 + "\n") * 3000, r"line \d+: the table is past the limit"),
    ],
    ids=["one line", "under the cell limit", "quoted line ends", "many lines"],
)
def test_a_table_of_commas_is_refused_before_its_cells_are_made(rows, cause, monkeypatch):
    monkeypatch.setattr(table, "MAX_CELLS", 2_000_000)
    monkeypatch.setattr(table, "read_bytes", Path.read_bytes)
    path = write("t.csv", f"a,b\n{rows()}\n")
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=cause):
            table.read_table(path, ["a", "b"], {})
        peak_bytes = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak_bytes < 6 * path.stat().st_size


@pytest.fixture
def calibration():
    """One of release d7a20a2, with every optional number filled in."""
    content = json.loads(unpack("calibration.json", release="d7a20a2").read_text())
    content["fringes"] = content["fringes"][:1]
    content["model"]["sight"] = {"inputs": [0], "outputs": [[0]]}
    detector = content["detector"]
    detector["buckets"][0]["channels"] = [
        {"number": 1, "output": 0, "efficiency": 1.0, "dark_counts": 0.0}
    ]
    detector["crosstalk"] = [{"source": 1, "victim": 2, "chance": 0.1, "std": 0.01}]
    detector |= {"delays_ps": {"1": 5}, "source": {"transmission": 0.5, "surplus": 0.01}}
    content |= {"photon_inputs": [0], "visibility": 0.9, "coupler_shift_rad": 0.01}
    content |= {"expected_error_for": [3, 2], "bench_s": 1.0}
    return content | {"laser_model": json.loads(json.dumps(content["model"]))}


def places_of_numbers(holder):
    """The holder and the key of each number. A list is represented by its first item."""
    for key in holder if isinstance(holder, dict) else range(min(len(holder), 1)):
        if isinstance(holder[key], dict | list):
            yield from places_of_numbers(holder[key])
        elif type(holder[key]) in (int, float):
            yield holder, key


@pytest.mark.parametrize("absurd", [1e308, -1e308, 10**400], ids=["1e308", "-1e308", "10^400"])
def test_no_number_of_a_calibration_file_may_be_absurd(calibration, absurd):
    labctl.import_calibration(write("c.json", json.dumps(calibration)))
    places = list(places_of_numbers(calibration))
    assert len(places) > 74
    for holder, key in places:
        sound, holder[key] = holder[key], absurd
        with pytest.raises(InputError, match=r"c\.json") as refusal:
            labctl.import_calibration(write("c.json", json.dumps(calibration)), db="new.db")
        assert isinstance(key, int) or key in str(refusal.value)
        holder[key] = sound
    assert not Path("new.db").exists()


@pytest.mark.parametrize("value", ["9" * 5000, "[" * 5000 + "]" * 5000], ids=["long", "deep"])
def test_a_calibration_file_with_too_long_or_deep_a_value_is_refused(calibration, value):
    text = re.sub(r'"settings": \d+', f'"settings": {value}', json.dumps(calibration))
    with pytest.raises(InputError, match=r"c\.json: not valid JSON: .* line 1 column"):
        labctl.import_calibration(write("c.json", text))
