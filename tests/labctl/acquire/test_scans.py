"""Taking a scan: its limits, its order, its read-backs, and stopping and resuming it."""

import json
import signal

import numpy as np
import pytest

import labctl
from drivers import Actuator, BenchError, ConfigError, InstrumentFault
from labctl.api.shared import open_store
from labctl.bench.bench import build_bench, load_bench
from labctl.files.settings import Document
from labctl.safety.hold import Hold
from sim_backend.presets import preset
from tests.support.builders import running, sql, wait_for, write
from tests.support.emulated import after_storing
from tests.support.scans import assert_near, dip, dip_file, figures, fringe
from tests.support.shared import with_calibration


class Stage:
    """A script's actuator, which notes its moves. It reads `offset` too high."""

    def __init__(self, start=0.25, offset=0.0, **settings):
        self.at, self.moves, self.offset = start, [], offset
        limits = settings.pop("limits", (-5, 5))
        self.actuator = Actuator.from_function(self.move, self.read, limits=limits, **settings)
        self.given = {"actuators": {"stage": self.actuator}}

    def move(self, value):
        self.moves.append(value)
        self.at = value

    def read(self):
        return self.at + self.offset


def stored(run="last"):
    with open_store(None) as store:
        return store.load(run)


def rows_of(run):
    taken = stored(run).measurements
    return [(m.repeat, m.configuration, m.counts, m.patterns, m.positions) for m in taken]


def interrupt():
    raise KeyboardInterrupt


def bench_with(name="ideal", **tables):
    return build_bench(Document("bench", preset(name) | tables), "bench")


@pytest.mark.parametrize("start", [labctl.run, labctl.plan])
def test_a_value_past_a_limit_is_refused_before_anything_moves(start, monkeypatch):
    stage, bench = Stage(unit="mm"), load_bench("sim:ideal")
    monkeypatch.setattr(bench.chip, "open", lambda: pytest.fail("the chip was opened"))
    with pytest.raises(ConfigError, match=r"scan.values.*stage.*5\.001 mm is outside the limits"):
        start(dip([0, 1, 5.001], "stage"), bench, **stage.given)
    assert stage.moves == [] and labctl.runs() == []


@pytest.mark.parametrize("command", ["run", "plan", "queue"])
def test_the_commands_refuse_it_too(command, cli):
    outcome = cli(command, write("e.toml", dip_file("[0, 11]")))
    assert outcome.status == 2 and "11 ps is outside the limits" in outcome.err
    assert labctl.runs() == [] and labctl.queued() == []


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (('"delay"', '"dealy"'), "dealy.*delay"),
        (("values = ", "phase_mode = 1\nvalues = "), "exactly one of actuator and phase_mode"),
        (('actuator = "delay"', "phase_mode = 1"), r"needs a \[preparation\] with a unitary"),
        (("[0, 1]", "[]"), "line 13: scan.values"),
        (("[0, 1]", "[0, nan]"), "scan.values.1"),
        (("[0, 1]", '[0, "1"]'), "scan.values.1"),
        (("[0, 1]", "[0, true]"), "scan.values.1"),
        (("[0, 1]", "{ start = 0, stop = 1, step = 0.1 }"), "start = -3, stop = 3, points = 61"),
        (("[0, 1]", "{ start = 0, stop = 1, points = 1000000000000 }"), "at most 10,000 points"),
        (("[0, 1]", '[0, 1]\nfit = "fringe"\nshape = "sinc"'), "shape is only for"),
        (("values", "value"), "did you mean values"),
    ],
)
def test_a_bad_scan_table_is_named(change, message):
    with pytest.raises(labctl.InputError, match=message):
        labctl.run(write("e.toml", dip_file("[0, 1]").replace(*change)))


def test_a_scan_too_large_to_analyse_is_refused():
    scan = {"actuator": "delay", "values": {"start": -1, "stop": 1, "points": 10_000}}
    wanted = labctl.Experiment(
        modes=3, photons=2, shots=10, passes=2, preparation={"fock": [1, 1, 0]}, scan=scan
    )
    with pytest.raises(labctl.InputError, match="10,000 points of 48 configurations"):
        labctl.plan(wanted)


