"""Calibrating a chip with any light: measure, fit, and go on until the result is good enough."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from calibration.chip.error_terms import ErrorSizes
from calibration.chip.model import ChipModel
from calibration.fitting.findings import broken_heaters, finished_model, fringes_of, heater_problems
from calibration.fitting.fit import Fit
from calibration.fitting.light import BRIEF, Budget, Check, Light
from calibration.fitting.misfit import Misfit
from calibration.fitting.search import FAR_OFF, SOUND, Adjustment, ColdSearch, Search
from calibration.fitting.uncertainty import assess, largest, noise_of_fit
from calibration.measuring.readings import Reading
from calibration.measuring.settings_choice import at_random, like_a_run, spreading
from calibration.record import Fringe, Settling, Uncertainty, Validation
from calibration.steps.electrical import measure_loads
from calibration.steps.first_fringe import find_turn_mw
from calibration.steps.settling import measure_settling
from drivers.interfaces.device import Array

# Gives the rms error that a model's uncertainty leaves in an entry of rho_HW, if it can be said.
Judge = Callable[[ChipModel, Uncertainty], float | None]

NOTHING_KNOWN = Uncertainty(fitted=ErrorSizes(), unexplained=ErrorSizes())
_MIN_FIDELITY = 0.99
# Of each later batch, this share spreads the light over the chip, and the rest is like a run.
_SPREADING = 0.4
_ADDED_BY_VALIDATION = 1.2
# After this many validations that failed, a calibration is given up.
_VALIDATIONS = 3


@dataclass(frozen=True)
class Learnt:
    """A model, and what is known of its worth.

    `readings` are those that `model` describes, of which the validation's come last. `residual` is
    the `Misfit.error` of all that were fitted.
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
    """A perfect chip with the measured loads, whose heaters all have that period and no offset."""
    station = light.station
    plan, loads, ones = station.plan, station.loads, np.ones(len(station.undriven))
    model = ChipModel.from_heaters(
        plan.modes, plan.channels, loads.resistance_ohm, turn_mw * ones, 0 * ones
    )
    unseen = light.unseen()
    return model.changed(
        rise_per_mw=loads.rise_per_mw,
        ground_ohm=loads.ground_ohm,
        dead=broken_heaters(plan.modes, station.undriven, station.envelope.present),
        held=np.flatnonzero(station.undriven | unseen).tolist(),
        input_phases_known=light.sight is None and not unseen.any(),
        sight=light.sight,
    )


