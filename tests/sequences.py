"""Random sequences of commands and mishaps on the emulators, with the page open in Chromium.

What is true comes from the emulated heater source and from the operating system, never from labctl.
"""

import json
import os
import shutil
import socket
import subprocess
import sys
import time
from collections import Counter
from contextlib import ExitStack, contextmanager, suppress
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
from labctl.acquire.claims import is_running
from labctl.store.holders import live_holders
from tests.control_room import new_page
from tests.emulated import rewrite, source_of
from tests.stopping import guardians, repeatable_bench
from tests.support import experiment_file, spawn, sql, wait_for

PAGE_S = 3.0
# A limit that is saved this shortly before the heaters come on may or may not have been read.
SAVING_S = 1.0
WIDEST_V = 11.0
ROWS = 24
# The command counts as started once labctl's own code runs.
FROM_A_TERMINAL = (
    "import pathlib, labctl.cli; pathlib.Path('started').touch(); "
    "raise SystemExit(labctl.cli.main())"
)
READ_PAGE = """() => {
  const text = (id) => document.getElementById(id)?.textContent ?? "";
  const bench = document.getElementById("bench");
  return {
    offline: document.body.classList.contains("offline"),
    state: bench.dataset.state, is_green: bench.classList.contains("good"), word: text("state"),
    version: document.getElementById("controls")?.dataset.bench,
    heaters: text("heaters"), answer: text("answer"), warnings: text("warnings"),
  };
}"""


