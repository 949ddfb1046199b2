"""Looking after a bench between runs."""

from contextlib import suppress

from drivers import BenchError, ConfigError
from labctl.acquire.bench import DEFAULT_BENCH, load_bench
from labctl.acquire.calibration_use import calibrate_from
from labctl.acquire.checkup import Finding, examine
from labctl.acquire.lifecycle import held
from labctl.acquire.program import wire_for_testing
from labctl.api.shared import PathLike
from labctl.errors import InputError


def check(
    bench: PathLike = DEFAULT_BENCH, *, photons: int = 2, db: PathLike | None = None
) -> list[Finding]:
    """Identify each instrument, read the count rates, and say what is wrong. No heater moves."""
    rig = load_bench(bench)
    wire_for_testing(rig, photons)
    findings = [Finding("bench", True, f"{rig.name} ({rig.kind})")]
    try:
        if calibration := calibrate_from(rig, db):
            findings.append(
                Finding("calibration", True, f"{calibration.method} {calibration.uuid}")
            )
    except InputError as error:
        findings.append(Finding("calibration", False, str(error)))
    return findings + examine(rig, photons)


def make_safe(bench: PathLike) -> None:
    """Ramp every heater from where it is found to zero, and park the switches."""
    rig = load_bench(bench, without=("detector", "meters"))
    with held(rig, list(rig.devices), "labctl safe"):
        for device in rig.devices.values():
            # One that does not open is tried again, and reported, on the way out.
            with suppress(BenchError, ConfigError):
                device.open()