def test_each_point_is_visited_once_a_pass_and_the_knob_goes_back():
    stage = Stage(offset=0.01)
    two = [np.eye(2).tolist(), [[0, 1], [1, 0]]]
    result = labctl.run(dip([1, 2, 3], "stage", passes=2, unitaries=two), **stage.given)
    assert stage.moves == [1, 2, 3, 1, 2, 3, 0.26]
    assert [m.positions["stage"] for m in stored().measurements[:4]] == [1.01, 1.01, 2.01, 2.01]
    assert [(p.value, p.position) for p in result.scan.points] == [(1, 1.01), (2, 2.01), (3, 3.01)]
    assert labctl.runs()[0].completed == labctl.runs()[0].total == 12


def test_shuffling_gives_each_pass_its_own_order():
    stage = Stage()
    labctl.run(dip(range(-4, 5), "stage", passes=2, shuffle=True), seed=1, **stage.given)
    first, second = stage.moves[:9], stage.moves[9:18]
    assert sorted(first) == sorted(second) == list(range(-4, 5))
    assert len({tuple(first), tuple(second), tuple(range(-4, 5))}) == 3


def test_a_knob_that_started_outside_its_limits_is_not_sent_there(caplog):
    stage = Stage(start=9)
    labctl.run(dip([1, 2], "stage"), **stage.given)
    assert stage.moves == [1, 2] and "does not go back" in caplog.text


def test_a_stage_that_sticks_ends_the_run_and_stores_nothing_from_there():
    stage = Stage(tolerance=0.1)
    stuck = Actuator.from_function(
        lambda value: stage.move(min(value, 2)), stage.read, limits=(-5, 5), tolerance=0.1
    )
    with pytest.raises(BenchError, match=r"stage at 3.*sent to 3, and reads 2"):
        labctl.run(dip([1, 2, 3], "stage"), actuators={"stage": stuck})
    assert stored().summary.status == "failed" and stored().summary.completed == 2
    assert len(labctl.resume(**stage.given).scan.points) == 3
    assert stage.moves[-2:] == [3, 0.25]


def test_after_a_fault_the_knob_is_set_again(monkeypatch):
    stage, bench = Stage(), load_bench("sim:ideal")
    count, faults = bench.detector.count, [InstrumentFault("unplugged")]

    def failing_once(exposure):
        if stage.at == 2 and faults:
            stage.at = 0
            raise faults.pop()
        return count(exposure)

    monkeypatch.setattr(bench.detector, "count", failing_once)
    labctl.run(dip([1, 2], "stage"), bench, **stage.given)
    assert [m.positions["stage"] for m in stored().measurements] == [1, 2]


def test_after_a_pause_the_knob_is_set_again(monkeypatch):
    stage, polls = Stage(), []

    def pause_request(_hold):
        if not 0 < len(polls) < 3:
            return None
        polls.append(1)
        stage.at = 0
        return "a test"

    monkeypatch.setattr(Hold, "pause_request", pause_request)
    after_storing(monkeypatch, 1, lambda: polls.append(1))
    two = [np.eye(2).tolist(), [[0, 1], [1, 0]]]
    labctl.run(dip([1, 2], "stage", unitaries=two), **stage.given)
    assert len(polls) >= 3
    assert [m.positions["stage"] for m in stored().measurements] == [1, 1, 2, 2]


def test_a_knob_may_dim_the_source():
    bench = bench_with(actuators={"filter": {"driver": "sim-attenuator"}})
    shares = [1, 0.9, 0.05, 0, 0.5]
    result = labctl.run(dip(shares, "filter"), bench, seed=1)
    for point in result.scan.points:
        total = point.rates[-1]
        assert total.name == "events"
        assert_near((total.hz, total.std), 1e6 * point.value**2)
    assert [point.value for point in result.scan.points] == shares
    assert not [entry for entry in stored().log if "spoiled" in entry.message]


def test_a_source_that_goes_dark_is_still_waited_for(monkeypatch):
    filters = {"filter": {"driver": "sim-attenuator"}}
    bench = bench_with(actuators=preset("ideal")["actuators"] | filters)
    after_storing(monkeypatch, 3, lambda: bench.actuator("filter").move(0.01))
    with pytest.raises(BenchError, match="the source is dark"):
        labctl.run(dip(), bench, seed=1)
    assert stored().summary.completed == 3


@pytest.mark.parametrize(
    "wanted", [dip(passes=2, shuffle=True), fringe(passes=2, shuffle=True)], ids=["delay", "phase"]
)
def test_a_stopped_scan_resumes_to_the_same_counts(wanted, monkeypatch):
    whole = labctl.run(wanted, seed=3)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        after_storing(patch, 11, interrupt)
        labctl.run(wanted, seed=3)
    partial = labctl.analyze(2)
    assert len(partial.scan.points) == 11 and "unfinished" in " ".join(partial.warnings)
    assert figures(labctl.resume(2)) == figures(whole)
    assert rows_of(2) == rows_of(1)


