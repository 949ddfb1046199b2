import numpy as np
import pytest
from scipy.stats import chi2_contingency

from labctl.reconstruct.pooling.counts import CountTable
from labctl.reconstruct.pooling.outliers import agreement_of

START, END = np.random.default_rng(0).dirichlet(np.ones(4), (2, 30))


def table_of(course, shots, rng):
    """Unit u has gone the share `course[u]` of the way from one law to another."""
    gone = np.asarray(course, dtype=float)[:, None, None]
    counts = rng.multinomial(shots, (1 - gone) * START + gone * END).astype(float)
    return CountTable(counts, counts.sum(axis=2))


def judged(table):
    return agreement_of(table, np.arange(len(table.counts), dtype=float))


def test_two_units_have_pearsons_chi_squared():
    counts = np.array([[[120.0, 60, 30]], [[200, 150, 40]]])
    found, expected = (
        CountTable(counts, counts.sum(axis=2)).together(),
        chi2_contingency(counts[:, 0]),
    )
    assert found.chi2 == pytest.approx(expected.statistic)
    assert found.dof == pytest.approx(expected.dof, rel=0.01)


@pytest.mark.parametrize("shots", [3, 2000])
def test_chi_squared_has_its_stated_mean_and_variance_even_with_few_events(shots):
    rng = np.random.default_rng(1)
    sigmas = [table_of([0] * 4, shots, rng).together().sigmas for _ in range(300)]
    assert abs(np.mean(sigmas)) < 0.2
    assert 0.5 < np.std(sigmas) < 1.1


@pytest.mark.parametrize(
    "spoiled", [[0], [3], [7], [1, 6], [5, 6, 7]], ids=["first", "middle", "last", "two", "an hour"]
)
def test_a_spoiled_minority_is_named(spoiled):
    course = 0.1 * np.isin(range(8), spoiled)
    assert judged(table_of(course, 2000, np.random.default_rng(2))).outliers == spoiled


def test_a_gross_fault_hides_no_small_one_and_is_found_in_a_drift():
    rng = np.random.default_rng(3)
    assert judged(table_of([0, 1, 0, 0, 0.06, 0, 0], 2000, rng)).outliers == [1, 4]
    assert judged(table_of([0, 0.02, 1, 0.06, 0.08, 0.1], 2000, rng)).outliers == [2]


@pytest.mark.parametrize("units", [3, 4, 10])
def test_a_steady_drift_of_any_size_names_no_unit(units):
    rng = np.random.default_rng(4)
    sizes = np.geomspace(0.01, 1, 40)
    found = [judged(table_of(np.linspace(0, size, units), 2000, rng)) for size in sizes]
    assert not found[-1].holds
    assert not any(each.outliers for each in found)


def test_sound_units_seldom_disagree():
    rng = np.random.default_rng(5)
    assert sum(not judged(table_of([0] * 5, 200, rng)).holds for _ in range(300)) <= 2


@pytest.mark.parametrize("course", [[0, 0.3], [0, 0, 0.3, 0.3], [0, 0.1, 0.4, 0.2, 0.7]])
def test_without_a_majority_that_agrees_none_is_named(course):
    found = judged(table_of(course, 2000, np.random.default_rng(6)))
    assert (found.holds, found.outliers) == (False, [])


def test_a_unit_is_not_named_on_the_word_of_one_other():
    """The last two were counted after a new calibration, and so have settings of their own."""
    counts = np.zeros((5, 60, 4))
    drawn = table_of([0, 0, 0, 0, 0.5], 2000, np.random.default_rng(7)).counts
    counts[:3, :30], counts[3:, 30:] = drawn[:3], drawn[3:]
    found = judged(CountTable(counts, counts.sum(axis=2)))
    assert (found.holds, found.outliers) == (False, [])


@pytest.mark.parametrize(
    ("brightness", "depth", "named"), [(1.05, 0.9, []), (0.6, 0.9, [2]), (1, 0.7, [2])]
)
def test_rates_show_a_dip_that_is_shallower_or_much_dimmer(brightness, depth, named):
    shape = np.exp(-(np.linspace(-3, 3, 21) ** 2))
    means = np.tile(2000 * (1 - 0.9 * shape), (5, 1))
    means[2] = 2000 * brightness * (1 - depth * shape)
    counts = np.random.default_rng(8).poisson(means).astype(float)
    shares = CountTable(counts[..., None], counts)
    assert judged(shares).holds
    assert judged(shares.as_rates(np.ones(counts.shape), 0.1)).outliers == named
