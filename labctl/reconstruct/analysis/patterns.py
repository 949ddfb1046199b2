"""The click patterns of the unitaries schedule, beside those that the calibration predicts."""

from collections.abc import Sequence

import numpy as np

from labctl.errors import InputError, first_few
from labctl.physics.detection import effects_of
from labctl.physics.fock import Array
from labctl.physics.interference import arrival_chances
from labctl.reconstruct.analysis.rates import Sorted, corrected_rates, pattern_name, sort_clicks
from labctl.reconstruct.analysis.source_report import source_figures
from labctl.reconstruct.counts.clicks import Clicks
from labctl.reconstruct.data import Data, Options
from labctl.reconstruct.fitting.likelihood import THRESHOLD, pearson
from labctl.reconstruct.result import ClickPatterns, Disagreement, Fit, Result, UnitaryResult

ESTIMATOR = "prediction"
# A prediction is bad if its total variation distance exceeds that of shot noise by this much.
# Significance alone would flag every long run, since no calibration is exact.
TOLERATED_DISTANCE = 0.03
# The visibilities among which the best is chosen. Their step is far under the tolerated distance.
_VISIBILITIES = np.linspace(0, 1, 201)
_CORRECTED_SHARES = (
    "The measured shares are corrected for the detectors. Their error bars hold shot noise and "
    "the correction for surplus photons, but not the errors of the efficiencies."
)
_SHARES_OF_CLICKS = (
    "A click detector counts two photons as one, so the shares are among the events with a click "
    "for each photon."
)
# These do not hold for the rates.
NOTES_ON_SHARES = (_CORRECTED_SHARES, _SHARES_OF_CLICKS)


def require_no_estimator(estimator: str | None, rank: int | str = "free") -> None:
    """Refuse the options of a reconstruction."""
    if (estimator or ESTIMATOR).lower() != ESTIMATOR or rank != "free":
        raise InputError("the unitaries schedule reconstructs no state, so it takes no estimator")


def compare_patterns(
    data: Data, fed: Sequence[int], visibility: float | None, options: Options
) -> Result:
    """Compare each unitary's click patterns with their prediction. Nothing is fitted.

    The prediction is true events * normalised(response @ arrival probabilities) + false events. The
    distances are total variation distances, sum |p - q| / 2.

    Args:
        data: A run of the unitaries schedule.
        fed: The number of photons in each input.
        visibility: Their Hong-Ou-Mandel visibility, or None for identical photons.
        options: Only `buckets_only` has an effect.
    """
    if not data.records:
        raise InputError("no unitary has been measured yet")
    schedule, buckets = data.schedule, data.buckets
    found = sort_clicks(data, options)
    data, clicks = found.data, found.clicks
    assumed_visibility = 1.0 if visibility is None else visibility
    false = np.maximum(found.false_counts(), 0)
    true = np.maximum(clicks.counts - false, 0).sum(axis=1, keepdims=True)
    predicted = true * _shares(_recorded(clicks, fed, assumed_visibility)) + false

    def summed(by_setting: Array) -> Array:
        by_unitary = np.zeros((len(schedule), by_setting.shape[1]))
        np.add.at(by_unitary, clicks.configurations, by_setting)
        return by_unitary

    taken = np.unique(clicks.configurations)
    counted, predicted, false = (summed(each)[taken] for each in (clicks.counts, predicted, false))
    ideal = _ideal(data, clicks, taken, fed, assumed_visibility)
    detection = found.detection()
    measured, stds = _corrected(counted, false, detection)
    surplus_std = summed(_error_of_surplus(found))[taken]
    less, more = (_corrected(counted, false + sign * surplus_std, detection)[0] for sign in (-1, 1))
    stds = np.hypot(stds, np.maximum(np.abs(less - measured), np.abs(more - measured)))
    distances = np.abs(_shares(counted) - _shares(predicted)).sum(axis=1) / 2
    noise = _distance_from_noise(predicted)
    unitaries = [
        UnitaryResult(
            unitary=int(number),
            counted=counted[i].round().astype(int).tolist(),
            predicted=predicted[i].round(3).tolist(),
            measured=measured[i].tolist(),
            measured_std=stds[i].tolist(),
            ideal=ideal[i].tolist(),
            distance=distances[i],
            distance_from_noise=noise[i],
            distance_to_ideal=np.abs(measured[i] - ideal[i]).sum() / 2,
        )
        for i, number in enumerate(taken)
    ]
    far = [each for each in unitaries if _is_far(each)]
    fit = _fit(data, taken, counted, predicted, is_good=not far)
    outputs = [group.ports for group in clicks.groups] if clicks.by_group else data.ports
    return Result(
        estimator=ESTIMATOR,
        converged=True,
        modes=schedule.modes,
        photons=schedule.photons,
        schedule=schedule.name,
        events=round(data.totals.sum()),
        buckets=buckets,
        samples=0,
        seed=options.seed,
        efficiency_std=0.0,
        buckets_only=options.buckets_only,
        click_patterns=ClickPatterns(
            outputs=[list(ports) for ports in outputs],
            patterns=clicks.outcomes.tolist(),
            visibility=assumed_visibility,
            unitaries=unitaries,
        ),
        rates=corrected_rates(found, options),
        source=source_figures(data),
        fit=fit,
        warnings=[_bad_fit(far, visibility)] if far else [],
        notes=_notes(found, visibility),
    )


