"""Compiling matrices for the whole chip, as far as its detectors tell the outputs apart."""

from dataclasses import replace

import numpy as np

from calibration.chip.targets import targets_for
from calibration.record import Calibration
from drivers import ConfigError, Setting, Wiring
from labctl.bench.bench import Bench
from labctl.physics.detection import Bucket, groups_of
from labctl.physics.fock import Array
from labctl.program.settings import Compile


def whole_chip_wiring(bench: Bench, modes: int) -> Wiring:
    """Inputs for that many `modes`, and every output that a detector watches."""
    ports, described = bench.file.ports, bench.detector.describe_buckets()
    lists = [ports.bucket_a, ports.bucket_b, *(bucket.outputs for bucket in described)]
    # A simulated mesh without a size of its own is made as large as it has to be.
    half = (bench.chip.modes or modes + 1) // 2
    direct = len(described) > 2
    size = len(described) if direct else min([len(each) for each in lists if each] or [half])
    buckets = ports.model_copy(update={"inputs": None}).wiring(size, direct, described).buckets
    inputs = tuple(ports.inputs or range(modes))[:modes]
    outputs = sum(map(len, buckets))
    if min(len(set(inputs)), outputs) < modes:
        raise ConfigError(
            f"the unitaries have {modes} modes, but the bench has {len(set(inputs))} inputs and "
            f"watches {outputs} outputs"
        )
    return Wiring(inputs, buckets)


def with_output_losses(
    buckets: tuple[Bucket, ...], calibration: Calibration | None
) -> tuple[Bucket, ...]:
    """`buckets`, with each output's own loss in the efficiency of the detectors that watch it.

    A channel's efficiency is multiplied by its output's transmission over the bucket's mean.
    """
    if calibration is None:
        return buckets
    passed, found = calibration.model.circuit.outputs**2, []
    for bucket in buckets:
        if not bucket.is_merged:
            relative = passed / passed[list(bucket.outputs)].mean()
            channels = [
                c.model_copy(update={"efficiency": float(c.efficiency * relative[c.output])})
                for c in bucket.channels or ()
            ]
            bucket = Bucket.of_channels(channels)
        found.append(bucket)
    return tuple(found)


def whole_chip_settings(
    bench: Bench,
    unitaries: Array,
    lit: list[int],
    wiring: Wiring,
    buckets: tuple[Bucket, ...],
    compiled: Compile | None = None,
) -> list[Setting]:
    """A setting for each of `unitaries` (..., M, M), right for light in the modes `lit`.

    Mode m enters at the m-th wired input, and leaves at the m-th lowest watched output. The columns
    of a setting's transfer matrix are zero for the modes without light.

    Args:
        bench, wiring, buckets: The bench, its `whole_chip_wiring`, and its detectors.
        compiled: Turns the targets into settings, if not the chip's own `compile_unitaries`.
    """
    chip, modes = bench.chip, unitaries.shape[-1]
    outputs = sorted(port for ports in wiring.buckets for port in ports)[:modes]
    rows = outputs + [port for port in range(chip.modes) if port not in outputs]
    columns = [*wiring.inputs, *(port for port in range(chip.modes) if port not in wiring.inputs)]
    whole = np.tile(np.eye(chip.modes, dtype=complex), (len(unitaries), 1, 1))
    whole[:, :modes, :modes] = unitaries
    whole = whole[:, np.argsort(rows)][:, :, np.argsort(columns)]
    whole = chip.calibration_hooks.with_reachable_input_phases(whole, is_fock=True)

    groups = tuple(group.ports for group in groups_of(buckets, wiring.buckets))
    lit_wiring = Wiring(tuple(wiring.inputs[mode] for mode in lit), groups)
    found = (compiled or chip.compile_unitaries)(targets_for(whole), lit_wiring)
    settings = []
    for setting, wanted in zip(found, whole, strict=True):
        transfer = np.zeros((chip.modes, modes), dtype=complex)
        is_uncalibrated = setting.transfer is None
        transfer[:, lit] = wanted[:, lit_wiring.inputs] if is_uncalibrated else setting.transfer
        settings.append(replace(setting, transfer=transfer))
    return settings
