"""What a script's record says of its bench, and of each count."""

import math
from collections.abc import Mapping
from typing import Any

from calibration.record import Calibration
from drivers import Wiring
from labctl.bench.bench import Bench
from labctl.checks.fingerprint import Fingerprint
from labctl.errors import InputError
from labctl.experiment import Experiment
from labctl.metadata import Metadata, checked_metadata
from labctl.plain_numbers import plain
from labctl.program.calibration_use import buckets_of
from labctl.program.whole_chip import with_output_losses
from labctl.schedules.script import SCRIPT, script
from labctl.store.bench_record import BenchRecord, WiringRecord
from labctl.store.records import RunSetup


def script_experiment(bench: Bench, photons: int, metadata: Any) -> Experiment:
    """The experiment of a record on `bench`, with the chip's size and the checked `metadata`."""
    modes = bench.chip.modes
    checked = None if metadata is None else checked_metadata(metadata)
    return Experiment(modes=modes, photons=photons, schedule=SCRIPT.name, metadata=checked or None)


def script_setup(
    experiment: Experiment,
    bench: Bench,
    wiring: Wiring,
    calibration: Calibration | None,
    fingerprint: Fingerprint,
    seed: int,
) -> RunSetup:
    """The snapshot of a record of `experiment`, as a run of the user's own unitaries has it.

    Args:
        bench, wiring, calibration: The bench, its inputs and buckets, and its calibration in use.
        fingerprint, seed: What the bench looked like when it was opened, and the simulator's seed.
    """
    buckets = with_output_losses(buckets_of(bench, wiring, calibration), calibration)
    record = BenchRecord(
        name=bench.name,
        settings=bench.settings(),
        instruments=fingerprint.instruments,
        wiring=WiringRecord(inputs=list(wiring.inputs), buckets=list(map(list, wiring.buckets))),
        calibration=calibration.uuid if calibration else None,
        calibration_age_s=round(calibration.age_s) if calibration else None,
        resistance_ohm=fingerprint.resistance_ohm,
    )
    schedule = script(experiment.modes, experiment.photons, len(buckets))
    return RunSetup(experiment, schedule, buckets, record, seed, fingerprint.caveats)


def checked_note(note: Any) -> Metadata:
    """A count's `note` as it is stored, under the rules for metadata.

    A list gives the keys KEY.0, KEY.1, and so on. A number that is not finite is left out, so that
    a cost of NaN does not end a night's loop.
    """
    if not isinstance(note, Mapping):
        raise InputError('a note has keys and values, as in note={"iteration": 3}')
    try:
        return checked_metadata(_as_tables(plain(note)))
    except InputError as error:
        raise InputError(f"a note follows the rules for metadata: {error}") from error


def _as_tables(value: Any) -> Any:
    if isinstance(value, list | tuple):
        value = dict(enumerate(value))
    if not isinstance(value, Mapping):
        return value
    return {
        key: _as_tables(each)
        for key, each in value.items()
        if not (each is None or (isinstance(each, float) and not math.isfinite(each)))
    }
