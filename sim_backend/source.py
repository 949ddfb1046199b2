"""A pulsed source of N-photon states."""

from pydantic import Field

from drivers import Config, ConfigError, Setup
from labctl.experiment import StateSpec
from labctl.physics.fock import Array
from sim_backend.statistics import outcome_probabilities


class SourceConfig(Config):
    """The [detector.source] table of a simulated bench."""

    pulse_rate_hz: float = Field(default=1e6, gt=0, le=1e10)


class Source:
    """Emits the experiment's state in every pulse."""

    def __init__(self, config: SourceConfig, setup: Setup) -> None:
        if setup.state is None:
            raise ConfigError(
                "a simulated source emits the experiment's [state], and this experiment has none"
            )
        self.config = config
        self.state = StateSpec(**setup.state).build(len(setup.wiring.inputs), setup.photons)
        self.photons = setup.photons

    def arrivals(self, effects: Array) -> Array:
        """For `effects` (batch, K, M, M), loss last: the probabilities of patterns(K, photons)."""
        return outcome_probabilities(self.state, effects)
