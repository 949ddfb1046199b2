"""Reading a processor with a laser or with photons, and finding its miss from those readings."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from calibration.chip.model import Sight
from calibration.chip.processor_model import ProcessorModel
from calibration.light.laser import LaserMisfit
from calibration.light.photon_misfit import PhotonMisfit
from calibration.measuring.probe import REFERENCE, Reference
from calibration.measuring.readings import CountReading, OpticalReading, Reading
from calibration.measuring.tally import tally_of
from calibration.processor.miss import Miss, fit_miss
from calibration.processor.plan import ProcessorPlan
from calibration.processor.station import ProcessorStation
from drivers import Counts, Exposure, InstrumentFault, SpoiledExposure
from drivers.interfaces.device import Array

# Enough readings, over all settings, to find the sizes of the errors to about a tenth.
_RESIDUALS = 5000
# With fewer settings a fixed error cannot be told from scatter. More than the most gain little,
# since the budget is limited by the few fixed errors that a run feels.
_FEWEST_SETTINGS, _MOST_SETTINGS = 24, 240
# Behind merged buckets the miss can hide the visibility. With a larger error it is not reported.
_MAX_VISIBILITY_ERROR = 0.02


def settings_for(residuals: int) -> int:
    """How many settings to measure, if each gives that many `residuals`. The number is even."""
    return 2 * (int(np.clip(_RESIDUALS / residuals, _FEWEST_SETTINGS, _MOST_SETTINGS)) // 2)


def read_with_laser(station: ProcessorStation) -> list[Reading]:
    """The power at each output, for the laser in each input and in any reference."""
    plan, probe = station.plan, station.probe
    assert probe is not None
    lights = list(range(plan.modes)) + ([REFERENCE] if probe.config.reference else [])

    def read(angles: list[float]) -> OpticalReading:
        watts = probe.read_each_w(lights)
        if not np.isfinite(watts).all():
            raise InstrumentFault("a power meter gave a value that is not a number")
        return OpticalReading(drive=angles, lights=lights, watts=watts.tolist())

    chosen = station.angles[: plan.settings]
    return [station.at(f"random/{i}", angles, read) for i, angles in enumerate(chosen)]


def read_with_photons(
    station: ProcessorStation, count: Callable[[Exposure], Counts], settings: int, each: Exposure
) -> list[Reading]:
    """The counts at that many `settings` of `station`. `count` takes the exposure `each`."""

    def read(name: str, angles: list[float]) -> CountReading:
        counts = count(Exposure(each.photons, each.seconds, each.events, seed=station.seed(name)))
        if not counts.accepted(each.photons):
            raise SpoiledExposure(
                f"no {each.photons}-photon event in {counts.seconds:.3g} s: the source is dark, "
                "or --photons is wrong"
            )
        return CountReading.of(angles, counts)

    names = [f"photons/random/{i}" for i in range(settings)]
    chosen = zip(names, station.angles, strict=False)
    return [station.at(name, angles, partial(read, name)) for name, angles in chosen]


def miss_by_laser(plan: ProcessorPlan, readings: Sequence[Reading]) -> Miss:
    """The loss of every port, the input phases if there is a reference, and the miss."""
    assert plan.probe is not None
    reference, start = plan.probe.reference, ProcessorModel.perfect(plan.modes)
    angles = np.array([each.drive for each in readings])
    watts = np.array([e.watts for e in readings if isinstance(e, OpticalReading)]).swapaxes(1, 2)

    def misfit_at(phases: Array) -> LaserMisfit:
        if reference is None:
            return LaserMisfit(angles, watts, None)
        shifted = {"phases_rad": (reference.phases_rad + phases).tolist()}
        return LaserMisfit(angles, watts, reference.model_copy(update=shifted))

    if reference is not None:
        phases = _rough_input_phases(start, angles, watts[..., -1], reference)
        start = start.changed(input_phases_known=True, input_phase_rad=phases)
    every = [range(plan.modes)]
    return fit_miss(start, misfit_at, every, every)


def _rough_input_phases(
    model: ProcessorModel, angles: Array, watts: Array, reference: Reference
) -> Array:
    """The input phases from the reference's `watts` (settings, outputs), however large they are.

    The field x gives the powers |u x|^2, for the rows u of the unitaries. So x is near the leading
    eigenvector of sum (power - mean power) u^dagger u: the spectral start of phase retrieval.
    """
    rows = model.circuit.propagate(model.phases(angles), np.eye(model.modes))
    excess = watts / np.maximum(watts.mean(axis=0), np.finfo(float).tiny) - 1
    matrix = np.einsum("so,soa,sob->ab", excess, rows.conj(), rows)
    return np.asarray(np.angle(np.linalg.eigh(matrix)[1][:, -1] / reference.field()))


def miss_by_photons(
    plan: ProcessorPlan, readings: Sequence[Reading], by_laser: ProcessorModel | None = None
) -> tuple[Miss, float | None]:
    """The miss that photons see, and their Hong-Ou-Mandel visibility if they show it.

    An input's loss cannot be told from its photon's brightness, nor an output's from its detector's
    efficiency. So only the losses within a merged bucket are fitted; and none, if the ports are
    known `by_laser`.
    """
    groups = [group.outputs for group in plan.groups]
    counts = [each.as_counts() for each in readings if isinstance(each, CountReading)]
    angles = np.array([each.drive for each in readings])
    tally = tally_of(counts, plan.groups)
    misfit = PhotonMisfit(angles, tally, plan.modes, plan.source_inputs, groups)
    seen = Sight(inputs=list(dict.fromkeys(plan.source_inputs)), outputs=groups)
    merged = [ports for ports in groups if len(ports) > 1 and by_laser is None]
    start = (by_laser or ProcessorModel.perfect(plan.modes)).changed(
        seen=seen, input_phases_known=False
    )
    miss = fit_miss(start, lambda _: misfit, [], merged)
    if miss.light_errors["visibility"][0] > _MAX_VISIBILITY_ERROR:
        return miss, None
    visibility = misfit.visibility(miss.light)
    if visibility is not None and plan.has_stray_photons:
        # Stray photons add pairs that do not interfere, in proportion to g2.
        visibility *= 1 + float(np.mean(miss.light["doubles"]))
    return miss, visibility
