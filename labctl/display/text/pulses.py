"""What `labctl pulses` prints for one detector."""

import math
from typing import Any

from labctl.display.text.terminal import say, table
from labctl.display.text.words import with_error

# A larger matrix is too wide for a terminal. The table of peaks has its main entries.
_MAX_COLUMNS = 6


def show_pulses(title: str, learned: dict[str, Any]) -> None:
    """Print a `LearnedReadout`, given as its JSON."""
    say(f"{title}: {len(learned['peaks'])} peaks in {learned['pulses']:,} pulses", "bold")
    for assumption in learned["assumptions"]:
        say(assumption)
    say(
        f"Best shape: {learned['shape']}. Chi-square is {learned['chi2']:.0f} for "
        f"{learned['dof']} degrees of freedom."
    )
    _show_peaks(learned)
    _show_readout(learned["readout"], learned["readout_std"])
    for warning in learned["warnings"]:
        say(f"Warning: {warning}", "yellow")


def _show_peaks(learned: dict[str, Any]) -> None:
    digits = max(2 - math.floor(math.log10(min(learned["widths"]))), 0)
    thresholds = dict(enumerate(learned["thresholds"], start=1))
    columns = zip(
        *(learned[key] for key in ("peaks", "widths", "shares", "confidence")), strict=True
    )
    rows = [
        (
            number,
            f"{peak:.{digits}f}" if digits < 8 else f"{peak:.4e}",
            f"{width:.3g}",
            f"{share:.2%}",
            thresholds.get(number, ""),
            f"{confidence:.3f}",
        )
        for number, (peak, width, share, confidence) in enumerate(columns, start=learned["first"])
    ]
    table("Peaks", ["photons", "value", "width", "pulses", "threshold", "right label"], rows)


def _show_readout(readout: list[list[float]], std: list[list[float]]) -> None:
    top, photons = len(readout) - 1, range(len(readout[0]))

    def entry(reading: int, number: int) -> str:
        return (
            with_error(readout[reading][number], std[reading][number])
            if 0 <= reading <= top
            else ""
        )

    if len(photons) <= _MAX_COLUMNS:
        rows = [
            [f"{k} or more" if k == top else k, *(entry(k, n) for n in photons)]
            for k in range(top + 1)
        ]
        table("Readout", ["reads", *(f"{n} absorbed" for n in photons)], rows)
    else:
        rows = [[n, *(entry(min(n, top) + k, n) for k in (-1, 0, 1))] for n in photons]
        header = ["absorbed", "reads one too few", "reads right", "reads one too many"]
        table(f"Readout, whose top reading is {top} or more", header, rows)
