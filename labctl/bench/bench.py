"""A bench: the devices that a bench file or a preset names."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from pydantic import Field, field_validator

from calibration.measuring.plan import CalibrationConfig
from calibration.measuring.probe import ProbeConfig
from drivers import (
    Actuator,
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
from labctl.bench.actuator_names import place_of, require_name, script_actuators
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
    "actuators": Actuator,
}
# The `driver` in the stored settings of an actuator that a script has supplied.
_SCRIPT_DRIVER = "script"


class Policy(Config):
    """The [acquisition] table says how labctl deals with faults and with a process that hangs.

    Unlike the rest of a bench file, it may be changed before a run is resumed.

    Attributes:
        guardian: Whether a second process watches labctl, and ramps the heaters to zero if labctl
            dies. Without it, a killed process leaves the heaters on.
        hang_timeout_s: How long labctl may be frozen before the guardian kills it and ramps the
            heaters to zero. A call to a driver may be ten times this late. With 0, as for a
            debugger, neither is watched.
        retries: How often labctl reconnects after an instrument's fault, for one configuration,
            before the run fails.
        retry_wait_s: The pause before each reconnection, and before a spoiled exposure is taken
            again.
        recover_s: For how long spoiled exposures are taken again before the run fails. A dark
            source, a failed heater or an overflow of the time tagger spoils an exposure.
        max_exposure_s: The longest wait for the shots of one configuration. If fewer have come by
            then, they are kept, and the run has a warning.
        min_click_rate_hz: Under this rate of clicks the source counts as dark. Set it above the
            dark counts of all the detectors together.
        dark_fraction: The source also counts as dark under this share of the recent rate of clicks.
            If the buckets differ in efficiency, the share is multiplied by the lowest over the
            highest.
        event_rate_hz: The accepted events that you expect in a second. `labctl plan` and `labctl
            queue` forecast times from it, and `labctl check` shows the present rate.
    """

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
    """A bench file describes the chip, the instruments and how they are connected.

    The table of each device names a `driver`, which checks the table's other keys.

    Attributes:
        simulated: Marks every run and calibration as simulated, although the drivers are real ones.
            `labctl sim serve` sets it for its emulated instruments. It does not keep a real
            instrument from being driven.
        chip: The interferometer. Its driver is "heaters" if labctl drives its heaters. A vendor's
            processor has a driver of your own.
        detector: The photon detectors, and the instrument that counts their clicks.
        heaters: The source of voltage or current that drives the heaters. Write one [[heaters]]
            table for each source.
        laser_switch: The optical switch that sends the calibrating laser to one input of the chip
            at a time.
        meter_switch: The optical switch that connects one output of the chip at a time to a single
            power meter. Leave it out if each output has a meter.
        meters: The power meters for a calibration with the laser. Write one [[meters]] table for
            each instrument.
        actuators: Knobs that a scan can turn, such as a delay stage, each in a table
            [actuators.NAME]. A name may have up to 60 characters.
        probe: How the laser and the power meters are connected to the chip.
        calibration: How long a calibration measures, and how good it must be to pass.
        source: What kind of photon source the bench has, and which inputs it feeds.
        ports: Which of the chip's inputs and outputs an experiment uses.
        acquisition: How labctl deals with faults and with a process that hangs.
    """

    simulated: bool = False
    chip: Table
    detector: Table
    heaters: Table | list[Table] | None = None
    laser_switch: Table | None = None
    meter_switch: Table | None = None
    meters: Table | list[Table] | None = None
    actuators: dict[str, Table] = Field(default_factory=dict)
    probe: ProbeConfig | None = None
    calibration: CalibrationConfig = Field(default_factory=CalibrationConfig)
    source: SourceTable = Field(default_factory=SourceTable)
    ports: Ports = Field(default_factory=Ports)
    acquisition: Policy = Field(default_factory=Policy)

    @field_validator("actuators", mode="before")
    @classmethod
    def _are_named(cls, given: Any) -> Any:
        if not isinstance(given, dict) or not all(isinstance(t, dict) for t in given.values()):
            raise ValueError("give each actuator a table with its name, as in [actuators.delay]")
        for name in given:
            require_name(name)
        return given


@dataclass(frozen=True)
class Bench:
    """Devices by table name, in the order in which they are opened.

    `started_at` is when the command that loaded it was given. After a later `labctl safe`, that
    command may not take the bench.

    The `actuators` are kept apart from the `devices`, by their own names, so that only what asks
    for one can open it. `from_script` has those that a script has supplied.
    """

    name: str
    file: BenchFile
    devices: dict[str, Device]
    started_at: float = field(default_factory=start_of_command)
    actuators: dict[str, Actuator] = field(default_factory=dict)
    from_script: dict[str, Actuator] = field(default_factory=dict)

    @property
    def all_devices(self) -> dict[str, Device]:
        """The `devices`, and then each actuator as actuators.NAME."""
        return self.devices | {place_of(name): each for name, each in self.actuators.items()}

    def actuator(self, name: str) -> Actuator:
        """The actuator `name`. If there is none, the `InputError` lists the others."""
        if name not in self.actuators:
            known = ", ".join(self.actuators) or f"none. Add a table [{place_of(name)}]"
            raise InputError(f"{self.name} has no actuator named {name!r}; it has {known}")
        return self.actuators[name]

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
        simulated = self.file.simulated or any(d.simulated for d in self.all_devices.values())
        return "simulated" if simulated else "measured"

    def names(self, *tables: str) -> list[str]:
        """The names of the devices in those tables of the bench file."""
        return [name for name in self.all_devices if name.partition(".")[0] in tables]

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
            for device in self.all_devices.values():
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
        drivers = {name: table.get("driver") for name, table in _device_tables(self.file)}
        drivers |= {place_of(name): _SCRIPT_DRIVER for name in self.from_script}
        for name, device in self.all_devices.items():
            settings[name] = {"driver": drivers[name], **device.config.model_dump(mode="json")}
        return settings


def powering_devices(devices: Iterable[Device]) -> list[Device]:
    """The devices whose outputs would stay on if this process died, emulated ones included."""
    listed = list(devices)
    sources: list[Device] = [device for device in listed if isinstance(device, HeaterSource)]
    chips: list[Device] = [device for device in listed if isinstance(device, Chip)]
    return [device for device in sources or chips if not device.simulated]


def load_bench(
    source: Bench | str | Path, actuators: Mapping[str, Actuator] | None = None
) -> Bench:
    """Build the devices of a bench file, or of a preset such as sim:ideal. None is opened.

    A script's `actuators` are added by name, and replace those of the file with the same names.
    """
    supplied = script_actuators(actuators)
    if isinstance(source, Bench):
        bench = replace(
            source,
            started_at=start_of_command(),
            actuators=source.actuators | supplied,
            from_script=source.from_script | supplied,
        )
        _attach(bench, supplied.values())
        return bench
    if document := preset_document(source):
        return build_bench(document, str(source), from_script=supplied)
    document = Document.read(Path(source))
    return build_bench(document, str(Path(source).resolve()), from_script=supplied)


def reloaded(bench: Bench) -> Bench:
    """The bench as its file stands now. If that is unchanged, it is `bench` with its devices."""
    document = preset_document(bench.name) or Document.read(Path(bench.name))
    if _bench_file(document, tuple(map(place_of, bench.from_script))) == bench.file:
        return bench
    return build_bench(document, bench.name, from_script=bench.from_script)


def rebuilt(bench: Bench) -> Bench:
    """The same bench with new devices. A script's actuators stay the same objects."""
    tables = bench.file.model_dump(exclude_unset=True)
    return build_bench(Document(bench.name, tables), bench.name, from_script=bench.from_script)


