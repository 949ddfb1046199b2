"""Fitting a processor's ports, and the size of its miss, to readings at pairs of close settings.

The residuals of a pair follow the linear mixed model

    r = A x + J (e_1, e_2) + noise.

The vector x is the same in all pairs. It holds the ports, the light's nuisance parameters, and the
errors of the stand-in's phases, couplers and cells. J has the derivatives by the stand-in's phases.
The errors e_1 and e_2 of those phases in the two settings have a common part and one of their own.
That tells three kinds of miss apart:

- fixed: it is in x, as for a rectangle with fixed errors;
- smooth: it is common to close settings, but not in x, as for another mesh with fixed errors;
- erratic: even close settings do not share it.

Only the sizes of these errors are kept. Their values hold only if the processor is a rectangle that
chooses its angles as labctl does, which cannot be known for the special unitaries of a run.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from calibration.chip.error_terms import ErrorSizes
from calibration.chip.processor_model import ProcessorModel
from calibration.fitting.misfit import Misfit
from calibration.record import Uncertainty
from drivers.interfaces.device import Array

# The misfit of the readings, if the light meets those phases (modes,) on its way to the inputs.
MisfitAt = Callable[[Array], Misfit]
# Groups of ports. The losses within a group can be compared.
Ports = Sequence[Sequence[int]]

# The first widths of the errors whose size is learnt, in rad or dB. The readings decide.
_FIRST_WIDTHS = {"offset_rad": 0.03, "coupler_rad": 0.01, "cell_loss_db": 0.05}
# The prior widths of a port's loss in dB and of an input's phase in rad. They are too wide to bias.
_PORT_WIDTH_DB, _PHASE_WIDTH_RAD = 3.0, 3.0
# The width of a parameter that is held at its start.
_HELD = 1e-6
# Gauss-Newton steps, and the updates of the variances in each. The sizes then hold to a few
# percent.
_STEPS, _UPDATES = 6, 4
# Random unitaries keep a cell near one splitting, so an error that follows the phase looks fixed.
# A run's settings differ more. So at least this share of a fixed error is also taken as scatter;
# without it, simulated runs on such a rectangle cover 80 % and are mostly called bad fits.
_LEAST_SCATTER = 0.4
# A laser's variances are scaled down by no more than this, in case its noise is overestimated.
_LEAST_SHARE = 0.25
# The step in rad of the finite differences by the input phases.
_PHASE_STEP = 1e-6
# A floor for divisors, far below anything that can be measured.
_TINY = 1e-30


@dataclass(frozen=True)
class Miss:
    """A processor's ports, and how far it misses beyond them.

    Attributes:
        uncertainty: `fitted` has the error of the ports' losses, and `unexplained` the miss.
        light, light_errors: The light's nuisance parameters, and their standard deviations.
        fidelity: The amplitude fidelity of each setting with `model`, beyond shot noise.
        error: The `Misfit.error` of `model`, which is the relative rms miss of an amplitude.
    """

    model: ProcessorModel
    uncertainty: Uncertainty
    light: dict[str, Array]
    light_errors: dict[str, Array]
    fidelity: Array
    error: float


def fit_miss(start: ProcessorModel, misfit_at: MisfitAt, inputs: Ports, outputs: Ports) -> Miss:
    """Fit readings whose settings 2k and 2k + 1 are twins.

    The budget takes a smooth miss both as scatter and as fixed errors. It does not follow the
    stand-in, so a run cannot fit it away; and it does not average out over a run's similar
    settings.

    Args:
        start: The ports to start from. Its input phases are fitted if they are known.
        misfit_at: Gives the readings' misfit.
        inputs, outputs: The ports whose loss is fitted.
    """
    fit = _MixedModel(start, misfit_at, inputs, outputs)
    for _ in range(_STEPS):
        fit.step()
    model, light = fit.ports(), fit.light()
    misfit = misfit_at(model.input_phase_rad)
    residuals = misfit.residuals(model, light)
    errors = [misfit.part(slice(i, i + 1)).error(each[None]) for i, each in enumerate(residuals)]
    variances = fit.variances
    # A laser shows even the directions in which the stand-in hardly moves. Another mesh does move
    # in them, and the likeliest variance then overstates its miss, twice over for a triangle.
    share = float(np.clip(fit.scatter_share, _LEAST_SHARE, 1)) if start.seen is None else 1.0
    smooth, erratic = share * variances["smooth"], share * variances["erratic"]
    least_scatter = _LEAST_SCATTER**2 * variances["offset_rad"]
    unexplained = ErrorSizes(
        offset_rad=np.sqrt(variances["offset_rad"] + smooth),
        coupler_rad=np.sqrt(variances["coupler_rad"]),
        cell_loss_db=np.sqrt(variances["cell_loss_db"]),
        scatter_rad=np.sqrt(max(erratic + smooth, least_scatter)),
    )
    fitted = ErrorSizes(port_loss_db=fit.port_error_db())
    best_ports = model.changed(
        input_loss_db=model.input_loss_db - model.input_loss_db.min(),
        output_loss_db=model.output_loss_db - model.output_loss_db.min(),
        input_phase_rad=np.angle(np.exp(1j * (model.input_phase_rad - model.input_phase_rad[0]))),
    )
    # Two vectors of length 1 at the distance d have the overlap 1 - d^2 / 2.
    fidelity = np.maximum(1 - np.square(errors) / 2, 0)
    uncertainty = Uncertainty(fitted=fitted, unexplained=unexplained)
    return Miss(
        best_ports, uncertainty, light, fit.light_errors(), fidelity, misfit.error(residuals)
    )


class _MixedModel:
    """The state of `fit_miss`.

    Attributes:
        variances: The likeliest variance of each kind of error, and of each noise.
        scatter_share: The factor on the smooth and the erratic variance with which they account
            for the residuals' plain sum of squares.
    """

    def __init__(
        self, start: ProcessorModel, misfit_at: MisfitAt, inputs: Ports, outputs: Ports
    ) -> None:
        self._start, self._misfit_at = start, misfit_at
        self._ports = {"input_loss_db": inputs, "output_loss_db": outputs}
        misfit = misfit_at(start.input_phase_rad)
        couplers, cells, *_ = start.layout.passive_counts
        counts = zip(_FIRST_WIDTHS, (len(start.offset_rad), couplers, cells), strict=True)
        phase_width = _PHASE_WIDTH_RAD if start.input_phases_known else _HELD
        # The parts of `Circuit.slopes` come first, and in its order.
        self._widths = {kind: np.full(count, _FIRST_WIDTHS[kind]) for kind, count in counts} | {
            **{kind: _port_widths(start.modes, ports) for kind, ports in self._ports.items()},
            "input_phase_rad": np.full(start.modes, phase_width),
            **misfit.nuisances,
        }
        self._nuisances = list(misfit.nuisances)
        self._kinds = np.repeat(list(self._widths), [len(w) for w in self._widths.values()])
        first = misfit.first_values(start)
        self._vector = np.concatenate([first.get(k, 0 * w) for k, w in self._widths.items()])
        self._covariance = np.zeros((len(self._vector),) * 2)
        self.scatter_share = 1.0
        self.variances = {kind: width**2 for kind, width in _FIRST_WIDTHS.items()}

    def _values(self, kind: str) -> Array:
        return np.asarray(self._vector[self._kinds == kind])

    def light(self) -> dict[str, Array]:
        """The light's nuisance parameters."""
        return {kind: self._values(kind) for kind in self._nuisances}

    def ports(self) -> ProcessorModel:
        """The model with the fitted ports, and a perfect mesh."""
        start, kinds = self._start, ("input_loss_db", "output_loss_db", "input_phase_rad")
        is_free = {kind: self._widths[kind] > _HELD for kind in kinds}
        return start.changed(**{k: getattr(start, k) + is_free[k] * self._values(k) for k in kinds})

    def light_errors(self) -> dict[str, Array]:
        """The standard deviations of the light's nuisance parameters."""
        errors = np.sqrt(np.abs(np.diag(self._covariance)))
        return {kind: errors[self._kinds == kind] for kind in self._nuisances}

    def port_error_db(self) -> float:
        """The rms error of a fitted port's loss, against the mean of its group."""
        variances = []
        for kind, groups in self._ports.items():
            for ports in groups:
                free = np.flatnonzero(self._kinds == kind)[list(ports)]
                block = self._covariance[np.ix_(free, free)]
                variances.append(np.trace(block) / len(free) - block.mean())
        return float(np.sqrt(max(np.mean(variances), 0))) if variances else 0.0

    def step(self) -> None:
        """Linearise the residuals about the present values, and fit those and the variances."""
        model = self.ports().changed(
            offset_rad=self._values("offset_rad"),
            coupler_rad=self._values("coupler_rad"),
            cell_excess_db=self._values("cell_loss_db"),
        )
        misfit, light = self._misfit_at(model.input_phase_rad), self.light()
        residuals = misfit.residuals(model, light)
        by_part, by_light = misfit.slopes(model, light)
        by_input = self._by_input_phase(model, residuals)
        slopes = np.concatenate([by_part, by_input, *map(by_light.get, self._nuisances)], axis=1)

        pairs = len(residuals) // 2
        design = slopes.swapaxes(1, 2).reshape(pairs, -1, len(self._vector))
        observed = design @ self._vector - residuals.reshape(pairs, -1)
        by_phase = design[..., self._kinds == "offset_rad"]
        smooth = by_phase @ by_phase.swapaxes(1, 2)
        is_same_setting = np.kron(np.eye(2), np.ones((residuals.shape[1],) * 2))
        sources = {"smooth": smooth, "erratic": smooth * is_same_setting}
        for name, each in misfit.noise_sources().items():
            sources[f"noise of {name}"] = _by_pair(each)
        for name, each in sources.items():
            # Each source starts with a tenth of the first residuals' variance.
            level = np.mean(np.einsum("pii->pi", each))
            self.variances.setdefault(name, 0.1 * np.mean(residuals**2) / max(level, _TINY))
        least = misfit.least_noise**2 + 1e-6 * np.mean(residuals**2)
        for _ in range(_UPDATES):
            self._update(design, observed, sources, least)
        left = np.sum((observed - design @ self._vector) ** 2)
        left += np.sum((design @ self._covariance) * design) - least * observed.size
        traces = {name: self.variances[name] * np.einsum("pii", c) for name, c in sources.items()}
        of_miss = np.sum(traces.pop("smooth") + traces.pop("erratic"))
        self.scatter_share = float((left - np.sum(list(traces.values()))) / max(of_miss, _TINY))

    def _by_input_phase(self, model: ProcessorModel, residuals: Array) -> Array:
        """The derivatives (settings, modes, residuals) by the input phases, if they are fitted."""
        if not model.input_phases_known:
            return np.zeros((len(residuals), model.modes, residuals.shape[1]))
        moved = model.input_phase_rad + _PHASE_STEP * np.eye(model.modes)
        changed = [self._misfit_at(each).residuals(model, self.light()) for each in moved]
        return np.asarray((np.stack(changed, axis=1) - residuals[:, None]) / _PHASE_STEP)

    def _update(
        self, design: Array, observed: Array, sources: dict[str, Array], least: float
    ) -> None:
        """Solve y = A x + e for x, and make one fixed-point step towards the likeliest variances.

        A pair's e has the covariance W^-1 = least + sum v_j C_j, with the `sources` C_j. Then

            S = (A^T W A + diag(1 / width^2))^-1,    x = S A^T W y,    u = W (y - A x),
            width^2 of a kind = sum x_i^2 / sum (1 - S_ii / width^2),
            v_j *= u^T C_j u / tr((W - W A S A^T W) C_j).
        """
        variances = self.variances
        scatter = sum(variances[name] * each for name, each in sources.items())
        weights = np.linalg.inv(scatter + least * np.eye(observed.shape[1]))
        weighted = weights @ design
        flat, flat_weighted = (each.reshape(observed.size, -1) for each in (design, weighted))
        widths = np.concatenate(list(self._widths.values()))
        # In units of the widths, the matrix is well conditioned.
        scale = np.outer(widths, widths)
        relative = np.linalg.inv(scale * (flat.T @ flat_weighted) + np.eye(len(widths)))
        self._covariance = scale * relative
        self._vector = self._covariance @ (observed.ravel() @ flat_weighted)
        for kind in _FIRST_WIDTHS:
            determined = np.sum(1 - np.diag(relative)[self._kinds == kind])
            variance = np.sum(self._values(kind) ** 2) / max(determined, _TINY)
            variances[kind] = float(np.clip(variance, _HELD**2, 1))
            self._widths[kind][:] = np.sqrt(variances[kind])
        scores = weights @ (observed - design @ self._vector)[..., None]
        projector = weights - weighted @ self._covariance @ weighted.swapaxes(1, 2)
        for name, each in sources.items():
            expected = max(np.sum(projector * each), _TINY)
            variances[name] *= max(np.sum(scores * (each @ scores)), 0) / expected


def _port_widths(modes: int, groups: Ports) -> Array:
    is_fitted = np.isin(np.arange(modes), [port for ports in groups for port in ports])
    return np.where(is_fitted, _PORT_WIDTH_DB, _HELD)


def _by_pair(covariances: Array) -> Array:
    """The block-diagonal covariance of each pair, from those (settings, n, n) of its settings."""
    size = covariances.shape[-1]
    found = np.zeros((len(covariances) // 2, 2 * size, 2 * size))
    found[:, :size, :size], found[:, size:, size:] = covariances[::2], covariances[1::2]
    return found
