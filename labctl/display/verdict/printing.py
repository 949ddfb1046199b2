"""A result in the terminal: its verdict, and then the details."""

from labctl.display.text.result import heading, show_details
from labctl.display.text.terminal import say, table
from labctl.display.text.used import counts_used, renumbering_note
from labctl.display.verdict.judging import Verdict, verdict_of
from labctl.reconstruct import Result
from labctl.store.catalogue import RunSummary

_ADVICE = {"good": "Quote", "doubtful": "Quote with care", "bad": "DO NOT QUOTE"}
_STYLES = {"good": "bold green", "doubtful": "bold yellow", "bad": "bold red"}


def show_result(result: Result, run: RunSummary | None = None) -> None:
    """Print an analysis. The last line repeats the first, which may have scrolled out of view."""
    verdict = verdict_of(result, run)
    style = _STYLES[verdict.trust.level]
    say(heading(result), "bold")
    say(f"\n{_opening(verdict)}", style)
    facts = {
        "target": verdict.target,
        "entanglement": verdict.entanglement,
        "precision": verdict.precision,
        "counts": counts_used(result),
        "can it be trusted?": f"{verdict.trust.answer}. {verdict.trust.reason}",
    }
    table("", ["", ""], (fact for fact in facts.items() if fact[1]), ends_in_prose=True)
    if result.warnings or verdict.limits:
        say("\nWhat limits it", "bold")
    for warning in result.warnings:
        say(f"Warning: {warning}", "yellow")
    if renumbered := renumbering_note(result):
        say(renumbered)
    for limit in verdict.limits:
        say(" ".join(limit).strip())
    show_details(result)
    say(f"\nIn short: {verdict.line()}", style)


def _opening(verdict: Verdict) -> str:
    if verdict.quote is None:
        return "There is no single figure to quote."
    if verdict.quote.value is None:
        return f"Nothing to quote: the {verdict.name} is undetermined."
    interval = f" ({verdict.interval})" if verdict.interval else ""
    advice = _ADVICE[verdict.trust.level]
    return f"{advice}: {verdict.name} {verdict.figure}{interval}"
