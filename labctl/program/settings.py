"""From a schedule's unitaries to settings of the chip, for detectors in buckets."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from calibration.chip.compiler import equivalent_unitaries
from calibration.chip.targets import targets_for
from drivers import Setting, Wiring
from labctl.bench.wiring import embed
from labctl.experiment import (
    Preparation,
)
from labctl.physics.detection import Bucket
from labctl.physics.fock import Array, dagger
from labctl.schedules import Schedule

# A function like `Chip.compile_unitaries`.
Compile = Callable[[list[Setting], Wiring], list[Setting]]


def settings_of(
    schedule: Schedule,
    preparation: Preparation | None,
    compiled: Compile,
    chip_modes: int,
    wiring: Wiring,
    buckets: tuple[Bucket, ...],
    part: slice | Array = slice(0, None),
) -> list[Setting]:
    """A setting for each configuration of `schedule`.

    Args:
        preparation: The state that the same mesh makes first, if any. Only its lit inputs are
            compiled.
        compiled: Turns the targets into settings.
        chip_modes, wiring, buckets: The chip's size, its ports in use, and the detectors on them.
        part: The configurations to compile, if not all. Each setting depends on that choice.
    """
    lit = preparation.lit_modes if preparation else list(range(schedule.modes))
    lit_wiring = replace(wiring, inputs=tuple(wiring.inputs[mode] for mode in lit))
    merged = all(bucket.is_merged for bucket in buckets)
    unitaries = schedule.unitaries(part)
    if preparation:
        unitaries = with_preparation(unitaries, preparation.matrix())
    unitaries = embed(unitaries, wiring, chip_modes)
    if not merged:
        first = int(np.arange(len(schedule))[part][0])
        unitaries = with_random_rotations(unitaries, wiring, seed=first)
    found = compiled(targets_for(unitaries), lit_wiring)
    wanted = unitaries[..., list(wiring.inputs)]
    if not merged:
        # Detectors on single outputs need the matrices, so take an uncalibrated chip as ideal.
        found = [
            replace(s, transfer=matrix[:, lit]) if s.transfer is None else s
            for s, matrix in zip(found, wanted, strict=True)
        ]
    if preparation and all(setting.transfer is not None for setting in found):
        found = _from_prepared_state(found, wanted, wiring, lit, preparation.matrix())
    return found


def with_random_rotations(unitaries: Array, wiring: Wiring, seed: int) -> Array:
    """Each of `unitaries` with a rotation of its own within each bucket.

    The schedules often send a whole mode to one output, where a click detector never counts two
    photons. A rotation leaves the buckets' light as it is, and spreads it over their detectors.
    """
    rng = np.random.default_rng([6, seed])
    return np.concatenate(
        [equivalent_unitaries(unitary[None], wiring, rng) for unitary in unitaries]
    )


def with_preparation(unitaries: Array, preparation: Array) -> Array:
    """T (U (+) 1), for each of the schedule's `unitaries` T and the `preparation` U (M, M)."""
    modes, prepared = len(preparation), unitaries.astype(complex)
    prepared[..., :modes] = unitaries[..., :modes] @ preparation
    return prepared


def _from_prepared_state(
    settings: list[Setting], wanted: Array, wiring: Wiring, lit: list[int], preparation: Array
) -> list[Setting]:
    """`settings`, with transfer matrices that start at the prepared state: T' U^dagger.

    U is the `preparation`. The `lit` columns of T' are those that the chip has predicted, each
    divided by its rms length, since a loss at an input does not change a Fock state. No photon
    meets the other columns, so any values describe the run equally well. They come from `wanted`
    (configurations, outputs, M), rotated within each bucket of `wiring` as the compiler rotated
    the lit ones. So each configuration stays the same measurement.
    """
    predicted = np.array([setting.transfer for setting in settings])
    outputs = [port for bucket in wiring.buckets for port in bucket]
    predicted /= np.sqrt(np.mean(np.sum(np.abs(predicted[:, outputs]) ** 2, axis=1), axis=0))
    whole = wanted.astype(complex)
    for ports in map(list, wiring.buckets):
        whole[:, ports] = _aligned(wanted[:, ports], predicted[:, ports], lit)
    whole[..., lit] = predicted
    transfers = whole @ dagger(preparation)
    return [replace(s, transfer=transfer) for s, transfer in zip(settings, transfers, strict=True)]


def _aligned(wanted: Array, predicted: Array, lit: list[int]) -> Array:
    """R `wanted`, with the unitary R that brings its `lit` columns nearest to `predicted`.

    This is the orthogonal Procrustes problem: R = U V^dagger, from the singular value
    decomposition predicted wanted_lit^dagger = U s V^dagger.
    """
    left, _, right = np.linalg.svd(predicted @ dagger(wanted[..., lit]))
    return np.asarray(left @ right @ wanted)
