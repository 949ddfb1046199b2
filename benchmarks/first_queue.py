"""Queue and finish a first experiment from the page, in one new folder after another.

    python benchmarks/first_queue.py [FOLDERS]

A busy loop runs on each core meanwhile. It fails at the first folder in which anything goes wrong.
"""

import contextlib
import os
import subprocess
import sys
import tempfile
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from playwright.sync_api import sync_playwright

from tests.support.control_room import launch_chromium, new_page, queue_first_experiment


def main(folders=20):
    os.environ.pop("LABCTL_DB", None)
    seconds = []
    with contextlib.ExitStack() as stack:
        for _ in range(os.cpu_count()):
            busy = stack.enter_context(subprocess.Popen([sys.executable, "-c", "while True: pass"]))
            stack.callback(busy.kill)
        browser = launch_chromium(stack.enter_context(sync_playwright()))
        for _ in range(folders):
            with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
                os.environ["LABCTL_STATE_DIR"] = str(Path(folder, "state"))
                with contextlib.closing(new_page(browser)) as page:
                    seconds.append(queue_first_experiment(page))
    print(f"{len(seconds)} folders finished, in {min(seconds):.0f} to {max(seconds):.0f} s each.")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
