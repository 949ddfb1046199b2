"""Do the error bars hold for every state from outside, on two buckets behind unequal inputs?

    python benchmarks/outside.py bars 3,2 5,2      # settings that undo the losses
    python benchmarks/outside.py stored 3,2 5,2    # stored runs, whose settings do not
    python benchmarks/outside.py plane 3,2         # a plane that is off by its stated errors

Each specimen of sim:outside is calibrated by the command. The counts are drawn from its true
matrices by `states`. Even specimens have inputs that differ by 0.5 dB rms, and odd ones by 1 dB.
SPECIMENS and RUNS set how many specimens there are, and the runs of each kind on each.
"""

import os
import subprocess
import sys
from collections import defaultdict
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import labs
import numpy as np
import states
from release import bench_text, release

import labctl
from drivers import Counts, Setting
from labctl.api.shared import open_store
from labctl.bench.bench import load_bench
from labctl.physics import hw, visible
from labctl.physics.detection import groups_of
from labctl.physics.operators import Tensors
from labctl.program.calibration_use import use_active_calibration
from labctl.program.program import Program
from labctl.program.wiring import wire
from labctl.reconstruct.counts.clicks import tally
from labctl.reconstruct.fitting.visible_model import VisibleModel
from labctl.reconstruct.fitting.visible_rows import whole_rows
from sim_backend.chip.optics import find_optics
from sim_backend.presets import outside

SHOTS = [int(each) for each in os.environ.get("SHOTS", "2000,20000,200000").split(",")]
RUNS = int(os.environ.get("RUNS", 1))
WORST = ("worst", "worst, flaws known")
KINDS = states.KINDS + WORST
LOSS_STD_DB, PHASES_STD_RAD = 0.2, 0.05


class Run(NamedTuple):
    specimen: int
    errors: np.ndarray
    bars: np.ndarray
    covers_purity: bool
    is_flagged: bool


def spread_db(specimen):
    return 1.0 if specimen % 2 else 0.5


def true_effects(program):
    """What each bucket's ports get of each configuration, on the chip as it is."""
    optics, wiring = find_optics(program.bench.devices), program.wiring
    light = np.eye(optics.waveguides)[:, wiring.inputs]
    transfers = np.array([optics.transfer(light, (i,)) for i in labs.each_setting(program)])
    parts = [transfers[:, list(ports)] for ports in wiring.buckets]
    return np.stack([part.conj().swapaxes(1, 2) @ part for part in parts], axis=1)


def drawn_run(program, effects, wave, shots, rng):
    """`effects` are with the buckets' true efficiencies."""
    photons = program.experiment.photons
    chances = states.chances(wave, photons, effects[:, 0], effects[:, 1])
    drawn = rng.multinomial(shots, chances / chances.sum(axis=1, keepdims=True))
    counts = [Counts({(photons - b, b): int(n) for b, n in enumerate(row)}, 1.0) for row in drawn]
    return labs.run_of(program, counts)


def worst_states(data, true):
    """Two lists of states, each of which biases one entry of rho_HW most. The worst come first.

    Near the mixed state the estimate is linear in the counts. An entry's bias is then
    tr(rho Delta), and its worst state is an eigenvector of Delta. The first list takes the
    calibration for the truth. The second also exploits its errors, from the `true` effects.
    """
    modes, photons = data.schedule.modes, data.schedule.photons
    groups = groups_of(data.buckets, data.ports)
    clicks = tally(data.with_transfers(), groups, data.buckets, photons, False)
    # A bucket's mean loss belongs to its efficiency, which the response has.
    brightness = [np.einsum("sbii->b", each).real for each in (clicks.effects, true)]
    true = true * (brightness[0] / brightness[1])[:, None, None]
    readout = visible.expectation_rows(data.schedule.observables, photons)
    rows = np.array([labs.entries(each) for each in hw.reduced_state(readout.T, photons)]).T
    wanted = Tensors(modes, photons, rows)
    model = VisibleModel(clicks, whole_rows(clicks), wanted)
    flawed = replace(clicks, effects=true)
    believed, actual = (
        each.counts.slopes(each.counts.at(each.counts.origin))
        for each in (model, VisibleModel(flawed, whole_rows(flawed)))
    )
    fit, rows = model.fit(30_000), model.basis.coordinates(wanted)
    weights = believed @ (fit.root @ (rows @ fit.root).T) / fit.at.counts[..., None]
    for slopes in (believed, actual):
        biases = np.tensordot(weights, slopes, ([0, 1], [0, 1])) - rows
        found = []
        for bias in biases:
            values, vectors = np.linalg.eigh(visible.as_operator(bias, modes, photons))
            largest = np.argmax(np.abs(values))
            found.append((-abs(values[largest]), vectors[:, [largest]]))
        yield [wave for _, wave in sorted(found, key=lambda each: each[0])]


def judged(result, wave, specimen):
    truth = states.rho_hw(wave, result.modes, result.photons)
    lower, upper = result.purity_interval
    covers = lower - 1e-9 <= np.sum(np.abs(truth) ** 2) <= upper + 1e-9
    errors, bars = labs.entries(result.rho_hw - truth), labs.entries(result.rho_hw_std)
    return Run(specimen, errors, bars, covers, not (result.fit.good and result.converged))


