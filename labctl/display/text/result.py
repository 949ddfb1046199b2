"""An analysis in words and tables."""

import numpy as np
from rich.console import Console

from labctl.display.text import rounding
from labctl.display.text.budget import budget_tables, source_facts
from labctl.display.text.certificate import ORBIT_HEADER, certificate_facts, orbit_rows
from labctl.display.text.determined import UNDETERMINED, determined_part, open_facts
from labctl.display.text.patterns import PATTERN_HEADER, pattern_facts, pattern_tables
from labctl.display.text.scan import scan_facts, show_scan
from labctl.display.text.terminal import say, table
from labctl.display.text.used import counts_used, subject, used_facts
from labctl.display.text.words import complex_number, digits_for, with_error
from labctl.physics import hw
from labctl.physics.fock import Array
from labctl.reconstruct import Result
from labctl.reconstruct.estimators.table import ESTIMATORS
from labctl.reconstruct.result import Raw

# Limits on what is printed, so that a large result does not flood the terminal. --json has it all.
_MAX_OPERATORS = 24
_MAX_FOCK_DIMENSION = 15
_MAX_UNITARIES = 8
# In characters: a matrix entry such as +0.1200-0.0300i, with its padding.
_COLUMN_WIDTH = 20
# Fidelities that differ by less are equal but for rounding.
_SAME_FIDELITY = 1e-9


def _metric_labels(result: Result) -> dict[str, str]:
    names = {"indistinguishability": "indistinguishability"}
    # Without a rho_HW, `fidelity` and `purity` only repeat `fock_fidelity` and `fock_purity`.
    if result.rho_hw is not None or result.rho_fock is None:
        names |= {"fidelity": "fidelity of rho_HW", "purity": "purity of rho_HW"}
    return names | {
        "fock_fidelity": "fidelity of the whole state",
        "fock_purity": "purity of the whole state",
    }


def headline(result: Result) -> dict[str, str]:
    """The main numbers of a result as text, by label, the most important first."""
    facts = _figures(result)
    if result.fit.runs_p_value is not None:
        parts = result.used.parts if result.used else []
        answer = "NO" if any(part.disagrees for part in parts) else "yes"
        facts["runs agree"] = f"{answer}: p = {result.fit.runs_p_value:.2g}"
    if counts := counts_used(result):
        facts["counts"] = counts
    return facts


def _figures(result: Result) -> dict[str, str]:
    if result.scan is not None:
        return scan_facts(result.scan) | _precision_fact(result)
    if result.click_patterns is not None:
        return pattern_facts(result.click_patterns) | _precision_fact(result) | source_facts(result)
    # The certificate comes first only if an entanglement test was asked for.
    certified = certificate_facts(result)
    facts = dict(certified) if result.entanglement else {}
    for field, name in _metric_labels(result).items():
        value, interval = getattr(result, field), getattr(result, f"{field}_interval")
        if value is None:
            continue
        if field in result.undetermined:
            facts[name] = f"{UNDETERMINED}: the input phases are unknown"
            continue
        facts[name] = _with_interval(value, getattr(result, f"{field}_std"), interval)
        if field == "fidelity":
            facts[name] += f"; {_relation_to_state(result)}"
        if result.raw is not None:
            facts[name] += f"; uncorrected: {getattr(result.raw, field):.4f}"
    facts |= certified | open_facts(result)
    if (other := result.other_target) is not None:
        origin = f"that of {other.file}" if other.file else "one given to this analysis"
        facts["target"] = f"{origin}, in place of the run's own"
    facts |= _precision_fact(result)
    fit = result.fit
    facts["fit"] = (
        f"{'good' if fit.good else 'BAD'}: chi-squared {fit.chi2:.1f} for {fit.dof:.0f} degrees "
        f"of freedom, p = {fit.p_value:.2g}"
    )
    if fit.dof < 0.5 and fit.good:
        facts["fit"] = "not tested: the schedule has no outcomes to spare"
    if fit.drift_p_value is not None:
        facts["passes agree"] = f"p = {fit.drift_p_value:.2g}"
    if fit.surplus and result.source is None:
        facts["surplus photons"] = f"in {100 * fit.surplus:.2g} events for every 100 accepted"
    return facts | source_facts(result)


def _relation_to_state(result: Result) -> str:
    """Whether the estimates obey F(rho_HW) >= F(state), as the true fidelities must.

    A violation is within the errors if F(state) - 2 std is under the top of rho_HW's interval.
    """
    assert result.fidelity is not None
    of_state = [
        (result.state_fidelity, result.state_fidelity_std),
        (result.fock_fidelity, result.fock_fidelity_std),
    ]
    higher = [
        (value, std or 0.0)
        for value, std in of_state
        if value is not None and value > result.fidelity + _SAME_FIDELITY
    ]
    if not higher:
        return "within its error, an upper bound on the state's fidelity"
    if (interval := result.fidelity_interval) is None:
        return "under the state's fidelity, which its true value cannot be"
    if all(value - 2 * std <= interval[1] for value, std in higher):
        return "under the state's fidelity, but only within their errors"
    return "UNDER the state's fidelity by more than their errors, so one of the two is wrong"


def _precision_fact(result: Result) -> dict[str, str]:
    text = precision_text(result)
    return {"precision": text} if text else {}


def precision_text(result: Result) -> str:
    """The precision of a run that had a goal for it. It is empty for any other run."""
    if result.precision is None or result.precision_goal is None:
        return ""
    verdict = "reached" if result.precision <= result.precision_goal else "NOT reached"
    return f"{result.precision:.3g}; the goal of {result.precision_goal:g} is {verdict}"


