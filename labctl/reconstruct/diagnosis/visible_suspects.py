"""Trying each fault that the bench could have on the residuals of a visible-state fit."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from labctl.physics.detection import Group
from labctl.physics.fock import Array
from labctl.reconstruct.counts.levels import Levels
from labctl.reconstruct.diagnosis.click_checks import (
    MEASURE_AGAIN,
    bucket_name,
    efficiency_suspect,
    swapped_channels,
)
from labctl.reconstruct.estimate import Suspect
from labctl.reconstruct.fitting.adjustment import Adjustment, Posterior

# A fault may have any of these sizes, in radians or as a relative change.
_SIZES = np.geomspace(1, 0.003, 6)
# A swap, or merged light, is there or not. Only a sizeable part of it counts.
_MOSTLY = 0.3
# A change of the chip is harmless if allowing for it moves no value by more error bars than this.
_HARMLESS_BARS = 1.0


@dataclass(frozen=True)
class _Trial:
    """The `evidence` and `gain` of a `Suspect`, and the fitted `amounts` of its columns.

    The squares of the `doubts` (any, columns) add up to the variance of those amounts.
    """

    evidence: float
    gain: float
    amounts: Array
    doubts: Array

    def of(self, suspect: Suspect) -> Suspect:
        return replace(suspect, evidence=self.evidence, gain=self.gain, terms=len(self.amounts))


class Trials:
    """Each fault is given the freedom to act, and is judged by its Bayes factor.

    `rows` (any, parameters) are what the run is for.
    """

    def __init__(
        self,
        adjustment: Adjustment,
        posterior: Posterior,
        groups: Sequence[Group],
        levels: Levels | None,
        rows: Array,
    ) -> None:
        self._adjustment, self._posterior, self._rows = adjustment, posterior, rows
        self._bars = np.linalg.norm(rows @ posterior.root[: rows.shape[1]], axis=1)
        self._score, self._information = adjustment.trial(posterior)
        self._bench, self._groups, self._levels = adjustment.bench, groups, levels

    def suspects(self) -> list[Suspect]:
        """The likeliest fault of each kind."""
        return [*self._efficiencies(), *self._detectors(), *self._heaters()]

    def efficiency_change(self, suspect: Suspect) -> float:
        """The largest relative change of one efficiency against the others, under that suspect."""
        columns = self._block("efficiency")
        if suspect.terms > 1:
            return float(np.ptp(self._try(columns).amounts))
        return float(abs(next(self._best(columns[:, None]))[1].amounts[0]))

    def _block(self, name: str) -> Array:
        return np.arange(self._bench.width)[self._bench.columns.get(name, slice(0))]

    def _try(self, columns: Array) -> _Trial:
        strengths, axes = np.linalg.eigh(self._information[np.ix_(columns, columns)])
        score, variances = self._score[columns] @ axes, _SIZES[:, None] ** 2
        stiffness = 1 + variances * np.maximum(strengths, 0)
        amounts = score * variances / stiffness
        evidence = (amounts @ score - np.log(stiffness).sum(axis=1)) / 2
        best = int(evidence.argmax())
        mean = np.logaddexp.reduce(evidence) - np.log(len(_SIZES))
        doubts = (axes * np.sqrt(variances[best] / stiffness[best])).T
        return _Trial(float(mean), float(amounts[best] @ score), axes @ amounts[best], doubts)

    def _best(self, choices: Array, least: float = -np.inf) -> Iterator[tuple[int, _Trial]]:
        """The best row of `choices` (alternatives, columns) with an amount over `least`, if any."""
        trials = [(i, self._try(columns)) for i, columns in enumerate(choices)]
        if trials := [(i, trial) for i, trial in trials if trial.amounts[0] > least]:
            i, best = max(trials, key=lambda each: each[1].evidence)
            yield i, replace(best, evidence=best.evidence - np.log(len(choices)))

    def _efficiencies(self) -> Iterator[Suspect]:
        columns, groups = self._block("efficiency"), self._groups
        for i, trial in self._best(columns[:, None]):
            factor = float(np.exp(trial.amounts[0]))
            if len(groups) == 2 and factor > 1:
                # Only their ratio shows, and a detector is likelier to lose than to gain.
                i, factor = 1 - i, 1 / factor
            yield trial.of(
                efficiency_suspect(self._levels, groups[i].bits, _name(groups[i]), factor)
            )
        if len(groups) > 2:
            finding = f"several efficiencies differ from their stated values. {MEASURE_AGAIN}"
            yield self._try(columns).of(Suspect("efficiency", finding))

    def _detectors(self) -> Iterator[Suspect]:
        for i, trial in self._best(self._block("swap")[:, None], _MOSTLY):
            pair = [self._groups[g].detectors.channels for g in self._bench.swaps[i]]
            if pair[0] and pair[1]:
                yield trial.of(swapped_channels(pair[0][0].number, pair[1][0].number))
        for _, trial in self._best(self._block("merged")[:, None], _MOSTLY):
            finding = (
                "Wrong wiring: the detectors of a bucket share merged light, but are described as "
                "watching one output each. Remove `outputs` from the bench file and calibrate again"
            )
            yield trial.of(Suspect("wiring", finding))
        for _, trial in self._best(self._block("dead time")[:, None], 0):
            finding = (
                "the detectors lose efficiency where their light is bright, as dead time makes "
                "them. Give `dead_time_ps` under [detector] and calibrate again, or lower the rate"
            )
            yield trial.of(Suspect("dead time", finding))

    def _heaters(self) -> Iterator[Suspect]:
        if (chip := self._bench.chip) is None:
            return
        offsets, gains = self._block("chip")[: 2 * len(chip.heaters)].reshape(2, -1)
        for choices in (offsets[:, None], np.column_stack([offsets, gains])):
            for heater, trial in self._best(choices):
                finding = (
                    f"a heater is off by about {np.linalg.norm(trial.amounts):.2g} rad, probably "
                    f"{chip.heaters[heater]}. Run `labctl check --resistances`, and then "
                    "`labctl calibrate`"
                )
                yield self._weighed(trial, choices[heater], Suspect("heater", finding))
        drifting = self._block("drifting")
        finding = (
            "the chip's phases have drifted since its calibration. Run `labctl calibrate --drift`"
        )
        yield self._weighed(self._try(offsets), offsets, Suspect("drift", finding))
        finding = (
            "the chip's phases drifted during the run. Let its temperature settle, run "
            "`labctl calibrate --drift`, and measure in shuffled passes"
        )
        both = np.append(offsets, drifting)
        yield self._weighed(self._try(both), both, Suspect("drift", finding))

    def _weighed(self, trial: _Trial, columns: Array, suspect: Suspect) -> Suspect:
        """With enough counts any real chip differs from its model. That need not matter.

        The part of a change that looks like another state cannot be fitted, so the doubts count.
        """
        changes = np.vstack([trial.amounts, trial.doubts])
        moves = self._adjustment.moved_by(self._posterior, columns, changes) @ self._rows.T
        moved = np.linalg.norm(moves, axis=0)
        is_harmless = bool(np.all(moved <= _HARMLESS_BARS * self._bars + 1e-9))
        return replace(trial.of(suspect), is_harmless=is_harmless)


def _name(group: Group) -> str:
    if len(group.ports) == 1:
        return f"the detector on output {group.ports[0]}"
    return bucket_name(group.bucket)
