"""What the simulated actuators share."""

from collections.abc import Mapping

from drivers import Actuator, ConfigError, Device
from sim_backend.chip.optics import find_optics


class SimulatedActuator(Actuator):
    """An actuator on the virtual clock of the bench's simulated chip."""

    simulated = True

    def attach(self, peers: Mapping[str, Device]) -> None:
        try:
            self._optics = find_optics(peers)
        except ConfigError:
            name = next(name for name, peer in peers.items() if peer is self)
            raise ConfigError(
                f"{name}: a simulated actuator needs a simulated chip in the same bench. Give it "
                "a real driver, or delete its table"
            ) from None

    def now(self) -> float:
        return self._optics.now()

    def wait(self, seconds: float) -> None:
        self._optics.wait(seconds)
