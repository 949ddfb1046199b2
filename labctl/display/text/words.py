"""Formatting of numbers, times and TOML. It imports only the standard library, to load quickly."""

import json
import re
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from typing import Any

# What a bucket's efficiency means on a calibrated bench.
WITH_OUTPUT_LOSS = "the detectors' own, times what the chip's outputs pass to each bucket"
# A sentence for each value of `heaters` in the answer to `labctl stop` or `labctl pause`.
HEATER_MESSAGES = {
    "measured zero": "The heaters are at zero.",
    "sent zero": "The heaters were sent zero, but their source cannot measure.",
    "not driven": "It has driven no heater.",
    "simulated": "No real heater is involved.",
    "may be on": "The heaters are still on.",
}
# The photon numbers of a readout matrix that fit on a line.
_READINGS_SHOWN = 5


def printable(text: str) -> str:
    """`text` with control characters escaped, so that a terminal does not act on them."""
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", lambda found: ascii(found[0])[1:-1], text)


def counted(number: int, noun: str) -> str:
    """As in "1 pass" and "2,000 events"."""
    ending = "" if number == 1 else "es" if noun.endswith("s") else "s"
    return f"{number:,} {noun}{ending}"


def listed(items: Sequence[str]) -> str:
    """As in "a, b and c"."""
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def ket(pattern: Sequence[int]) -> str:
    """A Fock state, as in |1,1,0>."""
    return f"|{','.join(map(str, pattern))}>"


def duration(seconds: float | None) -> str:
    """A time in the unit that suits it."""
    if seconds is None:
        return "unknown"
    for unit, size, limit in (("s", 1, 120), ("min", 60, 120), ("h", 3600, 72)):
        if seconds / size < limit:
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds / 86400:.3g} days"


def age(seconds: float) -> str:
    """As in "3.2 h old"."""
    if seconds < -60:
        return f"dated {duration(-seconds)} ahead of this PC's clock"
    return f"{duration(max(round(seconds), 0))} old"


def ago(seconds: float) -> str:
    """As in "12 s ago"."""
    return "just now" if seconds < 1 else f"{duration(int(seconds))} ago"


def local_and_utc(moment: float | str, seconds: bool = False) -> str:
    """Seconds since 1970 or an ISO time, as in "2027-01-31 09:30 (08:30 UTC)"."""
    if isinstance(moment, str):
        utc = datetime.fromisoformat(moment)
    else:
        utc = datetime.fromtimestamp(moment, UTC)
    local, clock = utc.astimezone(), "%H:%M:%S" if seconds else "%H:%M"
    day = "" if local.date() == utc.date() else f"{utc:%Y-%m-%d} "
    return f"{local:%Y-%m-%d} {local:{clock}} ({day}{utc:{clock}} UTC)"


def rate(per_second: float) -> str:
    """Four digits at most, as in 950, 12.34k and 1.500M."""
    for prefix, size in (("G", 1e9), ("M", 1e6), ("k", 1e3)):
        if per_second >= max(0.99995 * size, 9999.5):
            return f"{per_second / size:#.4g}{prefix}"
    return f"{per_second:.0f}"


def software(versions: Mapping[str, str]) -> str:
    """As in "labctl 0.1.0, numpy 2.4.6"."""
    return ", ".join(f"{name} {version}" for name, version in versions.items())


def undone_losses(loss_db: Sequence[float]) -> str:
    """The end of a sentence "The settings ...", for settings that compensate input losses."""
    listed = ", ".join(f"{each:.2f}" for each in loss_db)
    return f"undo the inputs' unequal losses of {listed} dB"


def readout_text(readout: Sequence[Sequence[float]], has_errors: bool) -> str:
    """A readout matrix in brief: its top reading, and how often the first numbers are right."""
    shown = range(min(len(readout), len(readout[0]), _READINGS_SHOWN))
    numbers, chances = ", ".join(map(str, shown)), ", ".join(f"{readout[n][n]:.3f}" for n in shown)
    errors = "with its errors" if has_errors else "taken as exact"
    return (
        f'a readout matrix up to "{len(readout) - 1} or more", {errors}; '
        f"reads {numbers} right with the chances {chances}"
    )


def signed(value: float, digits: int = 4) -> str:
    """With its sign, and never a negative zero."""
    return f"{round(value, digits) + 0.0:+.{digits}f}"


def complex_number(value: complex, digits: int = 4) -> str:
    """As in +0.1200-0.0300i."""
    return f"{signed(value.real, digits)}{signed(value.imag, digits)}i"


def digits_for(error: float) -> int:
    """The decimals to print for a value with this error: 4, or 5 or 6 for a small error."""
    return 4 + sum(1e-9 < error < limit for limit in (5e-4, 5e-5))


def with_error(value: float, error: float | None, sign: str = "") -> str:
    """`value` +- `error`, as in 0.9931 +- 0.0012. With `sign` = "+", a plus sign is shown too."""
    digits = digits_for(error or 0)
    shown = f"{round(value, digits) + 0.0:{sign}.{digits}f}"
    return shown if error is None else f"{shown} +- {error:.{digits}f}"


def toml_lines(table: Mapping[str, Any], path: str = "") -> list[str]:
    """A minimal TOML writer, for experiments and benches. Plain values are written as JSON.

    `path` is the dotted name of `table`, with a final dot, if it is nested.
    """
    values, nested = [], []
    for name, value in table.items():
        key = name if re.fullmatch(r"\w+", name, re.ASCII) else json.dumps(name)
        if isinstance(value, dict):
            nested += ["", f"[{path}{key}]", *toml_lines(value, f"{path}{key}.")]
        elif isinstance(value, list) and value and isinstance(value[0], dict):
            for item in value:
                nested += ["", f"[[{path}{key}]]", *toml_lines(item, f"{path}{key}.")]
        else:
            values.append(f"{key} = {json.dumps(value)}")
    return values + nested
