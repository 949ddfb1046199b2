"""What a scan gives, against closed forms and the simulator's truth."""

import numpy as np
import pytest

import labctl
from labctl.bench.bench import build_bench, load_bench
from labctl.files.settings import Document
from sim_backend.presets import preset
from tests.support.builders import haar, permanent
from tests.support.scans import SPLITTER, assert_near, dip, figures, fringe
from tests.support.shared import with_calibration

DOT = {"kind": "dot", "g2": 0.1, "visibility": 0.9, "transmission": 0.2}


def bench_with(source, buckets=({}, {}), **tables):
    detector = {"driver": "sim-buckets", "source": source, "buckets": list(buckets)}
    tables = preset("ideal") | {"detector": detector} | tables
    if "kind" in source:
        tables["source"] = {"kind": source["kind"]}
    return build_bench(Document("bench", tables), "bench")


def rate_of(result, name):
    (rate,) = (each for each in result.rates if each.name == name)
    return rate.hz, rate.std


def test_a_dip_on_a_calibrated_lab_is_corrected_with_the_calibrations_surplus():
    bench = load_bench(with_calibration("sim:lab"))
    result = labctl.run(dip(exposure_s=30), bench, seed=1)
    found, stage, fit = figures(result), bench.actuator("delay"), result.scan.curves[0].fit
    assert_near(found["visibility"], 0.9)
    assert_near(found["centre"], stage.true_centre)
    assert_near(found["width"], stage.true_fwhm)
    assert fit.raw_visibility < 0.9 - 8 * found["visibility"][1]
    assert fit.ideal_visibility > 0.995 and (fit.shape, fit.model) == ("gaussian", "dip")
    assert result.fit.good and not result.warnings
    assert "the calibration measured" in " ".join(result.notes)


def test_light_that_leaks_to_a_third_detector_does_not_pass_for_a_measure_of_the_surplus():
    """At the bottom of a deep dip, a large share of the few events is of such light."""
    tables = preset("lab")
    tables["detector"]["source"] |= {"visibility": 1.0, "g2": 0.001}
    bench = build_bench(Document("bench", tables), "bench")
    with_calibration("sim:lab")
    centre = bench.actuator("delay").true_centre
    result = labctl.run(dip(centre + np.linspace(-4, 4, 17), exposure_s=1), bench, seed=1)
    assert "The light falls on too few detectors" in result.notes[0]
    assert figures(result)["visibility"][1] < 0.01


def test_rates_undo_the_efficiencies_and_an_unequal_splitter_shows_in_the_ideal_visibility():
    splitter = np.sqrt([[0.3, 0.7], [0.7, 0.3]]) * [[1, 1], [1, -1]]
    bench = bench_with({"visibility": 0.8}, [{"efficiency": 0.9}, {"efficiency": 0.4}])
    result = labctl.run(
        dip(np.linspace(-6, 6, 25), unitaries=[splitter], exposure_s=0.1), bench, seed=1
    )
    ideal = 2 * 0.3 * 0.7 / (0.3**2 + 0.7**2)
    assert result.scan.curves[0].fit.ideal_visibility == pytest.approx(ideal)
    assert_near(figures(result)["visibility"], 0.8 * ideal)
    assert_near(figures(result)["baseline"], 1e6 * (0.3**2 + 0.7**2))
    for name in ("2,0", "0,2"):
        assert_near(rate_of(result.scan.points[0], name), 1e6 * 0.3 * 0.7)
    assert {curve.fit.model for curve in result.scan.curves[1:]} == {"peak"}
    assert result.fit.good


def test_the_points_share_one_surplus_unless_the_knob_changes_the_source():
    result = labctl.run(dip(exposure_s=0.2), bench_with(DOT), seed=1)
    assert len({round(point.source.false_share_std, 3) for point in result.scan.points}) <= 2
    assert "one figure of the surplus" in " ".join(result.notes)
    assert_near(figures(result)["visibility"], 0.9)
    assert result.scan.curves[0].fit.raw_visibility < 0.8

    bench = bench_with(DOT, actuators={"filter": {"driver": "sim-attenuator"}})
    result = labctl.run(dip(np.linspace(0.3, 1, 8), "filter", exposure_s=1), bench, seed=1)
    assert "one figure of the surplus" not in " ".join(result.notes)
    assert result.scan.curves[0].fit is None
    for point in result.scan.points:
        assert_near(rate_of(point, "1,1"), 1e6 * (0.2 * point.value) ** 2 * (1 - 0.9) / 2)


