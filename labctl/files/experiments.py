"""Writing an `Experiment` as a file that reads back as the same experiment."""

import json
from typing import Any

from labctl.experiment import Experiment


def experiment_text(experiment: Experiment, **replaced: Any) -> str:
    """The TOML text of `experiment`, with any keys `replaced`. Numbers keep all their digits."""
    keys = experiment.model_dump(mode="json", exclude_defaults=True)
    keys |= {"schedule": experiment.schedule, **replaced}
    tables = {name: value for name, value in keys.items() if isinstance(value, dict)}
    lines = [_pair(name, value) for name, value in keys.items() if name not in tables]
    for name, table in tables.items():
        lines += ["", f"[{name}]", *(_pair(key, value) for key, value in table.items())]
    return "\n".join([*lines, ""])


def _pair(key: str, value: Any) -> str:
    is_bare = key.isascii() and key.isidentifier()
    return f"{key if is_bare else _value(key)} = {_value(value)}"


def _value(value: Any) -> str:
    """TOML spells numbers, strings and booleans as JSON does."""
    if isinstance(value, dict):
        return "{ " + ", ".join(_pair(key, each) for key, each in value.items()) + " }"
    if isinstance(value, list):
        return "[" + ", ".join(map(_value, value)) + "]"
    return json.dumps(value, ensure_ascii=False)
