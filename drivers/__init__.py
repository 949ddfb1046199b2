"""Instrument interfaces and drivers. The names here are public; the submodules are not."""

from drivers.chip import Chip, ChipConfig, Setting
from drivers.detector import BucketResponse, Counts, Detector, Exposure
from drivers.device import Config, Device, Setup, Wiring
from drivers.errors import BenchError, ConfigError, InstrumentFault, LimitError, SpoiledExposure
from drivers.heaters import HeaterSource, HeaterSourceConfig
from drivers.playback import replay
from drivers.probes import PowerMeter, Switch
from drivers.tag_detector import TagDetector, TagDetectorConfig
from drivers.transport import SerialConfig, SerialLink, VisaConfig, VisaLink

__all__ = [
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
