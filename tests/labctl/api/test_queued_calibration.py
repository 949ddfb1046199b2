"""A calibration as a job of the queue."""

import shutil
import threading
from pathlib import Path

import pytest

import labctl
from drivers import BenchError
from labctl import InputError
from labctl.api.jobs.calibration_task import CalibrationTask
from labctl.calibrating import tracking
from labctl.files.toml_writer import commented_toml
from labctl.status.holders import live_holders
from labctl.store.calibrations import SweepStore
from sim_backend.chip.instruments import SimulatedMeter
from sim_backend.presets import realistic, vendor
from tests.support.builders import experiment, experiment_file, sql, unpack, wait_for, write
from tests.support.emulated import assert_within_limits_and_safe, emulated, source_of
from tests.support.shared import calibrated_database, done_once

SMALL = experiment(2, 1, seed=1, shots=300, schedule="compact")
PAIR = labctl.Experiment(
    modes=3, photons=2, shots=300, schedule="compact", preparation={"fock": [1, 1, 0]}
)
LASER_ALONE = {"detectors": False}


def chip(name="chip.toml", **imperfections):
    return write(name, commented_toml(realistic("chip", 4, 1, **imperfections), {}))


def processor(**tables):
    return write("vendor.toml", commented_toml(vendor("sim:vendor", 6, 0) | tables, {}))


def statuses():
    return [entry.shown_status for entry in labctl.queued()]


def readings():
    return sql("labctl.db", "SELECT count(*) FROM readings")[0][0]


def after_reading(monkeypatch, count, action):
    """Do `action` once, when that many readings of a calibration have been stored."""
    add = SweepStore.add

    def watched(self, sweep, name, reading):
        add(self, sweep, name, reading)
        if len(sweep.readings) == count:
            action()

    monkeypatch.setattr(SweepStore, "add", watched)


def interrupt(*_):
    raise KeyboardInterrupt


def interrupted_after(monkeypatch, count, *arguments, **options):
    with monkeypatch.context() as patched, pytest.raises(KeyboardInterrupt) as stopped:
        after_reading(patched, count, interrupt)
        labctl.queue(*arguments, **options)
    return " ".join(stopped.value.__notes__)


def test_an_unknown_chip_is_calibrated_as_it_would_be_alone_and_then_measured(cli, monkeypatch):
    file, seen = chip(), []
    wanted = experiment_file(modes=2, top='shots = 500\nschedule = "compact"')
    assert "labctl queue --calibrate" in cli("queue", wanted, "--bench", file).err
    assert labctl.queued() == []

    publish = tracking.Hold.show

    def watched(hold, **fields):
        seen.extend(filter(None, [fields.get("calibration")]))
        publish(hold, **fields)

    monkeypatch.setattr(tracking.Hold, "show", watched)
    first, second = cli("queue", wanted, "--calibrate", "--bench", file, "--seed", 1, "--json").json
    assert (first["job"], first["status"], first["calibration"]) == ("calibration", "done", 1)
    assert first["remark"].startswith("adopted: passed") and first["run"] is None
    assert (second["job"], second["status"], second["run"]) == ("run", "done", 1)
    made = labctl.load_calibration()
    assert labctl.load_run()["bench"]["calibration"] == made.uuid
    assert "the calibration is kept" in str(labctl.load_run()["log"])
    assert first["duration_s"] == pytest.approx(made.bench_s, rel=0.3)

    assert [each.settings for each in seen] == sorted(each.settings for each in seen)
    assert (seen[0].settings, seen[-1].settings) == (0, made.settings)
    assert seen[0].usual_settings == pytest.approx(made.settings, rel=0.2)
    assert seen[0].left_s == pytest.approx(first["duration_s"])
    assert [seen[0].light, seen[-1].light] == ["laser", "photons"]
    for each in seen:
        least_s, most_s = each.left_range_s
        assert least_s <= (each.left_s or least_s) <= most_s

    shutil.copy(calibrated_database(file), "alone.db")
    assert (
        made.model.model_dump_json()
        == labctl.load_calibration(db="alone.db").model.model_dump_json()
    )


