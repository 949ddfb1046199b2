"""Instrument interfaces and drivers. The names here are public; the submodules are not."""

from drivers.chip import Chip, ChipConfig, Setting
from drivers.detector import BucketResponse, Counts, Detector, Exposure
from drivers.device import Config, Device, Setup, Wiring
from drivers.errors import BenchError, ConfigError, InstrumentFault, LimitError, SpoiledExposure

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
    "InstrumentFault",
    "LimitError",
    "Setting",
    "Setup",
    "SpoiledExposure",
    "Wiring",
]
