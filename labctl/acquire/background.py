"""Compiling a run's later settings in another thread, while the earlier ones are measured."""

import time
from collections.abc import Iterable
from typing import Self

from drivers import ConfigError
from labctl.program.program import Program
from labctl.progress import Computation, StageProgress
from labctl.safety.connection import Connection
from labctl.store.records import Run

# A waiting run looks this often for its setting, and for a request to stop or pause.
_POLL_S = 0.02
# A chunk takes seconds, and the heaters keep their setting meanwhile, as in a longer exposure.
# Cooling would disturb the next count more. After this long, they are turned off all the same.
_LONGEST_HOT_WAIT_S = 30.0
_LATE_REFUSAL = "a later setting was refused, so the run ended early"


def ended_by_late_refusal(run: Run) -> bool:
    """Whether `run` failed on a setting that was compiled after its start."""
    return run.summary.reason.startswith(_LATE_REFUSAL)


class BackgroundCompiling:
    """In a `with` block, compiles what `program` lacks for the configurations in `order`.

    The thread touches no instrument. The block's end does not wait for it, so that nothing delays
    the safe state of `connection`. It then finishes its chunk, and starts no other.
    """

    def __init__(self, connection: Connection, program: Program, order: Iterable[int]) -> None:
        self._connection, self._deferred = connection, program.deferred
        self._chunks = [] if self._deferred is None else self._deferred.missing_chunks(order)
        self._computation = Computation(self._compile)

    def __enter__(self) -> Self:
        if self._chunks:
            self._computation.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._computation.abandon()

    def _compile(self, progress: StageProgress) -> None:
        assert self._deferred is not None
        bench = self._connection.bench
        for done, number in enumerate(self._chunks):
            progress("compiling", done, len(self._chunks))
            drives = [setting.drive for setting in self._deferred.chunk(number)]
            # The compiler knows nothing of the resistances that the run has measured.
            with bench.blamed():
                bench.chip.power_guard.require_within_limits(drives)

    def wait_for(self, configuration: int) -> None:
        """Return once its setting is compiled. Raise as soon as any setting has been refused.

        The wait is no call to the bench, so the guardian does not take it for a hang.
        """
        self._raise_if_failed()
        if self._deferred is None or self._deferred.is_ready(configuration):
            return
        connection = self._connection
        connection.hold.show(activity="compiling the next settings")
        rest_at, is_resting = time.monotonic() + _LONGEST_HOT_WAIT_S, False
        while not self._deferred.is_ready(configuration):
            # A stop or a pause takes effect here.
            connection.attempt(lambda: None, "waiting for a setting")
            if not is_resting and time.monotonic() >= rest_at:
                connection.rest()
                is_resting = True
            self._computation.ended.wait(_POLL_S)
            self._raise_if_failed()
        connection.hold.show(activity="measuring")

    def _raise_if_failed(self) -> None:
        if not self._computation.ended.is_set():
            return
        try:
            self._computation.result()
        except ConfigError as error:
            raise type(error)(
                f"{_LATE_REFUSAL}: {error}. Once that is mended, resume with --allow-changes"
            ) from error
