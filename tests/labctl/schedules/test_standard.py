import numpy as np
import pytest
from scipy.linalg import block_diag

from labctl import InputError
from labctl.schedules import Schedule
from labctl.schedules.standard import standard


@pytest.mark.parametrize(("modes", "photons"), [(2, 1), (3, 2), (5, 3)])
def test_each_unitary_is_the_published_circuit(modes, photons):
    schedule = standard(modes, photons)
    assert len(schedule) == 2 * modes**3 - 2 * modes
    w, one, index = np.exp(2j * np.pi / modes), np.eye(modes), np.arange(modes)
    x, z = np.roll(one, 1, axis=0), np.diag(w**index)
    h = np.kron([[1, 1], [1, -1]], one) / np.sqrt(2)
    power = np.linalg.matrix_power
    for (k, l, r, m), found in zip(schedule.labels, schedule.unitaries(), strict=True):
        frame = one if k else w ** -np.outer(index, index) / np.sqrt(modes)
        p = -r * np.pi / (2 * photons) + 2 * np.pi * (k or l) * m / modes
        v = np.exp(1j * p) * (power(x, k) @ power(z, l) if k else power(x, l))
        around = block_diag(frame, one)
        assert np.allclose(found, around.conj().T @ h @ block_diag(one, v) @ h @ around, atol=1e-12)


@pytest.mark.parametrize(("modes", "photons"), [(4, 2), (9, 2), (3, 3), (2, 5)])
def test_other_systems_are_told_why(modes, photons):
    with pytest.raises(InputError, match="prime number of modes and fewer photons"):
        standard(modes, photons)


def test_a_stored_schedule_comes_back_whole():
    schedule = standard(3, 2)
    again = Schedule.from_bytes(schedule.to_bytes())
    for name, value in vars(schedule).items():
        assert np.array_equal(getattr(again, name), value)
        assert type(getattr(again, name)) is type(value)
