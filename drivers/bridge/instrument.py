"""An instrument of QCoDeS or PyMeasure, seen as parameters that are read and set by name."""

import io
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, redirect_stdout
from functools import partial
from importlib.metadata import EntryPoint, entry_points
from typing import Annotated, Any, TypeVar

from pydantic import Field

from drivers.bridge import libraries
from drivers.bridge.libraries import Parameter
from drivers.bridge.models import Model
from drivers.bridge.session import Session
from drivers.bridge.values import Value, is_rounded, is_same
from drivers.errors import ConfigError, InstrumentFault
from drivers.interfaces.device import Config, Device
from drivers.links.visa_address import visa_address

FACTORIES = "labctl.instruments"

# A parameter, after the channels or submodules that lead to it, as in smua.volt.
Name = Annotated[str, Field(pattern=r"^[A-Za-z]\w*(\.[A-Za-z]\w*)*$")]
T = TypeVar("T")

# One call into a library may make several queries, each with its own time-out.
_TIMEOUTS_PER_CALL = 3
# Added to a call's deadline for the library's own work, which matters if the time-out is short.
_OVERHEAD_S = 1.0
# More errors than this in a row mean that the queue never empties.
_MAX_ERRORS = 1000


class BridgeConfig(Config):
    """Any instrument that is reached through its driver in QCoDeS or PyMeasure.

    Attributes:
        factory: The name of the installed entry point, in the group `labctl.instruments`, that
            builds the instrument.
        resource: The instrument's VISA address, such as `GPIB0::24::INSTR`.
        library: The VISA library: `@py` for pyvisa-py, or `@ivi` for a vendor's, such as NI-VISA.
        timeout_s: The longest wait for a reply. A call into the library is abandoned after three
            times this, plus 1 s.
        settings: Parameters, and the values that they must have. They are set, and confirmed by
            reading them back. A parameter of a channel is written as `smua.volt`.
    """

    factory: str
    resource: str = Field(min_length=1)
    library: str = Field(default="@py", pattern=r"^(.*\.yaml)?@\w+$")
    timeout_s: float = Field(default=5.0, gt=0, le=600)
    settings: dict[Name, Value] = Field(default_factory=dict)


class Refused(InstrumentFault):
    """The library or the instrument did not accept a value."""


