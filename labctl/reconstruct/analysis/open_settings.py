"""The analysis of any settings: it reports what they determine, and names what they do not."""

from dataclasses import replace
from typing import Any

import numpy as np

from labctl.errors import InputError, first_few
from labctl.physics import hw
from labctl.physics.density import from_real, to_real
from labctl.physics.fock import Array
from labctl.physics.physical_state import Metric, nearest_physical
from labctl.physics.pure_target import FIDELITY, SECTOR_OVERLAP, SECTOR_WEIGHT, Parties, PureTarget
from labctl.physics.state import State
from labctl.physics.threads import one_thread
from labctl.reconstruct.analysis.miscounting import misread_notes
from labctl.reconstruct.analysis.quantities import entry_errors, estimate_fields
from labctl.reconstruct.analysis.source_report import source_figures, source_warnings
from labctl.reconstruct.certificate.certifying import Certified, certified
from labctl.reconstruct.certificate.sector_state import physical_p_value, sector_state_rows
from labctl.reconstruct.data import Data, Options
from labctl.reconstruct.diagnosis.goodness_of_fit import assess_fit, bad_fit_warning
from labctl.reconstruct.errors import budget
from labctl.reconstruct.estimate import Estimate, Overlaps, Shift, Suspect, complex_values
from labctl.reconstruct.estimators.open_settings import Figures, OpenFit
from labctl.reconstruct.fitting.likelihood import THRESHOLD
from labctl.reconstruct.result import Fit, Raw, Result
from labctl.schedules import Schedule

ESTIMATOR = "visible-mle"
# A figure is determined if no state's open part can change it by more. Matrices that are rounded
# or calibrated leave every figure a little open, and what remains is in the error budget.
_MAX_BIAS = 0.05
# The same for an <L(k, l)>, where it is 1 if nothing is known. The built-in schedules amplify
# a chip's flaws up to 2^N times, and an entry of rho_HW has only about 1 / sqrt(M) of this.
_MAX_BIAS_OF_VALUE = 0.25
# The largest bias of a value counts as this many standard deviations, so that a 95 % interval holds
# for every state. A fidelity's lower bound is one-sided, and takes the whole bias as one.
_BIAS_IN_BARS = 2
# A sector with less of the fitted state than this has no events to normalise its fidelity by.
_MIN_SECTOR_WEIGHT = 1e-9
# Some settings fix entries of rho_HW exactly, and the search for a physical one then stalls. Each
# gets at least this share of the largest error, which is too little to show in an error bar.
_LEAST_ERROR = 0.02
# The rows of a target with parties: its three figures, and then the state in its main sector.
_FIGURES, _SECTOR_STATE = slice(3), slice(3, None)


def analyse_open_settings(
    data: Data,
    estimator: str | None,
    target: State | None,
    options: Options,
    parties: Parties | None = None,
) -> Result:
    """The result of a run whose matrices alone say what it measures. Arguments as `reconstruct`."""
    if (estimator or ESTIMATOR).lower() != ESTIMATOR or options.rank != "free":
        raise InputError(
            f"the {data.schedule.name} schedule can be analysed only with {ESTIMATOR}, and no rank"
        )
    buckets = data.buckets
    with one_thread():
        data = replace(data, target=PureTarget.of(target, parties)).with_false_events()
        fit = OpenFit(data, _target_rows(data.target), options)
        data, values, biases = _determined_values(data, fit)
        estimate, raw = _estimate_of(data, fit, values, biases, options)
        overlaps = _overlaps_of(data, fit, options)
        # The bounds need no replicas, and a sector's fidelity is given only within its test.
        with_bounds = replace(options, samples=options.samples or 1)
        certificate = Certified()
        if overlaps:
            certificate = certified(data.schedule, data.target, with_bounds, overlaps)
        fields = estimate_fields(data.schedule, estimate, target) | certificate.fields
        goodness, warnings = _judged(data, fit, estimate, certificate)

    schedule = data.schedule
    variances = budget.variances(schedule, estimate.causes if options.samples else {})
    if variances:
        fields["error_budget"] = budget.split(entry_errors(fields), variances)
    if raw is not None or certificate.raw:
        uncorrected = estimate_fields(schedule, raw, target) if raw else {}
        fields["raw"] = Raw.model_validate(uncorrected | certificate.raw)
    if not fit.converged:
        warnings.insert(0, "The fit did not converge, so this may not be the best estimate.")
    if overlaps is None and not len(schedule.observables):
        warnings.append("These settings determine nothing that labctl reports.")
    undetermined = _undetermined(data, target, fields)
    return Result(
        estimator=ESTIMATOR,
        converged=fit.converged,
        modes=schedule.modes,
        photons=schedule.photons,
        schedule=schedule.name,
        events=round(data.totals.sum()),
        buckets=buckets,
        samples=options.samples,
        seed=options.seed,
        efficiency_std=options.efficiency_std,
        buckets_only=options.buckets_only,
        common_rate=fit.has_common_rate,
        undetermined=undetermined,
        source=source_figures(data),
        fit=goodness,
        warnings=warnings + source_warnings(data, variances),
        notes=_notes(data, fit, options, target, undetermined) + certificate.notes,
        **fields,
    )


