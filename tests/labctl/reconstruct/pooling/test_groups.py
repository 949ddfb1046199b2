from dataclasses import replace

import numpy as np
import pytest

from labctl.physics.detection import Bucket
from labctl.reconstruct import Options, reconstruct
from labctl.reconstruct.analysis.run import RunFacts
from labctl.reconstruct.pooling.groups import Group, analyse_groups
from tests.support.builders import experiment, simulate
from tests.support.lab import pulls

FACTS = RunFacts(1, "simulated", [], None, None, None, None, None, [])
MIXED = experiment(white=0.3, shots=1)


def pooled(runs, wanted=MIXED, origins=None, sizes=None, facts=FACTS, **options):
    origins, sizes = origins or [{}] * len(runs), sizes or [1] * len(runs)
    listed = enumerate(zip(runs, origins, sizes, strict=True))
    groups = [Group(f"run {g}", size, data, facts, own) for g, (data, own, size) in listed]
    return analyse_groups(groups, None, wanted.target(), Options(400, **options), None)


def size(errors):
    return np.linalg.norm(errors)


def test_without_other_errors_the_mean_is_the_fit_of_the_summed_counts():
    rng = np.random.default_rng(0)
    runs = [simulate(MIXED, shots, rng) for shots in (1000, 3000)]
    summed = replace(runs[0], by_pass=runs[0].by_pass + runs[1].by_pass)
    joint, found = reconstruct(summed, None, MIXED.target(), Options(400)), pooled(runs)
    assert found.weights == pytest.approx([0.25, 0.75], abs=0.02)
    assert np.abs(pulls(found.result, joint.rho_hw)).max() < 0.2
    assert size(found.result.rho_hw_std) == pytest.approx(size(joint.rho_hw_std), rel=0.06)


@pytest.mark.parametrize(("labels", "factor"), [("aaaa", 1), ("aabb", 0.5**0.5), ("abcd", 0.5)])
def test_an_error_averages_down_only_between_groups_that_do_not_share_it(labels, factor):
    data = simulate(MIXED, buckets=(Bucket(efficiency=0.8), Bucket(efficiency=0.7)))
    alone = reconstruct(data, None, None, Options(400, efficiency_std=0.02)).error_budget
    origins = [{"efficiencies": label} for label in labels]
    budget = pooled([data] * 4, origins=origins, efficiency_std=0.02).result.error_budget
    ratios = {cause: size(budget[cause]) / size(alone[cause]) for cause in alone}
    assert ratios == pytest.approx({"shot_noise": 0.5, "efficiencies": factor}, rel=0.08)


@pytest.mark.parametrize(
    ("states", "sizes", "named"),
    [((0, 0, 1, 0), None, [2]), ((0, 1), None, []), ((0, 1), [1, 3], [0]), ((0, 1, 2), None, [])],
)
def test_a_minority_of_other_states_is_named(states, sizes, named):
    rng = np.random.default_rng(1)
    runs = [simulate(experiment(seed=seed, white=0.3, shots=1), 2000, rng) for seed in states]
    found = pooled(runs, sizes=sizes).agreement
    assert (found.holds, found.outliers) == (False, named)


def test_sound_groups_agree_and_their_mean_covers_the_truth():
    rng = np.random.default_rng(2)
    found = [pooled([simulate(MIXED, 500, rng) for _ in range(3)]) for _ in range(25)]
    assert 0.3 < np.mean([each.agreement.p_value for each in found]) < 0.8
    errors = [pulls(each.result, MIXED.target().rho_hw()) for each in found]
    assert 0.91 <= np.mean(np.abs(errors) < 1.96) <= 0.98


def test_unknown_input_phases_may_differ_between_groups():
    rng = np.random.default_rng(3)
    states = [{"amplitudes": {"2,0,0": 1, "0,2,0": sign, "1,1,0": 1}} for sign in (1, -1)]
    runs = [simulate(experiment(shots=1, state=each), 2000, rng) for each in states]
    assert not pooled(runs).agreement.holds
    found = pooled(runs, facts=replace(FACTS, input_phases="unknown"))
    assert found.agreement.holds
    assert "rho_hw" in found.result.undetermined
