"""An instrument of either library, seen as parameters that are read and set by name."""

import io
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout, suppress
from importlib import import_module
from importlib.metadata import EntryPoint, entry_points
from typing import Annotated, Any
from uuid import uuid4

from pydantic import Field

from drivers.device import Config, Device
from drivers.errors import ConfigError, InstrumentFault

FACTORIES = "labctl.instruments"

# A parameter, after the channels or submodules that lead to it, as in smua.volt.
Name = Annotated[str, Field(pattern=r"^[A-Za-z]\w*(\.[A-Za-z]\w*)*$")]
Value = bool | int | float | str


class BridgeConfig(Config):
    """`factory` names an entry point, and `library` a VISA backend such as "@py" or "@ivi"."""

    factory: str
    resource: str = Field(min_length=1)
    library: str = Field(default="@py", pattern=r"^(.*\.yaml)?@\w+$")
    timeout_s: float = Field(default=5.0, gt=0, le=600)
    settings: dict[Name, Value] = Field(default_factory=dict)


class Bridged(Device):
    """A bench file can name only parameters. No method of the instrument is called for it."""

    config: BridgeConfig

    def __init__(self, config: BridgeConfig) -> None:
        super().__init__(config)
        self._factory = _find_factory(config.factory)
        self._instrument: Any = None
        self._identity = ""

    @property
    def address(self) -> str:
        return self.config.resource

    def open(self) -> None:
        self.close()
        try:
            factory = self._factory.load()
        except ImportError as error:
            raise ConfigError(
                f"the factory {self.config.factory} cannot be loaded: {error}. labctl's extras "
                "`qcodes` and `pymeasure` install those libraries"
            ) from error
        # QCoDeS greets on standard output, which belongs to --json.
        with self._faults("connecting"), redirect_stdout(io.StringIO()):
            self._instrument = _build(factory, self.config)
        self._identity = self.ask_identity()

    def close(self) -> None:
        instrument, self._instrument = self._instrument, None
        # PyMeasure's `shutdown` may move an output, so only its connection is closed.
        with suppress(Exception):
            (instrument if _is_qcodes(instrument) else instrument.adapter).close()

    def identify(self) -> str:
        return self._identity

    def ask_identity(self) -> str:
        """What the instrument says that it is, now."""
        with self._faults("asking who it is"):
            if _is_qcodes(self._instrument):
                said = ", ".join(str(part) for part in self._instrument.get_idn().values() if part)
            else:
                has_id = isinstance(getattr(type(self._instrument), "id", None), property)
                said = str(self._instrument.id if has_id else self._instrument.name)
        if not said:
            raise InstrumentFault(f"{self.address} does not say what it is")
        return said

    def get(self, name: str) -> Any:
        """A parameter's value, fresh from the instrument."""
        owner, last = self._locate(name)
        with self._faults(f"reading {name}"):
            return owner.parameters[last].get() if _is_qcodes(owner) else getattr(owner, last)

    def set(self, name: str, value: Value) -> None:
        """Set a parameter."""
        owner, last = self._locate(name)
        with self._faults(f"setting {name} to {value!r}"):
            if _is_qcodes(owner):
                owner.parameters[last].set(value)
            else:
                setattr(owner, last, value)

    def make_settings(self) -> None:
        """Give each parameter in the table's `settings` its value."""
        for name, value in self.config.settings.items():
            self.set(name, value)

    def number(self, name: str) -> float:
        """A parameter's value, which must be one number."""
        value = self.get(name)
        with self._faults(f"reading {name}"):
            return float(value)

    def has_value(self, name: str, value: Value) -> bool:
        """Whether a parameter has that value. "on" and true are the same."""
        return bool(_comparable(self.get(name)) == _comparable(value))

    def require(self, name: str, unit: str | None = None) -> None:
        """Refuse a parameter that does not exist, or that states another unit."""
        owner, last = self._locate(name)
        stated = owner.parameters[last].unit if _is_qcodes(owner) else ""
        if unit and stated and stated != unit:
            raise ConfigError(f"{self.address}: {name} is in {stated}, and not in {unit}")

    def _locate(self, name: str) -> tuple[Any, str]:
        if self._instrument is None:
            raise InstrumentFault(f"{self.address} is not open")
        *path, last = name.split(".")
        owner = self._instrument
        for step in path:
            parts = _parts(owner)
            if step not in parts:
                raise ConfigError(f"{self.address} has no channel {step}; it has {sorted(parts)}")
            owner = parts[step]
        if last not in (known := _parameters(owner)):
            raise ConfigError(f"{self.address} has no parameter {name}; it has {', '.join(known)}")
        return owner, last

    @contextmanager
    def _faults(self, doing: str) -> Iterator[None]:
        try:
            yield
        except ConfigError:
            raise
        except Exception as error:
            raise InstrumentFault(f"{self.address}: {doing} failed: {error}") from error


def _find_factory(name: str) -> EntryPoint:
    installed = entry_points(group=FACTORIES)
    if name not in installed.names:
        known = ", ".join(sorted(installed.names))
        raise ConfigError(f"no factory is named {name!r} in {FACTORIES}; installed: {known}")
    return installed[name]


def _build(factory: Callable[..., Any], config: BridgeConfig) -> Any:
    """A class of either library is called in its library's way, and all else with the resource."""
    if _derives(factory, "qcodes", "VisaInstrument"):
        name = f"labctl_{uuid4().hex}"
        return factory(name, config.resource, visalib=config.library, timeout=config.timeout_s)
    if _derives(factory, "pymeasure", "Instrument"):
        link = {"visa_library": config.library, "timeout": 1000 * config.timeout_s}
        if not config.resource.upper().endswith("::SOCKET"):
            return factory(config.resource, **link)
        # On a socket nothing else marks the end of a reply.
        adapter = import_module("pymeasure.adapters").VISAAdapter
        return factory(adapter(config.resource, read_termination="\n", **link))
    instrument = factory(config.resource)
    if not (_is_qcodes(instrument) or _derives(type(instrument), "pymeasure", "Instrument")):
        raise ConfigError(f"the factory {config.factory} gave no instrument of QCoDeS or PyMeasure")
    return instrument


def _derives(kind: object, library: str, base: str) -> bool:
    """Told by name, so that neither library has to be installed."""
    bases = getattr(kind, "__mro__", ())
    return any(b.__name__ == base and b.__module__.startswith(f"{library}.") for b in bases)


def _is_qcodes(owner: object) -> bool:
    return _derives(type(owner), "qcodes", "InstrumentBase")


def _parts(owner: Any) -> dict[str, Any]:
    """Its channels and submodules by name."""
    if not _is_qcodes(owner):
        own = {name: part for name, part in vars(owner).items() if not name.startswith("_")}
        outer = (getattr(owner, name, None) for name in ("adapter", "parent", "instrument"))
        left_out = {id(part) for part in outer}
        return {n: p for n, p in own.items() if id(p) not in left_out and _parameters(p)}
    parts: dict[str, Any] = {}
    for name, part in owner.submodules.items():
        parts |= {name: part} if _is_qcodes(part) else {each.short_name: each for each in part}
    return parts


def _parameters(owner: Any) -> list[str]:
    if _is_qcodes(owner):
        return list(owner.parameters)
    kind = type(owner)
    return [n for n in dir(kind) if n[0] != "_" and isinstance(getattr(kind, n, None), property)]


def _comparable(value: Any) -> Any:
    word = value.lower() if isinstance(value, str) else value
    return {"on": True, "off": False}.get(word, word) if isinstance(word, str) else word
