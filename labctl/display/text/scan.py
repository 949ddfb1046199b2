"""A scan in words and tables."""

import math

from labctl.display.text import rounding
from labctl.display.text.terminal import say, table
from labctl.reconstruct import Result
from labctl.reconstruct.curves import Curve, CurveFit, Parameter
from labctl.reconstruct.errors.budget import CAUSES, REMEDIES
from labctl.reconstruct.result import Scan

# Limits on what is printed, so that a long scan does not flood the terminal. --json has it all.
_MAX_POINTS = 61
_MAX_COLUMNS = 3
_LABELS = {"width": "width (FWHM)", "maximum": "maximum at"}
CURVE_CAUSES = CAUSES | {
    "settings": "the chip's errors at each phase",
    "scatter": "scatter beyond the points' errors",
    "shape": "other shapes that would fit",
}
CURVE_REMEDIES = REMEDIES | {
    "settings": "calibrate with a smaller target_error",
    "scatter": "steady the source, or scan in several shuffled passes",
    "shape": "state the curve's `shape` in [scan], or count more events",
}
_IN_KNOB_UNITS = ("centre", "width", "period", "maximum")


def measured(value: float, std: float) -> str:
    """`value` +- `std`, with two digits of the error; or `value` alone if it is exact."""
    return rounding.plus_minus(value, std) if std > 0 else f"{value:.6g}"


def with_unit(name: str, unit: str) -> str:
    """As in "delay (ps)"."""
    return f"{name} ({unit})" if unit else name


def fit_name(fit: CurveFit) -> str:
    """As in "gaussian dip"."""
    return f"{fit.shape} {fit.model}" if fit.shape else fit.model


def parameter_text(scan: Scan, curve: Curve, name: str, parameter: Parameter) -> str:
    """A fitted number with its error and its unit."""
    unit = scan.unit if name in _IN_KNOB_UNITS else "" if name == "visibility" else curve.unit
    return f"{measured(parameter.value, parameter.std)} {unit}".rstrip()


def fit_facts(scan: Scan, curve: Curve) -> dict[str, str]:
    """The numbers of a curve's fit, by label."""
    if (fit := curve.fit) is None:
        return {}
    labels = _LABELS | {"at_centre": f"{curve.name} at the centre"}
    facts = {
        labels.get(name, name): parameter_text(scan, curve, name, parameter)
        for name, parameter in fit.parameters.items()
    }
    if fit.raw_visibility is not None:
        facts["visibility"] += f"; uncorrected: {fit.raw_visibility:.4f}"
    if fit.ideal_visibility is not None:
        facts["visibility"] += f"; identical photons would give {fit.ideal_visibility:.4f}"
    facts["curve"] = (
        f"{fit_name(fit)} in {curve.name}; {'good' if fit.good else 'BAD'}: chi-squared "
        f"{fit.chi2:.1f} for {fit.dof} degrees of freedom, p = {fit.p_value:.2g}"
    )
    return facts


def scan_facts(scan: Scan) -> dict[str, str]:
    """The headline numbers: the fit of the main curve, and the extent of the scan."""
    facts = fit_facts(scan, scan.curves[0]) if scan.curves else {}
    extent = f"{min(scan.values):g} to {max(scan.values):g} {scan.unit}".rstrip()
    facts["scan"] = f"of {scan.knob} from {extent}; {len(scan.points)} of {len(scan.values)} points"
    return facts


def fit_budget(curve: Curve) -> tuple[str, list[str], list[list[str]]]:
    """The title, header and rows of the error budget of a `curve` that has a fit."""
    assert curve.fit is not None
    parameters = {name: each for name, each in curve.fit.parameters.items() if each.std}
    causes = [c for c in CURVE_CAUSES if any(each.budget.get(c) for each in parameters.values())]
    rows = [
        [CURVE_CAUSES[cause], *(_part(each, cause) for each in parameters.values())]
        for cause in causes
    ]
    header = ["", *(name.replace("_", " ") for name in parameters)]
    return f"Error budget of the {curve.fit.model} in {curve.name}", header, rows


def _part(parameter: Parameter, cause: str) -> str:
    """A cause's part of the error, with as many decimals as the whole error has."""
    part = parameter.budget.get(cause, 0.0)
    return rounding.nearest(part, rounding.last_place(part, parameter.std))


def point_rows(scan: Scan, columns: int = _MAX_COLUMNS) -> tuple[list[str], list[list[str]]]:
    """The header, and a row for each point with its value on the first `columns` curves."""
    curves = scan.curves[:columns]
    # A phase has no read-back.
    is_read = any(point.position != point.value for point in scan.points)
    header = [
        "point",
        with_unit(scan.knob, scan.unit),
        *(["read back"] if is_read else []),
        "events",
    ]
    header += [with_unit(curve.name, curve.unit) for curve in curves]
    cells = [dict(zip(c.points, map(measured, c.y, c.std), strict=True)) for c in curves]
    rows = [
        [
            str(point.point),
            f"{point.value:.6g}",
            *([f"{point.position:.6g}"] if is_read else []),
            f"{point.events:,}",
            *(each.get(point.point, "") for each in cells),
            "" if point.fit.good else "BAD FIT",
        ]
        for point in scan.points
    ]
    return [*header, ""], rows


def show_scan(result: Result) -> None:
    """Print the points of a scan, and the fits of all its curves but the main one."""
    scan = result.scan
    assert scan is not None
    header, rows = point_rows(scan)
    step, title = math.ceil(len(rows) / _MAX_POINTS) or 1, "Points"
    if step > 1:
        title += f" (one in {step}; --json has all)"
    table(title, header, rows[::step])
    for curve in scan.curves[1:]:
        if curve.fit is not None:
            table(curve.name, ["", ""], fit_facts(scan, curve).items())
    if scan.curves and scan.curves[0].fit is not None:
        table(*fit_budget(scan.curves[0]))
    say("\nEach point's own result is in --json.")
