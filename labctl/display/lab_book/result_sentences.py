"""The sentences of the methods paragraph on the fit, the target and the figures."""

from collections.abc import Mapping
from pathlib import PureWindowsPath
from typing import Any

from labctl.display.lab_book.notation import Plain
from labctl.display.text import rounding
from labctl.display.text.certificate import sector_name
from labctl.display.text.words import counted, listed
from labctl.display.verdict.quantities import Quantity, is_tested, main_curve, quantities
from labctl.display.verdict.target import state_text
from labctl.reconstruct import Result
from labctl.reconstruct.analysis.patterns import TOLERATED_DISTANCE
from labctl.reconstruct.result import Entanglement, EntanglementTest
from labctl.store.records import Run

# A sentence has this many figures at most. The table has all.
_MAX_FIGURES = 6
# A smaller p-value is given as a bound, since no test is accurate so far into its tail.
_SMALLEST_P = 1e-6


def result_sentences(result: Result, runs: list[Run], n: Plain) -> list[str]:
    """The goodness of fit, and what was found."""
    found = quantities(result)
    return [
        *_goodness(result, n),
        *_agreement(result, n),
        *_curve_goodness(result, n),
        *_target(result, runs, n),
        *_figures(found, n),
        *_meaning(found, n),
        *_entanglement(result, n),
    ]


def _p_value(p: float, n: Plain) -> str:
    return n.formula(f"p < {_SMALLEST_P:g}" if p < _SMALLEST_P else f"p = {p:.2g}")


def _test(chi2: float, dof: float, p: float, n: Plain) -> str:
    degrees = f"{counted(round(dof), 'degree')} of freedom"
    return f"{n.formula(f'chi-squared = {chi2:.1f}')} for {degrees} ({_p_value(p, n)})"


def _goodness(result: Result, n: Plain) -> list[str]:
    fit, first = result.fit, result.scan.points[0] if result.scan else result
    if not is_tested(result):
        return ["The fit could not be tested, since the schedule has no outcomes to spare."]
    if first.click_patterns is not None:
        # Its chi-squared is not the test: no calibration is exact, so any long run fails that.
        verdict = "agree" if fit.good else "do not agree"
        return [
            f"The counts {verdict} with the prediction, at a tolerance of {TOLERATED_DISTANCE:g} "
            "in total variation distance beyond shot noise."
        ]
    where = ", over all points" if result.scan else ""
    text = f"The fit to the counts gave {_test(fit.chi2, fit.dof, fit.p_value, n)}{where}"
    return [f"{text}." if fit.good else f"{text}, and was judged bad."]


def _agreement(result: Result, n: Plain) -> list[str]:
    tests = {"passes": result.fit.drift_p_value, "runs": result.fit.runs_p_value}
    return [
        f"A test that the {name} agree gave {_p_value(p, n)}."
        for name, p in tests.items()
        if p is not None
    ]


def _curve_goodness(result: Result, n: Plain) -> list[str]:
    curve = main_curve(result.scan) if result.scan else None
    if curve is None or (fit := curve.fit) is None:
        return []
    verdict = "" if fit.good else ", and was judged bad"
    return [f"The fit of the curve gave {_test(fit.chi2, fit.dof, fit.p_value, n)}{verdict}."]


def _target(result: Result, runs: list[Run], n: Plain) -> list[str]:
    first = result.scan.points[0] if result.scan else result
    is_compared = any(
        "fidelity" in each.key and each.value is not None for each in quantities(first)
    )
    if not is_compared or (table := _target_table(result, runs)) is None:
        return []
    text = f"The target was {state_text(table, n.formula)}"
    if (other := result.other_target) is not None:
        origin = f" from {n.text(PureWindowsPath(other.file).name)}" if other.file else ""
        text += f", given to the analysis{origin} in place of the target of the run"
    return [f"{text}."]


def _target_table(result: Result, runs: list[Run]) -> Mapping[str, Any] | None:
    if result.used is not None:
        return (result.used.target or {}).get("target")
    if result.other_target is not None:
        return result.other_target.tables.get("target")
    table = runs[0].setup.experiment.target_table()
    return None if table is None else table.model_dump(exclude_defaults=True)


def _figures(found: list[Quantity], n: Plain) -> list[str]:
    known = [each for each in found if each.value is not None]
    left_open = [f"the {n.words(each.label)}" for each in found if each.value is None]
    sentences = [f"The {n.words(each.label)} was {n.in_full(each)}." for each in known]
    if len(sentences) > _MAX_FIGURES:
        sentences[_MAX_FIGURES:] = ["The table has the other values."]
    if len(left_open) > _MAX_FIGURES:
        left_open = [f"the {len(left_open)} values that the table marks"]
    if left_open:
        sentences.append(f"The measurement does not determine {listed(left_open)}.")
    return sentences


def _meaning(found: list[Quantity], n: Plain) -> list[str]:
    """One fidelity is easily taken for another."""
    meanings = {
        "fidelity": f"The fidelity of {n.formula('rho_HW')} is the squared Uhlmann fidelity of the "
        "reduced matrices, whose true value is an upper bound on the fidelity of the whole state.",
        "fock_fidelity": "The fidelity of the whole state is that of the matrix in the Fock basis.",
        "state_fidelity": "The state fidelity is the overlap with the target of the state whose "
        "photons were all detected, and falls if they are not identical.",
    }
    return [meanings[each.key] for each in found if each.key in meanings and each.value is not None]


def _entanglement(result: Result, n: Plain) -> list[str]:
    found = result.entanglement
    if found is None:
        return []
    if not result.fit.good:
        return ["With a bad fit, nothing is certified."]
    tests = {_between(found, n): found.modes, f"Entanglement with {_held(found)}": found.sector}
    return [
        _verdict(subject, test, n)
        for subject, test in tests.items()
        if test is not None and test.sigma is not None
    ]


def _between(found: Entanglement, n: Plain) -> str:
    first, second = (n.text(f"({', '.join(map(str, modes))})") for modes in found.parties)
    return f"In the events used, entanglement between the modes {first} and {second}"


def _held(found: Entanglement) -> str:
    return f"{sector_name(found)} for the two parties"


def _verdict(subject: str, test: EntanglementTest, n: Plain) -> str:
    assert test.sigma is not None
    sure = n.formula(f"{100 * test.confidence:g} %")
    if not test.entangled:
        return f"{subject} was not shown at {sure} confidence."
    sigmas, bound = n.formula(rounding.down(test.sigma, -1)), n.formula(f"{test.thresholds[0]:.4g}")
    return (
        f"{subject} was shown: the fidelity is {sigmas} standard deviations above the separable "
        f"bound of {bound}, and the Schmidt number is at least {test.schmidt_number} at {sure} "
        "confidence."
    )
