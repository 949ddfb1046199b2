"""Actuators in a bench file and from a script."""

from pathlib import Path

import pytest

import drivers
import labctl
from drivers import Actuator
from labctl import InputError
from labctl.bench.bench import build_bench, load_bench, rebuilt, reloaded
from labctl.display.text.words import toml_lines
from labctl.files.settings import Document
from sim_backend.presets import realistic
from tests.support.actuators import Noted, calls, example_stage
from tests.support.bridged import tables_with
from tests.support.builders import experiment, register, write

BARE = '[chip]\ndriver = "sim-mesh"\n[detector]\ndriver = "sim-buckets"\n'
DELAY = '[actuators.delay]\ndriver = "sim-delay"\n'


def knob(**keys):
    return Actuator.from_function(lambda value: None, limits=(0, 1), **keys)


def test_a_bench_without_actuators_stores_no_word_of_them():
    bench = load_bench(write("bench.toml", BARE))
    assert not [key for key in bench.settings() if "actuator" in key]
    with pytest.raises(InputError, match=r"it has none. Add a table \[actuators.delay\]"):
        bench.actuator("delay")


def test_each_is_stored_by_its_name_and_an_unknown_name_lists_them():
    pump = '[actuators."pump 1.5 µm"]\ndriver = "sim-attenuator"\n'
    bench = load_bench(write("bench.toml", f"{BARE}{DELAY}limits = [-3, 3]\n{pump}"))
    assert bench.settings()["actuators.delay"]["limits"] == [-3, 3]
    assert bench.settings()["actuators.pump 1.5 µm"]["driver"] == "sim-attenuator"
    assert rebuilt(bench).settings() == bench.settings()
    assert bench.for_counting == ["chip", "detector"]
    with pytest.raises(InputError, match=r"no actuator named 'dealy'; it has delay, pump 1\.5 µm"):
        bench.actuator("dealy")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (DELAY, "line 5: actuators.delay.limits: this key is required"),
        (DELAY + "limits = [3, -3]", "line 7: actuators.delay.limits: the lowest value comes"),
        (DELAY + "limits = [0, nan]", "line 7: actuators.delay.limits.1: .*finite"),
        (DELAY + "limits = [0, 1]\nsettle = 1", "line 8: .*did you mean settle_s"),
        ("[actuators.delay]\nlimits = [0, 1]", "actuators.delay.driver: this key is required"),
        ('[actuators.delay]\ndriver = "sim-mesh"', "actuators.delay: driver 'sim-mesh' is not"),
        ('[actuators]\ndriver = "sim-delay"', r"line 5: .*as in \[actuators.delay\]"),
        ('[[actuators]]\ndriver = "sim-delay"', r"as in \[actuators.delay\]"),
        ('[actuators.""]\ndriver = "sim-delay"', "'' cannot name an actuator"),
    ],
)
def test_a_mistake_is_named_with_its_file_and_place(text, cause):
    with pytest.raises(InputError, match=rf"bench\.toml.*{cause}"):
        load_bench(write("bench.toml", BARE + text))


def test_a_scripts_actuators_replace_the_files_and_survive_reloading():
    path = write("bench.toml", BARE + '[actuators.delay]\ndriver = "not installed"\n')
    supplied = {"delay": knob(unit="mm"), "plate": knob()}
    bench = load_bench(path, supplied)
    assert reloaded(bench) is bench
    write(path, path.read_text() + "[acquisition]\nretries = 1\n")
    assert reloaded(bench).file.acquisition.retries == 1
    for each in (bench, rebuilt(bench), reloaded(bench), load_bench(bench)):
        assert each.actuators == supplied
        assert each.settings()["actuators.delay"].items() >= {("driver", "script"), ("unit", "mm")}


def test_adding_to_a_loaded_bench_leaves_that_one_as_it_was():
    first = load_bench("sim:ideal")
    second = load_bench(first, {"plate": knob()})
    assert list(first.actuators) == ["delay"]
    assert list(second.actuators) == list(rebuilt(second).actuators) == ["delay", "plate"]


def test_a_real_bench_stays_real_with_a_scripts_actuator_and_refuses_a_simulated_one():
    tables = tables_with({"driver": "qontrol", "port": "never-opened-either"})
    path = write("bench.toml", "\n".join(toml_lines(tables)) + "\n")
    assert load_bench(path, {"plate": knob()}).kind == "measured"
    with pytest.raises(drivers.ConfigError, match=r"actuators\.delay: a simulated actuator needs"):
        load_bench(write(path, f"{path.read_text()}{DELAY}limits = [0, 1]"))


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"delay": print}, "is no Actuator. Make one with drivers.Actuator.from_function"),
        ([knob()], "give each a name"),
        ({1: knob()}, "1 cannot name an actuator"),
        ({"delay": Noted({"limits": (0, 1)})}, "it has no limits"),
    ],
)
def test_a_scripts_mistake_is_explained(given, cause):
    with pytest.raises(InputError, match=cause):
        load_bench("sim:ideal", given)


def test_of_all_commands_only_the_check_opens_one_and_none_moves_it(monkeypatch):
    register(monkeypatch, "labctl.drivers", {"noted": "tests.support.actuators:Noted"})
    actuators = {"pump": {"driver": "noted", "limits": [0, 1], "unit": "mW"}}
    bench = build_bench(Document("b", realistic("chip", 4, 0) | {"actuators": actuators}), "b")
    labctl.calibrate(bench, seed=1)
    labctl.run(experiment(2, 1, shots=100), bench, estimator="linear")
    labctl.make_safe(bench)
    assert calls() == []
    said = [f.message for f in labctl.check(bench) if f.device == "actuators.pump" and f.ok]
    assert said == ["Noted", "stands at 1.5 mW, outside its limits, 0 to 1 mW"]
    assert set(calls()) == {"open", "position", "close"}


def test_the_check_reports_an_unknown_position_and_a_failing_read_back():
    broken = Actuator.from_function(print, lambda: 1 / 0, limits=(0, 1))
    findings = labctl.check(load_bench("sim:ideal", {"blind": knob(), "broken": broken}))
    last = {finding.device: finding for finding in findings}
    assert last["actuators.blind"].ok and "unknown" in last["actuators.blind"].message
    assert [f.device for f in findings if not f.ok] == ["actuators.broken"]


def test_the_manuals_stage_is_checked_recorded_and_replayed(monkeypatch):
    with example_stage(monkeypatch) as (table, motor):
        text = BARE + "\n".join(toml_lines({"actuators": {"delay": table}}))
        findings = labctl.check(write("bench.toml", text), record="day.json")
    assert "stands at 5 mm, within its limits, 0 to 10 mm" in [f.message for f in findings]
    assert not motor.targets
    replayed = drivers.replay(Path("day.json"))["actuators.delay"]
    assert {"call": "position", "returns": 5.0} in replayed
