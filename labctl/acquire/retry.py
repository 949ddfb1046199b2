"""Bounded patience with a faulty instrument or a dark source."""

import logging
from collections.abc import Callable
from typing import TypeVar

from drivers import BenchError, InstrumentFault, SpoiledExposure
from labctl.acquire.bench import Bench
from labctl.acquire.lifecycle import reconnect

log = logging.getLogger(__name__)

T = TypeVar("T")


class Retrier:
    """Opens the devices `names`, and then repeats steps that fail on them.

    `restore` is called after each connection, to put back what a restart would lose.
    """

    def __init__(
        self, bench: Bench, names: list[str], restore: Callable[[], None] = lambda: None
    ) -> None:
        self._bench, self.restore = bench, restore
        self._connected = False
        self.identities = dict.fromkeys(names, "")
        self.attempt(lambda: None, lambda: "connecting")

    def attempt(self, step: Callable[[], T], what: Callable[[], str]) -> T:
        """The result of the first try of `step` that meets no fault. Each try starts afresh."""
        policy, clock = self._bench.file.acquisition, self._bench.chip
        faults, deadline = 0, None
        while True:
            try:
                if not self._connected:
                    reconnect(self._bench, self.identities)
                    self.restore()
                    self._connected = True
                return step()
            except InstrumentFault as error:
                faults, self._connected = faults + 1, False
                if faults > policy.retries:
                    raise BenchError(f"{what()}: gave up after {faults} tries: {error}") from error
                log.warning("%s: %s; reconnecting (try %d)", what(), error, faults + 1)
            except SpoiledExposure as error:
                deadline = clock.now() + policy.recover_s if deadline is None else deadline
                if clock.now() >= deadline:
                    waited = f"no recovery within {policy.recover_s:g} s"
                    raise BenchError(f"{what()}: {waited}: {error}") from error
                log.warning("%s: exposure spoiled and not counted: %s; retaking", what(), error)
            clock.wait(policy.retry_wait_s)
