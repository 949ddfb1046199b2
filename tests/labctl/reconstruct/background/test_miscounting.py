import json
from dataclasses import replace

import numpy as np
import pytest

import labctl
from labctl.api.shared import open_calibrations
from labctl.bench.bench import build_bench
from labctl.errors import InputError
from labctl.files.settings import Document
from labctl.physics.detection import Bucket
from labctl.reconstruct import Data, Options, reconstruct
from labctl.reconstruct.counts.systematics import Systematics
from sim_backend.presets import lab
from tests.support.builders import experiment, write
from tests.support.miscounting import banded, miscounted, random_readout

ESTIMATORS = ["counts-mle", "visible-mle", "fock-mle", "parity-mle", "linear"]
USUAL = [Bucket(readout=banded())] * 2


def analysed(data, estimator=None):
    return reconstruct(data, estimator, None, Options(samples=200))


def error_of(result, wanted):
    return np.abs(result.rho_hw - wanted.target().rho_hw()).max()


def rms(values):
    return np.sqrt(np.mean(np.abs(values) ** 2))


def only(data, keep):
    """`data` with the events whose number of photons `keep` accepts."""
    records = [
        r._replace(histogram={o: n for o, n in r.histogram.items() if keep(sum(o))})
        for r in data.records
    ]
    return Data.gather(data.schedule, records, data.buckets)


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("seed", range(2))
def test_every_estimator_is_exact_for_any_readout_and_an_unstated_loss(estimator, seed):
    rng = np.random.default_rng(seed)
    buckets = [
        Bucket(efficiency=0.9, dark_counts=0.01, readout=random_readout(rng, 7)),
        Bucket(efficiency=0.6, dark_counts=0.02 * seed, readout=random_readout(rng, 5)),
    ]
    wanted, data = miscounted(buckets)
    result = analysed(data, estimator)
    assert error_of(result, wanted) < 1e-4 and not result.warnings
    ignored = [bucket.with_readout_of(Bucket()) for bucket in buckets]
    assert error_of(analysed(replace(data, buckets=tuple(ignored)), estimator), wanted) > 0.02


@pytest.mark.parametrize(
    ("buckets", "more"),
    [
        ([Bucket(readout=banded(rows=3))] * 2, {}),
        ([Bucket(readout=banded()), Bucket(efficiency=0.5)], {}),
        ([Bucket(readout=Bucket(detectors=3).response(5)[:4])] * 2, {}),
        ([Bucket(readout=banded(rows=4))] * 3, {"name": "direct"}),
        (USUAL, {"size": (4, 3), "name": "compact"}),
        (USUAL, {"transmission": 0.05}),
    ],
    ids=["two or more", "one bucket", "pixels", "direct", "three photons", "most events false"],
)
def test_the_correction_holds_for_other_detectors_and_schedules(buckets, more):
    wanted, data = miscounted(buckets, **more)
    result = analysed(data)
    assert error_of(result, wanted) < 1e-4 and not result.warnings


def test_a_top_reading_under_the_photon_number_is_named_where_it_leaves_the_state_open():
    _, data = miscounted([Bucket(readout=banded(rows=2))] * 2)
    with pytest.raises(InputError, match="top reading under 2"):
        analysed(data)


@pytest.mark.parametrize("estimator", ESTIMATORS[:2])
def test_the_budget_has_what_each_wrong_entry_would_do(estimator):
    std, photons = 0.0005, 2
    stated = [Bucket(readout=banded(), readout_std=std)] * 2
    wanted, data = miscounted(stated, shots=2000)
    squares = 0
    for b, n, step in np.ndindex(2, photons + 1, 2):
        if (k := n - 1 + 2 * step) >= 0:
            wrong = banded()
            wrong[[k, n], n] += [10 * std, -10 * std]
            true = [Bucket(readout=wrong) if each == b else USUAL[0] for each in (0, 1)]
            result = analysed(miscounted(true, USUAL)[1], "counts-mle")
            squares += np.abs((result.rho_hw - wanted.target().rho_hw()) / 10) ** 2
    found = analysed(data, estimator).error_budget["readout"]
    assert rms(found) == pytest.approx(rms(np.sqrt(squares)), rel=0.1)


def test_the_states_prior_does_not_pull_an_uncertain_readout():
    found = []
    for std in (None, 0.005):
        wanted, data = miscounted([Bucket(readout=banded(), readout_std=std)] * 2, white=0.0)
        found.append(analysed(data, "visible-mle"))
    assert error_of(found[1], wanted) < 1e-4 and found[1].fit.chi2 < found[0].fit.chi2 + 0.05


@pytest.mark.parametrize("estimator", ESTIMATORS[:3])
@pytest.mark.parametrize(("sigmas", "is_good"), [(1, True), (15, False)])
def test_a_readout_is_warned_of_only_beyond_its_errors(estimator, sigmas, is_good):
    std = 0.003
    true = [Bucket(readout=banded(0.08 + std)), Bucket(readout=banded(0.08, 0.02 + sigmas * std))]
    wanted, data = miscounted(true, [Bucket(readout=banded(), readout_std=std)] * 2, white=0.0)
    result = analysed(data, estimator)
    assert (not result.warnings) == is_good
    assert not is_good or error_of(result, wanted) < 2.5 * np.abs(result.rho_hw_std).max()


