import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pydantic import ValidationError

from drivers import ConfigError, Setup, Wiring
from labctl.program.wiring import ANY_STATE
from sim_backend.source.numbers import absorbed_outcomes, absorbed_photons
from sim_backend.source.source import SimulatedSource, SourceConfig
from tests.sim_backend.source.test_clicks import SOURCES
from tests.support.builders import haar, matrix, pairs, reference
from tests.support.internal_modes import fock_law, mixed, root, source_law

SPLITTER = np.array([[1, 1], [1, -1]]) / np.sqrt(2)
DEMULTIPLEXED = [[1, 0.94, 0.81], [0.94, 1, 0.88], [0.81, 0.88, 1]]


def source_of(state, modes=None, photons=None, **keys):
    modes, photons = modes or len(state["fock"]), photons or sum(state["fock"])
    setup = Setup(Wiring(tuple(range(modes)), ()), photons, state)
    return SimulatedSource(SourceConfig(**keys), setup)


def law_of(source, transfer, ports=None, efficiencies=None, fired=None):
    ports = ports or [[row] for row in range(len(transfer))]
    chances = absorbed_photons(source, transfer, ports, efficiencies or [1] * len(ports), fired)
    outcomes = map(tuple, absorbed_outcomes(source, len(ports)).tolist())
    return dict(zip(outcomes, chances, strict=True))


def distance(first, second):
    return max(abs(first.get(key, 0) - second.get(key, 0)) for key in {*first, *second})


@settings(max_examples=12)
@given(st.sampled_from([(1, 1, 1), (1, 0, 1), (2, 1, 0), (0, 1, 2)]), st.integers(0, 10**6))
def test_unequal_photons_match_explicit_internal_modes(fock, seed):
    rng = np.random.default_rng(seed)
    internal = rng.random((3, 3)) ** 3
    internal /= np.linalg.norm(internal, axis=1, keepdims=True)
    visibility = np.where(np.eye(3), 1, (internal @ internal.T) ** 2)
    passed, inputs = rng.uniform(0.1, 1, 3), np.repeat(range(3), fock)
    unitary, transfer = haar(3, seed), 0.9 * haar(4, seed + 1)[:3, :3]
    source = source_of(
        {"fock": fock, "unitary": pairs(unitary)},
        visibility=visibility.tolist(),
        transmission=passed[inputs].tolist(),
    )
    amplitudes = np.sqrt([[0.8], [0.6], [0.8]]) * transfer @ unitary * np.sqrt(passed)
    expected = fock_law(amplitudes, [0, 1, 0], inputs, internal[: len(inputs)])
    assert distance(law_of(source, transfer, [[0, 2], [1]], [0.8, 0.6]), expected) < 1e-12


@pytest.mark.parametrize(
    "keys",
    [
        {"kind": "dot", "g2": 0.2},
        {"kind": "pair", "pair_probability": 1e-3},
        {"kind": "heralded", "pair_probability": 1e-3, "herald_efficiency": 0.4},
    ],
    ids=lambda keys: keys["kind"],
)
def test_surplus_photons_match_explicit_internal_modes(keys):
    keys |= {"visibility": DEMULTIPLEXED, "transmission": [0.9, 0.5, 0.1], "extra_photon": 0.1}
    transfer = 0.9 * haar(3, 2)[:2]
    found = law_of(source_of({"fock": [1, 1, 0]}, **keys), transfer)
    # Each side leaves out pulses of many pairs, and not the same ones.
    assert distance(found, source_law(transfer, [0, 1], keys)) < 2e-8


@pytest.mark.parametrize("name", SOURCES)
def test_photon_numbers_give_the_clicks_of_the_reference(name):
    table = reference("clicks")
    case = table["cases"][name]
    visibility = np.where(np.eye(2), 1, case["visibility"]).tolist()
    source = source_of({"fock": [1, 1, 0]}, visibility=visibility, **SOURCES[name])
    law = law_of(source, matrix(table["transfer"]), efficiencies=table["efficiency"])
    masks = (np.array(list(law)) > 0) @ (1 << np.arange(6))
    clicks = np.bincount(masks, list(law.values()), minlength=64)
    assert clicks == pytest.approx(case["law"], abs=3e-7 if name == "heralded" else 1e-9)


@pytest.mark.parametrize(("i", "j"), [(0, 1), (0, 2), (1, 2)])
def test_each_pair_has_its_own_hong_ou_mandel_dip(i, j):
    passed = [0.9, 0.5, 0.7]
    source = source_of({"fock": [1, 1, 1]}, visibility=DEMULTIPLEXED, transmission=passed)
    coincidence = law_of(source, SPLITTER @ np.eye(3)[[i, j]])[1, 1]
    assert coincidence == pytest.approx(passed[i] * passed[j] * (1 - DEMULTIPLEXED[i][j]) / 2)


@pytest.mark.parametrize(
    ("keys", "g2"),
    [
        ({"kind": "dot", "g2": 0.07}, 0.07),
        ({"kind": "pair"}, 2),
        ({"kind": "heralded", "herald_efficiency": 1}, 2 * 0.01),
    ],
)
def test_one_input_has_the_g2_of_its_kind_whatever_its_loss(keys, g2):
    source = source_of({"fock": [1, 1]}, transmission=[0.3, 0.8], **keys)
    law = law_of(source, np.eye(2)[:1])
    n, chances = np.ravel(list(law)), np.array(list(law.values()))
    assert chances @ (n * (n - 1)) / (chances @ n) ** 2 == pytest.approx(g2, rel=1e-4)


