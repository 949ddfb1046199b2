"""Calibration by a lab that has only its photon source and its detectors."""

import re
import shutil
from pathlib import Path

import numpy as np
import pytest

import labctl
from drivers import BenchError, ConfigError
from drivers.detection import channels_of
from labctl import Experiment
from labctl.bench.bench import build_bench
from labctl.display.text.words import toml_lines
from labctl.files.settings import Document
from sim_backend.presets import lab
from tests.support.builders import experiment, haar, write
from tests.support.lab import photon_pair, pulls, true_rho_hw

UNITARY = haar(3, 2)
PREPARED = Experiment(modes=3, photons=2, shots=5000, preparation=photon_pair(UNITARY))
QUICK = {"target_error": 0.004}


def tables_of(modes=6, merged=True, **chip):
    tables = lab("chip", modes, 0, merged) | {"calibration": QUICK}
    tables["heaters"][0]["chip"] |= chip
    return {
        name: t for name, t in tables.items() if name not in ("laser_switch", "meters", "probe")
    }


def bench_of(tables):
    return build_bench(Document("chip", tables), "chip")


def assert_measures(bench):
    result = labctl.run(PREPARED, bench, seed=1)
    assert np.abs(pulls(result, true_rho_hw(UNITARY, 0.9))).max() < 4
    assert np.abs(result.rho_hw_std).max() < 0.02 and not result.warnings


@pytest.mark.slow
def test_two_buckets_go_from_an_unknown_chip_to_a_state_and_follow_its_drift(cli):
    write("bench.toml", "\n".join(toml_lines(tables_of(drift_rad_per_hour=1e-4))))
    said = cli("calibrate", "--bench", "bench.toml", "--seed", 1).out
    assert said.index("expected error of rho_HW") < said.index("validation") < said.index("Adopted")
    assert "light from the inputs [2, 3, 4, 5]" in said
    made = labctl.load_calibration()
    assert made.settings <= 1500 and made.expected_error < 0.005 and not made.problems
    assert made.visibility == pytest.approx(0.9, abs=0.015)
    assert made.model.ground_ohm == pytest.approx(2, rel=0.02)
    true = np.array(tables_of()["detector"]["truth"]["efficiency"])
    for bucket in np.split([c.efficiency for c in channels_of(made.detector.buckets)] / true, 2):
        assert bucket == pytest.approx(bucket.mean(), rel=0.02)
    assert [f.heater for f in made.fringes] == np.flatnonzero(made.model.live).tolist()
    assert cli("calibration", "report", "last", "--out", "chip.html").status == 0
    assert_measures("bench.toml")

    for tables, wanted, cause in (
        (tables_of(), experiment(shots=2000), "state from outside"),
        (tables_of() | {"source": {"inputs": [0, 2]}}, PREPARED, r"light from \[2\] is unknown"),
    ):
        with pytest.raises(ConfigError, match=cause):
            labctl.run(wanted, bench_of(tables))
    with pytest.raises(ConfigError, match=r"light in \[0\] is unknown"):
        labctl.calibrate(bench_of(tables_of(merged=False)), drift=True)

    aged = bench_of(tables_of(drift_rad_per_hour=1e-4, age_hours=1500))
    assert labctl.calibrate(aged, drift=True, seed=2).active
    assert labctl.load_calibration().settings < 100
    assert_measures(aged)


def test_a_stopped_calibration_resumes_and_a_refit_gives_the_same(monkeypatch, cli):
    bench, calls = bench_of(tables_of(modes=4, merged=False)), []
    count = bench.detector.count

    def counting(exposure):
        calls.append(1)
        if len(calls) == 190:
            raise KeyboardInterrupt
        return count(exposure)

    monkeypatch.setattr(bench.detector, "count", counting)
    with pytest.raises(KeyboardInterrupt):
        labctl.calibrate(bench, seed=1)
    assert not bench.chip.bank.powered()
    assert labctl.calibrate(bench, resume=True).active
    assert len(calls) <= labctl.load_calibration().readings
    shutil.move("labctl.db", Path("laptop.db"))
    labctl.refit_calibration(db="laptop.db")
    apart = cli("calibration", "compare", 1, 2, "--json", "--db", "laptop.db").json
    assert apart["offset_rad"]["largest"] < 1e-6


