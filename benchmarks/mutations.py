"""Delete one safety behaviour at a time in a copy of the project, and see a test fail.

    python benchmarks/mutations.py [WORD...]

With words, only the behaviours that have one of them in their name are tried. The tests are first
run on the unchanged copy, so that a failure is due to the deletion.
"""

import os
import shutil
import subprocess
import sys
import tempfile
from importlib.util import cache_from_source
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).resolve().parents[1]
FOLDERS = ("calibration", "drivers", "labctl", "sim_backend", "tests")


class Deletion(NamedTuple):
    """`old` becomes `new` in `file`. `tests` is a pytest expression for the tests to run."""

    behaviour: str
    file: str
    old: str
    new: str
    tests: str


DELETIONS = [
    Deletion(
        "SIGHUP handling",
        "labctl/safety/signals.py",
        '"SIGTERM", "SIGHUP", ',
        '"SIGTERM", ',
        "each_way_out and SIGHUP",
    ),
    Deletion(
        "the pace of the ramp down",
        "drivers/heating/outputs.py",
        "            self.wait_for_pace()\n            self.source.checkpoint()\n",
        "            self.source.checkpoint()\n",
        "test_bank",
    ),
    Deletion(
        "the last-resort zeroing",
        "drivers/heating/outputs.py",
        "if len(self.numbers) and tries_left:",
        "if len(self.numbers):",
        "test_bank",
    ),
    Deletion(
        "the check for a swapped instrument",
        "labctl/safety/connection.py",
        "if found != first:",
        "if False:",
        "test_emulated_runs and swap",
    ),
    Deletion(
        "the refusal of a limit past full scale",
        "drivers/heating/bank.py",
        "if limit.max() > most:",
        "if False:",
        "test_bank",
    ),
    Deletion(
        "the refusal of a drive past a limit",
        "drivers/heating/bank.py",
        "        envelope.check(target)\n",
        "",
        "test_bank",
    ),
    Deletion(
        "falls before rises near the power limit",
        "drivers/heating/bank.py",
        "tight = highest > envelope.limits.max_total_power_mw",
        "tight = False",
        "test_bank",
    ),
    Deletion(
        "the doubt of a zero that nothing confirms",
        "drivers/heating/outputs.py",
        "if np.isnan(found[i])]:",
        "if False]:",
        "test_bank",
    ),
    Deletion(
        "reading the heaters after an exposure",
        "calibration/chip/heater_chip.py",
        "        self.meters.verify()\n",
        "",
        "a_supply_that_dies",
    ),
    Deletion(
        "measuring the total power before counting",
        "calibration/chip/heater_chip.py",
        "        self.meters.check_total_power()\n",
        "",
        "once_hot",
    ),
    Deletion(
        "the refusal of wrong resistances",
        "labctl/checks/fingerprint.py",
        "if not wrong.any():",
        "if True:",
        "resistances_that_are_too_high",
    ),
    Deletion(
        "the trial of an imported calibration",
        "labctl/checks/fingerprint.py",
        "if changes and expected.displaced is not None:",
        "if False:",
        "another_chips_calibration or calibration_that_it_displaces",
    ),
    Deletion(
        "withdrawing doubtful counts",
        "labctl/acquire/loop.py",
        "if check >= mismatch.first_doubtful]",
        "if False]",
        "burnt_heater",
    ),
    Deletion(
        "the guardian",
        "labctl/safety/connection.py",
        "if self.bench.file.acquisition.guardian and",
        "if False and",
        "own_source_is_ramped_down",
    ),
    Deletion(
        "the guardian's own process group",
        "labctl/safety/guardian/detach.py",
        "start_new_session=True, ",
        "",
        "each_way_out and SIGHUP",
    ),
    Deletion(
        "the guardian's time-out",
        "labctl/safety/guardian/watch.py",
        "return self._hang() if self._timeout_s else None",
        "return None",
        "silence_counts",
    ),
    Deletion(
        "a later run's wait for the guardian",
        "labctl/safety/lock.py",
        "        self.wait_for_guardian()\n",
        "",
        "later_run_waits",
    ),
    Deletion(
        "looking for a stop at every step",
        "labctl/safety/connection.py",
        "if self._signals.noted or self._stop_reason is not None:",
        "if False:",
        "lost_in_a_del",
    ),
    Deletion(
        "logging that never waits",
        "labctl/safety/connection.py",
        "            held.enter_context(LogRelay())\n",
        "",
        "handler_that_blocks",
    ),
    Deletion(
        "the safe state at a script's end",
        "labctl/safety/connection.py",
        "            atexit.register(self._script_ends)\n",
        "",
        "never_closes",
    ),
    Deletion(
        "the heaters' rest in a pause",
        "labctl/safety/connection.py",
        '        self._try(make_safe, "pausing", may_pause=False)\n',
        "",
        "pause_rests_an_idle_script",
    ),
    Deletion(
        "the page's token",
        "labctl/display/pages/control_room/control.py",
        "if not self.has_token(request):",
        "if False:",
        "only_a_post_from_the_page",
    ),
    Deletion(
        "the page's check of the origin",
        "labctl/display/pages/control_room/control.py",
        'if headers.get("origin") != ',
        'if False and headers.get("origin") != ',
        "only_a_post_from_the_page",
    ),
    Deletion(
        "the cancelling of a start by safe",
        "labctl/safety/hold.py",
        "if self.lock.is_cancelled(self._started_at):",
        "if False:",
        "started_before_safe",
    ),
    Deletion(
        "the time of a click on a frozen page",
        "labctl/display/pages/control_room/control.py",
        "with command_given_at(_clicked_at(request)):",
        "with command_given_at(time.time()):",
        "knows_when_its_buttons_are_dead",
    ),
    Deletion(
        "the spare locks",
        "labctl/status/instrument_files.py",
        "spare_folder() if self.stems else None",
        "None",
        "another_state_folder",
    ),
    Deletion(
        "the stop of a holder that has lost its lock",
        "labctl/safety/hold.py",
        "if self.lock.retake_lost():",
        "if self.lock.retake_lost() and False:",
        "whose_lock_is_deleted",
    ),
    Deletion(
        "the stop of a holder whose heaters were zeroed",
        "labctl/safety/retries.py",
        " and self._heaters_were_zeroed():",
        " and False:",
        "finds_its_heaters_zeroed",
    ),
    Deletion(
        "the doubt of a source that cannot measure",
        "drivers/heating/outputs.py",
        "bool(np.isfinite(measured).any(axis=0).all())",
        "True",
        "cannot_measure_is_never_called_safe",
    ),
    Deletion(
        "the doubt after a failed safe",
        "labctl/safety/rescue.py",
        "                lock.mark_powered()\n",
        "                pass\n",
        "account_follows_a_bench",
    ),
    Deletion(
        "ending a guardian that hangs",
        "labctl/safety/rescue.py",
        '_end_if_stalled(guardian, GUARDIAN_TIMEOUT_S, "guardian")',
        "guardian.stalled_s()",
        "safe_ends_a_guardian",
    ),
    Deletion(
        "the deadline of a driver in safe",
        "labctl/safety/deadline.py",
        "                worker.is_abandoned = True\n",
        "                pass\n",
        "driver_that_never_returns_and",
    ),
    Deletion(
        "retrying a missing guardian",
        "labctl/safety/guardian/launch.py",
        "if time.monotonic() >= self._retry_at:",
        "if not self._retry_at:",
        "guardian_is_tried_again",
    ),
    Deletion(
        "patience with a guardian that starts slowly",
        "labctl/safety/guardian/launch.py",
        "signs = (is_ready, self._pulse.looks)",
        "signs = (False, self._pulse.looks)",
        "takes_to_start_is_no_silence",
    ),
    Deletion(
        "a late guardian's respect for the next holder",
        "labctl/safety/guardian/__main__.py",
        "if _has_next_holder(holder, lock):",
        "if False:",
        "ready_too_late",
    ),
    Deletion(
        "the stop at a breakpoint",
        "labctl/safety/connection.py",
        "if is_at_a_breakpoint() else",
        "if False else",
        "a_breakpoint_zeroes",
    ),
    Deletion(
        "the pause of an idle script",
        "labctl/safety/connection.py",
        "elif pausing_s > _OWN_THREAD_FIRST_S:",
        "elif False:",
        "pause_rests_an_idle_script",
    ),
    Deletion(
        "the name of a request to pause",
        "labctl/status/account.py",
        " and holder.paused_for in (request, None)",
        "",
        "an_earlier_pause",
    ),
    Deletion(
        "the doubt of a silent holder",
        "labctl/status/account.py",
        "if holder.silent_s() > STALE_S or (",
        "if (",
        "frozen_holder_without_a_guardian",
    ),
    Deletion(
        "the doubt of a cut link",
        "labctl/status/account.py",
        'return "unknown" if holder.fault else "driven"',
        'return "driven"',
        "a_cut_link_leaves",
    ),
    Deletion(
        "a real bench before a dry run",
        "labctl/status/account.py",
        "is_live, is_worrying, is_live",
        "is_live, False, is_live",
        "a_cut_link_leaves",
    ),
    Deletion(
        "the limits of the file when heaters come on",
        "labctl/safety/connection.py",
        "            require_same_or_wider_limits(self.bench)\n",
        "            pass\n",
        "limit_that_is_lowered",
    ),
    Deletion(
        "the locks of a changed bench file",
        "labctl/api/jobs/task.py",
        "        self.hold.move_to(bench)\n",
        "",
        "takes_the_locks",
    ),
    Deletion(
        "a queue's wait for its database",
        "labctl/api/jobs/queue_work.py",
        "            waiting_while_busy(self._while_locked_out),\n",
        "",
        "waited_out_with_the_heaters",
    ),
    Deletion(
        "done only if stored",
        "labctl/api/jobs/run_task.py",
        "if result.analysis is None:",
        "if False:",
        "cannot_be_stored_is_not_done",
    ),
    Deletion(
        "drift by the run's own calibration",
        "labctl/api/jobs/drift_watch.py",
        "self._calibrations.load(uuid)",
        'self._calibrations.load("last")',
        "runs_own_calibration",
    ),
    Deletion(
        "staying awake between runs",
        "labctl/safety/hold.py",
        "with windows.keeping_awake():",
        "if True:",
        "kept_awake_during_an_analysis",
    ),
    Deletion(
        "the page's own clock for its age",
        "labctl/display/pages/templates/refresh.js",
        "ageMs > staleMs() || ",
        "",
        "page_adds_its_own_age",
    ),
    Deletion(
        "the age of the holder's record on the page",
        "labctl/display/pages/templates/refresh.js",
        " || isOldRecord",
        "",
        "page_adds_its_own_age",
    ),
    Deletion(
        "one act for a double click",
        "labctl/display/pages/templates/control.js",
        "event.detail < 2 && ",
        "",
        "knows_when_its_buttons_are_dead",
    ),
    Deletion(
        "one migration at a time among threads",
        "labctl/store/sqlite/migration.py",
        "with _ALEMBIC_LOCK:",
        "if True:",
        "test_migration and threads_create",
    ),
    Deletion(
        "no migration under an older release's run",
        "labctl/store/sqlite/migration.py",
        "if has_live_work(path):",
        "if False:",
        "test_migration and a_run_or_queue",
    ),
    Deletion(
        "no migration of a file that is in use",
        "labctl/store/sqlite/migration.py",
        "if _take_sole_use(driver):",
        "if True:",
        "test_migration and a_calibration",
    ),
    Deletion(
        "logging that never waits for the database",
        "labctl/safety/logs.py",
        "with suppress(DatabaseBusy), without_waiting():",
        "if True:",
        "test_busy and logged_during_a_wait",
    ),
    Deletion(
        "the sign of a reading",
        "drivers/heating/outputs.py",
        "return np.where(is_noise, 0.0, values)",
        "return np.where(is_noise, 0.0, np.maximum(values, 0))",
        "test_bank and negative",
    ),
    Deletion(
        "reading a 2400 without resetting its limit",
        "drivers/bridge/models.py",
        ";:READ?')",
        ";:MEAS:VOLT?')",
        "a_2400_keeps_its_voltage_limit",
    ),
    Deletion(
        "the read-back of a bridged limit",
        "drivers/bridge/channel.py",
        "elif not lowest * wanted <= found <= highest * wanted:",
        "elif False:",
        "limit_that_is_silently_changed",
    ),
    Deletion(
        "confirming a bridged output before it rises",
        "drivers/bridge/channel.py",
        "if abs(level) > abs(self._level):",
        "if False:",
        "change_at_the_panel and rise",
    ),
    Deletion(
        "the error queue of a source meter",
        "drivers/bridge/instrument.py",
        "if reported := self.take_errors():",
        'if reported := "":',
        "drive_that_the_instrument_refuses",
    ),
    Deletion(
        "the deadline of a bridged call",
        "drivers/bridge/session.py",
        "wait([future], deadline_s)",
        "wait([future])",
        "call_that_is_stuck",
    ),
    Deletion(
        "closing a half-built instrument",
        "drivers/bridge/session.py",
        "_disconnect_locals(frame for frame, _ in walk_tb(error.__traceback__))",
        "pass",
        "constructor_that_fails",
    ),
    Deletion(
        "one address for a VISA resource",
        "drivers/bridge/instrument.py",
        "visa_address(config.resource)",
        "config.resource",
        "another_spelling_finds",
    ),
]