def test_the_heralds_outcomes_add_up_to_every_pulse():
    source = source_of({"fock": [1, 1]}, kind="heralded", herald_efficiency=0.4)
    laws = [law_of(source, SPLITTER, fired=f) for f in itertools.product((False, True), repeat=2)]
    fires = 0.01 * 0.4 / (1 - 0.01 * 0.6)
    chances = np.outer([1 - fires, fires], [1 - fires, fires]).ravel()
    assert [sum(law.values()) for law in laws] == pytest.approx(chances, rel=1e-5)
    assert distance(mixed([(fires**-2, laws[-1])]), law_of(source, SPLITTER)) < 1e-6


@pytest.mark.parametrize(("fock", "same"), [([1, 1, 1, 1], True), ([2, 1, 0, 0], False)])
def test_one_visibility_is_an_even_matrix_unless_photons_share_an_input(fock, same):
    transfer = haar(4, 3)[:3]
    number, even = (
        law_of(source_of({"fock": fock, "white": 0.1}, visibility=each), transfer)
        for each in (0.5, np.where(np.eye(4), 1, 0.5).tolist())
    )
    assert distance(number, even) < 1e-12 if same else distance(number, even) > 1e-3


@pytest.mark.parametrize("visibility", [1, 0.8, DEMULTIPLEXED])
def test_unequal_losses_leave_the_detected_fock_state_as_it_is(visibility):
    state = {"fock": [1, 0, 1, 1], "unitary": pairs(haar(4, 1)), "white": 0.2}
    lossless, lossy = (
        law_of(source_of(state, visibility=visibility, transmission=each), haar(4, 2))
        for each in (1, [0.9, 0.2, 0.5])
    )
    complete = {outcome: p / (0.9 * 0.2 * 0.5) for outcome, p in lossy.items() if sum(outcome) == 3}
    assert distance(complete, lossless) < 1e-12


def test_in_separate_fibres_any_state_has_a_row_for_each_input():
    keys = {"visibility": DEMULTIPLEXED, "transmission": [0.9, 0.5, 0.7], "separate_fibres": True}
    transfer = haar(3, 4)
    source = source_of({"amplitudes": {"1,0,1": [1, 0]}}, 3, 2, **keys)
    internal = root(np.sqrt(DEMULTIPLEXED))[[0, 2]]
    expected = fock_law(transfer * np.sqrt(keys["transmission"]), [0, 1, 2], [0, 2], internal)
    assert distance(law_of(source, transfer), expected) < 1e-12


def test_a_plan_without_a_state_needs_a_row_for_each_photon_only():
    keys = {"visibility": DEMULTIPLEXED, "transmission": [0.9, 0.5, 0.7], "separate_fibres": True}
    law = law_of(source_of(ANY_STATE, 5, 3, **keys), np.eye(5), [range(5)])
    assert law[3,] == pytest.approx(0.9 * 0.5 * 0.7)


@pytest.mark.parametrize(
    ("keys", "reason"),
    [
        ({"visibility": [[1, 0.9], [0.9]]}, "must be square"),
        ({"visibility": []}, "must be square"),
        ({"visibility": [0.9, 0.8]}, "a matrix with a row for each photon"),
        ({"visibility": [[1, np.nan], [np.nan, 1]]}, "give a number, or a matrix"),
        ({"visibility": [[1, 90], [90, 1]]}, r"\[0\]\[1\] is 90, but a visibility is from 0 to 1"),
        ({"visibility": [[0, 0.9], [0.9, 0]]}, "overlap with itself is 1"),
        ({"visibility": [[1, 0.9], [0, 1]]}, "both are of one pair"),
        (
            {"visibility": [[1, 0.9, 0.6], [0.9, 1, 0.9], [0.6, 0.9, 1]]},
            r"visibility\[0\]\[2\] must be at least 0.64, and it is 0.6",
        ),
        (
            {"visibility": [[1, 0.4, 0.4, 0.4], [0.4, 1, 0, 0], [0.4, 0, 1, 0], [0.4, 0, 0, 1]]},
            "no Gram matrix of photons: it has the eigenvalue -0.095",
        ),
        ({"visibility": 1.1}, "from 0 to 1"),
        ({"transmission": [0.5, 0]}, "greater than 0"),
        ({"transmission": "half"}, "a list with a number for each photon"),
    ],
)
def test_impossible_photons_are_refused_with_the_reason(keys, reason):
    with pytest.raises(ValidationError, match=reason):
        SourceConfig(**keys)


@pytest.mark.parametrize(
    ("state", "keys", "reason"),
    [
        ({"fock": [1, 1, 1]}, {"transmission": [1, 1]}, "needs 3: one for each photon"),
        ({"fock": [1, 1, 1]}, {"visibility": [[1, 1], [1, 1]]}, "needs 3: one for each photon"),
        ({"random": 1}, {"transmission": []}, "needs 3: one for each input"),
        ({"random": 1}, {"visibility": DEMULTIPLEXED}, "given as fock"),
        ({"fock": [2, 1, 0]}, {"transmission": [1, 0.5, 1]}, "photons that share an input"),
        (ANY_STATE, {"kind": "pair"}, "gives two photons, not 3"),
    ],
)
def test_a_source_that_does_not_fit_the_state_is_refused(state, keys, reason):
    with pytest.raises(ConfigError, match=reason):
        source_of(state, 3, 3, **keys)


def test_too_many_outcomes_are_refused_before_they_are_listed():
    source = source_of({"fock": [1, 1] + [0] * 21}, kind="pair")
    with pytest.raises(ConfigError, match="up to 8 photons, which 23 detectors"):
        absorbed_outcomes(source, 23)
