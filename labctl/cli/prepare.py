"""Commands that come before a run."""

import math
import re
import sys
from pathlib import Path

import numpy as np

import calibration
from calibration.mesh.clements import deviation
from drivers import ConfigError
from labctl import api
from labctl.api.measurement.first_files import DetectorsName, Lab, SourceName, write_first_files
from labctl.api.measurement.plan_record import cells_json, json_pieces
from labctl.bench.bench import DEFAULT_BENCH
from labctl.cli.common import COMMON, Common
from labctl.display.text.terminal import say, table
from labctl.display.text.words import duration
from labctl.errors import InputError
from labctl.formats.matrices.reader import read_matrix
from labctl.program.forecast import Undoing
from labctl.reconstruct.errors.budget import CAUSES
from labctl.schedules.table import KINDS

# The state's expected error is shown only under this fraction of the error bar, which allows for
# the worst state. Any closer, it would only repeat the precision.
_EXPECTED_ERROR_RATIO = 0.8


def init(
    folder: Path = Path(),
    /,
    *,
    modes: int | None = None,
    layout: str | None = None,
    source: SourceName | None = None,
    detectors: DetectorsName | None = None,
    no_laser: bool = False,
    common: Common = COMMON,
) -> None:
    """Write a commented experiment file and bench files. Nothing is overwritten.

    If you describe your lab with any of the flags, bench.toml is a simulation of that whole lab, on
    which you can plan, calibrate and run. With --json, `files` lists what was written and `next`
    has the commands to go on with.

    Args:
        folder: The folder for the files.
        modes: The number of the chip's waveguides, from 4 to 26. The default is 6, or as many as
            the layout's table has.
        layout: How the chip's couplers and heaters are arranged: rectangular (the default),
            triangular, symmetric, or the file of a layout table. Give vendor for a processor that
            takes whole unitaries.
        source: The photon source. It is a quantum dot (dot, the default), down-conversion that
            gives one pair (pair) or heralded photons (heralded), or a state that is made before the
            chip (outside).
        detectors: With clicks, each output has a click detector, for up to 16 modes. The others
            merge the outputs into two buckets, which have four click detectors each (buckets),
            resolve the photon number (pnr), or are transition-edge sensors that can miscount (tes).
            The default is clicks, or pnr for a state from outside, or buckets past 16 modes.
        no_laser: The lab has no laser and no power meters, so its photons calibrate the chip. This
            works for up to 12 modes with clicks and 10 with two buckets, and not for a state from
            outside.
    """
    lab = Lab(modes, layout, source, detectors, has_laser=not no_laser)
    is_own_lab = lab != Lab()
    written = write_first_files(folder, lab if is_own_lab else None)
    bench = f"--bench {_quoted(folder / 'bench.toml')}"
    experiment = f"{_quoted(folder / 'experiment.toml')} {bench}"
    commands = [f"labctl run {experiment}"]
    advice = f"For a dry run: {commands[0]}"
    if is_own_lab:
        commands = [f"labctl plan {experiment}", f"labctl calibrate {bench}", *commands]
        advice = "\n  ".join(["To rehearse this lab:", *commands])
    common.tell({"files": written, "next": commands}, f"Wrote {', '.join(written)}\n{advice}")


def _quoted(path: object) -> str:
    """A path as it is typed in a command. Double quotes work in every shell, Windows' included."""
    text = str(path)
    return text if re.fullmatch(r"[\w./\\:+-]+", text) else f'"{text}"'


