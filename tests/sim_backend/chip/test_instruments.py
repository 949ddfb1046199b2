import numpy as np
import pytest

import labctl
from calibration.mesh.named import named_layout
from drivers import ConfigError
from labctl.bench.bench import build_bench, rebuilt
from labctl.files.settings import Document
from sim_backend.chip.specimen import PLAIN
from sim_backend.presets import lab, outside, realistic
from tests.support.layouts import irregular, multiplied_out, rows_of, with_scattered_channels


def bench_of(tables):
    return build_bench(Document("test", tables), "test")


@pytest.mark.parametrize("preset", [realistic, lab, outside])
def test_a_preset_gives_its_layout_to_the_chip_and_the_specimen(preset):
    for given, heaters in (("symmetric", 34), (rows_of(irregular()), 35)):
        bench = bench_of(preset("own", 6, 0, layout=given))
        assert bench.devices["heaters.1"].config.chip.layout == bench.chip.config.layout
        assert len(bench.chip.layout.heaters) == heaters
        assert bench.chip.config.limits.max_total_power_mw == 45 * heaters
    assert "'layout':" not in repr(bench_of(preset("own", 6, 0)).settings())


@pytest.mark.parametrize("first_channel", [0, 3])
def test_each_channel_of_a_table_drives_the_heater_of_its_row(first_channel):
    rows = with_scattered_channels(rows_of(irregular(4)), lowest=3)
    tables = realistic("own", 4, 0, layout=rows, **PLAIN)
    tables["heaters"][0] |= {"first_channel": first_channel, "bits": 32}
    source = bench_of(tables).devices["heaters.1"]
    outputs = np.arange(source.outputs)
    volts = np.random.default_rng(0).uniform(1, 7, len(outputs))
    source.write(outputs, volts)
    source.wait(10)

    heaters, chip = [row for row in rows if "channel" in row], source.specimen
    wired = [row["channel"] - first_channel for row in heaters]
    power_mw = 1e3 * volts[wired] ** 2 / chip.resistance_ohm
    angles = chip.offset_rad + 2 * np.pi * power_mw / chip.power_2pi_mw
    places = [(row["step"], row["waveguide"]) for row in heaters]
    wanted = multiplied_out(irregular(4), dict(zip(places, angles, strict=True)))
    assert source.laser_transfer(np.eye(4)) == pytest.approx(wanted, abs=1e-6)
    read_v, read_ma = source.read(outputs)
    assert read_v == pytest.approx(volts, abs=0.01)
    assert set(np.flatnonzero(read_ma > 0.1)) == set(wired) < set(outputs)


@pytest.mark.parametrize("channel", [0, 10**9])
def test_a_channel_that_the_source_lacks_is_refused(channel):
    rows = with_scattered_channels(rows_of(irregular(4)), lowest=1)
    rows[0]["channel"] = channel
    tables = realistic("own", 4, 0, layout=rows)
    tables["heaters"][0]["first_channel"] = 1
    with pytest.raises(labctl.InputError, match=f"heater on channel {channel}, but"):
        bench_of(tables)


@pytest.mark.parametrize("given", ["triangular", rows_of(named_layout("symmetric", 4))])
def test_a_specimen_that_states_no_layout_takes_the_chips(given):
    stated = realistic("own", 4, 7, layout=given)
    bench = bench_of(stated | {"heaters": [{"driver": "sim-heaters", "chip": {"specimen": 7}}]})
    wanted = bench_of(stated)
    assert bench.settings() == rebuilt(bench).settings() == wanted.settings()
    matrices = [each.devices["heaters.1"].laser_transfer(np.eye(4)) for each in (bench, wanted)]
    assert np.array_equal(*matrices)


def test_a_specimen_keeps_a_layout_of_its_own():
    tables = realistic("own", 4, 0, layout="triangular")
    tables["heaters"][0]["chip"]["layout"] = "rectangular"
    assert bench_of(tables).devices["heaters.1"].specimen.config.layout == "rectangular"


def test_a_layout_that_the_specimen_cannot_take_is_refused():
    tables = realistic("own", 28, 0, layout="triangular") | {"heaters": [{"driver": "sim-heaters"}]}
    with pytest.raises(ConfigError, match=r"cannot take the layout of \[chip\]: modes"):
        bench_of(tables)
