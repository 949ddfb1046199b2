"""The points' fits, warnings and notes, summed up for the whole scan."""

import re
from collections import defaultdict
from collections.abc import Sequence

from scipy.special import bdtrc

from labctl.errors import first_few
from labctl.reconstruct.analysis.patterns import NOTES_ON_SHARES
from labctl.reconstruct.fitting.likelihood import THRESHOLD, chi2_tail
from labctl.reconstruct.result import Fit, ScanPoint

# A sound point fails one of its several tests with up to this chance.
_FALSE_ALARM = 0.01
# The warnings of such tests open with these words.
_OF_TESTS = ("Bad fit", "Drift")
# Remarks of the points are the same if they open with the same so many characters, numbers apart.
_SAME_OPENING = 60
_NUMBERS = re.compile(r"[\d.,+-]*\d(e[+-]?\d+)?")


def joint_fit(points: Sequence[ScanPoint]) -> Fit:
    """All the fits together: bad if one is far off, or if more are bad than chance allows."""
    bad = sorted((point.fit for point in points if not point.fit.good), key=lambda fit: fit.p_value)
    are_too_many = not _can_be_chance(len(bad), len(points))
    lowest = min((min(fit.p_value, fit.physical_p_value) for fit in bad), default=1.0)
    is_good = not (are_too_many or lowest * len(points) < THRESHOLD)
    fits = [point.fit for point in points]
    chi2, dof = sum(fit.chi2 for fit in fits), sum(fit.dof for fit in fits)
    return Fit(
        good=is_good,
        cause=None if is_good else bad[0].cause,
        chi2=chi2,
        dof=dof,
        p_value=chi2_tail(max(dof, 1), chi2),
        physical_p_value=min(len(fits) * min(fit.physical_p_value for fit in fits), 1),
        misfit=max(fit.misfit for fit in fits),
        surplus=sum(fit.surplus for fit in fits) / len(fits),
        worst=[],
    )


def _can_be_chance(failed: int, points: int) -> bool:
    return not failed or bool(bdtrc(failed - 1, points, _FALSE_ALARM) >= THRESHOLD)


def named_points(points: list[int]) -> str:
    """As in "points 3, 7"."""
    return f"point{'s' if len(points) > 1 else ''} {first_few(list(map(str, points)))}"


class Remarks:
    """The points' warnings and notes, each given once with the points that have it."""

    def __init__(self) -> None:
        self._texts: dict[tuple[str, str], dict[int, str]] = defaultdict(dict)

    def add(self, point: ScanPoint, of_the_run: list[str]) -> None:
        """Take those of `point`, but for the warnings that it has from the whole run."""
        warnings = [text for text in point.warnings if text not in of_the_run]
        notes = [text for text in point.notes if text not in NOTES_ON_SHARES]
        for level, texts in (("warning", warnings), ("note", notes)):
            for text in texts:
                self._texts[level, _NUMBERS.sub("", text)[:_SAME_OPENING]][point.point] = text

    def summed(self, is_good: bool, count: int) -> tuple[list[str], list[str]]:
        """The warnings and notes of `count` points, whose fits together may be good."""
        found: dict[str, list[str]] = {"warning": [], "note": []}
        for (level, opening), by_point in self._texts.items():
            first, text = next(iter(by_point.items()))
            where = "every point" if len(by_point) == count else named_points(list(by_point))
            if len(set(by_point.values())) > 1:
                text = f"At {where}, with the numbers of point {first}: {text}"
            elif len(by_point) < count:
                text = f"At {where}: {text}"
            if is_good and opening.startswith(_OF_TESTS) and _can_be_chance(len(by_point), count):
                level, text = "note", f"{text} Among {count} points, so few can be chance."
            found[level].append(text)
        return found["warning"], found["note"]
