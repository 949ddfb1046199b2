import numpy as np
import pytest
from pydantic import ValidationError

from calibration.mesh.layout import Layout
from calibration.mesh.named import named_layout
from sim_backend.chip.specimen import PLAIN, Specimen, SpecimenConfig
from sim_backend.presets import CHIP
from tests.support.layouts import multiplied_out, random_layout, rows_of, universal_layouts

KINDS = {
    "realistic": {},
    "plain": PLAIN,
    "lab": CHIP,
    "arms": {"crosstalk_onto": "arms", "crosstalk": 0.3, "crosstalk_falloff": 3},
    "worn": CHIP | {"drift_rad_per_hour": 1, "age_hours": 2, "dead_heaters": [1]},
}
# Recorded from the released simulator, which knew only the rectangle.
RELEASED = {
    ("realistic", 6): -3.50182385188 - 1.32659001042j,
    ("realistic", 12): -1.94625905751 + 1.19663318783j,
    ("plain", 4): -1.11371252819 - 1.90109790764j,
    ("lab", 2): 0.18774758729 + 0.35074974556j,
    ("lab", 6): -2.02600283770 - 2.33294092827j,
    ("lab", 14): 2.78108044134 - 7.33854785920j,
    ("arms", 5): 0.61635224437 + 0.18202197708j,
    ("worn", 7): 3.74259220235 + 1.12918241682j,
}
LAYOUTS = [*universal_layouts(5), *map(random_layout, range(20))]
SETTLED_S = 100.0


def specimen_of(layout, **keys):
    given = layout.name or rows_of(layout)
    return Specimen(SpecimenConfig(modes=layout.modes, layout=given, **keys))


def places_of(layout):
    """The places of the specimen's heaters, which a table lists by step."""
    return layout.heaters if layout.name else sorted(layout.heaters, key=lambda place: place[0])


def fingerprint(chip):
    """A random sum of all matrix entries, early and late after two changes, in both lights."""
    rng, heaters, modes = np.random.default_rng(0), len(chip.offset_rad), chip.modes
    for now_s in (0, 0.03):
        supplied = chip.electrical(rng.uniform(0, 7, heaters), np.full(heaters, 16.0))
        chip.heat(chip.dissipated_mw(*supplied), now_s)
    matrices = [
        chip.transfer(np.eye(modes), now_s, is_laser)
        for now_s in (0.04, 9.0)
        for is_laser in (False, True)
    ]
    return np.sum(matrices * rng.normal(size=(4, modes, modes)))


@pytest.mark.parametrize(("kind", "modes"), RELEASED)
def test_a_rectangle_keeps_its_released_matrices(kind, modes):
    chip = Specimen(SpecimenConfig(modes=modes, specimen=3, **KINDS[kind]))
    assert fingerprint(chip) == pytest.approx(RELEASED[kind, modes], abs=1e-10)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_plain_chip_is_the_product_of_its_elements(layout):
    chip = specimen_of(layout, **PLAIN)
    power_mw = np.random.default_rng(1).uniform(0, 50, len(layout.heaters))
    chip.heat(power_mw, 0)
    angles = chip.offset_rad + 2 * np.pi * power_mw / chip.power_2pi_mw
    wanted = multiplied_out(layout, dict(zip(places_of(layout), angles, strict=True)))
    assert chip.transfer(np.eye(layout.modes), SETTLED_S) == pytest.approx(wanted, abs=1e-12)


@pytest.mark.parametrize("onto", ["heaters", "arms", "layout"])
@pytest.mark.parametrize("layout", LAYOUTS[:10])
def test_a_chip_without_loss_is_unitary_with_every_other_flaw(layout, onto):
    lossless = {"cell_loss_db": 0, "port_loss_db": 0, "port_loss_spread_db": 0}
    chip = specimen_of(layout, **KINDS["worn"] | lossless | {"crosstalk_onto": onto})
    chip.heat(np.full(len(layout.heaters), 30.0), 0)
    matrix = chip.transfer(np.eye(layout.modes), 0.05)
    assert matrix @ matrix.conj().T == pytest.approx(np.eye(layout.modes), abs=1e-12)


def test_a_loop_without_a_heater_has_a_static_phase_of_its_own():
    layout = Layout(2, ((0, 0),), ((0, 0), (1, 0)))
    chips = [specimen_of(layout, **PLAIN | {"input_phases": 1, "specimen": i}) for i in range(60)]
    through = [abs(chip.transfer(np.eye(2), 0)[0, 0]) ** 2 for chip in chips]
    # sin^2 of a uniform angle has the mean 1/2 and the variance 1/8.
    assert (np.mean(through), np.var(through)) == pytest.approx((0.5, 0.125), rel=0.25)


def test_a_lone_coupler_loses_half_as_much_as_a_cell():
    layout = Layout(4, ((0, 0),), ((0, 0), (0, 2), (1, 0)))
    chip = specimen_of(layout, **PLAIN | {"cell_loss_db": 1, "cell_loss_spread": 0})
    passed = np.sum(np.abs(chip.transfer(np.eye(4), 0)) ** 2, axis=0)
    assert -10 * np.log10(passed) == pytest.approx([1, 1, 0.5, 0.5])


@pytest.mark.parametrize("name", ["rectangular", "triangular", "symmetric"])
@pytest.mark.parametrize("kind", ["realistic", "arms", "lab"])
def test_a_table_is_the_same_chip_in_any_unit_of_its_steps(name, kind):
    layout = named_layout(name, 4)
    in_order = Layout(4, tuple(sorted(layout.heaters)), tuple(sorted(layout.couplers)))
    rows = rows_of(in_order)

    def chip(step_of):
        stepped = [row | {"step": step_of(row["step"], row["element"])} for row in rows]
        return Specimen(SpecimenConfig(modes=4, layout=stepped, **KINDS[kind]))

    wanted = fingerprint(chip(lambda step, _: step))
    assert fingerprint(chip(lambda step, _: 1000 + 450 * step)) == pytest.approx(wanted)
    if name != "symmetric":
        apart = chip(lambda step, element: 2 * step + (element == "coupler"))
        assert fingerprint(apart) == pytest.approx(wanted)


def test_only_a_layout_other_than_the_rectangle_is_in_the_stored_settings():
    assert "layout" not in SpecimenConfig().model_dump(mode="json")
    table = SpecimenConfig(layout=rows_of(named_layout("symmetric", 6)))
    for config in (table, SpecimenConfig(layout="triangular")):
        assert SpecimenConfig.model_validate(config.model_dump(mode="json")) == config


def test_a_heat_flow_that_would_not_fit_in_memory_is_refused():
    places = tuple((step, step % 25) for step in range(2000))
    with pytest.raises(ValidationError, match="too large to simulate the heat flow"):
        specimen_of(Layout(26, places, places), crosstalk_onto="layout")
