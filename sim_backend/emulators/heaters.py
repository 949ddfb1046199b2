"""What the emulated heater sources have in common."""

import numpy as np

from drivers.interfaces.device import Array
from sim_backend.emulators.server import Emulator
from sim_backend.emulators.table import OpticalTable

# The rows of an array (2, outputs): voltages in V, and currents in mA.
V, I = range(2)


class SourceEmulator(Emulator):
    """A heater source. It records the extremes that it was driven to, for tests of the limits.

    Attributes:
        ceilings: The V and mA (2, outputs) that are set. An output rises until it meets either.
        highest: The largest V and mA (2, outputs) that each output has given.
        highest_total_mw: The largest power of all outputs together.
        largest_step_v: The largest change of an output in one command.
        fastest_v_per_s: The largest such change, over the time since that output last changed.
        powered_until: The time on the table's clock at which the last output went to zero.
        writes: The number of commands that have set outputs or limits.
    """

    def __init__(self, table: OpticalTable, outputs: int) -> None:
        self.table = table
        self.ceilings = np.zeros((2, outputs))
        self.highest = np.zeros((2, outputs))
        self.highest_total_mw = 0.0
        self.largest_step_v = 0.0
        self.fastest_v_per_s = 0.0
        self.powered_until = -np.inf
        self.writes = 0
        self._supplied = True
        self._changed_at = np.full(outputs, -np.inf)
        self._wired = table.specimen.config.source_outputs()
        self._volts = np.zeros(outputs)

    def measured(self) -> Array:
        """V and mA (2, outputs). Outputs without a heater are open circuits."""
        found = np.array([self.ceilings[V], np.zeros(self.ceilings.shape[1])])
        found[:, self._wired] = self.table.specimen.electrical(*self.ceilings[:, self._wired])
        return np.asarray(found * self._supplied)

    def supply(self, on: bool) -> None:
        """Cut or restore the power of the outputs. The link answers all the same."""
        self._supplied = on
        self._settle(commanded=False)

    def change_heater(self, heater: int, resistance_ohm: float) -> None:
        """Change a heater's resistance, as when it burns out or is shorted."""
        self.table.specimen.resistance_ohm[heater] = resistance_ohm
        self._settle(commanded=False)

    def _settle(self, commanded: bool = True) -> None:
        """Pass the outputs' power on to the chip, and update the recorded extremes."""
        found = self.measured()
        self.table.heat(self.table.specimen.dissipated_mw(*found[:, self._wired]))
        self.highest = np.maximum(self.highest, found)
        self.highest_total_mw = max(self.highest_total_mw, found.prod(axis=0).sum())
        now = self.table.clock.now()
        steps = np.abs(found[V] - self._volts)
        if commanded:
            self.writes += 1
            self.largest_step_v = max(self.largest_step_v, steps.max())
            slews = steps / np.maximum(now - self._changed_at, 1e-9)
            self.fastest_v_per_s = max(self.fastest_v_per_s, slews.max())
        self._changed_at[steps > 0] = now
        if found[V].any():
            self.powered_until = np.inf
        elif self._volts.any():
            self.powered_until = now
        self._volts = found[V]
