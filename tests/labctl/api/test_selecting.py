"""Analyses of a part of a run, and the naming of spoiled passes."""

import shlex
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

import labctl
from labctl.api.shared import open_store
from labctl.errors import InputError
from labctl.store.follower import RateTrace
from labctl.store.pooling.selecting import clock
from tests.support.builders import experiment, sql
from tests.support.emulated import after_storing
from tests.support.lab import pulls
from tests.support.shared import done_once
from tests.support.spoiling import NOON, as_measured, graft, simulated

TRUTH = experiment(white=0.2, shots=1).target().rho_hw()
A_PASS = 48 * 2000
SPLITTER = (np.array([[1, 1], [1, -1]]) / np.sqrt(2)).tolist()


@done_once
def two_states():
    """Runs 1 and 2 have five passes each, of different states."""
    return [simulated(seed, state=seed - 1, passes=5) for seed in (1, 2)]


def stored(run):
    with open_store(None) as store:
        return store.load(run)


def test_an_ordinary_analysis_records_its_counts_options_and_target():
    first, _ = two_states()
    assert first.used.whole_run and not first.warnings
    assert (first.used.runs, first.used.passes, first.used.options) == ([1], [0, 1, 2, 3, 4], {})
    assert first.used.target == {"target": {"random": 0, "white": 0.2}}
    labctl.analyze(1, estimator="linear", efficiency=np.array([0.9, 0.8]), passes="0-4")
    used = labctl.load_result(1).used
    assert used.whole_run
    assert used.options == {"estimator": "linear", "efficiency": [0.9, 0.8]}
    assert (used.parts[0].uuid, used.parts[0].events) == (labctl.load_run(1)["uuid"], 5 * A_PASS)


def test_the_first_passes_give_what_a_shorter_run_would(cli):
    two_states()
    shorter = simulated(1, passes=2)
    found = labctl.analyze(1, passes=np.arange(2))
    assert np.allclose(found.rho_hw, shorter.rho_hw)
    assert (found.warnings, found.used.whole_run) == ([], False)
    printed = cli("analyze", 1, "--passes", "0-2,4", "--json").json
    assert (printed["events"], printed["used"]["passes"]) == (4 * A_PASS, [0, 1, 2, 4])
    assert "Part of run 1" in cli("show", 1).out


@pytest.mark.parametrize(
    ("choice", "passes"),
    [
        ({"since": "2h"}, [2, 3, 4]),
        ({"since": timedelta(hours=1), "until": "180min"}, [1, 2]),
        ({"until": "2027-01-31T15:00+01:00"}, [0, 1]),
        ({"since": datetime.fromtimestamp(NOON + 4 * 3600, UTC)}, [4]),
        ({"skip": ["2027-01-31T13:00Z..2h", "4h.."]}, [0, 2, 3]),
        ({"passes": "1-4", "skip_passes": 3, "until": "4h"}, [1, 2]),
    ],
)
def test_times_choose_the_counts_of_those_hours(choice, passes):
    two_states()
    as_measured(1)
    found = labctl.analyze(1, samples=0, **choice)
    assert (found.used.passes, found.events, found.warnings) == (passes, len(passes) * A_PASS, [])
    again = labctl.analyze(1, samples=0, **found.used.selection)
    assert again.used.parts == found.used.parts


def test_an_exposure_that_touches_a_bad_time_is_left_out(cli):
    two_states()
    as_measured(1)
    found = cli("analyze", 1, "--skip", "70s..80s", "--skip", "2h..7201s", "--json").json
    assert found["events"] == 5 * A_PASS - 3 * 2000
    assert found["used"]["parts"][0]["spans_s"] == [[150, 7200], [7275, 18000]]


def test_the_runs_own_clock_is_that_of_its_report():
    two_states()
    as_measured(2)
    sql(
        "labctl.db",
        "UPDATE measurements SET finished_at = finished_at + 500 WHERE run_id = 2 AND repeat > 2",
    )
    for run in map(stored, (1, 2)):
        ends = [point.time_s for point in RateTrace.of(run).points]
        assert [end for _, end in clock(run)] == pytest.approx(ends)
    assert ends[-1] == 5 * 3600 + 500


def test_a_time_that_leaves_nothing_out_is_pointed_out():
    two_states()
    as_measured(1)
    found = labctl.analyze(1, skip="2027-01-31T10:00Z..2027-01-31T11:00Z", samples=0)
    assert found.used.whole_run
    assert "leaves nothing out: run 1 counted from 2027-01-31T12:01:15" in found.warnings[0]


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        ("--passes 3-6", "run 1 has the passes 0 to 4, and no pass 5-6"),
        ("--skip-passes 5", "no pass 5"),
        ("--skip-passes 0-4", "leaves no counts of run 1"),
        ("--since 900h", "on its own clock"),
        ("--passes 2:0", "that run is not being analysed"),
        ("--until 14:30", "is no time"),
    ],
)
def test_a_selection_that_cannot_be_made_is_refused(cli, arguments, said):
    two_states()
    done = cli("analyze", 1, *arguments.split())
    assert done.status == 2 and said in done.err
    assert len(labctl.load_run(1)["analyses"]) == 1


