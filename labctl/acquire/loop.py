"""The acquisition loop: set, settle, count, check, store."""

import logging
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial

from drivers import Counts, Exposure
from drivers.detection import wiring_of
from labctl.acquire.brightness import Brightness
from labctl.acquire.lifecycle import held
from labctl.acquire.program import Program
from labctl.acquire.retry import Retrier
from labctl.acquire.run_log import RunLog
from labctl.errors import StoreError
from labctl.store.liveness import recording
from labctl.store.records import Measurement, Run
from labctl.store.runs import RunStore

log = logging.getLogger(__name__)

Progress = Callable[[int, int], None]


def record(
    store: RunStore,
    program: Program,
    uuid: str,
    begin: Callable[[dict[str, str]], int],
    progress: Progress,
) -> int:
    """Measure all that a run still lacks, and return its id.

    `begin` gets the instruments' identities once they answer, and creates or reopens the run.
    """
    bench = program.bench
    with recording(store.database.path, uuid), RunLog(store) as journal:
        try:
            with held(bench, bench.for_counting, f"labctl run into {store.database.path}"):
                retrier = Retrier(bench, bench.for_counting, bench.admit_source)
                run = begin(retrier.identities)
                journal.run = run
                journal.flush()
                _measure_all(store, store.load(run), program, retrier, progress)
        except BaseException as error:
            if journal.run is not None:
                stopped = isinstance(error, KeyboardInterrupt)
                # The database may be what failed. The run then shows as crashed.
                with suppress(StoreError):
                    journal.flush()
                    status = "interrupted" if stopped else "failed"
                    store.set_status(journal.run, status, str(error))
                error.add_note(f"Stored data are kept. Continue with: labctl resume {journal.run}")
            raise
        journal.flush()
        store.set_status(run, "completed")
    return run


def _measure_all(
    store: RunStore, run: Run, program: Program, retrier: Retrier, progress: Progress
) -> None:
    seed = run.setup.seed or 0
    steps = program.steps(seed)
    stored = {(m.repeat, m.configuration) for m in run.measurements}
    # After a resume on other channels, a pattern's bits would not mean what the run says they do.
    stored_wiring = wiring_of(run.setup.buckets)
    rewired = any(stored_wiring) and stored_wiring != wiring_of(program.buckets)
    brightness = Brightness(program)
    for earlier in run.measurements[-100:]:
        brightness.remember(Counts(earlier.counts, earlier.exposure_s or 1.0))
    progress(len(stored), len(steps))
    remaining = [step for step in steps if step not in stored]
    for done, (repeat, index) in enumerate(remaining, start=len(stored) + 1):
        measure = partial(_measure, program, brightness, seed, repeat, index)
        measurement = retrier.attempt(measure, partial(program.schedule.describe, index))
        if rewired:
            measurement = replace(measurement, patterns=None)
        store.add(run.summary.run, measurement)
        progress(done, len(steps))


def _measure(
    program: Program, brightness: Brightness, seed: int, repeat: int, index: int
) -> Measurement:
    chip, photons = program.bench.chip, program.experiment.photons
    setting, shots = program.settings[index], program.shots(index)
    exposure = Exposure(
        photons, program.seconds(index), shots, brightness.floor_hz, (seed, repeat, index)
    )
    started = chip.now()
    chip.apply(setting)
    chip.settle()
    counts = program.bench.detector.count(exposure)
    chip.verify()
    brightness.check(counts)
    brightness.remember(counts)
    if shots and counts.accepted(photons) < shots:
        short = (program.schedule.describe(index), counts.accepted(photons), shots)
        log.warning("%s: only %d of %d events within max_exposure_s", *short)
    return Measurement(
        configuration=index,
        repeat=repeat,
        counts=counts.histogram,
        patterns=counts.patterns,
        finished_at=time.time(),
        elapsed_s=chip.now() - started,
        exposure_s=counts.seconds,
        **vars(setting),
    )
