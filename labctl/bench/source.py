"""The photon source, and how it meets the chip's inputs."""

from dataclasses import replace

from pydantic import Field

from drivers import Config, ConfigError, Wiring
from drivers.tags.rules import Port
from labctl.reconstruct.counts.systematics import SourceKind


class SourceTable(Config):
    """The [source] table.

    `kind` says what makes surplus photons, and selects the correction for them.
    `inputs` is the chip input of each photon, where the source feeds separate fibres.
    `stabilised_path` states that the photons reach the chip with the calibration's input phases,
    because they share a stabilised path with its reference.
    """

    kind: SourceKind | None = None
    inputs: list[Port] | None = Field(default=None, min_length=1)
    stabilised_path: bool = False

    def fock(self, wiring: Wiring, photons: int) -> list[int]:
        """The photons in each wired input: as the source feeds them, or else one in each."""
        ports = self._ports(photons) or (wiring.inputs * photons)[:photons]
        return [ports.count(port) for port in wiring.inputs]

    def placed(self, wiring: Wiring, fock: list[int]) -> Wiring:
        """`wiring` with the occupied modes of `fock` on the source's inputs, in their order."""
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
