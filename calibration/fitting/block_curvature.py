"""A sparse approximation to J^T J for a large chip, and the posterior that it gives.

With F_s the information of setting s on the phases, and p_s its drives, the part of J^T J for gains
and crosstalk is sum_s F_s (x) p_s p_s^T. About their means, different heaters' drives are nearly
uncorrelated, and F_s hardly depends on any one of them. So that sum is close to

    mean(F) (x) diag(sum_s p_s^2),

a Kronecker factorisation. Terms with different source heaters then do not meet, and a heater has
terms only on the arms near it. That leaves a small block for each heater, with a border for the
shapes of crosstalk that all share: a block arrowhead matrix. Offsets, passive parts and the light's
own parameters do not depend on the drives, and have one more block.
"""

import numpy as np
from scipy.sparse import block_diag, csr_array, hstack

from calibration.fitting.misfit import Misfit
from calibration.fitting.parameters import Parameters
from calibration.fitting.solver import LEAST_DAMPING, Posterior, inverse_cholesky
from drivers.interfaces.device import Array

# mean(F) is taken over about this many residuals, but no fewer settings than the second number.
# Fewer would leave the weakest directions to chance.
_RESIDUALS, _SETTINGS = 15_000, 24
# Derivatives by phase in one batch of those settings. With the other parts, they take about 100 MB.
_SLOPES_IN_MEMORY = 500_000
# Source heaters whose shared shapes are handled at once. More take more memory.
_SOURCES = 32


class BlockCurvature:
    """The blocks of J^T J at `vector` in `space`, for the residuals of `misfit` times `weights`.

    Attributes:
        local, shared, static: The indices of the values in each part: the terms with a source
            heater, sorted by it; the shared responses; and the others, with the offsets first.
        blocks: J^T J among the terms of each source.
        border, corner: J^T J between the local and the shared values, and among the shared ones.
        of_static: J^T J among the static values.
        at_mean: The phases (shifters, local + shared) that each value gives at the mean drive.
    """

    def __init__(self, space: Parameters, vector: Array, misfit: Misfit, weights: Array) -> None:
        heaters = len(space.centre_mw)
        by_source = np.argsort(space.source, kind="stable")
        self.local, offsets = by_source[:-heaters], by_source[-heaters:]
        end = len(space.arm) + sum(len(basis) for basis, _ in space.responses.values())
        self.shared = np.arange(len(space.arm), end)
        self.static = np.append(offsets, np.arange(end, space.size))
        self.of_static = len(misfit) * _mean_information(space, vector, misfit, weights)

        # With R^T R = sum F, each block is a product of R (phases that a value gives) with itself.
        sizes, directions = np.linalg.eigh(self.of_static[:heaters, :heaters])
        root = directions * np.sqrt(np.maximum(sizes, 0))
        of_arms = space.arm_phases @ root
        spread_mw = misfit.power_mw.std(axis=0)
        sources, arms = space.source[self.local], space.arm[self.local]
        self.blocks, borders = [], []
        self.corner = np.zeros((len(self.shared), len(self.shared)))
        for start in range(0, heaters, _SOURCES):
            some = slice(start, start + _SOURCES)
            of_shapes = _shared_phases(space, some) @ root.astype(np.float32)
            for source, shapes in enumerate(of_shapes, start):
                shapes = spread_mw[source] * shapes.astype(float)
                terms = space.usual_gain * spread_mw[source] * of_arms[arms[sources == source]]
                self.corner += shapes @ shapes.T
                if len(terms):
                    self.blocks.append(terms @ terms.T)
                    borders.append(terms @ shapes.T)
        self.border = np.vstack(borders)

        mean_mw = misfit.power_mw.mean(axis=0) - space.centre_mw
        of_local = csr_array(space.arm_phases)[arms] * (space.usual_gain * mean_mw[sources, None])
        of_shared = [b @ (scale * mean_mw).astype(b.dtype) for b, scale in space.responses.values()]
        self.at_mean = csr_array(hstack([of_local.T, csr_array(np.vstack(of_shared).T)]))