def test_a_two_photon_fringe_shows_on_two_click_detectors():
    """Every event that they accept is 1,1, so its share is 1 at any phase."""
    bench = bench_with({"visibility": 0.9}, [{"detectors": 1}, {"detectors": 1}])
    result = labctl.run(fringe(), bench, seed=1)
    assert {tuple(p.click_patterns.unitaries[0].measured) for p in result.scan.points} == {(1.0,)}
    found = figures(result)
    assert found["period"] == (pytest.approx(np.pi), 0)
    assert_near(found["visibility"], (1 + 0.9) / (3 - 0.9))
    assert_near(found["maximum"], np.pi)


def test_the_rates_of_a_phase_scan_are_those_of_permanents():
    before, after = haar(3, 1), haar(3, 2)
    wanted = fringe(
        [0.3, 1.1, 2.9],
        modes=3,
        photons=3,
        unitaries=[np.eye(3), after],
        preparation={"fock": [1, 1, 1], "unitary": before},
        scan={"phase_mode": [0, 2], "values": [0.3, 1.1, 2.9]},
    )
    result = labctl.run(wanted, bench_with({}, [{}, {}, {}]), seed=1)
    for point in result.scan.points:
        whole = after @ np.diag(np.exp(1j * point.value * np.array([1, 0, 1]))) @ before
        (rate,) = (r for r in point.rates if (r.unitary, r.name) == (1, "1,1,1"))
        assert_near((rate.hz, rate.std), 1e6 * abs(permanent(whole)) ** 2)


@pytest.mark.parametrize("schedule", ["compact", "certify"])
def test_a_phase_moves_the_target_unless_the_settings_are_made_for_it(schedule):
    preparation = {"fock": [1, 0, 0], "unitary": np.fft.fft(np.eye(3)) / np.sqrt(3)}
    scan = {"phase_mode": 1, "values": [1.0, 2.5]}
    wanted = labctl.Experiment(
        modes=3, photons=1, shots=5000, schedule=schedule, preparation=preparation, scan=scan
    )
    for point in labctl.run(wanted, seed=1).scan.points:
        if schedule == "compact":
            assert point.fidelity > 0.99
            assert np.angle(point.rho_hw[1, 0]) == pytest.approx(point.value, abs=0.05)
        else:
            overlap = abs(2 + np.exp(1j * point.value)) ** 2 / 9
            assert_near((point.state_fidelity, point.state_fidelity_std), overlap)


def test_the_indistinguishability_has_a_peak_and_each_point_a_budget():
    bench = bench_with({"visibility": 0.9})
    wanted = dip(schedule="indistinguishability", unitaries=None, shots=5000)
    result = labctl.run(wanted, bench, seed=1)
    curve, found = result.scan.curves[0], figures(result)
    assert (curve.name, curve.fit.model) == ("indistinguishability", "peak")
    assert "visibility" not in found
    assert_near(found["at_centre"], 0.9)
    assert_near(found["baseline"], 0)
    assert_near(found["centre"], bench.actuator("delay").true_centre)
    assert all(point.error_budget and point.rates for point in result.scan.points)


def test_a_dip_that_was_asked_for_and_is_not_there_is_a_warning():
    result = labctl.run(dip(np.linspace(6, 9, 9), scan={"fit": "dip"}), seed=1)
    assert all(curve.fit is None for curve in result.scan.curves)
    assert "No dip is fitted" in result.warnings[0]


def test_points_that_no_visibility_explains_make_the_scan_a_bad_fit():
    chip = {"driver": "sim-mesh", "theta_noise_rad": 0.4}
    wanted = dip(unitaries=[np.eye(2), SPLITTER])
    result = labctl.run(wanted, bench_with({}, chip=chip), seed=1)
    assert not result.fit.good
    assert sum("Bad fit" in warning for warning in result.warnings) <= 2
    assert "Bad fit" in " ".join(result.warnings)


def test_an_expectation_has_a_curve_for_each_part_that_is_not_zero_by_construction():
    swap = [[0, 1], [1, 0]]
    result = labctl.run(dip(schedule="expectation", unitary=swap, unitaries=None), seed=1)
    assert [curve.name for curve in result.scan.curves] == ["Re <U>", "rate of all events"]
    assert_near(figures(result)["at_centre"], 1)