def test_a_readout_without_errors_is_said_to_be_taken_as_exact():
    result = analysed(miscounted(USUAL)[1])
    assert "readout" not in result.error_budget and "give `readout_std`" in result.notes[0]
    assert any("were read too high" in note for note in result.notes)


def test_surplus_photons_are_measured_and_taken_out_behind_a_readout():
    found = []
    for buckets in (USUAL, [Bucket()] * 2):
        wanted, data = miscounted(buckets, stray=0.01)
        result = analysed(replace(data, systematics=Systematics(source_kind="dot")))
        assert error_of(result, wanted) < 0.1 * error_of(result.raw, wanted) and not result.warnings
        found.append(result.source.g2)
    assert found == pytest.approx([0.02, 0.02], rel=0.05)


@pytest.mark.parametrize("kind", [None, "dot"])
@pytest.mark.parametrize("stated", [None, banded(too_many=0.015)], ids=["none", "too low"])
def test_readings_of_too_many_are_told_from_surplus_photons(stated, kind):
    _, data = miscounted(USUAL, [Bucket(readout=stated)] * 2)
    result = analysed(replace(data, systematics=Systematics(source_kind=kind)))
    warnings = result.warnings
    assert result.source.g2 is None
    assert any(each.startswith("Miscounting: a bucket reads one too many") for each in warnings)
    assert not any(each.startswith("Surplus") for each in warnings)


@pytest.mark.parametrize(
    ("shots", "said"), [(1e6, "Surplus photons:"), (500, "Surplus photons, or miscounting:")]
)
def test_surplus_photons_are_not_called_miscounting(shots, said):
    (warning,) = analysed(miscounted(USUAL, stray=0.06, shots=shots)[1]).warnings
    assert warning.startswith(said)


def test_a_readout_that_overstates_the_miscounts_is_found_out():
    wanted, data = miscounted([Bucket(readout=banded(too_many=0.015))] * 2, USUAL)
    result = analysed(data)
    assert any("matrices predict" in warning for warning in result.warnings)
    assert error_of(result, wanted) < 3 * np.abs(result.rho_hw_std).max()


def test_a_table_without_its_short_events_is_warned_of():
    (warning, *_) = analysed(only(miscounted(USUAL)[1], lambda n: n == 2)).warnings
    assert warning.startswith("Miscounting") and "Keep every outcome" in warning


def test_a_table_without_its_over_events_is_still_corrected():
    wanted, data = miscounted(USUAL)
    result = analysed(only(data, lambda n: n <= 2))
    assert error_of(result, wanted) < 1e-4 and rms(result.rho_hw_std) < 0.002
    assert not result.warnings and "surplus photons" in result.notes[0]


def bench_file(keys, efficiency=0.3):
    bucket = f"[[detector.buckets]]\nefficiency = {efficiency}\n{keys}\n"
    tables = '[chip]\ndriver = "sim-mesh"\n[detector]\ndriver = "sim-buckets"\n'
    return write("bench.toml", tables + 2 * bucket)


@pytest.mark.parametrize("transmission", [0.1, 0.5])
def test_a_pair_source_shows_its_pair_probability_at_any_loss(transmission):
    bench = bench_file(f"readout = {json.dumps(banded().tolist())}", efficiency=1.0)
    source = f'kind = "pair"\npair_probability = 0.01\ntransmission = {transmission}'
    write(bench, f'{bench.read_text()}[detector.source]\n{source}\n[source]\nkind = "pair"')
    wanted = labctl.Experiment(modes=3, photons=2, shots=10**7, state={"fock": [1, 1, 0]})
    result = labctl.run(wanted, bench=bench, seed=1)
    assert result.source.pair_probability == pytest.approx(0.01, rel=0.1)


def test_a_plan_forecasts_the_run_with_its_readout():
    wanted = experiment(white=0.3, shots=20_000)
    perfect = labctl.plan(wanted, bench_file(""))
    bench = bench_file(f"readout = {json.dumps(banded().tolist())}\nreadout_std = 0.004")
    plan, result = labctl.plan(wanted, bench), labctl.run(wanted, bench=bench, seed=1)
    assert plan.precision == pytest.approx(rms(result.rho_hw_std), rel=0.1)
    assert plan.precision > 1.3 * perfect.precision
    assert plan.error_budget["readout"] == pytest.approx(
        rms(result.error_budget["readout"]), rel=0.15
    )
    assert np.array_equal(labctl.analyze("last").buckets[1].readout, banded())


@pytest.mark.slow
def test_a_calibration_with_photons_uses_the_readout():
    tables = lab("lab", 4, specimen=0, merged=True)
    tables["detector"] = {
        "driver": "sim-buckets",
        "buckets": [{"readout": banded().tolist()}] * 2,
        "truth": {"efficiency": [0.9, 0.75]},
        "source": tables["detector"]["source"] | {"transmission": 0.6},
    }
    bench = build_bench(Document("lab", tables), "lab")
    assert labctl.calibrate(bench, light="photons", seed=1, progress=False).active
    with open_calibrations(None) as stored:
        calibration = stored.active("lab")
    assert calibration.visibility == pytest.approx(0.9, abs=0.02)
    # Without the readout, these are 0.02 and 0.
    assert max(calibration.detector.dark_counts) < 1e-3
    assert calibration.detector.source.surplus == pytest.approx(0.01, rel=0.3)