def test_experiments_behind_it_are_checked_for_what_it_will_see(cli):
    outside = experiment_file(top='shots = 500\nschedule = "compact"')
    later = ("--bench", "sim:lab", "--later")
    assert "has no calibration to refresh" in cli("calibrate", "--drift", *later).err
    assert "cannot be queued" in cli("calibrate", "--resume", *later).err
    (entry,) = cli("calibrate", "--light", "photons", *later, "--json").json
    assert entry["label"] == "calibration (photons)" and "plus its fits" in entry["remark"]
    refused = cli("queue", outside, *later)
    assert refused.status == 2 and "A state from outside" in refused.err
    assert "as the queued calibration will see it" in refused.err
    assert "only photons can" in cli("calibrate", "--drift", "--light", "laser", *later).err
    drift = cli("calibrate", "--drift", *later, "--json").json[-1]
    assert 0 < drift["duration_s"] < entry["duration_s"]
    assert len(labctl.queued()) == 2 and not readings()


@pytest.mark.parametrize(
    ("options", "bench", "said"),
    [
        ({"ligth": "laser"}, "sim:lab", "did you mean light"),
        ({"light": "sun"}, "sim:lab", "'laser' or 'photons'"),
        ({"photons": 0}, "sim:lab", "photons: Input should be greater"),
        ({"drift": True, "refine": True}, "sim:lab", "not both"),
        ({"refine": True}, "sim:vendor", "no model to refine"),
        (True, None, "needs its bench"),
    ],
)
def test_a_calibration_that_cannot_be_made_is_not_queued(options, bench, said):
    with pytest.raises(InputError, match=said):
        labctl.queue([], bench, calibrate=options)
    assert not Path("labctl.db").exists()


def test_on_a_processor_it_goes_on_after_each_crash_and_is_never_made_twice(monkeypatch):
    file = processor()
    command = {"experiments": [PAIR], "bench": file, "calibrate": True, "seed": 1}
    notes = interrupted_after(monkeypatch, 25, **command)
    assert "labctl queue" in notes and "--resume" not in notes
    assert statuses() == ["measuring", "waiting"] and readings() == 25

    with monkeypatch.context() as patched, pytest.raises(KeyboardInterrupt):
        patched.setattr(CalibrationTask, "conclude", interrupt)
        labctl.queue(**command)
    (made,) = labctl.calibrations()
    assert made.active and readings() == labctl.load_calibration().settings

    assert [entry.product for entry in labctl.queue(**command)] == ["calibration 1", "run 1"]
    assert statuses() == ["done"] * 2 and labctl.calibrations() == [made]
    assert labctl.load_run()["bench"]["calibration"] == made.uuid


def test_readings_from_before_a_change_of_the_bench_are_not_used(monkeypatch, caplog):
    interrupted_after(monkeypatch, 25, [], processor(), calibrate=True, seed=1)
    processor(calibration={"events": 3000})
    (entry,) = labctl.queue()
    assert entry.status == "done" and "starts afresh" in caplog.text
    assert readings() == 25 + labctl.load_calibration().settings


@done_once
def held_back():
    """A processor with no calibration, whose first has missed its pass mark."""
    file = processor(calibration={"pass_error": 1e-4, "target_error": 1e-4})
    return labctl.queue([PAIR] * 2, file, calibrate=True, seed=1)


def moved_here():
    entries = held_back()
    sql("labctl.db", "UPDATE queue SET bench = ?", str(Path("vendor.toml").resolve()))
    return entries


def test_runs_are_held_behind_a_failed_calibration_until_the_next_is_adopted():
    failed, *runs = moved_here()
    assert (failed.status, failed.calibration, failed.trust) == ("failed", 1, "bad")
    assert "FAILED" in failed.remark and "labctl calibration adopt 1 --force" in failed.remark
    assert all(run.held and "entry 1 was not adopted" in run.remark for run in runs)
    assert statuses() == ["failed", "held", "held"] and labctl.runs() == []

    ended = []
    labctl.queue([PAIR] * 2, processor(), calibrate=True, seed=1, report=ended.append)
    assert [entry.entry for (entry,) in ended[1:]] == [4, 2, 3]
    assert labctl.load_run(1)["bench"]["calibration"] == labctl.calibrations()[1].uuid
    assert "not adopted" not in str(labctl.load_result(1).warnings)


