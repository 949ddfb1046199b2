"""Calibrating a chip with any light: measure, fit, and go on until the result is good enough."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from calibration.chip.error_terms import ErrorSizes
from calibration.chip.model import ChipModel
from calibration.fitting.findings import broken_heaters, finished_model, fringes_of, heater_problems
from calibration.fitting.fit import ChipFit
from calibration.fitting.light import SINGLES_EXPOSURE_SHARE, Light, SettingsBudget, ValidationData
from calibration.fitting.misfit import Misfit
from calibration.fitting.search import (
    GOOD_FIT_ERROR,
    UNUSABLE_FIT_ERROR,
    ColdSearch,
    Search,
    WarmSearch,
)
from calibration.fitting.uncertainty import assess, largest, statistical_errors
from calibration.measuring.readings import Reading
from calibration.measuring.settings_choice import (
    haar_settings,
    random_phase_settings,
    run_like_settings,
)
from calibration.record import Fringe, Settling, Uncertainty, Validation
from calibration.steps.electrical import measure_loads
from calibration.steps.first_fringe import find_turn_mw
from calibration.steps.settling import measure_settling
from drivers.interfaces.device import Array

# Predicts the rms error that a model's uncertainty gives an entry of rho_HW, or None if it cannot.
ErrorPredictor = Callable[[ChipModel, Uncertainty], float | None]

NOTHING_KNOWN = Uncertainty(fitted=ErrorSizes(), unexplained=ErrorSizes())
# The pass mark of a bench without a [probe] table. It equals the default of `probe.min_fidelity`.
_MIN_FIDELITY = 0.99
# This share of each later batch is Haar-random, so that light reaches every part of the chip. The
# rest is like a run, where the model must be most accurate.
_HAAR_SHARE = 0.4
# A batch grows by under this factor to take the last settings, which are not worth a fit alone.
_LARGEST_BATCH = 1.05
# The validation adds unexplained errors. Measuring goes on until there is this margin for them.
_VALIDATION_MARGIN = 1.2
# A calibration gives up after this many failed validations. Each retry costs a batch and a restart.
_VALIDATIONS = 3


@dataclass(frozen=True)
class FittedChip:
    """A fitted model, with its uncertainty and its validation.

    `readings` are those that `model` describes, with the validation's last. `residual` is the
    `Misfit.error` of all the fitted readings.
    """

    model: ChipModel
    uncertainty: Uncertainty | None
    expected_error: float | None
    validation: Validation | None
    readings: list[Reading]
    residual: float
    fit_s: float
    visibility: float | None = None
    settling: Settling | None = None
    fringes: list[Fringe] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)


def blank_model(light: Light, turn_mw: float) -> ChipModel:
    """A perfect chip with the measured loads, no offsets, and 2 pi for each `turn_mw` of power."""
    station = light.station
    plan, loads = station.plan, station.loads
    ones = np.ones(len(station.undriven))
    model = ChipModel.from_heaters(
        plan.layout, plan.channels, loads.resistance_ohm, turn_mw * ones, 0 * ones
    )
    unseen = light.unseen()
    return model.changed(
        rise_per_mw=loads.rise_per_mw,
        ground_ohm=loads.ground_ohm,
        dead=broken_heaters(plan.layout, station.undriven, station.envelope.present),
        held=np.flatnonzero(station.undriven | unseen).tolist(),
        input_phases_known=light.sight is None and not unseen[plan.layout.input_side].any(),
        sight=light.sight,
    )


def learn_chip(
    light: Light, base: ChipModel | None, judge: ErrorPredictor, before_counting: Callable[[], None]
) -> FittedChip:
    """Calibrate an unknown chip: I-V curves, a first fringe, settling, the fit and its validation.

    Args:
        light: The light to measure with.
        base: An earlier model. Its resistances are used if the heater source cannot measure.
        judge: Predicts the error of rho_HW, which decides when to stop and whether to pass.
        before_counting: Called as soon as the heaters can be driven safely.
    """
    station = light.station
    measure_loads(station, base.loads if base else None)
    before_counting()
    blank = blank_model(light, find_turn_mw(light))
    jumps = random_phase_settings(blank, station.most_mw, light.jumps, station.rng("settling"))
    settling = measure_settling(light, jumps)
    budget = light.budget(from_nothing=True)
    if most := station.plan.calibration.max_settings:
        first = min(budget.first, most // 2)
        budget = replace(budget, first=first, usual=min(budget.usual, most), most=most)
    spent = min(station.settings, budget.usual - budget.first)
    budget = replace(budget, usual=budget.usual - spent, most=budget.most - spent)
    learner = Learner(light, ColdSearch(blank, light), judge)
    learnt = learner.measure(blank, budget, "")
    return learner.with_findings(replace(learnt, settling=settling), blank)


def adjust_chip(
    light: Light,
    base: ChipModel,
    priors: dict[str, float],
    known: Uncertainty,
    judge: ErrorPredictor,
) -> FittedChip:
    """Calibrate a chip that is close to a known model, as after a drift.

    Args:
        light, judge: As for `learn_chip`.
        base: The known model.
        priors: The expected change of each kind of parameter. Other kinds stay fixed.
        known: Errors that the adjustment cannot remove. The new uncertainty is at least this.
    """
    use_loads_of(light, base)
    learner = Learner(light, WarmSearch(base, priors, light.fixed), judge, known)
    return learner.measure(base, light.budget(from_nothing=False), stage_of(light))


def use_loads_of(light: Light, model: ChipModel) -> None:
    """Drive the heaters as `model` describes them."""
    light.station.envelope.loads, light.station.undriven = model.loads, ~model.driven


def stage_of(light: Light) -> str:
    """The prefix for an adjustment's readings. It keeps the photons' apart from the laser's."""
    return "photons/" if light.name == "photons" else ""


