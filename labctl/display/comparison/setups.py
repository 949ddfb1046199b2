"""What differs in how two results were made: the experiment, the bench and the analysis."""

import json
from collections.abc import Mapping
from typing import Any, NamedTuple

from labctl.display.text.used import counts_used
from labctl.reconstruct import Result
from labctl.store.records import RunSetup

ABSENT = "(not given)"
# Of a number in a setting. More would not fit a column on a phone.
_DIGITS = 9
# In characters. A longer value, such as a matrix, is shown from where the two begin to differ.
_MAX_LENGTH = 80
_LEAD_IN = 20


class Difference(NamedTuple):
    """A key, and its value on each side."""

    key: str
    first: str
    second: str


def differences(first: Mapping[str, str], second: Mapping[str, str]) -> list[Difference]:
    """The keys whose texts differ, or that only one side has."""
    keys = [key for key in {**first, **second} if first.get(key) != second.get(key)]
    return [
        Difference(key, *_shortened(first.get(key, ABSENT), second.get(key, ABSENT)))
        for key in keys
    ]


def experiment_facts(setup: RunSetup) -> dict[str, str]:
    """Each key of the experiment. Not its metadata, which can be changed after the run."""
    tables = setup.experiment.model_dump(mode="json", exclude_none=True, exclude={"metadata"})
    return _flattened(tables)


def bench_facts(setup: RunSetup) -> dict[str, str]:
    """Each key of the bench file, and what each instrument called itself."""
    return _flattened(setup.bench.settings) | setup.bench.instruments


def analysis_facts(result: Result) -> dict[str, str]:
    """The estimator, the counts that it used, and its options."""
    facts = {"estimator": result.estimator, "events used": f"{result.events:,}"}
    if counts := counts_used(result):
        facts["counts"] = counts
    return facts | analysis_options(result)


def analysis_options(result: Result) -> dict[str, str]:
    """The options of `labctl analyze` that were given, but for the estimator."""
    # An earlier release did not record them, but its result tells of these.
    given = result.used.options if result.used else {"rank": result.rank}
    options = dict(given) | {"estimator": None, "buckets_only": result.buckets_only}
    if result.other_target is not None:
        options["target"] = result.other_target.file or "another state"
    return _flattened(
        {
            f"--{name.replace('_', '-')}": value
            for name, value in options.items()
            if value is not None and value is not False
        }
    )


def _flattened(table: Mapping[str, Any], prefix: str = "") -> dict[str, str]:
    found: dict[str, str] = {}
    for key, value in table.items():
        if isinstance(value, Mapping):
            found |= _flattened(value, f"{prefix}{key}.")
        elif value is not None:
            is_text = isinstance(value, str)
            found[f"{prefix}{key}"] = value if is_text else _as_json(value)
    return found


def _as_json(value: Any) -> str:
    rounded = json.loads(json.dumps(value), parse_float=lambda x: float(f"{float(x):.{_DIGITS}g}"))
    return json.dumps(rounded, ensure_ascii=False)


def _shortened(first: str, second: str) -> tuple[str, str]:
    if max(len(first), len(second)) <= _MAX_LENGTH:
        return first, second
    unequal = (i for i, (a, b) in enumerate(zip(first, second, strict=False)) if a != b)
    start = max(next(unequal, min(len(first), len(second))) - _LEAD_IN, 0)

    def part(text: str) -> str:
        end = start + _MAX_LENGTH
        return f"{'…' if start else ''}{text[start:end]}{'…' if len(text) > end else ''}"

    return part(first), part(second)
