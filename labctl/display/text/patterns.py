"""The click patterns of the unitaries schedule, in words and tables."""

from collections.abc import Iterator

import numpy as np

from labctl.display.text.words import with_error
from labctl.reconstruct.result import ClickPatterns, UnitaryResult

PATTERN_HEADER = ["pattern", "counted", "predicted", "measured share", "ideal share"]
# For each unitary. More would crowd the table and the figure's axis; an export has them all.
_MAX_PATTERNS = 24


def pattern_names(found: ClickPatterns) -> list[str]:
    """Each pattern as its photon numbers, as in "1,0,1,0"."""
    return [",".join(map(str, pattern)) for pattern in found.patterns]


def pattern_meaning(found: ClickPatterns) -> str:
    """What the numbers of a pattern count."""
    if all(len(ports) == 1 for ports in found.outputs):
        return f"clicks on the outputs {', '.join(str(ports[0]) for ports in found.outputs)}"
    return f"photons in the buckets of the outputs {' and '.join(map(str, found.outputs))}"


def pattern_facts(found: ClickPatterns) -> dict[str, str]:
    """The headline numbers. A distance is the total variation distance, sum_i |p_i - q_i| / 2."""
    worst = max(found.unitaries, key=lambda each: each.distance)
    largest = "largest " if len(found.unitaries) > 1 else ""
    to_ideal = max(each.distance_to_ideal for each in found.unitaries)
    return {
        f"{largest}distance from the prediction": f"{worst.distance:.4f}; shot noise alone would "
        f"give {worst.distance_from_noise:.4f}",
        f"{largest}distance from the ideal": f"{to_ideal:.4f}, after the detectors' correction",
        "visibility assumed": f"{found.visibility:.3f}",
        "a pattern is": pattern_meaning(found),
    }


def likeliest_patterns(unitary: UnitaryResult) -> list[int]:
    """The sorted indices of the patterns with the largest measured or ideal share."""
    sizes = np.maximum(unitary.measured, unitary.ideal)
    return sorted(np.argsort(-sizes, kind="stable")[:_MAX_PATTERNS].tolist())


def pattern_tables(found: ClickPatterns | None, most: int) -> Iterator[tuple[str, list[list[str]]]]:
    """The title and rows of each of the first `most` unitaries."""
    if found is None:
        return
    names = pattern_names(found)
    for each in found.unitaries[:most]:
        shown = likeliest_patterns(each)
        title = f"Unitary {each.unitary}: distance {each.distance:.4f} from the prediction"
        title += f", {each.distance_to_ideal:.4f} from the ideal"
        if len(shown) < len(names) or len(found.unitaries) > most:
            title += (
                f" ({len(shown)} of {len(names)} patterns, {min(most, len(found.unitaries))} of "
                f"{len(found.unitaries)} unitaries; an export has all)"
            )
        yield title, [_row(names[i], each, i) for i in shown]


def _row(name: str, unitary: UnitaryResult, i: int) -> list[str]:
    measured = with_error(unitary.measured[i], unitary.measured_std[i])
    counts = [f"{unitary.counted[i]:,}", f"{unitary.predicted[i]:,.0f}"]
    return [name, *counts, measured, f"{unitary.ideal[i]:.4f}"]
