import numpy as np
import pytest

import labctl
from tests.support.builders import experiment
from tests.support.emulated import assert_within_limits_and_safe, emulated, source_of
from tests.support.layouts import irregular, rows_of, with_scattered_channels

TABLE = with_scattered_channels(rows_of(irregular(6)))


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
