"""States too large for all their coordinates. The counts come from permanents."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy.linalg import expm

import labctl
from labctl import Experiment, InputError
from labctl.api.shared import open_store
from labctl.experiment import build_schedule
from labctl.physics import hw
from labctl.physics.detection import Bucket, effects_of
from labctl.reconstruct import Data, Options, reconstruct
from labctl.reconstruct.counts.levels import Record
from labctl.reconstruct.counts.systematics import Systematics
from labctl.reconstruct.fitting import visible_rows
from sim_backend.presets import declared_buckets
from tests.support.builders import haar, sql, write
from tests.support.hidden import Light, gaussian, overlapping
from tests.support.lab import pulls

BUCKETS = Bucket(efficiency=0.9), Bucket(efficiency=0.7)


def light_of(kind, modes, photons):
    each, alike = np.eye(modes), np.eye(3)[[0] * photons]
    placed = {
        "Fock": [range(photons)],
        "cyclic": [np.arange(shift, shift + photons) % modes for shift in range(modes)],
        "bunched": [[mode] * photons for mode in range(modes)],
        "NOON": [[0] * photons, [2] * photons],
    }
    if kind not in placed:
        return Light.random(np.random.default_rng(0), modes, photons)
    terms = [Light.fed(each[:, list(x)], alike).photons[0] for x in placed[kind]]
    return Light(np.exp(1j * np.arange(len(terms)) ** 2), np.array(terms))


def truth_of(light, modes, photons):
    return hw.reduced_state(light.expectation(hw.operators(modes)).ravel(), photons)


@cache
def flawed_chip(modes, photons, name):
    """A schedule that undoes unequal inputs, and matrices that each miss it by about 0.03."""
    rng = np.random.default_rng(modes)
    passed = 10 ** (rng.normal(0, 0.1, modes))
    wanted = Experiment(modes=modes, photons=photons, schedule=name)
    schedule = build_schedule(wanted, 0, passed / passed.mean())
    noise = gaussian(rng, len(schedule), 2 * modes, 2 * modes) * 0.01 / np.sqrt(modes)
    flaws = np.array([expm(x - x.conj().T) for x in noise])
    return schedule, 0.6 * flaws @ schedule.transfers()


def run_of(light, modes, photons, name="standard", shots=20_000, systematics=None):
    schedule, transfers = flawed_chip(modes, photons, name)
    to_a, to_b = np.moveaxis(effects_of(transfers, schedule.ports), 1, 0)[:, :, None]
    z = np.exp(2j * np.pi * np.arange(photons + 1) / (photons + 1))[:, None, None]
    chances = np.maximum(np.fft.fft(light.expectation(0.9 * to_a + 0.7 * z * to_b)).real, 0)
    counts = np.random.default_rng(1).multinomial(shots, chances / chances.sum(1, keepdims=True))
    outcomes = list(map(tuple, schedule.outcomes.tolist()))
    records = [
        Record(0, i, dict(zip(outcomes, row, strict=True)), transfer=transfer)
        for i, (row, transfer) in enumerate(zip(counts.tolist(), transfers, strict=True))
    ]
    return Data.gather(schedule, records, BUCKETS, None, systematics)


def analysed(data, estimator=None, **options):
    return reconstruct(data, estimator, None, Options(samples=200, **options))


def assert_covered(result, truth, least=0.84):
    found = np.abs(pulls(result, truth))
    assert result.estimator == "visible-mle" and result.converged and not result.warnings
    assert np.mean(found < 1.96) >= least and found.max() < 4


@pytest.mark.parametrize("kind", ["Fock", "cyclic", "bunched", "NOON", "partly distinguishable"])
def test_four_photons_on_two_buckets_are_seen_through_the_chips_flaws(kind):
    light = light_of(kind, 5, 4)
    data, truth = run_of(light, 5, 4, shots=10**6), truth_of(light, 5, 4)
    assert_covered(analysed(data), truth)
    assert not analysed(data, "counts-mle").fit.good


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["Fock", "NOON"])
def test_a_structured_state_of_many_modes_is_not_pulled_towards_the_mixed_one(kind):
    light = light_of(kind, 11, 3)
    result, truth = analysed(run_of(light, 11, 3, "compact")), truth_of(light, 11, 3)
    assert_covered(result, truth, 0.9)
    lower, upper = result.purity_interval
    assert lower <= np.sum(np.abs(truth) ** 2) <= upper + 1e-9


def test_a_basis_without_room_for_every_outcome_counts_the_rest_as_noise(monkeypatch):
    light = light_of("NOON", 5, 4)
    data = run_of(light, 5, 4, shots=10**6)
    whole = analysed(data)
    monkeypatch.setattr(visible_rows, "MAX_PARAMETERS", 300)
    cut = analysed(data)
    assert_covered(cut, truth_of(light, 5, 4))
    assert 0.9 < np.linalg.norm(cut.rho_hw_std) / np.linalg.norm(whole.rho_hw_std) < 2


def test_an_uncertain_plane_turns_the_coherence_of_a_noon_state():
    """Phases of rms s on two inputs turn it by N s sqrt(2), and its size is 1 / 2."""
    light, plane = light_of("NOON", 5, 4), Systematics(plane={"input_phases": 0.01})
    result = analysed(run_of(light, 5, 4, shots=10**7, systematics=plane))
    largest = np.abs(result.error_budget["input_phases"]).max()
    assert largest == pytest.approx(4 * 0.01 * np.sqrt(2) / 2, rel=0.25)


@pytest.mark.parametrize(
    ("factor", "cause"), [(0.98, None), (0.8, "efficiency"), (0.2, "efficiency")]
)
def test_a_changed_efficiency_is_fitted_or_named(factor, cause):
    light = light_of("cyclic", 5, 4)
    stated = BUCKETS[0], Bucket(efficiency=0.7 * factor)
    result = analysed(replace(run_of(light, 5, 4), buckets=stated))
    assert result.fit.cause == cause
    assert cause or np.abs(pulls(result, truth_of(light, 5, 4))).max() < 4


def test_an_analysis_reports_its_stages_and_ends_when_that_raises():
    data, stages = run_of(light_of("Fock", 5, 4), 5, 4), []
    analysed(data, progress=lambda stage, done, total: stages.append(stage))
    assert {"modelling the counts", "fitting the state", "fitting the bench"} <= set(stages)

    def stop(stage, done, total):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        analysed(data, progress=stop)


def per_output_bench(modes, visibility=0.8):
    buckets = ", ".join(
        f"{{channels = {each['channels']}, outputs = {each['outputs']}}}"
        for each in declared_buckets(2 * modes, merged=False)
    )
    text = f'[chip]\ndriver = "sim-mesh"\n[detector]\ndriver = "sim-clicks"\nbuckets = [{buckets}]'
    return write("b.toml", f"{text}\nsource.visibility = {visibility}")


def three_photons(modes, table):
    unitary = haar(modes, 4)
    state = {"fock": [1, 1, 1] + [0] * (modes - 3), "unitary": unitary.tolist()}
    wanted = Experiment(modes=modes, photons=3, shots=5000, schedule="compact", **{table: state})
    return wanted, truth_of(Light.fed(unitary[:, :3], overlapping(3, 0.8)), modes, 3)


def test_a_prepared_state_on_fourteen_detectors_is_measured_as_planned():
    (wanted, truth), bench = three_photons(7, "preparation"), per_output_bench(7)
    result = labctl.run(wanted, bench, seed=0)
    assert_covered(result, truth, 0.88)
    assert "mixture of Fock states" in " ".join(result.notes)
    # Without a calibration, a plan takes the photons as identical.
    bench = per_output_bench(7, visibility=1)
    bar = np.sqrt(np.mean(np.abs(labctl.run(wanted, bench, seed=0).rho_hw_std) ** 2))
    assert labctl.plan(wanted, bench).precision == pytest.approx(bar, rel=0.15)


def test_light_that_is_not_the_prepared_state_gives_a_bad_fit():
    labctl.run(three_photons(5, "state")[0], per_output_bench(5), seed=0, estimator="linear")
    with open_store("labctl.db") as store:
        data = store.load("last").data()
    claimed = replace(data.systematics, prepared_modes=haar(5, 5)[:, :3], fed_modes=None)
    assert not analysed(replace(data, systematics=claimed)).fit.good


def test_a_run_that_no_estimator_can_analyse_is_refused_unless_one_is_named():
    (wanted, truth), bench = three_photons(7, "state"), per_output_bench(7)
    for command in (labctl.plan, labctl.run):
        with pytest.raises(
            InputError, match=r"could not analyse this run correctly.*\[preparation\]"
        ):
            command(wanted, bench)
    labctl.run(wanted, bench, seed=0, estimator="linear")
    assert sql("labctl.db", "SELECT count(*) FROM runs") == [(1,)]
    stored = labctl.analyze()
    assert stored.warnings[0].startswith("Do not quote this result")
    assert np.abs(pulls(stored, truth)).max() < 3
    with pytest.raises(InputError, match="20,825 parameters"):
        labctl.analyze(estimator="visible-mle")
