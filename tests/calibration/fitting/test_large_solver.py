"""The solver for large chips, against finite differences and against the dense solver."""

import numpy as np
import pytest

from calibration.chip.model import ChipModel
from calibration.fitting import fit as fitting
from calibration.fitting.dense_solver import DenseSolver
from calibration.fitting.fit import ChipFit, refine
from calibration.fitting.large_solver import LargeSolver
from calibration.fitting.parameters import WIDTHS, Parameters
from calibration.fitting.solver import Cost
from calibration.light.laser import LaserMisfit
from calibration.light.photon_misfit import PhotonMisfit
from calibration.measuring.tally import Tally
from calibration.mesh.named import named_layout
from tests.support.layouts import random_layout

KINDS = [kind for kind in WIDTHS if kind not in ("all_gains", "far")]
NOISE = 0.002


def plain_model(layout, rng):
    count = len(layout.shifters)
    ones = np.ones(count)
    return ChipModel.from_heaters(
        layout, list(range(count)), ones, 50 * ones, 6 * rng.random(count)
    )


def measured(layout, settings, rng):
    """A start, and the laser's readings of a chip that differs from it in every kind of part."""
    start = plain_model(layout, rng)
    count = len(layout.shifters)
    apart = np.linalg.norm(np.array(layout.shifters)[:, None] - layout.shifters, axis=2)
    changes = 0.02 * rng.normal(1, 0.3, apart.shape) / (1 + apart**2)
    truth = start.changed(
        rad_per_mw=start.rad_per_mw + start.usual_gain * changes,
        offset_rad=start.offset_rad + rng.normal(0, 0.05, count),
        coupler_rad=rng.normal(0, 0.02, len(layout.couplers)),
        cell_loss_db=0.2,
    )
    power_mw = 55 * rng.random((settings, count)) * start.live
    fields = truth.circuit.propagate(truth.phases(power_mw), np.eye(layout.modes))
    watts = (np.abs(fields) + rng.normal(0, NOISE, fields.shape)).clip(0) ** 2
    return start, LaserMisfit(power_mw, watts, None)


def photon_counts(layout, power_mw, rng):
    modes, settings = layout.modes, len(power_mw)
    counts = rng.poisson(1e6, (settings, modes)), rng.poisson(300, (settings, modes, modes))
    tally = Tally(*counts, np.ones(modes), np.zeros((settings, modes)))
    return PhotonMisfit(power_mw, tally, modes, [0, 1], [[port] for port in range(modes)])


@pytest.mark.parametrize("with_photons", [False, True])
@pytest.mark.parametrize("layout", [named_layout("symmetric", 4), *map(random_layout, (1, 2, 3))])
def test_the_gradient_is_that_of_finite_differences(layout, with_photons):
    rng = np.random.default_rng(0)
    start, misfit = measured(layout, 20, rng)
    if with_photons:
        misfit = photon_counts(layout, misfit.power_mw, rng)
    space = Parameters(start, np.full(len(layout.shifters), 20.0), KINDS, misfit)
    solver, vector = LargeSolver(space, misfit), 0.01 * rng.random(space.size)
    cost = Cost(1.0 + misfit.blocks, np.ones(space.size))
    residuals, gradient = solver.residuals_and_gradient(cost, vector)
    assert residuals == pytest.approx(solver.residuals_at(vector), abs=1e-5)
    for place in space.places.values():
        step = np.zeros(space.size)
        step[place] = 1e-5 * rng.normal(size=len(step[place]))
        above, below = (
            cost.chi2(v, solver.residuals_at(v)) for v in (vector + step, vector - step)
        )
        scale = np.linalg.norm(gradient) * 1e-5
        assert gradient @ step == pytest.approx((above - below) / 4, rel=0.01, abs=1e-3 * scale)


@pytest.mark.parametrize("name", ["rectangular", "symmetric"])
def test_it_finds_the_dense_solvers_minimum_widths_and_errors(name, monkeypatch):
    rng = np.random.default_rng(1)
    start, misfit = measured(named_layout(name, 6), 400, rng)
    # The fit's centre is away from the mean drive, as it is once cool settings have been added.
    first = ChipFit.at(start, misfit, np.full(len(start.channels), 22.0))
    fits = []
    for is_large in (False, True):
        monkeypatch.setattr(fitting, "suits", lambda *_, is_large=is_large: is_large)
        fits.append(refine(first, misfit, KINDS, 30, learnt=("upper", "coupler")))
    dense, large = fits
    assert not isinstance(large.posterior, type(dense.posterior))
    assert large.noise == pytest.approx(dense.noise, rel=0.005)
    assert large.widths == pytest.approx(dense.widths, rel=0.15)

    def moved(fit):
        """The rms change of the residuals under draws from the fit's posterior."""
        solver, vector = DenseSolver(fit.space, misfit), fit.space.vector(fit.values)
        trials = [solver.residuals_at(vector + 1e-3 * each) for each in fit.deviations(20, rng)]
        return 1e3 * np.sqrt(np.mean((np.array(trials) - solver.residuals_at(vector)) ** 2))

    assert moved(large) == pytest.approx(moved(dense), rel=0.15)
    apart = misfit.residuals(large.model, large.values) - misfit.residuals(
        dense.model, dense.values
    )
    assert np.sqrt(np.mean(apart**2)) < 0.3 * moved(dense)
