"""A variable attenuator on all the source's photons."""

import math
from collections.abc import Mapping

from pydantic import field_validator

from drivers import ActuatorConfig, Device
from sim_backend.actuators.clocked import SimulatedActuator


class AttenuatorConfig(ActuatorConfig):
    """A simulated attenuator that dims the source, and leaves heralds and dark counts alone.

    Its value is each photon's chance to pass, and is 1 until it is moved.

    Attributes:
        limits: The lowest and the highest chance that may be asked for, both from 0 to 1.
    """

    limits: tuple[float, float] = (0.0, 1.0)

    @field_validator("limits")
    @classmethod
    def _are_shares(cls, limits: tuple[float, float]) -> tuple[float, float]:
        if not all(0 <= limit <= 1 for limit in limits):
            raise ValueError("the share of the light that passes is from 0 to 1")
        return limits


class SimulatedAttenuator(SimulatedActuator):
    """Its value is each photon's chance to pass. Before any move, that is 1."""

    config_model = AttenuatorConfig
    config: AttenuatorConfig
    _share = 1.0

    def identify(self) -> str:
        return "simulated attenuator"

    def move(self, value: float) -> None:
        self._share = value

    def position(self) -> float:
        return self._share


def passing_share(peers: Mapping[str, Device]) -> float:
    """The share of the light that passes all the simulated attenuators among a bench's devices."""
    return math.prod(p.position() for p in peers.values() if isinstance(p, SimulatedAttenuator))
