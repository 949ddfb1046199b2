"""What the figure to quote is compared with, in words."""

from collections.abc import Mapping
from typing import Any

from labctl.display.text.words import counted, ket, listed
from labctl.display.verdict.quantities import Quantity, Written, main_curve
from labctl.reconstruct import Result

# The patterns of a superposition that are named. More would not fit a line.
_MAX_KETS = 4
_IDEALS = {
    "indistinguishability": "identical photons, which give 1",
    "distance_to_ideal": "the ideal circuit, for which the distance is 0",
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
        return f"{state_text(other.tables['target'])} ({origin}, in place of the run's own)"
    if result.used is None or result.used.target is None:
        return "the state in the run's experiment file"
    return state_text(result.used.target["target"])


def state_text(table: Mapping[str, Any], formula: Written = str) -> str:
    """A [target] table of an experiment file in words. Its symbols go through `formula`."""
    if (pattern := table.get("fock")) is not None:
        text = f"the Fock state {formula(ket(pattern))}"
    elif (parts := table.get("mixture")) is not None:
        text = f"a mixture of {counted(len(parts), 'state')}"
    elif (seed := table.get("random")) is not None:
        text = f"a random pure state (seed {seed})"
    else:
        terms = [key for key, pair in table["amplitudes"].items() if any(pair)]
        kets = [formula(ket([int(each) for each in key.split(",")])) for key in terms]
        named = listed(kets) if len(kets) <= _MAX_KETS else counted(len(kets), "Fock state")
        text = f"a superposition of {named}" if len(kets) > 1 else f"the Fock state {named}"
    if table.get("unitary") is not None:
        text += " after the experiment's mode unitary"
    if white := table.get("white"):
        text += f", with a share of {formula(f'{white:g}')} of white noise"
    return text
