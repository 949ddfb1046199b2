"""Runs of large sizes, ready but for their counts. For large_accuracy.py and large_speed.py.

All that is slow and owes nothing to the estimator is kept in the folder CACHE. Empty that folder
after a change to the simulator, the calibration, the compiler or the schedules.
"""

import itertools
import math
from dataclasses import dataclass, replace
from functools import partial
from uuid import uuid4

import labs
import numpy as np
import outside
import states
from scipy.linalg import block_diag
from scipy.stats import unitary_group

import labctl
from calibration.chip.aims import predicted_transfers
from calibration.chip.compiler import compile_buckets
from calibration.chip.error_terms import ErrorSizes, ErrorTerms
from calibration.chip.model import ChipModel
from calibration.mesh.named import rectangular
from calibration.record import Calibration, DetectorCalibration, Uncertainty
from drivers import Counts, Setting, Wiring
from drivers.detection import Bucket, Channel, bucket_sums, channels_of
from drivers.interfaces.detector import counts_of
from labctl.bench.bench import build_bench
from labctl.bench.wiring import embed
from labctl.experiment import build_schedule
from labctl.files.settings import Document
from labctl.physics import hw
from labctl.program.calibration_use import buckets_of, use_active_calibration
from labctl.program.caveats import caveats_of, input_phases_of
from labctl.program.compiling import input_transmissions
from labctl.program.program import Program
from labctl.program.wiring import wire
from labctl.reconstruct import Data
from labctl.reconstruct.counts.levels import Record
from labctl.reconstruct.counts.systematics import Systematics
from labctl.store.bench_record import BenchRecord, WiringRecord
from labctl.store.records import Measurement, Run, RunSetup
from sim_backend import presets
from sim_backend.chip.optics import find_optics
from sim_backend.chip.specimen import SpecimenConfig
from sim_backend.detectors.detector import sample
from sim_backend.source.clicks import with_dark_counts

PREPARED = ("identity", "Fourier", "Haar", "bunched input")
MOST_PHOTONS = 4
# What the calibration of a 14-mode specimen of sim:outside states, to two digits.
KNOWN_ERRORS = Uncertainty(
    fitted=ErrorSizes(
        offset_rad=2.6e-4,
        gain_rad=2.3e-4,
        heat_rad=8.7e-4,
        coupler_rad=1.6e-4,
        cell_loss_db=9.8e-4,
        port_loss_db=1.2e-3,
        scatter_rad=3.8e-4,
    ),
    unexplained=ErrorSizes(
        offset_rad=3.4e-4,
        gain_rad=5.0e-4,
        curvature_rad=1.2e-3,
        heat_rad=2.3e-3,
        coupler_rad=2.3e-4,
        scatter_rad=3.4e-3,
    ),
)
KNOWN_EFFICIENCY_STD = 1.5e-3
KNOWN_INPUT_SPREAD_DB = 1.0


@dataclass(frozen=True)
class Case:
    """What a run stores before it counts, and the `truth` from which its counts are drawn."""

    setup: RunSetup
    calibration: Calibration
    settings: list[Setting]
    truth: object = None

    @classmethod
    def of(cls, program, truth=None):
        wiring, calibration = program.wiring, program.calibration
        bench = BenchRecord(
            name=program.bench.name,
            settings=program.bench.settings(),
            wiring=WiringRecord(inputs=wiring.inputs, buckets=wiring.buckets),
            calibration=calibration.uuid,
        )
        described = (program.experiment, program.schedule, program.buckets, bench)
        for caveat in caveats_of(program):
            print(f"Caveat: {caveat}", flush=True)
        setup = RunSetup(*described, input_phases=input_phases_of(program))
        return cls(setup, calibration, program.settings, truth)

    @property
    def size(self):
        return self.setup.schedule.modes, self.setup.schedule.photons

    @property
    def wiring(self):
        stored = self.setup.bench.wiring
        return Wiring(tuple(stored.inputs), tuple(map(tuple, stored.buckets)))

    def events(self, shots):
        """The accepted events of each setting, for that mean."""
        return np.resize(np.rint(shots * self.setup.schedule.share), len(self.settings)).astype(int)

    def measurements(self, counts):
        """The rows of a run that has those `Counts` in each setting."""
        for i, (setting, each) in enumerate(zip(self.settings, counts, strict=True)):
            repeat, configuration = divmod(i, len(self.setup.schedule))
            stored = {"power_mw": setting.power_mw, "transfer": setting.transfer}
            yield Measurement(
                configuration, repeat, each.histogram, patterns=each.patterns, **stored
            )

    def data(self, counts):
        """That run, as the store gives it to an estimator."""
        rows = list(self.measurements(counts))
        return Run(None, self.setup, rows, [], calibration=self.calibration).data()