def test_on_a_calibrated_lab_too(monkeypatch):
    bench, wanted = with_calibration("sim:lab"), dip(exposure_s=1)
    labctl.run(wanted, bench, seed=3)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        after_storing(patch, 8, interrupt)
        labctl.run(wanted, bench, seed=3)
    labctl.resume(2)
    assert rows_of(2) == rows_of(1)


@pytest.mark.slow
def test_a_killed_scan_resumes_to_the_same_counts():
    # With a second unitary, the chip is set for each row, and sim:slow takes real time for that.
    write("e.toml", dip_file(more="passes = 3").replace("]]]", "]], [[1, 0], [0, 1]]]"))
    labctl.run("e.toml", "sim:slow", seed=3)
    rows = "SELECT count(*) FROM measurements WHERE run_id = 2"
    with running("run", "e.toml", "--bench", "sim:slow", "--seed", 3) as process:
        wait_for(lambda: sql("labctl.db", rows)[0][0] >= 20)
        process.send_signal(getattr(signal, "SIGKILL", signal.SIGTERM))
        process.wait()
    assert labctl.runs()[1].status == "crashed" and labctl.runs()[1].completed < 102
    labctl.resume(2)
    assert rows_of(2) == rows_of(1)


def test_a_resume_refuses_another_actuator_but_not_one_that_the_run_does_not_use(monkeypatch):
    stage = Stage()
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt) as stopped:
        after_storing(patch, 1, interrupt)
        labctl.run(dip([1, 2], "stage"), **stage.given)
    assert "stage stays where" in " ".join(stopped.value.__notes__) and stage.moves == [1]
    with pytest.raises(labctl.InputError, match="stage"):
        labctl.resume()
    with pytest.raises(labctl.InputError, match=r"actuators.stage.unit was  and is mm"):
        labctl.resume(**Stage(unit="mm").given)
    result = labctl.resume(actuators={"stage": stage.actuator, "delay": Stage().actuator})
    assert len(result.scan.points) == 2 and not any("changed" in w for w in result.warnings)


def test_a_plan_has_the_time_and_the_events_of_the_whole_scan(cli):
    write("e.toml", dip_file(exposure_s=0.5, more="passes = 2"))
    planned = labctl.plan("e.toml")
    result = labctl.run("e.toml", seed=1)
    assert planned.scan == {"knob": "delay", "points": 17}
    assert planned.events == pytest.approx(result.events, rel=1e-6)
    assert planned.duration_s == pytest.approx(stored().duration_s, rel=0.03)
    assert "at each of 17 points of delay" in cli("plan", "e.toml").out
    assert "leave out [scan]" in cli("plan", "e.toml", "--write", "out").err


def test_a_queue_takes_a_scan_with_its_metadata(cli):
    write("e.toml", dip_file() + '[metadata]\nsample = "QD 7"\nday = 2027-01-31\n')
    (entry,) = cli("queue", "e.toml", "--metadata", "kelvin=4.2", "--json").json
    assert entry["status"] == "done" and entry["remark"].startswith("visibility ")
    assert labctl.runs()[0].metadata == {"sample": "QD 7", "day": "2027-01-31", "kelvin": 4.2}


def test_every_point_reaches_a_precision():
    wanted = dip([-3, 0, 3], schedule="indistinguishability", unitaries=None, precision=0.02)
    result = labctl.run(wanted, seed=1)
    assert result.precision == max(point.precision for point in result.scan.points)
    assert 0.01 < result.precision <= 0.02


def test_the_json_has_each_points_value_and_the_keys_of_a_run_alone(cli):
    text = dip_file("[-1, 0, 1]")
    alone = cli("run", write("alone.toml", text.partition("[scan]")[0]), "--json").json
    for command in (("run", write("e.toml", text), "--metadata", "a=1"), ("analyze", 2)):
        points = cli(*command, "--json").json["scan"]["points"]
        assert [point["value"] for point in points] == [-1, 0, 1]
        assert alone.keys() - {"analysis", "used"} <= points[0].keys()
    assert json.dumps(labctl.load_result(2).to_json()["scan"]["points"]) == json.dumps(points)
