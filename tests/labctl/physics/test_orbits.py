import numpy as np
import pytest

import labctl
from labctl.physics import fock, hw
from tests.support.builders import experiment


@pytest.mark.parametrize(
    ("modes", "photons"), [(3, 2), (5, 3), (4, 3), (2, 2), (4, 2), (6, 3), (4, 4)]
)
def test_the_orbits_hold_each_pattern_once_and_add_up_to_a_state(modes, photons):
    state = experiment(modes, photons, white=0.2).target()
    blocks = hw.orbit_blocks(state.density_matrix(), modes, photons)
    assert hw.orbit_sizes(modes, photons).sum() == fock.dimension(modes, photons)
    assert np.trace(blocks.sum(axis=0)) == pytest.approx(1)
    assert np.linalg.eigvalsh(blocks).min() > -1e-12
    if state.rho_hw() is not None:
        assert blocks.sum(axis=0) == pytest.approx(state.rho_hw())


def test_the_papers_pattern_of_total_index_zero_may_be_missing_or_not_unique():
    indices = fock.photon_modes(4, 2).sum(axis=1) % 4
    zeros = [len({p for p in row if indices[p] == 0}) for row in hw.orbits(4, 2).tolist()]
    assert sorted(zeros) == [0, 1, 2]


def test_a_full_run_gives_the_appendixs_example():
    state = {"amplitudes": {"0,1,0,1": 0.8, "1,0,1,0": 0.6j}}
    wanted = labctl.Experiment(modes=4, photons=2, shots=10**5, schedule="full", state=state)
    result = labctl.run(wanted, seed=0)
    block = np.array([[0.64, -0.48j], [0.48j, 0.36]])
    assert result.rho_hw_general == pytest.approx(np.tile(block, (2, 2)) / 2, abs=0.01)
    heaviest = max(result.orbits, key=lambda orbit: orbit.weight)
    assert (heaviest.pattern, heaviest.size) == ([0, 1, 0, 1], 2)
    assert heaviest.weight == pytest.approx(1, abs=0.01) and heaviest.weight_std > 0
    assert result.rho_hw is None and result.fidelity == result.fock_fidelity
    assert "orbits" in labctl.figures(result.run)
