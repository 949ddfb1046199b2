"""The visible state's coordinates, against photons that carry a hidden label."""

import itertools
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from labctl.physics import fock, visible
from labctl.physics.density import from_real, to_real
from labctl.physics.detection import Bucket, Channel, dark_events, effects_of, groups_of
from labctl.physics.detection import outcomes_up_to as up_to
from tests.support.builders import experiment, haar, lift_by_permanents

SIZES = st.sampled_from([(2, 1), (2, 2), (3, 2), (2, 3), (3, 3)])
SEEDS = st.integers(0, 10**6)


def identical_photons(modes, photons, seed):
    rho = experiment(modes, photons, seed, white=0.2).target().density_matrix()
    return rho, to_real(rho) @ visible.symmetric_block(modes, photons)


@given(SIZES, SEEDS)
def test_arrivals_of_identical_photons_follow_the_permanents(size, seed):
    modes, photons = size
    rho, coordinates = identical_photons(modes, photons, seed)
    transfer = haar(6, seed)[:4, :modes]
    lifted = lift_by_permanents(transfer, photons)
    rows = visible.arrival_rows(effects_of(transfer, [[0], [1], [2], [3]]), photons)
    assert rows @ coordinates == pytest.approx(np.diag(lifted @ rho @ lifted.conj().T).real)


@given(SIZES, SEEDS)
def test_an_expectation_value_and_the_purity_are_those_of_the_fock_state(size, seed):
    modes, photons = size
    rho, coordinates = identical_photons(modes, photons, seed)
    operator = haar(modes + 1, seed)[:modes, :modes]
    found = visible.expectation_rows(operator, photons) @ coordinates
    assert found == pytest.approx(np.trace(rho @ lift_by_permanents(operator, photons)))
    assert coordinates @ coordinates == pytest.approx(np.trace(rho @ rho).real)
    assert from_real(visible.symmetric_block(modes, photons) @ coordinates) == pytest.approx(rho)


@given(SIZES, SEEDS)
def test_distinguishable_photons_arrive_independently(size, seed):
    modes, photons = size
    transfer = haar(5, seed)[:3, :modes]
    alone = np.mean(np.abs(transfer) ** 2, axis=1)
    rows = visible.arrival_rows(effects_of(transfer, [[0], [1], [2]]), photons)
    expected = [
        math.factorial(photons)
        * math.prod(p**n / math.factorial(n) for p, n in zip(alone, ns, strict=True))
        for ns in fock.patterns(3, photons).tolist()
    ]
    assert rows @ visible.maximally_mixed(modes, photons) == pytest.approx(expected)


@given(st.lists(st.floats(0.1, 1), min_size=1, max_size=4))
def test_unequal_detectors_that_share_light_see_every_photon_as_often_as_counting_says(values):
    channels = [Channel(number=i, efficiency=value) for i, value in enumerate(values)]
    (group,) = groups_of([Bucket.of_channels(channels)], [[0, 1]])
    expected = [
        sum(math.prod(chosen) for chosen in itertools.permutations(values, n)) / len(values) ** n
        for n in range(4)
    ]
    assert group.all_seen(3) == pytest.approx(expected)


def test_dark_counts_are_found_from_the_events_that_are_a_click_short():
    buckets = [Bucket(detectors=1, dark_counts=mean) for mean in (0.01, 0.03)]
    fires = -np.expm1([-0.01, -0.03])
    lit = {(0, 0): 5000, (1, 0): 900, (0, 1): 700, (1, 1): 40}
    seen = dict.fromkeys(map(tuple, up_to(2, 2).tolist()), 0.0)
    for (photons, events), darks in itertools.product(lit.items(), lit):
        chance = np.prod(np.where(darks, fires, 1 - fires))
        seen[tuple(np.maximum(photons, darks))] += events * chance
    found = dict(zip(seen, dark_events(buckets, np.array(list(seen.values())), 2), strict=True))
    assert found[1, 1] == pytest.approx(seen[1, 1] - 40)


@pytest.mark.parametrize(("modes", "photons"), [(2, 1), (3, 2), (2, 3)])
def test_arrivals_and_their_gradients_match_the_rows(modes, photons):
    rng = np.random.default_rng(0)
    effects, change = (from_real(rng.normal(size=(3, modes**2))) for _ in range(2))
    state, change[1:] = rng.normal(size=visible.dimension(modes, photons)), 0
    chances = visible.arrival_rows(effects, photons) @ state
    assert visible.arrivals(effects[None], state[:, None], photons)[0, :, 0] == pytest.approx(
        chances
    )
    moved = (visible.arrival_rows(effects + 1e-7 * change, photons) @ state - chances) / 1e-7
    gradients = np.trace(visible.arrival_gradients(effects, state, photons) @ change[0], 0, 1, 2)
    assert moved[fock.patterns(3, photons)[:, 0] > 0] == pytest.approx(gradients.real, abs=1e-4)