def _determined_values(data: Data, fit: OpenFit) -> tuple[Data, Figures, Array]:
    """`data` with a schedule of only the <L(k, l)> that are determined; their figures and biases.

    That schedule has the goal of a built-in one that measures the same. The figures are the real
    and then the imaginary parts.
    """
    schedule, modes = data.schedule, data.schedule.modes
    figures = fit.ratios(fit.observables, fit.trace)
    biases = fit.largest_biases(figures)
    is_known = biases.reshape(2, -1).max(axis=0) <= _MAX_BIAS_OF_VALUE
    if is_known.all():
        return replace(data, schedule=replace(schedule, goal="hw")), figures, biases
    independent = [k * modes + l for k, l in hw.independent_operators(modes)]
    kept = [i for i in independent if is_known[i]]
    narrowed = replace(
        schedule,
        goal="values" if kept else "state",
        observables=schedule.observables[kept],
        observable_names=tuple(schedule.observable_names[i] for i in kept),
    )
    parts = [*kept, *(modes**2 + i for i in kept)]
    return replace(data, schedule=narrowed), Figures(*(x[parts] for x in figures)), biases[parts]


def _estimate_of(
    data: Data, fit: OpenFit, figures: Figures, biases: Array, options: Options
) -> tuple[Estimate, Estimate | None]:
    """The values with all their errors; and without the correction for surplus photons, if any."""
    schedule, prediction = data.schedule, fit.prediction()
    if not len(figures.values):
        return Estimate(figures.values, prediction=prediction), None
    photons, rng = schedule.photons, np.random.default_rng(options.seed)
    causes = {
        "shot_noise": complex_values(Metric.from_covariance(figures.shot_covariance).moves),
        "schedule": _open_shifts(schedule, fit, figures, biases),
    }
    bench, per_unit = _bench_shifts(data, fit, figures, options, is_complex=True)
    bench["surplus_photons"] = budget.surplus_errors(data, per_unit)
    causes |= {cause: np.array([s.values for s in each]) for cause, each in bench.items() if each}
    values = free = complex_values(figures.values)
    spread = np.vstack(list(causes.values()))
    if schedule.gives_rho_hw:
        centre, moves = (to_real(hw.hermitian_state(each, photons)) for each in (free, spread))
        least = _LEAST_ERROR * np.linalg.norm(moves, axis=0).max()
        moves = np.vstack([moves, least * np.eye(len(centre))])
        physical = nearest_physical(centre, moves, options.samples, rng)
        values, replicas, errors = (hw.operator_values(x, photons) for x in physical[:3])
        prediction = replace(prediction, physicality_chi2=float(physical.pulls @ physical.pulls))
    else:
        errors = rng.normal(size=(options.samples, len(spread))) @ spread
        replicas = values + errors
    estimate = Estimate(
        values=values,
        replicas=replicas if options.samples else None,
        prediction=prediction,
        free=free,
        errors=errors if options.samples else None,
        causes=causes,
    )
    return estimate, budget.uncorrected(schedule, estimate, budget.surplus_left_in(data, per_unit))


