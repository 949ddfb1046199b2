"""The actuator that a scan moves, and its way back to where the scan found it."""

import logging
import math
from functools import partial

from drivers import LimitError
from labctl.bench.actuator_names import place_of
from labctl.program.program import Program
from labctl.safety.connection import Connection

log = logging.getLogger(__name__)


def devices_of(program: Program) -> list[str]:
    """The devices that a run of `program` opens."""
    name = program.actuator
    return [*program.bench.for_counting, *([] if name is None else [place_of(name)])]


class Knob:
    """The actuator of `program` on an open `connection`. Without one, no method does anything."""

    def __init__(self, connection: Connection, program: Program) -> None:
        self._connection, self.name = connection, program.actuator
        self._values = program.scan.table.values if program.scan else []
        self._point: int | None = None

    def turn_to(self, point: int) -> None:
        """Move to the value of `point`, unless the actuator is known to be there.

        It is not known after a pause or a fault, which also put the chip's setting in doubt.
        """
        if self.name is None or (point == self._point and self._connection.applied is not None):
            return
        self._point = None
        self._connection.move(self.name, self._values[point])
        self.read_back(point)
        self._point = point

    def read_back(self, point: int) -> dict[str, float] | None:
        """Its position by its name. One that is too far from that of `point` is a fault."""
        if self.name is None:
            return None
        return {self.name: self._connection.position(self.name, self._values[point])}

    def starting_position(self) -> dict[str, float]:
        """Its position by its name, before the scan has moved it, if it can tell."""
        if self.name is None:
            return {}
        read = partial(self._connection.position, self.name)
        position = self._connection.attempt(read, f"reading {self.name}")
        return {self.name: position} if math.isfinite(position) else {}

    def return_to(self, start: dict[str, float]) -> None:
        """Move back to the `starting_position`, so that the next run finds the bench as it was."""
        if self.name is None or self.name not in start:
            return
        try:
            self._connection.bench.actuator(self.name).require_within_limits([start[self.name]])
        except LimitError as error:
            log.warning(
                "%s stays at the scan's last value, and does not go back: %s", self.name, error
            )
            return
        self._connection.rest()
        move = partial(self._connection.move, self.name, start[self.name])
        self._connection.attempt(move, f"moving {self.name} back")
