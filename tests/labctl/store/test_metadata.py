import os
import threading
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import labctl
from labctl import InputError
from labctl.metadata import parse_assignments, parse_value, value_text
from labctl.store.conditions import conditions_of, parse_condition
from labctl.store.runs import RunStore
from tests.support.builders import AWKWARD, experiment, spawn
from tests.support.control_room import ask
from tests.support.served import serving
from tests.support.shared import done_once

NUMBERS = st.integers(-(10**14), 10**14) | st.floats(-1e14, 1e14).map(lambda x: round(x, 20))
VALUES = NUMBERS | st.booleans() | st.text(max_size=30)
KEYS = st.from_regex(r"[a-z][a-z_. ]{0,8}[a-z]", fullmatch=True)


@done_once
def four_runs():
    described = [
        {"sample": "QD 7", "temperature_k": 4.2, "cooled": "2027-01-05T09:30:00", "wafer": 7},
        {"sample": "QD 10", "temperature_k": 10, "cooled": "2027-02-01", "wafer": "7"},
        {"sample": "qd 7", "temperature_k": "4 K", "filtered": True, "wafer": "007"},
        None,
    ]
    for metadata in described:
        labctl.run(experiment(2, 1, schedule="compact", shots=50, metadata=metadata), seed=0)


def found(**filters):
    return [run.run for run in labctl.runs(**filters)]


def changes(run):
    lines = [entry["message"] for entry in labctl.load_run(run)["log"]]
    return [line.removeprefix("metadata: ") for line in lines if line.startswith("metadata: ")]


@given(VALUES)
def test_a_value_is_read_as_it_is_shown(value):
    again = parse_value(value_text(value))
    assert (again, type(again)) == (value, type(value))


@given(KEYS, VALUES, VALUES)
def test_a_typed_condition_finds_its_own_value_and_its_negation_all_others(key, value, other):
    equal, unequal = (parse_condition(f"{key} {sign} {value_text(value)}") for sign in ("=", "!="))
    assert equal.holds_for({key: value})
    assert equal.holds_for({key: other}) != unequal.holds_for({key: other})
    assert not equal.holds_for({}) and not unequal.holds_for({})


@given(NUMBERS, NUMBERS)
def test_numbers_are_compared_as_numbers(stored, limit):
    signs = {"<": stored < limit, "<=": stored <= limit, ">": stored > limit, ">=": stored >= limit}
    assert {s: parse_condition(f"x {s} {limit}").holds_for({"x": stored}) for s in signs} == signs


@given(st.text('ab 15.-e"=<>~!\n', max_size=8) | st.text(max_size=8), VALUES)
def test_any_text_is_parsed_or_refused(text, stored):
    try:
        condition = parse_condition(text)
        assert condition.holds_for({condition.key: stored}) in (True, False)
        assert len(parse_assignments([text])) == 1
    except InputError as error:
        assert str(error)


@pytest.mark.parametrize("where", ["", "=3", "t=<5", "t!5", "t<", "t<5K", "t>true", 5, [5]])
def test_a_condition_that_may_be_a_slip_is_refused(where):
    with pytest.raises(InputError):
        conditions_of(where)


def test_runs_are_found_by_their_metadata():
    four_runs()
    expected = {
        "sample=QD 7": [1],
        "sample != QD 7": [2, 3],
        "sample~qd 7": [1, 3],
        "sample": [1, 2, 3],
        "temperature_k<5": [1],
        "temperature_k>=4.20": [1, 2],
        "temperature_k==1e1": [2],
        "temperature_k>.5": [1, 2],
        "cooled<=2027-01-05": [1],
        "cooled>2027-01-05": [2],
        "wafer=7": [1, 2],
        "wafer=007": [3],
        "filtered=true": [3],
        "filtered=1": [],
    }
    assert {text: found(where=text) for text in expected} == expected
    assert found(where=["sample~QD", "temperature_k>5"]) == [2]
    assert found(where={"sample": "QD 7", "temperature_k": np.float64(4.2)}) == [1]


