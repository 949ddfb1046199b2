"""Serial and VISA links. They move whole lines or fail; what the lines mean is a driver's job."""

import math
import re
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from pydantic import Field

from drivers.errors import InstrumentFault
from drivers.interfaces.device import Config
from drivers.links.visa_address import visa_address

# The longest that one read of a port blocks. Shorter costs processor time; longer delays time-outs.
_POLL_S = 0.01
# Far longer than any reply. It bounds the memory taken by a stream without line feeds.
_MAX_LINE = 65536
# Old output may take several time-outs to drain. An instrument that sends for longer is at fault.
_DISCARD_TIMEOUTS = 3
# Windows gives a port 4096 bytes, which a stream of time tags fills in a millisecond.
_RECEIVE_BUFFER = 1 << 24
_USB_ADVICE = (
    "Check the cable and the serial number. On Linux, a udev rule must give your account the "
    'device. On Windows, install NI-VISA and set library = "@ivi"; a Thorlabs meter must also be '
    "set to that driver with the Thorlabs Driver Switcher"
)


class SerialConfig(Config):
    """Any instrument on a serial port.

    Attributes:
        port: The serial port, such as `COM12` or `/dev/ttyUSB0`, or a pyserial URL. `labctl check`
            lists the ports.
        timeout_s: The longest wait for a reply.
    """

    port: str = Field(min_length=1)
    timeout_s: float = Field(default=2.0, gt=0, le=600)


class VisaConfig(Config):
    """Any instrument that is reached through VISA.

    Attributes:
        resource: The instrument's VISA address, such as `GPIB0::24::INSTR`.
        library: The VISA library: `@py` for pyvisa-py, or `@ivi` for a vendor's, such as NI-VISA.
        timeout_s: The longest wait for a reply.
    """

    resource: str = Field(min_length=1)
    library: str = "@py"
    timeout_s: float = Field(default=5.0, gt=0, le=600)


