"""The verdict on a calibration: its one figure, whether it can be trusted, and what limits it."""

import math
from dataclasses import dataclass
from statistics import fmean
from typing import NamedTuple

from calibration.chip.error_terms import ErrorSizes
from calibration.record import Calibration, Validation
from labctl.display.calibrations.measured_parts import has_earlier_detectors, rests_on_table
from labctl.display.verdict.limits import Limit
from labctl.display.verdict.trust import ANSWERS, Level
from labctl.errors import first_few
from labctl.store.calibrations import CalibrationSummary

FIGURE_NAME = "expected error of rho_HW"
NOT_KNOWN = "not known"
# What a calibration's problem says of a heater that it has found dead.
_IS_DEAD = " is dead: "
# The characters that fit across a figure.
_LONGEST_MARK = 70


class Outcome(NamedTuple):
    """How a calibration ended, in a few words. Only a "good" one is plainly "passed"."""

    level: Level
    text: str

    @classmethod
    def of(cls, summary: CalibrationSummary) -> "Outcome":
        """The outcome of a listed calibration."""
        return _outcome(summary.passed, summary.dead_channels, summary.problems)


_DEAD_HEATER = Limit(
    "A dead heater stays off, so some settings may be out of reach.",
    "Check its wiring. Runs work around it where they can, and `labctl plan` says if yours can.",
)


@dataclass(frozen=True)
class CalibrationVerdict:
    """What a user must know of a calibration before using it.

    Attributes:
        figure: The expected error, or `NOT_KNOWN`.
        meaning: The words after the figure: its pass mark and its size, or why it is not known.
        reason: Why it can be trusted, or why not.
        problems: What went wrong, with the dead heaters first.
        limits: What limits it besides, and what to do. The gravest comes first.
        mark: One short line for its figures, which is empty for a good calibration.
    """

    figure: str
    meaning: str
    outcome: Outcome
    reason: str
    problems: list[str]
    limits: list[Limit]
    mark: str

    @property
    def answer(self) -> str:
        """The answer to "Can it be trusted?"."""
        return ANSWERS[self.outcome.level]


def verdict_on(calibration: Calibration) -> CalibrationVerdict:
    """The verdict on `calibration`."""
    model, checked, error = calibration.model, calibration.validation, calibration.expected_error
    dead = [model.channels[heater] for heater in model.dead]
    problems = _problems(calibration)
    outcome = _outcome(checked.passed if checked else None, dead, problems)
    return CalibrationVerdict(
        figure=NOT_KNOWN if error is None else error_text(error),
        meaning=_meaning(calibration),
        outcome=outcome,
        reason=_reason(calibration, dead, problems),
        problems=problems,
        limits=_limits(calibration),
        mark=_mark(calibration, outcome),
    )


def error_text(error: float) -> str:
    """An expected error to two digits, as in 0.00088."""
    return f"{error:#.2g}".rstrip(".")


def phase_error_rad(sizes: ErrorSizes) -> float:
    """The rms error of a heater's phase. Independent terms add in quadrature."""
    return math.hypot(
        sizes.offset_rad, sizes.gain_rad, sizes.curvature_rad, sizes.heat_rad, sizes.scatter_rad
    )


def _faults(dead: list[int], problems: list[str]) -> str:
    """As in "a dead heater (channel 5) and 1 other problem", or empty."""
    faults = []
    if len(dead) == 1:
        faults.append(f"a dead heater (channel {dead[0]})")
    elif dead:
        faults.append(f"{len(dead)} dead heaters (channels {first_few(list(map(str, dead)))})")
    if others := sum(_IS_DEAD not in problem for problem in problems):
        noun = "problem" if others == 1 else "problems"
        faults.append(f"{others} other {noun}" if dead else f"{others} {noun}")
    return " and ".join(faults)


def _outcome(passed: bool | None, dead: list[int], problems: list[str]) -> Outcome:
    faults = _faults(dead, problems)
    if passed:
        return Outcome("doubtful", f"passed with {faults}") if faults else Outcome("good", "passed")
    tail = f", with {faults}" if faults else ""
    if passed is None:
        return Outcome("doubtful", f"not validated{tail}")
    return Outcome("bad", f"FAILED{tail}")


def _problems(calibration: Calibration) -> list[str]:
    """The stored problems, and the dead heaters that an adjustment has kept without naming them."""
    model, stored = calibration.model, calibration.problems
    dead = [problem for problem in stored if _IS_DEAD in problem]
    for heater in model.dead:
        name = f"Channel {model.channels[heater]},"
        if not any(problem.startswith(name) for problem in dead):
            place = model.layout.shifter_name(heater)
            dead.append(f"{name} {place},{_IS_DEAD}an earlier calibration found that.")
    return dead + [problem for problem in stored if _IS_DEAD not in problem]


def _meaning(calibration: Calibration) -> str:
    checked = calibration.validation
    if calibration.expected_error is None:
        if calibration.method == "table":
            return "since a heater table has no uncertainty"
        if calibration.uncertainty is None:
            return "since no uncertainty is stored with this calibration"
        return "since this bench cannot take the two-bucket run that it is computed for"
    mark = f" (pass mark {checked.pass_error:g})" if checked and checked.pass_error else ""
    if checked and calibration.processor and not mark:
        mark = " (no pass mark was set)"
    size = "up to M = 3, N = 2"
    if calibration.expected_error_for:
        size = "M = {}, N = {}".format(*calibration.expected_error_for)
    return f"rms on an entry{mark}, for a prepared state of {size}"


