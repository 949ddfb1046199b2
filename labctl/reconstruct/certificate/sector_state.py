"""Whether the counts within a sector are those of a physical state.

The fit does not keep the state positive, so that its fidelity has no bias. Wrong matrices can then
pass for a state with a negative eigenvalue, and with no outcome to spare only this test shows them.
"""

import numpy as np

from labctl.physics import fock, visible
from labctl.physics.density import from_real, to_real
from labctl.physics.fock import Array
from labctl.physics.physical_state import Metric, nearest_physical
from labctl.physics.pure_target import PureTarget, sector_wave_function
from labctl.reconstruct.estimators.open_settings import OpenFit
from labctl.reconstruct.fitting.likelihood import chi2_tail

# Four qubits. A larger sector is seldom measured in full, and its test would outlast the fit.
_MAX_DIMENSION = 16
# The sector is tested if the counts determine each of its coordinates to this bias.
_MAX_BIAS = 0.05
# A block with less of the fitted state than this has no events to normalise it by.
_MIN_WEIGHT = 1e-9


def sector_state_rows(target: PureTarget) -> Array:
    """Rows (d^2, coordinates) for the real coordinates of the state in the `target`'s main sector.

    They are for its block in which each party's own photons are identical, up to a factor. There
    are none for a sector of one state, or past the size limit.
    """
    modes, photons, parties, sector = (
        target.modes,
        target.photons,
        target.parties,
        target.main_sector,
    )
    assert parties is not None
    patterns = fock.patterns(modes, photons)
    is_inside = patterns[:, list(parties[0])].sum(axis=1) == sector.photons[0]
    if not 2 <= is_inside.sum() <= _MAX_DIMENSION:
        return np.zeros((0, visible.dimension(modes, photons)))
    tensors = fock.to_tensor(np.eye(len(patterns))[is_inside], modes, photons)
    kets = np.array([sector_wave_function(each, modes, parties, sector) for each in tensors]).T
    operators = kets @ from_real(np.eye(kets.shape[1] ** 2)) @ fock.dagger(kets)
    return np.array([visible.from_operator(each, modes, photons) for each in operators])


def physical_p_value(fit: OpenFit, located: Array) -> float:
    """The p-value of the chi-squared that it costs to make the sector's state physical.

    `located` are the `sector_state_rows` as the `fit` locates them. It is 1 if the counts do not
    determine them. A pure state of dimension d has the most to lose: (d - 1)^2 degrees of freedom.
    """
    size = round(len(located) ** 0.5)
    trace = to_real(np.eye(size)) @ located if size else None
    if trace is None or fit.mean_of(trace) < _MIN_WEIGHT:
        return 1.0
    figures = fit.ratios(located, trace)
    biases = fit.largest_biases(figures)
    if biases.max() > _MAX_BIAS:
        return 1.0
    moves = Metric.from_covariance(figures.shot_covariance + np.diag(biases**2)).moves
    pulls = nearest_physical(figures.values, moves).pulls
    return chi2_tail((size - 1) ** 2, float(pulls @ pulls))
