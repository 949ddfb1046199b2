"""Live count rates, for aligning fibres."""

import logging
import time
from collections.abc import Callable

from labctl.api.shared import PathLike, seed_or_random
from labctl.bench.bench import DEFAULT_BENCH, load_bench
from labctl.checks.alignment import PRESETS, Aligner, route_for
from labctl.checks.fingerprint import Expected, take_fingerprint
from labctl.errors import InputError
from labctl.plain_numbers import takes_numpy
from labctl.program.calibration_use import calibrate_from
from labctl.program.program import wire_for_testing
from labctl.safety.connection import Connection
from labctl.status.holders import Alignment
from labctl.store.sqlite.location import database_path

log = logging.getLogger(__name__)


@takes_numpy
def align(
    bench: PathLike = DEFAULT_BENCH,
    preset: str | None = None,
    *,
    seconds: float | None = None,
    gate_s: float = 0.2,
    photons: int = 2,
    seed: int | None = None,
    show: Callable[[Alignment], None] | None = None,
    db: PathLike | None = None,
) -> Alignment:
    """Count again and again with the light on one route, and return the last reading.

    Args:
        bench: A bench file, or a preset such as "sim:lab".
        preset: "straight", "hom" for a 50:50 splitter, "spread" to light every output, or "off"
            to leave the heaters at zero. By default straight, or off without a calibration.
        seconds: How long to go on. By default until it is stopped, which raises `Stopped`.
        gate_s: The length of a reading.
        photons: The number of photons in an event of the source.
        seed: Fixes a simulator's noise.
        show: Called with each reading. It must not take long.
        db: The database that holds the chip's calibration. Nothing is stored in it.
    """
    if preset not in (None, *PRESETS):
        raise InputError(f"there is no preset {preset!r}; choose from {', '.join(PRESETS)}")
    if not 0.01 <= gate_s <= 10 or not (seconds is None or seconds > 0):
        raise InputError("the gate must be from 0.01 to 10 s, and the seconds positive")
    seed, loaded = seed_or_random(seed), load_bench(bench)
    wiring, calibration = wire_for_testing(loaded, photons), None
    try:
        calibration = calibrate_from(loaded, db)
    except InputError as error:
        if preset not in (None, "off"):
            raise
        if preset is None:
            log.warning("the heaters stay off, and the light goes where it will: %s", error)
    is_blind = calibration is None and loaded.chip.calibration_hooks.name() is not None
    fed = loaded.file.source.fock(wiring, photons)
    lit = [port for port, number in zip(wiring.inputs, fed, strict=True) if number]
    if not loaded.file.source.inputs and preset != "hom":
        # A state from outside may have light in any of the wired inputs.
        lit = list(wiring.inputs)
    with loaded.blamed():
        route = route_for(preset or ("off" if is_blind else "straight"), loaded, wiring, lit)

    names, path = loaded.for_counting, database_path(db)
    with Connection(loaded, names, "labctl align", database=path) as connection:
        connection.open(admit_source=True)
        if route.setting is None:
            connection.rest()
        else:
            take_fingerprint(connection, Expected.of(loaded, calibration, db))
        connection.hold.show(activity="aligning")
        started = None
        for reading in Aligner(connection, route, photons, gate_s, seed).readings():
            started = started or time.monotonic()
            if show is not None:
                show(reading)
            if seconds is not None and time.monotonic() - started >= seconds:
                break
    return reading
