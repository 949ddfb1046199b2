"""The interface through which labctl supervises the electrical power of any chip.

The connection, the guardian and the checks use `Chip.power_guard`, so none depends on the driver.
"""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from drivers.errors import BenchError
from drivers.heating.bank import HeaterBank
from drivers.heating.limits import Limits
from drivers.heating.metering import HeaterMeters, Survey
from drivers.heating.outputs import Outputs
from drivers.interfaces.device import Array


class PowerGuard:
    """The default guard, for a chip that enforces its own limits. It checks nothing."""

    def channels(self) -> list[int]:
        """The channel of each heater."""
        return []

    def limits(self) -> dict[str, Array | float]:
        """Each limit, by the name that a message gives it."""
        return {}

    def stated_limits(self) -> Limits | None:
        """The table [chip.limits]."""
        return None

    def limit_remarks(self) -> list[str]:
        """Warnings about limits that are easily misread."""
        return []

    def power_mw(self) -> float | None:
        """The power of the drive last sent, if that is known. Any thread may ask."""
        return None

    def require_within_limits(self, drives: list[Array | None]) -> None:
        """Raise `LimitError` if the drive of any setting is past a limit."""

    def rest(self) -> None:
        """Ramp to zero by an ordinary change of drive."""

    def sent(self) -> Array:
        """The drive last sent to each heater, or NaN where its present value is unknown."""
        return np.zeros(0)

    def report_sent(self, listener: Callable[[Array], None]) -> None:
        """Give `sent` to `listener` before each write, so that another process can ramp down."""

    def outputs_to_zero(self, sent: Array) -> list[Outputs]:
        """The outputs that another process must ramp down, given what this one last `sent`."""
        return []

    def measures_zero(self) -> bool:
        """Whether a reading confirmed the last `make_safe`. A lab's own driver is trusted to."""
        return True

    def total_read_back(self) -> float | None:
        """The sum of the magnitudes of the drives that the sources report, in V or mA."""
        return None

    def confirm_unpowered(self) -> str:
        """A line for `labctl check`. Raises `BenchError` if a heater is on."""
        return "the chip keeps its own limits"

    def survey(self, live: Array) -> Survey | None:
        """The cold resistances of the `live` heaters, measured at a low drive."""
        return None

    def resistance_tolerance(self) -> float:
        """The relative change of a heater's resistance that counts as a fault."""
        return np.inf

    def last_check(self) -> int | None:
        """The index of the latest `Chip.verify`, counted as in `HeaterMismatch.first_doubtful`."""
        return None

    def verify_unread(self) -> None:
        """At the end of a run, check the heaters that a slow source has not read lately."""


class HeaterGuard(PowerGuard):
    """The guard of heaters that labctl drives itself, through `bank`, and checks with `meters`.

    `tolerance` is the relative change of a resistance that counts as a fault.
    """

    def __init__(self, bank: HeaterBank, meters: HeaterMeters, tolerance: float) -> None:
        self._bank, self._meters, self._tolerance = bank, meters, tolerance

    def channels(self) -> list[int]:
        return self._bank.envelope.channels

    def limits(self) -> dict[str, Array | float]:
        envelope = self._bank.envelope
        return {
            "max_voltage_v": envelope.voltage_v,
            "max_current_ma": envelope.current_ma,
            "max_total_power_mw": envelope.limits.max_total_power_mw,
            "the slew limit": round(envelope.pace.step / envelope.pace.pause_s, 9),
        }

    def stated_limits(self) -> Limits:
        return self._bank.envelope.limits

    def limit_remarks(self) -> list[str]:
        return self._bank.envelope.ambiguous_limit_warnings()

    def power_mw(self) -> float | None:
        # The bench's own thread may be changing these arrays.
        with suppress(ValueError, TypeError):
            total = float(self._bank.envelope.total_mw(self._bank.sent))
            return round(total, 1) if np.isfinite(total) else None
        return None

    def require_within_limits(self, drives: list[Array | None]) -> None:
        self._bank.envelope.check(np.array(drives))

    def rest(self) -> None:
        self._bank.set(np.zeros(len(self.channels())))

    def sent(self) -> Array:
        return self._bank.sent

    def report_sent(self, listener: Callable[[Array], None]) -> None:
        self._bank.report_sent(listener)

    def outputs_to_zero(self, sent: Array) -> list[Outputs]:
        self._bank.remember_sent(sent)
        return list(self._bank.groups)

    def measures_zero(self) -> bool:
        return all(group.is_measured for group in self._bank.groups)

    def total_read_back(self) -> float:
        return float(sum(np.abs(group.read_back()).sum() for group in self._bank.groups))

    def confirm_unpowered(self) -> str:
        self._bank.check()
        if powered := self._bank.powered():
            raise BenchError(f"channels {powered} are powered; `labctl safe` ramps them down")
        return "no heater reads back as powered"

    def survey(self, live: Array) -> Survey:
        return self._meters.survey(live)

    def resistance_tolerance(self) -> float:
        return self._tolerance

    def last_check(self) -> int:
        return self._meters.checks - 1

    def verify_unread(self) -> None:
        self._meters.verify_unread()
