"""The readings of `labctl align` in a terminal, large enough to read from the optical table."""

import math
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress

from rich.columns import Columns
from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.text import Text

from labctl.display.text.terminal import DRAWING_TIMEOUT_S, REDRAW_INTERVAL_S, say, table
from labctl.display.text.words import rate
from labctl.status.holders import Alignment, Trend

# Where each preset of `labctl align` sends the light.
ROUTES = {
    "straight": "straight through",
    "hom": "to a 50:50 splitter",
    "spread": "spread over every output",
    "off": "wherever the cold chip sends it",
}
# A tile shows one rate. It fits the longest in large digits, and three fit across 80 columns.
_TILE_WIDTH = 24
# In lines: a title, three of digits, the history, the best rate and the coincidences.
_TILE_HEIGHT = 7
# A rate of at least this fraction of its best is green, as on the page ("within 5 %").
_NEAR_BEST = 0.95
# Large digits, 4 characters wide and 3 high. The second font is for terminals without Unicode.
_BLOCK_FONT = (
    "█▀█ ▄█  ▀▀█ ▀▀█ █ █ █▀▀ █▀▀ ▀▀█ █▀█ █▀█     ",
    "█ █  █  █▀▀  ▀█ ▀▀█ ▀▀█ █▀█   █ █▀█ ▀▀█ ▀▀▀ ",
    "▀▀▀ ▀▀▀ ▀▀▀ ▀▀▀   ▀ ▀▀▀ ▀▀▀   ▀ ▀▀▀ ▀▀▀     ",
)
_ASCII_FONT = (
    " _       _   _       _   _   _   _   _      ",
    "| |   |  _|  _| |_| |_  |_    | |_| |_|  _  ",
    "|_|   | |_   _|   |  _| |_|   | |_|  _|     ",
)
_FONT_CHARACTERS = "0123456789-"


def visibility_text(reading: Alignment) -> str:
    """The raw visibility with its error, or why there is none."""
    if reading.visibility is None:
        return reading.no_visibility or "too few coincidences"
    return f"{reading.visibility:.3f} +- {reading.visibility_std:.3f}"


def _large_digits(text: str, is_unicode: bool) -> str:
    """`text` three lines high. A character that the font lacks is put on the last line."""
    lines = ["", "", ""]
    for character in text:
        place = 4 * _FONT_CHARACTERS.find(character)
        for row, drawn in enumerate(_BLOCK_FONT if is_unicode else _ASCII_FONT):
            if place >= 0:
                lines[row] += drawn[place : place + 4]
            elif row < 2:
                lines[row] += "  "
            else:
                lines[row] += "▀ " if is_unicode and character == "." else f"{character} "
    return "\n".join(lines)


def _sparkline(trend: Trend, is_unicode: bool) -> str:
    levels = " ▁▂▃▄▅▆▇" if is_unicode else " ._-=+*#"
    scale = (len(levels) - 1) / max(trend.best, 1e-9)
    return "".join(levels[round(each * scale)] for each in trend.history[-_TILE_WIDTH:])


def _tile(title: str, trend: Trend, is_unicode: bool, below: str = "") -> Text:
    text = Text(f"{title:<{_TILE_WIDTH}}\n", no_wrap=True)
    is_near_best = trend.now >= _NEAR_BEST * trend.best > 0
    text.append(
        _large_digits(rate(trend.now), is_unicode), "bold green" if is_near_best else "bold"
    )
    text.append(f"\n{_sparkline(trend, is_unicode)}\n", "cyan")
    return text.append(f"best {rate(trend.best)}{below}")


def screen(reading: Alignment, width: int, height: int, is_unicode: bool = True) -> RenderableType:
    """One `reading`: the totals above the channels, in ASCII digits unless `is_unicode`.

    If the channels' tiles do not fit in `width` by `height` characters, each gets one line.
    """
    totals = [
        _tile("all singles", reading.singles, is_unicode),
        _tile("all coincidences", reading.coincidences, is_unicode),
    ]
    if reading.preset == "hom":
        value, _, error = visibility_text(reading).partition(" +- ")
        digits = _large_digits(value, is_unicode) if error else f"\n\n{value}"
        totals.append(Text.assemble("raw HOM visibility\n", (digits, "bold"), f"\n+- {error}"))
    title = f"Counts a second ({reading.kind}). Light: {ROUTES[reading.preset]}. Ctrl-C ends it."
    parts: list[RenderableType] = [Text(title, "reverse"), Columns(totals, padding=(0, 2))]
    across = max((width + 2) // (_TILE_WIDTH + 2), 1)
    tile_rows = 1 + math.ceil(len(reading.channels) / across)
    if _TILE_HEIGHT * tile_rows <= height:
        tiles = [
            _tile(c.name, c.singles, is_unicode, f"\ncoinc. {_now_and_best(c.coincidences)}")
            for c in reading.channels
        ]
        return Group(*parts, Columns(tiles, padding=(0, 2)))
    lines = [
        f"{c.name:<22}{_now_and_best(c.singles):<20} {_sparkline(c.singles, is_unicode)[-10:]:<10} "
        f"coinc. {_now_and_best(c.coincidences)}"
        for c in reading.channels
    ]
    return Group(*parts, Text("\n".join(lines), no_wrap=True))


def _now_and_best(trend: Trend) -> str:
    return f"{rate(trend.now)}, best {rate(trend.best)}"


@contextmanager
def alignment_screen(latest: Sequence[Alignment], shown: bool) -> Iterator[None]:
    """Keep drawing `latest[-1]` from a thread, so that a blocked terminal delays no reading."""
    console, finished = Console(), threading.Event()

    def keep_drawing() -> None:
        # The terminal may have been closed.
        with suppress(OSError), Live(console=console, auto_refresh=False, transient=True) as live:
            while not finished.wait(REDRAW_INTERVAL_S):
                if latest:
                    is_unicode = console.encoding.startswith("utf") and not console.legacy_windows
                    drawn = screen(latest[-1], console.width, console.height, is_unicode)
                    live.update(drawn, refresh=True)

    if not (shown and console.is_terminal):
        yield
        return
    drawing = threading.Thread(target=keep_drawing, daemon=True)
    drawing.start()
    try:
        yield
    finally:
        finished.set()
        drawing.join(DRAWING_TIMEOUT_S)


def show_alignment(reading: Alignment) -> None:
    """Print the last reading and the best rates."""
    named = [(c.name, c.singles, c.coincidences) for c in reading.channels]
    rows = (
        [name, *(f"{each:,.0f}" for t in trends for each in (t.now, t.best))]
        for name, *trends in [*named, ("all", reading.singles, reading.coincidences)]
    )
    title = f"Counts a second ({reading.kind}), with the light {ROUTES[reading.preset]}"
    table(title, ["", "singles", "best", "coincidences", "best"], rows)
    if reading.preset == "hom":
        say(f"\nRaw Hong-Ou-Mandel visibility: {visibility_text(reading)}")
