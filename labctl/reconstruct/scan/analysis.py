"""A whole scan: each point is analysed as a run of its own, and then the curves are fitted."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

from labctl.errors import InputError
from labctl.physics.state import State
from labctl.reconstruct.analysis.patterns import best_visibility, interference_depths
from labctl.reconstruct.analysis.rates import corrected_rates, sort_clicks
from labctl.reconstruct.analysis.run import RunFacts, analyse_run
from labctl.reconstruct.curves import Curve
from labctl.reconstruct.data import Data, Options
from labctl.reconstruct.result import Result, Scan, ScanPoint
from labctl.reconstruct.scan import common_surplus
from labctl.reconstruct.scan.fitting import fit_curve
from labctl.reconstruct.scan.series import RATE_UNIT, Series, series_of
from labctl.reconstruct.scan.verdict import Remarks, joint_fit, named_points
from labctl.scan_table import ScanTable

# What a scan's result takes from that of its first point.
_COMMON_FIELDS = (
    "run",
    "kind",
    "estimator",
    "modes",
    "photons",
    "schedule",
    "buckets",
    "samples",
    "seed",
    "efficiency_std",
    "buckets_only",
    "input_phases",
    "precision_goal",
)
_OWN_VISIBILITY = (
    "The knob may change the photons' overlap. So where the counts do not fit the visibility that "
    "was stated or calibrated, they are compared with the visibility that fits them best."
)


@dataclass(frozen=True)
class PointCounts:
    """The point `index` of a scan, at the read-back `position`, as `analyse_run` takes it."""

    index: int
    position: float
    data: Data
    facts: RunFacts
    target: State | None


def analyse_scan(
    points: Callable[[], Iterable[PointCounts]],
    table: ScanTable,
    unit: str,
    facts: RunFacts,
    estimator: str | None,
    options: Options,
) -> Result:
    """The result of a scan. It holds the counts of only one point at a time.

    Args:
        points: Gives those that have counts. It is called twice.
        table, unit: The experiment's [scan], and the unit of its values.
        facts: Those of the whole run.
        estimator, options: As for `analyse_run`.
    """
    results: list[ScanPoint] = []
    failures: dict[int, InputError] = {}
    remarks, events, depths = Remarks(), 0, None
    surplus, is_blind = common_surplus.common_surplus(_surveyed(points(), table, options))
    for counts in points():
        known = replace(counts.data.systematics, shared_surplus=surplus, is_blind=is_blind)
        counts = replace(counts, data=replace(counts.data, systematics=known))
        events += round(counts.data.totals.sum())
        try:
            results.append(_analyse_point(counts, table, estimator, options))
        except InputError as error:
            failures[counts.index] = error
            continue
        remarks.add(results[-1], counts.facts.warnings)
        if depths is None and table.actuator and counts.data.schedule.kind.whole_chip:
            depths = interference_depths(counts.data, counts.facts.fed_photons, options)
    if not results:
        raise next(iter(failures.values()), InputError("no point has been measured yet"))

    options.progress("fitting the curves", 0, 0)
    first, fit = results[0], joint_fit(results)
    # Without a kind of source, the error from surplus photons is their whole effect.
    has_own_surplus = surplus is None and first.source is not None and first.source.kind is not None
    series = series_of(
        results, ["shot_noise", "surplus_photons"] if has_own_surplus else ["shot_noise"]
    )
    curves = [_curve(each, table, first.photons, depths or {}) for each in series]
    curves.sort(key=_rank)
    warnings, notes = remarks.summed(fit.good, len(results))
    if failures:
        cause = next(iter(failures.values()))
        warnings.append(f"There is no result at {named_points(list(failures))}: {cause}.")
    precisions = [point.precision for point in results if point.precision is not None]
    return Result(
        **{name: getattr(first, name) for name in _COMMON_FIELDS},
        converged=all(point.converged for point in results),
        events=events,
        precision=max(precisions, default=None),
        scan=Scan(knob=table.knob, unit=unit, values=table.values, points=results, curves=curves),
        fit=fit,
        warnings=[*_curve_warnings(curves, table), *warnings, *facts.warnings],
        notes=notes if surplus is None else [*notes, common_surplus.NOTE],
    )


def _surveyed(
    points: Iterable[PointCounts], table: ScanTable, options: Options
) -> Iterator[tuple[float, Data]]:
    for counts in points:
        options.progress("surveying the source", counts.index, len(table.values))
        yield counts.position, counts.data


def _analyse_point(
    counts: PointCounts, table: ScanTable, estimator: str | None, options: Options
) -> ScanPoint:
    def of_the_scan(*_: object) -> None:
        options.progress("analysing the points", counts.index, len(table.values))

    of_the_scan()
    data, facts, own = counts.data, counts.facts, replace(options, progress=of_the_scan)
    result = analyse_run(data, facts, estimator, counts.target, own)
    if result.click_patterns is None:
        rates = corrected_rates(sort_clicks(data, options), options)
        result = result.model_copy(update={"rates": rates})
    elif table.actuator is not None and not result.fit.good:
        visibility = best_visibility(data, facts.fed_photons, options)
        result = analyse_run(data, replace(facts, visibility=visibility), estimator, None, own)
        result = result.model_copy(update={"notes": [*result.notes, _OWN_VISIBILITY]})
    place = {
        "point": counts.index,
        "value": table.values[counts.index],
        "position": counts.position,
    }
    # Leaving out the fitted counts keeps a long scan's record small.
    fit = result.fit.model_copy(update={"expected": []})
    return ScanPoint.model_validate(dict(result) | place | {"fit": fit})


def _curve(
    series: Series, table: ScanTable, photons: int, depths: dict[tuple[int, str], float]
) -> Curve:
    fit = fit_curve(series, table, photons)
    if fit is not None and fit.model != "fringe" and series.pattern in depths:
        fit = fit.model_copy(update={"ideal_visibility": depths[series.pattern]})
    x, y, std = (each.tolist() for each in (series.x, series.y, series.std))
    return Curve(
        name=series.name, unit=series.unit, points=series.points, x=x, y=y, std=std, fit=fit
    )


def _rank(curve: Curve) -> tuple[bool, bool, bool]:
    """Figures go before rates, fitted curves before others, and a rate's dip before its peaks."""
    is_rate = curve.unit == RATE_UNIT
    return (
        is_rate,
        curve.fit is None,
        is_rate and curve.fit is not None and curve.fit.model == "peak",
    )


def _curve_warnings(curves: Sequence[Curve], table: ScanTable) -> list[str]:
    fit = curves[0].fit if curves else None
    if fit is None and table.fit in ("dip", "fringe"):
        return [
            f"No {table.fit} is fitted, since none stands out from the noise within the scan. It "
            "needs several points across it, and a range that reaches past it on both sides."
        ]
    if fit is None or fit.good:
        return []
    return [
        f"Bad curve: the {fit.model} does not explain the {curves[0].name} (chi-squared "
        f"{fit.chi2:.0f} for {fit.dof} degrees of freedom). Its errors are widened for the "
        "scatter, but do not cover a wrong shape or a drift. Against a drift of the source, use "
        "`shuffle = true` and several `passes`."
    ]
