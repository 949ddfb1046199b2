"""What a page says about a calibration, and which figures it has."""

from functools import partial

from labctl.display.figures import chip
from labctl.display.figures.canvas import Panel
from labctl.display.text.calibration import describe
from labctl.store.calibrations import CalibrationStore


class CalibrationView:
    """What a page shows of the calibration `which` in a `store`."""

    def __init__(self, store: CalibrationStore, which: int | str) -> None:
        found = store.summary(which)
        self.number, self.active = found.calibration, found.active
        self.calibration = store.load(self.number)
        self.mark = f"calibration {self.number}, {found.kind}"

    def verdict(self) -> tuple[str, str]:
        """A level ("good", "doubtful" or "bad"), and one sentence on the validation."""
        checked, use = self.calibration.validation, "in use" if self.active else "not in use"
        if checked is None:
            return "doubtful", f"This calibration has not been validated. It is {use}."
        if not checked.passed:
            return "bad", f"This calibration failed its validation. It is {use}."
        level = "doubtful" if self.calibration.problems else "good"
        return level, f"This calibration passed its validation. It is {use}."

    def facts(self) -> dict[str, str]:
        """The main facts."""
        facts = describe(self.calibration) | {"uuid": self.calibration.uuid}
        return {k: v.replace("+-", "±") for k, v in facts.items() if not k.startswith("problem")}

    def warnings(self) -> list[str]:
        """Failed heaters, and what else went wrong."""
        return self.calibration.problems

    def panels(self) -> dict[str, Panel]:
        """The figures that this calibration can have, by name."""
        found, processor = self.calibration, self.calibration.processor
        # Photons cannot tell a processor's losses from the detectors', which then include them.
        has_losses_alone = processor is not None and processor.seen is None
        listed = {
            "validation": ("Validation on new settings", chip.validation, found.validation),
            "fringes": ("Fringes with their fits", chip.fringes, found.fringes),
            "couplers": ("Couplers", chip.couplers, processor is None),
            "crosstalk": ("Crosstalk and losses", chip.crosstalk, processor is None),
            "losses": ("Port losses", chip.port_losses, has_losses_alone),
        }
        return {
            name: Panel(title, partial(drawing, calibration=found))
            for name, (title, drawing, is_available) in listed.items()
            if is_available
        }
