"""Making the state in the same mesh that measures it.

The chip does T (U + 1), and only the inputs that hold photons need to be compiled.
"""

from dataclasses import replace

import numpy as np

from drivers import Setting, Wiring
from labctl.physics.fock import Array, dagger


def with_preparation(unitaries: Array, preparation: Array) -> Array:
    """The schedule's `unitaries`, each after the `preparation` on the state's modes."""
    modes, prepared = len(preparation), unitaries.astype(complex)
    prepared[..., :modes] = unitaries[..., :modes] @ preparation
    return prepared


def from_prepared_state(
    settings: list[Setting], wanted: Array, wiring: Wiring, lit: list[int], preparation: Array
) -> list[Setting]:
    """`settings`, with transfer matrices that start at the prepared state.

    The chip has predicted the columns of the `lit` modes. Their losses filter no Fock state, and
    are divided out. No photon meets the other columns, so any values describe the run equally
    well. They are taken from `wanted` (configurations, outputs, M), turned within each bucket as
    the compiler turned the lit ones, so that each configuration stays the measurement it was.
    """
    predicted = np.array([setting.transfer for setting in settings])
    outputs = [port for bucket in wiring.buckets for port in bucket]
    predicted /= np.sqrt(np.mean(np.sum(np.abs(predicted[:, outputs]) ** 2, axis=1), axis=0))
    whole = wanted.astype(complex)
    for ports in map(list, wiring.buckets):
        whole[:, ports] = _turned(wanted[:, ports], predicted[:, ports], lit)
    whole[..., lit] = predicted
    transfers = whole @ dagger(preparation)
    return [replace(s, transfer=transfer) for s, transfer in zip(settings, transfers, strict=True)]


def _turned(wanted: Array, predicted: Array, lit: list[int]) -> Array:
    """`wanted` after the rotation of its rows that brings its lit columns nearest `predicted`."""
    left, _, right = np.linalg.svd(predicted @ dagger(wanted[..., lit]))
    return np.asarray(left @ right @ wanted)
