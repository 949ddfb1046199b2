"""The record of what an analysis used: which counts, which options and which target."""

from typing import Any

from pydantic import BaseModel, ConfigDict, Field

# From and to, in seconds on a run's own clock, which is the time axis of its report.
Span = tuple[float, float]


class UsedRun(BaseModel):
    """The part that one run has in an analysis.

    Attributes:
        run: Its number in this database. None if it is not there, as after importing an archive.
        called: Its number where the analysis was made, which the notes and warnings use.
        uuid, kind: What identifies it anywhere, and whether it is measured, simulated or imported.
        passes: Those of which any count was used, from 0.
        spans_s: The stretches of the run that were used. None if all its counts were.
        first_at, last_at: When the first and the last count that was used ended, in UTC.
        events, run_events: The accepted events that were used, and all that the run had by then.
        group: Runs with the same number were fitted as one.
        weight: Its share of the result. The weights add up to 1.
        disagrees: Whether it is named as disagreeing with the other runs.
        spoiled_passes: The passes that were used although they stand out from its others.
    """

    model_config = ConfigDict(frozen=True)

    run: int | None = None
    called: int
    uuid: str = ""
    kind: str
    passes: list[int]
    spans_s: list[Span] | None = None
    first_at: str | None = None
    last_at: str | None = None
    events: int
    run_events: int
    group: int = 0
    weight: float = 1.0
    disagrees: bool = False
    spoiled_passes: list[int] = []

    def shares_counts_with(self, other: "UsedRun") -> bool:
        """Whether some count is in both."""
        if self.uuid != other.uuid or not set(self.passes) & set(other.passes):
            return False
        if self.spans_s is None or other.spans_s is None:
            return True
        return any(max(a, c) < min(b, d) for a, b in self.spans_s for c, d in other.spans_s)


class Used(BaseModel):
    """What an analysis used.

    Attributes:
        runs: The `run` of each of the `parts`.
        passes: The passes that were used of any run.
        parts: The details for each run.
        whole_run: Whether that is simply all the counts of one run.
        selection: The options that chose among the counts, as text that gives the same choice on
            any PC.
        options: The arguments of `analyze` that took the place of stored values or of defaults.
        target: The [target] table that fidelities are with, and the `parties`, if there are any.
    """

    model_config = ConfigDict(frozen=True)

    runs: list[int | None]
    passes: list[int]
    parts: list[UsedRun] = Field(min_length=1)
    whole_run: bool
    selection: dict[str, str] = {}
    options: dict[str, Any] = {}
    target: dict[str, Any] | None = None

    @property
    def is_pooled(self) -> bool:
        """Whether it has several runs."""
        return len(self.parts) > 1
