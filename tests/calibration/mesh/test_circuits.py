"""Perceval's objects and exact matrices in place of a matrix of numbers."""

import numpy as np
import pytest

import labctl
from calibration import decompose
from drivers import ConfigError
from labctl.experiment import as_matrix

pcvl = pytest.importorskip("perceval", reason="Perceval is only in the extra `benchmark`")
sympy = pytest.importorskip("sympy")

# A phase of pi/2 on input 0, then a Hadamard splitter. It is not symmetric, so a transpose shows.
WANTED = np.array([[1j, 1], [1j, -1]]) / np.sqrt(2)


def circuit():
    return pcvl.Circuit(2).add(0, pcvl.PS(sympy.pi / 2)).add(0, pcvl.BS.H())


def in_an_experiment(matrix):
    made = labctl.Experiment(
        modes=2,
        photons=2,
        shots=100,
        schedule="unitaries",
        unitaries=[matrix],
        preparation={"fock": [1, 1]},
    )
    return as_matrix(made.unitaries[0])


def changed(change):
    experiment = pcvl.Experiment(circuit())
    change(experiment)
    return experiment


ACCEPTED = {
    "experiment": lambda: pcvl.Experiment(circuit()),
    "processor": lambda: pcvl.Processor("SLOS", circuit()),
    "no noise": lambda: pcvl.Processor("SLOS", circuit(), noise=pcvl.NoiseModel()),
    "exact": lambda: circuit().U,
    "numeric": lambda: circuit().compute_unitary(),
    "sympy": lambda: sympy.Matrix([[sympy.I, 1], [sympy.I, -1]]) / sympy.sqrt(2),
    "lists of exact entries": lambda: circuit().U.tolist(),
    "array of exact entries": lambda: np.array(circuit().U.tolist()),
}
REFUSED = {
    "LC, a loss channel, has no unitary": lambda: pcvl.LC(0.1),
    "TD, a time delay, has no unitary": lambda: pcvl.TD(1),
    "Detector has no unitary": lambda: pcvl.Detector.pnr(),
    "holds Perceval's LC": lambda: changed(lambda e: e.add(0, pcvl.LC(0.1))),
    "holds Perceval's TD": lambda: pcvl.Processor("SLOS", 2).add(0, pcvl.TD(1)),
    "also has heralds": lambda: changed(lambda e: e.add_herald(1, 1)),
    "also has an input": lambda: changed(lambda e: e.with_input(pcvl.BasicState([1, 1]))),
    "also has a post": lambda: changed(lambda e: e.set_postselection(pcvl.PostSelect("[0]==1"))),
    "also has detectors": lambda: changed(lambda e: e.add(0, pcvl.Detector.threshold())),
    "also has a noise": lambda: pcvl.Experiment(circuit(), pcvl.NoiseModel(g2=0.1)),
    "no circuit yet": pcvl.Experiment,
    "symbols without a value: theta": lambda: pcvl.BS(pcvl.P("theta")).U,
    "parameters without a value": lambda: pcvl.Experiment(pcvl.BS(pcvl.P("theta"))),
    "polarisation": lambda: pcvl.Experiment(pcvl.PBS()),
}


@pytest.mark.parametrize("name", ACCEPTED)
def test_what_has_a_unitary_stands_for_it(name):
    assert in_an_experiment(ACCEPTED[name]()) == pytest.approx(WANTED)
    assert decompose(ACCEPTED[name]()).unitary() == pytest.approx(WANTED)


@pytest.mark.parametrize("cause", REFUSED)
def test_the_rest_is_refused_with_its_cause(cause):
    with pytest.raises(ConfigError, match=cause):
        decompose(REFUSED[cause]())
    with pytest.raises(ValueError, match=cause):
        in_an_experiment(REFUSED[cause]())


@pytest.mark.parametrize("given", [object(), [[1, 0], [0]], "text"])
def test_what_is_no_matrix_at_all_is_refused_plainly(given):
    with pytest.raises(ConfigError, match="a matrix of numbers is needed"):
        decompose(given)
