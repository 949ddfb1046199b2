"""Which counts an analysis used, and where they come from."""

from labctl.reconstruct import Result
from labctl.reconstruct.used import UsedRun
from labctl.store.pooling.selection import ranges_text


def used_parts(result: Result) -> list[UsedRun]:
    """Each run's part in `result`. An analysis of an earlier release has no such record."""
    return result.used.parts if result.used else []


def run_names(numbers: list[int | None]) -> str:
    """As in "run 4", "runs 1-3, 7" or "run 1 and 2 runs of another database"."""
    here = [number for number in numbers if number is not None]
    names = [f"run{'s' * (len(here) > 1)} {ranges_text(here).replace(',', ', ')}"] if here else []
    if absent := len(numbers) - len(here):
        names.append(f"{absent} run{'s' * (absent > 1)} of another database")
    return " and ".join(names)


def groups_of(result: Result) -> int:
    """The number of groups of runs that were fitted apart, and then averaged."""
    return len({part.group for part in used_parts(result)}) or 1


def leaves_counts_out(result: Result) -> bool:
    """Whether a choice of passes or times has left out some of the stored counts."""
    return any(part.spans_s or part.events < part.run_events for part in used_parts(result))
