"""Testing the residuals of a visible-state fit for each fault that the bench could have."""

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

# The prior widths of a fault, in radians or as a relative change. Its size is not known, so they
# span from gross to barely visible.
_PRIOR_WIDTHS = np.geomspace(1, 0.003, 6)
# A swap, or merged light, has the size 0 or 1. A small fitted size is some other fault.
_MIN_ALL_OR_NOTHING_SIZE = 0.3
# A change of the chip is harmless if allowing for it moves no value by more error bars than this.
_HARMLESS_SIGMAS = 1.0


@dataclass(frozen=True)
class _FaultFit:
    """The `evidence` and `gain` of a `Suspect`, and the fitted `amounts` of its columns.

    `errors` (any, columns) are independent one-sigma changes of those amounts.
    """

    evidence: float
    gain: float
    amounts: Array
    errors: Array

    def of(self, suspect: Suspect) -> Suspect:
        return replace(suspect, evidence=self.evidence, gain=self.gain, terms=len(self.amounts))


class FaultTests:
    """Frees the parameters of each fault in turn, and rates the fault by its Bayes factor.

    Args:
        adjustment, posterior: The normal equations, and the solution to which each fault is added.
        groups, levels: The detectors, and their clicks if known, to name the faulty one.
        rows: (any, parameters), the reported quantities. They decide whether a fault is harmless.
        is_processor: Whether the chip sets its own mesh, so that no heater can be named.
    """

    def __init__(
        self,
        adjustment: Adjustment,
        groups: Sequence[Group],
        levels: Levels | None,
        rows: Array,
        posterior: Posterior,
        is_processor: bool = False,
    ) -> None:
        self._is_processor = is_processor
        self._bench, self._groups, self._levels = adjustment.bench, groups, levels
        gains, width = posterior.gains(rows), self._bench.width
        self._error_bars = np.sqrt(np.maximum(np.sum(rows.T * gains[: rows.shape[1]], axis=0), 0))
        self._response = adjustment.response(posterior, gains)
        # Of the chip's terms, only the heaters' offsets and gains are tried as faults.
        heaters = len(self._bench.chip.heaters) if self._bench.chip else 0
        tried = np.delete(np.arange(width), self._block("chip")[2 * heaters :])
        self._score, self._information = adjustment.score_and_information(posterior, tried)
        self._place = np.searchsorted(tried, np.arange(width))

    def suspects(self) -> list[Suspect]:
        """The likeliest fault of each kind."""
        of_chip = self._processor() if self._is_processor else self._heaters()
        return [*self._efficiencies(), *self._detectors(), *of_chip]

    def efficiency_change(self, suspect: Suspect) -> float:
        """The largest relative change of one efficiency against the others, under that suspect."""
        columns = self._block("efficiency")
        if suspect.terms > 1:
            return float(np.ptp(self._fit_fault(columns).amounts))
        return float(abs(next(self._best(columns[:, None]))[1].amounts[0]))

    def _block(self, name: str) -> Array:
        return np.arange(self._bench.width)[self._bench.columns.get(name, slice(0))]

    def _fit_fault(self, columns: Array) -> _FaultFit:
        """Fit a fault that frees those columns, whose score is g and Fisher information I.

        Under a Gaussian prior of width s, the amounts are a = (I + 1 / s^2)^-1 g, and the Bayes
        factor B has 2 ln B = a @ g - ln det(1 + s^2 I). The evidence is the logarithm of the mean B
        over the widths. All else is for the best width.
        """
        places = self._place[columns]
        eigenvalues, axes = np.linalg.eigh(self._information[np.ix_(places, places)])
        score = self._score[places] @ axes
        variances = _PRIOR_WIDTHS[:, None] ** 2
        precision_ratio = 1 + variances * np.maximum(eigenvalues, 0)
        amounts = score * variances / precision_ratio
        evidence = (amounts @ score - np.log(precision_ratio).sum(axis=1)) / 2
        best = int(evidence.argmax())
        mean = np.logaddexp.reduce(evidence) - np.log(len(_PRIOR_WIDTHS))
        errors = (axes * np.sqrt(variances[best] / precision_ratio[best])).T
        return _FaultFit(float(mean), float(amounts[best] @ score), axes @ amounts[best], errors)

    def _best(self, choices: Array, least: float = -np.inf) -> Iterator[tuple[int, _FaultFit]]:
        """The best row of `choices` (alternatives, columns) with an amount over `least`, if any.

        Its Bayes factor is divided by the number of alternatives, for the look-elsewhere effect.
        """
        trials = [(i, self._fit_fault(columns)) for i, columns in enumerate(choices)]
        trials = [(i, trial) for i, trial in trials if trial.amounts[0] > least]
        if trials:
            i, best = max(trials, key=lambda each: each[1].evidence)
            yield i, replace(best, evidence=best.evidence - np.log(len(choices)))

    def _efficiencies(self) -> Iterator[Suspect]:
        columns = self._block("efficiency")
        groups = self._groups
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
            yield self._fit_fault(columns).of(Suspect("efficiency", finding))

    def _detectors(self) -> Iterator[Suspect]:
        for i, trial in self._best(self._block("swap")[:, None], _MIN_ALL_OR_NOTHING_SIZE):
            pair = [self._groups[g].detectors.channels for g in self._bench.swaps[i]]
            if pair[0] and pair[1]:
                yield trial.of(swapped_channels(pair[0][0].number, pair[1][0].number))
        for _, trial in self._best(self._block("merged")[:, None], _MIN_ALL_OR_NOTHING_SIZE):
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

    def _processor(self) -> Iterator[Suspect]:
        if (chip := self._bench.chip) is None:
            return
        offsets = self._block("chip")[: len(chip.heaters)]
        finding = "the processor misses by more than its calibration found. Run `labctl calibrate`"
        for columns in (offsets, np.append(offsets, self._block("drifting"))):
            trial = self._fit_fault(columns)
            yield self._with_harm_assessed(trial, columns, Suspect("drift", finding))

    def _heaters(self) -> Iterator[Suspect]:
        chip = self._bench.chip
        if chip is None:
            return
        offsets, gains = self._block("chip")[: 2 * len(chip.heaters)].reshape(2, -1)
        for choices in (offsets[:, None], np.column_stack([offsets, gains])):
            for heater, trial in self._best(choices):
                finding = (
                    f"a heater is off by about {np.linalg.norm(trial.amounts):.2g} rad, probably "
                    f"{chip.heaters[heater]}. Run `labctl check --resistances`, and then "
                    "`labctl calibrate`"
                )
                yield self._with_harm_assessed(trial, choices[heater], Suspect("heater", finding))
        drifting = self._block("drifting")
        finding = (
            "the chip's phases have drifted since its calibration. Run `labctl calibrate --drift`"
        )
        yield self._with_harm_assessed(self._fit_fault(offsets), offsets, Suspect("drift", finding))
        finding = (
            "the chip's phases drifted during the run. Let its temperature settle, run "
            "`labctl calibrate --drift`, and measure in shuffled passes"
        )
        both = np.append(offsets, drifting)
        yield self._with_harm_assessed(self._fit_fault(both), both, Suspect("drift", finding))

    def _with_harm_assessed(self, trial: _FaultFit, columns: Array, suspect: Suspect) -> Suspect:
        """The suspect, marked as harmless if its fault would hardly move the reported rows.

        With enough counts any real chip differs from its model, which need not matter. The part of
        a change that looks like another state cannot be fitted, so the amounts' errors count too.
        """
        changes = np.vstack([trial.amounts, trial.errors])
        moved = np.linalg.norm(changes @ self._response[columns], axis=0)
        is_harmless = bool(np.all(moved <= _HARMLESS_SIGMAS * self._error_bars + 1e-9))
        return replace(trial.of(suspect), is_harmless=is_harmless)


def _name(group: Group) -> str:
    if len(group.ports) == 1:
        return f"the detector on output {group.ports[0]}"
    return bucket_name(group.bucket)