def preset_document(source: str | Path) -> Document | None:
    """The tables of the preset that `source` names, or None if it names a file."""
    family, colon, name = str(source).partition(":")
    if not colon:
        return None
    presets = registered("labctl.presets", family.lower())
    if family.lower() in presets.names:
        return Document(str(source), presets[family.lower()].load()(name.lower()))
    return None


def build_bench(
    document: Document,
    name: str,
    without: tuple[str, ...] = (),
    from_script: Mapping[str, Actuator] | None = None,
) -> Bench:
    """The bench `name` that `document` describes, leaving out the tables in `without`.

    The actuators `from_script` are added, and the tables of the same names are left out too.
    """
    supplied = dict(from_script or {})
    without = (*without, *map(place_of, supplied))
    started_at, file = start_of_command(), _bench_file(document, without)
    devices: dict[str, Device] = {}
    actuators: dict[str, Actuator] = {}
    for place, table in _device_tables(file, without):
        driver = _driver(document, place, table)
        settings = {key: value for key, value in table.items() if key != "driver"}
        try:
            device = driver(document.check(driver.config_model, settings, place))
        except ConfigError as error:
            raise InputError(f"{document.name}: {place}: {error}") from error
        table_name, _, own_name = place.partition(".")
        if table_name == "actuators":
            assert isinstance(device, Actuator)
            actuators[own_name] = device
        else:
            devices[place] = device
    bench = Bench(name, file, devices, started_at, actuators | supplied, supplied)
    _attach(bench, bench.all_devices.values())
    return bench


def _attach(bench: Bench, devices: Iterable[Device]) -> None:
    peers = bench.all_devices
    with bench.blamed():
        for device in devices:
            device.attach(peers)


def _bench_file(document: Document, without: tuple[str, ...] = ()) -> BenchFile:
    """The tables, with the contents of the files that the devices name."""
    file = document.check(BenchFile, document.tables)
    filled: dict[str, Any] = {}
    for place, table in _device_tables(file, without):
        name, _, member = place.partition(".")
        model = _driver(document, place, table).config_model
        table = document.with_named_files(model, table, place)
        if name == "actuators":
            filled[name] = filled.get(name, file.actuators) | {member: table}
        else:
            filled[name] = [*filled.get(name, []), table] if member else table
    return file.model_copy(update=filled)


def _driver(document: Document, place: str, table: Table) -> type[Device]:
    if "driver" not in table:
        raise InputError(f"{document.name}: {place}.driver: this key is required")
    try:
        return find_driver(str(table["driver"]).lower(), _INTERFACES[place.partition(".")[0]])
    except ConfigError as error:
        raise InputError(f"{document.name}: {place}: {error}") from error


def _device_tables(file: BenchFile, without: tuple[str, ...] = ()) -> Iterator[tuple[str, Table]]:
    """Each device's place and table. `without` may name whole tables, or single actuators."""
    for name in _INTERFACES:
        tables = None if name in without else getattr(file, name)
        if name == "actuators" and tables is not None:
            places = ((place_of(own_name), table) for own_name, table in tables.items())
            yield from ((place, table) for place, table in places if place not in without)
        elif isinstance(tables, list):
            yield from ((f"{name}.{i}", table) for i, table in enumerate(tables, start=1))
        elif tables is not None:
            yield name, tables
