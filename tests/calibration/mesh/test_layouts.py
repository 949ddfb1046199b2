import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from calibration.measuring.settings_choice import haar_unitaries
from calibration.mesh.ideal_phases import ideal_phases
from calibration.mesh.layout import Layout
from calibration.mesh.named import named_layout, rectangular
from calibration.mesh.propagation import Circuit
from labctl.schedules.standard import standard
from tests.support.layouts import multiplied_out, random_layout, universal_layouts

seeds = st.integers(0, 10**6)


def assert_same_but_for_output_phases(found, wanted):
    overlap = np.abs(found @ wanted.conj().swapaxes(-1, -2))
    assert np.abs(overlap - np.eye(wanted.shape[-1])).max() < 1e-7


def perfect(layout, phases):
    return Circuit.perfect(layout).propagate(np.atleast_2d(phases), np.eye(layout.modes))


def test_the_named_layouts_have_the_published_numbers_of_heaters():
    assert len(named_layout("triangular", 6).heaters) == 30
    belenos = named_layout("symmetric", 24)
    assert (belenos.is_inner.sum(), len(belenos.heaters)) == (552, 552 + 22)
    # The first cells have no heater between their two inputs.
    assert belenos.shifters[574:] == tuple((0, guide) for guide in range(0, 24, 2))
    assert belenos.input_side == list(range(574, 586))


@pytest.mark.parametrize("modes", range(2, 9))
def test_the_rectangles_input_side_is_the_outer_heaters_of_two_columns(modes):
    assert rectangular(modes).input_side == list(range(0, 2 * (modes - 1), 2))
    assert rectangular(modes).shifters == rectangular(modes).heaters


@given(seeds)
def test_light_goes_as_the_product_of_the_elements_says(seed):
    layout = random_layout(seed)
    phases = np.random.default_rng(seed).uniform(0, 7, len(layout.shifters))
    wanted = multiplied_out(layout, dict(zip(layout.shifters, phases, strict=True)))
    assert_same_but_for_output_phases(perfect(layout, phases), wanted)


@given(seeds, st.booleans())
def test_the_shifters_can_stand_for_phases_anywhere(seed, use_spares):
    layout, rng = random_layout(seed), np.random.default_rng(seed)
    places = [(step, g + side) for step, g in layout.couplers for side in (0, 1)]
    phases = rng.uniform(0, 7, len(places))
    found = layout.gauge.on_shifters(np.append(phases, 0), use_spares)
    wanted = multiplied_out(layout, dict(zip(places, phases, strict=True)))
    assert_same_but_for_output_phases(perfect(layout, found), wanted)
    # No fewer would do: each coupler has one phase that matters.
    assert np.count_nonzero(~layout.gauge.is_spare) == len(layout.couplers)


@given(seeds)
def test_the_visible_part_of_offsets_leaves_out_only_what_no_intensity_shows(seed):
    layout, rng = random_layout(seed), np.random.default_rng(seed)
    gauge, offsets = layout.gauge, rng.uniform(0, 7, len(layout.shifters))
    visible = gauge.visible_part(offsets, with_input_phases=False)
    assert np.abs(perfect(layout, visible)) == pytest.approx(np.abs(perfect(layout, offsets)))
    turned = offsets + gauge.by_input @ rng.uniform(0, 7, layout.modes)
    assert gauge.visible_part(turned, with_input_phases=False) == pytest.approx(visible, abs=1e-9)


@given(seeds)
def test_the_slopes_of_any_layout_are_those_of_finite_changes(seed):
    layout, rng = random_layout(seed), np.random.default_rng(seed)
    edges = np.cumsum([len(layout.shifters), *layout.passive_counts])
    light = rng.normal(size=(1, layout.modes, 2, 2)) @ [1, 1j]

    def circuit_and_phases(parts):
        phases, couplers, *losses_db = np.split(parts, edges[:-1])
        return Circuit(layout, couplers, *(10 ** (-db / 20) for db in losses_db)), phases[None]

    parts, change = rng.uniform(0, 0.5, edges[-1]), 1e-7 * rng.normal(size=edges[-1])
    (circuit, phases), (moved, moved_phases) = map(circuit_and_phases, (parts, parts + change))
    expected = np.tensordot(circuit.slopes(phases, light), change, (1, 0))
    found = moved.propagate(moved_phases, light) - circuit.propagate(phases, light)
    assert found == pytest.approx(expected, abs=1e-10)


@pytest.mark.parametrize("modes", [2, 3, 6, 7, 14, 24])
def test_a_universal_layout_makes_random_and_sparse_unitaries(modes):
    rng = np.random.default_rng(modes)
    permutations = [np.eye(modes)[rng.permutation(modes)] for _ in range(5)]
    fourier = np.fft.fft(np.eye(modes)) / np.sqrt(modes)
    targets = [*haar_unitaries(5, modes, rng), *permutations, np.eye(modes), fourier]
    if modes in (6, 14):
        targets += list(standard(modes // 2, 2).unitaries(slice(0, None, modes // 2 - 2)))
    targets = np.array(targets)
    for layout in universal_layouts(modes):
        assert layout.is_universal
        for draws in (None, rng):
            phases = ideal_phases(layout, targets, draws)
            assert_same_but_for_output_phases(perfect(layout, phases), targets)


def test_a_mesh_that_lacks_a_cell_or_an_inner_heater_is_not_universal():
    whole = rectangular(4)
    assert not Layout(4, whole.heaters[:-2], whole.couplers[:-2]).is_universal
    assert not Layout(4, whole.heaters[:-1], whole.couplers).is_universal
    assert Layout(4, whole.heaters[1:], whole.couplers).is_universal


def test_steps_count_in_any_unit():
    whole = rectangular(4)
    stretched = tuple((100 + 450 * step, guide) for step, guide in whole.couplers)
    layout = Layout(4, stretched, stretched)
    assert layout.positions(layout.heaters).tolist() == [list(place) for place in whole.heaters]
