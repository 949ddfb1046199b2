"""Spreading a study over cores or a cluster, and keeping each finished part."""

import json
import multiprocessing
import os
import signal
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor, as_completed
from contextlib import suppress
from dataclasses import dataclass
from importlib import import_module
from importlib.metadata import version
from pathlib import Path

import numpy as np

from drivers import BenchError
from labctl.errors import InputError, require_extra
from sim_backend.studies.trials import Point, fidelities

_VERSION = version("labctl")
# Larger parts lose more work to an interruption, and smaller ones add overhead for each task.
_STATES_IN_PART = 25
# Every trial's fidelity is kept in memory and in the journal, so a mistyped sweep is refused.
_MAX_TRIALS = 10_000_000

# A point, and the start and stop of a range of its states.
Part = tuple[Point, int, int]


@dataclass(frozen=True)
class PointResult:
    """The mean fidelity of a point, and its standard error."""

    point: Point
    fidelity: float
    error: float


def run_study(
    points: list[Point],
    journal: Path | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> list[PointResult]:
    """The mean fidelity at each point, with the standard error std / sqrt(states).

    Each trial has its own seed, so the results do not depend on the order of the work.

    Args:
        points: What to simulate.
        journal: A file of finished parts. Those in it are not computed again.
        workers: The number of processes; by default one for each core.
        scheduler: The address of a Dask scheduler, to use in place of local processes.
        progress: Called with the number of parts done, and their total.
    """
    if sum(point.states for point in points) > _MAX_TRIALS:
        raise InputError(f"a study is limited to {_MAX_TRIALS:,} trials")
    for point in points:
        point.check()
    parts = {
        point: [
            (point, first, min(first + _STATES_IN_PART, point.states))
            for first in range(0, point.states, _STATES_IN_PART)
        ]
        for point in points
    }
    known = _read(journal)
    total = sum(map(len, parts.values()))
    todo = [part for each in parts.values() for part in each if _key(part) not in known]
    # The largest systems go first, so that no core is left with one at the end.
    todo.sort(key=lambda part: -(part[0].modes ** part[0].photons))
    progress(total - len(todo), total)
    results = _on_cluster(todo, scheduler) if scheduler else _on_cores(todo, workers)
    for done, (part, found) in enumerate(results, start=total - len(todo) + 1):
        known[_key(part)] = found
        if journal:
            with journal.open("a", encoding="utf-8") as file:
                # The line break comes first, to close a line that a crash has cut.
                file.write("\n" + json.dumps([_key(part), found]))
        progress(done, total)
    gathered = {
        p: np.concatenate([known[_key(part)] for part in each]) for p, each in parts.items()
    }
    return [PointResult(p, f.mean(), f.std(ddof=1) / np.sqrt(len(f))) for p, f in gathered.items()]


def _key(part: Part) -> str:
    point, first, last = part
    return f"{_VERSION} {point.model_dump_json(exclude={'states'})} {first} {last}"


def _read(journal: Path | None) -> dict[str, list[float]]:
    known = {}
    if journal and journal.exists():
        for line in journal.read_text(encoding="utf-8", errors="replace").splitlines():
            with suppress(ValueError, TypeError):
                key, found = json.loads(line)
                known[key] = found
    return known


def _on_cores(todo: list[Part], workers: int | None) -> Iterator[tuple[Part, list[float]]]:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    # Windows allows a pool no more than 61 processes.
    count = min(workers or cores or 1, len(todo), 61)
    if count <= 1:
        yield from ((part, fidelities(*part)) for part in todo)
        return
    context = multiprocessing.get_context("spawn")
    ignore_ctrl_c = (signal.SIGINT, signal.SIG_IGN)
    pool = ProcessPoolExecutor(count, context, signal.signal, ignore_ctrl_c)
    try:
        futures = {pool.submit(fidelities, *part): part for part in todo}
        yield from ((futures[future], future.result()) for future in as_completed(futures))
    finally:
        pool.shutdown(cancel_futures=True)


def _on_cluster(todo: list[Part], address: str) -> Iterator[tuple[Part, list[float]]]:
    require_extra("cluster", "distributed")
    distributed = import_module("distributed")
    try:
        client = distributed.Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise BenchError(f"no Dask scheduler answers at {address}: {error}") from error
    with client:
        futures = {client.submit(fidelities, *part, pure=False): part for part in todo}
        for future in distributed.as_completed(futures, loop=client.loop):
            yield futures[future], future.result()
