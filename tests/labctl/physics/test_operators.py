"""Both forms of the visible operators, against matrices on all photons and against permanents."""

import itertools
from functools import reduce

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from labctl.physics import fock, visible
from labctl.physics.basis import Span, WholeBasis
from labctl.physics.density import to_real
from labctl.physics.emission import ExpectedSource
from labctl.physics.operators import Products, Tensors, arrivals_as_products, fock_inputs
from labctl.physics.state import State
from tests.support.builders import haar
from tests.support.hidden import Light, gaussian, overlapping

sizes = st.tuples(st.integers(2, 3), st.integers(1, 3), st.integers(0, 1000))


def matrices_of(products):
    """Each operator as a matrix (M^N, M^N), from Kronecker products."""
    modes = products.modes
    basis = visible.from_real(np.eye(modes**2))
    terms = [
        reduce(np.kron, [a] * products.photons) for a in np.tensordot(products.factors, basis, 1)
    ]
    summed = np.tensordot(products.weights, terms, 1)
    return (summed + fock.dagger(summed)) / 2


def effects_for(rng, settings, groups, modes):
    rows = gaussian(rng, settings, groups, 2, modes)
    return fock.dagger(rows) @ rows / 8


def state_of(light, modes, photons):
    columns = light.wave_function().T
    return Tensors(
        modes, photons, sum(visible.pure_state(x, modes, photons) for x in columns)[None]
    )


@given(sizes)
def test_inner_products_are_traces(size):
    modes, photons, seed = size
    rng = np.random.default_rng(seed)
    first, second = (Products.random(modes, photons, (2, 5), rng) for _ in range(2))
    expected = np.einsum("iab,jba->ij", matrices_of(first), matrices_of(second)).real
    for one, other in itertools.product((first, first.tensors()), (second, second.tensors())):
        assert one.dot(other) == pytest.approx(expected)
    assert first.squared_norms() == pytest.approx([1, 1])


@given(sizes, st.integers(1, 4))
def test_both_forms_give_the_same_arrivals_and_gradients(size, groups):
    modes, photons, seed = size
    rng = np.random.default_rng(seed)
    products, effects = (
        Products.random(modes, photons, (2, 5), rng),
        effects_for(rng, 3, groups, modes),
    )
    rows = visible.arrival_rows(effects, photons)
    for each in (products, products.tensors()):
        assert each.arrivals(effects) == pytest.approx(rows @ products.tensors().coordinates.T)
    gradients = products.tensors().arrival_gradients(effects)
    assert products.arrival_gradients(effects) == pytest.approx(gradients)


@given(sizes)
def test_losses_and_phases_at_the_inputs_act_on_each_photon(size):
    modes, photons, seed = size
    rng = np.random.default_rng(seed)
    products, exponents = Products.random(modes, photons, (1, 4), rng), 1e-3 * gaussian(rng, modes)
    amplitudes = reduce(np.kron, [np.exp(exponents)] * photons)
    moved = matrices_of(products)[0] * np.outer(amplitudes, amplitudes.conj())
    expected = visible.from_operator(moved, modes, photons)
    for each in (products, products.tensors()):
        assert each.through(exponents).tensors().coordinates[0] == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("placed", [[0], [0, 1], [0, 0, 2], [0, 1, 2, 3]])
def test_identical_photons_have_the_permanents_as_values(placed):
    columns, matrix = haar(4, 1)[:, placed], gaussian(np.random.default_rng(0), 1, 4, 4)
    real, imaginary = Products.identical(columns).dot(Products.of(matrix, len(placed)))[0]
    light = Light.fed(columns, np.eye(3)[[0] * len(placed)])
    assert real + 1j * imaginary == pytest.approx(light.expectation(matrix)[0])


@pytest.mark.parametrize(("groups", "photons"), [(2, 1), (2, 4), (2, 10), (4, 3)])
def test_a_few_mixtures_of_the_effects_give_the_arrivals(groups, photons):
    effects = effects_for(np.random.default_rng(0), 1, groups, 2)
    mixtures, to_arrivals = arrivals_as_products(groups, photons)
    powers = Products(2, photons, mixtures @ to_real(effects[0])).tensors().coordinates
    assert to_arrivals @ powers == pytest.approx(
        visible.arrival_rows(effects[0], photons), abs=1e-9
    )


@pytest.mark.parametrize("placed", [[0, 1, 2], [0, 0, 2], [1, 1, 1]])
def test_the_inputs_span_any_fock_state_in_them_and_no_superposition(placed):
    columns, rng = haar(4, 2)[:, :3], np.random.default_rng(0)
    basis = Span(fock_inputs(columns, 3))
    assert basis.size == 21

    def part_inside(light):
        state = state_of(light, 4, 3)
        inside = basis.state(basis.coordinates(state)[0])
        return inside.squared_norms()[0] / state.squared_norms()[0]

    assert part_inside(Light.fed(columns[:, placed], gaussian(rng, 3, 3))) == pytest.approx(1)
    assert part_inside(Light.random(rng, 4, 3)) < 0.5


@pytest.mark.parametrize("as_tensors", [False, True])
def test_a_span_is_orthonormal_and_holds_all_that_it_was_extended_by(as_tensors):
    rng = np.random.default_rng(0)
    first = Products.of(gaussian(rng, 2, 4, 4), 3)
    lists = [Products(4, 3, np.tile(rng.normal(size=(20, 16)), (2, 1))) for _ in range(2)]
    if as_tensors:
        first, lists = first.tensors(), [each.tensors() for each in lists]
    basis = Span(first)
    factors = [basis.extend(each, 100, lambda *_: None) for each in lists]
    assert basis.size == 44
    directions = basis.operators(np.eye(44))
    assert directions.dot(directions) == pytest.approx(np.eye(44), abs=1e-8)
    assert directions.dot(basis.identity) == pytest.approx(0, abs=1e-8)
    assert factors[1] @ factors[1].T == pytest.approx(lists[1].dot(lists[1]))
    assert factors[1][:, 1:] == pytest.approx(basis.coordinates(lists[1]), abs=1e-7)


def test_the_whole_basis_gives_a_state_back():
    state, basis = state_of(Light.random(np.random.default_rng(0), 3, 2), 3, 2), WholeBasis(3, 2)
    back = basis.state(basis.coordinates(state)[0])
    assert back.coordinates == pytest.approx(state.coordinates)


@pytest.mark.parametrize("most_entries", [10**6, 0])
@pytest.mark.parametrize("is_fed", [False, True])
def test_a_source_has_the_arrivals_of_its_permanents(monkeypatch, most_entries, is_fed):
    monkeypatch.setattr("labctl.physics.emission._MAX_ENTRIES", most_entries)
    rng, unitary = np.random.default_rng(0), haar(4, 3)
    vector = gaussian(rng, 1, 20)
    state = State(4, 3, vector / np.linalg.norm(vector))
    source, light = ExpectedSource(state), Light.identical(state)
    if is_fed:
        source = ExpectedSource(state, (1, 0, 1, 1), unitary, 0.7)
        light = Light.fed(unitary[:, [0, 2, 3]], overlapping(3, 0.7))
    effects, matrix = effects_for(rng, 2, 3, 4), gaussian(rng, 1, 4, 4)
    found = source.arrivals(fock.dagger(source.lit_modes) @ effects @ source.lit_modes)
    assert found == pytest.approx(state_of(light, 4, 3).arrivals(effects)[..., 0])
    assert source.expectations(matrix) == pytest.approx(light.expectation(matrix))
