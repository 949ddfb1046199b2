"""How far a calibration may be off: by the noise of its fit, and by what its model leaves out.

The validation's residuals hold both, and the meters' noise as well. They can be told apart,
because an error of the chip moves many readings together, in a way that the model knows.
"""

import numpy as np

from calibration.error_terms import ErrorSizes, ErrorTerms, field_slopes
from calibration.fit import NEIGHBOURS
from calibration.misfit import Misfit
from calibration.model import ChipModel
from calibration.record import Uncertainty
from drivers.device import Array

_ROUNDS = 12
_NUMBERS_IN_MEMORY = 10_000_000
_FEWEST_SETTINGS = 4
_TINY = 1e-14


def assess(
    model: ChipModel,
    validation: Misfit,
    residual: float,
    settings: int,
    base: Uncertainty | None = None,
) -> Uncertainty:
    """The uncertainty of a `model` that was fitted to that many random `settings`.

    `residual` is the rms residual of that fit. With a `base`, only the offsets were fitted, and
    the rest is as uncertain as it was.
    """
    terms = ErrorTerms(model)
    numbers = len(terms.parts) * validation.amplitudes[0].size
    validation = validation.thinned(max(_NUMBERS_IN_MEMORY // numbers, _FEWEST_SETTINGS))
    residuals, by_part = _linearised(model, validation)
    shared = by_part[:, :, terms.parts] * terms.factors(validation.power_mw)[:, None]

    fitted = {}
    for kind in ("offset_rad", "gain_rad", "coupler_rad", "port_loss_db"):
        information = settings * np.mean(np.sum(shared[..., terms.kinds == kind] ** 2, axis=1))
        fitted[kind] = residual / np.sqrt(information)
    # Each neighbour's crosstalk is known as well as the offset is.
    fitted["scatter_rad"] = fitted["offset_rad"] * np.sqrt(min(NEIGHBOURS, terms.heaters - 1))
    fitted["heat_rad"] = fitted["scatter_rad"]
    if base is not None:
        fitted = base.fitted.model_dump() | {"offset_rad": fitted["offset_rad"]}

    sources = _sources_of_scatter(by_part[..., : terms.heaters], validation.amplitudes)
    found = _variances(residuals, shared, terms.kinds, sources)
    unexplained = {
        kind: np.sqrt(max(found[kind] - fitted.get(kind, 0.0) ** 2, 0))
        for kind in ErrorSizes.model_fields
    }
    return Uncertainty(fitted=ErrorSizes(**fitted), unexplained=ErrorSizes(**unexplained))


def _linearised(model: ChipModel, misfit: Misfit) -> tuple[Array, Array]:
    """The residuals (settings, readings), and their slopes (settings, readings, parts)."""
    residuals, scale = misfit.evaluate(model)
    phases, settings = model.phases(misfit.power_mw), len(residuals)
    light = np.broadcast_to(misfit.light, (settings, *misfit.light.shape))
    along = np.exp(-1j * np.angle(model.circuit.propagate(phases, light))) * scale
    slopes = (field_slopes(model.circuit, phases, light) * along[:, None]).real
    by_part = slopes.reshape(settings, slopes.shape[1], -1).swapaxes(1, 2)
    return residuals.reshape(settings, -1), by_part


def _sources_of_scatter(by_phase: Array, amplitudes: Array) -> dict[str, Array]:
    """The covariance (settings, readings, readings) of each error that is new in every setting."""
    settings, outputs, lights = amplitudes.shape
    flat, same = amplitudes.reshape(settings, -1), np.eye(outputs * lights)
    products = flat[:, :, None] * flat[:, None]
    return {
        "scatter_rad": by_phase @ by_phase.swapaxes(1, 2),
        "meters": products * same,
        "laser": products * np.tile(np.eye(lights), (outputs, outputs)),
        "floor": np.broadcast_to(same, products.shape),
    }


def _variances(
    residuals: Array, shared: Array, kinds: Array, sources: dict[str, Array]
) -> dict[str, float]:
    """The likeliest variance of each kind of shared term, and of each source of scatter.

    Each round fits the terms under the variances so far. A variance is then rescaled by how much
    of the residuals it took, over how much it was expected to take.
    """
    start = max(float(np.mean(residuals**2)), _TINY)
    found = dict.fromkeys([*map(str, np.unique(kinds)), *sources], start / 10)
    flat = shared.reshape(-1, len(kinds))
    for _ in range(_ROUNDS):
        scatter = np.sum([found[name] * each for name, each in sources.items()], axis=0)
        weights = np.linalg.inv(scatter + 1e-6 * start * np.eye(scatter.shape[-1]))
        weighted = (weights @ shared).reshape(flat.shape)
        prior = np.array([found[kind] for kind in kinds])
        posterior = np.linalg.inv(flat.T @ weighted + np.diag(1 / prior))
        terms = posterior @ (residuals.ravel() @ weighted)
        determined = 1 - np.diag(posterior) / prior
        for kind in np.unique(kinds):
            own = kinds == kind
            found[kind] = max(np.sum(terms[own] ** 2) / max(determined[own].sum(), _TINY), _TINY)
        pulls = weights @ (residuals - shared @ terms)[..., None]
        followed = (weighted @ posterior).reshape(shared.shape)
        left = weights - followed @ weighted.reshape(shared.shape).swapaxes(1, 2)
        for name, each in sources.items():
            taken = np.sum(pulls * (each @ pulls)) / np.sum(left * each)
            found[name] = max(found[name] * taken, _TINY)
    return found
