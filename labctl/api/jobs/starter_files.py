"""The first experiments for a bench that exists already: one run, and one small scan."""

import math
import os
from pathlib import Path

from calibration.record import Calibration
from drivers import ConfigError
from labctl.api.measurement.before_calibration import awaits_calibration, nominal_bench
from labctl.api.measurement.first_files import EXPERIMENT_COMMENTS, example_experiment
from labctl.api.shared import PathLike
from labctl.bench.bench import Bench, load_bench, rebuilt
from labctl.errors import InputError
from labctl.experiment import Experiment
from labctl.files.toml_writer import Table, commented_toml
from labctl.formats.text import write_text
from labctl.program.calibration_use import use_active_calibration
from labctl.program.compiling import prepare_program
from labctl.program.early_start import compile_sample
from labctl.program.program import Program

RUN_FILE, SCAN_FILE = "experiment.toml", "fringe.toml"

_HALF = round(math.sqrt(0.5), 8)
_SPLITTER = [[_HALF, _HALF], [_HALF, -_HALF]]
# The chip itself applies the phase, so this scan moves no actuator of an unknown bench.
_FRINGE: Table = {
    "modes": 2,
    "photons": 2,
    "shots": 2000,
    "schedule": "unitaries",
    "unitaries": [_SPLITTER],
    "preparation": {"fock": [1, 1], "unitary": _SPLITTER},
    "scan": {"phase_mode": 1, "values": [step / 4 for step in range(14)]},
}
_FRINGE_COMMENTS = {
    "": "A two-photon fringe. Two photons meet on a 50:50 splitter, one arm gains a phase, and a "
    "second splitter joins the arms. The coincidences then have a period of pi.",
    "shots": "accepted events at each point",
    "unitaries": "the second splitter, as U[out, in]",
    "preparation": "The source feeds these photons, and the mesh applies the first splitter.",
    "scan.phase_mode": "the mode that gains the phase",
    "scan.values": "in radians",
}
_RUN_HEADING = "The tomography of a state of two photons. `labctl plan` says what a change costs."


def write_starter_files(folder: Path, bench: PathLike, db: PathLike | None) -> None:
    """Write those of the example experiments that `bench` can run. No file is overwritten.

    They are checked with the chip's calibration in `db`, or else on a perfect chip of its layout.
    """
    if taken := [name for name in (RUN_FILE, SCAN_FILE) if os.path.lexists(folder / name)]:
        raise InputError(f"nothing was written, because these exist: {', '.join(taken)}")
    loaded = load_bench(bench)
    source = loaded.file.source
    is_from_outside = bool(source.stabilised_path and not source.inputs)
    runs = [example_experiment(modes, is_from_outside) for modes in (3, 2)]
    examples = {
        RUN_FILE: (runs, EXPERIMENT_COMMENTS | {"": _RUN_HEADING}),
        SCAN_FILE: ([_FRINGE], _FRINGE_COMMENTS),
    }
    if is_from_outside and loaded.kind != "simulated":
        # Only a simulator can turn from an outside state to the photons that the fringe needs.
        del examples[SCAN_FILE]
    texts, refusals = {}, []
    for name, (tables, comments) in examples.items():
        for table in tables:
            if (refusal := _refusal(table, loaded, db)) is None:
                texts[name] = commented_toml(table, comments)
                break
            refusals.append(refusal)
    if not texts:
        raise InputError(
            f"nothing was written, because this bench can run none of the examples: {refusals[0]}"
        )
    for name, text in texts.items():
        write_text(folder / name, text)


def _refusal(table: Table, bench: Bench, db: PathLike | None) -> str | None:
    """Why `bench` cannot run the experiment of `table`, or None if it can."""
    experiment = Experiment.model_validate(table)
    calibration: Calibration | None
    try:
        if awaits_calibration(bench, db):
            nominal = nominal_bench(bench, experiment.photons, None)
            bench, calibration = nominal.bench, nominal.calibration
        else:
            bench = rebuilt(bench)
            calibration = use_active_calibration(bench, db)
        prepare_program(
            experiment,
            bench,
            calibration,
            check=Program.require_estimator,
            compile_now=compile_sample,
        )
    except (InputError, ConfigError) as error:
        return str(error)
    return None
