"""The numbers that two results both determine, in pairs. An undetermined one is in no pair."""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from labctl.display.text.determined import determined_part, lacks_phases
from labctl.display.text.matrices import DensityMatrix, density_matrices
from labctl.display.text.result import value_rows
from labctl.display.text.scan import with_unit
from labctl.display.verdict.quantities import (
    Quantity,
    curve_quantities,
    figure_to_quote,
    main_curve,
    quantities,
)
from labctl.physics import density
from labctl.reconstruct import Result
from labctl.reconstruct.curves import Curve

# A value or an error under this is zero but for rounding, as the imaginary part of a real value.
_ZERO = 1e-9
_SYMBOLS = {"rho_hw": "rho_HW", "rho_hw_general": "rho_HW", "rho_fock": "rho"}

# The name of a complex number, and on each side its value and the errors of its two parts.
_ComplexPair = tuple[str, complex, complex | None, complex, complex | None]


class Pair(NamedTuple):
    """One real number as each side has it, with its standard deviation if that is known."""

    name: str
    first: float
    first_std: float | None
    second: float
    second_std: float | None

    @property
    def difference(self) -> float:
        """The second value minus the first."""
        return self.second - self.first

    def error_bar(self, are_independent: bool) -> float | None:
        """The standard deviation of the `difference` if the sides `are_independent`.

        Otherwise that is unknown, and the larger of their own errors serves as a scale.
        """
        if self.first_std is None or self.second_std is None:
            return None
        stds = self.first_std, self.second_std
        return math.hypot(*stds) if are_independent else max(stds)

    def in_error_bars(self, are_independent: bool) -> float | None:
        """The `difference` in units of the `error_bar`."""
        error = self.error_bar(are_independent)
        return None if error is None else self.difference / max(error, _ZERO)


class Group(NamedTuple):
    """Pairs that share a table. `undetermined` counts the entries that either side leaves open."""

    key: str
    title: str
    pairs: list[Pair]
    undetermined: int = 0


def share_counts(a: Result, b: Result) -> bool:
    """Whether some count is in both. An analysis without `used` has all those of its run."""
    if a.used and b.used:
        return any(one.shares_counts_with(other) for one in a.used.parts for other in b.used.parts)
    runs_of_a, runs_of_b = (each.used.runs if each.used else [each.run] for each in (a, b))
    return bool(set(runs_of_a) & set(runs_of_b))


def why_no_states(a: Result, b: Result) -> str:
    """A clause on why the two have no states to compare. It is empty if they have."""
    if (a.modes, a.photons) != (b.modes, b.photons):
        return (
            f"run {a.run} has M = {a.modes} and N = {a.photons}, but run {b.run} has "
            f"M = {b.modes} and N = {b.photons}"
        )
    for each in (a, b):
        if each.scan is not None:
            return f"run {each.run} is a scan, which has a result at each point and no single state"
        if each.click_patterns is not None:
            return f"run {each.run} measured the click patterns of a circuit, and no state"
    if not shared_values(a, b):
        return f"runs {a.run} and {b.run} measured no operator in common"
    return ""


def shared_values(a: Result, b: Result) -> list[_ComplexPair]:
    """The expectation values that both determine; or else their state or sector fidelities."""
    return [row for row in _expectation_values(a, b) if _is_determined(row)] or _fidelities(a, b)


def state_distances(a: Result, b: Result) -> tuple[float, float] | None:
    """The fidelity and the trace distance between the two rho_HW, if both are determined."""
    if a.rho_hw is None or b.rho_hw is None or lacks_phases(a) or lacks_phases(b):
        return None
    fidelity = float(density.fidelity(a.rho_hw, density.nearest_state(b.rho_hw)))
    return fidelity, float(np.abs(np.linalg.eigvalsh(a.rho_hw - b.rho_hw)).sum() / 2)


def real_pairs(rows: Iterable[_ComplexPair]) -> list[Pair]:
    """The real and the imaginary part of each row, but for parts that are exactly zero."""
    pairs = []
    for name, *numbers in rows:
        for symbol, part in (("Re", "real"), ("Im", "imag")):
            parts = [None if each is None else float(getattr(each, part)) for each in numbers]
            first, first_std, second, second_std = parts
            if any(abs(each or 0.0) > _ZERO for each in parts):
                pair = Pair(f"{symbol} {name}", first or 0.0, first_std, second or 0.0, second_std)
                pairs.append(pair)
    return pairs


def groups_of(a: Result, b: Result) -> list[Group]:
    """All that can be compared of two states or of two scans, the most telling first."""
    if a.scan and b.scan:
        groups = [Group("fit", "Fitted numbers", list(_fit_pairs(a, b).values()))]
    elif why_no_states(a, b):
        groups = []
    else:
        of_b = {matrix.key: matrix for matrix in density_matrices(b)}
        groups = [
            _group(matrix.key, f"Entries of {matrix.title}", _entries(matrix, of_b[matrix.key]))
            for matrix in density_matrices(a)
            if matrix.key in of_b
        ]
        groups.append(_group("values", "Expectation values", _expectation_values(a, b)))
        groups.append(Group("purities", "Purities", _purities(a, b)))
    return [group for group in groups if group.pairs]