class Learner:
    """Collects the readings of one light, fits them, and decides when the fit is good enough.

    Args:
        light, search: How the readings are taken, and how they are fitted.
        judge: Predicts the error of a run from the fit's uncertainty.
        known: The uncertainty of the calibration that is being adjusted, if there is one.
    """

    def __init__(
        self,
        light: Light,
        search: Search,
        judge: ErrorPredictor,
        known: Uncertainty = NOTHING_KNOWN,
    ) -> None:
        self._light, self._search, self._judge, self._known = light, search, judge, known
        self._station, self._config = light.station, light.station.plan.calibration
        self._readings: list[Reading] = []
        self._fit_s = 0.0
        self._fit: ChipFit
        self._misfit: Misfit

    def measure(self, start: ChipModel, budget: SettingsBudget, stage: str) -> FittedChip:
        """Take batches of settings until the error is small enough, and then validate.

        If a validation fails, its readings join the fit, and the search is restarted as well.

        Args:
            start: The model that chooses the first settings.
            budget: The numbers of settings.
            stage: The prefix for the names of the readings.
        """
        light, station = self._light, self._station
        model = start
        share = 1.0  # of the usual exposure
        failures = 0
        batch = 0
        if budget.first:
            powers = random_phase_settings(
                start, station.most_mw, budget.first, station.rng("random")
            )
            self.begin(light.measure(f"{stage}random", powers, SINGLES_EXPOSURE_SHARE))
            model = self._model()
        while True:
            batch += 1
            limit = budget.usual if len(self._readings) < budget.usual else budget.most
            left = limit - len(self._readings)
            size = left if left < _LARGEST_BATCH * budget.batch else budget.batch
            name = f"{stage}aimed/{batch}"
            fresh: list[Reading] = []
            if size > 0:
                fresh = light.measure(name, self._choose_settings(model, size, name), share)
            doubted = failures > 0
            # A large error in fresh readings is a sign of a local minimum.
            if fresh and batch > 1 and self._fit.error(light.misfit(fresh)) > 2 * GOOD_FIT_ERROR:
                doubted = True
            self.extend(fresh, doubted)
            model = self._model()
            spare = budget.most - len(self._readings)
            fitted = self._statistical_errors(light.misfit(fresh or self._readings))
            if spare > 0:
                ratio = self._error_ratio(model, fitted, budget)
                if ratio > 1:
                    # Errors fall as 1 / sqrt(events), so ratio^2 - 1 times as many more are needed.
                    share = float(np.clip(ratio**2 - 1, 1, budget.longest))
                    continue
            check = light.check(f"{stage}validation/{batch}", self._fit, model, budget.validation)
            station.rest()
            learnt = self.result(check.readings, fitted, check)
            failures += 1
            assert learnt.validation is not None
            if learnt.validation.passed or spare <= budget.validation or failures == _VALIDATIONS:
                return learnt
            self._readings += check.readings

    def begin(self, readings: list[Reading]) -> None:
        """Make the first fit."""
        self._station.rest()
        started = time.perf_counter()
        self._readings = list(readings)
        self._misfit = self._light.misfit(readings)
        self._fit = self._search.first(self._misfit)
        self._fit_s += time.perf_counter() - started

    def extend(self, readings: list[Reading], doubted: bool = False) -> None:
        """Add `readings`, and fit all so far. `doubted` is as for `Search.improved`."""
        if not self._readings:
            self.begin(readings)
        else:
            self._readings += readings
        self._station.rest()
        started = time.perf_counter()
        self._misfit = self._light.misfit(self._readings)
        self._fit = self._search.improved(self._fit, self._misfit, doubted)
        self._fit_s += time.perf_counter() - started

    def _model(self) -> ChipModel:
        return finished_model(self._fit, self._misfit)

    def _choose_settings(self, model: ChipModel, size: int, name: str) -> Array:
        most_mw, rng = self._station.most_mw, self._station.rng(name)
        if self._readings and self._fit.error(self._misfit) > UNUSABLE_FIT_ERROR:
            return random_phase_settings(self._fit.origin, most_mw, size, rng)
        haar_count = round(_HAAR_SHARE * size)
        powers = np.vstack(
            [
                haar_settings(model, most_mw, haar_count, rng),
                run_like_settings(model, self._light.wiring, most_mw, size - haar_count, rng),
            ]
        )
        if not self._readings:
            return powers
        # A heater that the fit has not found yet must go on being tried.
        tried = rng.random(powers.shape) * 2 * np.pi / model.usual_gain
        return np.where(self._given_up(model), tried, powers)

    def _given_up(self, model: ChipModel) -> Array:
        """A mask of the heaters that can be driven, but for which the fit has found no effect."""
        return np.asarray(self._fit.origin.live & ~model.live)

    def _statistical_errors(self, readings: Misfit) -> ErrorSizes:
        return largest(self._known.fitted, statistical_errors(self._fit, readings))

    def _error_ratio(self, model: ChipModel, fitted: ErrorSizes, budget: SettingsBudget) -> float:
        """The expected error, divided by the error at which measuring may stop."""
        if self._fit.error(self._misfit) > GOOD_FIT_ERROR:
            return np.inf
        is_usual = len(self._readings) >= budget.usual
        error = self._judge(model, Uncertainty(fitted=fitted, unexplained=ErrorSizes()))
        if error is None:
            return 0.0 if is_usual else np.inf
        config = self._config
        enough = config.pass_error if is_usual else min(config.target_error, config.pass_error)
        return _VALIDATION_MARGIN * error / enough

    def result(
        self,
        fresh: list[Reading],
        fitted: ErrorSizes | None = None,
        check: ValidationData | None = None,
    ) -> FittedChip:
        """The present fit, with its uncertainty and verdict where they can be given.

        Args:
            fresh: Readings that were not fitted. Without any, there is no uncertainty.
            fitted: The fit's statistical errors. By default they are computed at those readings.
            check: The validation's fidelities. Without them, there is no verdict.
        """
        model = self._model()
        uncertainty = None
        error = None
        if fresh:
            misfit = self._light.misfit(fresh)
            found = assess(self._fit, misfit, fitted or self._statistical_errors(misfit))
            unexplained = largest(found.unexplained, self._known.unexplained)
            uncertainty = Uncertainty(fitted=found.fitted, unexplained=unexplained)
            error = self._judge(model, uncertainty)
        # The model stores the usual gain for a heater that it has given up and holds off. So it is
        # wrong for the fitted readings, in which that heater was still being tried.
        described = fresh if self._given_up(model).any() else self._readings + fresh
        residual = self._fit.error(self._misfit)
        return FittedChip(
            model=model,
            uncertainty=uncertainty,
            expected_error=error,
            validation=None if check is None else self._verdict(check, error),
            readings=described,
            residual=residual,
            fit_s=self._fit_s,
            visibility=self._light.visibility(self._fit),
            problems=self._light.problems(self._fit, self._readings)
            if residual < GOOD_FIT_ERROR
            else [],
        )

    def _verdict(self, check: ValidationData, error: float | None) -> Validation:
        probe, pass_error = self._station.plan.probe, self._config.pass_error
        threshold = probe.min_fidelity if probe else _MIN_FIDELITY
        both = (check.fidelity, check.reference_fidelity)
        is_faithful = all(each.mean() >= threshold for each in both if len(each))
        return Validation(
            amplitude_fidelity=check.fidelity.tolist(),
            reference_fidelity=check.reference_fidelity.tolist(),
            threshold=threshold,
            pass_error=None if error is None else pass_error,
            passed=is_faithful and (error is None or error <= pass_error),
        )

    def with_findings(self, learnt: FittedChip, blank: ChipModel) -> FittedChip:
        """Add each heater's fringe and problems to `learnt`. `blank` is the unfitted model."""
        station = self._station
        problems = heater_problems(blank, learnt.model, station.undriven, station.most_mw)
        problems += learnt.problems
        if learnt.residual > GOOD_FIT_ERROR:
            problems.append(
                f"No model explains the readings (off by {learnt.residual:.0%} rms). Check "
                "chip.channels, the inputs and outputs of the light, and that the chip is stable."
            )
        return replace(learnt, fringes=fringes_of(self._fit, self._misfit), problems=problems)
