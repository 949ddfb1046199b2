"""The precision that a run will reach, from the counts that it is expected to give."""

from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from labctl.physics import fock
from labctl.physics.detection import Bucket
from labctl.physics.fock import Array
from labctl.physics.state import State
from labctl.reconstruct.click_forecast import ExpectedClicks
from labctl.reconstruct.data import Data, Options
from labctl.reconstruct.estimators import ESTIMATORS, choose_estimator
from labctl.reconstruct.quantities import derive
from labctl.schedules import Schedule

_SAMPLES = 200
_CHUNK = 16


class Forecast:
    """`acceptance` is each configuration's rate of accepted events, over that of an even split.

    `chances` (configurations, outcomes) are those of the accepted events. The precision is that of
    the bucket sums, unless `clicks` are given.
    """

    def __init__(
        self,
        schedule: Schedule,
        state: State,
        buckets: tuple[Bucket, ...],
        clicks: ExpectedClicks | None = None,
    ) -> None:
        self._clicks = clicks
        self.schedule, chances = schedule, np.empty((len(schedule), len(schedule.outcomes)))
        for family, basis in enumerate(schedule.bases):
            members, occupation = np.flatnonzero(schedule.family == family), state.occupation(basis)
            for part in np.array_split(members, 1 + len(members) // _CHUNK):
                chances[part] = schedule.design(part) @ occupation
        self._data = Data(schedule, chances[None], buckets)
        recorded = chances @ self._data.response.T
        even = (
            fock.orderings(schedule.buckets, schedule.photons) / schedule.buckets**schedule.photons
        )
        self.acceptance = recorded.sum(axis=1) / np.sum(self._data.response @ even)
        self.chances = recorded / np.maximum(recorded.sum(axis=1, keepdims=True), 1e-300)

    def precision(self, events: Array) -> float:
        """The rms error of an entry of the result, with `events` in each configuration."""
        if self._clicks:
            data = self._clicks.data(events)
        else:
            data = replace(self._data, by_pass=(events[:, None] * self.chances)[None])
        estimator = ESTIMATORS[choose_estimator(None, data)].fit
        with threadpool_limits(1):
            fields = derive(self.schedule, estimator(data, Options(samples=_SAMPLES)), None)
        if "expectations" in fields:
            errors = np.array([each.std for each in fields["expectations"].values()])
        else:
            errors = fields.get("rho_hw_std", fields["operators_std"].ravel()[1:])
        return float(np.sqrt(np.mean(np.abs(errors) ** 2)))

    def events_for(self, precision: float) -> Array:
        """The events of each configuration that reach `precision`."""
        events = self.schedule.share / (len(self.schedule) * precision**2)
        for _ in range(2):
            events = events * (self.precision(events) / precision) ** 2
        return np.asarray(np.maximum(events, 1))
