"""Whether other efficiencies would mend a bad fit, for estimators that take them as given."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from labctl.physics.fock import Array
from labctl.reconstruct.data import Data
from labctl.reconstruct.estimate import Prediction

_ROUNDS = 4
_PROBE = 0.01
_LARGEST_STEP = 0.7


@dataclass(frozen=True)
class Freed:
    """The `data` with the best efficiencies, the logarithms of their `changes`, and their fit."""

    data: Data
    changes: Array
    prediction: Prediction


def free_efficiencies(data: Data, predict: Callable[[Data], Prediction], now: Prediction) -> Freed:
    """Gauss-Newton steps on the ratios of the buckets' efficiencies, from the fit `now`."""
    changes, probes = np.zeros(len(data.buckets)), _PROBE * np.eye(len(data.buckets))[1:]
    for _ in range(_ROUNDS):
        spread = np.sqrt(np.maximum(now.expected, 1)).ravel()
        moved = [predict(_changed(data, changes + probe)).expected for probe in probes]
        slopes = (np.array(moved) - now.expected).reshape(len(probes), -1) / (_PROBE * spread)
        misses = (now.seen - now.expected).ravel() / spread
        step = np.linalg.solve(slopes @ slopes.T + np.eye(len(probes)), slopes @ misses)
        changes[1:] += np.clip(step, -_LARGEST_STEP, _LARGEST_STEP)
        now = predict(_changed(data, changes))
        if np.abs(step).max() < _PROBE:
            break
    return Freed(_changed(data, changes), changes, now)


def _changed(data: Data, changes: Array) -> Data:
    """The largest efficiency stays as it is."""
    stated = np.array([bucket.efficiency for bucket in data.buckets])
    scaled = stated * np.exp(changes)
    scaled *= stated.max() / scaled.max()
    pairs = zip(data.buckets, np.minimum(scaled, 1).tolist(), strict=True)
    return replace(data, buckets=tuple(bucket.changed(value) for bucket, value in pairs))
