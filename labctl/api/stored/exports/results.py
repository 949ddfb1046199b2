"""An analysis as named arrays. Where a point of a scan lacks a number, it has NaN."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from labctl.display.text.determined import determined_part, lacks_phases
from labctl.display.verdict.trust import trust_in
from labctl.files.arrays import Variables
from labctl.physics.fock import Array
from labctl.reconstruct import Result
from labctl.reconstruct.curves import Curve, Rate
from labctl.reconstruct.result import Scan

# The fields of `Result` that become arrays, with the names of their dimensions.
_MATRICES = {
    "rho_hw": ("a", "b"),
    "rho_hw_std": ("a", "b"),
    "target_rho_hw": ("a", "b"),
    "operators": ("shift", "clock"),
    "operators_std": ("shift", "clock"),
    "rho_fock": ("row_pattern", "column_pattern"),
    "rho_fock_std": ("row_pattern", "column_pattern"),
    "rho_hw_general": ("a", "b"),
    "rho_hw_general_std": ("a", "b"),
}
_MEASURED_MATRICES = ("rho_hw", "operators", "rho_fock", "rho_hw_general")
_PATTERN_FIELDS = ("counted", "predicted", "measured", "measured_std", "ideal")
_PATTERN_DIMENSIONS = ("compared_unitary", "compared_pattern")
_NO_RESULT = "no result"
_RATE_FIELDS = ("hz", "std", "raw_hz")


def result_variables(result: Result) -> Variables:
    """The matrices of `result` with their budget, and its click patterns and rates."""
    variables = _legends(result) | _matrices(result)
    if (compared := result.click_patterns) is not None:
        for name in _PATTERN_FIELDS:
            values = [getattr(each, name) for each in compared.unitaries]
            variables[name] = _PATTERN_DIMENSIONS, values
    if rates := result.rates:
        variables |= _rate_legends([_key(rate) for rate in rates])
        for name in _RATE_FIELDS:
            variables[f"rate_{name}"] = ("rate",), [getattr(rate, name) for rate in rates]
    return variables


def scan_variables(scan: Scan, configurations: int) -> Variables:
    """As `result_variables` along a first dimension `point`, and the curves with their fits.

    `configurations` is the length of the schedule, of which an unfinished point has only some.
    """
    variables, points = _legends(scan.points[0]), len(scan.values)

    def array(name: str, dimensions: tuple[str, ...], shape: tuple[int, ...], like: Any) -> Array:
        if name not in variables:
            missing = complex(np.nan, np.nan) if np.iscomplexobj(like) else np.nan
            variables[name] = ("point", *dimensions), np.full((points, *shape), missing)
        return np.asarray(variables[name][1])

    keys = dict.fromkeys(_key(rate) for result in scan.points for rate in result.rates or ())
    places = {key: place for place, key in enumerate(keys)}
    for result in scan.points:
        for name, (dimensions, values) in _matrices(result).items():
            array(name, dimensions, np.shape(values), values)[result.point] = values
        for each in result.click_patterns.unitaries if result.click_patterns else ():
            shape = configurations, len(each.counted)
            for name in _PATTERN_FIELDS:
                found = array(name, _PATTERN_DIMENSIONS, shape, 0.0)
                found[result.point, each.unitary] = getattr(each, name)
        for rate in result.rates or ():
            for name in _RATE_FIELDS:
                found = array(f"rate_{name}", ("rate",), (len(places),), 0.0)
                found[result.point, places[_key(rate)]] = getattr(rate, name)
    marks = {result.point: trust_in(result).mark for result in scan.points}
    variables["point_mark"] = ("point",), [marks.get(point, _NO_RESULT) for point in range(points)]
    if places:
        variables |= _rate_legends(list(places))
    if scan.curves:
        variables |= _curves(scan.curves, points) | _fits(scan.curves)
    return variables


def _legends(result: Result) -> Variables:
    """The arrays that name the entries of the others. They are the same at every point."""
    variables: Variables = {}
    if result.fock_basis is not None:
        variables["fock_basis"] = ("row_pattern", "mode"), result.fock_basis
    if (compared := result.click_patterns) is not None:
        variables["compared_patterns"] = ("compared_pattern", "group"), compared.patterns
    return variables


def _matrices(result: Result) -> Variables:
    variables: Variables = {}
    for name, dimensions in _MATRICES.items():
        if (value := getattr(result, name)) is not None:
            variables[name] = dimensions, value
    if result.rho_hw is not None:
        for cause, errors in (result.error_budget or {}).items():
            variables[f"rho_hw_std_{cause}"] = _MATRICES["rho_hw"], errors
    return variables | (_determined_entries(result) if lacks_phases(result) else {})


def _determined_entries(result: Result) -> Variables:
    """Which entries of each matrix are determined, and the errors that a report gives them."""
    shown, variables = determined_part(result), Variables()
    for name in _MEASURED_MATRICES:
        if (values := getattr(shown, name)) is None:
            continue
        dimensions, is_determined = _MATRICES[name], ~np.isnan(values)
        variables[f"{name}_determined"] = dimensions, is_determined
        if (widened := getattr(shown, f"{name}_std")) is not None:
            errors = np.where(is_determined, widened, getattr(result, f"{name}_std"))
            variables[f"{name}_std"] = dimensions, errors
    if result.rho_hw is not None and "spread" in (budget := shown.error_budget or {}):
        variables["rho_hw_std_spread"] = _MATRICES["rho_hw"], np.nan_to_num(budget["spread"])
    return variables


def _key(rate: Rate) -> tuple[int, str]:
    """The rate's unitary, or -1 if it belongs to none, and its name."""
    return -1 if rate.unitary is None else rate.unitary, rate.name


def _rate_legends(keys: Sequence[tuple[int, str]]) -> Variables:
    unitaries, names = zip(*keys, strict=True)
    return {"rate_unitary": (("rate",), unitaries), "rate_name": (("rate",), names)}


def _curves(curves: Sequence[Curve], points: int) -> Variables:
    variables: Variables = {
        "curve_name": (("curve",), [curve.name for curve in curves]),
        "curve_unit": (("curve",), [curve.unit for curve in curves]),
    }
    for name in ("y", "std"):
        values = np.full((len(curves), points), np.nan)
        for row, curve in zip(values, curves, strict=True):
            row[curve.points] = getattr(curve, name)
        variables[f"curve_{name}"] = ("curve", "point"), values
    return variables


def _fits(curves: Sequence[Curve]) -> Variables:
    """The fitted parameters. A curve without a fit has the model ""."""
    fits = [curve.fit for curve in curves]
    fitted: list[Mapping[str, Any]] = [fit.parameters if fit else {} for fit in fits]
    if not (names := list(dict.fromkeys(name for each in fitted for name in each))):
        return {}
    variables: Variables = {
        "fit_model": (("curve",), [fit.model if fit else "" for fit in fits]),
        "fit_shape": (("curve",), [(fit.shape or "") if fit else "" for fit in fits]),
        "fit_good": (("curve",), [bool(fit and fit.good) for fit in fits]),
        "fit_parameter": (("parameter",), names),
    }
    for field in ("value", "std"):
        values = [[getattr(each.get(name), field, np.nan) for name in names] for each in fitted]
        variables[f"fit_{field}"] = ("curve", "parameter"), values
    return variables
