"""Naming the two sides of a comparison."""

from labctl.errors import InputError
from labctl.reconstruct import Result

# More digits than any count of analyses has, and far fewer than `int` refuses.
_MAX_DIGITS = 9


def parse_side(which: int | str) -> tuple[str, int | None]:
    """The run and the analysis in "RUN" or "RUN:ANALYSIS". The run's name is not checked."""
    run, colon, analysis = str(which).partition(":")
    if colon and not (analysis.isdecimal() and len(analysis) <= _MAX_DIGITS):
        raise InputError(f"{which!r} names no analysis: write RUN or RUN:ANALYSIS, as in 3:1")
    return run, int(analysis) if colon else None


def side_names(a: Result, b: Result) -> tuple[str, str]:
    """As in "run 3" and "run 5"; or for two analyses of one run, "analysis 1" and "analysis 2"."""
    if a.run == b.run:
        return f"analysis {a.analysis}", f"analysis {b.analysis}"
    return f"run {a.run}", f"run {b.run}"
