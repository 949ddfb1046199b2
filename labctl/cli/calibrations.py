"""`labctl calibrate` and `labctl calibration ...`."""

from dataclasses import asdict
from pathlib import Path
from typing import Literal

from cyclopts import App

from labctl import api
from labctl.cli.common import COMMON, Common
from labctl.cli.queueing import announce
from labctl.cli.viewing import OUTPUTS, ReportDestination
from labctl.display.calibrations.changes import compare_calibrations, comparison_rows
from labctl.display.calibrations.describing import describe, show_calibrations
from labctl.display.text.terminal import say, table
from labctl.display.text.words import age
from labctl.errors import InputError
from labctl.store.calibrations import CalibrationSummary

app = App(help="Stored calibrations. CALIBRATION is a number, or last.")


def calibrate(
    *,
    bench: str,
    light: Literal["laser", "photons"] | None = None,
    drift: bool = False,
    refine: bool = False,
    resume: bool = False,
    photons: int = 2,
    no_detectors: bool = False,
    seed: int | None = None,
    later: bool = False,
    common: Common = COMMON,
) -> int:
    """Learn a heater chip or a vendor's processor, and its detectors; adopt the result if valid.

    Args:
        bench: A bench file, or a preset such as sim:realistic.
        light: By default the laser if the bench has one, and else its photons.
        drift: Refresh only the offsets and the detectors, with a few settings. A processor is
            measured anew.
        refine: Adjust the calibration in use to the photons' wavelength and polarisation.
        resume: Continue the chip's unfinished calibration.
        photons: The number of photons in an event of the source.
        no_detectors: Leave the detectors out, as when the photon source is off.
        seed: Fixes the random settings.
        later: Only check it, time it and add it to the queue. `labctl queue` then starts.
    """
    if later:
        if resume:
            raise InputError("--resume cannot be queued; a queued calibration resumes by itself")
        options = {"light": light, "drift": drift, "refine": refine, "photons": photons}
        options["detectors"] = not no_detectors
        entries = api.queue([], bench, calibrate=options, start=False, seed=seed, db=common.db)
        return announce(entries, later, common)
    found = api.calibrate(
        bench,
        light=light,
        drift=drift,
        refine=refine,
        resume=resume,
        photons=photons,
        detectors=not no_detectors,
        seed=seed,
        db=common.db,
    )
    _announce(found, common)
    return 0 if found.active else 1


def _announce(found: CalibrationSummary, common: Common) -> None:
    def show() -> None:
        facts = describe(api.load_calibration(found.calibration, db=common.db))
        table(f"Calibration {found.calibration}", ["", ""], facts.items(), ends_in_prose=True)
        adopt = f"labctl calibration adopt {found.calibration}"
        if not found.passed:
            adopt += " --force"
        if found.active:
            say(f"\nAdopted: runs on {found.chip} now use it.")
        else:
            say(f"\nStored, but NOT adopted. To use it all the same: {adopt}", "yellow")

    common.output(lambda: asdict(found), show)


@app.command
def refit(calibration: str, /, *, common: Common = COMMON) -> None:
    """Fit a calibration's stored readings again, without the bench.

    Args:
        calibration: A calibration's number, or last. An imported one has no readings to fit.
    """
    _announce(api.refit_calibration(calibration, db=common.db), common)


@app.command(name="list")
def list_(*, common: Common = COMMON) -> None:
    """List the calibrations."""
    found = api.calibrations(db=common.db)
    common.output(lambda: [asdict(each) for each in found], lambda: show_calibrations(found))


@app.command
def show(calibration: str, /, *, common: Common = COMMON) -> None:
    """Describe a calibration.

    Args:
        calibration: A calibration's number, or last.
    """
    found = api.load_calibration(calibration, db=common.db)
    facts = (describe(found) | {"age": age(found.age_s)}).items()

    def as_text() -> None:
        table("", ["", ""], facts, ends_in_prose=True)

    common.output(lambda: found.model_dump(mode="json"), as_text)


@app.command
def report(
    calibration: str, /, *, to: ReportDestination = OUTPUTS, common: Common = COMMON
) -> None:
    """Write a calibration's report as one HTML file.

    Args:
        calibration: A calibration's number, or last.
    """
    path = api.calibration_report(
        calibration, to.out, figures=to.figures, formats=to.format, db=common.db
    )
    to.announce(path, common)


@app.command
def compare(first: str, second: str, /, *, common: Common = COMMON) -> None:
    """Show how far the parameters of two calibrations lie apart.

    Args:
        first: The number of the calibration to start from, or last.
        second: The number of the calibration to compare with it, or last.
    """
    pair = [api.load_calibration(each, db=common.db) for each in (first, second)]
    title = f"Calibration {second} minus calibration {first}"
    common.output(
        lambda: compare_calibrations(*pair),
        lambda: table(title, ["parameter", "rms", "largest"], comparison_rows(*pair)),
    )


@app.command
def adopt(calibration: str, /, *, force: bool = False, common: Common = COMMON) -> None:
    """Make a calibration the one that its chip's runs use.

    Args:
        calibration: A calibration's number, or last.
        force: Although it failed its validation, which results will then say, or had none.
    """
    found = api.adopt_calibration(calibration, force=force, db=common.db)
    common.tell(asdict(found), f"{found.chip} now uses calibration {found.calibration}")


@app.command
def export(calibration: str, out: Path, /, *, common: Common = COMMON) -> None:
    """Write a calibration to a .json file.

    Args:
        calibration: A calibration's number, or last.
        out: The .json file to write.
    """
    api.export_calibration(calibration, out, db=common.db)
    common.tell({"out": str(out)}, f"Wrote {out}")


@app.command(name="import")
def import_(
    file: Path, /, *, bench: str | None = None, decimal: str | None = None, common: Common = COMMON
) -> None:
    """Store and adopt an exported calibration, or your own heater table.

    Args:
        file: A .json export, or a table of channel, resistance_ohm, power_2pi_mw and offset_rad.
        bench: The bench whose chip a heater table describes.
        decimal: The decimal mark, where the table leaves it in doubt.
    """
    found = api.import_calibration(file, bench, decimal=decimal, db=common.db)
    use = f"and {found.chip} now uses it" if found.active else "but not adopted: it has not passed"
    common.tell(asdict(found), f"Calibration {found.calibration} ({found.kind}) is stored, {use}")