def test_an_import_has_no_times():
    two_states()
    labctl.export(1, "counts.csv")
    with pytest.raises(InputError, match="no times"):
        labctl.analyze(labctl.import_counts("counts.csv", 3, 2), since="1s")


def test_complete_passes_of_an_unfinished_run_are_not_unfinished(monkeypatch):
    def interrupt():
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        after_storing(patch, 60, interrupt)
        simulated(1, passes=3)
    assert labctl.analyze(passes=[0], samples=0).warnings == []
    assert "unfinished" in labctl.analyze(since="0.0001s", samples=0).warnings[0]
    with pytest.raises(InputError, match="no counts yet in pass 2"):
        labctl.analyze(passes="0-2")
    labctl.analyze(passes=[0], samples=0)
    assert "only a part of run 1" in labctl.report().read_text(encoding="utf-8")


@pytest.mark.parametrize(("spoiled", "words"), [([2], "pass 2 stands"), ([0, 3], "passes 0 and 3")])
def test_spoiled_passes_are_named_with_the_command_that_mends_the_result(cli, spoiled, words):
    two_states()
    graft(1, 2, spoiled)
    found = labctl.analyze(1)
    assert (found.fit.good, found.fit.cause) == (False, "spoiled pass")
    assert found.used.parts[0].spoiled_passes == spoiled and words in found.warnings[0]
    assert np.abs(pulls(found, TRUTH)).max() > 10
    assert cli(*shlex.split(found.warnings[0].partition(": labctl ")[2])).status == 0
    mended = labctl.load_result(1)
    assert mended.fit.good and not mended.warnings
    assert np.abs(pulls(mended, TRUTH)).max() < 3


def test_the_command_keeps_what_was_left_out_already_and_names_the_run_of_a_pool():
    two_states()
    simulated(3, passes=5)
    graft(3, 2, [1])
    found = labctl.analyze([3, 1], skip_passes=[4], samples=0)
    assert found.warnings[0].endswith("labctl analyze 1 3 --skip-passes 4,3:1")
    mended = labctl.analyze([1, 3], skip_passes="4,3:1", samples=0)
    assert (mended.events, mended.warnings) == (7 * A_PASS, [])


def test_two_passes_cannot_tell_which_is_spoiled():
    two_states()
    graft(1, 2, [1])
    found = labctl.analyze(1, passes="0-1", samples=0)
    assert "two passes cannot tell which" in found.warnings[0]
    assert found.used.parts[0].spoiled_passes == []


def test_the_report_shows_a_stored_selection_and_every_pass():
    two_states()
    graft(1, 2, [2])
    labctl.analyze(1, skip_passes=[2])
    page = labctl.report(1).read_text(encoding="utf-8")
    assert "only a part of run 1: 384,000 of 480,000 events, by --skip-passes 2" in page
    figures = labctl.figures(1)
    rates, misfits = figures["passes"].axes[:2]
    levels = misfits.collections[-1].get_offsets()[:, 1]
    assert levels[2] > 50 and np.delete(levels, 2).max() < 1.5
    (left_out,) = rates.patches
    assert (
        left_out.get_x()
        < misfits.collections[-1].get_offsets()[2, 0]
        < left_out.get_x() + left_out.get_width()
    )
    # The residuals are those of the counts that were used.
    assert figures["outcomes"].axes[1].get_ylim()[1] < 5


def test_compare_gives_sigmas_only_for_analyses_without_common_counts():
    two_states()
    as_measured(1)
    for choice in ({"passes": "0-1"}, {"since": "150min"}, {"until": "150min"}):
        labctl.analyze(1, **choice)
    assert labctl.compare("1:2", "1:3").largest_sigma < 4
    assert labctl.compare("1:3", "1:4").largest_sigma < 4
    assert labctl.compare("1:2", "1:4").largest_sigma is None
    assert labctl.compare("1:1", "1:3").largest_sigma is None


def dip(seed, shift=0.0):
    values = (np.linspace(-4, 4, 15) + shift).tolist()
    wanted = labctl.Experiment(
        modes=2,
        photons=2,
        schedule="unitaries",
        unitaries=[SPLITTER],
        exposure_s=0.01,
        passes=4,
        preparation={"fock": [1, 1]},
        scan={"actuator": "delay", "values": values},
    )
    return labctl.run(wanted, "sim:ideal", seed=seed, progress=False)


def test_a_scan_names_its_spoiled_pass_and_is_selected_and_pooled():
    sound, _, _ = dip(1), dip(2, shift=0.7), dip(3)
    assert sound.fit.good and not sound.warnings
    graft(1, 2, range(15, 30))
    assert labctl.analyze(1).used.parts[0].spoiled_passes == [1]
    pooled = labctl.analyze([1, 3], skip_passes="1:1")
    assert pooled.fit.good and not pooled.warnings
    assert not any(point.warnings for point in pooled.scan.points)
    ratios = np.divide(pooled.scan.curves[0].std, sound.scan.curves[0].std)
    assert np.median(ratios) == pytest.approx(np.sqrt(4 / 7), rel=0.05)
    assert "passes" in labctl.figures(1)
    with pytest.raises(InputError, match="differ in their scan"):
        labctl.analyze([1, 2])
