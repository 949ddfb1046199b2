from pathlib import Path

import numpy as np
import openpyxl
import pytest

from calibration.chip.heater_chip import HeaterChipConfig
from calibration.mesh.named import NAMES, named_layout
from calibration.mesh.table import MAX_ROWS, channels_of, layout_of, table_of
from labctl import InputError
from labctl.bench.bench import load_bench, rebuilt, reloaded
from labctl.bench.salvage import salvage
from labctl.files.layouts import read_layout_table, write_layout_table
from tests.support.builders import write
from tests.support.layouts import irregular, random_layout, rows_of

TABLE = """step,element,waveguide,channel
0,heater,0,3
0,coupler,0,
1,heater,0,2
1,coupler,0,
2,heater,1,1
2,coupler,1,
3,coupler,1,
3,heater,2,0
"""
HEATERS = ((0, 0), (1, 0), (2, 1), (3, 2))
COUPLERS = ((0, 0), (1, 0), (2, 1), (3, 1))
BENCH = """
[chip]
driver = "heaters"
name = "own"
modes = 3
settle_s = 0.1
layout = "mesh.csv"
limits = { max_voltage_v = 9, max_current_ma = 12, max_total_power_mw = 900, \
max_slew_v_per_s = 100 }

[heaters]
driver = "sim-heaters"
chip = { modes = 3 }

[detector]
driver = "sim-buckets"
"""


def bench_with(table=TABLE, bench=BENCH):
    Path("lab").mkdir(exist_ok=True)
    write("lab/mesh.csv", table)
    return write("lab/bench.toml", bench)


def test_a_table_beside_the_bench_file_gives_the_layout_and_the_channels():
    chip = load_bench(bench_with()).chip
    assert (chip.layout.heaters, chip.layout.couplers) == (HEATERS, COUPLERS)
    assert chip.channels[:4] == [3, 2, 1, 0]


def test_a_loaded_bench_needs_no_file_and_a_changed_table_is_a_changed_bench():
    bench = load_bench(bench_with())
    assert reloaded(bench) is bench
    assert bench.settings()["chip"]["layout"][2]["channel"] == 2
    write("lab/mesh.csv", TABLE.replace("3,heater,2", "3,heater,1"))
    assert reloaded(bench).settings() != bench.settings()
    Path("lab/mesh.csv").unlink()
    assert rebuilt(bench).settings() == bench.settings()


@pytest.mark.parametrize("header", ["step,element,waveguide", "step,element,waveguide,channel"])
def test_without_channels_the_heaters_take_the_outputs_or_the_listed_channels(header):
    table = "\n".join([header, *(line.rpartition(",")[0] for line in TABLE.splitlines()[1:])])
    assert load_bench(bench_with(table)).chip.channels[:4] == [0, 1, 2, 3]
    listed = BENCH.replace("modes = 3\n", "modes = 3\nchannels = [5, 1, 0, 2]\n")
    assert load_bench(bench_with(table, listed)).chip.channels[:4] == [5, 1, 0, 2]


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("1,heater", "1,mirror", ", line 4: the element must be heater or coupler .found 'mirror'"),
        ("3,heater,2", "3,heater,3", ", line 9: there is no waveguide 3. A chip of 3 modes"),
        ("3,coupler,1", "3,coupler,2", ", line 8: a coupler joins .* and 2 is the last"),
        ("2,coupler", "1,coupler", ", line 7: waveguide 1 already has a coupler at step 1 .line 5"),
        ("1,heater", "0,heater", ", line 4: waveguide 0 already has a heater at step 0 .line 2"),
        ("heater,2,0", "heater,2,3", ", line 9: channel 3 already has a heater .line 2"),
        ("heater,1,1", "heater,1,", ", line 6: this heater has no channel"),
        ("2,coupler,1,", "2,coupler,1,7", ", line 7: a coupler has no channel"),
        ("heater,1,1", "heater,1,-1", ", line 6, column channel: -1 is negative"),
        ("2,heater", "2.5,heater", ", line 6, column step: 2.5 is fractional"),
        ("2,heater", "9999999999,heater", ", line 6: step must be under"),
        ("2,heater", "0,heater", ", line 6: step 0 comes after step 1 on waveguide 1 .line 5"),
        ("0,heater,0,3", ",heater,,", ": the row , heater, ,  has no numbers"),
        ("channel", "chanel", ": the header has chanel, but no column channel"),
        ("waveguide", "row", ": the header has no column waveguide"),
        (TABLE[TABLE.index("\n") :], "", ": there are no rows"),
        (TABLE[TABLE.index("0,coupler") :], "", ": the table has no couplers"),
        (TABLE[TABLE.index("\n") :], "\n0,coupler,1,", ": the table has no heaters"),
        (TABLE[TABLE.index("2,heater") :], "", ": the chip has 3 modes, .* or state 2 modes"),
        ("3,heater,2,0\n", "3,heater,2,0\n" * MAX_ROWS, ", line 8402: .* limit of 8,400 rows"),
    ],
    ids=lambda text: text[:20],
)
def test_a_mistake_is_named_by_file_line_and_cause(cli, old, new, cause):
    bench = bench_with(TABLE.replace(old, new))
    with pytest.raises(InputError, match=f"bench.toml, line 7: chip.layout: .*mesh.csv{cause}"):
        load_bench(bench)
    assert cli("check", "--bench", bench).status == 2


def test_a_table_that_counts_from_1_is_recognised(caplog):
    path = write("t.csv", "step,element,waveguide\n0,heater,1\n0,coupler,1\n1,coupler,2\n")
    with pytest.raises(InputError, match=r"line 4: .* seems to count from 1"):
        read_layout_table(path, 3)
    read_layout_table(path, 4)
    assert "no coupler touches waveguide 0" in caplog.text


