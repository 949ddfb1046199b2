"""Live count rates, for aligning fibres."""

import logging
import time
from collections.abc import Callable

from labctl.api.shared import PathLike, seed_or_random
from labctl.bench.bench import DEFAULT_BENCH, load_bench
from labctl.checks.alignment import PRESETS, Aligner, route_for
from labctl.checks.fingerprint import ExpectedFingerprint, take_fingerprint
from labctl.errors import InputError
from labctl.plain_numbers import takes_numpy
from labctl.program.calibration_use import use_active_calibration
from labctl.program.wiring import wire_for_testing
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
    """Measure count rates repeatedly with the chip at one setting, and return the last reading.

    Nothing is stored.

    Args:
        bench: A bench file, or a simulated preset such as "sim:lab".
        preset: Where the light goes. "straight": from each input to the output of the same number.
            "hom": through a 50:50 splitter, for the Hong-Ou-Mandel visibility. "spread": evenly to
            every watched output. "off": the heaters stay at zero. By default "straight", or "off"
            if the chip needs a calibration and has none.
        seconds: How long to go on. By default until it is stopped, which raises `Stopped`.
        gate_s: The counting time of one reading, from 0.01 to 10 s.
        photons: The number of photons in one event of the source.
        seed: The seed of a simulator's noise. By default a random one.
        show: Called with each reading. It must return quickly.
        db: The database with the chip's calibration; by default $LABCTL_DB, or else labctl.db.
    """
    if preset not in (None, *PRESETS):
        raise InputError(f"there is no preset {preset!r}; choose from {', '.join(PRESETS)}")
    if not 0.01 <= gate_s <= 10 or not (seconds is None or seconds > 0):
        raise InputError("the gate must be from 0.01 to 10 s, and the seconds positive")
    seed, loaded = seed_or_random(seed), load_bench(bench)
    wiring, calibration = wire_for_testing(loaded, photons), None
    try:
        calibration = use_active_calibration(loaded, db)
    except InputError as error:
        if preset not in (None, "off"):
            raise
        if preset is None:
            log.warning("the heaters stay off, and the light goes where it will: %s", error)
    lacks_calibration = calibration is None and loaded.chip.calibration_hooks.name() is not None
    occupations = loaded.file.source.fock(wiring, photons)
    lit_inputs = [port for port, number in zip(wiring.inputs, occupations, strict=True) if number]
    if not loaded.file.source.inputs and preset != "hom":
        # A state from outside may have light in any of the wired inputs.
        lit_inputs = list(wiring.inputs)
    default_preset = "off" if lacks_calibration else "straight"
    with loaded.blamed():
        route = route_for(preset or default_preset, loaded, wiring, lit_inputs)

    names, path = loaded.for_counting, database_path(db)
    with Connection(loaded, names, "labctl align", database=path) as connection:
        connection.open(admit_source=True)
        if route.setting is None:
            connection.rest()
        else:
            take_fingerprint(connection, ExpectedFingerprint.of(loaded, calibration, db))
        connection.hold.show(activity="aligning")
        started = None
        for reading in Aligner(connection, route, photons, gate_s, seed).readings():
            started = started or time.monotonic()
            if show is not None:
                show(reading)
            if seconds is not None and time.monotonic() - started >= seconds:
                break
    return reading
