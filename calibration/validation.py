"""Testing a model on unitaries that its fit has never seen."""

import numpy as np

from calibration.compiler import compile_unitaries, ideal_phases
from calibration.misfit import Misfit
from calibration.model import ChipModel
from calibration.optics import Circuit, input_heaters
from calibration.record import Validation
from calibration.station import Station
from drivers import LimitError
from drivers.device import Array

# The cool settings drive each heater by up to this much, and are this many for each unitary.
_COOL_TURNS = 0.45
_COOL_SHARE = 0.3


def haar_unitaries(count: int, modes: int, rng: np.random.Generator) -> Array:
    """Uniformly random unitaries (count, modes, modes)."""
    q, r = np.linalg.qr(rng.normal(size=(count, modes, modes, 2)) @ [1, 1j])
    return np.asarray(q * np.exp(1j * np.angle(np.diagonal(r, axis1=1, axis2=2)))[:, None])


def amplitude_fidelity(wanted: Array, found: Array) -> Array:
    """The overlap of |wanted| and |found| (..., outputs, lights), each light normalised."""
    overlap = np.sum(np.abs(wanted * found), axis=-2)
    norms = np.linalg.norm(wanted, axis=-2) * np.linalg.norm(found, axis=-2)
    return np.asarray(np.mean(overlap / np.maximum(norms, 1e-300), axis=-1))


def validate(station: Station, model: ChipModel, count: int) -> tuple[Validation, Misfit]:
    """Compile `count` random unitaries and measure them: the verdict, and the readings.

    Only fitted port losses are removed. The readings also have some cool settings, because a run
    is compiled for little heat, and a model errs more there than where it was fitted.
    """
    unitaries = haar_unitaries(count, model.modes, station.rng(2))
    aimed = _without_input_heaters(model, unitaries)
    powers = compile_unitaries(*aimed, station.most_mw)
    allowed = powers.sum(axis=1) <= station.sweep_mw
    if allowed.mean() < 0.25:
        raise LimitError(
            f"a random unitary takes about {np.median(powers.sum(axis=1)):.4g} mW, so the "
            "calibration cannot be validated within max_total_power_mw"
        )
    unitaries, probe = unitaries[allowed], station.plan.probe
    samples = station.optical("validation", powers[allowed], station.all_lights)
    found = np.sqrt(np.maximum(samples.watts, 0)) / model.circuit.outputs[:, None]
    fidelities = [amplitude_fidelity(unitaries, found[..., : model.modes])]
    if probe.reference:
        beam = (model.circuit.inputs * probe.reference.field())[:, None]
        fidelities.append(amplitude_fidelity(unitaries @ beam, found[..., model.modes :]))
    verdict = Validation(
        amplitude_fidelity=fidelities[0].tolist(),
        reference_fidelity=fidelities[1].tolist() if probe.reference else [],
        threshold=probe.min_fidelity,
        passed=all(each.mean() >= probe.min_fidelity for each in fidelities),
    )
    reach = np.minimum(_COOL_TURNS * model.power_2pi_mw, station.most_mw) * model.live
    drawn = station.rng(4).random((round(_COOL_SHARE * count), len(reach)))
    cool = station.optical(
        "validation/cool", station.within_total(drawn * reach), station.all_lights
    )
    return verdict, Misfit(samples.joined(cool), probe.reference)


def _without_input_heaters(model: ChipModel, unitaries: Array) -> tuple[ChipModel, Array]:
    """Where the input phases are unknown, aim at the same amplitudes with those phases left be."""
    if model.input_phases_known:
        return model, unitaries
    first = input_heaters(model.modes)
    response, phases = model.rad_per_mw.copy(), ideal_phases(unitaries)
    response[first] *= np.eye(len(response))[first]
    phases[:, first] = model.offset_rad[first]
    perfect = Circuit.perfect(model.modes)
    return model.changed(rad_per_mw=response), perfect.propagate(phases, np.eye(model.modes))