def test_held_runs_that_are_started_all_the_same_say_so():
    moved_here()
    labctl.unqueue([3])
    (entry,) = labctl.queue()
    assert entry.status == "done" and entry.trust != "good"
    assert "queued before this run was not adopted" in str(labctl.load_result().warnings)


def test_a_newly_dead_heater_is_named_and_holds_the_runs_although_it_passes(cli):
    shutil.copy(calibrated_database(chip()), "labctl.db")
    file = chip(dead_heaters=[5])
    labctl.queue([SMALL], file, calibrate=LASER_ALONE, seed=1, start=False)
    outcome = cli("queue")
    assert outcome.status == 1 and "The runs are held back" in outcome.out
    failed, run = labctl.queued()
    assert "NOT adopted" in failed.remark and "dead heater (channel" in failed.remark
    assert run.held and "to measure with calibration 1" in run.remark and not labctl.runs()


def test_a_dark_laser_ends_the_queue_and_its_readings_do_not_haunt_the_next_start(monkeypatch):
    with monkeypatch.context() as patched, pytest.raises(BenchError, match="no heater made"):
        patched.setattr(SimulatedMeter, "read_w", lambda _: [0.0] * 4)
        labctl.queue([SMALL], chip(), calibrate=LASER_ALONE, seed=1)
    assert statuses() == ["measuring", "waiting"] and "fringe" in labctl.queued()[0].remark
    interrupted_after(monkeypatch, 45)
    assert sql("labctl.db", "SELECT sweep_id FROM queue WHERE id = 1") == [(2,)]


def test_a_calibration_goes_before_runs_that_cannot_do_without_it(monkeypatch):
    file = chip()
    labctl.queue([SMALL], file, calibrate=LASER_ALONE, start=False)
    labctl.unqueue([1])
    with pytest.raises(InputError, match="no adopted calibration"):
        labctl.queue()
    labctl.queue([], file, calibrate=LASER_ALONE, start=False)
    interrupted_after(monkeypatch, 1)
    assert statuses() == ["waiting", "measuring"]


@pytest.mark.parametrize("ending", [labctl.stop, labctl.make_safe])
def test_pause_stop_and_safe_leave_the_heaters_at_zero_and_keep_the_readings(ending, monkeypatch):
    found = []

    def steer():
        labctl.pause()
        wait_for(lambda: live_holders()[0].paused)
        found.append((source_of(bench).measured().any(), live_holders()[0].calibration.settings))
        ending("bench.toml")

    def start_steering():
        steering.start()
        wait_for(lambda: live_holders()[0].is_asked("pause"))

    steering = threading.Thread(target=steer)
    with emulated(SMALL) as bench:
        after_reading(monkeypatch, 15, start_steering)
        with pytest.raises(labctl.Stopped):
            labctl.queue([SMALL], "bench.toml", calibrate=LASER_ALONE)
        steering.join()
        assert source_of(bench).highest.any()
        assert_within_limits_and_safe(bench)
    assert found == [(False, 15)] and readings() == 15
    assert statuses() == ["measuring", "waiting"] and not live_holders()


def test_a_released_queue_keeps_its_entries_and_its_bad_fits_and_takes_a_calibration():
    path = unpack("database.db", "labctl.db", "d7a20a2")
    sql(path, "UPDATE queue SET remark = remark || '; BAD FIT' WHERE status = 'done'")
    labctl.queue([], "sim:realistic", calibrate={"drift": True}, start=False)
    assert [(e.job, e.status, e.trust, e.product) for e in labctl.queued()] == [
        ("run", "done", "bad", "run 1"),
        ("run", "waiting", None, ""),
        ("calibration", "waiting", None, ""),
    ]
