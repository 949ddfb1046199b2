"""A new schedule, as one module: more common phases for each operator than `compact` has."""

import numpy as np

from labctl.physics import hw
from labctl.schedules.families import eigenphases, hw_schedule
from labctl.schedules.kind import ScheduleKind


def build(request):
    """For each L(k, l), the unitaries exp(i pi s / S) L(k, l), s = 0 ... S - 1, with S = N + 2."""
    steps = request.photons + 2
    operators = hw.independent_operators(request.modes)
    labels = np.array([(k, l, s) for k, l in operators for s in range(steps)])
    phases = eigenphases(request.modes, labels) + np.pi * labels[:, 2:] / steps
    return hw_schedule("toy", request.photons, "kls", labels, phases)


TOY = ScheduleKind(name="toy", build=build)
