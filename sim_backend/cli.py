"""`labctl sim ...`."""

import time
from pathlib import Path
from typing import cast

from cyclopts import App

from calibration.mesh.named import NAMES, LayoutName
from calibration.mesh.table import GivenLayout, modes_of
from labctl.cli.common import COMMON, Common
from labctl.errors import InputError
from labctl.files.layouts import is_table_name, read_layout_table
from labctl.files.settings import load_experiment
from labctl.formats.text import make_folder, read_text, write_text
from labctl.safety.signals import StopSignals
from sim_backend.emulators.bench import HEADER, Chip, Detector, EmulatedBench, Heaters, Meter

app = App(help="The simulator: emulated instruments and Monte-Carlo studies.")
app.command("sim_backend.studies.command:study", name="study", help="Monte-Carlo sweeps.")

_EXPERIMENT = "modes = 3\nphotons = 2\nshots = 2048\n\n[state]\nrandom = 1\n"
_PREPARED = """modes = 3
photons = 2
shots = 2048

[preparation]
fock = [1, 1, 0]
unitary = [[0.6, 0.48, 0.64], [-0.8, 0.36, 0.48], [0, -0.8, 0.6]]
"""


@app.command
def serve(
    folder: Path = Path("emulated"),
    /,
    *,
    experiment: Path | None = None,
    chip: Chip = "plain",
    specimen: int = 0,
    layout: str = "rectangular",
    heaters: Heaters = "qontrol",
    meter: Meter = "n774x",
    detector: Detector = "clicks",
    fault: list[str] | None = None,
    pty: bool = False,
    seed: int = 0,
    common: Common = COMMON,
) -> None:
    """Emulate a bench's instruments on this PC, until Ctrl-C.

    The emulators speak the real instruments' protocols on loopback, so the real drivers can be
    tried without hardware.

    Args:
        folder: The folder that gets bench.toml, experiment.toml and, for a plain chip, heaters.csv.
        experiment: An experiment file. The simulated source emits its state, or the photons of its
            preparation. The default has 2 photons in 3 modes.
        chip: The simulated chip. A plain one comes with its heater table, and a realistic one needs
            `labctl calibrate`. With lab or lab-buckets, the bench is that of the preset sim:lab or
            sim:lab-buckets.
        specimen: Each number gives another chip of that kind, with other random flaws.
        layout: The chip's layout: rectangular, triangular, symmetric, or a table such as mesh.csv.
            The chip has twice the experiment's modes.
        heaters: The heater source to emulate.
        meter: The power meter to emulate. An n774x has a port on each output, and a pm100d stands
            behind a Polatis switch.
        detector: With clicks, a TDC1 time tagger counts click detectors. With rise-time, the two
            nanowires of sim:rise-time replace it.
        fault: Spoil a share of the instruments' replies. Write KIND=CHANCE, as in late=0.01. The
            kinds are late, cut, garbled, missing, disconnect and trip.
        pty: Serve the serial instruments on pseudo-terminals in place of sockets. Windows has none.
        seed: The seed of the noise and of the faults.
    """
    try:
        rates = {kind: float(rate) for kind, rate in (item.split("=") for item in fault or [])}
    except ValueError:
        raise InputError("--fault takes KIND=CHANCE, as in --fault late=0.01") from None
    if min(seed, specimen) < 0:
        raise InputError("--seed and --specimen must not be negative")
    files = {name: folder / name for name in ("bench.toml", "experiment.toml", "heaters.csv")}
    if experiment is not None:
        files.pop("experiment.toml")
    for path in files.values():
        if path.exists() and not read_text(path).startswith(HEADER):
            raise InputError(f"{path} was not written by this command; name another folder")
    make_folder(folder)
    if experiment is None:
        experiment = files["experiment.toml"]
        write_text(experiment, HEADER + (_PREPARED if chip.startswith("lab") else _EXPERIMENT))
    wanted = load_experiment(experiment)
    with (
        StopSignals(),
        EmulatedBench(
            wanted,
            chip=chip,
            specimen=specimen,
            layout=_given_layout(layout, wanted.modes),
            heaters=heaters,
            meter=meter,
            detector=detector,
            faults=rates,
            pty=pty,
            seed=seed,
        ) as bench,
    ):
        path = files["bench.toml"]
        step = "calibrate"
        if chip == "plain":
            write_text(files["heaters.csv"], bench.heater_table())
            step = f"calibration import {files['heaters.csv']}"
        bench.write(path)
        steps = (f"  labctl {c} --bench {path}" for c in (step, "check", f"run {experiment}"))
        message = "\n".join(["Simulated instruments are up. In another terminal:", *steps])
        common.tell({"bench": str(path), "experiment": str(experiment)}, message)
        while True:
            time.sleep(0.2)


def _given_layout(layout: str, experiment_modes: int) -> GivenLayout:
    """The name that `--layout` gives, or the rows of its table."""
    if not is_table_name(layout):
        if layout.lower() not in NAMES:
            raise InputError(f"--layout takes {', '.join(NAMES)}, or a table such as mesh.csv")
        return cast(LayoutName, layout.lower())
    rows = read_layout_table(Path(layout))
    if modes_of(rows) != 2 * experiment_modes:
        raise InputError(
            f"{layout} has {modes_of(rows)} waveguides, but an emulated chip has twice the "
            f"experiment's modes, so {2 * experiment_modes}. Give an --experiment that fits"
        )
    return rows
