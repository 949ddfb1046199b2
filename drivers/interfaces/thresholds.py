"""Thresholds, which turn the value of a pulse (a height, an area or a delay) into a reading.

A value reads as the number of thresholds that it has reached. So the first threshold parts 0 from
1, the top reading len(thresholds) means "that many or more", and a readout has one row more.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, Self

import numpy as np
from pydantic import Field, SerializerFunctionWrapHandler, model_serializer, model_validator

from drivers.errors import ConfigError
from drivers.interfaces.device import Array
from drivers.readout import MAX_NUMBERS, HasReadout, Matrix


def readings_of(values: Array, thresholds: Sequence[float], falling: bool) -> Array:
    """The reading of each of `values`, in the same shape. NaN is no pulse, and reads 0.

    A value has reached a threshold if it is at or above it, or with `falling`, at or below it.
    """
    sign = -1.0 if falling else 1.0
    reached = np.searchsorted(sign * np.array(thresholds), sign * values, side="right")
    return np.where(np.isnan(values), 0, reached)


class HasThresholds(HasReadout):
    """The key `thresholds` of a bucket, and the `readout` that goes with it.

    Attributes:
        thresholds: The pulse values that part one photon number from the next, beginning with 0
            from 1. A value reads as the number of thresholds that it has reached, so with K of them
            the top reading means "K or more". They rise or fall throughout, and `labctl pulses`
            finds them.
    """

    thresholds: list[float] | None = Field(default=None, min_length=1, max_length=MAX_NUMBERS - 1)

    @model_validator(mode="after")
    def _thresholds_are_in_order(self) -> Self:
        if self.thresholds is None:
            return self
        steps = [later - earlier for earlier, later in pairwise(self.thresholds)]
        if not (all(step > 0 for step in steps) or all(step < 0 for step in steps)):
            raise ValueError("thresholds must rise or fall throughout, and no two may be equal")
        top = len(self.thresholds)
        if self.readout is not None and len(self.readout) != top + 1:
            raise ValueError(
                f"the thresholds give the readings 0 to {top}, so readout needs {top + 1} rows, "
                f"but it has {len(self.readout)}. The first threshold parts 0 photons from 1"
            )
        return self

    def described_readout(self) -> Matrix | None:
        """`readout`, or else that of thresholds which never misread.

        Even those give their top reading for any more photons, which the analysis must know.
        """
        if self.readout is not None or self.thresholds is None:
            return self.readout
        return tuple(map(tuple, np.eye(len(self.thresholds) + 1).tolist()))

    @model_serializer(mode="wrap")
    def _without_unset_keys(self, dump: SerializerFunctionWrapHandler) -> dict[str, Any]:
        """A bucket without these keys is stored as every release has stored it."""
        unset = {key for key in HasThresholds.model_fields if getattr(self, key) is None}
        return {key: value for key, value in dump(self).items() if key not in unset}


def missing_thresholds(buckets: Sequence[int]) -> ConfigError:
    """The refusal to count with those `buckets`, which are numbered from 0."""
    listed = " and ".join(str(bucket + 1) for bucket in buckets)
    subject = f"bucket {listed} has" if len(buckets) == 1 else f"buckets {listed} have"
    return ConfigError(
        f"the detector's {subject} no thresholds, so pulses cannot be read as photon numbers. "
        "Run `labctl pulses` to find them"
    )
