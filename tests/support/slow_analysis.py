"""Analyses and forecasts that last as long as a test wants, in its child processes too."""

import os
import time
from contextlib import contextmanager
from pathlib import Path

from labctl.reconstruct.analysis import run
from labctl.reconstruct.forecast import expected
from tests.support.builders import ROOT, wait_for, write

STAGE = "fitting the state"
_MODULES = {"analysis": run, "forecast": expected}
# The guardian analyses nothing, and is not kept waiting for these imports.
_SITE = """import sys
if "guardian" not in str(sys.orig_argv):
    from tests.support import slow_analysis
    slow_analysis.patch(setattr)
"""


def patch(set_attribute):
    for what, module in _MODULES.items():
        set_attribute(module, "reconstruct", _slowed(module.reconstruct, what))


def _slowed(reconstruct, what):
    def slowed(data, estimator, target, options, *more):
        if Path(f"slow-{what}").exists():
            options.progress(STAGE, 3, 8)
            write("computing.new", str(os.getpid())).replace("computing")
            # Like one long call to BLAS, this reports nothing.
            while Path(f"slow-{what}").exists():
                time.sleep(0.01)
            options.progress(STAGE, 8, 8)
        return reconstruct(data, estimator, target, options, *more)

    return slowed


@contextmanager
def slowed(monkeypatch):
    """While there is a file slow-analysis or slow-forecast, each of those waits."""
    Path("slow-site").mkdir()
    write("slow-site/sitecustomize.py", _SITE)
    monkeypatch.syspath_prepend(Path("slow-site").resolve())
    path = [str(Path("slow-site").resolve()), str(ROOT), os.environ.get("PYTHONPATH", "")]
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join(filter(None, path)))
    patch(monkeypatch.setattr)
    try:
        yield
    finally:
        for what in _MODULES:
            Path(f"slow-{what}").unlink(missing_ok=True)


def computing_process():
    """Wait until a slow computation has begun, and return the id of its process."""
    sign = Path("computing")
    wait_for(sign.exists)
    process = int(sign.read_text())
    sign.unlink()
    return process
