"""The precision that a run will reach, from the counts that it is expected to give."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from threadpoolctl import threadpool_limits

from labctl.errors import InputError
from labctl.physics import fock, hw
from labctl.physics.detection import Bucket
from labctl.physics.fock import Array
from labctl.physics.state import State
from labctl.reconstruct.click_forecast import ExpectedClicks
from labctl.reconstruct.data import Data, Options
from labctl.reconstruct.estimators import ESTIMATORS, choose_estimator
from labctl.reconstruct.precision import widest
from labctl.reconstruct.quantities import scatter
from labctl.schedules import Schedule

_SAMPLES = 200
_ENDLESS = 1e9
_CLEAR_OF_FLOOR = 1.1
_ROUNDS_WITH_FLOOR = 8


class Forecast:
    """`acceptance` is each configuration's rate of accepted events, over that of an even split.

    `chances` (configurations, outcomes) are those of the accepted events. The precision is that of
    the bucket sums, unless `clicks` are given. With `every_bar`, no error bar exceeds it.
    """

    _every_bar = False

    def __init__(
        self,
        schedule: Schedule,
        state: State,
        buckets: tuple[Bucket, ...],
        clicks: ExpectedClicks | None = None,
        every_bar: bool = False,
    ) -> None:
        self._clicks, self._every_bar = clicks, every_bar
        self.schedule, chances = schedule, np.empty((len(schedule), len(schedule.outcomes)))
        occupations = np.array([state.occupation(basis) for basis in schedule.bases])
        for first in np.unique(schedule.twins):
            alike = schedule.twins == first
            chances[alike] = occupations[schedule.family[alike]] @ schedule.design(first[None])[0].T
        self._data = Data(schedule, chances[None], buckets)
        recorded = chances @ self._data.response.T
        even = (
            fock.orderings(schedule.buckets, schedule.photons) / schedule.buckets**schedule.photons
        )
        self.acceptance = recorded.sum(axis=1) / np.sum(self._data.response @ even)
        self.chances = recorded / np.maximum(recorded.sum(axis=1, keepdims=True), 1e-300)

    def data(self, events: Array) -> Data:
        """A run without noise that has `events` in each configuration."""
        if self._clicks:
            return self._clicks.data(events)
        return replace(self._data, by_pass=(events[:, None] * self.chances)[None])

    def precision(self, events: Array) -> float:
        """The rms error of an entry of the result, with `events` in each configuration."""
        data = self.data(events)
        estimator = ESTIMATORS[choose_estimator(None, data)].fit
        with threadpool_limits(1):
            estimate = estimator(data, Options(samples=_SAMPLES, suspects=False))
        assert estimate.replicas is not None
        values, replicas = estimate.values, estimate.replicas
        if self.schedule.gives_rho_hw:
            photons = self.schedule.photons
            values, replicas = (hw.hermitian_state(each, photons) for each in (values, replicas))
        elif self.schedule.goal != "values":
            # The first operator is the identity.
            values, replicas = values[1:], replicas[:, 1:]
        if self._every_bar:
            return widest(scatter(values, replicas))
        return float(np.sqrt(np.mean(np.abs(replicas - values) ** 2)))

    @cached_property
    def floor(self) -> float | None:
        """The precision that endless counting would reach, if the chip's errors are known."""
        chip = self._clicks.systematics.chip if self._clicks else None
        if chip is None or not chip.is_assessed:
            return None
        return self.precision(_ENDLESS * self.schedule.share)

    def events_for(self, precision: float) -> Array:
        """The events of each configuration that reach `precision`, unless the floor forbids it."""
        floor = self.floor or 0.0
        if precision < _CLEAR_OF_FLOOR * floor:
            raise InputError(f"out of reach, as its floor is {floor:.2g}")
        events = self.schedule.share / (len(self.schedule) * precision**2)
        for _ in range(_ROUNDS_WITH_FLOOR if floor else 2):
            lacking = max(self.precision(events) ** 2 - floor**2, 0) / (precision**2 - floor**2)
            events = np.clip(events * lacking, 1, _ENDLESS if floor else None)
            if abs(lacking - 1) < 0.02:
                break
        return np.asarray(events)
