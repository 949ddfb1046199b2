"""The files that `labctl init` writes: its templates, or a simulated lab with an experiment."""

import os
from contextlib import suppress
from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path
from typing import Any, Literal

from calibration.mesh.named import NAMES
from calibration.mesh.table import modes_of
from drivers import LimitError
from drivers.registry import registered
from labctl.api.measurement.before_calibration import nominal_bench
from labctl.bench.bench import Bench, build_bench
from labctl.errors import InputError
from labctl.experiment import Experiment
from labctl.files.layouts import is_table_name, read_layout_table
from labctl.files.settings import Document
from labctl.files.toml_writer import Table, commented_toml
from labctl.formats.text import make_folder, write_text
from labctl.program.compiling import prepare_program

SourceName = Literal["dot", "pair", "heralded", "outside"]
DetectorsName = Literal["clicks", "buckets", "pnr", "tes"]

# "vendor" is a processor that takes whole unitaries, and keeps its layout to itself.
_LAYOUTS = (*NAMES, "vendor")
_USUAL_MODES = 6
_BENCH, _EXPERIMENT = "bench.toml", "experiment.toml"
# Two photons in 3 or in 2 modes: the state's own table, by its modes.
_PREPARATIONS: dict[int, Table] = {
    3: {
        "fock": [1, 1, 0],
        "unitary": [[0.6, 0.48, 0.64], [[0, -0.8], [0, 0.36], [0, 0.48]], [0, -0.8, 0.6]],
    },
    2: {"fock": [1, 1], "unitary": [[0.8, 0.6], [[0, -0.6], [0, 0.8]]]},
}
_STATES: dict[int, Table] = {
    3: {"amplitudes": {"1,1,0": 1, "0,1,1": 1, "1,0,1": 1}},
    2: {"amplitudes": {"2,0": 1, "1,1": 1, "0,2": 1}},
}
EXPERIMENT_COMMENTS = {
    "": f"An experiment for the simulated lab of {_BENCH}. `labctl plan` says what a change costs.",
    "modes": "of the state; at most half of the chip's",
    "photons": "with another number, give `labctl calibrate` its --photons",
    "shots": "accepted events per configuration and pass; or give precision",
    "schedule": "standard, compact, optimal, full or certify",
    "passes": "go through the schedule several times, and",
    "shuffle": "in random order, so that drift shows and averages out",
    "preparation": "The source feeds these photons, and the mesh applies the unitary before it "
    "measures. The state that this makes is the target of the fidelity.",
    "preparation.unitary": "U[out, in]; an entry is a number or [re, im]",
    "state": "The state that reaches the chip from outside. It is the target, and what the "
    "simulated source emits; a real bench applies nothing of it.",
    "state.amplitudes": "The photons in each mode = a number or [re, im]. They are normalised.",
}


@dataclass(frozen=True)
class Lab:
    """The options of `labctl init`. Those that are None are chosen to fit the others."""

    modes: int | None = None
    layout: str | None = None
    source: SourceName | None = None
    detectors: DetectorsName | None = None
    has_laser: bool = True


def write_first_files(folder: Path, lab: Lab | None) -> list[str]:
    """Write the templates into `folder`, and return their paths. No file is overwritten.

    With a `lab`, its own files take the place of the simulated bench and the experiment.
    """
    templates = files("labctl").joinpath("templates").iterdir()
    texts = {each.name: each.read_text(encoding="utf-8") for each in templates}
    paths = sorted(folder / name for name in texts)
    if taken := [str(path) for path in paths if os.path.lexists(path)]:
        raise InputError(f"nothing was written, because these exist: {', '.join(taken)}")
    if lab is not None:
        texts |= _texts_of(lab, folder)
    make_folder(folder)
    for path in paths:
        write_text(path, texts[path.name])
    return list(map(str, paths))


def _texts_of(lab: Lab, folder: Path) -> dict[str, str]:
    """The files of `lab`, which has been checked as `plan` and `calibrate` will check it."""
    name, layout, modes = lab.layout or "rectangular", None, lab.modes
    if name.lower() not in _LAYOUTS:
        if not is_table_name(name):
            raise InputError(
                f"--layout is {', '.join(_LAYOUTS)} or a table's file (found {name!r})"
            )
        layout = read_layout_table(Path(name), modes)
        modes = modes_of(layout)
    tables, comments = _simulator()(
        modes=_USUAL_MODES if modes is None else modes,
        layout=layout or name.lower(),
        source=lab.source or "dot",
        detectors=lab.detectors,
        has_laser=lab.has_laser,
    )
    experiment = _experiment_for(build_bench(Document(_BENCH, tables), _BENCH), lab.source)
    if layout:
        tables["chip"]["layout"] = _seen_from(folder, Path(name))
    return {
        _BENCH: commented_toml(tables, comments),
        _EXPERIMENT: commented_toml(experiment, EXPERIMENT_COMMENTS),
    }


def _simulator() -> Any:
    """The simulator's function that gives a lab's tables, and the comments on their keys."""
    installed = registered("labctl.labs", "sim")
    if "sim" not in installed.names:
        raise InputError("the simulator's labs are not installed; install labctl again")
    return installed["sim"].load()


def _experiment_for(bench: Bench, source: SourceName | None) -> Table:
    """The largest of the example experiments that the chip's layout can make."""
    larger, smallest = (example_experiment(modes, source == "outside") for modes in (3, 2))
    if bench.chip.modes >= 2 * larger["modes"]:
        with suppress(LimitError):
            return _compiled(larger, bench)
    try:
        return _compiled(smallest, bench)
    except LimitError as error:
        raise InputError(
            "nothing was written, because this layout cannot measure even a state of 2 modes, "
            f"from its first inputs into the two halves of its outputs. {error}"
        ) from error


def example_experiment(modes: int, is_from_outside: bool) -> Table:
    """The tables of a tomography of two photons in 3 or 2 `modes`."""
    state = {"state": _STATES[modes]} if is_from_outside else {"preparation": _PREPARATIONS[modes]}
    # The published schedule needs more modes than photons.
    schedule = "standard" if modes > 2 else "compact"
    counting = {"shots": 2000, "schedule": schedule, "passes": 4, "shuffle": True}
    return {"modes": modes, "photons": 2, **counting, **state}


def _compiled(table: Table, bench: Bench) -> Table:
    """`table`, once a nominal chip has compiled its experiment. A processor takes any unitary."""
    experiment = Experiment.model_validate(table)
    if not bench.chip.keeps_own_limits:
        nominal = nominal_bench(bench, experiment.photons, None)
        prepare_program(experiment, nominal.bench, nominal.calibration)
    return table


def _seen_from(folder: Path, path: Path) -> str:
    """`path` as a file in `folder` must name it."""
    try:
        return Path(os.path.relpath(path.resolve(), folder.resolve())).as_posix()
    except ValueError:
        # On Windows there is no relative path to another drive.
        return path.resolve().as_posix()
