"""Where the project's files are, and what it registers."""

import tomllib
from importlib.metadata import EntryPoint
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[2]
REFERENCE = ROOT / "docs" / "reference"


def entry_points(group: str) -> dict[str, Any]:
    """The objects that the project registers in `group`, by name.

    They are read from pyproject.toml, so the pages do not depend on what else is installed.
    """
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    listed = project["entry-points"][group]
    return {name: EntryPoint(name, value, group).load() for name, value in listed.items()}


def place_of(thing: Any, member: str = "") -> str:
    """Where to find a class or function, or its `member`, as in "labctl/errors.py: Stopped"."""
    name = f"{thing.__qualname__}.{member}" if member else thing.__qualname__
    return f"{thing.__module__.replace('.', '/')}.py: {name}"
