"""Telling a run's own analyses from pooled ones, and keeping the numbers of their runs right."""

import re
from collections.abc import Mapping, Sequence

from labctl.reconstruct import Result
from labctl.reconstruct.used import Used

# The line in a run's log for a pooled analysis. It names no other run, whose number could change.
POOLED_ENTRY = re.compile(r"analysis \d+ pools \d+ runs")


def is_pooled(result: Result) -> bool:
    """Whether `result` is of several runs. It is then stored with each of them."""
    return result.used is not None and result.used.is_pooled


def is_current(result: Result | None, events: int) -> bool:
    """Whether `result` is of one run alone, and no counts were added since to reach its `events`.

    It may be of a selection of them, which its `used` then says.
    """
    if result is None or is_pooled(result):
        return False
    return events == (result.used.parts[0].run_events if result.used else result.events)


def newest_own(results: Sequence[Result]) -> Result | None:
    """The newest of a run's `results` that is of that run alone."""
    own = [result for result in results if not is_pooled(result)]
    return max(own, key=lambda result: result.analysis or 0, default=None)


def renumbered(used: Used, numbers: Mapping[str, int]) -> Used:
    """`used` for a database that has the runs with these `numbers`, by their uuids."""
    parts = [part.model_copy(update={"run": numbers.get(part.uuid)}) for part in used.parts]
    return used.model_copy(update={"parts": parts, "runs": [part.run for part in parts]})
