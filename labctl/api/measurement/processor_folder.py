"""The folder that `plan` writes for another processor: matrices to run, and tables to fill in."""

import json
import textwrap
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from pathlib import Path

import numpy as np

from labctl.errors import InputError, first_few
from labctl.experiment import Experiment, as_matrix
from labctl.files.arrays import write_npz
from labctl.files.counts import outcome_columns
from labctl.files.experiments import experiment_text
from labctl.formats.text import make_folder, replacing, write_text
from labctl.physics.fock import Array
from labctl.program.elsewhere import Matrices
from labctl.schedules import Schedule

# Writes one file, given its path.
_Writer = Callable[[Path], None]

_IMPORT = "labctl import {table} --experiment experiment.toml"
_THRESHOLD_FLAGS = "--tags threshold.toml --transfer transfers.npz"
# Fits Notepad's window and a terminal.
_README_WIDTH = 79


def require_unused(folder: Path) -> None:
    """Refuse a `folder` that holds anything, so that no table is overwritten or orphaned."""
    try:
        held = sorted(path.name for path in folder.iterdir())
    except FileNotFoundError:
        return
    except OSError as error:
        raise InputError(f"{folder}: cannot be made a folder: {error.strerror}") from error
    if held:
        raise InputError(
            f"nothing was written, because {folder} already holds {first_few(held)}. Name a new "
            "or empty folder"
        )


def folder_warnings(matrices: Matrices) -> list[str]:
    """What a user must know before spending time on a processor."""
    warnings = []
    if matrices.fock is None:
        warnings.append(
            "The matrices do not prepare the state, and a processor that takes only Fock inputs "
            "cannot make it. To fold a unitary into them, give [preparation] with fock and unitary."
        )
    if matrices.threshold_obstacle is not None:
        warnings.append(_threshold_warning(matrices.threshold_obstacle))
    return warnings


def write_folder(
    folder: Path, experiment: Experiment, matrices: Matrices, shots: Sequence[int]
) -> list[str]:
    """Write all files into the unused `folder`, or none, and return their paths.

    `shots` are the accepted events that each configuration should get.
    """
    writers = _writers(experiment, matrices, shots)
    paths = [folder / name for name in writers]
    require_unused(folder)
    make_folder(folder)
    try:
        for path, write in zip(paths, writers.values(), strict=True):
            write(path)
    except BaseException:
        for path in paths:
            path.unlink(missing_ok=True)
        raise
    return list(map(str, paths))


def _writers(
    experiment: Experiment, matrices: Matrices, shots: Sequence[int]
) -> dict[str, _Writer]:
    schedule = matrices.schedule
    # Inside the experiment file, many matrices would pass the size limit of TOML.
    given = {f"given-{i}.npy": as_matrix(u) for i, u in enumerate(experiment.unitaries or [])}
    replaced = {"unitaries": list(given)} if given else {}
    outputs = [f"n_{port}" for port in range(schedule.chip_modes)]
    texts = {
        "README.txt": _readme(matrices),
        "layout.json": _layout(matrices),
        "experiment.toml": experiment_text(experiment, **replaced),
        "configurations.csv": _table(schedule, ["shots"], [[[each]] for each in shots]),
        "patterns.csv": _blank_table(schedule, outputs, [[""] * len(outputs)]),
    }
    if schedule.has_circuit:
        outcomes = schedule.outcomes.tolist()
        texts["bucket-sums.csv"] = _blank_table(schedule, outcome_columns(schedule), outcomes)
    writers: dict[str, _Writer] = {
        name: partial(write_text, text=text) for name, text in texts.items()
    }
    writers["unitaries.npy"] = partial(_write_npy, array=matrices.unitaries)
    writers["unitaries.csv"] = partial(_write_rows, unitaries=matrices.unitaries)
    if matrices.threshold_obstacle is None:
        writers["threshold.toml"] = partial(write_text, text=_threshold_rules(schedule))
        writers["transfers.npz"] = partial(_write_transfers, matrices=matrices)
    return writers | {name: partial(_write_npy, array=each) for name, each in given.items()}


def _write_npy(path: Path, array: Array) -> None:
    with replacing(path) as scratch:
        np.save(scratch, array)


def _write_rows(path: Path, unitaries: Array) -> None:
    """A line for each row of each matrix, with the real and imaginary part of each entry."""
    count, size = unitaries.shape[:2]
    places = np.indices((count, size)).reshape(2, -1).T
    parts = np.stack([unitaries.real, unitaries.imag], axis=-1).reshape(count * size, -1)
    names = [f"{part}_{column}" for column in range(size) for part in ("re", "im")]
    header = ",".join(["configuration", "output", *names])
    with replacing(path) as scratch, scratch.open("w", encoding="ascii", newline="\n") as file:
        np.savetxt(file, np.hstack([places, parts]), "%.17g", ",", header=header, comments="")


def _write_transfers(path: Path, matrices: Matrices) -> None:
    variables = {
        "transfer": (("setting", "output", "input"), matrices.transfers),
        "transfer_labels": (("setting", "label_column"), matrices.schedule.labels),
    }
    write_npz(path, dict(variables), {})