def _with_interval(value: float, std: float | None, interval: tuple[float, float] | None) -> str:
    """A value with its 95 % interval, and with +- `std` unless that would mislead."""
    if std is None or interval is None:
        return with_error(value, std)
    is_symmetric = rounding.is_symmetric(value, std, interval)
    digits = digits_for(std if is_symmetric else (interval[1] - interval[0]) / 4)
    shown = with_error(value, std) if is_symmetric else f"{value:.{digits}f}"
    low, high = rounding.down(interval[0], -digits), rounding.up(interval[1], -digits)
    return f"{shown}  (95 %: {low} to {high})"


def value_rows(result: Result) -> list[tuple[str, complex, complex | None]]:
    """The name, value and error of each observable. <L(-k,-l)> follows from <L(k,l)>."""
    if result.operators is None:
        return [(name, e.value, e.std) for name, e in (result.expectations or {}).items()]
    values, errors = result.operators, result.operators_std
    return [
        (f"L({k},{l})", values[k, l], None if errors is None else errors[k, l])
        for k, l in hw.independent_operators(result.modes)
    ]


def value_header(result: Result) -> list[str]:
    """The columns of `value_texts`."""
    header = ["", "real", "imaginary"]
    if determined_part(result).raw is not None:
        header += ["uncorrected real", "uncorrected imaginary"]
    return header


def value_texts(result: Result) -> list[list[str]]:
    """The name of each observable, its two parts with their errors, and the uncorrected ones."""
    shown = determined_part(result)
    rows = [[name, *_parts_with_errors(value, error)] for name, value, error in value_rows(shown)]
    if shown.raw is not None:
        raw = {"operators": shown.raw.operators, "expectations": shown.raw.expectations}
        for row, (_, value, _) in zip(rows, value_rows(shown.model_copy(update=raw)), strict=True):
            row += _parts_with_errors(value, None)
    return rows


def _parts_with_errors(value: complex, error: complex | None) -> tuple[str, str]:
    if np.isnan(value):
        return UNDETERMINED, UNDETERMINED
    if error is None:
        return with_error(value.real, None, "+"), with_error(value.imag, None, "+")
    return with_error(value.real, error.real, "+"), with_error(value.imag, error.imag, "+")


def show_matrix(
    title: str, matrix: Array, errors: Array | None, names: list[str], raw: Array | None = None
) -> None:
    """Print a complex `matrix` (n, n) under a `title`, in blocks of as many columns as fit.

    `names` label its rows and columns. Under each row come its `errors` (of the real and imaginary
    parts) and its `raw` values, which are not corrected for surplus photons.
    """
    step = max(3, (Console().width - 5) // _COLUMN_WIDTH)
    for first in range(0, len(matrix), step):
        part, rows = slice(first, first + step), []
        for a, name in enumerate(names):
            entries = [UNDETERMINED if np.isnan(v) else complex_number(v) for v in matrix[a, part]]
            rows.append([name, *entries])
            if errors is not None:
                bars = [
                    "" if np.isnan(e) else f" {e.real:.4f} {e.imag:.4f}" for e in errors[a, part]
                ]
                rows.append(["+-", *bars])
            if raw is not None:
                rows.append(["raw", *map(complex_number, raw[a, part])])
        table(title, ["", *names[part]], rows, dim=("+-", "raw"))


def heading(result: Result) -> str:
    """What a result is of, and how it was made. A circuit is predicted, not estimated."""
    estimator = f", {result.estimator}" if result.estimator in ESTIMATORS else ""
    return (
        f"{subject(result)} ({result.kind}): M = {result.modes}, N = {result.photons}, "
        f"{result.schedule} schedule, {result.events:,} events{estimator}"
    )


def show_details(result: Result) -> None:
    """Print all the figures of an analysis, its tables and its notes."""
    table("All figures", ["", ""], headline(result).items(), ends_in_prose=True)
    if result.scan is not None:
        show_scan(result)
    shown = determined_part(result)
    raw = shown.raw or Raw()
    if shown.rho_fock is not None and len(shown.rho_fock) <= _MAX_FOCK_DIMENSION:
        names = [",".join(map(str, pattern)) for pattern in result.fock_basis or []]
        show_matrix(
            "rho in the Fock basis", shown.rho_fock, shown.rho_fock_std, names, raw.rho_fock
        )
    if shown.rho_hw is not None:
        title = "rho_HW"
        if shown.raw:
            title += " (raw: without the correction for surplus photons)"
        names = [str(mode) for mode in range(result.modes)]
        show_matrix(title, shown.rho_hw, shown.rho_hw_std, names, raw.rho_hw)
    if shown.rho_hw_general is not None:
        names = [str(mode) for mode in range(result.modes)]
        title = "rho_HW in its general form, summed over the orbits"
        show_matrix(title, shown.rho_hw_general, shown.rho_hw_general_std, names)
    for title, rows_of_one in pattern_tables(result.click_patterns, _MAX_UNITARIES):
        table(title, PATTERN_HEADER, rows_of_one)
    if orbits := orbit_rows(result):
        table("Orbits under a shift of the modes", ORBIT_HEADER, orbits)
    values = value_texts(result)
    rows = ([f"<{name}>", *parts] for name, *parts in values[:_MAX_OPERATORS])
    title = "Expectation values"
    if len(values) > _MAX_OPERATORS:
        title += f" ({_MAX_OPERATORS} of {len(values)}; --json has all)"
    if values:
        table(title, value_header(result), rows)
    for budget in budget_tables(result):
        table(*budget, ends_in_prose=True)
    if counts_used(result):
        table("Counts used", ["", ""], used_facts(result).items(), ends_in_prose=True)
    if result.notes:
        say("\nNotes", "bold")
    for note in result.notes:
        say(note)
