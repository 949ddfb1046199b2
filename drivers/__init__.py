"""Instrument interfaces and drivers. The names here are public; the submodules are not.

To write a driver, start from `interfaces`, and take one in `instruments` as an example.

May import: no other package of the project.
"""

from drivers.errors import BenchError, ConfigError, InstrumentFault, LimitError, SpoiledExposure
from drivers.interfaces.actuator import Actuator, ActuatorConfig
from drivers.interfaces.chip import Chip, ChipConfig, Setting
from drivers.interfaces.detector import BucketResponse, Counts, Detector, Exposure
from drivers.interfaces.device import Config, Device, Setup, Wiring
from drivers.interfaces.heaters import HeaterSource, HeaterSourceConfig
from drivers.interfaces.probes import PowerMeter, Switch
from drivers.interfaces.pulse_detector import PulseDetector, PulseDetectorConfig
from drivers.links.transport import SerialConfig, SerialLink, VisaConfig, VisaLink
from drivers.playback import replay
from drivers.tags.detector import TagDetector, TagDetectorConfig

__all__ = [
    "Actuator",
    "ActuatorConfig",
    "BenchError",
    "BucketResponse",
    "Chip",
    "ChipConfig",
    "Config",
    "ConfigError",
    "Counts",
    "Detector",
    "Device",
    "Exposure",
    "HeaterSource",
    "HeaterSourceConfig",
    "InstrumentFault",
    "LimitError",
    "PowerMeter",
    "PulseDetector",
    "PulseDetectorConfig",
    "SerialConfig",
    "SerialLink",
    "Setting",
    "Setup",
    "SpoiledExposure",
    "Switch",
    "TagDetector",
    "TagDetectorConfig",
    "VisaConfig",
    "VisaLink",
    "Wiring",
    "replay",
]
