"""Choosing the dip or fringe that describes a series, and giving its numbers with their errors."""

from typing import Literal

import numpy as np

from labctl.physics.fock import Array
from labctl.reconstruct.curves import CurveFit, Parameter
from labctl.reconstruct.fitting.likelihood import THRESHOLD, chi2_tail
from labctl.reconstruct.scan.least_squares import Fitted, fit_model
from labctl.reconstruct.scan.models import SHAPES, Dip, Fringe, Model
from labctl.reconstruct.scan.phase_fringe import fit_phase_fringe
from labctl.reconstruct.scan.series import Series
from labctl.scan_table import ScanTable

# A feature must lower the chi-squared of a constant by this much. That is far more than its three
# parameters gain from noise, since its place is searched for too.
_CONVINCING_GAIN = 30.0
# One period of a fringe is much like a dip, which is kept unless it is worse by this much.
_FRINGE_HANDICAP = 10.0
# A bad fit that nobody asked for is dropped if it leaves this share of the variation unexplained.
_MOST_LEFT_OVER = 0.03
# Under this p-value, the points' scatter beyond their errors widens the errors of the fit.
_WIDENING_P_VALUE = 0.05
# The fitted curve is drawn through this many points for each of the scan's, within these limits.
_DRAWN_PER_POINT, _DRAWN_LIMITS = 4, (400, 2000)


def fit_curve(series: Series, table: ScanTable, photons: int) -> CurveFit | None:
    """The fit that `table` asks for, or None if the series does not show such a feature."""
    if table.fit == "none" or len(np.unique(series.x)) < 4:
        return None
    dips, fringes = [], []
    wants_dip = table.fit == "dip" or table.shape is not None
    if wants_dip or (table.fit == "auto" and table.phase_mode is None):
        dips = _fits(series, [Dip(shape) for shape in ([table.shape] if table.shape else SHAPES)])
    if not wants_dip and table.phase_mode is None:
        fringes = _fits(series, [Fringe(series.middle)])
    elif not wants_dip:
        fringes = [fitted] if (fitted := fit_phase_fringe(series, photons)) else []
    if not dips and not fringes:
        return None
    variance = min(dips + fringes, key=Fitted.chi2).variance

    def score(fitted: Fitted) -> float:
        return fitted.chi2(variance) + _FRINGE_HANDICAP * (fitted.model.family == "fringe")

    best = min(dips + fringes, key=score)
    if not (best.is_resolved and _is_convincing(best, was_asked_for=table.fit != "auto")):
        return None
    # A shape whose fit has left the scan has arbitrary numbers, which no weight would make small.
    shapes = [fitted for fitted in dips if fitted.is_resolved]
    return _described(best, shapes if best.model.family == "dip" else [best])


def _fits(series: Series, models: list[Model]) -> list[Fitted]:
    return [fitted for model in models if (fitted := fit_model(series, model))]


def _is_convincing(fitted: Fitted, was_asked_for: bool) -> bool:
    chi2, flat = fitted.chi2(), fitted.series.flat_chi2()
    if flat - chi2 < _CONVINCING_GAIN * max(chi2 / fitted.dof, 1):
        return False
    is_good = chi2_tail(fitted.dof, chi2) >= THRESHOLD
    return was_asked_for or is_good or chi2 - fitted.dof < _MOST_LEFT_OVER * flat


def _described(best: Fitted, rivals: list[Fitted]) -> CurveFit:
    """`best` as it is reported. Its `rivals` are the other shapes that were tried, and itself."""
    series, figures, chi2 = best.series, best.figures(), best.chi2()
    p_value = chi2_tail(best.dof, chi2)
    widening = chi2 / best.dof if p_value < _WIDENING_P_VALUE else 1.0
    variances = best.variances()
    own = np.sum([variances[cause] for cause in series.variances(best.curve)], axis=0)
    variances["scatter"] = (widening - 1) * own
    variances["shape"] = _between_shapes(best, rivals, widening)
    parameters = {}
    for i, (name, value) in enumerate(figures.items()):
        budget = {cause: float(np.sqrt(each[i])) for cause, each in variances.items() if each[i]}
        std = float(np.linalg.norm(list(budget.values())))
        parameters[name] = Parameter(value=value, std=std, budget=budget)
    raw_visibility = None
    if series.raw is None:
        del parameters["visibility"]
    else:
        parameters.pop("at_centre", None)
        if not np.allclose(series.raw, series.y):
            raw_visibility = best.figures_for(series.raw)["visibility"]
    model: Literal["dip", "peak", "fringe"] = best.model.family
    drawn = int(np.clip(_DRAWN_PER_POINT * len(series.x), *_DRAWN_LIMITS))
    x = np.linspace(series.x.min(), series.x.max(), drawn)
    return CurveFit(
        model="peak" if figures.get("height", 0) > 0 else model,
        shape=best.model.shape,
        parameters=parameters,
        raw_visibility=raw_visibility,
        good=p_value >= THRESHOLD,
        chi2=chi2,
        dof=best.dof,
        p_value=p_value,
        residuals=((series.y - best.curve) / np.sqrt(best.variance)).tolist(),
        x=x.tolist(),
        y=best.at(x).tolist(),
    )


def _between_shapes(best: Fitted, rivals: list[Fitted], widening: float) -> Array:
    """The variance (figures,) from not knowing the shape: sum_k w_k (figure_k - figure)^2.

    The w_k are Akaike's weights, in proportion to exp(-chi2_k / 2).
    """
    chi2 = np.array([rival.chi2(best.variance) for rival in rivals]) / widening
    weights = np.exp(-(chi2 - chi2.min()) / 2)
    figures = np.array([list(rival.figures().values()) for rival in rivals])
    return np.asarray(weights @ (figures - list(best.figures().values())) ** 2 / weights.sum())