HEATER = '{ step = 0, element = "heater", waveguide = 0 }'


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ('"triangle"', "rectangular, triangular, symmetric, .* did you mean triangular"),
        ('"clements"', "a layout is rectangular, triangular, symmetric"),
        ("6", "a layout is rectangular"),
        ('"other.csv"', "other.csv: cannot be read"),
        ("[]", "the table has no rows"),
        ('[[0, "heater", 0]]', "row 1: a row is written as"),
        (f"[{HEATER}, {HEATER}]", "row 2: waveguide 0 already has a heater at step 0 .row 1"),
        (f"[{HEATER.replace('step', 'stp')}]", "row 1: unknown key stp"),
        (f"[{HEATER.replace('0', '-1')}]", "row 1: step must be a whole number"),
        ("[{ step = 0 }]", "row 1: element is required"),
    ],
)
def test_a_wrong_name_or_inline_row_gets_one_plain_error(given, cause):
    with pytest.raises(InputError, match=f"line 7: chip.layout: .*{cause}") as caught:
        load_bench(bench_with(bench=BENCH.replace('"mesh.csv"', given)))
    assert "\n" not in str(caught.value)


def test_a_config_made_in_python_is_checked_as_well():
    settings = load_bench(bench_with()).chip.config.model_dump()
    assert HeaterChipConfig(**settings | {"layout": "Symmetric"}).layout == "symmetric"
    with pytest.raises(ValueError, match="row 6: a coupler joins"):
        HeaterChipConfig(**settings | {"modes": 2})


@pytest.mark.parametrize("table", [None, "", "step,element\n0,mirror"])
def test_the_heaters_can_be_zeroed_without_a_usable_table(cli, table):
    bench = bench_with(table or "")
    if table is None:
        Path("lab/mesh.csv").unlink()
    found = salvage(bench)
    assert not found.problems and len(found.outputs()) == 1
    assert cli("safe", "--bench", bench).status == 0


def test_a_workbook_with_a_title_and_notes_is_read():
    book = openpyxl.Workbook()
    book.active.append(["Chip 7"])
    book.active.append(["Step", "Element", "Waveguide", "Channel", "Note"])
    for line in TABLE.splitlines()[1:]:
        step, element, guide, channel = line.split(",")
        book.active.append([int(step), element, float(guide), int(channel) if channel else None])
    book.save("t.xlsx")
    assert read_layout_table(Path("t.xlsx")) == read_layout_table(write("t.csv", TABLE))


@pytest.mark.parametrize("modes", [2, 3, 4, 7])
def test_a_written_table_gives_the_same_layout_with_its_parts_in_the_same_order(modes):
    for layout in (*(named_layout(name, modes) for name in NAMES), irregular(modes)):
        channels = list(range(len(layout.heaters)))[::-1]
        write_layout_table(Path("t.csv"), table_of(layout, channels))
        rows = read_layout_table(Path("t.csv"))
        assert (layout_of(rows, modes), channels_of(rows)) == (layout, channels)


def in_any_order_of_the_light(rows, rng):
    """Swap neighbours at random, unless they have different steps on one waveguide."""

    def guides(row):
        return {row["waveguide"], row["waveguide"] + (row["element"] == "coupler")}

    for at in rng.integers(len(rows) - 1, size=20 * len(rows)):
        first, second = rows[at : at + 2]
        if first["step"] == second["step"] or not guides(first) & guides(second):
            rows[at : at + 2] = second, first
    return rows


@pytest.mark.parametrize("seed", range(40))
def test_any_table_is_read_back_however_it_is_saved(seed):
    rng, true = np.random.default_rng(seed), random_layout(seed)
    rows = in_any_order_of_the_light(rows_of(true), rng)
    delimiter = rng.choice([",", ";", "\t"])
    decimals = rng.choice(["", ",0" if delimiter == ";" else ".0"])
    columns = rng.permutation(["step", "element", "waveguide", "channel"]).tolist()
    case = rng.choice([str.lower, str.upper, str.title])

    def cell(value):
        return f"{value}{decimals}" if isinstance(value, int) else case(value)

    lines = [columns, *([row.get(name, "") for name in columns] for row in rows)]
    text = "Chip 7\n\n" + "\r\n".join(delimiter.join(map(cell, line)) for line in lines)
    Path("t.csv").write_bytes(text.encode(rng.choice(["utf-8", "utf-8-sig", "utf-16"])))
    if max(guide for _, guide in true.couplers) + 2 < true.modes:
        with pytest.raises(InputError, match="the couplers reach only"):
            read_layout_table(Path("t.csv"), true.modes)
        return
    read = read_layout_table(Path("t.csv"), true.modes)
    layout, channels = layout_of(read, true.modes), channels_of(read)
    assert dict(zip(channels, layout.heaters, strict=True)) == dict(enumerate(true.heaters))
    assert sorted(layout.couplers) == sorted(true.couplers)
    assert layout_of(table_of(layout, channels), true.modes) == layout


def test_a_damaged_table_is_read_or_refused_but_never_crashes():
    rng, refused = np.random.default_rng(0), 0
    for _ in range(300):
        text = list(TABLE)
        for at in rng.integers(len(text), size=rng.integers(1, 4)):
            text[at] = rng.choice(["", ",", "\n", "-", ".", "9", "0", "e9", '"', "\u00b2", " "])
        try:
            read_layout_table(write("t.csv", "".join(text)), 3)
        except InputError as error:
            assert str(error).startswith("t.csv")
            refused += 1
    assert 200 < refused < 300
