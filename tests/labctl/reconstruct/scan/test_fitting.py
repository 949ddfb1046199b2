"""The fits alone, on counts that are drawn from known curves."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from labctl.reconstruct.scan.fitting import fit_curve
from labctl.reconstruct.scan.models import SHAPES
from labctl.reconstruct.scan.series import Series
from labctl.scan_table import ScanTable

X = np.linspace(-4, 4, 41)


def counted(means, rng=None, x=X, shared=None):
    y = means if rng is None else rng.poisson(means).astype(float)
    points, ones = list(range(len(x))), np.ones(len(x))
    return Series("rate", points, x, y, np.sqrt(y), {}, shared or {}, raw=y, hz_per_event=ones)


def fitted(series, photons=2, **keys):
    knob = {} if "phase_mode" in keys else {"actuator": "knob"}
    return fit_curve(series, ScanTable(values=[0], **knob, **keys), photons)


def values(fit):
    return {name: parameter.value for name, parameter in fit.parameters.items()}


def gaussian_dip(baseline=1000.0, visibility=0.9):
    return baseline * (1 - visibility * np.exp(-((X - 0.3) ** 2) / (2 * 0.7**2)))


@pytest.mark.parametrize("shape", SHAPES)
def test_a_width_is_the_full_one_at_half_maximum(shape):
    assert SHAPES[shape](np.array([-0.5, 0, 0.5])) == pytest.approx([0.5, 1, 0.5])


@settings(max_examples=20, deadline=None, derandomize=True)
@given(
    shape=st.sampled_from(sorted(SHAPES)),
    visibility=st.floats(0.2, 1),
    centre=st.floats(-1.5, 1.5),
    width=st.floats(0.8, 2.5),
    unit=st.sampled_from([1e-12, 1.0, 1e5]),
    origin=st.sampled_from([0.0, 1000.0]),
)
def test_any_dip_is_found_in_any_unit(shape, visibility, centre, width, unit, origin):
    means = 1e6 * (1 - visibility * SHAPES[shape]((X - centre) / width))
    fit = fitted(counted(means, x=unit * (X + origin)))
    found = values(fit)
    assert (fit.model, fit.shape) == ("dip", shape)
    assert found["visibility"] == pytest.approx(visibility, abs=1e-3)
    assert found["centre"] / unit - origin == pytest.approx(centre, abs=1e-3)
    assert found["width"] / unit == pytest.approx(width, abs=3e-3)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(visibility=st.floats(0.1, 1), period=st.floats(0.5, 7), share=st.floats(-0.45, 0.45))
def test_any_fringe_is_found(visibility, period, share):
    means = 1e5 * (1 + visibility * np.cos(2 * np.pi * (X / period - share)))
    found = values(fitted(counted(means)))
    assert found["period"] == pytest.approx(period, rel=1e-4)
    assert found["visibility"] == pytest.approx(visibility, abs=1e-3)
    assert found["maximum"] == pytest.approx(share * period, abs=1e-3)


def test_the_errors_are_those_of_the_fisher_information():
    def means(p):
        return p[3] * (1 - p[0] * np.exp(-4 * np.log(2) * ((X - p[1]) / p[2]) ** 2))

    truth = np.array([0.9, 0.3, 1.6, 1000.0])
    slopes = np.array([(means(truth + h) - means(truth - h)) / 2e-6 for h in 1e-6 * np.eye(4)])
    bound = np.sqrt(np.diag(np.linalg.inv(slopes / means(truth) @ slopes.T)))
    fit = fitted(counted(means(truth)), shape="gaussian")
    found = [fit.parameters[name].std for name in ("visibility", "centre", "width", "baseline")]
    assert found == pytest.approx(bound, rel=2e-3)


def test_few_counts_do_not_bias_a_dip():
    rng = np.random.default_rng(1)
    fits = [fitted(counted(gaussian_dip(25), rng), shape="gaussian") for _ in range(60)]
    baselines = [values(fit)["baseline"] for fit in fits]
    # Weights from the counts would lower it by a whole count.
    assert np.mean(baselines) == pytest.approx(25, abs=0.4)


def test_a_shared_factor_moves_the_baseline_and_not_the_visibility():
    means = gaussian_dip()
    fit = fitted(counted(means, shared={"efficiencies": 0.02 * means}), shape="gaussian")
    assert fit.parameters["baseline"].budget["efficiencies"] == pytest.approx(20, rel=1e-3)
    assert fit.parameters["visibility"].budget.get("efficiencies", 0) < 1e-5


@pytest.mark.parametrize(
    "means",
    [np.full(41, 50.0), 1000 + 200 * X, 10 + 100 * (X + 4) ** 2],
    ids=["flat", "line", "square"],
)
def test_nothing_is_fitted_to_what_is_neither_dip_nor_fringe(means):
    rng = np.random.default_rng(2)
    assert [fitted(counted(means, rng)) for _ in range(4)] == [None] * 4


def test_one_low_point_is_no_dip():
    means = np.where(np.arange(41) == 17, 100, 1000.0)
    assert fitted(counted(means, np.random.default_rng(3))) is None


def test_a_source_that_flickers_makes_the_fit_bad_and_its_errors_wider():
    rng = np.random.default_rng(4)
    steady = fitted(counted(gaussian_dip(1e4), rng))
    unsteady = fitted(counted(gaussian_dip(1e4) * rng.normal(1, 0.04, 41), rng))
    assert steady.good and not unsteady.good
    assert unsteady.parameters["width"].std > 2.5 * steady.parameters["width"].std


def test_a_phase_has_its_strongest_order_beside_the_others():
    x = np.linspace(0, 2 * np.pi, 24, endpoint=False)
    means = 1e4 * (1 + 0.2 * np.sin(x) + 0.6 * np.cos(3 * (x - 2.8)))
    fit = fitted(counted(means, x=x), photons=3, phase_mode=0)
    assert fit.chi2 < 1e-6
    assert values(fit) == pytest.approx(
        {"visibility": 0.6, "period": 2 * np.pi / 3, "maximum": 2.8, "mean": 1e4, "amplitude": 6e3}
    )
