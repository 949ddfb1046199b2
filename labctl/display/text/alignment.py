"""The readings of `labctl align` in a terminal, large enough to read from the optical table."""

import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress

from rich.columns import Columns
from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.text import Text

from labctl.display.text.terminal import say, table
from labctl.display.text.words import rate
from labctl.status.holders import Alignment, Trend

ROUTES = {
    "straight": "straight through",
    "hom": "to a 50:50 splitter",
    "spread": "spread over every output",
    "off": "wherever the cold chip sends it",
}
_DRAW_S = 0.1
_LAST_DRAWING_S = 2.0
_TILE_WIDTH = 24
# Three lines of each digit. The second font is for terminals without Unicode.
_BLOCKS = (
    "█▀█ ▄█  ▀▀█ ▀▀█ █ █ █▀▀ █▀▀ ▀▀█ █▀█ █▀█     ",
    "█ █  █  █▀▀  ▀█ ▀▀█ ▀▀█ █▀█   █ █▀█ ▀▀█ ▀▀▀ ",
    "▀▀▀ ▀▀▀ ▀▀▀ ▀▀▀   ▀ ▀▀▀ ▀▀▀   ▀ ▀▀▀ ▀▀▀     ",
)
_SEGMENTS = (
    " _       _   _       _   _   _   _   _      ",
    "| |   |  _|  _| |_| |_  |_    | |_| |_|  _  ",
    "|_|   | |_   _|   |  _| |_|   | |_|  _|     ",
)
_IN_A_FONT = "0123456789-"


def visibility_text(reading: Alignment) -> str:
    """The raw visibility with its error, or why there is none."""
    if reading.visibility is None:
        return reading.no_visibility or "too few coincidences"
    return f"{reading.visibility:.3f} +- {reading.visibility_std:.3f}"


def _large(text: str, is_unicode: bool) -> str:
    """Three lines. A character that the font lacks stands on the last."""
    lines = ["", "", ""]
    for character in text:
        place = 4 * _IN_A_FONT.find(character)
        for row, drawn in enumerate(_BLOCKS if is_unicode else _SEGMENTS):
            plain = "▀" if is_unicode and character == "." else character
            lines[row] += drawn[place : place + 4] if place >= 0 else f"{plain * (row == 2):<2}"
    return "\n".join(lines)


def _history(trend: Trend, is_unicode: bool) -> str:
    levels = " ▁▂▃▄▅▆▇" if is_unicode else " ._-=+*#"
    scale = (len(levels) - 1) / max(trend.best, 1e-9)
    return "".join(levels[round(each * scale)] for each in trend.history[-_TILE_WIDTH:])


def _tile(title: str, trend: Trend, is_unicode: bool, below: str = "") -> Text:
    text = Text(f"{title:<{_TILE_WIDTH}}\n", no_wrap=True)
    is_near_best = trend.now >= 0.95 * trend.best > 0
    text.append(_large(rate(trend.now), is_unicode), "bold green" if is_near_best else "bold")
    text.append(f"\n{_history(trend, is_unicode)}\n", "cyan")
    return text.append(f"best {rate(trend.best)}{below}")


def screen(reading: Alignment, width: int, height: int, is_unicode: bool = True) -> RenderableType:
    """Totals above the channels. Channels that do not fit as tiles get a line each."""
    totals = [
        _tile("all singles", reading.singles, is_unicode),
        _tile("all coincidences", reading.coincidences, is_unicode),
    ]
    if reading.preset == "hom":
        value, _, error = visibility_text(reading).partition(" +- ")
        digits = _large(value, is_unicode) if error else f"\n\n{value}"
        totals.append(Text.assemble("raw HOM visibility\n", (digits, "bold"), f"\n+- {error}"))
    title = f"Counts a second ({reading.kind}). Light: {ROUTES[reading.preset]}. Ctrl-C ends it."
    parts: list[RenderableType] = [Text(title, "reverse"), Columns(totals, padding=(0, 2))]
    across = max((width + 2) // (_TILE_WIDTH + 2), 1)
    if 7 + 7 * -(-len(reading.channels) // across) <= height:
        tiles = [
            _tile(c.name, c.singles, is_unicode, f"\ncoinc. {_now_and_best(c.coincidences)}")
            for c in reading.channels
        ]
        return Group(*parts, Columns(tiles, padding=(0, 2)))
    lines = [
        f"{c.name:<22}{_now_and_best(c.singles):<20} {_history(c.singles, is_unicode)[-10:]:<10} "
        f"coinc. {_now_and_best(c.coincidences)}"
        for c in reading.channels
    ]
    return Group(*parts, Text("\n".join(lines), no_wrap=True))


def _now_and_best(trend: Trend) -> str:
    return f"{rate(trend.now)}, best {rate(trend.best)}"


@contextmanager
def alignment_screen(latest: Sequence[Alignment], shown: bool) -> Iterator[None]:
    """Keep drawing the last of `latest`, from a thread, so that no terminal holds up the bench."""
    console, finished = Console(), threading.Event()

    def keep_drawing() -> None:
        # The terminal may have gone.
        with suppress(OSError), Live(console=console, auto_refresh=False, transient=True) as live:
            while not finished.wait(_DRAW_S):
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
        drawing.join(_LAST_DRAWING_S)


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
