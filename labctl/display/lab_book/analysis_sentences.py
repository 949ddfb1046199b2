"""The sentences of the methods paragraph on the estimator, the corrections and the errors."""

import numpy as np

from labctl.display.lab_book.bench_sentences import buckets_of, for_each_run
from labctl.display.lab_book.notation import Plain
from labctl.display.lab_book.usage import groups_of, used_parts
from labctl.display.text.determined import determined_part
from labctl.display.text.rounding import plus_minus
from labctl.display.text.scan import CURVE_CAUSES, fit_name
from labctl.display.text.words import listed
from labctl.display.verdict.quantities import curve_quantities, main_curve, quantities
from labctl.reconstruct import Result
from labctl.reconstruct.background.false_events import MAX_ACCIDENTAL_SHARE
from labctl.reconstruct.estimators.table import ESTIMATORS
from labctl.reconstruct.result import Scan
from labctl.store.records import Run

_METHODS = {
    "linear": "linear inversion",
    "parity-mle": "maximum likelihood from the parities of the counts",
    "counts-mle": "maximum likelihood from the photon numbers in the buckets",
    "fock-mle": "maximum likelihood over the states of identical photons",
    "visible-mle": "maximum likelihood, without assuming identical photons",
}
_INPUT_PHASES = {
    "assumed": "The photons were assumed to have the input phases of the laser reference.",
    "unknown": "The phases at the inputs were unknown, which leaves undetermined all that depends "
    "on them.",
}
_SOURCES = {
    "dot": "a quantum dot",
    "pair": "one source of photon pairs",
    "heralded": "heralded sources",
}
_NO_ERRORS = "No uncertainties were computed."
_CHIP_CAUSES = {"calibration", "chip_model", "processor"}


def analysis_sentences(result: Result, runs: list[Run], n: Plain) -> list[str]:
    """How the counts became the result and its errors. A scan's points each went this way."""
    points: list[Result] = list(result.scan.points) if result.scan else [result]
    return [
        *_estimator(result, points[0], n),
        *_pooling(result),
        *for_each_run(result, runs, lambda run: _chip_model(result, run)),
        *for_each_run(result, runs, lambda run: _detector_model(result, run, n)),
        *_false_events(points, n),
        *_assumptions(points[0]),
        *(_scan_errors(result.scan, n) if result.scan else _errors(result, n)),
    ]


def _estimator(result: Result, first: Result, n: Plain) -> list[str]:
    if (patterns := first.click_patterns) is not None:
        text = "The counts of each pattern were compared with their prediction"
        if result.scan is None and result.photons > 1:
            text += f" for a two-photon visibility of {n.formula(f'{patterns.visibility:.3f}')}"
        points = result.scan.points if result.scan else ()
        if len({p.click_patterns.visibility for p in points if p.click_patterns}) > 1:
            text += ", with the two-photon visibility adjusted where the stated one did not fit"
        return [f"{text}."]
    if first.rho_fock is not None:
        what = "The density matrix in the Fock basis was"
    elif first.rho_hw is not None:
        what = f"The Heisenberg-Weyl reduced density matrix {n.formula('rho_HW')} was"
    elif first.operators is not None:
        what = "The expectation values of the Heisenberg-Weyl operators were"
    elif first.expectations:
        what = "Expectation values of mode unitaries were"
    else:
        what = "The overlap with the target was"
    where = " at each point" if result.scan else ""
    method, name = _METHODS.get(result.estimator), n.text(result.estimator)
    how = f"by {method} ({name})" if method else f"with {name}"
    rank = f", with the rank limited to {result.rank}" if result.rank else ""
    found = [f"{what} estimated{where} {how}{rank}."]
    estimator = ESTIMATORS.get(result.estimator)
    if first.rho_fock is not None and estimator and not estimator.assumes_identical:
        found.append("That matrix is the part of the state in which the photons are identical.")
    return found


def _pooling(result: Result) -> list[str]:
    if len(used_parts(result)) < 2:
        return []
    if (groups := groups_of(result)) == 1:
        return ["The counts of the runs were fitted together."]
    text = f"The runs were fitted in {groups} groups, and the result is a weighted mean of those"
    if _estimators_may_differ(result):
        text += "; the estimator named is that of the group with the largest weight"
    return [f"{text}."]


def _estimators_may_differ(result: Result) -> bool:
    """Without a choice by the user, each group of runs has its own default."""
    return groups_of(result) > 1 and not (result.used and "estimator" in result.used.options)


def _chip_model(result: Result, run: Run) -> str:
    estimator = ESTIMATORS.get(result.estimator)
    if run.setup.schedule.kind.import_only:
        return "The matrices of the settings came with the counts, and were taken as exact."
    if estimator is None and not run.setup.schedule.kind.whole_chip:
        return ""
    has_matrices = bool(run.measurements) and all(m.transfer is not None for m in run.measurements)
    ignores_them = estimator is not None and not estimator.uses_transfers
    if has_matrices and ignores_them and _estimators_may_differ(result):
        return ""
    if ignores_them or not has_matrices:
        return "The analysis took the chip as ideal."
    if run.summary.kind == "imported":
        return "The analysis used the transfer matrices that came with the counts."
    if run.setup.bench.calibration is None:
        return "No calibration of the chip entered the analysis."
    return "The analysis used the calibrated transfer matrix of each configuration."


