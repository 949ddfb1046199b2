"""How real buckets turn photons into recorded numbers."""

import math
from collections.abc import Sequence

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

from labctl.physics.fock import Array


class Bucket(BaseModel):
    """One bucket: its efficiency, mean dark counts per event, and number of click detectors.

    `detectors` is None for a bucket that resolves photon number.
    """

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    efficiency: float = Field(default=1.0, gt=0, le=1)
    dark_counts: float = Field(default=0.0, ge=0, le=1)
    detectors: int | None = Field(default=None, ge=1, le=1024)

    def response(self, most: int) -> Array:
        """P(recorded | arrived) for 0..most of each, indexed [recorded, arrived]."""
        seen = np.arange(most + 1)
        if self.detectors is None:
            fresh = np.ones(most + 1)
            dark = [
                math.exp(-self.dark_counts) * self.dark_counts**n / math.factorial(n)
                for n in range(most + 1)
            ]
        else:
            fresh = np.maximum(1 - seen / self.detectors, 0)
            fires = -math.expm1(-self.dark_counts / self.detectors)
            dark = [
                math.comb(self.detectors, n) * fires**n * (1 - fires) ** max(self.detectors - n, 0)
                for n in range(most + 1)
            ]
        # Each photon adds a click if it is detected, on a detector that has not yet fired.
        adds = self.efficiency * fresh
        step = np.diag(1 - adds) + np.diag(adds[:-1], -1)
        found = [np.array(dark)]
        for _ in range(most):
            found.append(step @ found[-1])
        return np.array(found).T


def joint_response(buckets: Sequence[Bucket], recorded: Array, arrived: Array) -> Array:
    """P(recorded | arrived) between two lists of outcomes, each (outcomes, buckets)."""
    most = int(max(recorded.max(), arrived.max()))
    joint = np.ones((len(recorded), len(arrived)))
    for b, bucket in enumerate(buckets):
        joint *= bucket.response(most)[np.ix_(recorded[:, b], arrived[:, b])]
    return joint
