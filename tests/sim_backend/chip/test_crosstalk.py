import numpy as np
import pytest

from calibration.mesh.named import named_layout
from sim_backend.chip.floor_plan import FloorPlan
from sim_backend.chip.specimen import Specimen, SpecimenConfig

EVEN = {"crosstalk_spread": 0, "power_2pi_spread": 0}


def shares_of(name, onto, modes=8, **keys):
    """The share of the phase of the heater at one place that the piece at another gets."""
    config = SpecimenConfig(modes=modes, layout=name, crosstalk_onto=onto, **EVEN | keys)
    chip, heaters = Specimen(config), named_layout(name, modes).heaters
    return lambda source, place: chip.crosstalk[chip.plan.piece_at[place], heaters.index(source)]


def test_a_floor_plan_finds_its_pieces_and_cells():
    heaters = [(0, 0), (10, 1), (1000, 2)]
    plan = FloorPlan(3, heaters, [(0, 0), (10, 0), (20, 0), (30, 1)])
    assert plan.cells == [[0, 1], [2], [3]]
    assert plan.heaters.tolist() == [[0, 0], [1, 1], [7, 2]]
    assert plan.heated.tolist() == [0, 3, 10]
    assert plan.piece_at[:5].T.tolist() == [[0, 2, 4, 8, 8], [1, 3, 5, 6, 9], [7, 7, 7, 7, 10]]
    assert np.argwhere(plan.bends()).tolist() == [[1, 0], [1, 1]]


def test_the_power_law_follows_the_distances_of_a_symmetric_chip():
    share = shares_of("symmetric", "heaters")
    # The facing arm, two waveguides across, the next column, and a piece that has no heater.
    found = [share((5, 2), place) for place in [(5, 3), (5, 4), (7, 2), (6, 2)]]
    assert found == pytest.approx([0.08, 0.02, 0.005, 0])
    assert shares_of("symmetric", "arms")((5, 2), (6, 2)) == pytest.approx(0.02)
    steep = shares_of("symmetric", "heaters", crosstalk=0.3, crosstalk_falloff=6)
    assert steep((5, 2), (5, 3)) == 0.5


def temperature(along_um, source_um, target_um):
    """The mean over a heater and a waveguide of 260 um, on a chip of 8 modes, point by point."""
    total = 0.0
    for image_um in (source_um, -500 - source_um, 2 * (7 * 127 + 250) - source_um):
        for on_heater in np.linspace(0, 260, 5):
            for on_guide in np.linspace(0, 260, 5):
                apart = along_um + on_guide - on_heater, target_um - image_um
                total += 1 / np.linalg.norm([*apart, 12]) - 1 / np.linalg.norm([*apart, 700])
    return total / 25


def test_heat_flows_by_the_floor_plan_of_a_symmetric_chip():
    share = shares_of("symmetric", "layout")
    # The heater is on an upper arm, which bends away from its own cell and towards the next.
    source_um = 2 * 127 - 14
    places = {(5, 3): (0, 3 * 127 + 14), (5, 1): (0, 127 + 14), (5, 6): (0, 6 * 127 - 14)}
    places |= {(6, 2): (520, 2 * 127), (7, 2): (900, 2 * 127 + 14)}
    wanted = np.array([temperature(along, source_um, across) for along, across in places.values()])
    found = np.array([share((5, 2), place) for place in places])
    assert found / found[0] == pytest.approx(wanted / wanted[0])
    assert share((5, 2), (5, 2)) - share((5, 2), (5, 3)) == pytest.approx(1)
    assert found[1] > found[0] > 0.02


def test_every_layout_is_made_in_the_same_way():
    rectangle, triangle = (shares_of(name, "layout") for name in ("rectangular", "triangular"))
    assert triangle((13, 2), (13, 4)) == pytest.approx(rectangle((5, 2), (5, 4)))
    assert rectangle((5, 2), (5, 4)) == pytest.approx(0.02, rel=0.15)


def test_an_idle_waveguide_is_warmed_all_along_its_way():
    share = shares_of("triangular", "layout")
    # Waveguide 7 passes twelve slots, to its first coupler at step 12.
    along_um = [slot // 2 * 900 + (40, 420)[slot % 2] for slot in range(13)]
    source = along_um[8], 4 * 127
    idle = sum(temperature(along - source[0], source[1], 7 * 127) for along in along_um)
    beside = temperature(0, source[1], 2 * 127)
    assert share((8, 4), (0, 7)) / share((8, 4), (8, 2)) == pytest.approx(idle / beside)
