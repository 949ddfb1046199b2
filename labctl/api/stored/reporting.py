"""Reports and figures. They only read the database."""

from collections.abc import Sequence
from pathlib import Path

from matplotlib.figure import Figure

from labctl.api.shared import PathLike, if_interrupted, open_calibrations, open_store
from labctl.api.stored.browsing import load_result
from labctl.display.figures.canvas import FORMATS, save
from labctl.display.pages.reports.calibration_view import CalibrationView
from labctl.display.pages.reports.render import View, draw_all, report_html
from labctl.display.pages.reports.run_view import RunView, current_analysis
from labctl.display.pages.reports.scan_view import view_class
from labctl.display.pages.serving.estimating import fresh_estimate
from labctl.display.text.progress import progress_bar
from labctl.errors import InputError
from labctl.formats.text import make_folder, write_text
from labctl.plain_numbers import takes_numpy
from labctl.reconstruct.data import SAMPLES


@takes_numpy
def figures(
    run: int | str = "last",
    analysis: int | None = None,
    *,
    db: PathLike | None = None,
    progress: bool = True,
) -> dict[str, Figure]:
    """A run's Matplotlib figures by name, such as "state", "entries", "outcomes" and "rates".

    Which figures there are depends on the schedule and the analysis. If the result is bad or
    doubtful, each figure has a banner that says so.

    Args:
        run: A run's number, or "last".
        analysis: The number of a stored analysis, counted from 1. By default the newest; if there
            is none, or counts were added since, the default analysis is made but not stored.
        db: The database file. By default $LABCTL_DB, or else labctl.db in the working folder.
        progress: Whether to show the progress of such an analysis on a terminal.
    """
    return draw_all(_run_view(run, analysis, db, progress))


@takes_numpy
def calibration_figures(
    calibration: int | str = "last", *, db: PathLike | None = None
) -> dict[str, Figure]:
    """A calibration's Matplotlib figures by name.

    They are "couplers" and "crosstalk", and "validation" and "fringes" if it has those data. A
    processor has "validation", and "losses" if any were measured.

    Args:
        calibration: A calibration's number or uuid, or "last".
        db: The database file. By default $LABCTL_DB, or else labctl.db in the working folder.
    """
    return draw_all(_calibration_view(calibration, db))


@takes_numpy
def report(
    run: int | str = "last",
    out: PathLike | None = None,
    *,
    analysis: int | None = None,
    figures: PathLike | None = None,
    formats: Sequence[str] = FORMATS,
    db: PathLike | None = None,
    progress: bool = True,
) -> Path:
    """Write a run's report as one self-contained HTML file, and return its path.

    Args:
        run: A run's number, or "last".
        out: The .html file to write. By default run-NUMBER.html in the working folder.
        analysis: The number of a stored analysis, counted from 1. By default the newest; if there
            is none, or counts were added since, the default analysis is made but not stored.
        figures: A folder in which to save each figure as well. It is created if need be.
        formats: The formats of those figure files: any of "pdf", "svg" and "png".
        db: The database file. By default $LABCTL_DB, or else labctl.db in the working folder.
        progress: Whether to show the progress of such an analysis on a terminal.
    """
    _require_formats(out, formats)
    view = _run_view(run, analysis, db, progress)
    return _write(view, f"run-{view.summary.run}", out, figures, formats)


@takes_numpy
def calibration_report(
    calibration: int | str = "last",
    out: PathLike | None = None,
    *,
    figures: PathLike | None = None,
    formats: Sequence[str] = FORMATS,
    db: PathLike | None = None,
) -> Path:
    """Write a calibration's report as one self-contained HTML file, and return its path.

    Args:
        calibration: A calibration's number or uuid, or "last".
        out: The .html file to write. By default calibration-NUMBER.html in the working folder.
        figures: A folder in which to save each figure as well. It is created if need be.
        formats: The formats of those figure files: any of "pdf", "svg" and "png".
        db: The database file. By default $LABCTL_DB, or else labctl.db in the working folder.
    """
    _require_formats(out, formats)
    view = _calibration_view(calibration, db)
    return _write(view, f"calibration-{view.number}", out, figures, formats)


def _run_view(run: int | str, analysis: int | None, db: PathLike | None, progress: bool) -> RunView:
    with open_store(db) as store:
        stored = store.load(run)
        result = current_analysis(stored, store.analyses(stored.summary.run))
    if analysis is not None:
        result = load_result(stored.summary.run, analysis, db=db)
    if result is not None:
        return view_class(stored)(stored, result)
    advice = f"The run has no current analysis. To store one: labctl analyze {stored.summary.run}"
    with if_interrupted(advice), progress_bar("analysing", progress) as advance:
        return view_class(stored)(stored, fresh_estimate(stored, SAMPLES, advance))


def _calibration_view(calibration: int | str, db: PathLike | None) -> CalibrationView:
    with open_calibrations(db) as store:
        return CalibrationView(store, calibration)


def _require_formats(out: PathLike | None, formats: Sequence[str]) -> None:
    """Refuse a wrong name or format first, since an analysis may take minutes."""
    if out and Path(out).suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{out}: a report's extension must be .html; for figures, see --figures")
    if unknown := sorted(set(formats) - set(FORMATS)):
        raise InputError(f"figures can be {', '.join(FORMATS)}, not {', '.join(unknown)}")


def _write(
    view: View, stem: str, out: PathLike | None, folder: PathLike | None, formats: Sequence[str]
) -> Path:
    path = Path(out or f"{stem}.html")
    drawn = draw_all(view)
    write_text(path, report_html(view, drawn))
    if folder is not None:
        make_folder(Path(folder))
        for name, figure in drawn.items():
            save(figure, Path(folder), f"{stem}-{name}", formats)
    return path
