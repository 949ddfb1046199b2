"""Compiling for a heater chip during a run, and judging beforehand whether that is wise."""

from collections.abc import Callable, Sequence

import numpy as np

from calibration.chip.model import ChipModel
from drivers import Setting, Wiring
from drivers.heating.limits import Envelope
from drivers.interfaces.chip import BackgroundCompiler

# A sample's largest error may be this share of max_error. The compiler starts again above a half,
# so errors near that show a chip on which it struggles.
_ERROR_SHARE = 0.4
# A sample's largest total power may be this share of its limit. In benchmarks/first_count.py, a
# whole schedule's largest is within 2 % of the sample's, and this leaves it 50 %.
_POWER_SHARE = 2 / 3


class HeaterBackgroundCompiler(BackgroundCompiler):
    """The `BackgroundCompiler` of a heater chip with that `model` and `max_error`.

    `frozen_compile` keeps to the limits as they are now. `envelope` is the chip's own, whose limits
    tighten if a run finds that a heater takes more power than the model says.
    """

    def __init__(
        self,
        frozen_compile: Callable[[list[Setting], Wiring], list[Setting]],
        model: ChipModel,
        envelope: Envelope,
        max_error: float,
    ) -> None:
        self._compile, self._model = frozen_compile, model
        self._envelope, self._max_error = envelope, max_error
        self._most_mw, self._ceiling = envelope.most_mw, envelope.ceiling

    def compile_unitaries(self, targets: list[Setting], wiring: Wiring) -> list[Setting]:
        return self._compile(targets, wiring)

    def reason_to_wait(self, sample: Sequence[Setting]) -> str | None:
        model = self._model
        if not model.layout.is_universal:
            return "the layout may not be universal"
        if model.dead:
            return "the chip has dead heaters"
        if model.heaters_short_of_2pi(self._most_mw):
            return "some heaters cannot reach 2 pi"
        if np.any((self._envelope.ceiling < self._ceiling) & model.driven):
            return "some resistances have changed"
        if any((setting.error or 0) > _ERROR_SHARE * self._max_error for setting in sample):
            return "some errors are near max_error"
        if sample and self._total_power_may_bind(sample):
            return "the total power is near its limit"
        return None

    def _total_power_may_bind(self, sample: Sequence[Setting]) -> bool:
        """It cannot if every heater may be at its own limit at once. Otherwise `sample` decides."""
        envelope = self._envelope
        limit_mw = envelope.limits.max_total_power_mw
        if envelope.total_mw(self._ceiling * self._model.driven) <= limit_mw:
            return False
        totals_mw = envelope.total_mw(np.array([setting.drive for setting in sample]))
        return bool(totals_mw.max() > _POWER_SHARE * limit_mw)
