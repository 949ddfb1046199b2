"""Run random sequences of commands and mishaps on the emulators, with the page open in Chromium.

    python benchmarks/sequences.py [SEQUENCES] [LABS] [SEED]

The sequences are shared among that many labs, which run side by side, each with a seed of its own.
In tests/support, sequences.py has the steps, and watched_lab.py the invariants that can fail it.
"""

import contextlib
import logging
import os
import sys
import tempfile
import traceback
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from playwright.sync_api import sync_playwright

from tests.support.control_room import launch_chromium
from tests.support.sequences import run_sequences

STEPS = 8


def one_lab(sequences, seed):
    logging.disable(logging.WARNING)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        os.environ.pop("LABCTL_DB", None)
        os.environ["LABCTL_STATE_DIR"] = str(Path(folder, "state"))
        os.environ["TMPDIR"] = tempfile.tempdir = folder
        with sync_playwright() as playwright:
            try:
                return run_sequences(launch_chromium(playwright), sequences, STEPS, seed)
            except AssertionError:
                # The other labs go on for a long time.
                traceback.print_exc()
                raise


def main(sequences=300, labs=4, seed=0):
    with ProcessPoolExecutor(labs) as pool:
        tallies = list(pool.map(one_lab, [sequences // labs] * labs, range(seed, seed + labs)))
    slowest_ms = max(tally.pop("slowest page, ms", 0) for tally in tallies)
    for what, times in sorted(sum(tallies, Counter()).items()):
        print(f"{what}: {times}")
    print(f"The page was wrong, and not marked stale, for {slowest_ms / 1000:.1f} s at most.")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
