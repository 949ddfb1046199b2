"""An emulated bench with its page open in Chromium, and the invariants that it must keep.

What is true comes from the emulated heater source and from the operating system, never from labctl.
"""

import json
import socket
import subprocess
import time
from collections import Counter
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import psutil

import labctl
from labctl.safety.claims import is_running
from labctl.status.holders import live_holders
from tests.support.builders import experiment_file, spawn, sql
from tests.support.control_room import new_page
from tests.support.emulated import rewrite, source_of
from tests.support.stopping import guardians, repeatable_bench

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


@contextmanager
def watched_lab(browser, checks_drift):
    with ExitStack() as stack:
        bench = stack.enter_context(repeatable_bench())
        if not checks_drift:
            del bench.tables["meters"]
        lab = Lab(bench, new_page(browser))
        stack.callback(lab.close)
        lab.serve()
        yield lab