def plan(
    experiment: Path,
    /,
    *,
    bench: str = DEFAULT_BENCH,
    precision: float | None = None,
    rate: float | None = None,
    fidelity: float | None = None,
    phases: bool = False,
    write: Path | None = None,
    common: Common = COMMON,
) -> None:
    """Check an experiment against a bench, and forecast its time and error bars. Nothing moves.

    Args:
        experiment: The experiment file.
        bench: A bench file, or a simulated preset such as sim:lab.
        precision: Also list the time that each schedule needs to reach this error bar. It is the
            rms error of an entry of rho_HW, or for the certify schedule that of the state fidelity.
        rate: The accepted events that you expect in a second. The default is event_rate_hz in the
            bench file's [acquisition] table, or a simulator's own rate.
        fidelity: For the certify schedule, the state fidelity that you expect. The default is that
            of the experiment's state, or 0.9 if that state is the target itself.
        phases: Also list the angles theta and phi of every cell in every configuration. They are
            those of Clements' rectangular mesh, whatever the chip's layout.
        write: Write the schedule's matrices into this new folder, to run them with Perceval or a
            vendor's software. It also gets tables to fill in and import. Give no --bench with it.
    """
    found = api.plan(
        experiment,
        bench,
        precision=precision,
        rate_hz=rate,
        fidelity=fidelity,
        write=write,
        db=common.db,
    )

    def show() -> None:
        _show_plan(found, precision)
        if phases:
            for label, theta, phi in zip(found.labels, found.theta, found.phi, strict=True):
                cells = (f"{t:.4f}/{p:.4f}" for t, p in zip(theta, phi, strict=True))
                print(*(f"{name}={value}" for name, value in label.items()), *cells)
        if write is not None:
            say(f"Wrote the matrices and tables into {write}. Its README.txt says how to go on.")

    if common.json:
        sys.stdout.writelines(json_pieces(found))
        sys.stdout.flush()
    else:
        show()


def _show_plan(found: api.Plan, precision: float | None) -> None:
    size = f"{len(found.labels)} configurations ({found.schedule})"
    if found.scan is not None:
        size += " at each of {points:,} points of {knob},".format(**found.scan)
    when = ", before any calibration" if found.before_calibration else ""
    say(f"{size} on {found.bench} ({found.kind}){when}", "bold")
    of_what = KINDS[found.schedule].precision_words
    if found.assumed_fidelity is not None:
        of_what = f"on a state fidelity of {found.assumed_fidelity:.3g}"
    facts = {
        "event rate": found.event_rate_hz and f"{found.event_rate_hz:,.4g} a second",
        "events": found.events and f"{found.events:,}",
        "duration": found.duration_s and duration(found.duration_s),
        **_precision_facts(found, of_what),
        "source": ", ".join(f"{name} {value:.2g}" for name, value in found.source.items()),
        "input losses": found.undoing and _input_loss_text(found.undoing),
        "heater power": found.largest_power_mw and f"up to {found.largest_power_mw:.0f} mW",
        "compile error": found.largest_error and f"up to {found.largest_error:.2g}",
    }
    table("", ["", ""], (fact for fact in facts.items() if fact[1]))
    for remark in found.remarks:
        say(remark)
    _show_calibration(found)
    if found.to_certify:
        aims = (
            [each.aim, f"{each.total_shots:,}", duration(each.duration_s)]
            if each.total_shots
            else [each.aim, "out of reach", ""]
            for each in found.to_certify
        )
        title = f"To certify, on average, at a fidelity of {found.assumed_fidelity:.3g}"
        table(title, ["", "total_shots", "duration"], aims)
    if found.event_rate_hz is None and not found.files:
        say("The event rate is not known: give --rate, or event_rate_hz under [acquisition].")
    if precision is None:
        say("To compare the schedules, add --precision 0.01.")
        return
    rows = (
        [o.schedule, o.configurations, f"{o.total_shots:,}", duration(o.duration_s), o.remark]
        if o.configurations
        else [o.schedule, "", "", "", o.remark]
        for o in found.options
    )
    header = ["schedule", "configurations", "total_shots", "duration", ""]
    table(f"To reach a precision of {precision:g}", header, rows)