def wave_of(kind, modes, photons, rng):
    """`states.state_of`, with no more labels than it needs."""
    left, weights, _ = np.linalg.svd(states.state_of(kind, modes, photons, rng), False)
    return (left * weights)[:, weights > 1e-12]


def from_outside(modes, photons, schedule="standard"):
    size = {"modes": modes, "photons": photons}
    return labctl.Experiment(**size, schedule=schedule, shots=1, state={"random": 0})


# Two buckets. The truth is their effects (settings, buckets, M, M), with the efficiencies.


def outside_lab(modes, specimen):
    spread = outside.spread_db(specimen)
    tables = presets.outside("lab", 2 * modes, specimen, input_loss_spread_db=spread)
    name = f"calibration-outside-{2 * modes}-{specimen}"
    return labs.Lab(specimen, True, tables=tables, name=name)


def true_efficiencies(bench):
    return np.array([bucket.efficiency for bucket in bench.detector.config.buckets])


def counted_effects(program):
    return outside.true_effects(program) * true_efficiencies(program.bench)[:, None, None]


def on_buckets(modes, photons, specimen):
    """A state from outside, on a calibrated specimen of sim:outside."""

    def make():
        program = outside_lab(modes, specimen).program(from_outside(modes, photons))
        return Case.of(program, counted_effects(program))

    return labs.kept(f"buckets-{modes}-{photons}-{specimen}", make)


def bucket_counts(case, effects, wave, shots, rng):
    photons = case.size[1]
    # A few settings at a time, to save memory.
    parts = np.array_split(effects, math.ceil(len(effects) / 16))
    chances = np.vstack([states.chances(wave, photons, part[:, 0], part[:, 1]) for part in parts])
    drawn = rng.multinomial(case.events(shots), chances / chances.sum(axis=1, keepdims=True))
    return [Counts({(photons - b, b): int(n) for b, n in enumerate(row)}, 1.0) for row in drawn]


def effects_with_fault(case, specimen, offsets_rad):
    """The effects of `on_buckets`, with `offsets_rad` (settings, heaters) added to the phases."""
    lab, setup = outside_lab(case.size[0], specimen), case.setup
    bench = lab.bench()
    use_active_calibration(bench, lab.db)
    wiring = wire(bench, setup.experiment)
    chip, effects = bench.devices["heaters.1"].specimen, []
    sound = chip.offset_rad
    for setting, offsets in zip(case.settings, offsets_rad, strict=True):
        chip.offset_rad = sound + offsets
        one = Program(setup.experiment, setup.schedule, bench, wiring, [setting], (), None)
        effects.append(counted_effects(one)[0])
    return np.array(effects)


# A chip too large to calibrate. Its true effects are drawn anew for each run.