def test_a_heater_that_moves_no_phase_is_the_only_problem_and_the_detectors_are_measured():
    bench = bench_of(tables_of(merged=False, dead_heaters=[13], dead_as="cold"))
    (problem,) = labctl.calibrate(bench, seed=1).problems
    assert problem.startswith("Channel 13,") and "makes no fringe" in problem
    labctl.adopt_calibration(1, force=True)
    assert_measures(bench)


def test_photons_refine_what_a_laser_of_another_wavelength_saw():
    bench = bench_of(lab("chip", 4, 0) | {"calibration": QUICK})
    labctl.calibrate(bench, detectors=False, seed=1)
    assert labctl.calibrate(bench, refine=True, seed=1).active
    laser, refined = labctl.load_calibration(1), labctl.load_calibration(2)
    assert (refined.method, refined.photon_inputs, refined.model.sight) == ("refine", [0, 1], None)
    shift = refined.model.coupler_rad - laser.model.coupler_rad
    assert shift.mean() == pytest.approx(0.03, abs=0.005)


@pytest.mark.parametrize("veto_ps", [0, pytest.param(2_600_000, marks=pytest.mark.slow)])
def test_dead_time_is_reported_unless_it_is_vetoed_and_is_not_taken_for_the_wiring(veto_ps):
    tables = lab("chip", 4, 0) | {"calibration": QUICK}
    tables["detector"] |= {"driver": "sim-tags", "gate_s": 0.01, "dead_time_ps": veto_ps}
    # The two pulses after a click are lost.
    tables["detector"]["truth"]["dead_time_ps"] = 2_500_000
    tables["detector"]["source"]["transmission"] = 1.0
    bench = bench_of(tables)
    found = labctl.calibrate(bench, seed=1)
    assert found.active and labctl.load_calibration().detector is not None
    if veto_ps:
        assert not found.problems
        return
    (problem,) = found.problems
    blind_ns = re.match(r"Dead time: .* about (\d+) ns .* `dead_time_ps`", problem)[1]
    assert int(blind_ns) == pytest.approx(2000, rel=0.15)
    pair = Experiment(
        modes=2, photons=2, shots=500, schedule="indistinguishability", preparation={"fock": [1, 1]}
    )
    assert problem in labctl.run(pair, bench, seed=1).warnings


@pytest.mark.slow
def test_a_time_tagger_gets_its_delays_before_anything_is_counted():
    tables = tables_of(modes=4, merged=False)
    cables_ps = [0, 3100, -2400, 7300]
    tables["detector"] |= {"driver": "sim-tags", "gate_s": 0.01}
    tables["detector"]["truth"]["cables_ps"] = cables_ps
    tables["detector"]["source"]["transmission"] = 0.6
    tables["chip"]["settle_s"] = 0.1
    tables["heaters"][0]["chip"] |= {"thermal_time_s": 0.004, "tail_time_s": 0.04}
    tables["calibration"] = {"target_error": 0.02, "pass_error": 0.02, "events": 500}
    assert labctl.calibrate(bench_of(tables), seed=1).active
    made = labctl.load_calibration()
    assert np.ptp(np.add(cables_ps, list(made.detector.delays_ps.values()))) < 200
    assert made.visibility == pytest.approx(0.9, abs=0.04)


@pytest.mark.parametrize(
    ("change", "options", "cause"),
    [
        ({"source": {}}, {}, r"\[source\] inputs"),
        ({}, {"detectors": False}, "needs the detectors"),
        ({}, {"light": "laser"}, r"\[laser_switch\]"),
        ({}, {"light": "sun"}, "must be"),
        ({}, {"refine": True}, "no calibration to refresh"),
    ],
)
def test_what_cannot_work_is_refused_before_anything_moves(change, options, cause):
    bench = bench_of(tables_of() | change)
    with pytest.raises((ConfigError, labctl.InputError), match=cause):
        labctl.calibrate(bench, **options)
    assert bench.devices["heaters.1"].now() == 0


def test_a_dark_source_is_named():
    tables = tables_of(modes=4)
    tables["detector"]["source"]["transmission"] = 1e-9
    with pytest.raises(BenchError, match="check the source"):
        labctl.calibrate(bench_of(tables), seed=1)