def best_visibility(data: Data, fed: Sequence[int], options: Options) -> float:
    """The visibility whose prediction is nearest to the counts, in total variation distance.

    A pattern's chance is a polynomial of degree N in sqrt(visibility), so N + 1 values give it all.
    """
    found = sort_clicks(data, options)
    clicks, nodes = found.clicks, np.linspace(0, 1, data.schedule.photons + 1)
    at_nodes = np.array([_recorded(clicks, fed, overlap**2) for overlap in nodes])
    weights = np.vander(np.sqrt(_VISIBILITIES), len(nodes)) @ np.linalg.inv(np.vander(nodes))
    true = np.maximum(clicks.counts - found.false_counts(), 0)
    totals = true.sum(axis=1, keepdims=True)
    distances = [
        np.abs(true - totals * _shares(np.tensordot(each, at_nodes, 1))).sum() for each in weights
    ]
    return float(_VISIBILITIES[np.argmin(distances)])


def interference_depths(
    data: Data, fed: Sequence[int], options: Options
) -> dict[tuple[int, str], float]:
    """|1 - P(identical photons) / P(distinguishable ones)|, by unitary and name of the pattern.

    That is the visibility of a perfect source's dip. It is given only for two photons, since a
    delay of one among more leaves the others interfering.
    """
    if data.schedule.photons != 2:
        return {}
    clicks = sort_clicks(data, options).clicks
    alike, apart = (_recorded(clicks, fed, visibility) for visibility in (1, 0))
    depths = np.abs(1 - alike / np.maximum(apart, 1e-300))
    return {
        (int(unitary), pattern_name(pattern)): float(depth)
        for unitary, row in zip(clicks.configurations, depths, strict=True)
        for pattern, depth in zip(clicks.outcomes, row, strict=True)
    }


def _recorded(clicks: Clicks, fed: Sequence[int], visibility: float) -> Array:
    """The chance (settings, patterns) of each pattern, with the detectors as they are."""
    chances = np.array([arrival_chances(each, fed, visibility) for each in clicks.effects])
    return np.asarray(chances @ clicks.response.T)


def _error_of_surplus(found: Sorted) -> Array:
    """One standard deviation of the events that were taken out as those of surplus photons."""
    noise, rest = found.surplus_errors()
    if found.data.systematics.source_kind is None:
        return 0 * rest
    return np.asarray(np.copysign(np.hypot(noise, rest), noise + rest))


def _shares(rows: Array) -> Array:
    return np.asarray(rows / np.maximum(rows.sum(axis=1, keepdims=True), 1e-300))


