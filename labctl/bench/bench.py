"""A bench: the devices that a bench file or a preset names."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from pydantic import Field

from calibration.measuring.plan import CalibrationConfig
from calibration.measuring.probe import ProbeConfig
from drivers import (
    Chip,
    Config,
    ConfigError,
    Detector,
    Device,
    HeaterSource,
    PowerMeter,
    Setup,
    Switch,
)
from drivers.registry import find_driver, registered
from labctl.bench.wiring import Ports, SourceTable
from labctl.command_start import start_of_command
from labctl.errors import InputError
from labctl.files.settings import Document

DEFAULT_BENCH = "sim:ideal"

_INTERFACES: dict[str, Any] = {
    "heaters": HeaterSource,
    "chip": Chip,
    "detector": Detector,
    "laser_switch": Switch,
    "meter_switch": Switch,
    "meters": PowerMeter,
}


class Policy(Config):
    """The [acquisition] table: time-outs and retries. It may change before a resume."""

    guardian: bool = True
    hang_timeout_s: float = Field(default=30.0, ge=0)
    retries: int = Field(default=3, ge=0, le=100)
    retry_wait_s: float = Field(default=1.0, gt=0, le=3600)
    recover_s: float = Field(default=600.0, ge=0, le=86400)
    max_exposure_s: float = Field(default=600.0, gt=0)
    min_click_rate_hz: float = Field(default=0.0, ge=0)
    dark_fraction: float = Field(default=0.2, ge=0, lt=1)
    event_rate_hz: float | None = Field(default=None, gt=0)


Table = dict[str, Any]


class BenchFile(Config):
    """The top level of a bench file. Each device's table is checked by its driver."""

    simulated: bool = False
    chip: Table
    detector: Table
    heaters: Table | list[Table] | None = None
    laser_switch: Table | None = None
    meter_switch: Table | None = None
    meters: Table | list[Table] | None = None
    probe: ProbeConfig | None = None
    calibration: CalibrationConfig = Field(default_factory=CalibrationConfig)
    source: SourceTable = Field(default_factory=SourceTable)
    ports: Ports = Field(default_factory=Ports)
    acquisition: Policy = Field(default_factory=Policy)


@dataclass(frozen=True)
class Bench:
    """Devices by table name, in the order in which they are opened.

    `started_at` is when the command that loaded it was given. After a later `labctl safe`, that
    command may not take the bench.
    """

    name: str
    file: BenchFile
    devices: dict[str, Device]
    started_at: float = field(default_factory=start_of_command)

    @property
    def chip(self) -> Chip:
        """The interferometer."""
        chip = self.devices["chip"]
        assert isinstance(chip, Chip)
        return chip

    @property
    def detector(self) -> Detector:
        """The photon detector, with all its buckets."""
        detector = self.devices["detector"]
        assert isinstance(detector, Detector)
        return detector

    @property
    def kind(self) -> str:
        """The label of its runs: "simulated" if any device is, or else "measured"."""
        simulated = self.file.simulated or any(d.simulated for d in self.devices.values())
        return "simulated" if simulated else "measured"

    def names(self, *tables: str) -> list[str]:
        """The names of the devices in those tables of the bench file."""
        return [name for name in self.devices if name.partition(".")[0] in tables]

    @property
    def for_counting(self) -> list[str]:
        """The devices that a run needs."""
        tables = ["heaters", "chip", "detector"]
        if self.file.probe is not None and self.file.probe.source_position is not None:
            tables.append("laser_switch")
        return self.names(*tables)

    def admit_source(self) -> None:
        """Let the photon source through to the chip, if a switch stands in its way."""
        probe, switch = self.file.probe, self.devices.get("laser_switch")
        if probe and probe.source_position is not None and isinstance(switch, Switch):
            switch.select(probe.source_position)

    def prepare(self, setup: Setup) -> None:
        """Tell every device what is about to be measured."""
        with self.blamed():
            for device in self.devices.values():
                device.prepare(setup)

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Prefix the bench's name to any `ConfigError` that the block raises."""
        try:
            yield
        except ConfigError as error:
            raise type(error)(f"{self.name}: {error}") from error

    def settings(self) -> dict[str, Any]:
        """Every setting, defaults included, as a run stores it."""
        settings = self.file.model_dump(mode="json", exclude=set(_INTERFACES))
        for name, device in self.devices.items():
            driver = dict(_device_tables(self.file))[name]["driver"]
            settings[name] = {"driver": driver, **device.config.model_dump(mode="json")}
        return settings


