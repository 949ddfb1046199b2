import numpy as np
import pytest

import labctl
from labctl import Experiment
from labctl.files.settings import load_experiment
from tests.support.builders import haar, write
from tests.support.emulated import emulated
from tests.support.lab import photon_pair, true_rho_hw


@pytest.mark.parametrize("schedule", ["standard", "compact", "optimal", "full", "fidelity"])
def test_the_mesh_applies_the_preparation_to_the_sources_photons(schedule):
    unitary = haar(3, 4)
    asked = Experiment(
        modes=3, photons=2, shots=10**9, schedule=schedule, preparation=photon_pair(unitary)
    )
    assert asked.source_state().unitary is None
    result = labctl.run(asked, seed=0)
    assert result.fidelity == pytest.approx(1, abs=1e-3)
    if schedule != "fidelity":
        assert result.rho_hw == pytest.approx(true_rho_hw(unitary, 1), abs=1e-3)


def test_hardware_warns_before_it_starts_that_a_states_unitary_is_not_applied(cli):
    state = "[state]\nfock = [1, 0]\nunitary = [[0.6, 0.8], [-0.8, 0.6]]"
    path = write("e.toml", f"modes = 2\nphotons = 1\nshots = 200\n{state}")
    with emulated(Experiment(modes=2, photons=1, state={"fock": [1, 0]})) as bench:
        bench.tables["simulated"] = False
        bench.write(write("bench.toml", ""))
        labctl.import_calibration("heaters.csv", "bench.toml")
        assert "state.unitary is not applied" in cli("plan", path, "--bench", "bench.toml").err
        result = labctl.run(path, "bench.toml")
    assert result.kind == "measured"
    assert "state.unitary is not applied" in " ".join(result.warnings)


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ("[preparation]\nfock = [1, 1]", "preparation.fock must be 3"),
        ("[preparation]\nfock = [1, 0, 0]", "has 1 photons"),
        ("[preparation]\nfock = [1, 1, 0]\nunitary = [[1]]", "preparation.unitary must be 3 by 3"),
        ("[preparation]\nrandom = 1", "preparation.fock"),
        ("[target]\nfock = [3, 0, 0]", "target: "),
    ],
)
def test_a_wrong_table_is_named(table, cause):
    with pytest.raises(labctl.InputError, match=cause) as error:
        load_experiment(write("e.toml", f"modes = 3\nphotons = 2\nshots = 1\n{table}"))
    assert "e.toml" in str(error.value)


def test_the_example_of_init_has_coherences_and_says_what_its_fidelity_is(cli):
    cli("init")
    target = load_experiment("experiment.toml").target().rho_hw()
    assert np.abs(target[np.triu_indices(3, 1)]).min() > 0.05
    shown = cli("run", "experiment.toml", "--bench", "bench.toml").out
    assert "fidelity of rho_HW" in shown
    assert "upper bound on the state's fidelity" in shown
