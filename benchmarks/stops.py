"""Stop runs on the emulators at random moments, and time the heaters' way to zero.

    python benchmarks/stops.py [STOPS] [SEED]

Half of the stops go round the signals, and half round the other ways. A fifth are timed from the
program's start, and the rest from the first drive. It fails if a limit is passed, a heater is late,
or a resumed run has other counts than one that was never stopped.
"""

import contextlib
import logging
import os
import sys
import tempfile
from itertools import cycle
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from tests.support.stopping import WAYS, Stops, repeatable_bench

# These need a program that has got as far as holding the bench.
NEVER_EARLY = ("paused terminal", "labctl safe", "frozen", "Ctrl-Z")


def main(count=100, seed=0):
    others = [way for way in WAYS if not way.startswith("SIG")]
    rounds = cycle([way for way in WAYS if way not in others] or others), cycle(others)
    found = []
    with repeatable_bench() as bench:
        stops = Stops(bench, seed)
        for number in range(count):
            way = next(rounds[number % 2])
            early = stops.rng.random() < 0.2 and way not in NEVER_EARLY
            found.append(stops.stop(way, after="start" if early else "drive"))
            print(found[-1], file=sys.stderr, flush=True)
        stops.finish()
    print("| Way | Stops | With heaters on | Longest to zero | Allowed |\n|---|---|---|---|---|")
    for name in dict.fromkeys(group_of(stop) for stop in found):
        own = [stop for stop in found if group_of(stop) == name]
        longest, powered = max(s.to_zero_s for s in own), sum(s.was_powered for s in own)
        print(f"| {name} | {len(own)} | {powered} | {longest:.1f} s | {own[0].allowed_s:.1f} s |")
    source = stops.source
    print(f"{stops.compared} stopped runs ended with the counts of the undisturbed one.")
    print(f"Largest step {source.largest_step_v:.3f} V; slew {source.fastest_v_per_s:.1f} V/s.")
    return any(stop.to_zero_s > stop.allowed_s for stop in found)


def group_of(stop):
    if stop.way in ("SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT"):
        return "a signal that labctl handles"
    if stop.way.startswith("SIG"):
        return "any other signal"
    return "a thread, and a signal" if stop.way.startswith("thread SIG") else stop.way


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        os.environ["LABCTL_STATE_DIR"] = str(Path(folder, "state"))
        os.environ.pop("LABCTL_DB", None)
        sys.exit(main(*map(int, sys.argv[1:])))
