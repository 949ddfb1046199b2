"""The port map: which of the chip's ports the source, the state's modes and the buckets use."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from pydantic import Field

from drivers import Config, ConfigError, Wiring
from drivers.tags.rules import Port
from labctl.physics.detection import Bucket
from labctl.physics.fock import Array
from labctl.reconstruct.counts.systematics import SourceKind


class Ports(Config):
    """The [ports] table says which inputs and outputs of the chip an experiment of M modes uses.

    It is needed only if the chip is not wired in order. Ports count from 0. Each list needs at
    least M ports.

    Attributes:
        inputs: The chip's input for each mode of the state. Without it, mode m enters on input m.
            `inputs` under [source] moves the modes that hold photons.
        bucket_a: The outputs that feed bucket A. Without it they are 0 to M - 1. Leave it out if
            the detector's buckets state their `outputs`.
        bucket_b: The outputs that feed bucket B. Without it they are M to 2M - 1. Leave it out if
            the detector's buckets state their `outputs`.
        detectors: For the `direct` schedule, the output on which each mode is detected. Without it,
            mode m is detected on output m.
    """

    inputs: list[Port] | None = None
    bucket_a: list[Port] | None = None
    bucket_b: list[Port] | None = None
    detectors: list[Port] | None = None

    def wiring(self, modes: int, direct: bool = False, described: Sequence[Bucket] = ()) -> Wiring:
        """The ports for a state of M = `modes` modes.

        By default it enters on 0..M-1. Outputs 0..M-1 feed bucket A, and M..2M-1 feed B. With
        `direct`, each mode has a detector of its own instead. Where the detector's `described`
        buckets state their outputs, those are used.
        """

        def listed(name: str, first: int = 0) -> tuple[int, ...]:
            ports = getattr(self, name)
            if ports is not None and len(ports) < modes:
                raise ConfigError(f"ports.{name} lists {len(ports)} ports, but {modes} are needed")
            return tuple(ports or range(first, first + modes))

        inputs = listed("inputs")[:modes]
        buckets: tuple[tuple[int, ...], ...]
        if direct:
            buckets = tuple((port,) for port in listed("detectors")[:modes])
        else:
            buckets = listed("bucket_a"), listed("bucket_b", modes)
        if len(described) == len(buckets):
            buckets = tuple(
                self._watched(b, ports, described[b].outputs, modes, direct)
                for b, ports in enumerate(buckets)
            )
        outputs = [port for bucket in buckets for port in bucket]
        for side, ports in (("input", inputs), ("output", outputs)):
            if len(set(ports)) < len(ports):
                raise ConfigError(f"[ports] uses an {side} port twice: {list(ports)}")
        return Wiring(inputs, buckets)

    def _watched(
        self,
        bucket: int,
        ports: tuple[int, ...],
        outputs: tuple[int, ...],
        modes: int,
        direct: bool,
    ) -> tuple[int, ...]:
        """The outputs that a bucket's channels watch, if they are stated and suffice."""
        if not outputs:
            return ports
        key = "detectors" if direct else ("bucket_a", "bucket_b")[bucket]
        place = f"detector.buckets.{bucket}.outputs"
        if getattr(self, key) is not None and set(ports) != set(outputs):
            raise ConfigError(
                f"ports.{key} gives {list(ports)}, but {place} gives {list(outputs)}; "
                f"leave out ports.{key}"
            )
        if not direct and len(outputs) < modes:
            raise ConfigError(
                f"{place} names {len(outputs)} different outputs, but {modes} are needed"
            )
        return outputs


def require_fit(wiring: Wiring, chip_modes: int) -> None:
    """Refuse a wiring that names a port which the chip lacks."""
    needed = 1 + max(*wiring.inputs, *(port for bucket in wiring.buckets for port in bucket))
    if needed > chip_modes:
        raise ConfigError(
            f"this experiment and port map need a chip of {needed} modes, but it has {chip_modes}"
        )


def embed(unitaries: Array, wiring: Wiring, chip_modes: int) -> Array:
    """Embed `unitaries` (n, size, size) in the chip's modes, giving (n, chip_modes, chip_modes).

        result[:, rows[i], columns[j]] = block_diag(U, identity)[i, j]

    `rows` are the outputs that `wiring` gives U, and `columns` its inputs, each followed by the
    unused ports in order.
    """
    size = unitaries.shape[-1]
    outputs = [port for bucket in wiring.buckets for port in bucket[: size // len(wiring.buckets)]]
    rows = outputs + [port for port in range(chip_modes) if port not in outputs]
    columns = [*wiring.inputs, *(port for port in range(chip_modes) if port not in wiring.inputs)]
    if rows == columns == list(range(size)):
        return unitaries
    padded = np.tile(np.eye(chip_modes, dtype=complex), (len(unitaries), 1, 1))
    padded[:, :size, :size] = unitaries
    return padded[:, np.argsort(rows)][:, :, np.argsort(columns)]


class SourceTable(Config):
    """The [source] table describes the photon source.

    Attributes:
        kind: What makes the photons: a quantum dot ("dot"), one unheralded pair source that feeds
            two inputs ("pair"), or a heralded source for each input ("heralded"). It selects the
            correction for pulses with a photon too many. Without it, those are not corrected for.
        inputs: The chip's input for each photon, if the source feeds separate fibres. With [4, 2],
            the occupied modes of a `fock` pattern lie on inputs 4 and 2, in that order. A
            calibration with photons needs this key.
        stabilised_path: States that the photons share a phase-stabilised path with the `reference`
            under [probe], so that they reach the chip with the input phases that were calibrated.
            It matters only for a state from outside the chip.
    """

    kind: SourceKind | None = None
    inputs: list[Port] | None = Field(default=None, min_length=1)
    stabilised_path: bool = False

    def fock(self, wiring: Wiring, photons: int) -> list[int]:
        """The photons in each wired input: as the source feeds them, or else one in each."""
        ports = self._ports(photons) or (wiring.inputs * photons)[:photons]
        return [ports.count(port) for port in wiring.inputs]

    def placed(self, wiring: Wiring, fock: list[int]) -> Wiring:
        """`wiring`, with the occupied modes of `fock` moved to the source's inputs, in order."""
        ports = self._ports(sum(fock))
        if not ports:
            return wiring
        fed = list(dict.fromkeys(ports))
        if [ports.count(port) for port in fed] != [n for n in fock if n]:
            raise ConfigError(
                f"source.inputs = {list(ports)} cannot give fock = {fock}: a linear mesh neither "
                "joins photons from two inputs nor parts those in one"
            )
        spare = [port for port in wiring.inputs if port not in fed]
        return replace(wiring, inputs=tuple((fed if n else spare).pop(0) for n in fock))

    def pattern(self, photons: int) -> list[int]:
        """The photons in each input that the source feeds. Empty if that is not stated."""
        ports = self._ports(photons)
        return [ports.count(port) for port in dict.fromkeys(ports)]

    def _ports(self, photons: int) -> tuple[int, ...]:
        if self.inputs is not None and len(self.inputs) < photons:
            raise ConfigError(
                f"source.inputs lists {len(self.inputs)} photons, but {photons} are needed"
            )
        return tuple(self.inputs or ())[:photons]
