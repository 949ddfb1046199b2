"""Random sequences of commands and mishaps, drawn by Hypothesis and done to a watched lab."""

import os
import shutil
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path
from unittest import mock

import psutil
from hypothesis import Phase, seed, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    rule,
    run_state_machine_as_test,
)

import labctl
from drivers import BenchError
from labctl.status.holders import live_holders
from tests.support.builders import wait_for
from tests.support.stopping import guardians
from tests.support.watched_lab import FROM_A_TERMINAL, WIDEST_V, watched_lab

places = st.sampled_from(["page", "terminal"])
victims = st.sampled_from(["holder", "guardian", "server"])
# How long the user waits for a start. The middle one ends while the command is still starting.
waits = st.sampled_from([30.0, 0.7, 0.0])


class _Broken(BaseException):
    pass


class Sequence(RuleBasedStateMachine):
    """A step that does not apply, as a pause without a holder, is refused or does nothing."""

    def __init__(self, lab):
        super().__init__()
        self.lab = lab

    def count(self, what):
        self.lab.tally[what] += 1
        self.lab.tally[f"{what}, with heaters on"] += self.lab.is_on
        self.lab.steps.append(f"{time.time():.2f} {what}")

    @initialize(how=st.sampled_from(["queue", "align", "idle"]), place=places)
    def begin(self, how, place):
        self.lab.steps = []
        if not any(entry.is_unfinished for entry in labctl.queued()):
            labctl.queue(["e.toml"] * 2, "bench.toml", start=False, progress=False)
        if how != "idle":
            self._start(how, place, 30.0)

    def _get_to_work(self):
        """Most steps would otherwise meet an idle bench."""
        lab = self.lab
        if not lab.commands() and not lab.cut:
            has_entries = any(entry.is_unfinished for entry in labctl.queued())
            place = "page" if lab.server_answers else "terminal"
            self._start("queue" if has_entries else "align", place, 30.0)

    @rule(place=places, wait_s=waits)
    def start(self, place, wait_s):
        self._start("queue", place, wait_s)

    @rule(place=places, wait_s=waits)
    def start_aligning(self, place, wait_s):
        self._start("align", place, wait_s)

    def _start(self, command, place, wait_s):
        lab = self.lab
        asked_at, is_only_click = time.time(), not lab.has_unanswered_clicks()
        if place == "terminal":
            Path("started").unlink(missing_ok=True)
            arguments = [sys.executable, "-c", FROM_A_TERMINAL, command, "--bench", "bench.toml"]
            quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
            lab.terminals.append(subprocess.Popen(arguments, **quiet))
            wait_for(Path("started").exists)
        elif not lab.click("Start queue" if command == "queue" else "straight"):
            return
        lab.check_claims()
        lab.starts += [asked_at, time.time()]
        lab.must_be_off_since = None
        self.count("start" if command == "queue" else "align")

        def has_settled(shown):
            is_starting = lab.server_answers and shown["answer"].endswith("…")
            is_moving = any(process not in lab.frozen for process in lab.commands())
            is_at_work = shown["word"] in ("Measuring", "Aligning", "Paused")
            if not lab.server_answers:
                is_at_work = lab.is_on or any(holder.paused for holder in live_holders())
            return not is_starting and (is_at_work or not is_moving)

        shown = lab.watch(wait_s, has_settled)
        if place == "page" and lab.server_answers and is_only_click:
            assert "`labctl safe` was given" not in shown["answer"], "a later start was cancelled"

    @rule(place=places)
    def enqueue(self, place):
        if place == "terminal":
            with suppress(labctl.InputError, ValueError):
                labctl.queue(["e.toml"], "bench.toml", start=False, progress=False)
        elif self.lab.click("Add to queue"):
            self.lab.wait_for_answer()
        self.count("add")

    @rule(place=places)
    def pause(self, place):
        self._steer("pause", place)

    @rule(place=places)
    def go_on(self, place):
        self._steer("continue", place)

    @rule(place=places)
    def stop(self, place):
        self._steer("stop", place)

    def _steer(self, request, place):
        lab = self.lab
        self._get_to_work()
        if not lab.find("holder"):
            return
        self.count(request)
        if request == "continue":
            lab.check_claims()
            lab.must_be_off_since = None
        if place == "page":
            if lab.click(request.capitalize()):
                lab.wait_for_answer()
            return
        ask = {"pause": labctl.pause, "continue": labctl.unpause, "stop": labctl.stop}[request]
        is_alone = len(lab.commands()) == 1 and not lab.has_unanswered_clicks()
        with suppress(BenchError, labctl.InputError):
            if ask("bench.toml").heaters == "measured zero" and is_alone:
                lab.must_be_off_since = time.time()

    @rule(place=st.sampled_from(["page", "terminal", "another state folder"]))
    def ask_for_safety(self, place):
        lab = self.lab
        self.count("safe")
        if place == "page":
            if lab.click("Make safe"):
                lab.wait_for_answer()
            return
        folder = {"LABCTL_STATE_DIR": "other"} if place != "terminal" else {}
        with mock.patch.dict(os.environ, folder):
            try:
                labctl.make_safe("bench.toml")
            except BenchError as error:
                assert "heaters" in lab.cut and str(error).startswith("Switch the heater supply")
            else:
                lab.safe_claims.add(time.time())

    @rule(who=victims)
    def kill(self, who):
        self._strike("kill", who)

    @rule(who=victims)
    def freeze(self, who):
        self._strike("freeze", who)

    def _strike(self, how, who):
        self._get_to_work()
        for process in self.lab.find(who):
            self.count(f"{how} the {who}")
            with suppress(psutil.NoSuchProcess):
                if how == "kill":
                    process.kill()
                else:
                    process.suspend()
                    self.lab.frozen.append(process)

    @rule(link=st.sampled_from(["heaters", "detector"]))
    def cut(self, link):
        self._get_to_work()
        self.count("cut a link")
        self.lab.cut.add(link)

    @rule(seconds=st.sampled_from([0.0, 1.0]))
    def mend(self, seconds):
        self.count("mend and thaw")
        self.lab.mend()
        self.lab.watch(seconds)

    @rule(volts=st.sampled_from([6.0, 3.0, WIDEST_V]))
    def edit_a_limit(self, volts):
        self.count("edit a limit")
        self.lab.set_limit(volts)

    @rule(part=st.sampled_from(["", "locks"]))
    def clean_the_state_folder(self, part):
        self._get_to_work()
        self.count("clean the state folder")
        guardians()
        shutil.rmtree(Path(os.environ["LABCTL_STATE_DIR"], part), ignore_errors=True)

    @rule(seconds=st.sampled_from([1.0, 4.0]))
    def wait(self, seconds):
        self.lab.watch(seconds)

    @invariant()
    def all_that_is_said_is_true(self):
        self.lab.watch(0.3)
        self.lab.check_claims()
        self.lab.check_limits()
        self.lab.check_counts()

    def teardown(self):
        """A failure depends on timing, so it is reported as it is, and not replayed."""
        try:
            if (error := sys.exception()) is None:
                self.lab.put_in_order()
        except Exception as late:
            error = late
        if isinstance(error, Exception):
            raise _Broken from error


def run_sequences(browser, sequences, steps, first_seed):
    """Run them in the working folder, and return what was done and seen, as a tally.

    With an odd seed, the bench has a laser, with which the queue checks for drift.
    """
    chosen = settings(
        max_examples=sequences,
        stateful_step_count=steps,
        phases=[Phase.generate],
        derandomize=False,
        deadline=None,
        database=None,
    )
    with watched_lab(browser, checks_drift=first_seed % 2) as lab:

        @seed(first_seed)
        class Seeded(Sequence):
            def __init__(self):
                super().__init__(lab)

        try:
            run_state_machine_as_test(Seeded, settings=chosen)
        except _Broken as broken:
            raise AssertionError("\n".join(["after these steps:", *lab.steps])) from broken
        return lab.tally
