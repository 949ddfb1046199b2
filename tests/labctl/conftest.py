import functools

import pytest

from tests.support.shared import with_calibration


@pytest.fixture
def calibrated():
    """A function that puts a preset's calibration with photons in labctl.db, and returns it."""
    return functools.partial(with_calibration, light="photons")
