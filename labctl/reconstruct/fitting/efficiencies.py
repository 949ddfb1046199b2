"""Fitting the detectors' efficiencies and crosstalk, with a source whose state is not known."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from labctl.physics import fock
from labctl.physics.detection import Bucket, Group, Leak, Ports, each_bucket, each_channel
from labctl.physics.fock import Array
from labctl.physics.threads import one_thread
from labctl.reconstruct.background.crosstalk import changed_leak, find_crosstalk, significant_leaks
from labctl.reconstruct.background.false_events import FalseEvents, find_false_events
from labctl.reconstruct.counts.clicks import tally
from labctl.reconstruct.counts.levels import Levels, Record
from labctl.reconstruct.counts.systematics import ChipErrors, Systematics
from labctl.reconstruct.fitting.adjustment import Adjustment
from labctl.reconstruct.fitting.bench_slopes import BenchSlopes
from labctl.reconstruct.fitting.likelihood import pearson
from labctl.reconstruct.fitting.visible_model import VisibleModel
from labctl.reconstruct.fitting.visible_rows import whole_rows
from labctl.reconstruct.fitting.visible_size import can_fit_whole

# The width of the prior on the logarithm of an efficiency. It only fixes their common factor.
_LOG_EFFICIENCY_PRIOR_STD = 2.0
# The relative error that is allowed for fitting singles, which ignores photons that collide.
_ERROR_FROM_SINGLES = 0.02


@dataclass(frozen=True)
class Efficiencies:
    """The detectors' fitted efficiencies, up to a common factor.

    Attributes:
        relative: An array for each bucket, with a value for each channel or a single one.
        std: The relative errors of those values, against their mean.
        misfit: The rms relative error of the counts, beyond shot noise.
        from_singles: Whether the state was too large to fit, so that each click was taken as a
            one-photon event.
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
    """Fit the efficiencies and the crosstalk together with the source's visible state.

    The state is a nuisance parameter, but fitting it allows for two photons on one detector and for
    whatever the settings missed.

    Args:
        records: One for each setting of the chip, with its transfer matrix.
        buckets, ports: The detectors, and the chip outputs that feed each bucket.
        photons: N, the clicks in an accepted event.
        chip: The errors of the chip's calibration, if they are known.
    """
    levels = Levels(records, buckets, ports, photons)
    transfers = np.array([record.transfer for record in records])

    def false_with(leaks: list[Leak]) -> FalseEvents:
        return find_false_events(levels, transfers, Systematics(crosstalk=leaks))

    false = false_with([])
    if any(bucket.is_merged for bucket in buckets):
        # Within merged light only the over events can locate a leak. The second round knows which
        # of the accepted events the leaks have made themselves.
        for _ in range(2):
            false = false_with(find_crosstalk(levels, false.over_by_chance, false.events))
        return _fit(false, ports, chip)
    # With detectors on single outputs, the fit of the accepted events locates leaks far better.
    rough = find_crosstalk(levels, false.over_by_chance, false.events, roughly=True)
    found = _fit(false_with(rough), ports, chip, choose_leaks=True)
    if rough:
        chosen = [changed_leak(leak, leak.chance, rough[0].std) for leak in found.crosstalk]
        found = _fit(false_with(chosen), ports, chip)
    return found


def _fit(
    false: FalseEvents, ports: Ports, chip: ChipErrors | None, choose_leaks: bool = False
) -> Efficiencies:
    """One fit with that background. Surplus photons only change the state, and are left in.

    With `choose_leaks`, only the significant leaks are returned.
    """
    records, buckets, photons = false.levels.settings, false.levels.buckets, false.levels.photons
    leaks = false.crosstalk
    if false.has_darks:
        buckets = [bucket.changed(dark_counts=0) for bucket in buckets]
    by_channel = false.levels.by_channel
    groups = _lossless((each_channel if by_channel else each_bucket)(buckets, ports))
    assert records[0].transfer is not None
    modes = records[0].transfer.shape[1]
    outcomes = fock.dimension(len(groups), photons)
    from_singles = not can_fit_whole(modes, photons, len(records), outcomes)
    if from_singles:
        records = _as_singles(false.levels)
        photons = 1
    clicks = tally(records, groups, buckets, photons, by_channel)
    backgrounds = {}
    if not from_singles:
        clicks = false.added_to(clicks)
        backgrounds = {k: v for k, v in false.uncertain_in(clicks).items() if k == "crosstalk"}
    with one_thread():
        model = VisibleModel(
            clicks, whole_rows(clicks), efficiency_spread=_LOG_EFFICIENCY_PRIOR_STD
        )
        fit = model.fit()
        fitted_variance = fit.fitted_variance(np.random.default_rng(0))
        # The parameters of the crosstalk come last in the posterior.
        bench = BenchSlopes(clicks, fit, chip, backgrounds, False, model.completed(fit, None))
        posterior = Adjustment(model, fit, bench).solve(bench.priors())
    own = slice(len(fit.parameters) - len(groups), len(fit.parameters))
    logarithms = fit.parameters[own] + posterior.step[own]
    errors = np.linalg.norm(posterior.root[own] - posterior.root[own].mean(axis=0), axis=1)
    if backgrounds:
        # The parameter of a leak is in units of its standard deviation.
        stds = np.array([leak.std for leak in leaks])
        steps = stds * posterior.step[-len(leaks) :]
        root = stds[:, None] * posterior.root[-len(leaks) :]
        leaks = [
            changed_leak(leak, leak.chance + step, float(np.linalg.norm(row)))
            for leak, step, row in zip(leaks, steps, root, strict=True)
        ]
        if choose_leaks:
            leaks = significant_leaks(leaks, root)
    rows, dof, _ = pearson(clicks.counts, fit.at.counts, fitted_variance)
    if from_singles:
        errors = np.hypot(errors, _ERROR_FROM_SINGLES)
    owners = [np.array([group.bucket for group in groups]) == b for b in range(len(buckets))]
    return Efficiencies(
        relative=[np.exp(logarithms[own]) for own in owners],
        std=[errors[own] for own in owners],
        crosstalk=leaks if backgrounds else [],
        misfit=float(np.sqrt(max(rows.sum() - dof, 0) / clicks.counts.sum())),
        from_singles=from_singles,
    )


def _lossless(groups: list[Group]) -> list[Group]:
    """Each group as perfectly efficient, apart from sharing its light with others on its ports."""
    ports = [group.ports for group in groups]
    found = []
    for group in groups:
        values = {"efficiency": 1 / ports.count(group.ports), "channels": None}
        found.append(replace(group, detectors=group.detectors.model_copy(update=values)))
    return found


def _as_singles(levels: Levels) -> list[Record]:
    """The records, with every recorded photon as an event of its own."""
    alone = np.eye(len(levels.buckets), dtype=int).tolist()
    records = []
    for setting, clicks in zip(levels.settings, levels.clicks.tolist(), strict=True):
        histogram: Counter[tuple[int, ...]] = Counter()
        patterns: Counter[int] = Counter()
        for recorder, events in zip(levels.recorders, clicks, strict=True):
            histogram[tuple(alone[recorder.bucket])] += events
            patterns[recorder.lowest_bit] += events
        records.append(setting._replace(histogram=histogram, patterns=patterns))
    return records
