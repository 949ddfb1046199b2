"""A comparison in the terminal: each side's figure, whether they agree, and then the details."""

from labctl.display.comparison.agreement import agreement_of
from labctl.display.comparison.numbers import groups_of
from labctl.display.text.result import headline
from labctl.display.text.terminal import say, table
from labctl.display.verdict.judging import verdict_of
from labctl.reconstruct import Result

_STYLES = {"good": "bold green", "doubtful": "bold yellow", "bad": "bold red"}


def show_comparison(a: Result, b: Result, between: dict[str, float | None]) -> None:
    """Print `a` beside `b`. `between` has the measures of their distance, by name."""
    names = [f"run {each.run} ({each.kind}), analysis {each.analysis}" for each in (a, b)]
    for name, result in zip(names, (a, b), strict=True):
        verdict = verdict_of(result)
        say(f"{name.capitalize()}: {verdict.line()}", _STYLES[verdict.trust.level])
    agreement = agreement_of(a, b, groups_of(a, b))
    say(f"\nDo they agree? {agreement.answer}.", _STYLES[agreement.level])
    for reason in agreement.reasons:
        say(reason)
    facts = [{"estimator": r.estimator, "events": f"{r.events:,}", **headline(r)} for r in (a, b)]
    labels = dict.fromkeys([*facts[0], *facts[1]])
    rows = ([label, *(each.get(label, "") for each in facts)] for label in labels)
    table("All figures", ["", *names], rows)
    rows = ([label, f"{value:.4f}"] for label, value in between.items() if value is not None)
    table("Between them", ["", ""], rows)
