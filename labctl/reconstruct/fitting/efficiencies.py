"""The detectors' efficiencies and their crosstalk, from a source whose state is not known."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from threadpoolctl import threadpool_limits

from labctl.physics import fock
from labctl.physics.detection import Bucket, Group, Leak, Ports, each_bucket, each_channel
from labctl.physics.fock import Array
from labctl.reconstruct.background.crosstalk import changed_leak, find_crosstalk, significant
from labctl.reconstruct.background.false_events import FalseEvents, find_false_events
from labctl.reconstruct.counts.clicks import tally
from labctl.reconstruct.counts.levels import Levels, Record
from labctl.reconstruct.counts.systematics import ChipErrors, Systematics
from labctl.reconstruct.fitting.adjustment import Adjustment, Posterior
from labctl.reconstruct.fitting.likelihood import pearson
from labctl.reconstruct.fitting.visible_model import VisibleFit, VisibleModel, is_affordable
from labctl.reconstruct.fitting.visible_slopes import BenchSlopes

# The width of the prior on the logarithm of an efficiency. It only fixes their common factor.
_SPREAD = 2.0
# What taking each click as a photon of its own may cost.
_ERROR_FROM_SINGLES = 0.02


@dataclass(frozen=True)
class Efficiencies:
    """`relative` has an array for each bucket, with a value for each channel or a single one.

    `std` has their relative errors, against their mean. `misfit` is the rms relative error of the
    counts beyond shot noise. `from_singles` is set if the state was too large to fit, and each
    click was taken as a photon of its own.
    """

    relative: list[Array]
    std: list[Array]
    crosstalk: list[Leak]
    misfit: float
    from_singles: bool


def fit_efficiencies(
    records: Sequence[Record],
    buckets: Sequence[Bucket],
    ports: Ports,
    photons: int,
    chip: ChipErrors | None = None,
) -> Efficiencies:
    """Fit the efficiencies together with the source's visible state.

    Each record is one setting of the chip with its transfer matrix. The state is a nuisance, but
    fitting it allows for two photons on one detector and for whatever the settings missed.
    """
    levels = Levels(records, buckets, ports, photons)
    transfers = np.array([record.transfer for record in records])

    def false_with(leaks: list[Leak]) -> FalseEvents:
        return find_false_events(levels, transfers, Systematics(crosstalk=leaks))

    false = false_with([])
    if any(bucket.is_merged for bucket in buckets):
        # Within merged light only the events over can place a leak. The second round knows which
        # of the accepted events the leaks have made themselves.
        for _ in range(2):
            false = false_with(find_crosstalk(levels, false.over_by_chance, false.events))
        return _fit(false, ports, chip)
    # On single outputs, the accepted events do that far better.
    rough = find_crosstalk(levels, false.over_by_chance, false.events, roughly=True)
    found = _fit(false_with(rough), ports, chip, choose_leaks=True)
    if rough:
        chosen = [changed_leak(leak, leak.chance, rough[0].std) for leak in found.crosstalk]
        found = _fit(false_with(chosen), ports, chip)
    return found


def _fit(
    false: FalseEvents, ports: Ports, chip: ChipErrors | None, choose_leaks: bool = False
) -> Efficiencies:
    """Surplus photons only change the state, and are left in."""
    records, buckets, photons = false.levels.settings, false.levels.buckets, false.levels.photons
    leaks = false.crosstalk
    if false.has_darks:
        buckets = [bucket.changed(dark_counts=0) for bucket in buckets]
    by_channel = false.levels.by_channel
    groups = _lossless((each_channel if by_channel else each_bucket)(buckets, ports))
    assert records[0].transfer is not None
    modes, outcomes = records[0].transfer.shape[1], fock.dimension(len(groups), photons)
    from_singles = not is_affordable(modes, photons, len(records), len(groups), outcomes)
    if from_singles:
        records, photons = [_as_singles(record, groups) for record in records], 1
    clicks, backgrounds = tally(records, groups, buckets, photons, by_channel), {}
    if not from_singles:
        merging = clicks.merging(false.levels)
        clicks = replace(clicks, false=clicks.false + false.events @ merging)
        backgrounds = {"crosstalk": np.array(false.leaks) @ merging} if leaks else {}
    with threadpool_limits(1):
        model = VisibleModel(clicks, efficiency_spread=_SPREAD)
        fit = model.fit()
        absorbed = model.absorbed(fit, np.random.default_rng(0))
        posterior = _adjusted(model, fit, chip, backgrounds)
    own = slice(model.size, len(fit.parameters))
    logarithms = fit.parameters[own] + posterior.step[own]
    errors = np.linalg.norm(posterior.root[own] - posterior.root[own].mean(axis=0), axis=1)
    if backgrounds:
        # The parameter of a leak is in its standard deviations.
        stds = np.array([leak.std for leak in leaks])
        steps = stds * posterior.step[-len(leaks) :]
        root = stds[:, None] * posterior.root[-len(leaks) :]
        leaks = [
            changed_leak(leak, leak.chance + step, float(np.linalg.norm(row)))
            for leak, step, row in zip(leaks, steps, root, strict=True)
        ]
        leaks = significant(leaks, root) if choose_leaks else leaks
    rows, dof, _ = pearson(clicks.counts, fit.expected, absorbed)
    errors = np.hypot(errors, _ERROR_FROM_SINGLES * from_singles)
    owners = [np.array([group.bucket for group in groups]) == b for b in range(len(buckets))]
    return Efficiencies(
        relative=[np.exp(logarithms[own]) for own in owners],
        std=[errors[own] for own in owners],
        crosstalk=leaks if backgrounds else [],
        misfit=float(np.sqrt(max(rows.sum() - dof, 0) / clicks.counts.sum())),
        from_singles=from_singles,
    )


def _adjusted(
    model: VisibleModel,
    fit: VisibleFit,
    chip: ChipErrors | None,
    backgrounds: dict[str, Array],
) -> Posterior:
    """The fit with the errors of the chip and of the crosstalk, whose parameters come last."""
    bench = BenchSlopes(model, fit, chip, backgrounds, faults=False)
    priors, scatter = dict.fromkeys(backgrounds, np.ones(1)), 0.0
    if bench.chip is not None:
        priors["chip"] = np.hypot(*bench.chip.shared_sizes)
        scatter = float(np.hypot(*bench.chip.scatter_rad))
    return Adjustment(model, fit, bench, scatter).solve(priors)


def _lossless(groups: list[Group]) -> list[Group]:
    """Each group as perfectly efficient, so that it loses only the light of those beside it."""
    ports = [group.ports for group in groups]
    found = []
    for group in groups:
        values = {"efficiency": 1 / ports.count(group.ports), "channels": None}
        found.append(replace(group, detectors=group.detectors.model_copy(update=values)))
    return found


def _as_singles(record: Record, groups: list[Group]) -> Record:
    """The record with every recorded photon as an event of its own."""
    histogram: Counter[tuple[int, ...]] = Counter()
    for outcome, events in record.histogram.items():
        for b, photons in enumerate(outcome):
            histogram[tuple(int(other == b) for other in range(len(outcome)))] += events * photons
    patterns: Counter[int] = Counter()
    for pattern, events in (record.patterns or {}).items():
        for group in groups:
            patterns[group.lowest_bit] += events * group.clicks(pattern)
    return record._replace(histogram=histogram, patterns=patterns)
