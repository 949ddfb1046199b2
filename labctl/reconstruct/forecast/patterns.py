"""The precision of the shares that the unitaries schedule measures."""

import numpy as np

from labctl.physics.fock import Array
from labctl.reconstruct.forecast.state import Forecast
from labctl.schedules import Schedule


class PatternForecast(Forecast):
    """For the widest error bar that a share can have, and a rate that no unitary changes."""

    def __init__(self, schedule: Schedule) -> None:
        self.schedule, self.clicks = schedule, None
        self.acceptance = np.ones(len(schedule))

    def _analysed(self, events: Array) -> tuple[dict[str, Array], float]:
        return {"shot_noise": np.array([0.5 / np.sqrt(max(events.min(), 1))])}, 0.0