def like_curves(a: Result, b: Result) -> tuple[Curve, Curve] | None:
    """The main curves of two scans, if they show the same quantity against the same knob."""
    if a.scan is None or b.scan is None or (a.scan.knob, a.scan.unit) != (b.scan.knob, b.scan.unit):
        return None
    one, other = main_curve(a.scan), main_curve(b.scan)
    if one is None or other is None or (one.name, one.unit) != (other.name, other.unit):
        return None
    return one, other


def figure_pair(a: Result, b: Result) -> Pair | None:
    """The first side's figure to quote, if the second determines it too, with the same target."""
    one = figure_to_quote(a)
    if one is None or (a.modes, a.photons) != (b.modes, b.photons):
        return None
    if a.scan or b.scan:
        return _fit_pairs(a, b).get(one.key)
    if a.click_patterns or ("fidelity" in one.key and not have_one_target(a, b)):
        return None
    other = next((each for each in quantities(b) if each.label == one.label), None)
    return None if other is None else _quantity_pair(one, other)


def have_one_target(a: Result, b: Result) -> bool:
    """Whether the fidelities of both are known to be with the same state."""
    if a.used and b.used:
        return a.used.target == b.used.target
    # An earlier release did not record the target with the analysis.
    return a.run == b.run and a.other_target == b.other_target


def _purities(a: Result, b: Result) -> list[Pair]:
    """They show a loss of coherence that is spread too thinly to stand out in any one entry."""
    of_b = {each.key: each for each in quantities(b) if each.key in ("purity", "fock_purity")}
    pairs = (_quantity_pair(each, of_b[each.key]) for each in quantities(a) if each.key in of_b)
    return [pair for pair in pairs if pair is not None]


def _quantity_pair(one: Quantity, other: Quantity) -> Pair | None:
    """A lopsided interval has no standard deviation that a test could use."""
    if one.value is None or other.value is None:
        return None
    stds = [None if each.is_lopsided else each.std for each in (one, other)]
    return Pair(with_unit(one.label, one.unit), one.value, stds[0], other.value, stds[1])


def _fit_pairs(a: Result, b: Result) -> dict[str, Pair]:
    """The numbers that were fitted to the main curves of both, by their key as a `Quantity`."""
    if a.scan is None or b.scan is None or (curves := like_curves(a, b)) is None:
        return {}
    one, other = (curve.fit for curve in curves)
    if one is None or other is None or one.model != other.model:
        return {}
    of_b = {each.key: each for each in curve_quantities(b.scan, curves[1]) if each.std}
    if one.model == "fringe":
        apart = abs(one.parameters["maximum"].value - other.parameters["maximum"].value)
        # Each fit names the maximum nearest to its own scan's middle, which may be another one.
        if apart > abs(one.parameters["period"].value) / 2:
            of_b.pop("scan_maximum", None)
    fitted = [each for each in curve_quantities(a.scan, curves[0]) if each.std and each.key in of_b]
    return {each.key: pair for each in fitted if (pair := _quantity_pair(each, of_b[each.key]))}


def _group(key: str, title: str, rows: Iterable[_ComplexPair]) -> Group:
    every = list(rows)
    determined = [row for row in every if _is_determined(row)]
    return Group(key, title, real_pairs(determined), len(every) - len(determined))


def _is_determined(row: _ComplexPair) -> bool:
    _, first, _, second, _ = row
    return not (math.isnan(first.real) or math.isnan(second.real))


def _expectation_values(a: Result, b: Result) -> list[_ComplexPair]:
    of_b = {name: (value, std) for name, value, std in value_rows(determined_part(b))}
    of_a = value_rows(determined_part(a))
    return [(f"<{name}>", value, std, *of_b[name]) for name, value, std in of_a if name in of_b]


def _entries(one: DensityMatrix, other: DensityMatrix) -> Iterator[_ComplexPair]:
    """Those on and above the diagonal."""
    if one.labels != other.labels:
        return
    # A Windows terminal may lack the ket's bracket.
    labels = [label.replace("⟩", ">") for label in one.labels]
    for row, column in zip(*np.triu_indices(len(one.values)), strict=True):
        name = f"{_SYMBOLS[one.key]}[{labels[row]},{labels[column]}]"
        stds = [None if m.errors is None else m.errors[row, column] for m in (one, other)]
        yield name, one.values[row, column], stds[0], other.values[row, column], stds[1]


def _fidelities(a: Result, b: Result) -> list[_ComplexPair]:
    of_a, of_b = ({q.key: q for q in quantities(each) if q.value is not None} for each in (a, b))
    for key in ("state_fidelity", "sector_fidelity"):
        if key in of_a and key in of_b:
            one, other = of_a[key], of_b[key]
            return [(one.label, one.value or 0.0, one.std, other.value or 0.0, other.std)]
    return []
