"""What the control room says about a calibration under way, and about a new user's first steps."""

import time
from collections.abc import Sequence
from typing import Literal, NamedTuple

from labctl.display.text.progress import rough_duration, short_time_left
from labctl.status.account import ChipState
from labctl.status.holders import CalibrationProgress
from labctl.store.jobs import CALIBRATION
from labctl.store.queue import QueueEntry

# A longer gap between two readings is a computation. A shorter one is only their storing.
_FITTING_AFTER_S = 1.0
_LIGHTS = {"laser": "with the laser", "photons": "with photons"}


class CalibrationCard:
    """The words for the `progress` of a calibration. `status` is its bench's, as for a run."""

    def __init__(self, progress: CalibrationProgress, status: str) -> None:
        self.progress = progress
        self._computing_s = progress.computing_s()
        self.is_fitting = status == "running" and self._computing_s > _FITTING_AFTER_S
        self.is_going_on = status == "running"
        self.status = status
        if self.is_going_on:
            self.status = "fitting" if self.is_fitting else "measuring"

    def stage(self) -> str:
        """What it is doing, as a heading."""
        if self.is_fitting:
            return f"Fitting the model, for {rough_duration(self._computing_s)} so far"
        stage = self.progress.stage
        return f"{stage[:1].upper()}{stage[1:]}, {_LIGHTS[self.progress.light]}"

    def total(self) -> int:
        """The end of the progress bar: the usual number of settings, and past that the most."""
        found = self.progress
        is_as_usual = found.usual_settings > found.settings
        return found.usual_settings if is_as_usual else max(found.most_settings, 1)

    def outlook(self) -> str:
        """How many settings it will take in all."""
        found = self.progress
        if found.most_settings == found.usual_settings:
            return f"It takes about {found.most_settings:,} in all."
        most = f"It stops at its target, and gives up after about {found.most_settings:,}."
        if found.usual_settings == found.settings:
            return f"That is as many as it usually takes. {most}"
        return f"It usually takes {found.usual_settings:,} in all. {most}"

    def time_left(self) -> str:
        """The time that it will still measure for, with its range."""
        if not self.is_going_on:
            return f"not known while it is {self.status}"
        usual_s, (least_s, most_s) = self.progress.left_s, self.progress.left_range_s
        least, most = rough_duration(least_s), rough_duration(most_s)
        if least == most:
            return f"about {most}"
        span = f"{least} to {most}" if least_s >= 1 else f"up to {most}"
        return span if usual_s is None else f"about {rough_duration(usual_s)} ({span})"

    def short_time_left(self) -> str:
        """`time_left` for its entry in the queue."""
        return short_time_left(self.progress) if self.is_going_on else ""

    def fits(self) -> str:
        """A sentence on the time for computing, which cannot be forecast."""
        spent_s = self.progress.computed_s + self._computing_s
        elapsed_s = max(time.time() - self.progress.started_at, spent_s)
        said = "The fits come on top of that time, and cannot be forecast."
        if spent_s < _FITTING_AFTER_S:
            return said
        spent, elapsed = rough_duration(spent_s), rough_duration(elapsed_s)
        return f"{said} Computing has taken {spent} of the {elapsed} so far."


class Step(NamedTuple):
    """One of the first steps. Only the first that is not "done" is "next"."""

    state: Literal["done", "next", "later"]
    text: str


def light_choices(chip: ChipState) -> dict[str, str]:
    """The words for each light with which the chip can be calibrated."""
    return {light: f"calibration {_LIGHTS[light]}" for light in chip.lights}


def first_steps(chip: ChipState, queue: Sequence[QueueEntry], has_files: bool) -> list[Step]:
    """The way to a first result, with what to press. `queue` has the entries of this bench."""
    jobs = [entry.job for entry in queue if entry.is_unfinished]
    steps: list[tuple[bool, str]] = []
    if chip.in_use is not None:
        steps.append((True, f"The chip has calibration {chip.in_use}."))
    elif CALIBRATION in jobs:
        steps.append((True, "A calibration is queued. Experiments can be added behind it."))
    elif chip.needs_calibration and chip.lights:
        choose = "Choose the light, and press" if len(chip.lights) > 1 else "Press"
        steps.append((False, f"{choose} “Add calibration” under the queue."))
    elif chip.needs_calibration:
        advice = "Add a laser or [source] inputs to its file, or import a table of the heaters."
        steps.append((False, f"The bench has no light to calibrate with. {advice}"))
    if any(job != CALIBRATION for job in jobs):
        steps.append((True, "An experiment is queued."))
    else:
        if not has_files:
            steps.append((False, "The folder has no experiment file. Press “Write starter files”."))
        steps.append((False, "Choose an experiment file, and press “Add to queue”."))
    steps.append((False, "Press “Start queue”. The progress and the result appear here."))
    first_open = next(i for i, (is_done, _) in enumerate(steps) if not is_done)
    return [
        Step("done" if is_done else "next" if i == first_open else "later", text)
        for i, (is_done, text) in enumerate(steps)
    ]