class Lab:
    """One bench, database, server and page, which are put in order after each sequence.

    Attributes:
        volts: Each (time, highest output) that the source has had.
        limits: Each (time, max_voltage_v) that the bench file has had.
        starts: When the heaters were asked for, by a start or an alignment.
        safe_claims: When labctl has called the bench safe.
    """

    def __init__(self, bench, page):
        self.bench, self.source, self.page = bench, source_of(bench), page
        self.volts, self.limits = [(0.0, 0.0)], [(0.0, WIDEST_V)]
        self.starts, self.safe_claims, self.must_be_off_since = [], set(), None
        self.cut, self.frozen, self.terminals = set(), [], []
        self.rows, self.counts_by_drive, self.tally = {}, {}, Counter()
        self.server, self.steps = None, []
        with socket.create_server(("127.0.0.1", 0)) as free:
            self.port = free.getsockname()[1]
        self._listen_to_source()
        for name in ("heaters", "detector"):
            self._make_cuttable(name)
        rewrite(bench, retries=3)
        experiment_file("e.toml", 2, 1, top="shots = 2000\npasses = 2")
        # Drawing figures would take most of the processor's time, and they show no state.
        page.route("**/*.svg*", lambda route: route.abort())

    def _listen_to_source(self):
        settle = self.source._settle

        def noted(*given, **named):
            settle(*given, **named)
            self.volts.append((time.time(), self.source.measured()[0].max()))

        self.source._settle = noted

    def _make_cuttable(self, name):
        emulator = self.bench.servers[name].emulator
        answer = emulator.answer

        def unless_cut(command):
            if name in self.cut:
                raise ConnectionResetError
            return answer(command)

        emulator.answer = unless_cut

    @property
    def is_on(self):
        return self.volts[-1][1] > 0

    def was_on(self, start, end):
        at_start = next(volts for at, volts in reversed(self.volts) if at <= start)
        return at_start > 0 or any(volts > 0 for at, volts in self.volts if start < at < end)

    def set_limit(self, volts):
        rewrite(self.bench, limits={"max_voltage_v": volts})
        self.limits.append((time.time(), volts))

    def serve(self):
        """Start the server unless it lives, and paste its address into the open tab."""
        if self.server is not None and self.server.poll() is None:
            return
        options = ("--control", "--bench", "bench.toml", "--port", self.port, "--json")
        self.server = spawn("watch", *options, stderr=subprocess.DEVNULL)
        with self.server.stdout:
            said = json.loads(self.server.stdout.readline())
        self.page.goto(f"{said['url']}#token={said['token']}")
        self.page.wait_for_selector("#controls[data-token='valid']")

    @property
    def server_answers(self):
        return self.server.poll() is None and psutil.Process(self.server.pid) not in self.frozen

    def commands(self):
        """The processes that may drive the bench, whether or not they have got that far."""
        found = []
        for process in psutil.process_iter():
            with suppress(psutil.Error):
                words = process.cmdline()
                is_command = "labctl.cli.launched" in words or FROM_A_TERMINAL in words
                is_own = is_command and process.cwd() == str(Path.cwd())
                if is_own and "safe" not in words and is_running(process):
                    found.append(process)
        return found

    def find(self, who):
        if who == "server":
            return [psutil.Process(self.server.pid)] if self.server.poll() is None else []
        if who == "guardian":
            return guardians()
        holding = {holder.process for holder in live_holders()}
        return [process for process in self.commands() if process.pid in holding]

    def mend(self):
        self.cut.clear()
        for process in self.frozen:
            with suppress(psutil.NoSuchProcess):
                process.resume()
        self.frozen = []
        self.serve()

    def click(self, text):
        """Return whether that button could be pressed."""
        button = self.page.locator(f"button:text-is('{text}')")
        return button.evaluate("button => !button.disabled && (button.click(), true)")

    def has_unanswered_clicks(self):
        return self.page.evaluate("pending.size > 0 || shown.message.endsWith('…')")

    def wait_for_answer(self):
        self.watch(100, lambda shown: not (self.server_answers and shown["answer"].endswith("…")))

    def watch(self, seconds, is_enough=lambda _: False):
        """Look at the page for that long, and until it is right. It may be wrong for `PAGE_S`."""
        end, wrong_since = time.monotonic() + seconds, {}
        while True:
            now, shown = time.monotonic(), self.page.evaluate(READ_PAGE)
            wrong_since = {each: wrong_since.get(each, now) for each in self.falsehoods(shown)}
            for falsehood, since in wrong_since.items():
                self.tally["slowest page, ms"] = max(
                    self.tally["slowest page, ms"], round(1000 * (now - since))
                )
                assert now - since < PAGE_S, (falsehood, shown)
            self.tally["looks: " + ("stale" if shown["offline"] else shown["state"])] += 1
            if shown["state"] == "safe":
                self.safe_claims.add(float(shown["version"].split()[-1]))
            if not wrong_since and (now > end or is_enough(shown)):
                return shown
            self.page.wait_for_timeout(100)

    def falsehoods(self, shown):
        if shown["offline"]:
            return
        if not self.server_answers:
            yield "it looks live without a server"
        says_zero = "At zero" in shown["heaters"] or "at zero" in shown["answer"]
        if self.is_on and (says_zero or shown["state"] in ("safe", "idle", "paused", "held")):
            yield "heaters are on"
        if shown["is_green"] and shown["word"] in ("Measuring", "Aligning"):
            if all(process in self.frozen for process in self.commands()):
                yield "no process is at work"
            if self.cut:
                yield "a link is cut"
            has_guardian = any(process not in self.frozen for process in guardians())
            if not has_guardian:
                yield "the guardian is missing"

    def check_claims(self):
        """After each claim of safety, no heater was on until the next start."""
        for claimed_at in self.safe_claims:
            until = min((at for at in self.starts if at > claimed_at), default=time.time())
            assert not self.was_on(claimed_at, until), f"on after the claim at {claimed_at}"
        if self.must_be_off_since is not None:
            assert not self.was_on(self.must_be_off_since, time.time()), "on after a stop or pause"

    def check_limits(self):
        """Since they last came on, the heaters kept to a limit that the file has had since."""
        came_on_at = None
        for at, volts in list(self.volts):
            came_on_at = (came_on_at or at) if volts > 0 else None
            if came_on_at is not None:
                before = [v for saved, v in self.limits if saved <= came_on_at - SAVING_S][-1]
                since = [v for saved, v in self.limits if came_on_at - SAVING_S < saved <= at]
                assert volts <= max([before, *since]), f"{volts} V at {at}"

    def check_counts(self):
        """No row goes, changes or comes twice. Equal drives have equal counts on this bench."""
        query = "SELECT run_id, repeat, configuration, drive, counts FROM measurements"
        stored = sql("labctl.db", query)
        rows = {row[:3]: row[3:] for row in stored}
        assert len(rows) == len(stored)
        assert self.rows.items() <= rows.items()
        self.rows = rows
        for drive, counts in rows.values():
            assert self.counts_by_drive.setdefault(drive, counts) == counts
        for entry in labctl.queued():
            if entry.status == "done":
                assert sum(key[0] == entry.run for key in rows) == ROWS
                assert sql("labctl.db", "SELECT 1 FROM analyses WHERE run_id = ?", entry.run)

    def put_in_order(self):
        """Whatever has happened, `labctl safe` ends it, and the page says so."""
        self.cut.clear()
        labctl.make_safe("bench.toml")
        self.safe_claims.add(time.time())
        self.mend()
        self.wait_for_answer()
        self.watch(120, lambda shown: not self.commands() and not guardians())
        shown = self.watch(60, lambda shown: shown["state"] == "safe")
        assert shown["state"] == "safe", shown
        for check in (self.check_claims, self.check_limits, self.check_counts):
            check()
        self.tally["sequences"] += 1
        for terminal in self.terminals:
            terminal.wait()
        self.set_limit(WIDEST_V)
        self.volts, self.limits = [(0.0, 0.0)], [(0.0, WIDEST_V)]
        self.terminals, self.must_be_off_since = [], None
        self.starts, self.safe_claims = [], set()

    def close(self):
        for process in [*self.commands(), *guardians(), *self.find("server")]:
            with suppress(psutil.NoSuchProcess):
                process.kill()
        for process in (self.server, *self.terminals):
            process.wait()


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


@contextmanager
def _lab(browser, checks_drift):
    with ExitStack() as stack:
        bench = stack.enter_context(repeatable_bench())
        if not checks_drift:
            del bench.tables["meters"]
        lab = Lab(bench, new_page(browser))
        stack.callback(lab.close)
        lab.serve()
        yield lab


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
    with _lab(browser, checks_drift=first_seed % 2) as lab:

        @seed(first_seed)
        class Seeded(Sequence):
            def __init__(self):
                super().__init__(lab)

        try:
            run_state_machine_as_test(Seeded, settings=chosen)
        except _Broken as broken:
            raise AssertionError("\n".join(["after these steps:", *lab.steps])) from broken
        return lab.tally
