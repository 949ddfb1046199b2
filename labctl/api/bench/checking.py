"""Checking a bench, and making it safe."""

from contextlib import nullcontext
from pathlib import Path

from labctl.api.shared import PathLike
from labctl.bench.bench import DEFAULT_BENCH, load_bench
from labctl.checks.checkup import Finding, examine, examine_heaters, examine_outputs
from labctl.checks.exchanges import recording_exchanges
from labctl.checks.fingerprint import ExpectedFingerprint
from labctl.checks.serial_ports import describe_ports
from labctl.display.text.words import age
from labctl.errors import InputError
from labctl.plain_numbers import takes_numpy
from labctl.program.calibration_use import active_calibration, use_detectors, use_model
from labctl.program.wiring import wire_for_testing
from labctl.safety.rescue import rescue


@takes_numpy
def check(
    bench: PathLike = DEFAULT_BENCH,
    *,
    photons: int = 2,
    resistances: bool = False,
    outputs: bool = False,
    record: PathLike | None = None,
    db: PathLike | None = None,
) -> list[Finding]:
    """List the serial ports, identify each instrument, read the count rates, and say what is wrong.

    No heater is driven unless `resistances` or `outputs` is set.

    Args:
        bench: A bench file, or a simulated preset such as "sim:lab".
        photons: The number of photons in one event of the source.
        resistances: Also measure each heater at a low drive, and compare it with the calibration.
            This is skipped without a calibration.
        outputs: Also route the source's light to each output in turn, and say which outputs each
            detector channel sees. A heater chip must be calibrated for this.
        record: A new JSON file for the bytes exchanged with each instrument, for `drivers.replay`.
        db: The database with the calibration and the earlier runs to compare with. By default
            $LABCTL_DB, or else labctl.db.

    Returns:
        The findings, each with its `device`, a `message`, and `ok`, which is False for a problem.
    """
    loaded = load_bench(bench)
    wiring = wire_for_testing(loaded, photons)
    findings = [Finding("bench", True, f"{loaded.name} ({loaded.kind})")]
    findings += [Finding("serial ports", True, line) for line in describe_ports(loaded)]
    expected = ExpectedFingerprint()
    try:
        calibration = active_calibration(loaded, db)
        if calibration is not None:
            use_model(loaded, calibration)
            description = f"{calibration.method} {calibration.uuid}, {age(calibration.age_s)}"
            findings.append(Finding("calibration", True, description))
        expected = ExpectedFingerprint.of(loaded, calibration, db)
        if calibration is not None:
            use_detectors(loaded, calibration)
    except InputError as error:
        findings.append(Finding("calibration", False, str(error)))
    can_route = expected.calibration is not None or loaded.chip.calibration_hooks.name() is None
    with nullcontext() if record is None else recording_exchanges(loaded, Path(record)):
        findings += examine(loaded, photons, expected)
        if resistances and expected.calibration:
            findings.append(examine_heaters(loaded, expected))
        if outputs and can_route:
            findings.append(examine_outputs(loaded, wiring, photons, expected))
        elif outputs:
            findings.append(Finding("outputs", False, "routing light needs a calibrated chip"))
    return findings


def make_safe(bench: PathLike) -> None:
    """Ramp every output of the heater sources to zero, and park the switches.

    A run or script that holds the bench is stopped first. If the safe state cannot be confirmed,
    this raises an error.

    Args:
        bench: The bench file. Mistakes in parts of it that this does not need are ignored.
    """
    rescue(bench)