def learn_chip(
    light: Light, base: ChipModel | None, judge: Judge, before_counting: Callable[[], None]
) -> Learnt:
    """An unknown chip. `before_counting` is called once the heaters can be driven safely."""
    station = light.station
    measure_loads(station, base.loads if base else None)
    before_counting()
    blank = blank_model(light, find_turn_mw(light))
    jumps = at_random(blank, station.most_mw, light.jumps, station.rng("settling"))
    settling = measure_settling(light, jumps)
    budget = light.budget(from_nothing=True)
    if most := station.plan.calibration.max_settings:
        first = min(budget.first, most // 2)
        budget = replace(budget, first=first, usual=min(budget.usual, most), most=most)
    spent = min(station.settings, budget.usual - budget.first)
    budget = replace(budget, usual=budget.usual - spent, most=budget.most - spent)
    learner = Learner(light, ColdSearch(blank, light), judge)
    learnt = learner.measure(blank, budget, "")
    return learner.described(replace(learnt, settling=settling), blank)


def adjust_chip(
    light: Light, base: ChipModel, priors: dict[str, float], known: Uncertainty, judge: Judge
) -> Learnt:
    """A chip that is nearly `base`. The errors in `known` stay, whatever the readings show."""
    use_loads_of(light, base)
    learner = Learner(light, Adjustment(base, priors, light.fixed), judge, known)
    return learner.measure(base, light.budget(from_nothing=False), stage_of(light))


def use_loads_of(light: Light, model: ChipModel) -> None:
    """Drive the heaters as `model` describes them."""
    light.station.envelope.loads, light.station.undriven = model.loads, ~model.driven


def stage_of(light: Light) -> str:
    """What the names of an adjustment's readings begin with. Photons may follow a laser."""
    return "photons/" if light.name == "photons" else ""


class Learner:
    """Fits the readings of one light, and judges the fit."""

    def __init__(
        self, light: Light, search: Search, judge: Judge, known: Uncertainty = NOTHING_KNOWN
    ) -> None:
        self._light, self._search, self._judge, self._known = light, search, judge, known
        self._station, self._config = light.station, light.station.plan.calibration
        self._readings: list[Reading] = []
        self._fit_s = 0.0
        self._fit: Fit
        self._misfit: Misfit

    def measure(self, start: ChipModel, budget: Budget, stage: str) -> Learnt:
        """Take batches of settings until the error is small enough, and then validate.

        The readings of a validation that fails join the fit, which then also starts afresh.
        """
        light, station = self._light, self._station
        model, share, failures, batch = start, 1.0, 0, 0
        if budget.first:
            powers = at_random(start, station.most_mw, budget.first, station.rng("random"))
            self.begin(light.measure(f"{stage}random", powers, BRIEF))
            model = self._model()
        while True:
            batch += 1
            limit = budget.usual if len(self._readings) < budget.usual else budget.most
            size, name = min(budget.batch, limit - len(self._readings)), f"{stage}aimed/{batch}"
            fresh = light.measure(name, self._choose(model, size, name), share) if size > 0 else []
            # A large error in fresh readings is a sign of a wrong minimum.
            is_off = bool(fresh) and batch > 1 and self._fit.error(light.misfit(fresh)) > 2 * SOUND
            self.extend(fresh, doubted=is_off or failures > 0)
            model, spare = self._model(), budget.most - len(self._readings)
            fitted = self._noise(light.misfit(fresh or self._readings))
            if spare > 0 and (excess := self._excess(model, fitted, budget)) > 1:
                share = float(np.clip(excess**2 - 1, 1, budget.longest))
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
        self._readings, self._misfit = list(readings), self._light.misfit(readings)
        self._fit = self._search.first(self._misfit)
        self._fit_s += time.perf_counter() - started

    def extend(self, readings: list[Reading], doubted: bool = False) -> None:
        """Fit the readings so far together with those."""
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

    def _choose(self, model: ChipModel, size: int, name: str) -> Array:
        most_mw, rng = self._station.most_mw, self._station.rng(name)
        if self._readings and self._fit.error(self._misfit) > FAR_OFF:
            return at_random(self._fit.origin, most_mw, size, rng)
        spread = round(_SPREADING * size)
        powers = np.vstack(
            [
                spreading(model, most_mw, spread, rng),
                like_a_run(model, self._light.wiring, most_mw, size - spread, rng),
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

    def _noise(self, like_a_run: Misfit) -> ErrorSizes:
        return largest(self._known.fitted, noise_of_fit(self._fit, like_a_run))

    def _excess(self, model: ChipModel, fitted: ErrorSizes, budget: Budget) -> float:
        """How many times larger the error is than that at which measuring may stop."""
        if self._fit.error(self._misfit) > SOUND:
            return np.inf
        is_usual = len(self._readings) >= budget.usual
        error = self._judge(model, Uncertainty(fitted=fitted, unexplained=ErrorSizes()))
        if error is None:
            return 0.0 if is_usual else np.inf
        config = self._config
        enough = config.pass_error if is_usual else min(config.target_error, config.pass_error)
        return _ADDED_BY_VALIDATION * error / enough

    def result(
        self, fresh: list[Reading], fitted: ErrorSizes | None = None, check: Check | None = None
    ) -> Learnt:
        """The fit as it stands, assessed on `fresh` readings if there are any."""
        model, uncertainty, error = self._model(), None, None
        if fresh:
            misfit = self._light.misfit(fresh)
            found = assess(self._fit, misfit, fitted or self._noise(misfit))
            unexplained = largest(found.unexplained, self._known.unexplained)
            uncertainty = Uncertainty(fitted=found.fitted, unexplained=unexplained)
            error = self._judge(model, uncertainty)
        # The model stores the usual gain for a heater that it has given up and holds off. So it is
        # wrong for the fitted readings, in which that heater was still being tried.
        described = fresh if self._given_up(model).any() else self._readings + fresh
        residual = self._fit.error(self._misfit)
        return Learnt(
            model=model,
            uncertainty=uncertainty,
            expected_error=error,
            validation=None if check is None else self._verdict(check, error),
            readings=described,
            residual=residual,
            fit_s=self._fit_s,
            visibility=self._light.visibility(self._fit),
            problems=self._light.problems(self._fit, self._readings) if residual < SOUND else [],
        )

    def _verdict(self, check: Check, error: float | None) -> Validation:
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

    def described(self, learnt: Learnt, blank: ChipModel) -> Learnt:
        """`learnt` with each heater's fringe and problems."""
        station = self._station
        problems = heater_problems(blank, learnt.model, station.undriven, station.most_mw)
        problems += learnt.problems
        if learnt.residual > SOUND:
            problems.append(
                f"No model explains the readings (off by {learnt.residual:.0%} rms). Check "
                "chip.channels, the inputs and outputs of the light, and that the chip is stable."
            )
        return replace(learnt, fringes=fringes_of(self._fit, self._misfit), problems=problems)
