import shutil

import pytest

import labctl


@pytest.fixture(scope="session")
def _calibrated(tmp_path_factory):
    """A function that gives the database of a preset's calibration, which is made only once."""
    made = {}

    def database(bench):
        if bench not in made:
            made[bench] = tmp_path_factory.mktemp("calibrated") / "labctl.db"
            labctl.calibrate(bench, light="photons", seed=1, db=made[bench])
        return made[bench]

    return database


@pytest.fixture
def calibrated(_calibrated):
    def copy(bench):
        shutil.copy(_calibrated(bench), "labctl.db")
        return bench

    return copy
