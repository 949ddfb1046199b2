"""Scoring a calibration against the true parameters of a simulated chip."""

from typing import Any

import numpy as np

from calibration.chip.compiler import compile_unitaries
from calibration.chip.heater_chip import HeaterChip
from calibration.chip.model import ChipModel
from calibration.chip.undriven import absorb_undriven_input_phases
from calibration.light.laser import amplitude_fidelity
from calibration.measuring.settings_choice import haar_unitaries
from drivers.interfaces.device import Array
from labctl.bench.bench import Bench, build_bench
from labctl.files.settings import Document
from sim_backend.chip.instruments import SimulatedHeaters
from sim_backend.presets import realistic


def specimen_bench(modes: int = 6, specimen: int = 0, **imperfections: Any) -> Bench:
    """The realistic preset with chip number `specimen`. `imperfections` replace its defaults."""
    name = f"specimen-{modes}-{specimen}"
    return build_bench(Document(name, realistic(name, modes, specimen, **imperfections)), name)


def true_fidelities(bench: Bench, model: ChipModel, count: int, seed: int) -> tuple[Array, Array]:
    """Two fidelities (count,) with which the chip realises Haar-random unitaries U (n, n).

    With V the true matrix without its port losses, they are `amplitude_fidelity` and

        F = (sum_i |sum_j conj(U_ij) V_ij|)^2 / (n tr V^dagger V).

    F is |tr U^dagger V|^2 / (n tr V^dagger V), maximised over the output phases, which no detector
    sees. It is sensitive to all other phases. A chip that has no heater for the phase of an input
    is asked for U with the phase that `model` expects there.

    Args:
        bench, model: A bench from `specimen_bench`, and the calibration to compile with.
        count, seed: The number of unitaries, and the seed that draws them.
    """
    chip, source = bench.chip, bench.devices["heaters.1"]
    assert isinstance(chip, HeaterChip) and isinstance(source, SimulatedHeaters)
    chip.use(model)
    truth = source.specimen
    found = []
    wanted = haar_unitaries(count, model.modes, np.random.default_rng([9, seed]))
    wanted = absorb_undriven_input_phases(model, wanted)[1]
    for drive in chip.drive_for(compile_unitaries(model, wanted, chip.most_mw())):
        chip.bank.set(drive)
        chip.settle()
        found.append(source.transfer(np.diag(1 / np.abs(truth.inputs)), (0,)))
    matrices = np.array(found) / np.abs(truth.outputs)[:, None]
    overlap = np.abs(np.sum(wanted.conj() * matrices, axis=2)).sum(axis=1)
    norms = model.modes * np.sum(np.abs(matrices) ** 2, axis=(1, 2))
    return amplitude_fidelity(wanted, matrices), overlap**2 / norms
