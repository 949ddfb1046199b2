"""Looking after a bench between runs."""

from labctl.acquire.bench import DEFAULT_BENCH, load_bench
from labctl.acquire.calibration_use import calibrate_from
from labctl.acquire.checkup import Finding, examine, examine_heaters
from labctl.acquire.fingerprint import Expected
from labctl.acquire.program import wire_for_testing
from labctl.acquire.rescue import rescue
from labctl.api.shared import PathLike
from labctl.display.words import age
from labctl.errors import InputError
from labctl.plain_numbers import takes_numpy


@takes_numpy
def check(
    bench: PathLike = DEFAULT_BENCH,
    *,
    photons: int = 2,
    resistances: bool = False,
    db: PathLike | None = None,
) -> list[Finding]:
    """Identify each instrument, read the count rates, and say what is wrong.

    Args:
        bench: A bench file, or a preset.
        photons: The number of photons in an event of the source.
        resistances: Also compare each heater with the calibration, at a low drive. Without this,
            no heater moves.
        db: The database that holds the calibration and the earlier runs.
    """
    loaded = load_bench(bench)
    wire_for_testing(loaded, photons)
    findings = [Finding("bench", True, f"{loaded.name} ({loaded.kind})")]
    expected = Expected()
    try:
        expected = Expected.of(loaded, calibrate_from(loaded, db), db)
    except InputError as error:
        findings.append(Finding("calibration", False, str(error)))
    if calibration := expected.calibration:
        said = f"{calibration.method} {calibration.uuid}, {age(calibration.age_s)}"
        findings.append(Finding("calibration", True, said))
    findings += examine(loaded, photons, expected)
    if resistances and calibration:
        findings.append(examine_heaters(loaded, expected))
    return findings


def make_safe(bench: PathLike) -> None:
    """Ramp every output of the heater sources to zero, and park the switches.

    A run or script that holds the bench is stopped first. Mistakes elsewhere in the file are passed
    over. If the safe state cannot be confirmed, this raises.

    Args:
        bench: The bench file.
    """
    rescue(bench)
