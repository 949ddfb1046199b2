"""A quick look at whether a chip's offsets have moved since its calibration."""

from dataclasses import replace

import numpy as np

from calibration.chip.model import ChipModel
from calibration.fitting.fit import ChipFit, refine
from calibration.fitting.light import Light
from calibration.fitting.search import GOOD_FIT_ERROR
from calibration.measuring.settings_choice import haar_settings
from calibration.steps.procedure import use_loads_of

# Few, to keep the check quick. It needs only the rms of the drift, not each heater's.
SETTINGS = 12
# The initial prior width of the drift. The readings re-estimate it.
_USUAL_RAD = 0.03
# The prior width for the hypothesis of no drift. It cannot be 0, since the fit divides by it.
_NO_DRIFT_RAD = 1e-7
# Drift is reported if it is about 150 times likelier than none. Less would give more false alarms.
_MIN_LOG_BAYES_FACTOR = 5.0


def drift_rad(light: Light, model: ChipModel) -> float | None:
    """The rms by which the offsets differ from `model`, or 0 if the readings show no drift.

    Two fits are compared by their evidence: one with fixed offsets, and one with free offsets whose
    prior width is estimated. That width is the result. It is None if no offsets explain the
    readings, as when the light is off.
    """
    station = light.station
    use_loads_of(light, model)
    powers = haar_settings(model, station.most_mw, SETTINGS, station.rng("drift"))
    misfit = light.misfit(light.measure("drift", powers))
    station.rest()
    start = ChipFit.at(model, misfit, np.zeros(len(model.channels)))
    still = refine(replace(start, priors={"offset": _NO_DRIFT_RAD}), misfit, ["offset"], 10)
    moved = replace(still, priors={"offset": _USUAL_RAD})
    moved = refine(moved, misfit, ["offset"], 25, learnt=["offset"])
    if not misfit.intensities()[1].any() or not moved.error(misfit) < 2 * GOOD_FIT_ERROR:
        return None
    return (
        moved.widths["offset"] if moved.evidence > still.evidence + _MIN_LOG_BAYES_FACTOR else 0.0
    )
