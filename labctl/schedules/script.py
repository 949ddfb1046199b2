"""The record of a script that holds the bench. Each stored count has a unitary of its own."""

from typing import NoReturn

import numpy as np

from labctl.errors import InputError
from labctl.schedules.kind import Request, ScheduleKind
from labctl.schedules.schedule import Schedule


def script(modes: int, photons: int, buckets: int) -> Schedule:
    """One configuration, which stands for whatever a script has applied to a chip of M `modes`.

    It is counted on that many `buckets`, in events of N `photons`.
    """
    identity = np.eye(modes, dtype=complex)[None]
    return Schedule(
        name=SCRIPT.name,
        modes=modes,
        photons=photons,
        buckets=buckets,
        goal="patterns",
        label_names=("step",),
        labels=np.zeros((1, 1), dtype=int),
        family=np.zeros(1, dtype=int),
        phases=np.zeros((1, modes)),
        share=np.ones(1),
        bases=identity,
        frames=identity,
        observables=np.zeros((0, modes, modes), dtype=complex),
        observable_names=(),
    )


def _refuse_to_run(_request: Request) -> NoReturn:
    raise InputError(
        "the script schedule is only the record that labctl.connect(..., record=True) keeps, so it "
        "cannot be planned, run, resumed or imported. To measure more, run the script again"
    )


SCRIPT = ScheduleKind(name="script", build=_refuse_to_run, import_only=True, from_script=True)