def _ideal(
    data: Data, clicks: Clicks, taken: Array, fed: Sequence[int], visibility: float
) -> Array:
    """The shares (unitaries, patterns) on a perfect chip, among the recordable patterns."""
    schedule = data.schedule
    transfers = np.zeros((len(taken), *clicks.transfers.shape[1:]), dtype=complex)
    watched = sorted(port for ports in data.ports for port in ports)
    transfers[:, watched[: schedule.modes]] = schedule.unitaries()[taken]
    effects = effects_of(transfers, [group.ports for group in clicks.groups])
    chances = np.array([arrival_chances(each, fed, visibility) for each in effects])
    recorded = chances @ (clicks.response > 0).T
    return _shares(recorded * (recorded > 1e-14))


def _corrected(counted: Array, false: Array, detection: Array) -> tuple[Array, Array]:
    """The shares (unitaries, patterns) corrected for the detectors, and their shot noise.

    With a pattern's chance e of `detection`, its weight is w = (counted - false) / e, with the
    Poisson variance v = counted / e^2. The share s = w / sum w then has, to first order,

        std = sqrt((1 - s)^2 v + s^2 (sum v - v)) / sum w.
    """
    weights = np.maximum(counted - false, 0) / detection
    shares, variances = _shares(weights), np.maximum(counted, 1) / detection**2
    others = variances.sum(axis=1, keepdims=True) - variances
    spread = np.sqrt((1 - shares) ** 2 * variances + shares**2 * others)
    return shares, np.minimum(spread / np.maximum(weights.sum(axis=1, keepdims=True), 1e-9), 1)


def _distance_from_noise(predicted: Array) -> Array:
    """The mean total variation distance (unitaries,) that shot noise alone gives.

    A count of mean m and share p has E|n - m| = sqrt(2 m (1 - p) / pi), or 2 m if it is rare.
    """
    events = np.maximum(predicted.sum(axis=1), 1)
    deviations = np.minimum(
        np.sqrt(2 / np.pi * predicted * (1 - _shares(predicted))), 2 * predicted
    )
    return np.asarray(deviations.sum(axis=1) / (2 * events))


def _is_far(found: UnitaryResult) -> bool:
    """Whether the misfit is both large and significant, at a level that allows for many tests."""
    counted, predicted = np.array([found.counted]), np.array([found.predicted])
    is_significant = pearson(counted, predicted, 0 * predicted)[2] < THRESHOLD / 100
    return is_significant and found.distance > found.distance_from_noise + TOLERATED_DISTANCE


def _fit(data: Data, taken: Array, counted: Array, predicted: Array, is_good: bool) -> Fit:
    rows, dof, p_value = pearson(counted, predicted, 0 * predicted)
    events, outcomes = max(counted.sum(), 1), counted.shape[1]
    return Fit(
        good=is_good,
        cause=None if is_good else "unknown",
        chi2=rows.sum(),
        dof=dof,
        p_value=p_value,
        physical_p_value=1.0,
        misfit=np.sqrt(max(rows.sum() - dof, 0) / events) / outcomes,
        surplus=data.surplus / events,
        worst=[
            Disagreement(configuration=data.schedule.describe(int(taken[i])), chi2=rows[i])
            for i in np.argsort(-rows, kind="stable")[:5]
        ],
    )


def _bad_fit(far: list[UnitaryResult], visibility: float | None) -> str:
    named = first_few([f"{each.distance:.3f} for unitary {each.unitary}" for each in far])
    advice = "Check the calibration and the wiring"
    if visibility is None:
        advice += ", and give the photons' `visibility` in the experiment file"
    return f"Bad fit: the counts are far from the prediction, by a distance of {named}. {advice}."


def _notes(found: Sorted, visibility: float | None) -> list[str]:
    data, clicks = found.data, found.clicks
    notes = [_CORRECTED_SHARES]
    if visibility is None and data.schedule.photons > 1:
        notes.append("No visibility is known, so the photons are taken as identical.")
    if len(clicks.outcomes) < clicks.response.shape[1] and clicks.by_group:
        notes.append(_SHARES_OF_CLICKS)
    if data.false_events is not None and not found.can_correct:
        notes.append("There are too many channels to take surplus photons out of the patterns.")
    return notes + found.notes
