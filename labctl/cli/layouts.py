"""`labctl layout`."""

from dataclasses import asdict
from pathlib import Path

from labctl import api
from labctl.cli.common import COMMON, Common
from labctl.display.text import terminal
from labctl.errors import first_few

_UNIVERSAL = {
    True: "yes, but for the phases at its inputs and outputs",
    False: "no",
    None: "not assured. Once it is calibrated, `labctl plan` tells what it can make",
}
# Enough for the input side of a chip of 24 modes.
_MOST_CHANNELS_LISTED = 24


def layout(
    source: str | None = None,
    /,
    *,
    modes: int | None = None,
    bench: str | None = None,
    calibration: str | None = None,
    out: Path | None = None,
    table: Path | None = None,
    common: Common = COMMON,
) -> None:
    """Describe and draw a chip's couplers and heaters. No instrument is opened.

    Give one of SOURCE, --bench and --calibration.

    Args:
        source: The layout: rectangular, triangular, symmetric, or the file of a layout table.
        modes: The number of its waveguides. By default a table has as many as its rows need.
        bench: Take the layout of this bench file or preset.
        calibration: Take the layout of this stored calibration. Give its number, or last.
        out: Draw the layout, with each heater's channel, into this .png, .pdf or .svg file.
        table: Write the layout into this new .csv file, as a start for a table of your own.
    """
    found = api.layout(
        source,
        modes=modes,
        bench=bench,
        calibration=calibration,
        out=out,
        table=table,
        db=common.db,
    )

    def show() -> None:
        facts = {
            "layout": f"{found.name or 'a table'}, {found.modes} modes",
            "heaters": found.heaters,
            "couplers": found.couplers,
            "Mach-Zehnder cells": found.cells,
            "heaters with no effect": _channels(found.idle_channels),
            "heaters for input phases": _channels(found.input_channels),
            "makes every unitary": _UNIVERSAL[found.universal],
        }
        terminal.table("", ["", ""], facts.items(), ends_in_prose=True)
        for sentence in found.lacks:
            terminal.say(sentence, "yellow")
        for path in filter(None, (out, table)):
            terminal.say(f"Wrote {path}")
        if out is None:
            terminal.say("For a picture with each heater's channel, add --out layout.png", "dim")

    common.output(lambda: asdict(found), show)


def _channels(channels: list[int]) -> str:
    listed = first_few([str(channel) for channel in channels], _MOST_CHANNELS_LISTED)
    return f"channel{'s' if channels[1:] else ''} {listed}" if channels else "none"