class Bridged(Device):
    """The base class of the bridged drivers.

    A bench file can name only parameters. It cannot have a method of the instrument called.
    """

    config: BridgeConfig
    model: Model

    def __init__(self, config: BridgeConfig) -> None:
        super().__init__(config)
        self._factory = _find_factory(config.factory)
        self._address = visa_address(config.resource)
        self._session: Session | None = None
        self._parameters: dict[str, Parameter] = {}
        self._identity = ""

    @property
    def address(self) -> str:
        return self._address

    def open(self) -> None:
        self.close()
        config = self.config
        try:
            factory = self._factory.load()
        except ImportError as error:
            raise ConfigError(
                f"the factory {config.factory} cannot be loaded: {error}. labctl's extras "
                "`qcodes` and `pymeasure` install those libraries"
            ) from error
        link = config.resource, config.library, config.timeout_s
        self._session = Session(_TIMEOUTS_PER_CALL * config.timeout_s + _OVERHEAD_S)
        try:
            # QCoDeS greets on standard output, which belongs to --json.
            with self._faults("connecting") as session, redirect_stdout(io.StringIO()):
                instrument = session.connect(partial(libraries.connect, factory, *link))
            self.model = self.model_of(instrument)
            self._identity = self.ask_identity()
            # Errors from before the connection say nothing about labctl's commands.
            self.take_errors()
            self.opened()
        except BaseException:
            self.close()
            raise

    def model_of(self, instrument: Any) -> Model:
        """What is known of the library's `instrument`."""
        return Model(instrument)

    def opened(self) -> None:
        """Check the bench file's table against the instrument, which has just been connected."""

    def close(self) -> None:
        session, self._session = self._session, None
        self._parameters = {}
        if session is not None:
            session.close()

    def identify(self) -> str:
        return self._identity

    def ask(self, doing: str, query: Callable[[], T]) -> T:
        """The result of `query`, which calls into the library. `doing` names it in an error."""
        with self._faults(doing) as session:
            return session.ask(query)

    def ask_identity(self) -> str:
        """Ask the instrument for its identity, and raise if it gives none."""
        said = self.ask("asking who it is", lambda: libraries.identity(self.model.instrument))
        if not said:
            raise InstrumentFault(f"{self.address} does not say what it is")
        return said

    def take_errors(self) -> str:
        """Empty the instrument's error queue, if its model is known, and return the oldest."""
        errors: list[str] = []
        while error := self.ask("reading the error queue", self.model.next_error):
            errors.append(error)
            if len(errors) > _MAX_ERRORS:
                raise InstrumentFault(f"{self.address} does not stop reporting {error}")
        return errors[0] if errors else ""

    def parameter(self, name: str) -> Parameter:
        """The parameter `name`. One that does not exist is a `ConfigError`."""
        if name not in self._parameters:
            with self._faults(f"finding {name}") as session:
                self._parameters[name] = session.call(lambda: self.model.parameter(name))
        return self._parameters[name]

    def require(
        self, name: str, unit: str | None = None, *, to_read: bool = False, to_set: bool = False
    ) -> None:
        """Raise `ConfigError` unless a parameter exists and suits its use.

        Args:
            name: The parameter.
            unit: The unit that it must have, if it states one.
            to_read, to_set: Whether it must be readable, and whether it must be settable.
        """
        parameter = self.parameter(name)
        if unit and parameter.unit and parameter.unit != unit:
            raise ConfigError(f"{self.address}: {name} is in {parameter.unit}, and not in {unit}")
        if to_read and parameter.get is None:
            raise ConfigError(f"{self.address}: {name} can only be set, and not read")
        if to_set and parameter.set is None:
            raise ConfigError(f"{self.address}: {name} can only be read, and not set")

    def can_read(self, name: str) -> bool:
        """Whether the library can read a parameter back."""
        return self.parameter(name).get is not None

    def get(self, name: str) -> Any:
        """A parameter's value, fresh from the instrument."""
        self.require(name, to_read=True)
        getter = self.parameter(name).get
        assert getter is not None
        return self.ask(f"reading {name}", getter)

    def number(self, name: str) -> float:
        """A parameter's value, which must be one number."""
        value = self.get(name)
        with self._faults(f"reading {name}"):
            return float(value)

    def set(self, name: str, value: Value, slow_s: float = 0.0) -> None:
        """Set a parameter. It is sent even after a fault, since it may be a heater's zero.

        `slow_s` is added to the deadline, for a library that waits until a motion has ended.
        """
        self.require(name, to_set=True)
        setter = self.parameter(name).set
        assert setter is not None
        refusal = f"{self.address}: {name} = {value!r} was refused"
        with self._faults(f"setting {name} to {value!r}") as session:
            try:
                session.call(partial(setter, value), slow_s)
            except (ValueError, KeyError) as error:
                # These are what the validators of both libraries raise.
                raise Refused(f"{refusal}: {error}") from error
        if reported := self.take_errors():
            raise Refused(f"{refusal}: {reported}")

    def configure(self, name: str, value: Value) -> None:
        """Set a parameter to a value from the bench file, so that a refusal is a `ConfigError`."""
        try:
            self.set(name, value)
        except Refused as error:
            raise ConfigError(str(error)) from error

    def make_settings(self, settings: Mapping[str, Value]) -> None:
        """Give each parameter its value, in order, and confirm them all."""
        for name, value in settings.items():
            if not (self.can_read(name) and is_same(self.get(name), value)):
                self.configure(name, value)
        if difference := self.first_difference(settings):
            raise ConfigError(f"{self.address} did not take a setting: {difference}")

    def confirm_settings(self, settings: Mapping[str, Value]) -> None:
        """Raise `InstrumentFault` if a parameter no longer has its value."""
        if difference := self.first_difference(settings):
            raise InstrumentFault(f"{self.address}: a setting has changed: {difference}")

    def first_difference(self, settings: Mapping[str, Value]) -> str | None:
        """In words, the first readable parameter that differs by more than its rounding."""
        for name, value in settings.items():
            if not self.can_read(name):
                continue
            found = self.get(name)
            if not is_rounded(name, found, value):
                return f"{name} is {found!r}, not {value!r}"
        return None

    @contextmanager
    def _faults(self, doing: str) -> Iterator[Session]:
        if self._session is None:
            raise InstrumentFault(f"{self.address} is not open")
        try:
            yield self._session
        except Refused:
            raise
        except ConfigError as error:
            raise ConfigError(f"{self.address}: {error}") from error
        except Exception as error:
            raise InstrumentFault(f"{self.address}: {doing} failed: {error}") from error


def _find_factory(name: str) -> EntryPoint:
    installed = entry_points(group=FACTORIES)
    if name not in installed.names:
        known = ", ".join(sorted(installed.names))
        raise ConfigError(f"no factory is named {name!r} in {FACTORIES}; installed: {known}")
    return installed[name]