def test_the_command_filters_and_points_out_what_it_cannot_use(cli):
    four_runs()
    listed = cli("runs", "--where", "sample~QD", "--where", "temperature_k<5")
    assert "sample=QD 7, temperature_k=4.2" in listed.out and "QD 10" not in listed.out
    assert "run 3 ('4 K')" in listed.err
    misspelt = cli("runs", "--where", "Smaple=QD 7", "--json")
    assert misspelt.json == [] and "did you mean sample?" in misspelt.err
    assert cli("runs", "--where", "sample=QD 8").err == ""
    assert cli("runs", "--where", "t=>5").status == 2


def test_runs_are_found_by_their_notes_alone(cli):
    four_runs()
    labctl.add_note(2, "Nach dem ÖLWECHSEL: 50% less")
    labctl.add_note(3, "fine")
    assert [run["run"] for run in cli("runs", "--note", "ölwechsel", "--json").json] == [2]
    assert (found(note="%"), found(note="completed")) == ([2], [])


def test_each_change_is_logged_with_the_old_value(cli):
    four_runs()
    done = cli(
        "metadata", 1, "temperature_k=5", "by=007", "wafer=7", "--remove", "sample", "--json"
    )
    now = {"temperature_k": 5, "cooled": "2027-01-05T09:30:00", "wafer": 7, "by": "007"}
    assert done.json == {"run": 1, "metadata": now}
    assert changes(1) == [
        "removed sample, which was QD 7",
        "set temperature_k=5, which was 4.2",
        "added by=007",
    ]
    assert labctl.set_metadata(1, {"wafer": "7"}).metadata["wafer"] == "7"
    assert changes(1)[-1] == 'set wafer="7", which was 7'
    for command in ("metadata", "show"):
        assert "temperature_k=5" in cli(command, 1).out
    assert "no metadata" in cli("metadata", "last").out


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        (["a=1", "--remove", "smaple"], "did you mean sample?"),
        (["sample=x", "--remove", "sample"], "both set and removed"),
        (["a=1", "sample"], "KEY=VALUE"),
        ([f"key{i}=1" for i in range(98)], "at most 100 keys"),
    ],
)
def test_a_refused_change_changes_nothing(cli, arguments, said):
    four_runs()
    before, done = labctl.load_run(1), cli("metadata", 1, *arguments)
    assert done.status == 2 and said in done.err
    assert labctl.load_run(1) == before


def test_changes_at_the_same_time_all_last():
    four_runs()
    path = Path("labctl.db").resolve()
    threads = [
        threading.Thread(target=labctl.set_metadata, args=(4, {f"k{i}": i}), kwargs={"db": path})
        for i in range(6)
    ]
    for step in (threading.Thread.start, threading.Thread.join):
        for thread in threads:
            step(thread)
    assert labctl.runs()[3].metadata == {f"k{i}": i for i in range(6)}


def test_a_change_during_a_run_outlasts_it_and_travels_in_an_archive(monkeypatch):
    add = RunStore.add

    def add_and_describe(store, run, measurement):
        add(store, run, measurement)
        assert labctl.set_metadata(run, {"seen": measurement.configuration}).status == "running"

    monkeypatch.setattr(RunStore, "add", add_and_describe)
    labctl.run(experiment(2, 1, schedule="compact", shots=50, metadata={"a": 1}), seed=0)
    labctl.export(1, "run.labctl")
    labctl.import_archive("run.labctl", db="laptop.db")
    (run,) = labctl.runs(db="laptop.db")
    assert (run.status, run.metadata) == ("completed", {"a": 1, "seen": run.total - 1})


def test_users_text_stays_text_in_the_lists(cli):
    four_runs()
    labctl.set_metadata(4, {"odd": AWKWARD, "bell": "\x1b[2J\a", "long": "x" * 900})
    listed = cli("runs").out
    assert "\x1b" not in listed + cli("metadata", 4).out + cli("show", 4).out
    assert "xxx" not in listed and "not shown" in listed
    with serving() as url:
        _, page = ask(url, "/runs", "GET")
    assert "filtered=true" in page and "<script>alert" not in page


def test_filtering_loads_neither_numpy_nor_rich():
    four_runs()
    environment = {**os.environ, "PYTHONPROFILEIMPORTTIME": "1"}
    out, imports = spawn("runs", "--where", "wafer=7", "--note", "", env=environment).communicate()
    loaded = {line.split("|")[-1].strip() for line in imports.splitlines()}
    assert "QD 10" in out
    assert loaded & {"sqlalchemy", "numpy", "rich"} == {"sqlalchemy"}