def _table(
    schedule: Schedule, columns: list[str], rows: Iterable[Iterable[Sequence[object]]]
) -> str:
    """CSV text with the `rows` of each configuration, after its number and its label."""
    lines: list[list[object]] = [["configuration", *schedule.label_names, *columns]]
    for number, (label, own) in enumerate(zip(schedule.labels.tolist(), rows, strict=True)):
        lines += [[number, *label, *row] for row in own]
    return "".join(",".join(map(str, line)) + "\n" for line in lines)


def _blank_table(schedule: Schedule, columns: list[str], outcomes: list[list[str]]) -> str:
    """A row for each configuration and outcome. Import refuses its empty count, unlike a 0."""
    rows = [[*outcome, ""] for outcome in outcomes]
    return _table(schedule, [*columns, "count"], [rows] * len(schedule))


def _layout(matrices: Matrices) -> str:
    schedule = matrices.schedule
    keys = {
        "size": schedule.chip_modes,
        "photons": schedule.photons,
        "input": matrices.fock,
        "state_inputs": list(range(schedule.modes)),
        "buckets": schedule.ports,
    }
    return "{\n" + ",\n".join(f'  "{key}": {json.dumps(keys[key])}' for key in keys) + "\n}\n"


def _threshold_rules(schedule: Schedule) -> str:
    lines = [
        "# A threshold (click) detector on each output, for `labctl import --tags`.",
        "# If the outputs differ in efficiency, state it for each. Only the ratios matter.",
        "",
        "window_ps = 1000  # Used only to turn a dark_rate_hz into dark counts for each event.",
    ]
    for ports in schedule.ports:
        lines += ["", "[[buckets]]", f"channels = {ports}", f"outputs = {ports}"]
        lines.append(f"efficiency = {[1.0] * len(ports)}")
    return "\n".join([*lines, ""])


def _readme(matrices: Matrices) -> str:
    schedule = matrices.schedule
    title = (
        f"The {schedule.name} schedule for {schedule.photons} photons in {schedule.modes} modes: "
        f"{len(schedule)} unitaries of size {schedule.chip_modes}. Everything counts from 0."
    )
    paragraphs = [title, *_how_to_run(matrices), *_how_to_fill(schedule), *_how_to_import(matrices)]
    wrapped = (
        f"    {text}"
        if text.startswith("labctl ")
        else textwrap.fill(text, _README_WIDTH, break_on_hyphens=False)
        for text in paragraphs
    )
    return "\n\n".join(wrapped) + "\n"


def _how_to_run(matrices: Matrices) -> list[str]:
    schedule = matrices.schedule
    if matrices.fock is None:
        feeding = (
            f"Your own state enters at the inputs 0 to {schedule.modes - 1}. The matrices do not "
            "prepare it; for that, give the experiment a [preparation]."
        )
    else:
        feeding = f"Feed the inputs with the photon numbers {matrices.fock}."
    chances = ", ".join(f"{p:.3f}" for p in np.abs(matrices.unitaries[0, :, 0]) ** 2)
    return [
        "1. RUN EACH MATRIX",
        "unitaries.npy holds U[configuration, output, input]. unitaries.csv has the same: a line "
        "for each output, with the real and imaginary part for each input. To check your "
        "software's convention: in configuration 0, one photon in input 0 must reach the outputs "
        f"with the chances {chances}.",
        f"{feeding} On a larger processor, leave the other modes empty and unmixed. "
        f"configurations.csv has the shots to take, which are events with all {schedule.photons} "
        "photons detected. layout.json has the input and each bucket's outputs.",
    ]


def _how_to_fill(schedule: Schedule) -> list[str]:
    paragraphs = [
        "2. FILL IN A TABLE",
        "patterns.csv has one blank row for each configuration. Replace it by a row for each "
        "pattern that occurred: the same first columns, the photons or clicks at each output as "
        "n_0, n_1, ..., and the count. A blank that is left is refused, and not taken for 0.",
        "Keep the events with a photon too few or too many. Without them, labctl cannot tell how "
        "many events are false because the source gave a surplus photon.",
    ]
    if schedule.has_circuit:
        bucket_a, bucket_b = schedule.ports
        paragraphs.append(
            "Only if the detectors resolve the photon number, you can fill in bucket-sums.csv "
            f"instead. n_a is the photons in the outputs {bucket_a} together, and n_b those in "
            f"{bucket_b}. Sums of the clicks of threshold detectors give a WRONG state."
        )
    return paragraphs


def _how_to_import(matrices: Matrices) -> list[str]:
    by_pattern = _IMPORT.format(table="patterns.csv")
    paragraphs = ["3. IMPORT IT, FROM WITHIN THIS FOLDER"]
    if matrices.threshold_obstacle is None:
        paragraphs += ["With threshold (click) detectors:", f"{by_pattern} {_THRESHOLD_FLAGS}"]
    else:
        paragraphs.append(_threshold_warning(matrices.threshold_obstacle))
    paragraphs += ["With detectors that resolve the photon number:", by_pattern]
    if matrices.schedule.has_circuit:
        paragraphs.append(_IMPORT.format(table="bucket-sums.csv"))
    return [*paragraphs, "Then:", "labctl analyze last"]


def _threshold_warning(obstacle: str) -> str:
    return (
        "This experiment needs detectors that resolve the photon number. With a threshold "
        f"detector on each output, {obstacle}."
    )
