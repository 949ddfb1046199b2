"""Bounded patience with a faulty instrument or a dark source."""

import logging
from collections.abc import Callable
from typing import TypeVar

from drivers import BenchError, InstrumentFault, SpoiledExposure
from labctl.acquire.bench import Bench
from labctl.acquire.lifecycle import open_devices, reconnect

log = logging.getLogger(__name__)

T = TypeVar("T")


class Retrier:
    """Opens the devices `names`, and then repeats steps that fail on them."""

    def __init__(self, bench: Bench, names: list[str]) -> None:
        self._bench = bench
        self.identities = open_devices(bench, names)

    def attempt(self, step: Callable[[], T], what: Callable[[], str]) -> T:
        """The result of the first try of `step` that meets no fault. Each try starts afresh."""
        policy, clock = self._bench.file.acquisition, self._bench.chip
        faults, connected, deadline = 0, True, None
        while True:
            try:
                if not connected:
                    reconnect(self._bench, self.identities)
                    connected = True
                return step()
            except InstrumentFault as error:
                faults, connected = faults + 1, False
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
