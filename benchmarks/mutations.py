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
        "labctl/acquire/signals.py",
        '"SIGTERM", "SIGHUP", ',
        '"SIGTERM", ',
        "each_way_out and SIGHUP",
    ),
    Deletion(
        "the pace of the ramp down",
        "drivers/outputs.py",
        "            self.wait_for_pace()\n            self.source.checkpoint()\n",
        "            self.source.checkpoint()\n",
        "test_bank",
    ),
    Deletion(
        "the last-resort zeroing",
        "drivers/outputs.py",
        "if len(self.numbers) and tries_left:",
        "if len(self.numbers):",
        "test_bank",
    ),
    Deletion(
        "the check for a swapped instrument",
        "labctl/acquire/connection.py",
        "if found != first:",
        "if False:",
        "test_emulated_runs and swap",
    ),
    Deletion(
        "the refusal of a limit past full scale",
        "drivers/bank.py",
        "if limit.max() > most:",
        "if False:",
        "test_bank",
    ),
    Deletion(
        "the refusal of a drive past a limit",
        "drivers/bank.py",
        "        envelope.check(target)\n",
        "",
        "test_bank",
    ),
    Deletion(
        "falls before rises near the power limit",
        "drivers/bank.py",
        "tight = highest > envelope.limits.max_total_power_mw",
        "tight = False",
        "test_bank",
    ),
    Deletion(
        "the doubt of a zero that nothing confirms",
        "drivers/outputs.py",
        "if np.isnan(found[i])]:",
        "if False]:",
        "test_bank",
    ),
    Deletion(
        "reading the heaters after an exposure",
        "calibration/heater_chip.py",
        "        self.meters.verify()\n",
        "",
        "a_supply_that_dies",
    ),
    Deletion(
        "measuring the total power before counting",
        "calibration/heater_chip.py",
        "        self.meters.hold_total()\n",
        "",
        "once_hot",
    ),
    Deletion(
        "the refusal of wrong resistances",
        "labctl/acquire/fingerprint.py",
        "if not wrong.any():",
        "if True:",
        "resistances_that_are_too_high",
    ),
    Deletion(
        "the trial of an imported calibration",
        "labctl/acquire/fingerprint.py",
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
        "labctl/acquire/connection.py",
        "if self.bench.file.acquisition.guardian and",
        "if False and",
        "own_source_is_ramped_down",
    ),
    Deletion(
        "the guardian's own process group",
        "labctl/acquire/guardian/detach.py",
        "start_new_session=True, ",
        "",
        "each_way_out and SIGHUP",
    ),
    Deletion(
        "the guardian's time-out",
        "labctl/acquire/guardian/watch.py",
        "return self._hang() if self._timeout_s else None",
        "return None",
        "silence_counts",
    ),
    Deletion(
        "a later run's wait for the guardian",
        "labctl/acquire/lock.py",
        "            self.wait_for_guardian()\n",
        "",
        "later_run_waits",
    ),
    Deletion(
        "looking for a stop at every step",
        "labctl/acquire/connection.py",
        "if self._signals.noted or self._stop_reason is not None:",
        "if False:",
        "lost_in_a_del",
    ),
    Deletion(
        "logging that never waits",
        "labctl/acquire/connection.py",
        "            held.enter_context(LogRelay())\n",
        "",
        "handler_that_blocks",
    ),
    Deletion(
        "the safe state at a script's end",
        "labctl/acquire/connection.py",
        "            atexit.register(self._script_ends)\n",
        "",
        "never_closes",
    ),
    Deletion(
        "the heaters' rest in a pause",
        "labctl/acquire/connection.py",
        "        self.rest()\n        self.hold.show(paused=True",
        "        self.hold.show(paused=True",
        "pauses_and_stops_from_another",
    ),
    Deletion(
        "the page's token",
        "labctl/display/pages/control.py",
        "if not secrets.compare_digest(",
        "if False and not secrets.compare_digest(",
        "only_a_post_from_the_page",
    ),
    Deletion(
        "the page's check of the origin",
        "labctl/display/pages/control.py",
        'if headers.get("origin") != ',
        'if False and headers.get("origin") != ',
        "only_a_post_from_the_page",
    ),
]


def first_failure(copy, tests):
    """The name of the first of those tests that fails, or None."""
    command = [sys.executable, "-m", "pytest", "-x", "-q", "--tb=no", "-rf", "-m", "", "-k", tests]
    environment = os.environ | {"PYTHONPATH": str(copy), "PYTHONDONTWRITEBYTECODE": "1"}
    done = subprocess.run(command, cwd=copy, env=environment, capture_output=True, text=True)
    if done.returncode == 0:
        return None
    failed = [line for line in done.stdout.splitlines() if line.startswith("FAILED")]
    if not failed:
        sys.exit(f"the tests {tests!r} did not run:\n{done.stdout}{done.stderr}")
    return failed[0].partition("::")[2].partition(" - ")[0]


def caught_by(copy, deletion):
    path = copy / deletion.file
    whole = path.read_text(encoding="utf-8")
    if whole.count(deletion.old) != 1:
        sys.exit(f"{deletion.file} does not have {deletion.old!r} exactly once")
    path.write_text(whole.replace(deletion.old, deletion.new), encoding="utf-8")
    try:
        return first_failure(copy, deletion.tests)
    finally:
        path.write_text(whole, encoding="utf-8")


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