def _detector_model(result: Result, run: Run, n: Plain) -> str:
    if not (buckets := buckets_of(result, run)):
        return ""
    efficiencies = [n.formula(f"{bucket.efficiency:.3g}") for bucket in buckets]
    if len(set(efficiencies)) == 1:
        text = f"The efficiency of each bucket was taken as {efficiencies[0]}"
    else:
        text = f"The efficiencies of the buckets were taken as {listed(efficiencies)}"
    if run.setup.bench.calibration is not None and buckets == run.buckets:
        text += ", which includes the losses at the outputs of the chip"
    allowed = {
        "dark counts": any(bucket.dark_counts for bucket in buckets),
        "miscounting, by a readout matrix": any(bucket.readout for bucket in buckets),
    }
    if names := [name for name, is_allowed in allowed.items() if is_allowed]:
        return f"{text}. The analysis allowed for {listed(names)}."
    return f"{text}."


def _false_events(points: list[Result], n: Plain) -> list[str]:
    sources = [point.source for point in points if point.source is not None]
    shares = [source.accidental_share for source in sources]
    found = []
    if shares and all(share is not None and share <= MAX_ACCIDENTAL_SHARE for share in shares):
        found.append("Accidental coincidences were measured in a delayed window, and subtracted.")
    if all("crosstalk" in _variances(point) for point in points):
        found.append("Crosstalk between the detectors was subtracted.")
    corrected = [point.source for point in points if point.source and _lost_surplus(point)]
    if not any(point.raw or (point.source and point.source.kind) for point in points):
        return [*found, "No correction was made for surplus photons of the source."]
    if not corrected:
        return found
    kind = _SOURCES[str(corrected[0].kind)]
    text = f"False events from surplus photons were subtracted, as for {kind}"
    if len(corrected) < len(points):
        text += f", at {len(corrected):,} of the {len(points):,} points"
    elif len(points) == 1:
        source = corrected[0]
        share = plus_minus(100 * source.false_share, 100 * source.false_share_std)
        text += f"; they were {n.formula(f'({share}) %')} of the events"
    return [*found, f"{text}."]


def _lost_surplus(result: Result) -> bool:
    """Whether the events of surplus photons were taken out of what `result` reports."""
    if result.source is None or result.source.kind is None:
        return False
    in_rates = any("surplus_photons" in rate.budget for rate in result.rates or ())
    return result.raw is not None or in_rates


def _assumptions(result: Result) -> list[str]:
    found = []
    if result.buckets_only and not all(bucket.is_merged for bucket in result.buckets):
        found.append("Only the number of clicks in each bucket was used.")
    if result.common_rate:
        found.append("The rate of the source was taken as the same in all settings.")
    matters = result.undetermined or result.input_phases == "assumed"
    if matters and result.input_phases in _INPUT_PHASES:
        found.append(_INPUT_PHASES[result.input_phases])
    return found


def _errors(result: Result, n: Plain) -> list[str]:
    if result.click_patterns is not None:
        return []
    if not (variances := _variances(result)):
        has_errors = any(each.std is not None for each in quantities(result))
        return ["Uncertainties are one standard deviation."] if has_errors else [_NO_ERRORS]
    causes = listed([n.words(CURVE_CAUSES.get(cause, cause)) for cause in variances])
    found = [f"Uncertainties are one standard deviation, and include {causes}."]
    has_values = result.operators is not None or bool(result.expectations)
    if has_values and result.samples:
        found.append(f"They were propagated with {result.samples:,} Monte Carlo replicas.")
    is_scored = result.state_fidelity_lower is not None
    last = ["The uncertainty of the state fidelity is from a score test."] if is_scored else []
    if result.rho_hw is not None:
        what = f"the entries of {n.formula('rho_HW')}"
    else:
        what = "the expectation values" if has_values else "the state fidelity"
    return [*found, *_largest_cause(variances, what, n), *_not_included(variances), *last]


def _variances(result: Result) -> dict[str, float]:
    """Each cause's variance, summed over the values that the budget is for. None of them is 0."""
    budget = determined_part(result).error_budget or result.state_fidelity_budget or {}
    found = {cause: float(np.nansum(np.abs(stds) ** 2)) for cause, stds in budget.items()}
    return {cause: variance for cause, variance in found.items() if variance > 0}


def _largest_cause(variances: dict[str, float], what: str, n: Plain) -> list[str]:
    if len(variances) < 2:
        return []
    cause = max(variances, key=lambda each: variances[each])
    share = 100 * variances[cause] / sum(variances.values())
    percent = f"over {n.formula('99 %')}" if share > 99 else n.formula(f"{share:.0f} %")
    name = n.words(CURVE_CAUSES.get(cause, cause))
    return [f"The largest cause is {name}, with {percent} of the variance of {what}."]


def _not_included(variances: dict[str, float]) -> list[str]:
    parts = {"the chip": _CHIP_CAUSES, "the efficiencies": {"efficiencies"}}
    missing = [name for name, causes in parts.items() if not causes & variances.keys()]
    return [f"Errors of {' and of '.join(missing)} are not included."] if missing else []


def _scan_errors(scan: Scan, n: Plain) -> list[str]:
    curve = main_curve(scan)
    if curve is None or curve.fit is None:
        return ["No curve was fitted."]
    parameters = curve.fit.parameters
    causes = [c for c in CURVE_CAUSES if any(each.budget.get(c) for each in parameters.values())]
    main = next(iter(curve_quantities(scan, curve)))
    budget = parameters[main.key.removeprefix("scan_")].budget
    name = fit_name(curve.fit).replace("gaussian", "Gaussian").replace("lorentzian", "Lorentzian")
    return [
        f"{'An' if name[0] in 'aeiou' else 'A'} {name} was fitted to the {n.words(curve.name)} by "
        "weighted least squares.",
        "Uncertainties are one standard deviation, and include "
        f"{listed([n.words(CURVE_CAUSES[cause]) for cause in causes])}.",
        *_largest_cause({c: std**2 for c, std in budget.items() if std}, f"the {main.label}", n),
    ]