def _open_shifts(schedule: Schedule, fit: OpenFit, figures: Figures, biases: Array) -> Array:
    """Shifts (any, K) that cover the `biases` of the values; or with a rho_HW, of its entries."""
    if not schedule.gives_rho_hw:
        return complex_values(np.diag(biases / _BIAS_IN_BARS))
    modes, photons = schedule.modes, schedule.photons
    to_entries = to_real(hw.hermitian_state(complex_values(np.eye(len(biases))), photons)).T
    sizes = fit.largest_biases(figures.combined(to_entries)) / _BIAS_IN_BARS
    moves = from_real(np.diag(sizes))
    moves -= np.trace(moves, axis1=1, axis2=2)[:, None, None] * np.eye(modes) / modes
    return hw.operator_values(moves, photons)


def _bench_shifts(
    data: Data, fit: OpenFit, figures: Figures, options: Options, is_complex: bool
) -> tuple[dict[str, list[Shift]], list[Shift]]:
    """The detectors' errors of the `figures` by cause, and their slopes by the surplus photons."""

    def estimate_of(values: Array) -> Estimate:
        return Estimate(complex_values(values) if is_complex else values)

    refits = budget.Refits(
        lambda changed, _: estimate_of(fit.refitted(figures, changed)),
        data,
        options,
        estimate_of(figures.values),
    )
    errors = {"efficiencies": refits.of_efficiencies(budget.efficiency_stds(data, options))}
    return errors | {"readout": refits.of_readout()}, refits.of_surplus()


def _target_rows(target: PureTarget | None) -> Array | None:
    """`PureTarget.rows`, with those of the main sector even if not entangled, and of its state."""
    if target is None or target.parties is None:
        return None if target is None else target.rows
    figures = [target.rows[FIDELITY], *target.sector_rows(target.main_sector)]
    return np.vstack([figures, sector_state_rows(target)])


def _overlaps_of(data: Data, fit: OpenFit, options: Options) -> Overlaps | None:
    """The target's figures with every cause of their error, or None if none is determined."""
    if fit.target is None:
        return None
    located = fit.target[_FIGURES]
    figures = fit.ratios(located, fit.trace)
    biases = fit.largest_biases(figures)
    known, open_moves, is_absolute = biases <= _MAX_BIAS, np.diag(biases), False
    if len(known) > 1:
        known[1:] = False
    if len(known) > 1 and (sector := _sector_figures(fit, located[1:])) is not None:
        in_sector, open_moves[1:, 1:], is_absolute = sector
        figures = Figures(
            *(np.concatenate([x[:1], y]) for x, y in zip(figures, in_sector, strict=True))
        )
        known[1:] = True
    if not known.any():
        return None
    bench, per_unit = _bench_shifts(data, fit, figures, options, is_complex=False)
    bench["surplus_photons"] = budget.surplus_errors(data, per_unit, lambda each: [Shift(each)])
    causes = {cause: np.array([s.values for s in each]) for cause, each in bench.items() if each}
    return Overlaps(
        figures.values,
        *fit.by_counts(figures),
        causes | {"schedule": open_moves},
        known,
        per_unit,
        has_sector_weight=is_absolute,
        left_in=budget.surplus_left_in(data, per_unit),
    )


def _sector_figures(fit: OpenFit, located: Array) -> tuple[Figures, Array, bool] | None:
    """The sector's overlap and weight, if their ratio is determined; they are `located` as given.

    Both are shares of the whole state if that is determined, which the last value says. Otherwise
    they are shares of the accepted events, or else of the sector itself. The array has the shifts
    (2, 2) from the open part of the state: one moves only the ratio, and the other keeps it.
    """
    overlap, weight = SECTOR_OVERLAP - 1, SECTOR_WEIGHT - 1
    if fit.mean_of(located[weight]) < _MIN_SECTOR_WEIGHT:
        return None
    ratio = fit.ratios(located[overlap, None], located[weight])
    (of_ratio,) = fit.largest_biases(ratio)
    if of_ratio > _MAX_BIAS:
        return None
    for whole in (fit.trace, fit.accepted, located[weight]):
        figures = fit.ratios(located, whole)
        share, of_weight = figures.values[weight], fit.largest_biases(figures)[weight]
        if of_weight <= _MAX_BIAS * share:
            break
    moves = np.array([[of_ratio * share, 0], [ratio.values[0] * of_weight, of_weight]])
    return figures, moves, whole is fit.trace