def _reason(calibration: Calibration, dead: list[int], problems: list[str]) -> str:
    checked, faults = calibration.validation, _faults(dead, problems)
    also = f" It also has {faults}." if faults else ""
    if checked is None:
        return f"It is not validated: nothing has tested it on the bench.{also}"
    if not checked.passed:
        return f"It FAILED its validation: {_failure(calibration, checked)}.{also}"
    tested = f"its validation on {len(checked.amplitude_fidelity)} new settings"
    return f"It has {faults}, though it passed {tested}." if faults else f"It passed {tested}."


def _missed_fidelity(checked: Validation) -> str:
    """The mean fidelity that is under the pass mark, in words, or else empty."""
    for name, values in (
        ("the mean amplitude fidelity", checked.amplitude_fidelity),
        ("the coherent reference's mean fidelity", checked.reference_fidelity),
    ):
        if values and fmean(values) < checked.threshold:
            return f"{name} of {fmean(values):.5f} is under the pass mark of {checked.threshold:g}"
    return ""


def _is_only_imprecise(calibration: Calibration, checked: Validation) -> bool:
    """Whether the expected error is over its pass mark, although the fidelities have passed."""
    is_over = (calibration.expected_error or 0) > (checked.pass_error or math.inf)
    return is_over and not _missed_fidelity(checked)


def _mark(calibration: Calibration, outcome: Outcome) -> str:
    checked = calibration.validation
    if checked is not None and not checked.passed:
        if _is_only_imprecise(calibration, checked):
            return "This calibration FAILED: its expected error is over the pass mark"
        return "This calibration FAILED its validation"
    mark = "" if outcome.level == "good" else f"Calibration {outcome.text}"
    return mark if len(mark) <= _LONGEST_MARK else "This calibration has dead heaters"


def _failure(calibration: Calibration, checked: Validation) -> str:
    if missed := _missed_fidelity(checked):
        return missed
    if _is_only_imprecise(calibration, checked):
        return "the expected error is over its pass mark"
    if calibration.processor:
        return "the processor misses the unitaries that it is asked for"
    if calibration.laser_model:
        return "the laser's light or the photons did not follow the model closely enough"
    return "the light did not follow the model closely enough"


def _limits(calibration: Calibration) -> list[Limit]:
    limits = [
        _of_validation(calibration),
        _DEAD_HEATER if calibration.model.dead else None,
        _of_table(calibration),
        _largest_error(calibration),
        _of_light(calibration),
        _of_detectors(calibration),
    ]
    return [limit for limit in limits if limit is not None]


def _of_validation(calibration: Calibration) -> Limit | None:
    checked = calibration.validation
    if checked is None:
        again = "labctl calibrate" if calibration.processor else "labctl calibrate --drift"
        what = "Nothing shows that it fits the chip as it is now."
        return Limit(what, f"`{again}` tests the calibration in use on the bench.")
    if checked.passed:
        return None
    if _is_only_imprecise(calibration, checked):
        return Limit(
            "It is less precise than the bench file asks for.",
            "Lower its error and calibrate again, or raise pass_error under [calibration].",
        )
    what = "The model does not describe the chip, so its values may be wrong."
    if calibration.method in ("drift", "refine"):
        return Limit(what, "More than the offsets may have changed. Make a full calibration.")
    return Limit(what, "Run `labctl check`, mend what it finds, and calibrate again.")


def _of_table(calibration: Calibration) -> Limit | None:
    if not rests_on_table(calibration):
        return None
    return Limit(
        "It rests on a heater table, which has no crosstalk and no losses.",
        "A full `labctl calibrate` measures those, and the couplers.",
    )


def _largest_error(calibration: Calibration) -> Limit | None:
    found, checked = calibration.uncertainty, calibration.validation
    if found is None or (checked and _missed_fidelity(checked)):
        return None
    if calibration.processor:
        return Limit(
            "The error comes from the processor's own mesh, which labctl cannot correct.",
            "To lower it, have the vendor's software calibrate the processor.",
        )
    noise, rest = (1e3 * phase_error_rad(each) for each in (found.fitted, found.unexplained))
    if noise >= rest:
        return Limit(
            f"Most of the phases' error is the noise of the readings ({noise:.1f} mrad, against "
            f"{rest:.1f} mrad that the model does not explain).",
            "To lower it, use more light, or a smaller target_error and a larger max_settings "
            "under [calibration].",
        )
    return Limit(
        f"Most of the phases' error is something that the model does not explain ({rest:.1f} mrad, "
        f"against {noise:.1f} mrad from the noise of the readings).",
        "If that is too much, check that chip.settle_s is long enough and the temperature steady.",
    )


def _of_light(calibration: Calibration) -> Limit | None:
    model, inputs = calibration.model, calibration.photon_inputs
    if model.sight is not None:
        return Limit(
            f"It holds only for states that the chip prepares from photons in the inputs {inputs}.",
            "For other inputs, or a state from outside, calibrate with a laser.",
        )
    if calibration.processor and calibration.processor.seen:
        return Limit(
            "Photons do not show the losses and phases of the inputs.",
            "For a state from outside, calibrate with a laser.",
        )
    if not model.input_phases_known:
        return Limit(
            "The input phases are unknown, which matters only for a state from outside.",
            "To measure them, calibrate with a laser and a phase reference.",
        )
    return None


def _of_detectors(calibration: Calibration) -> Limit | None:
    if calibration.detector is not None and not has_earlier_detectors(calibration):
        return None
    source = "the bench file" if calibration.detector is None else "an earlier calibration"
    again = "labctl calibrate" if calibration.processor else "labctl calibrate --drift"
    return Limit(
        f"The detectors were not measured, so their values are those of {source}.",
        f"With the photon source on, `{again}` measures them.",
    )
