"""A plan for a heater chip that has no calibration, and its forecast of that calibration."""

from pathlib import Path

import numpy as np
import pytest

import labctl
from drivers import LimitError
from labctl import Experiment, InputError
from labctl.bench.bench import build_bench
from labctl.files.settings import Document
from sim_backend import presets
from tests.support.builders import haar, write
from tests.support.shared import with_calibration

PAIR = Experiment(
    modes=2,
    photons=2,
    shots=2000,
    schedule="compact",
    preparation={"fock": [1, 1], "unitary": haar(2, 1).tolist()},
)
# Nothing is opened, so nothing needs to be at these addresses.
HARDWARE = """
[chip]
driver = "heaters"
name = "mine"
modes = 4
settle_s = 1.0
[chip.limits]
max_voltage_v = 8
max_current_ma = 20
max_total_power_mw = 900
max_slew_v_per_s = 1e4
[[heaters]]
driver = "qontrol"
port = "no-such-port"
[detector]
driver = "tdc1"
port = "no-such-port-either"
level = "TTL"
window_ps = 2000
buckets = [{ channels = [1, 2], outputs = [0, 1] }, { channels = [3, 4], outputs = [2, 3] }]
"""
SOURCE = "[source]\ninputs = [0, 1]\n"
LASER = """
[laser_switch]
driver = "dicon"
port = "no-such-switch"
settle_s = {switch_s}
[[meters]]
driver = "n774x"
resource = "TCPIP0::127.0.0.1::9::SOCKET"
ports = [1, 2, 3, 4]
wavelength_nm = 1550
averaging_s = 0.25
[probe]
inputs = [1, 2, 3, 4]
"""


def lab(tables):
    return build_bench(Document("lab", tables), "lab")


def photons_alone(**changes):
    tables = presets.lab("lab", 4, 1, **changes)
    return {key: tables[key] for key in tables if key not in ("laser_switch", "meters", "probe")}


def planned(bench, experiment=PAIR, **options):
    return labctl.plan(experiment, bench, progress=False, **options)


def test_it_stores_nothing_and_the_chip_still_cannot_run():
    bench = lab(presets.lab("lab", 4, 1))
    found = planned(bench)
    assert found.before_calibration and "no calibration yet" in found.remarks[0]
    assert found.largest_power_mw is None and not found.source
    assert bench.chip.model is None and bench.chip.bank.envelope.loads is None
    assert not Path("labctl.db").exists()
    with pytest.raises(InputError, match="no adopted calibration"):
        labctl.run(PAIR, bench, progress=False)


def test_it_sees_nothing_of_the_simulators_truth():
    other = photons_alone(resistance_ohm=300.0, power_2pi_mw=20.0, coupling_rms=0.1)
    other["detector"]["truth"]["efficiency"] = [0.2, 0.9, 0.4, 0.5]
    other["detector"]["source"] |= {"g2": 0.2, "visibility": 0.5}
    first, second = (planned(lab(each), rate_hz=500) for each in (photons_alone(), other))
    assert first.to_json() == second.to_json()


def test_its_phases_are_those_of_clements_for_any_layout():
    ideal = {"chip": {"driver": "sim-mesh"}, "detector": presets.detector_table(4, 1, True)}
    wanted = planned(lab(ideal))
    found = planned(lab(presets.lab("lab", 4, 1, True, "triangular")))
    assert np.allclose(found.theta, wanted.theta) and np.allclose(found.phi, wanted.phi)


def test_it_refuses_what_the_layout_cannot_reach():
    rows = [
        {"step": step, "element": element, "waveguide": guide}
        for step, guide in ((0, 0), (1, 0), (0, 2), (1, 2))
        for element in ("heater", "coupler")
    ]
    with pytest.raises(LimitError) as refusal:
        planned(lab(presets.lab("lab", 4, 1, layout=rows)))
    assert "no calibration yet" in refusal.value.__notes__[0]


def test_it_refuses_what_the_calibration_will_not_have_seen():
    outside = Experiment(modes=2, photons=1, shots=100, state={"random": 1})
    with pytest.raises(ValueError, match="calibrate with the laser"):
        planned(lab(photons_alone()), outside)


def test_a_real_bench_without_a_rate_gets_a_range_of_times(cli):
    write("real.toml", HARDWARE + SOURCE)
    unknown, known = (planned("real.toml", rate_hz=rate).calibration for rate in (None, 1000))
    assert unknown.bench_s is None and unknown.settings == known.settings
    assert unknown.bench_range_s[0] < known.bench_s < unknown.bench_range_s[1]
    write("e.toml", "modes = 2\nphotons = 1\nshots = 10\n[preparation]\nfock = [1, 0]\n")
    arguments = ("plan", "e.toml", "--bench", "real.toml", "--rate", 1000)
    shown = cli(*arguments).out
    assert "(measured), before any calibration" in shown and "--photons 1" in shown
    assert cli(*arguments, "--json").json["calibration"]["lights"] == ["photons"]


def test_the_lasers_time_follows_the_switch():
    found = []
    for switch_s in (0, 2):
        write("real.toml", HARDWARE + LASER.format(switch_s=switch_s))
        found.append(planned("real.toml").calibration)
    # All but the I-V curves, the fringe and the jumps go through four inputs: three moves each.
    rounds = found[0].settings - 31
    assert found[1].bench_s - found[0].bench_s == pytest.approx(rounds * 3 * 2)
    assert found[0].bench_s == pytest.approx(found[0].settings + rounds * 4, rel=0.1)


def test_a_bench_that_calibrate_would_refuse_is_planned_and_told_so():
    write("real.toml", HARDWARE)
    found = planned("real.toml")
    assert found.calibration is None and found.precision and found.precision_floor is None
    assert any("would refuse" in each and "[source] inputs" in each for each in found.remarks)


def test_the_forecast_keeps_to_max_settings():
    found = planned(lab(photons_alone() | {"calibration": {"max_settings": 100}})).calibration
    assert found.settings_range == (150, 150)


@pytest.mark.parametrize(
    "tables",
    [
        presets.outside("laser", 4, 1),
        pytest.param(presets.lab("both", 4, 1), marks=pytest.mark.slow),
        pytest.param(photons_alone(), marks=pytest.mark.slow),
    ],
    ids=["laser", "laser and photons", "each output"],
)
def test_a_calibration_takes_what_was_forecast(tables):
    bench = lab(tables)
    before = planned(bench)
    with_calibration(bench)
    made, forecast = labctl.load_calibration("last"), before.calibration
    shortest_s, longest_s = forecast.bench_range_s
    assert 0.9 * shortest_s < made.bench_s < 1.1 * longest_s
    assert 0.4 < made.bench_s / forecast.bench_s < 1.5
    assert 0.5 < made.settings / forecast.settings < 1.2
    assert 0.5 < made.readings / forecast.readings < 1.2
    after = planned(bench)
    assert not after.before_calibration and after.calibration is None
    assert before.duration_s == pytest.approx(after.duration_s, rel=0.1)
    # The source is only assumed, and the real chip's settings differ within the buckets.
    assert 0.5 < before.precision / after.precision < 2


@pytest.mark.parametrize("laser", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_so_does_a_processors(laser):
    bench = lab(presets.vendor("processor", 4, 1, laser=laser))
    forecast = planned(bench).calibration
    with_calibration(bench)
    made = labctl.load_calibration("last")
    assert made.settings == pytest.approx(forecast.settings, abs=3)
    assert made.bench_s == pytest.approx(forecast.bench_s, rel=0.3)
    assert planned(bench).calibration is None
