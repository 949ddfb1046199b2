"""Resuming a run: what may have changed on the bench, and how new counts join the old."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from pydantic import BaseModel, ValidationError

from drivers.detection import wiring_of
from labctl.bench.actuator_names import place_of
from labctl.bench.bench import Bench
from labctl.errors import InputError, first_few
from labctl.program.program import Program
from labctl.store.bench_record import BenchRecord
from labctl.store.records import Measurement, Run

# Tables that are not compared. A change of [source] that matters shows in the wiring.
_FREE_TO_CHANGE = ("acquisition", "source")


def require_unchanged(
    run: Run, bench: Bench, now: BenchRecord, allow_changes: bool, in_queue: bool = False
) -> str:
    """Describe how `now`, the record of `bench`, differs from the bench that `run` started on.

    A difference raises `InputError` unless `allow_changes` is set. A run `in_queue` may have had
    its calibration refreshed, so that difference alone is allowed.
    """
    was = run.setup.bench
    facts = {"instruments", "wiring", "calibration"}
    # Here "calibration" is the uuid. The bench file's table of that name does not matter to a run.
    before = _with_todays_defaults(was.settings, bench) | was.model_dump(include=facts)
    after = now.settings | now.model_dump(include=facts)
    scan = run.setup.experiment.scan
    scanned = place_of(scan.actuator) if scan and scan.actuator else None
    unused = [name for name in before | after if name.startswith(place_of("")) and name != scanned]
    for table in (*_FREE_TO_CHANGE, *unused):
        before[table] = after[table] = None
    found = first_few(list(_differences(before, after)))
    only_calibration = not any(_differences(before | {"calibration": now.calibration}, after))
    if found and not (allow_changes or (in_queue and only_calibration)):
        number, advice = run.summary.run, "Restore it, or add --allow-changes"
        if in_queue:
            advice = (
                f"Restore it and give `labctl resume {number}`, or measure the rest as it is now "
                f"with `labctl resume {number} --allow-changes`"
            )
        raise InputError(f"the bench has changed since run {number} started: {found}. {advice}")
    return found


def _with_todays_defaults(stored: dict[str, Any], bench: Bench) -> dict[str, Any]:
    """A later release may add a setting. An older run then had its default."""
    tables = {name: getattr(bench.file, name, None) for name in stored}
    tables |= {name: device.config for name, device in bench.all_devices.items()}
    completed = dict(stored)
    for name, values in stored.items():
        if isinstance(table := tables[name], BaseModel) and isinstance(values, dict):
            own = {key: value for key, value in values.items() if key != "driver"}
            with suppress(ValidationError):
                completed[name] = values | table.model_validate(own).model_dump(mode="json")
    return completed


def _differences(was: Any, now: Any, place: str = "") -> Iterator[str]:
    if isinstance(was, dict) and isinstance(now, dict):
        for key in sorted(was.keys() | now.keys()):
            yield from _differences(was.get(key), now.get(key), f"{place}.{key}")
    elif isinstance(was, list) and isinstance(now, list) and len(was) == len(now) and _nests(was):
        for i, pair in enumerate(zip(was, now, strict=True)):
            yield from _differences(*pair, f"{place}.{i}")
    elif was != now:
        yield f"{place.lstrip('.')} was {str(was)[:60]} and is {str(now)[:60]}"


def _nests(values: list[Any]) -> bool:
    """Whether a list holds tables, whose text would be cut off before their difference."""
    return any(isinstance(value, dict) for value in values)


class WiringAdapter:
    """Converts what `program` measures to the wiring of `run`, which may have had other ports.

    For each output of a bucket, the transfer matrix T (outputs, inputs) becomes

        T'[old port] = sqrt(new efficiency / old efficiency) T[new port]
    """

    def __init__(self, run: Run, program: Program) -> None:
        # On other channels, a pattern's bits would not mean what the run says they do.
        channels = wiring_of(run.setup.buckets)
        self._drops_patterns = any(channels) and channels != wiring_of(program.buckets)
        self._rows: list[int] | None = None
        stored, now = run.setup.bench.wiring, [list(ports) for ports in program.wiring.buckets]
        if stored is None or stored.buckets == now:
            return
        if (transfer := program.settings[0].transfer) is None:
            return
        old, new = ([port for ports in each for port in ports] for each in (stored.buckets, now))
        if list(map(len, stored.buckets)) != list(map(len, now)) or max(old) >= len(transfer):
            raise InputError(
                f"run {run.summary.run} had the buckets {stored.buckets}. Counts from {now} cannot "
                "be analysed together with its own; restore the ports, or start a new run"
            )
        spare = iter(port for port in range(len(transfer)) if port not in new)
        moved = dict(zip(old, new, strict=True))
        self._rows = [
            moved[port] if port in moved else next(spare) for port in range(len(transfer))
        ]
        # A bucket's efficiency includes the mean loss of its ports, and the run keeps the old one.
        self._gain = np.ones((len(transfer), 1))
        for ports, was, bucket in zip(
            stored.buckets, run.setup.buckets, program.buckets, strict=True
        ):
            self._gain[ports] = np.sqrt(bucket.efficiency / was.efficiency)

    def __call__(self, measurement: Measurement) -> Measurement:
        """`measurement`, with each output of its transfer matrix where the run expects it."""
        if self._drops_patterns:
            measurement = replace(measurement, patterns=None, accidentals=None)
        if self._rows is not None and measurement.transfer is not None:
            transfer = self._gain * measurement.transfer[self._rows]
            measurement = replace(measurement, transfer=transfer)
        return measurement
