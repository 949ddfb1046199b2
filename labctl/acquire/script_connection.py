"""A script's connection to a bench, which opens an actuator only once the script wants it."""

import math
from contextlib import suppress
from functools import partial
from pathlib import Path

from labctl.bench.actuator_names import place_of
from labctl.bench.bench import Bench
from labctl.safety.connection import Connection
from labctl.safety.guardian.pulse import RunLocation


class ScriptConnection(Connection):
    """Opens the devices for counting, and the actuators that the script has given to `bench`.

    `run` and `database` are as for `Connection`.
    """

    def __init__(self, bench: Bench, run: RunLocation | None, database: Path) -> None:
        names = [*bench.for_counting, *map(place_of, bench.from_script)]
        super().__init__(bench, names, "labctl.connect", run, database=database)
        # The actuators in use, each with the value that it is known to have been sent to.
        self._sent_to: dict[str, float | None] = dict.fromkeys(bench.from_script)

    def move_actuator(self, name: str, value: float) -> float:
        """Move the actuator `name` to `value`, and return its read-back. Faults are retried."""
        actuator = self.bench.actuator(name)
        with self.bench.blamed(), self._blaming_actuator(name):
            actuator.require_within_limits([value])
            actuator.require_movable()

        def move() -> float:
            self._take_into_use(name)
            self._sent_to[name] = None
            self.move(name, value)
            position = self.position(name, value)
            self._sent_to[name] = value
            return position

        return self.attempt(move, f"moving {name}")

    def read_actuator(self, name: str) -> float:
        """The read-back of the actuator `name`, or NaN if it cannot tell. Faults are retried."""
        self.bench.actuator(name)
        self.attempt(partial(self._take_into_use, name), f"opening {name}")
        return self.attempt(partial(self.position, name), f"reading {name}")

    def read_backs(self) -> dict[str, float]:
        """The position of each actuator in use that can tell. One that has strayed is a fault."""
        read = {name: self.position(name, value) for name, value in self._sent_to.items()}
        return {name: position for name, position in read.items() if math.isfinite(position)}

    def restore_actuators(self) -> None:
        """Send each to its last value again, as after a fault or a pause."""
        for name, value in self._sent_to.items():
            if value is not None:
                self.move(name, value)

    def _take_into_use(self, name: str) -> None:
        """Open that actuator alone. From then on it is reopened and closed with the others."""
        if name in self._sent_to:
            return
        place, actuator = place_of(name), self.bench.actuator(name)
        if place not in self._devices:
            self._devices = self._devices | {place: actuator}
            actuator.on_checkpoint = self._checkpoint
            self._held.callback(setattr, actuator, "on_checkpoint", None)
        else:
            # An earlier try has failed halfway.
            with suppress(Exception):
                actuator.close()
        self.identities[place] = self.identify(place)
        self._names, self._sent_to[name] = [*self._names, place], None