def _show_calibration(found: api.Plan) -> None:
    if (forecast := found.calibration) is None:
        return
    settings = (f"{count:,}" for count in (forecast.settings, *forecast.settings_range))
    usual_time = None if forecast.bench_s is None else duration(forecast.bench_s)
    facts = {
        "light": ", then ".join(forecast.lights),
        "settings": _usual_and_range(*settings),
        "readings": f"about {forecast.readings:,}",
        "bench time": _usual_and_range(usual_time, *map(duration, forecast.bench_range_s)),
    }
    photons = "" if forecast.photons in (None, 2) else f" --photons {forecast.photons}"
    table(
        f"To calibrate: labctl calibrate --bench {_quoted(found.bench)}{photons}",
        ["", ""],
        facts.items(),
    )
    say("That time leaves out the fits, and the messages to real instruments.")


def _usual_and_range(usual: str | None, least: str, most: str) -> str:
    if least == most:
        return f"about {least}"
    span = f"from {least} to {most}"
    return span if usual is None else f"usually {usual}; {span}"


def _precision_facts(found: api.Plan, of_what: str) -> dict[str, str]:
    facts = {}
    if found.perfect_chip_precision:
        perfect = f"{found.perfect_chip_precision:.2g} {of_what}"
        facts["precision"] = f"cannot be forecast; it is at best {perfect}"
    elif found.precision:
        facts["precision"] = f"{found.precision:.2g} {of_what}"
    if len(parts := found.error_budget) > 1:
        cause = max(parts, key=parts.__getitem__)
        facts["  largest part"] = f"{CAUSES[cause]}, {parts[cause]:.2g}"
    if (error := found.expected_error) and error < _EXPECTED_ERROR_RATIO * math.hypot(
        *parts.values()
    ):
        facts["  true error"] = f"about {error:.2g} for this state; the bars allow for any state"
    if found.precision_floor and found.floor_cause:
        facts["floor"] = f"{found.precision_floor:.2g}; no counting goes below it"
        facts["  largest cause"] = CAUSES[found.floor_cause]
        facts["  to lower it"] = found.floor_remedy or ""
    return facts


def _input_loss_text(undoing: Undoing) -> str:
    text = f"differ by up to {max(undoing.loss_db):.2g} dB, which the settings undo"
    if undoing.event_factor is None:
        return f"{text}; its cost in events cannot be forecast"
    return f"{text}; that takes {undoing.event_factor:.2g} times the events of equal inputs"


def decompose(matrix: Path, /, *, nearest: bool = False, common: Common = COMMON) -> None:
    """Give the angles with which Clements' rectangular mesh makes a unitary matrix.

    With --json, `cells` has each cell's upper `mode`, `theta` and `phi`, and `output_phases` has
    the phases behind the last cells. `deviation` says how far the given matrix is from unitary, and
    `snapped` whether --nearest was given. `residual` is the largest error of an entry that the mesh
    makes.

    Args:
        matrix: A text file with entries such as 0.5-0.5j, or a .npy, .npz, .mat or .xlsx file.
        nearest: First replace the matrix by the nearest unitary. Use this if its entries are
            rounded.
    """
    given = read_matrix(matrix)
    try:
        mesh = calibration.decompose(calibration.nearest_unitary(given) if nearest else given)
    except ConfigError as error:
        raise InputError(f"{matrix}: {error}") from error
    cells = cells_json(mesh.modes, mesh.theta, mesh.phi)
    residual = float(np.abs(mesh.unitary() - given).max())
    found = {
        "cells": cells,
        "output_phases": mesh.output_phases.tolist(),
        "snapped": nearest,
        "deviation": deviation(given),
        "residual": residual,
    }

    def show() -> None:
        rows = (
            [f"{c['mode']},{c['mode'] + 1}", f"{c['theta']:.6f}", f"{c['phi']:.6f}"] for c in cells
        )
        table("Cells, in the order in which light meets them", ["modes", "theta", "phi"], rows)
        say("\nOutput phases: " + " ".join(f"{phase:.6f}" for phase in mesh.output_phases))
        snapped = " (it was snapped to the nearest unitary)" if nearest else ""
        say(f"The mesh rebuilds the matrix to {residual:.1e}{snapped}.")

    common.output(lambda: found, show)
