"""What the figure to quote is compared with, in words."""

from typing import Any

from labctl.display.verdict.quantities import Quantity, main_curve
from labctl.errors import first_few
from labctl.reconstruct import Result

# The patterns of a superposition that are named. More would not fit a line.
_MAX_PATTERNS = 4
_IDEALS = {
    "indistinguishability": "identical photons, which give 1",
    "distance_to_ideal": "the given matrix, whose distance is 0",
}


def target_text(result: Result, quote: Quantity | None) -> str:
    """The target of `quote`. It is empty if that figure has none."""
    if quote is None:
        return ""
    if quote.key in _IDEALS:
        return _IDEALS[quote.key]
    if result.scan is not None:
        curve = main_curve(result.scan)
        ideal = curve.fit.ideal_visibility if curve and curve.fit else None
        return "" if ideal is None else f"identical photons, which would give {ideal:.4f}"
    return _target_state(result) if "fidelity" in quote.key else ""


def _target_state(result: Result) -> str:
    if (other := result.other_target) is not None:
        origin = other.file or "the one given to this analysis"
        return f"{_state_text(other.tables['target'])} ({origin}, in place of the run's own)"
    if result.used is None or result.used.target is None:
        return "the state in the run's experiment file"
    return _state_text(result.used.target["target"])


def _state_text(table: dict[str, Any]) -> str:
    """A [target] table of an experiment file, in a few words."""
    if "fock" in table:
        text = _ket(",".join(map(str, table["fock"])))
    elif "random" in table:
        text = f"the random state of seed {table['random']}"
    elif "mixture" in table:
        text = f"the experiment's mixture of {len(table['mixture'])} states"
    else:
        kets = [_ket(pattern) for pattern, pair in table["amplitudes"].items() if any(pair)]
        named = first_few(kets, _MAX_PATTERNS)
        text = named if len(kets) == 1 else f"the experiment's superposition of {named}"
    if "unitary" in table:
        text += " sent through the experiment's unitary"
    if white := table.get("white"):
        text += f", with {100 * white:g} % of white noise"
    return text


def _ket(pattern: str) -> str:
    return f"|{''.join(pattern.split())}>"