def _undetermined(data: Data, target: State | None, fields: dict[str, Any]) -> list[str]:
    """The names of what was asked for, and is not among the result's `fields`."""
    names = [name for name in ("rho_hw", "operators") if name not in fields]
    if target is not None and "state_fidelity" not in fields:
        names.append("state_fidelity")
    if data.target is not None and data.target.parties is not None:
        found = fields.get("entanglement")
        parts = {"modes": "mode_entanglement", "sector": "sector_fidelity"}
        parts["sector_weight"] = "sector_weight"
        names += [name for part, name in parts.items() if getattr(found, part, None) is None]
    return names


def _judged(
    data: Data, fit: OpenFit, estimate: Estimate, certificate: Certified
) -> tuple[Fit, list[str]]:
    """The goodness of fit, with the test that the sector's state is physical; and any warning."""
    assert estimate.prediction is not None
    found, cause = assess_fit(data, estimate.prediction), _likely_causes(fit)
    of_sector = 1.0 if fit.target is None else physical_p_value(fit, fit.target[_SECTOR_STATE])
    if not found.good:
        warning = bad_fit_warning(found, cause)
    elif of_sector < THRESHOLD:
        warning = (
            "Bad fit: no physical state of the sector explains these counts, and the error bars do "
            f"not cover that. Likeliest cause: {cause.finding}."
        )
    else:
        warning = certificate.misfit or ""
    update: dict[str, Any] = {"physical_p_value": min(found.physical_p_value, of_sector)}
    if warning:
        update |= {"good": False, "cause": cause.cause}
    return found.model_copy(update=update), [warning] if warning else []


def _likely_causes(fit: OpenFit) -> Suspect:
    rate = ", or the source's rate was not steady" if fit.has_common_rate else ""
    return Suspect(
        "unknown",
        "the settings were not exactly those of their matrices, or the detectors' efficiencies "
        f"are not as stated (--efficiency){rate}",
    )


def _notes(
    data: Data, fit: OpenFit, options: Options, target: State | None, undetermined: list[str]
) -> list[str]:
    schedule = data.schedule
    exact = "matrices" if options.efficiency_std else "matrices and the efficiencies"
    notes = [f"Error bars are one standard deviation. They take the {exact} as exact."]
    if any(bucket.readout and bucket.readout_std is None for bucket in data.buckets):
        notes[0] += " They leave out errors of the readout (give `readout_std`)."
    notes += misread_notes(data)
    if fit.has_common_rate:
        exposures = "for the `seconds` of the table"
        if schedule.seconds is None:
            exposures = "equally long. If they were not, add a column `seconds` to the table"
        notes.append(
            "The settings are taken to share one steady rate, and to have been counted "
            f"{exposures}. A drift of the source biases the result."
        )
    else:
        notes.append("Each setting is normalised by its own events, so the rate may have varied.")
    if not fit.is_lit.all():
        notes.append(
            f"No matrix sees the modes {np.flatnonzero(~fit.is_lit).tolist()}, so they are taken "
            "as empty, as [preparation] says."
        )
    if len(fit.unwatched):
        listed = first_few([f"({','.join(map(str, each))})" for each in fit.unwatched.tolist()], 6)
        notes.append(
            f"No row of the table has the outcomes {listed}, so they are taken as not watched. If "
            "one was watched and never occurred, list it with a count of 0."
        )
    if not hw.has_reduced_state(schedule.modes, schedule.photons):
        notes.append(
            f"There is no rho_HW, because N = {schedule.photons} and M = {schedule.modes} share a "
            "factor: the <L(k,l)> are then not those of an M x M matrix."
        )
    if schedule.goal == "values":
        notes.append(
            f"These settings determine {len(schedule.observables)} of the "
            f"{len(hw.independent_operators(schedule.modes))} independent <L(k,l)>."
        )
    if "state_fidelity" in undetermined:
        notes.append(_why_no_fidelity(data, fit))
    return notes


def _why_no_fidelity(data: Data, fit: OpenFit) -> str:
    if fit.target is None:
        return "There is no state fidelity: the target is mixed, or the run is too large for one."
    said = "These settings do not determine the state fidelity, for photons that may differ."
    if data.target is not None and data.target.parties is None and data.target.photons > 1:
        said += " For local settings, give `parties` to get the fidelity within their sector."
    return said