def sound_program(modes, photons, specimen, changes=None):
    tables = outside("lab", 2 * modes, specimen, input_loss_spread_db=spread_db(specimen))
    wanted = labctl.Experiment(modes=modes, photons=photons, shots=1, state={"random": 0})
    return labs.Lab(specimen, True, changes, tables=tables).program(wanted)


def program_with_wrong_plane(modes, photons, specimen):
    """The laser's paths are off by as much as the bench file says they may be."""
    loss, phase = np.random.default_rng([1, specimen]).normal(size=(2, modes))
    changes = {
        "laser_switch": {
            "path_loss_db": (LOSS_STD_DB * loss).tolist(),
            "reference_error_rad": (PHASES_STD_RAD * phase).tolist(),
        },
        "probe": {"loss_std_db": LOSS_STD_DB, "reference": {"phases_std_rad": PHASES_STD_RAD}},
    }
    return sound_program(modes, photons, specimen, changes)


def stored_program(modes, photons, specimen):
    """The calibration and the settings that `RELEASE` stores. Its outputs have the spread too."""
    tables = outside("lab", 2 * modes, specimen, port_loss_spread_db=spread_db(specimen))
    with release() as folder:
        Path(folder, "b.toml").write_text(bench_text(tables))
        Path(folder, "e.toml").write_text(
            f"modes = {modes}\nphotons = {photons}\nshots = 100\nstate.random = 0"
        )
        for command in (["calibrate"], ["run", "e.toml", "--estimator", "linear"]):
            subprocess.run(
                [sys.executable, "-m", "labctl", *command, "--bench=b.toml", f"--seed={specimen}"],
                cwd=folder,
                env=os.environ | {"LABCTL_STATE_DIR": folder, "PYTHONPATH": folder},
                capture_output=True,
                check=True,
            )
        bench, db = load_bench(Path(folder, "b.toml")), Path(folder, "labctl.db")
        with open_store(db) as store:
            run = store.load("last")
        calibration, setup = use_active_calibration(bench, db), run.setup
    assert not setup.schedule.undoes_losses
    settings = [
        Setting(m.theta, m.phi, m.drive, m.power_mw, m.transfer.reshape(-1, modes))
        for m in run.measurements
    ]
    wiring = wire(bench, setup.experiment)
    return Program(
        setup.experiment, setup.schedule, bench, wiring, settings, setup.buckets, calibration
    )


STUDIES = {"bars": sound_program, "plane": program_with_wrong_plane, "stored": stored_program}


def on_specimen(study, modes, photons, specimen):
    """The runs of each number of shots and kind of state."""
    program = STUDIES[study](modes, photons, specimen)
    rng = np.random.default_rng([modes, photons, specimen])
    effects = true_effects(program)
    efficiencies = [bucket.efficiency for bucket in program.bench.detector.config.buckets]
    counted = effects * np.array(efficiencies)[:, None, None]
    mixed = np.eye(modes**photons) / modes ** (photons / 2)
    runs = defaultdict(list)
    for shots in SHOTS:
        found = worst_states(drawn_run(program, counted, mixed, shots, rng), effects)
        worst = dict(zip(WORST, found, strict=True))
        for kind in KINDS:
            for run in range(RUNS):
                if kind in worst:
                    wave = worst[kind][run % 3]
                else:
                    wave = states.state_of(kind, modes, photons, rng)
                result = labs.analysed(drawn_run(program, counted, wave, shots, rng))
                runs[shots, kind].append(judged(result, wave, specimen))
    return runs


def line(name, by_specimen):
    runs = [run for each in by_specimen for run in each]
    errors, bars = np.array([r.errors for r in runs]), np.array([r.bars for r in runs])
    entries = [[np.abs(r.errors) <= 1.96 * r.bars for r in each] for each in by_specimen]
    purity = [[r.covers_purity for r in each] for each in by_specimen]
    by_spread = [
        labs.rms([r.errors for r in runs if spread_db(r.specimen) == db]) for db in (0.5, 1.0)
    ]
    return (
        f"{name:24} {len(runs):4} {labs.percent(entries):>15} {labs.percent(purity):>16} "
        f"{np.abs(errors / bars).max():6.1f} {labs.rms(bars) / labs.rms(errors):6.2f} "
        f"{by_spread[0]:7.4f} {by_spread[1]:7.4f} {sum(r.is_flagged for r in runs):4}"
    )


def report(title, found):
    print(
        f"\n{title:24} runs   entries cover     purity cover  worst bar/err  0.5 dB    1 dB flagged"
    )
    for shots in SHOTS:
        print(f"{shots:,} shots")
        for kind in KINDS:
            print(line(f"  {kind}", [each[shots, kind] for each in found]))
        together = [[run for kind in KINDS for run in each[shots, kind]] for each in found]
        print(line("  all kinds", together))
    print("all shots")
    for kind in KINDS:
        together = [[run for shots in SHOTS for run in each[shots, kind]] for each in found]
        print(line(f"  {kind}", together), flush=True)


if __name__ == "__main__":
    for size in sys.argv[2:]:
        modes, photons = map(int, size.split(","))
        report(f"({size})", labs.on_specimens(on_specimen, sys.argv[1], modes, photons))
