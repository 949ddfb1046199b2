"""The events that it will take to certify a state."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from labctl.errors import InputError
from labctl.physics.detection import Bucket
from labctl.physics.fock import Array
from labctl.physics.pure_target import PureTarget
from labctl.physics.state import State
from labctl.physics.threads import one_thread
from labctl.progress import StageProgress, no_progress
from labctl.reconstruct.background.surplus import Surplus
from labctl.reconstruct.certificate.bounds import Certificate
from labctl.reconstruct.certificate.certifying import overlaps_with_errors
from labctl.reconstruct.data import Data, Options
from labctl.reconstruct.estimate import Overlaps
from labctl.reconstruct.estimators.linear import LinearOverlaps
from labctl.reconstruct.estimators.visible_mle import visible_mle
from labctl.reconstruct.forecast.clicks import ExpectedClicks
from labctl.reconstruct.forecast.expected import Forecast
from labctl.schedules import Schedule

# The aims that a plan quotes: entanglement at the customary five standard deviations, and the
# fidelity to one percentage point.
SIGMAS = 5
PRECISION = 0.01
# Mean events per configuration. The first is the fewest that are advised: fewer would save time,
# but leave more configurations empty. The forecast fits once at the second and scales from there.
# The third stands for endless counting.
_MIN_EVENTS, _TYPICAL_EVENTS, _MAX_EVENTS = 7, 1000, 1e9


class _Fit(NamedTuple):
    """A run without noise, and the figures that its estimator finds."""

    data: Data
    overlaps: Overlaps


def noisy_target(target: PureTarget, fidelity: float) -> State:
    """(1 - w) |target><target| + w I / d, with the white noise w that gives that `fidelity`.

    w = (1 - fidelity) / (1 - 1 / d), and at most 1.
    """
    white = min((1 - fidelity) / (1 - 1 / len(target.vector)), 1)
    return State(target.modes, target.photons, np.sqrt(1 - white) * target.vector[None], white)


class CertifyForecast(Forecast):
    """A forecast whose precision is the standard deviation of the fidelity with `target`.

    `schedule`, `state`, `buckets`, `clicks` and `progress` are as for `Forecast`.
    """

    def __init__(
        self,
        schedule: Schedule,
        state: State,
        buckets: tuple[Bucket, ...],
        clicks: ExpectedClicks | None,
        target: PureTarget,
        progress: StageProgress = no_progress,
    ) -> None:
        # Without the chip's matrices, the detectors of a bucket are taken to share its light.
        merged = tuple(bucket.model_copy(update={"channels": None}) for bucket in buckets)
        super().__init__(schedule, state, merged, clicks)
        self._target, self._options = target, Options(suspects=False, progress=progress)

    def _analysed(self, events: Array) -> tuple[dict[str, Array], float]:
        fields, bias = self._certificate(self._fit(events)).fields(), 0.0
        if self.clicks:
            source = self.clicks.source
            truth = self._target.fidelity_of(source.state) * source.identical_weight
            bias = abs(fields["state_fidelity"] - truth)
        return {c: np.array([std]) for c, std in fields["state_fidelity_budget"].items()}, bias

    def aims(self) -> dict[str, Array | None]:
        """The events of each configuration that reach each aim on average, if any do."""
        found = {
            f"the fidelity to +- {PRECISION}": self._events(lambda c: PRECISION - c.fidelity.std)
        }
        if self._target.parties is None:
            return found
        shown = f"by {SIGMAS} standard deviations"
        if thresholds := self._target.mode_thresholds:
            found[f"mode entanglement, {shown}"] = self._to_exceed(thresholds[0])
        if len(thresholds) > 1:
            name = f"the target's Schmidt number of {len(thresholds) + 1}, {shown}"
            found[name] = self._to_exceed(thresholds[-1])
        if self._certificate(self._typical).has_sector:
            least = self._target.sector_thresholds[0]
            events = self._events(lambda c: c.sector_sigmas(least) - SIGMAS)
            found[f"entanglement within the main sector, {shown}"] = events
        return found

    def _to_exceed(self, threshold: float) -> Array | None:
        return self._events(lambda c: c.fidelity.sigmas_above(threshold) - SIGMAS)

    def _events(self, margin: Callable[[Certificate], float]) -> Array | None:
        """The fewest events (configurations,) with `margin` >= 0, by Brent's method, or None."""
        from scipy.optimize import brentq

        def margin_at(log_events: float) -> float:
            return margin(self._certificate(self._typical, np.exp(log_events) / _TYPICAL_EVENTS))

        fewest, most = np.log([_MIN_EVENTS, _MAX_EVENTS])
        if margin_at(most) < 0:
            return None
        needed = fewest if margin_at(fewest) >= 0 else brentq(margin_at, fewest, most, xtol=0.005)
        return np.asarray(np.exp(needed) * self.schedule.share)

    @cached_property
    def _typical(self) -> _Fit:
        return self._fit(_TYPICAL_EVENTS * self.schedule.share)

    def _fit(self, events: Array) -> _Fit:
        data = replace(self.data(events), target=self._target).with_false_events()
        with one_thread():
            if self.clicks:
                found = visible_mle(data, self._options).overlaps
            else:
                found = overlaps_with_errors(
                    data, self._options, None, LinearOverlaps.of(data, self._target)
                )
        if found is None:
            raise InputError("it does not determine the fidelity of photons that may differ")
        return _Fit(data, found)

    def _certificate(self, fit: _Fit, times: float = 1.0) -> Certificate:
        """The certificate for `times` the events of `fit`, by scaling it without a new fit."""
        data, found = fit
        if (false := data.false_events) is not None:
            surplus = {kind: _counted_longer(each, times) for kind, each in false.surplus.items()}
            data = replace(data, false_events=replace(false, surplus=surplus))
        found = replace(found, counts=times * found.counts, weights=found.weights / times)
        overlaps = overlaps_with_errors(data, self._options, found, None) if self.clicks else found
        assert overlaps is not None
        return Certificate(self._target, overlaps)


def _counted_longer(surplus: Surplus, times: float) -> Surplus:
    """`surplus` for `times` the events: its noise falls as 1 / sqrt(times), and the rest stays."""
    noise = surplus.noise / np.sqrt(times)
    systematic = max(surplus.std**2 - surplus.noise**2, 0)
    return replace(surplus, noise=float(noise), std=float(np.sqrt(systematic + noise**2)))