def first_failure(copy, tests):
    """The name of the first of those tests that fails, or None."""
    command = [sys.executable, "-m", "pytest", "-x", "-q", "--tb=no", "-rf", "-m", "", "-k", tests]
    environment = os.environ | {"PYTHONPATH": str(copy)}
    done = subprocess.run(command, cwd=copy, env=environment, capture_output=True, text=True)
    if done.returncode == 0:
        return None
    failed = [line for line in done.stdout.splitlines() if line.startswith("FAILED")]
    if not failed:
        sys.exit(f"the tests {tests!r} did not run:\n{done.stdout}{done.stderr}")
    return failed[0].partition("::")[2].partition(" - ")[0]


def replace_source(path, text):
    path.write_text(text, encoding="utf-8")
    # Python would take the old bytecode for a file of the same size, written in the same second.
    Path(cache_from_source(path)).unlink(missing_ok=True)


def caught_by(copy, deletion):
    path = copy / deletion.file
    whole = path.read_text(encoding="utf-8")
    if whole.count(deletion.old) != 1:
        sys.exit(f"{deletion.file} does not have {deletion.old!r} exactly once")
    replace_source(path, whole.replace(deletion.old, deletion.new))
    try:
        return first_failure(copy, deletion.tests)
    finally:
        replace_source(path, whole)


def main(words):
    chosen = [d for d in DELETIONS if not words or any(word in d.behaviour for word in words)]
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder)
        for name in FOLDERS:
            shutil.copytree(ROOT / name, copy / name, ignore=shutil.ignore_patterns("__pycache__"))
        shutil.copytree(ROOT / "docs", copy / "docs")
        for name in ("pyproject.toml", "README.md"):
            shutil.copy(ROOT / name, copy)
        if failed := first_failure(copy, " or ".join(f"({each.tests})" for each in chosen)):
            sys.exit(f"{failed} fails with nothing deleted")
        unnoticed = 0
        for deletion in chosen:
            test = caught_by(copy, deletion)
            unnoticed += test is None
            print(f"{deletion.behaviour}: {test or 'NO TEST FAILS'}", flush=True)
    return unnoticed > 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
