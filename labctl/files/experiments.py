"""Writing an `Experiment` as a file that reads back as the same experiment."""

from typing import Any

from labctl.experiment import Experiment
from labctl.files.toml_writer import toml_pair


def experiment_text(experiment: Experiment, **replaced: Any) -> str:
    """The TOML text of `experiment`, with any keys `replaced`. Numbers keep all their digits."""
    keys = experiment.model_dump(mode="json", exclude_defaults=True)
    keys |= {"schedule": experiment.schedule, **replaced}
    tables = {name: value for name, value in keys.items() if isinstance(value, dict)}
    lines = [toml_pair(name, value) for name, value in keys.items() if name not in tables]
    for name, table in tables.items():
        lines += ["", f"[{name}]", *(toml_pair(key, value) for key, value in table.items())]
    return "\n".join([*lines, ""])
