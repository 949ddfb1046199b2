from pathlib import Path

import pytest

from drivers import ConfigError, Device
from drivers.registry import find_driver
from tests.support.builders import register, write


def test_a_driver_that_is_installed_after_a_search_is_found(monkeypatch):
    register(monkeypatch, "labctl.drivers", {})
    with pytest.raises(ConfigError, match="no driver is named 'late'"):
        find_driver("late", Device)
    (listed,) = Path().glob("*.dist-info/entry_points.txt")
    write(listed, "[labctl.drivers]\nlate = sim_backend.chip.mesh:SimulatedMesh\n")
    assert find_driver("late", Device) is find_driver("sim-mesh", Device)
