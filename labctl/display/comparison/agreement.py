"""Whether two results agree, in words."""

from statistics import NormalDist
from typing import NamedTuple

from labctl.display.comparison.numbers import (
    Group,
    Pair,
    figure_pair,
    have_one_target,
    like_curves,
    share_counts,
    why_no_states,
)
from labctl.display.comparison.sides import side_names
from labctl.display.text import rounding
from labctl.display.text.determined import lacks_phases
from labctl.display.verdict.quantities import figure_to_quote
from labctl.display.verdict.trust import Level, trust_in
from labctl.reconstruct import Result

# Two sound measurements of the same thing are said to differ at most this often.
_FALSE_ALARM_CHANCE = 0.01


class Agreement(NamedTuple):
    """The `answer` to "Do they agree?", with the sentences that give its `reasons`.

    `level` is "good" if they agree, "bad" if they differ, and "doubtful" if that cannot be said.
    """

    level: Level
    answer: str
    reasons: list[str]


def chance_limit(numbers: int) -> float:
    """The error bars that chance rarely exceeds in any of that many differences.

    With a false-alarm chance p for n numbers, it is the normal quantile of 1 - p / (2 n). That is
    Bonferroni's bound, which holds however the numbers are correlated.
    """
    return NormalDist().inv_cdf(1 - _FALSE_ALARM_CHANCE / (2 * numbers))


def tested_pairs(a: Result, b: Result, groups: list[Group]) -> list[Pair]:
    """Each pair that has error bars: those of the `groups`, and the figure to quote."""
    pairs = [pair for group in groups for pair in group.pairs]
    if (figure := figure_pair(a, b)) is not None and figure not in pairs:
        pairs.append(figure)
    return [pair for pair in pairs if pair.first_std is not None and pair.second_std is not None]


def agreement_of(a: Result, b: Result, groups: list[Group]) -> Agreement:
    """Whether `a` and `b` agree in `groups`, which are their `groups_of`, and in their figure."""
    if not groups and figure_pair(a, b) is None:
        return Agreement("doubtful", "Their numbers cannot be compared", [_why_not(a, b)])
    if faults := _faults(a, b):
        return Agreement("doubtful", "That cannot be judged", faults)
    remarks = [each for each in (_of_the_figure(a, b), _of_phases(a, b)) if each]
    if not (pairs := tested_pairs(a, b, groups)):
        reason = "No number has a plain error bar on both sides."
        return Agreement("doubtful", "That cannot be judged", [reason, *remarks])
    are_independent = not share_counts(a, b)
    sizes = [abs(pair.in_error_bars(are_independent) or 0.0) for pair in pairs]
    size = max(sizes)
    largest = (
        f"The largest difference is {size:.1f} error bars, in {pairs[sizes.index(size)].name}."
    )
    if not are_independent:
        reason = "They share counts, so their errors are not independent."
        return Agreement("doubtful", "That cannot be tested", [reason, largest, *remarks])
    limit = chance_limit(len(pairs))
    among = f"Among {len(pairs):,} numbers" if len(pairs) > 1 else "For one number"
    reasons = [largest, f"{among}, chance alone rarely gives more than {limit:.1f}.", *remarks]
    if size > limit:
        return Agreement("bad", "No, they differ", reasons)
    return Agreement("good", "Yes, within their errors", reasons)


def _why_not(a: Result, b: Result) -> str:
    if a.scan is None or b.scan is None:
        clause = why_no_states(a, b) or "their fidelities are not with the same target"
        return f"{clause[0].upper()}{clause[1:]}."
    if like_curves(a, b) is None:
        return "These scans do not show the same quantity against the same knob."
    return "These scans have no fitted dip, peak or fringe in common."


def _faults(a: Result, b: Result) -> list[str]:
    trusts = dict(zip(side_names(a, b), (trust_in(a), trust_in(b)), strict=True))
    return [
        f"{name.capitalize()} is marked {trust.mark}, so its error bars cannot be trusted."
        for name, trust in trusts.items()
        if trust.level == "bad"
    ]


def _of_the_figure(a: Result, b: Result) -> str:
    pair, quote = figure_pair(a, b), figure_to_quote(a)
    if pair is None:
        is_fidelity = quote is not None and quote.value is not None and "fidelity" in quote.key
        if not is_fidelity or have_one_target(a, b):
            return ""
        differ = "differ" if a.used and b.used else "may differ"
        return f"Their fidelities are not compared, since their targets {differ}."
    first, second = side_names(a, b)
    # Without an error, a difference would only invite a conclusion that it cannot bear.
    if share_counts(a, b) or (error := pair.error_bar(are_independent=True)) is None:
        return ""
    change = rounding.plus_minus(pair.difference, error)
    return f"From {first} to {second}, the {pair.name} changes by {change}."


def _of_phases(a: Result, b: Result) -> str:
    if not (lacks_phases(a) or lacks_phases(b)):
        return ""
    return "Only the diagonal is compared. The rest is undetermined: the input phases are unknown."
