"""The process that computes the live estimates, and the server's handle on it.

A thread of the server would not do. SciPy's linear algebra keeps Python's interpreter lock, so a
large fit would hold up every poll, and the buttons, for many seconds at a time.

The server writes a pickled request to the process's standard input. The process answers with a
`Step` now and then, and ends with an `Answer`.
"""

import os
import pickle
import subprocess
import sys
import time
import weakref
from contextlib import suppress
from typing import BinaryIO, NamedTuple

from labctl.errors import InputError
from labctl.namesakes import own_interpreter
from labctl.progress import StageProgress
from labctl.reconstruct import Options, Result
from labctl.store.records import Run

# Not `python -m`, under which the answers' classes would be pickled as those of `__main__`.
_START = "from labctl.display.pages.serving.estimating import serve; serve()"
# The process gives way to the run and to the server, if the cores are too few for all three.
_NICENESS = 10
# Each cached property is filled once, and can spoil one try. A page uses fewer than this.
_PICKLE_RETRIES = 20


class Step(NamedTuple):
    """The arguments of a `StageProgress`."""

    stage: str
    done: int
    total: int


class Answer(NamedTuple):
    """An estimate or the reason why there is none, and the time that it took."""

    found: Result | str
    seconds: float


def fresh_estimate(run: Run, samples: int, progress: StageProgress) -> Result | str:
    """The default analysis of the counts so far, or the reason why there is none."""
    options = Options(samples, progress=progress)
    try:
        return run.reconstruct(None, run.setup.experiment.target(), options)
    except InputError as error:
        return str(error)


class EstimatingProcess:
    """It uses one core. It ends with this object, or when it finds that the server has gone."""

    def __init__(self) -> None:
        python, environment = own_interpreter()
        windows_flags = ("DETACHED_PROCESS", "BELOW_NORMAL_PRIORITY_CLASS")
        self._process = subprocess.Popen(
            [python, "-P", "-c", _START],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=environment,
            # Ctrl-C in the terminal is for the server alone.
            start_new_session=True,
            creationflags=sum(getattr(subprocess, flag, 0) for flag in windows_flags),
        )
        self._close = weakref.finalize(self, _end, self._process)

    def estimate(self, run: Run, samples: int, progress: StageProgress) -> Answer:
        """`fresh_estimate` in that process. Raises `ChildProcessError` if the process ends."""
        requests, replies = self._process.stdin, self._process.stdout
        assert requests is not None and replies is not None
        try:
            requests.write(_pickled((run, samples)))
            requests.flush()
            while isinstance(reply := pickle.load(replies), Step):
                progress(*reply)
        except (OSError, EOFError, pickle.UnpicklingError) as error:
            raise ChildProcessError("its process has ended, perhaps for lack of memory") from error
        assert isinstance(reply, Answer)
        return reply

    def kill(self) -> None:
        """End the process at once, from any thread. An `estimate` that is under way then raises."""
        self._process.kill()

    def close(self) -> None:
        """End the process, and close its pipes."""
        self._close()


def _pickled(request: object) -> bytes:
    """`request` as bytes, although a page's thread may be filling the run's cached properties."""
    for _ in range(_PICKLE_RETRIES):
        with suppress(RuntimeError):
            return pickle.dumps(request)
    return pickle.dumps(request)


def _end(process: "subprocess.Popen[bytes]") -> None:
    process.kill()
    with suppress(OSError), process:
        pass


def serve() -> None:
    """Answer requests until the server has gone, which makes a read or a write fail."""
    if sys.platform != "win32":
        os.nice(_NICENESS)
    # Whatever a library prints must not get among the replies.
    replies = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())
    try:
        while True:
            _answer(*pickle.load(sys.stdin.buffer), replies=replies)
    finally:
        # An abandoned estimate is not waited for.
        os._exit(0)


def _answer(run: Run, samples: int, *, replies: BinaryIO) -> None:
    def send(reply: Step | Answer) -> None:
        pickle.dump(reply, replies)
        replies.flush()

    started = time.monotonic()
    try:
        found = fresh_estimate(run, samples, lambda *step: send(Step(*step)))
    except Exception as error:
        found = f"the estimate failed: {error!r}"
    send(Answer(found, time.monotonic() - started))