class Link(ABC):
    """A connection. Every failure is an `InstrumentFault` that names the address.

    A reply may take up to `timeout_s`, and `terminator` ends each command.
    """

    def __init__(self, address: str, timeout_s: float, terminator: str) -> None:
        self.address = address
        self.timeout_s = timeout_s
        self._terminator = terminator
        self._handle: Any = None
        # A recording or a replay puts its own handle between the link and the instrument.
        self._wrap_connect: Callable[[Callable[[], Any]], Any] = lambda connect: connect()

    @abstractmethod
    def open(self) -> None:
        """Connect."""

    @abstractmethod
    def write(self, data: bytes) -> None:
        """Send bytes as they are."""

    @abstractmethod
    def _raw_line(self) -> bytes:
        """The bytes up to and including the next line feed."""

    def close(self) -> None:
        """Disconnect, whatever state the link is in."""
        handle, self._handle = self._handle, None
        if handle is not None:
            with suppress(Exception):
                handle.close()

    def fault(self, cause: str) -> InstrumentFault:
        """An error about this instrument, to raise."""
        return InstrumentFault(f"{self.address}: {cause}")

    @contextmanager
    def _faults(self) -> Iterator[Any]:
        if self._handle is None:
            raise self.fault("the link is not open")
        try:
            yield self._handle
        except InstrumentFault:
            raise
        except Exception as error:
            # pyserial and pyvisa-py raise OSError, termios.error and plain Exception too.
            raise self.fault(f"the link failed: {error}") from error

    def send(self, command: str) -> None:
        """Send one line."""
        if not (command.isascii() and command.isprintable()):
            raise ValueError(f"a command must be one line of ASCII: {command!r}")
        self.write((command + self._terminator).encode("ascii"))

    def read_line(self) -> str:
        """The next whole line, without padding."""
        line = self._raw_line().strip(b"\0\x06 \r\n")
        if not line.isascii() or not line.decode().expandtabs().isprintable():
            raise self.fault(f"garbled reply {line[:60]!r}")
        return line.decode()

    def expect(self, pattern: str, reply: str) -> re.Match[str]:
        """Match the whole of `reply` against the regular expression `pattern`, or raise."""
        if match := re.fullmatch(pattern, reply):
            return match
        raise self.fault(f"unexpected reply {reply[:80]!r}")

    def number(self, reply: str) -> float:
        """`reply` as a finite decimal number."""
        value = float(self.expect(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", reply)[0])
        if not math.isfinite(value):
            raise self.fault(f"unexpected reply {reply[:80]!r}")
        return value

    def query(self, command: str) -> str:
        """Send a line and read one."""
        self.send(command)
        return self.read_line()

    def synchronise(self, command: str, pattern: str) -> str:
        """Send a recognisable query, and discard everything before its answer, which is returned.

        A reply that came too late would otherwise answer the next query. Clearing a buffer does
        not help while that reply is still on its way.
        """
        self.send(command)
        deadline = time.perf_counter() + _DISCARD_TIMEOUTS * self.timeout_s
        line = b""
        while time.perf_counter() < deadline:
            try:
                line = self._raw_line()
            except InstrumentFault:
                if not line:
                    raise
                break
            if match := re.search(pattern, line.decode("latin-1")):
                return match[0].strip()
        raise self.fault(f"answered {command} with {line[:60]!r}; is it the right instrument?")


class SerialLink(Link):
    """The serial port of `config`, at `baud` and 8N1. `terminator` ends each command."""

    def __init__(self, config: SerialConfig, terminator: str = "\n", baud: int = 115200) -> None:
        super().__init__(config.port, config.timeout_s, terminator)
        self._baud = baud
        self._buffer = b""

    def open(self) -> None:
        """Open the port, closing it first if it was open."""
        self.close()
        self._buffer = b""
        try:
            self._handle = self._wrap_connect(self._connect)
        except Exception as error:
            advice = "check the cable, the name, and that no other program has it open"
            raise self.fault(f"cannot open the port ({error}); {advice}") from error

    def _connect(self) -> Any:
        import serial

        port = serial.serial_for_url(
            self.address,
            baudrate=self._baud,
            timeout=_POLL_S,
            write_timeout=self.timeout_s,
            exclusive=True,
        )
        if hasattr(port, "set_buffer_size"):
            port.set_buffer_size(rx_size=_RECEIVE_BUFFER, tx_size=_MAX_LINE)
        return port

    def write(self, data: bytes) -> None:
        """Send bytes as they are."""
        with self._faults() as port:
            port.write(data)

    def _raw_line(self) -> bytes:
        deadline = time.perf_counter() + self.timeout_s
        with self._faults() as port:
            while b"\n" not in self._buffer:
                if time.perf_counter() > deadline or len(self._buffer) > _MAX_LINE:
                    cut, self._buffer = self._buffer, b""
                    what = f"a reply was cut off at {cut[-40:]!r}" if cut else "no reply"
                    raise self.fault(f"{what} within {self.timeout_s:g} s")
                self._buffer += port.read(max(1, port.in_waiting))
        line, _, self._buffer = self._buffer.partition(b"\n")
        return line + b"\n"

    def read_bytes(self) -> bytes:
        """Whatever arrives in the next few milliseconds."""
        with self._faults() as port:
            data, self._buffer = self._buffer + port.read(1 << 20), b""
        return bytes(data)

    def read_until_quiet(self, quiet_s: float) -> bytes:
        """All that arrives until the line has been silent for `quiet_s`."""
        started = heard = time.perf_counter()
        data = b""
        while time.perf_counter() - heard < quiet_s:
            if more := self.read_bytes():
                data, heard = data + more, time.perf_counter()
            if heard - started > _DISCARD_TIMEOUTS * self.timeout_s:
                raise self.fault("the instrument does not stop sending")
        return data


class VisaLink(Link):
    """A message-based VISA resource. It never calls clear(), which can hang on a closed socket."""

    def __init__(self, config: VisaConfig, terminator: str = "\n") -> None:
        super().__init__(visa_address(config.resource), config.timeout_s, terminator)
        self._resource, self._library = config.resource, config.library

    def open(self) -> None:
        """Open the VISA resource, closing it first if it was open."""
        self.close()
        try:
            self._handle = self._wrap_connect(self._connect)
        except Exception as error:
            advice = f". {_USB_ADVICE}" if self.address.upper().startswith("USB") else ""
            raise self.fault(
                f"cannot open the resource: {str(error).rstrip('.')}{advice}"
            ) from error

    def _connect(self) -> Any:
        import pyvisa

        # The manager is shared with every other link, so it is never closed.
        return pyvisa.ResourceManager(self._library).open_resource(
            self._resource, timeout=1000 * self.timeout_s, read_termination="\n"
        )

    def write(self, data: bytes) -> None:
        """Send bytes as they are."""
        with self._faults() as resource:
            resource.write_raw(data)

    def _raw_line(self) -> bytes:
        with self._faults() as resource:
            line = bytes(resource.read_raw())
        if not line.rstrip(b"\0").endswith(b"\n"):
            raise self.fault(f"a reply was cut off at {line[-40:]!r}")
        return line
