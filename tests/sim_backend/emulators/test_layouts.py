from types import SimpleNamespace

import numpy as np
import pytest

import labctl
from tests.support.builders import experiment, write
from tests.support.emulated import assert_within_limits_and_safe, emulated, source_of
from tests.support.layouts import irregular, rows_of, with_scattered_channels

TABLE = with_scattered_channels(rows_of(irregular(6)))
COLUMNS = ("step", "element", "waveguide", "channel")


@pytest.mark.parametrize(
    ("layout", "heaters"), [("triangular", "qontrol"), ("symmetric", "xpow"), (TABLE, "qontrol")]
)
def test_an_emulated_chip_of_any_layout_measures_its_state(layout, heaters):
    wanted = experiment(shots=4000)
    with emulated(wanted, layout=layout, heaters=heaters) as bench:
        result = labctl.run(wanted, "bench.toml", seed=1)
        assert_within_limits_and_safe(bench)
        powered = np.flatnonzero(source_of(bench).highest[1])
    assert result.rho_hw == pytest.approx(labctl.run(wanted, seed=1).rho_hw, abs=0.06)
    if layout is TABLE:
        assert set(powered) <= {row.get("channel") for row in TABLE}


def table_file(rows):
    lines = [",".join(str(row.get(key, "")) for key in COLUMNS) for row in rows]
    return write("mesh.csv", "\n".join([",".join(COLUMNS), *lines]))


def test_serve_writes_a_bench_with_the_layout_of_a_table(cli, monkeypatch):
    def ctrl_c(_):
        raise KeyboardInterrupt

    monkeypatch.setattr("sim_backend.cli.time", SimpleNamespace(sleep=ctrl_c))
    assert cli("sim", "serve", "--layout", table_file(TABLE)).status == 130
    labctl.import_calibration("emulated/heaters.csv", "emulated/bench.toml")
    model = labctl.load_calibration().model
    assert set(model.layout.heaters) == set(irregular(6).heaters)
    assert model.channels == [row["channel"] for row in TABLE if "channel" in row]


def test_serve_refuses_a_layout_that_it_cannot_emulate(cli):
    smaller = table_file(rows_of(irregular(4)))
    for layout, cause in ((smaller, "has 4 waveguides"), ("round", "--layout takes")):
        outcome = cli("sim", "serve", "--layout", layout)
        assert outcome.status == 2 and cause in outcome.err
