"""The port map: where a schedule's modes sit on a chip that may be larger."""

from collections.abc import Sequence

import numpy as np

from drivers import Config, ConfigError, Wiring
from drivers.tags.rules import Port
from labctl.physics.detection import Bucket
from labctl.physics.fock import Array


class Ports(Config):
    """The [ports] table. Ports count from 0, and a list may be longer than M."""

    inputs: list[Port] | None = None
    bucket_a: list[Port] | None = None
    bucket_b: list[Port] | None = None
    detectors: list[Port] | None = None

    def wiring(self, modes: int, direct: bool = False, described: Sequence[Bucket] = ()) -> Wiring:
        """By default the state enters on 0..M-1, which also feed A, and M..2M-1 feed B.

        A bucket whose channels are `described` with their outputs is fed by those.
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
    """`unitaries` on the wired ports of the chip. The ports left over are joined in order."""
    size = unitaries.shape[-1]
    outputs = [port for bucket in wiring.buckets for port in bucket[: size // len(wiring.buckets)]]
    rows = outputs + [port for port in range(chip_modes) if port not in outputs]
    columns = [*wiring.inputs, *(port for port in range(chip_modes) if port not in wiring.inputs)]
    if rows == columns == list(range(size)):
        return unitaries
    padded = np.tile(np.eye(chip_modes, dtype=complex), (len(unitaries), 1, 1))
    padded[:, :size, :size] = unitaries
    return padded[:, np.argsort(rows)][:, :, np.argsort(columns)]