def drawn_model(waveguides, rng):
    """A chip with the simulator's spreads. A known crosstalk would change only the powers."""
    usual, heaters = SpecimenConfig(), waveguides * (waveguides - 1)

    def spread(rms, count=heaters):
        return rms * rng.normal(size=count)

    perfect = ChipModel.from_heaters(
        rectangular(waveguides),
        list(range(heaters)),
        usual.resistance_ohm * (1 + spread(usual.resistance_spread)),
        usual.power_2pi_mw * (1 + spread(usual.power_2pi_spread)),
        rng.uniform(0, 2 * np.pi, heaters),
    )
    inputs = spread(KNOWN_INPUT_SPREAD_DB, waveguides)
    outputs = spread(usual.port_loss_spread_db, waveguides)
    return perfect.changed(
        coupler_rad=spread(usual.coupling_rms),
        cell_loss_db=usual.cell_loss_db,
        cell_excess_db=spread(usual.cell_loss_db * usual.cell_loss_spread, heaters // 2),
        input_loss_db=inputs - inputs.min(),
        output_loss_db=outputs - outputs.min(),
    )


def with_known_errors(modes, photons, specimen=labs.FIRST_SPECIMEN):
    """The compact schedule, compiled for a drawn model that states `KNOWN_ERRORS`."""

    def make():
        tables = presets.outside("lab", 2 * modes, specimen)
        bench = build_bench(Document("lab", tables), "lab")
        wanted = from_outside(modes, photons, "compact")
        model = drawn_model(2 * modes, np.random.default_rng([modes, specimen]))
        detector = DetectorCalibration(
            efficiency=true_efficiencies(bench).tolist(),
            efficiency_std=[[KNOWN_EFFICIENCY_STD]] * 2,
        )
        calibration = Calibration(
            uuid=uuid4().hex,
            chip="lab",
            kind="simulated",
            method="fit",
            created_at=0,
            model=model,
            detector=detector,
            uncertainty=KNOWN_ERRORS,
        )
        wiring = wire(bench, wanted)
        schedule = build_schedule(wanted, 0, input_transmissions(wanted, wiring, calibration))
        assert schedule.undoes_losses
        targets = embed(schedule.unitaries(slice(None)), wiring, model.modes)
        most_mw = 2 * model.power_2pi_mw  # about what the limits of sim:outside allow
        found = compile_buckets(model, targets, wiring, most_mw, np.inf, quickly=True)
        assert found.error.max() <= bench.chip.config.max_error
        settings = [
            Setting(None, None, None, *each)
            for each in zip(found.power_mw, found.transfer, found.error, strict=True)
        ]
        buckets = buckets_of(bench, wiring, calibration)
        program = Program(wanted, schedule, bench, wiring, settings, buckets, calibration)
        return Case.of(program)

    return labs.kept(f"known-{modes}-{photons}-{specimen}", make)


def effects_with_errors(case, rng):
    """The effects of a chip that is off its model by one draw of all the errors that it states.

    The errors go into the phases, couplers and losses, and the light is propagated anew.
    """
    model, stated = case.calibration.model, case.calibration.uncertainty
    terms, power_mw = ErrorTerms(model), np.array([each.power_mw for each in case.settings])
    heaters = terms.heaters
    sizes = np.hypot(terms.sizes(stated.fitted), terms.sizes(stated.unexplained))
    errors = terms.factors(power_mw) * sizes * rng.normal(size=len(sizes))
    of_phases = terms.parts < heaters
    phases = model.phases(power_mw)
    phases += errors[:, of_phases].reshape(len(power_mw), -1, heaters).sum(axis=1)
    scatter_rad = np.hypot(stated.fitted.scatter_rad, stated.unexplained.scatter_rad)
    phases += scatter_rad * rng.normal(size=phases.shape)
    couplers, cells, inputs, outputs = np.split(
        errors[0, ~of_phases], np.cumsum([heaters, heaters // 2, model.modes])
    )
    true = model.changed(
        coupler_rad=model.coupler_rad + couplers,
        cell_excess_db=model.cell_losses_db - model.cell_loss_db + cells,
        input_loss_db=model.input_loss_db + inputs,
        output_loss_db=model.output_loss_db + outputs,
    )
    transfers = true.circuit.propagate(phases, np.eye(model.modes)[:, case.wiring.inputs])
    parts = [transfers[:, list(ports)] for ports in case.wiring.buckets]
    effects = np.stack([part.conj().swapaxes(1, 2) @ part for part in parts], axis=1)
    detector = case.calibration.detector
    efficiencies = detector.efficiency * (1 + rng.normal(0, np.ravel(detector.efficiency_std)))
    return effects * efficiencies[:, None, None]


def with_more_passes(case, passes, moved_rad, rng):
    """Each further pass has matrices of its own: its heaters are set `moved_rad` rms apart."""
    model, settings = case.calibration.model, list(case.settings)
    first = np.array([each.power_mw for each in settings])
    for _ in range(passes - 1):
        moved_mw = rng.normal(0, moved_rad, first.shape) * model.power_2pi_mw / (2 * np.pi)
        power_mw = np.abs(first + moved_mw)
        transfers = predicted_transfers(model, case.wiring, power_mw)
        settings += map(partial(Setting, None, None, None), power_mw, transfers)
    experiment = case.setup.experiment.model_copy(update={"passes": passes})
    return Case(replace(case.setup, experiment=experiment), case.calibration, settings)


# Click detectors. A law has the chance of each pattern of clicks in one pulse.


def with_measured_detectors(lab, specimen, detector, name):
    """`lab` with that [detector] table, which `labctl calibrate --drift` has measured."""

    def make():
        made = labctl.calibrate(lab.bench(), drift=True, seed=specimen, db=lab.db, progress=False)
        assert made.active
        return lab.db.read_bytes()

    lab.tables["detector"] = detector
    lab.db.write_bytes(labs.kept(name, make))
    return lab


def usual_lab(modes, specimen, merged):
    """A specimen of sim:lab. Its chip differs at the photons' wavelength.

    A calibration sees that only in the inputs that it lights, so it waits for `MOST_PHOTONS`.
    The detectors are then measured with two photons, which gives their efficiencies better.
    """
    name, patient = f"calibration-lab-{2 * modes}-{specimen}", {"probe": {"detector_s": 86_400}}
    lab = labs.Lab(specimen, False, patient, 2 * modes, name=name, photons=min(modes, MOST_PHOTONS))
    detector = presets.detector_table(2 * modes, specimen, merged)
    return with_measured_detectors(
        lab, specimen, detector, f"{name}-{'merged' if merged else 'each'}"
    )


def prepared(kind, modes, photons, specimen, merged=False):
    """A state of one of the kinds `PREPARED`, on a specimen of sim:lab. The truth is the laws."""

    def make():
        inputs = [0, *range(photons - 1)] if kind == "bunched input" else list(range(photons))
        unitary = unitary_group.rvs(modes, random_state=specimen)
        if kind == "identity":
            unitary = np.eye(modes)
        elif kind == "Fourier":
            unitary = np.fft.fft(np.eye(modes), norm="ortho")
        state = {"fock": np.bincount(inputs, minlength=modes).tolist(), "unitary": unitary.tolist()}
        wanted = labctl.Experiment(modes=modes, photons=photons, shots=1, preparation=state)
        program = usual_lab(modes, specimen, merged).program(wanted, {"source": {"inputs": inputs}})
        return Case.of(program, labs.laws_of(program))

    name = f"{'merged' if merged else 'outputs'}-{kind.split()[0]}-{modes}-{photons}-{specimen}"
    return labs.kept(name, make)


def prepared_rho_hw(case):
    """Each photon has the chance sqrt(visibility) to be among those that interfere."""
    (modes, photons), preparation = case.size, case.setup.experiment.preparation
    unitary, placed = preparation.matrix(), np.repeat(np.arange(modes), preparation.fock)
    inside = unitary.conj().T @ hw.operators(modes).reshape(-1, modes, modes) @ unitary
    alike, values = labs.VISIBILITY**0.5, 0
    for chosen in map(np.array, itertools.product([False, True], repeat=photons)):
        group, others = placed[chosen], placed[~chosen]
        orders = itertools.permutations(group)
        permanent = sum(inside[:, group, list(order)].prod(axis=1) for order in orders)
        weight = alike ** len(group) * (1 - alike) ** len(others)
        weight /= math.prod(map(math.factorial, np.bincount(group)))
        values += weight * permanent * inside[:, others, others].prod(axis=1)
    return hw.reduced_state(values, photons)


def click_detectors(waveguides, specimen):
    """The lab's detector on each output, and a source with its loss but no surplus photons."""
    source = {"transmission": presets.SOURCE["transmission"]}
    return presets.detector_table(waveguides, specimen, merged=False) | {"source": source}


def on_outputs(modes, photons, specimen):
    """A state from outside, on the chip of `on_buckets` with `click_detectors`.

    The truth is the amplitudes (settings, channels, M) for a photon to click, and the detectors.
    """

    def make():
        name = f"calibration-outside-{2 * modes}-{specimen}-clicks"
        detector = click_detectors(2 * modes, specimen)
        lab = with_measured_detectors(outside_lab(modes, specimen), specimen, detector, name)
        program = lab.program(from_outside(modes, photons))
        optics, config = find_optics(program.bench.devices), program.bench.detector.config
        light = np.eye(optics.waveguides)[:, program.wiring.inputs]
        transfers = np.array([optics.transfer(light, (i,)) for i in labs.each_setting(program)])
        channels = channels_of(config.true_buckets())
        seen = config.source.transmission * np.array([each.efficiency for each in channels])
        amplitudes = transfers[:, [each.output for each in channels]] * np.sqrt(seen)[:, None]
        return Case.of(program, (amplitudes, config.true_buckets()))

    return labs.kept(f"outputs-outside-{modes}-{photons}-{specimen}", make)


def laws_of_wave(case, wave):
    """The laws of `on_outputs`. Each photon ends at a channel, or in one of M modes of loss."""
    (modes, photons), (amplitudes, detectors) = case.size, case.truth
    channels = amplitudes.shape[1]
    bits = np.append(1 << np.arange(channels), np.zeros(modes, int))
    masks = np.bitwise_or.reduce(np.meshgrid(*[bits] * photons)).ravel()
    for clicking in amplitudes:
        lost = np.linalg.cholesky(np.eye(modes) - clicking.conj().T @ clicking).conj().T
        whole, moved = np.vstack([clicking, lost]), wave
        for done in range(photons):
            moved = whole @ moved.reshape(len(whole) ** done, modes, -1)
        chances = np.sum(np.abs(moved.reshape(len(masks), -1)) ** 2, axis=1)
        yield with_dark_counts(np.bincount(masks, chances, 1 << channels), detectors)


def click_counts(case, laws, shots, rng):
    counts = []
    for law, events in zip(laws, case.events(shots), strict=True):
        accepted = np.bitwise_count(np.arange(len(law))) == case.size[1]
        drawn = sample(law, accepted, events, 10**17, rng)
        patterns = {int(mask): int(drawn[mask]) for mask in np.flatnonzero(drawn)}
        counts.append(counts_of(patterns, case.setup.buckets, 1.0))
    return counts


def on_perfect_mesh(modes, photons, shots, rng):
    """A run of the compact schedule with a detector on each output, and its true rho_HW.

    The state is prepared by a Haar unitary. Its photons are all identical with the chance
    `labs.VISIBILITY`, and otherwise all distinguishable.
    """
    schedule = build_schedule(from_outside(modes, photons, "compact"))
    columns = unitary_group.rvs(modes, random_state=rng)[:, :photons]
    ports, efficiency = np.arange(2 * modes).reshape(2, -1), rng.uniform(0.6, 0.9, 2 * modes)
    buckets = tuple(
        Bucket.of_channels([Channel(number=c, output=c, efficiency=efficiency[c]) for c in each])
        for each in ports.tolist()
    )
    fired = np.array(list(itertools.combinations(range(2 * modes), photons)))
    masks, alike, records = np.sum(1 << fired, axis=1).tolist(), labs.VISIBILITY, []
    for i, unitary in enumerate(schedule.unitaries()):
        rotation = block_diag(*unitary_group.rvs(modes, size=2, random_state=rng))
        transfer = rotation @ unitary[:, :modes]
        squares = (np.sqrt(efficiency)[:, None] * transfer @ columns)[fired]
        chances = alike * np.abs(permanents(squares)) ** 2
        chances += (1 - alike) * permanents(np.abs(squares) ** 2)
        patterns = dict(zip(masks, rng.multinomial(shots, chances / chances.sum()), strict=True))
        records.append(Record(0, i, bucket_sums(patterns, buckets), patterns, transfer))
    inside = columns.conj().T @ hw.operators(modes).reshape(-1, modes, modes) @ columns
    values = alike * permanents(inside) + (1 - alike) * np.diagonal(inside, 0, 1, 2).prod(axis=1)
    known = Systematics(prepared_modes=columns)
    data = Data.gather(schedule, records, buckets, ports.tolist(), known)
    return data, hw.reduced_state(values, photons)


def permanents(squares):
    rows = range(squares.shape[-1])
    return sum(squares[..., rows, order].prod(axis=-1) for order in itertools.permutations(rows))
