"""Reading a lab's own table of heater resistances, 2 pi powers and phase offsets."""

import logging
from pathlib import Path

import numpy as np

from calibration.chip.model import ChipModel
from calibration.mesh.layout import Layout
from labctl.errors import InputError, first_few
from labctl.formats.table import canonical, read_table

log = logging.getLogger(__name__)

_COLUMNS = {"resistance_ohm": "ohm", "power_2pi_mw": "mw", "offset_rad": "rad"}
_ALIASES = {
    "resistance": "resistance_ohm",
    "power_2pi": "power_2pi_mw",
    "power_per_2pi": "power_2pi_mw",
    "power_per_2pi_mw": "power_2pi_mw",
    "offset": "offset_rad",
}


def read_heater_table(
    path: Path, layout: Layout, channels: list[int], decimal: str | None = None
) -> ChipModel:
    """Build a chip model from a heater table.

    Input-side heaters may be left out. They stay off, and the input phases are then unknown.

    Args:
        path: The table, with a row for each heater's channel.
        layout: The chip's.
        channels: The channel of each of its shifters.
        decimal: The decimal mark, where text leaves it in doubt.
    """
    table = read_table(path, ["channel", *_COLUMNS], _ALIASES, decimal)
    table.find_decimal_mark(["channel", *_COLUMNS])
    for name, unit in _COLUMNS.items():
        for stated in table.units(name):
            if canonical(stated.replace("Ω", "ohm")).removesuffix("s") not in (unit, "radian", ""):
                raise InputError(f"{path}: {name} is given in {stated}; convert it to {unit}")
    rows: dict[int, int] = {}
    listed = table.whole_numbers("channel")
    for row, channel in enumerate(listed):
        if channel not in channels:
            cause = (
                f"the chip has no heater on channel {channel}{_numbering_hint(listed, channels)}"
            )
            raise table.error(row, cause, "channel")
        if rows.setdefault(channel, row) != row:
            raise table.error(
                row, f"channel {channel} is also on line {table.lines[rows[channel]]}"
            )
    optional = {*layout.input_side, *layout.static}
    left_out = sorted(h for h in optional if channels[h] not in rows)
    needed = [channel for h, channel in enumerate(channels) if h not in left_out]
    if missing := [str(channel) for channel in needed if channel not in rows]:
        raise InputError(f"{path}: there is no row for channel {first_few(missing)}")
    ohm, power, offset = (np.array(table.reals(name)) for name in _COLUMNS)
    for name, bad, cause in (
        (
            "resistance_ohm",
            ~((ohm >= 1) & (ohm < 1e9)),
            "must be from 1 to 1e9 ohm; is it in kilohms?",
        ),
        ("power_2pi_mw", ~((power > 0) & (power < 1e6)), "must be positive and under 1e6 mW"),
        ("offset_rad", np.abs(offset) > 4 * np.pi, "is beyond 4 pi; is it in degrees?"),
    ):
        for row in np.flatnonzero(bad)[:1].tolist():
            raise table.error(row, f"{table.text(name)[row]} {cause}", name)
    if unknown := [h for h in left_out if h not in layout.input_side]:
        log.warning(
            "%s: the layout has phases without a heater, which a heater table cannot give. They "
            "are taken as 0, and `labctl calibrate` would measure them: %s",
            path,
            first_few([layout.shifter_name(shifter) for shifter in unknown], 3),
        )
    # The heaters that are left out use an extra last row, with median values and no offset.
    ohm, power = (np.append(each, np.median(each)) for each in (ohm, power))
    order = [rows.get(channel, -1) for channel in channels]
    offset = np.append(offset, 0.0)
    model = ChipModel.from_heaters(layout, channels, ohm[order], power[order], offset[order])
    return model.changed(held=left_out, input_phases_known=not left_out)


def _numbering_hint(listed: list[int], channels: list[int]) -> str:
    present = sorted(channel for channel in channels if channel >= 0)
    if abs(min(listed) - present[0]) != 1 or len(listed) != len(present):
        return ""
    return (
        f". The table counts from {min(listed)} and the bench file from {present[0]}: renumber the "
        "table, or change first_channel under [[heaters]]"
    )
