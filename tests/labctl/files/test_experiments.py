"""An experiment that is written reads back the same."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from labctl import Experiment
from labctl.files.experiments import experiment_text
from labctl.files.settings import load_experiment
from tests.support.builders import ROOT, haar, write

EXAMPLES = [p for p in sorted((ROOT / "examples").glob("*.toml")) if "\nmodes" in p.read_text()]


def read_back(experiment):
    return load_experiment(write("e.toml", experiment_text(experiment)))


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.stem)
def test_the_examples(path):
    assert read_back(load_experiment(path)) == load_experiment(path)


@given(st.integers(0, 2**200), st.floats(1e-30, 1e30), st.floats(0, 1), st.booleans())
def test_nested_tables_and_every_digit(seed, size, white, shuffle):
    parts = [
        {"random": seed, "weight": size, "unitary": haar(3, seed % 100)},
        {"amplitudes": {"1, 1,0": [size, -1 / 3], "0,0,\uff12": 1j}, "white": white},
    ]
    tables = {"state": {"mixture": parts}, "target": {"fock": [0, 1, 1]}}
    wanted = Experiment(modes=3, photons=2, shots=5, shuffle=shuffle, **tables)
    assert read_back(wanted) == wanted
