"""What an analysis used, in words."""

from labctl.display.text.words import duration, local_and_utc
from labctl.errors import first_few
from labctl.reconstruct import Result
from labctl.reconstruct.used import Used, UsedRun
from labctl.store.catalogue import SIMULATED_IMPORT
from labctl.store.pooling.selection import flags, ranges_text


def subject(result: Result) -> str:
    """What a result is of: "Run 3", "Part of run 3" or "Runs 1, 2 pooled"."""
    used = result.used
    if used is None or used.whole_run:
        return f"Run {result.run}"
    if not used.is_pooled:
        return f"Part of run {result.run}"
    return f"Runs {first_few([_name(part) for part in used.parts], 12)} pooled"


def is_simulated(result: Result) -> bool:
    """Whether any of its counts are known to be simulated, as in an import of a dry run."""
    kinds = (result.kind, *(part.kind for part in (result.used.parts if result.used else ())))
    return "simulated" in kinds or any(SIMULATED_IMPORT in each for each in result.warnings)


def _name(part: UsedRun) -> str:
    return f"{part.uuid[:8]} (in another database)" if part.run is None else str(part.run)


def counts_used(result: Result) -> str:
    """Which counts a result has, if that is not simply all of one run. Otherwise it is empty."""
    used = result.used
    if used is None or used.whole_run:
        return ""
    events, of_all = (
        sum(getattr(p, name) for p in used.parts) for name in ("events", "run_events")
    )
    share = f"{events:,} of {of_all:,} events" if events < of_all else f"all {events:,} events"
    chosen = f", by {flags(used.selection)}" if used.selection else ""
    if used.is_pooled:
        return f"{subject(result).lower()}: {share}{chosen}"
    return f"only a part of run {result.run}: {share}{chosen}"


def used_facts(result: Result) -> dict[str, str]:
    """The passes and times of each run in a result, and the options that it was given."""
    if (used := result.used) is None:
        return {}
    facts = {}
    if not used.whole_run:
        facts = {f"from run {_name(part)}": _part_text(part, used) for part in used.parts}
    if used.options:
        facts["options"] = ", ".join(f"{name} = {value}" for name, value in used.options.items())
    return facts


def _part_text(part: UsedRun, used: Used) -> str:
    texts = [f"pass{'es' if len(part.passes) > 1 else ''} {ranges_text(part.passes)}"]
    if part.spans_s is not None:
        spans = [f"{duration(start)} to {duration(end)}" for start, end in part.spans_s]
        texts.append(f"{first_few(spans, 4)} into the run")
    if part.first_at and part.last_at:
        first, last = (local_and_utc(t, seconds=True) for t in (part.first_at, part.last_at))
        texts.append(f"counted from {first} to {last}")
    texts.append(f"{part.events:,} events")
    if used.is_pooled:
        texts.append(f"weight {part.weight:.0%}{', DISAGREES' if part.disagrees else ''}")
    return "; ".join(texts)


def renumbering_note(result: Result) -> str:
    """A sentence, if the result's words may name runs by their numbers in another database."""
    used = result.used
    if used is None or not (used.is_pooled or result.warnings):
        return ""
    moved = [
        f"run {part.called} is {'not here' if part.run is None else f'run {part.run} here'}"
        for part in used.parts
        if part.run != part.called
    ]
    if not moved:
        return ""
    return (
        "This analysis was made in another database, and its notes and warnings use the numbers "
        f"from there: {', '.join(moved)}."
    )
