"""A first period and offset for every heater, from fringes, knowing nothing of the chip.

Inner phases come first. Along a diagonal of the mesh only one path joins the two ends, so the
light at its end is the product of its cells' fringes. Each outer phase is then the only unknown in
an interferometer of two half-open cells, or between two inputs of the coherent reference.
"""

import numpy as np

from calibration.fringe import fit_fringe
from calibration.mesh import layout
from calibration.model import ChipModel
from calibration.optics import Circuit, input_heaters
from calibration.probe import REFERENCE
from calibration.record import Fringe
from calibration.station import Station
from drivers import BenchError
from drivers.device import Array

_BAR, _HALF, _CROSS = np.pi, np.pi / 2, 0.0
_FIRST_POINTS, _POINTS, _COARSE_POINTS = 61, 17, 6
_TURNS = 1.5
NO_GAIN = 1e-9


def cold_start(station: Station) -> tuple[ChipModel, list[Fringe]]:
    """A model with perfect couplers and no crosstalk. A heater with no fringe has `NO_GAIN`."""
    search = _ColdStart(station)
    modes = station.plan.modes
    for diagonal in [*range(0, modes - 1, 2), *range(-2, -modes, -2)]:
        search.inner_phases(diagonal)
    search.stuck_cells()
    for cell in range(len(search.cells)):
        search.outer_phase(cell)
    return search.model(), sorted(search.fringes, key=lambda fringe: fringe.heater)


def unseen_heaters(station: Station) -> list[int]:
    """Without a reference, the heaters on the inputs have no visible effect."""
    return [] if station.plan.probe.reference else input_heaters(station.plan.modes)


class _ColdStart:
    """Idle heaters rest at half a turn, so that the mean crosstalk is that of later use."""

    def __init__(self, station: Station) -> None:
        self.station, self.modes = station, station.plan.modes
        self.cells = layout(self.modes)
        station.undriven[unseen_heaters(station)] = True
        self.most = station.most_mw
        self.gain, self.offset = np.zeros((2, len(self.most)))
        self.fringes: list[Fringe] = []
        self.rng = station.rng(0)

    def turn_mw(self) -> float | None:
        found = self.gain[self.gain > 0]
        return float(2 * np.pi / np.median(found)) if len(found) else None

    def reach(self) -> Array:
        return np.asarray(np.minimum(self.most, _TURNS * (self.turn_mw() or np.inf)))

    def resting(self, inner: dict[int, float]) -> Array:
        """Powers with the known cells at bar, but for those to which `inner` gives a phase."""
        rest = min((self.turn_mw() or 0) / 2, 0.5 * self.station.total_mw / len(self.most))
        powers = np.full(len(self.most), rest)
        for cell in np.flatnonzero(self.gain[1::2]).tolist():
            h = 2 * cell + 1
            powers[h] = (inner.get(cell, _BAR) - self.offset[h]) % (2 * np.pi) / self.gain[h]
        return np.asarray(np.minimum(powers, self.most))

    def sweep(
        self, name: str, powers: Array, heater: int, points: int, light: int, output: int
    ) -> tuple[Array, Array]:
        top = min(self.reach()[heater], self.station.sweep_mw - powers.sum() + powers[heater])
        rows = np.tile(powers, (points, 1))
        rows[:, heater] = np.linspace(0, max(top, 0), points)
        found = self.station.optical(f"{name}/{heater}", rows, [light])
        return found.power_mw[:, heater], found.watts[:, output, 0]

    def fringe(self, powers: Array, heater: int, light: int, output: int) -> Fringe:
        points = _POINTS if self.turn_mw() else _FIRST_POINTS
        tried, seen = self.sweep("fringe", powers, heater, points, light, output)
        turn_mw, is_outer = self.turn_mw(), heater % 2 == 0
        usual_rate = 2 * np.pi / turn_mw if turn_mw and is_outer else None
        found = fit_fringe(tried, seen, heater, usual_rate)
        self.fringes.append(found)
        if not found.flat:
            self.gain[heater], self.offset[heater] = found.rad_per_mw, found.phase
        return found

    def inner_phases(self, diagonal: int) -> None:
        cells = [i for i, (column, mode) in enumerate(self.cells) if mode - column == diagonal]
        heaters = [2 * cell + 1 for cell in cells if self.most[2 * cell + 1]]
        light, output = max(diagonal, 0), self.cells[cells[-1]][1] + 1
        if not heaters:
            return
        # Find some light by chance, and brighten it cell by cell, before trusting a fringe.
        tries = np.tile(self.resting({}), (3 * len(heaters), 1))
        tries[:, heaters] = self.rng.random((len(tries), len(heaters))) * self.reach()[heaters]
        tries = self.station.within_total(tries / 0.7) * 0.7
        found = self.station.optical(f"search/{diagonal}", tries, [light])
        powers = self.resting({})
        powers[heaters] = found.power_mw[found.watts[:, output, 0].argmax(), heaters]
        for heater in heaters:
            tried, seen = self.sweep("coarse", powers, heater, _COARSE_POINTS, light, output)
            powers[heater] = tried[seen.argmax()]
        for heater in heaters:
            self.fringe(powers, heater, light, output)
            crossed = self.resting(dict.fromkeys(cells, _CROSS))
            waiting = [h for h in heaters if not self.gain[h]]
            crossed[waiting] = powers[waiting]
            powers = crossed
        if self.turn_mw() is None:
            raise BenchError(
                f"no heater made a fringe from input {light} to output {output}: check the laser, "
                "the switch positions in [probe], the meters' order and chip.channels"
            )

    def stuck_cells(self) -> None:
        """With all else at bar, the light that crosses shows where a cell without a fringe is."""
        found = self.station.optical("bar", self.resting({})[None], range(self.modes))
        for cell in np.flatnonzero(self.gain[1::2] == 0):
            mode = self.cells[cell][1]
            stayed, crossed = np.sqrt(np.maximum(found.watts[0, mode : mode + 2, mode], 0))
            self.offset[2 * cell + 1] = 2 * np.arctan2(stayed, crossed)

    def outer_phase(self, cell: int) -> None:
        heater, (column, mode) = 2 * cell, self.cells[cell]
        if not self.most[heater]:
            return
        reference = self.station.plan.probe.reference
        field = np.eye(self.modes, dtype=complex)
        if column < 2 and reference:
            halves, light, beam = [cell], REFERENCE, reference.field()
        else:
            # The second column lies in the lower arm of an interferometer of its neighbours.
            column, mode = (column, mode) if column > 1 else (2, mode - 1)
            halves = [self.cells.index((c, mode)) for c in (column - 2, column)]
            light, beam = mode, field[mode]
        powers = self.resting(dict.fromkeys(halves, _HALF))
        found = self.fringe(powers, heater, light, mode)
        phases = np.tile(self.offset + self.gain * powers, (4, 1))
        phases[:, heater] = quarters = np.arange(4) * np.pi / 2
        perfect = Circuit.perfect(self.modes)
        predicted = np.abs(perfect.propagate(phases, beam[:, None])[:, mode, 0]) ** 2
        if not found.flat:
            self.offset[heater] = found.phase - np.angle(predicted @ np.exp(-1j * quarters))

    def model(self) -> ChipModel:
        plan, loads = self.station.plan, self.station.loads
        turn_mw = 2 * np.pi / np.maximum(self.gain, NO_GAIN)
        model = ChipModel.from_heaters(
            plan.modes, plan.channels, loads.resistance_ohm, turn_mw, self.offset
        )
        known = plan.probe.reference is not None
        return model.changed(rise_per_mw=loads.rise_per_mw, input_phases_known=known)