def _mean_information(space: Parameters, vector: Array, misfit: Misfit, weights: Array) -> Array:
    """J^T J of an average setting, for the offsets, the passive kinds and the nuisances."""
    model, values = space.model(vector), space.values(vector)
    heaters = len(space.centre_mw)
    sample = misfit.thinned(max(_RESIDUALS // len(weights), _SETTINGS))
    total = np.zeros(1)
    for batch in sample.batches(_SLOPES_IN_MEMORY // (heaters * len(weights))):
        by_part, by_nuisance = batch.slopes(model, values)
        flat, *of_light = (
            (each * weights).swapaxes(0, 1).reshape(each.shape[1], -1)
            for each in (by_part, *(by_nuisance[kind] for kind in space.nuisances))
        )
        passive = [parts @ flat[heaters:] for parts in space.passive.values()]
        rows = np.vstack([flat[:heaters], *passive, *of_light])
        total = total + rows @ rows.T
    return total / len(sample)


def _shared_phases(space: Parameters, sources: slice) -> Array:
    """The phases (sources, shared values, shifters) that each shared value gives for 1 mW."""
    parts = [b[..., sources] * s[sources].astype(b.dtype) for b, s in space.responses.values()]
    return np.ascontiguousarray(np.concatenate(parts).transpose(2, 0, 1))


class BlockPosterior(Posterior):
    """The posterior with the precision `scale` `curvature` + diag(`precision`).

    Its Cholesky factor has the same blocks. With D the sources' blocks and B the border,

        D = L_D L_D^T,    W = L_D^-1 B,    corner - W^T W = L_C L_C^T.

    The offsets are taken at the mean drive there, and moved to the fit's centre afterwards. That
    ignores their prior, which must be wide.
    """

    def __init__(self, curvature: BlockCurvature, scale: float, precision: Array) -> None:
        self._curvature = curvature

        def with_prior(block: Array, values: Array) -> Array:
            added = precision[values] + LEAST_DAMPING * scale * np.diag(block)
            return np.asarray(scale * block + np.diag(added))

        ends = np.cumsum([len(block) for block in curvature.blocks])
        of_blocks = zip(curvature.blocks, np.split(curvature.local, ends[:-1]), strict=True)
        inverses = [inverse_cholesky(with_prior(*each)) for each in of_blocks]
        self._local = csr_array(block_diag(inverses))
        self._border = scale * (self._local @ curvature.border)
        corner = with_prior(curvature.corner, curvature.shared)
        self._shared = inverse_cholesky(corner - self._border.T @ self._border)
        self._static = inverse_cholesky(with_prior(curvature.of_static, curvature.static))
        self._offsets = curvature.static[: curvature.at_mean.shape[0]]
        self._driven = np.append(curvature.local, curvature.shared)

    def from_standard(self, draws: Array) -> Array:
        parts, found = self._curvature, np.empty_like(draws)
        found[parts.shared] = shared = self._shared.T @ draws[parts.shared]
        found[parts.local] = self._local.T @ (draws[parts.local] - self._border @ shared)
        found[parts.static] = self._static.T @ draws[parts.static]
        found[self._offsets] -= parts.at_mean @ found[self._driven]
        return found

    def to_standard(self, gradient: Array) -> Array:
        """L^-1 `gradient`: the transpose of `from_standard`."""
        parts, found = self._curvature, gradient.copy()
        found[self._driven] -= parts.at_mean.T @ gradient[self._offsets]
        found[parts.local] = local = self._local @ found[parts.local]
        found[parts.shared] = self._shared @ (found[parts.shared] - self._border.T @ local)
        found[parts.static] = self._static @ found[parts.static]
        return found

    def variances(self) -> Array:
        parts = self._curvature
        found = np.empty(len(self._driven) + len(parts.static))
        through_shared = self._local.T @ (self._border @ self._shared.T)
        found[parts.local] = self._local.power(2).sum(axis=0) + np.sum(through_shared**2, axis=1)
        found[parts.shared] = np.sum(self._shared**2, axis=0)
        found[parts.static] = np.sum(self._static**2, axis=0)
        return found

    def log_determinant(self) -> float:
        inverses = (self._local, self._shared, self._static)
        return float(-2 * sum(np.sum(np.log(each.diagonal())) for each in inverses))
