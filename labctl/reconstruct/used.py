"""The record of what an analysis used: which counts, which options and which target."""

from typing import Any

from pydantic import BaseModel, ConfigDict, Field

# From and to, in seconds on a run's own clock, which is the time axis of its report.
Span = tuple[float, float]


class UsedRun(BaseModel):
    """The part that one run has in an analysis.

    The JSON of an analysis of one whole run leaves out `uuid`, `first_at` and `last_at`. So a
    simulation with the same seed always gives the same JSON.

    Attributes:
        run: The run's number in this database. It has none if the run is not there, as after the
            import of an archive that was pooled with it.
        called: Its number in the database where the analysis was made. The notes and warnings use
            this number.
        uuid: The identifier that the run has in every database.
        kind: Whether it is "measured", "simulated" or "imported".
        passes: The passes from which any count was used, from 0.
        spans_s: The start and end of each stretch that was used, in seconds into the run. There are
            none if all its counts were used.
        first_at, last_at: When the first and the last exposure that was used ended, in UTC.
        events: The number of its accepted events that were used.
        run_events: The number of accepted events that the run had at the time of the analysis.
        group: Runs with the same number here were fitted together. Different groups were averaged.
        weight: Its share of the result. The weights add up to 1.
        disagrees: Whether a warning names it as disagreeing with the other runs.
        spoiled_passes: The passes that were used although they stand out from its other passes.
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
    """The counts, the options and the target that an analysis used.

    Attributes:
        runs: The number of each run that was used, or null for one that is not in this database.
        passes: The passes that were used of any run, from 0.
        parts: The details for each run.
        whole_run: Whether the analysis simply has all the counts of one run.
        selection: The options that chose among the counts, as text that gives the same choice on
            any PC.
        options: The arguments of `analyze` that took the place of stored values or of defaults.
        target: The [target] table that the fidelities are with, and the `parties` if there are any.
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