def powering_devices(devices: Iterable[Device]) -> list[Device]:
    """The devices whose outputs would stay on if this process died, emulated ones included."""
    listed = list(devices)
    sources: list[Device] = [device for device in listed if isinstance(device, HeaterSource)]
    chips: list[Device] = [device for device in listed if isinstance(device, Chip)]
    return [device for device in sources or chips if not device.simulated]


def load_bench(source: Bench | str | Path) -> Bench:
    """Build the devices of a bench file, or of a preset such as sim:ideal. None is opened."""
    if isinstance(source, Bench):
        return replace(source, started_at=start_of_command())
    if document := preset_document(source):
        return build_bench(document, str(source))
    return build_bench(Document.read(Path(source)), str(Path(source).resolve()))


def reloaded(bench: Bench) -> Bench:
    """The bench as its file stands now. If that is unchanged, it is `bench` with its devices."""
    document = preset_document(bench.name) or Document.read(Path(bench.name))
    if _bench_file(document) == bench.file:
        return bench
    return build_bench(document, bench.name)


def rebuilt(bench: Bench) -> Bench:
    """The same bench with new devices."""
    tables = bench.file.model_dump(exclude_unset=True)
    return build_bench(Document(bench.name, tables), bench.name)


def preset_document(source: str | Path) -> Document | None:
    """The tables of the preset that `source` names, or None if it names a file."""
    family, colon, name = str(source).partition(":")
    if not colon:
        return None
    presets = registered("labctl.presets", family.lower())
    if family.lower() in presets.names:
        return Document(str(source), presets[family.lower()].load()(name.lower()))
    return None


def build_bench(document: Document, name: str, without: tuple[str, ...] = ()) -> Bench:
    """The bench `name` that `document` describes, leaving out the tables in `without`."""
    started_at, file = start_of_command(), _bench_file(document, without)
    devices: dict[str, Device] = {}
    for place, table in _device_tables(file):
        if place.partition(".")[0] in without:
            continue
        driver = _driver(document, place, table)
        settings = {key: value for key, value in table.items() if key != "driver"}
        try:
            devices[place] = driver(document.check(driver.config_model, settings, place))
        except ConfigError as error:
            raise InputError(f"{document.name}: {place}: {error}") from error
    bench = Bench(name, file, devices, started_at)
    with bench.blamed():
        for device in devices.values():
            device.attach(devices)
    return bench


def _bench_file(document: Document, without: tuple[str, ...] = ()) -> BenchFile:
    """The tables, with the contents of the files that the devices name."""
    file = document.check(BenchFile, document.tables)
    filled: dict[str, Any] = {}
    for place, table in _device_tables(file):
        name, _, number = place.partition(".")
        if name not in without:
            model = _driver(document, place, table).config_model
            table = document.with_named_files(model, table, place)
            filled[name] = [*filled.get(name, []), table] if number else table
    return file.model_copy(update=filled)


def _driver(document: Document, place: str, table: Table) -> type[Device]:
    if "driver" not in table:
        raise InputError(f"{document.name}: {place}.driver: this key is required")
    try:
        return find_driver(str(table["driver"]).lower(), _INTERFACES[place.partition(".")[0]])
    except ConfigError as error:
        raise InputError(f"{document.name}: {place}: {error}") from error


def _device_tables(file: BenchFile) -> Iterator[tuple[str, Table]]:
    for name in _INTERFACES:
        tables = getattr(file, name)
        if isinstance(tables, list):
            yield from ((f"{name}.{i}", table) for i, table in enumerate(tables, start=1))
        elif tables is not None:
            yield name, tables
