"""Refusing to pool runs that are not independent counts of one kind of thing."""

import math
from collections import Counter, defaultdict
from collections.abc import Hashable, Mapping, Sequence
from itertools import combinations

from labctl.errors import InputError, first_few
from labctl.store.records import Run

# Two tables are copies if independent counts would be identical with a chance under exp(-this).
_COPIED_NATS = 20.0

_Counts = Mapping[tuple[int, ...], int]
_Table = Mapping[Hashable, _Counts]


def require_alike(runs: Sequence[Run]) -> list[str]:
    """Refuse a run given twice, other sizes, and simulated beside measured. Returns warnings."""
    numbers = Counter(run.summary.run for run in runs)
    if twice := [number for number, times in numbers.items() if times > 1]:
        raise InputError(f"run {twice[0]} is given twice, and its counts would count twice")
    first = runs[0].summary
    for other in (run.summary for run in runs[1:]):
        if (other.modes, other.photons) != (first.modes, first.photons):
            raise InputError(
                f"run {first.run} has M = {first.modes} and N = {first.photons}, but run "
                f"{other.run} has M = {other.modes} and N = {other.photons}"
            )
    kinds = {run.summary.kind: run.summary.run for run in reversed(runs)}
    if "simulated" in kinds and "measured" in kinds:
        raise InputError(
            f"run {kinds['simulated']} is simulated and run {kinds['measured']} is measured, so "
            "they cannot give one result. `labctl compare` shows them side by side"
        )
    if "simulated" in kinds and "imported" in kinds:
        return [
            f"Run {kinds['simulated']} is simulated and run {kinds['imported']} is imported. The "
            "result is marked as simulated, whatever the imported counts are."
        ]
    return []


def require_independent(runs: Sequence[Run]) -> list[str]:
    """Refuse runs whose counts are copies of each other. Returns warnings about related ones."""
    tables = [_tables(run) for run in runs]
    related = []
    for (a, of_a), (b, of_b) in combinations(zip(runs, tables, strict=True), 2):
        origin = _common_origin(a, b)
        surprises = [_surprise_if_identical(*pair) for pair in zip(of_a, of_b, strict=True)]
        if any(each is not None and (origin or each > _COPIED_NATS) for each in surprises):
            raise InputError(
                f"runs {a.summary.run} and {b.summary.run} hold the same counts"
                f"{f', since both {origin}' if origin else ''}. Together they would have too "
                "small an error bar, so leave one out"
            )
        if origin and a.summary.kind == "simulated":
            related.append(f"{a.summary.run} and {b.summary.run}")
    if not related:
        return []
    return [
        f"Runs {first_few(related, 3)} were simulated with the same seed. Their noise may be "
        "related, and the error bars take it as independent."
    ]


def _common_origin(a: Run, b: Run) -> str | None:
    if a.summary.kind == b.summary.kind == "simulated" and a.setup.seed == b.setup.seed:
        return f"were simulated with the seed {a.setup.seed}"
    table = a.setup.bench.sha256
    if a.summary.kind == b.summary.kind == "imported" and table and table == b.setup.bench.sha256:
        return "were imported from the same table"
    return None


def _tables(run: Run) -> tuple[_Table, _Table]:
    """The accepted events of each measurement; and summed over passes, as an export has them."""
    photons, points = run.summary.photons, run.setup.points
    each: dict[Hashable, _Counts] = {}
    summed: dict[Hashable, Counter[tuple[int, ...]]] = defaultdict(Counter)
    for m in run.measurements:
        accepted = {outcome: n for outcome, n in m.counts.items() if n and sum(outcome) == photons}
        each[m.repeat, m.configuration] = accepted
        summed[m.repeat % points, m.configuration].update(accepted)
    return each, summed


def _surprise_if_identical(a: _Table, b: _Table) -> float | None:
    """About -ln of the chance that two tables are identical where both have counts; None if not.

    Two Poisson counts of mean n are equal with a chance of about 1 / sqrt(1 + 4 pi n). The largest
    outcome of a measurement is left out, since a run may count to a fixed number of events.
    """
    common = [key for key in a if key in b]
    if not common or any(a[key] != b[key] for key in common):
        return None
    free = [n for key in common for n in sorted(a[key].values())[:-1]]
    if not free and len({n for key in common for n in a[key].values()}) > 2:
        # One outcome was watched for a fixed time. A fixed number would be alike everywhere.
        free = list({n for key in common for n in a[key].values()})
    return sum(math.log1p(4 * math.pi * n) for n in free) / 2
