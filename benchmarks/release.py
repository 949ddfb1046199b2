"""Running the last release beside this checkout. For the other benchmarks."""

import os
import subprocess
import sys
import tempfile
import tomllib
from contextlib import contextmanager
from pathlib import Path

from labctl.display.text.words import toml_lines

RELEASE = "d7a20a2"
TODAY = Path(__file__).resolve().parents[1]


@contextmanager
def release():
    """A folder with the source of `RELEASE`, and its own entry points."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(
            ["git", "archive", RELEASE], cwd=Path(__file__).parents[1]
        )
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        project = tomllib.loads(Path(folder, "pyproject.toml").read_text())["project"]
        lines = []
        for group, points in project["entry-points"].items():
            lines += [f"[{group}]", *(f"{name} = {value}" for name, value in points.items())]
        installed = Path(folder, "labctl-0.1.0.dist-info")
        installed.mkdir()
        (installed / "METADATA").write_text("Name: labctl\nVersion: 0.1.0\n")
        (installed / "entry_points.txt").write_text("\n".join(lines))
        yield folder


def bench_text(tables):
    """The bench file of `tables`, without the actuators, which `RELEASE` does not know."""
    known = {key: value for key, value in tables.items() if key != "actuators"}
    return "\n".join(toml_lines(known))


def python(source, folder, *arguments):
    """The output of Python in `folder`, with labctl from `source`."""
    variables = os.environ | {"LABCTL_STATE_DIR": folder, "PYTHONPATH": str(source)}
    return subprocess.check_output([sys.executable, *arguments], cwd=folder, env=variables)
