"""What labctl knows of particular instruments, beyond what their library's driver says.

A model is chosen by the driver's class, so it also serves a lab's own factory or subclass.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

from drivers.bridge.libraries import Parameter, find_parameter, is_subclass_by_name
from drivers.bridge.values import Value, as_number
from drivers.errors import ConfigError
from drivers.interfaces.heaters import Drive

_KEYWORDS = {"voltage": "VOLT", "current": "CURR"}
# The bit of the status byte that says that the error queue is not empty.
_ERROR_AVAILABLE = 4


class Model:
    """Any instrument, taken as its library's driver presents it.

    Attributes:
        mode: The parameter of an output that is "voltage" or "current", if it is known.
        switch: The parameter that is true while an output is on, if it is known.
    """

    mode: ClassVar[str | None] = None
    switch: ClassVar[str | None] = None
    has_error_queue: ClassVar[bool] = False

    def __init__(self, instrument: Any, drive: Drive = "voltage") -> None:
        self.instrument = instrument
        self.drive = drive
        self.response: Drive = "current" if drive == "voltage" else "voltage"

    def parameter(self, name: str) -> Parameter:
        """The parameter that a bench file calls `name`."""
        return find_parameter(self.instrument, name)

    def channel_of(self, name: str) -> str:
        """The prefix of `mode` and `switch`, for the output that the parameter `name` drives."""
        return ""

    def next_error(self) -> str | None:
        """Take the oldest error from the instrument's queue, if it has one."""
        return None

    def fixed_range(self, channel: str, quantity: Drive) -> float | None:
        """The range of `quantity` in V or A, or None if it is automatic or unknown."""
        return None


class _ScpiKeithley(Model):
    has_error_queue = True

    def next_error(self) -> str | None:
        reply: str = self.instrument.ask(":SYST:ERR?").strip()
        code, _ = reply.split(",", maxsplit=1)
        return reply if int(code) else None

    def fixed_range(self, channel: str, quantity: Drive) -> float | None:
        subsystem = "SOUR" if quantity == self.drive else "SENS"
        header = f":{subsystem}:{_KEYWORDS[quantity]}:RANG"
        if int(self.instrument.ask(f"{header}:AUTO?")):
            return None
        return float(self.instrument.ask(f"{header}?"))


class _PyMeasure2400(_ScpiKeithley):
    """PyMeasure measures with :MEASure?, which resets the compliance and switches the output on."""

    mode = "source_mode"
    switch = "source_enabled"

    def parameter(self, name: str) -> Parameter:
        if name in _KEYWORDS:
            return Parameter(get=partial(self._measure, name), set=None)
        return super().parameter(name)

    def _measure(self, quantity: str) -> float:
        # Unless its function is on, the reply holds the set point in place of a measurement.
        reply = self.instrument.ask(':SENS:FUNC:CONC ON;:SENS:FUNC "VOLT","CURR";:READ?')
        volts, amperes, *_ = reply.split(",")
        return float(volts if quantity == "voltage" else amperes)


class _Keithley2450(_ScpiKeithley):
    """Both libraries read whichever quantity the instrument happens to be set to measure."""

    def _measurement(self, quantity: str) -> Callable[[], float]:
        def measure() -> float:
            # On this model :MEASure? only selects the function, which is then put back.
            function = self.instrument.ask(":SENS:FUNC?").strip()
            command = f":MEAS:{_KEYWORDS[quantity]}?;:SENS:FUNC {function}"
            return float(self.instrument.ask(command))

        return measure


class _PyMeasure2450(_Keithley2450):
    """PyMeasure can only read `source_enabled`, and switches the output with two methods."""

    mode = "source_mode"
    switch = "source_enabled"

    def parameter(self, name: str) -> Parameter:
        if name in _KEYWORDS:
            return Parameter(get=self._measurement(name), set=None)
        found = super().parameter(name)
        return replace(found, set=self._switch) if name == self.switch else found

    def _switch(self, value: Value) -> None:
        if as_number(value):
            self.instrument.enable_source()
        else:
            self.instrument.disable_source()


class _Qcodes2450(_Keithley2450):
    """QCoDeS has a hidden submodule for each function, and labels a limit in the drive's unit.

    Its properties `source` and `sense` follow the instrument's present functions. Here they follow
    the bench's drive, so that a name means the same before and after the mode is set.
    """

    mode = "source_function"
    switch = "output_enabled"

    def parameter(self, name: str) -> Parameter:
        if not self.instrument.submodules:
            raise ConfigError("QCoDeS needs the 2450's command set to be SCPI")
        part, _, last = name.partition(".")
        if part not in ("source", "sense"):
            return super().parameter(name)
        if part == "source":
            function: str = self.drive
        else:
            function = last if last in _KEYWORDS else self.response
        found = super().parameter(f"_{part}_{function}.{last}")
        if last in _KEYWORDS:
            return replace(found, get=self._measurement(last))
        if name == "source.limit":
            return replace(found, unit="A" if self.response == "current" else "V")
        return found


class _Qcodes2600(Model):
    mode = "mode"
    switch = "output"
    has_error_queue = True

    def channel_of(self, name: str) -> str:
        return name.partition(".")[0] + "."

    def next_error(self) -> str | None:
        if not int(self.instrument.ask_raw("*STB?")) & _ERROR_AVAILABLE:
            return None
        return " ".join(self.instrument.ask("errorqueue.next()").split("\t")[:2])

    def fixed_range(self, channel: str, quantity: Drive) -> float | None:
        subsystem = "source" if quantity == self.drive else "measure"
        letter = "v" if quantity == "voltage" else "i"
        if float(self.instrument.ask(f"{channel}{subsystem}.autorange{letter}")):
            return None
        return float(self.instrument.ask(f"{channel}{subsystem}.range{letter}"))


_MODELS = {
    ("pymeasure", "Keithley2400"): _PyMeasure2400,
    ("pymeasure", "Keithley2450"): _PyMeasure2450,
    ("qcodes", "Keithley2450"): _Qcodes2450,
    ("qcodes", "Keithley2600"): _Qcodes2600,
}


def source_model(instrument: Any, drive: Drive) -> Model:
    """The `Model` for a heater source's class, or the general one if the class is not known."""
    for (library, driver), model in _MODELS.items():
        if is_subclass_by_name(type(instrument), library, driver):
            return model(instrument, drive)
    return Model(instrument, drive)
