"""`labctl sim ...`."""

import time
from pathlib import Path

from cyclopts import App

from labctl.cli.common import COMMON, Common
from labctl.errors import InputError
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
    heaters: Heaters = "qontrol",
    meter: Meter = "n774x",
    detector: Detector = "clicks",
    fault: list[str] | None = None,
    pty: bool = False,
    seed: int = 0,
    common: Common = COMMON,
) -> None:
    """Emulate a bench's instruments on loopback, until Ctrl-C.

    Args:
        folder: Gets bench.toml, experiment.toml and, for a plain chip, heaters.csv.
        experiment: The source emits its state, or the photons of its preparation. By default
            2 photons in 3 modes.
        chip: A plain chip comes with its heater table; a realistic one needs `labctl calibrate`.
            lab and lab-buckets are the benches of sim:lab and sim:lab-buckets.
        specimen: Picks another chip of that kind.
        heaters: The heater source.
        meter: A port on each output, or a PM100D behind a Polatis switch.
        detector: With rise-time, the two nanowires of sim:rise-time replace the TDC1.
        fault: KIND=CHANCE for each reply; late, cut, garbled, missing, disconnect or trip.
        pty: Serve the serial instruments on pseudo-terminals.
        seed: Fixes the noise and the faults.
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
    with (
        StopSignals(),
        EmulatedBench(
            load_experiment(experiment),
            chip=chip,
            specimen=specimen,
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
