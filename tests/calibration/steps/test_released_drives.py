"""A calibration that a release has stored gives the drives that its runs were stored with."""

import numpy as np
import pytest

from labctl.api.shared import open_store
from labctl.bench.bench import load_bench
from labctl.program.compiling import compile_program
from labctl.program.wiring import wire
from tests.support.builders import unpack


@pytest.mark.parametrize("release", ["364c891", "d7a20a2"])
def test_a_released_calibration_gives_the_same_drives(release):
    with open_store(unpack("database.db", release=release)) as store:
        run = store.load(1)
    setup, bench = run.setup, load_bench(run.setup.bench.name)
    bench.chip.use(run.calibration.model)
    wiring = wire(bench, setup.experiment)
    program = compile_program(setup.experiment, setup.schedule, bench, wiring, run.calibration)
    for stored in run.measurements:
        setting = program.settings[stored.configuration]
        assert setting.power_mw == pytest.approx(stored.power_mw, abs=1e-3)
        assert np.abs(setting.transfer.ravel() - stored.transfer).max() < 1e-4
