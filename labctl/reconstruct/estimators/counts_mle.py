"""Maximum likelihood over all recorded outcomes, with a physical rho_HW."""

import numpy as np

from labctl.physics import hw
from labctl.physics.density import from_real, to_real
from labctl.physics.fock import Array
from labctl.physics.physical_state import nearest_physical
from labctl.reconstruct.data import Data, Options
from labctl.reconstruct.estimate import Estimate, Prediction
from labctl.reconstruct.fitting.family_model import family_model, require_values_determined
from labctl.reconstruct.fitting.scoring import maximise

# The gain in deviance at which the fit ends. It is far below the 1 of an error bar, so that refits
# can be differentiated. The steps of the constrained fit are only as exact as their projection.
_TOLERANCE, _CONSTRAINED_TOLERANCE = 1e-8, 1e-4


def counts_mle(data: Data, options: Options) -> Estimate:
    """Fit each family; and if rho_HW is then unphysical, fit all together under that constraint.

    The replicas are the estimate plus Gaussian noise of the inverse Fisher information, projected
    back onto the physical states if there is a rho_HW.
    """
    require_values_determined(data)
    model, reduced, rng = family_model(data), data.reduced, np.random.default_rng(options.seed)
    fit = free = maximise(model, None, _TOLERANCE, progress=options.progress)
    expected, fitted_variance = map(reduced.ungrouped, (free.at.counts, free.fitted_variance(rng)))
    free_values, photons = reduced.values(free.parameters), data.schedule.photons
    if not data.schedule.gives_rho_hw:
        draws = free.root @ rng.normal(size=(*free.parameters.shape, options.samples))
        replicas = reduced.values(free.parameters + draws.transpose(2, 0, 1))
        prediction = Prediction(data.counts, expected, fitted_variance)
        return Estimate(
            free_values, fit.converged, replicas if options.samples else None, prediction
        )

    # rho_HW in real coordinates is base + slopes x.
    base = to_real(hw.reduced_state(reduced.value_base, photons))
    slopes = to_real(hw.reduced_state(reduced.value_slopes.transpose(1, 2, 0), photons))

    def state_and_moves(x: Array, root: Array) -> tuple[Array, Array]:
        moves = (root.swapaxes(1, 2) @ slopes).reshape(-1, len(base))
        return base + np.tensordot(x, slopes), moves

    def made_physical(x: Array, root: Array) -> Array:
        pulls = nearest_physical(*state_and_moves(x, root)).pulls
        return np.asarray(x - (root @ pulls.reshape(*x.shape, 1))[..., 0])

    if np.linalg.eigvalsh(from_real(state_and_moves(free.parameters, free.root)[0]))[0] < -1e-12:
        start = made_physical(free.parameters, free.root)
        # Zero is the maximally mixed state, so shrinking keeps the start physical.
        while not model.at(start).is_possible:
            start = start / 2
        fit = maximise(model, None, _CONSTRAINED_TOLERANCE, start, made_physical, options.progress)
    physical = nearest_physical(*state_and_moves(fit.parameters, fit.root), options.samples, rng)
    values, replicas, errors = (hw.operator_values(each, photons) for each in physical[:3])
    physicality_chi2 = max(model.deviance(fit.at) - model.deviance(free.at), 0.0)
    return Estimate(
        values,
        free.converged and fit.converged,
        replicas if options.samples else None,
        Prediction(data.counts, expected, fitted_variance, physicality_chi2),
        free=free_values,
        errors=errors if options.samples else None,
    )
