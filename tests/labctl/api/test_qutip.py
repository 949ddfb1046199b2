import itertools
import sys

import numpy as np
import pytest
import qutip

import labctl
from labctl import InputError
from labctl.api.stored import qutip_states
from tests.support.lab_book import lab_book
from tests.support.shared import done_once

# No permutation of the modes, nor a complex conjugation, leaves this state as it is.
AMPLITUDES = {(2, 0, 0): 0.6, (1, 1, 0): 0.48j, (0, 1, 1): -0.64}


@done_once
def whole_state():
    table = {",".join(map(str, pattern)): value for pattern, value in AMPLITUDES.items()}
    keys = {"modes": 3, "photons": 2, "schedule": "full", "shots": 10**5}
    return labctl.run(labctl.Experiment(**keys, state={"amplitudes": table}), seed=0)


def test_the_whole_state_is_ordered_as_qutips_own_modes():
    result = whole_state()
    rho, target = (labctl.to_qutip(result, name) for name in ("rho_fock", "target_rho_fock"))
    ket = sum(value * qutip.fock([3, 3, 3], list(n)) for n, value in AMPLITUDES.items())
    assert target == ket.proj()
    assert qutip.expect(rho, ket) == pytest.approx(result.fock_fidelity, abs=1e-6)
    first, second = (qutip.expand_operator(qutip.destroy(3), [3, 3, 3], m) for m in (0, 1))
    hop = np.sqrt(2) * 0.6 * 0.48j
    assert qutip.expect(first.dag() * second, rho) == pytest.approx(hop, abs=0.01)
    assert rho.ptrace(0).diag() == pytest.approx([0.64**2, 0.48**2, 0.6**2], abs=0.01)


def test_the_restricted_space_has_the_same_state():
    result = whole_state()
    small, large = (labctl.to_qutip(result, "rho_fock", restricted=each) for each in (True, False))
    lowering = qutip.enr_destroy([3, 3, 3], 2)
    on_tensor = [qutip.expand_operator(qutip.destroy(3), [3, 3, 3], m) for m in range(3)]
    for a, b in itertools.product(range(3), repeat=2):
        expected = qutip.expect(on_tensor[a].dag() * on_tensor[b], large)
        assert qutip.expect(lowering[a].dag() * lowering[b], small) == pytest.approx(expected)
    ket = sum(value * qutip.enr_fock([3, 3, 3], 2, n) for n, value in AMPLITUDES.items())
    assert qutip.expect(small, ket) == pytest.approx(result.fock_fidelity, abs=1e-6)


def test_qutip_gives_the_same_fidelity_and_purity_of_rho_hw(caplog):
    lab_book()
    caplog.clear()
    result = labctl.load_result(1)
    rho, target = labctl.to_qutip(result), labctl.to_qutip(result, "target_rho_hw")
    assert rho.dims == [[3], [3]] and np.array_equal(rho.full(), result.rho_hw)
    assert qutip.fidelity(rho, target) ** 2 == pytest.approx(result.fidelity)
    assert rho.purity() == pytest.approx(result.purity)
    assert not caplog.records


@pytest.mark.parametrize(
    ("run", "arguments", "said"),
    [
        ("no_phases", {}, "input phases are unknown"),
        ("custom", {}, "settings leave it open"),
        ("dip", {}, "result.scan.points"),
        ("full", {}, "it has rho_hw_general, rho_fock"),
        ("rho_hw", {"state": "rho"}, "choose from"),
        ("rho_hw", {"restricted": True}, "only for the whole state"),
    ],
)
def test_what_is_no_state_is_refused(run, arguments, said):
    result = labctl.load_result(lab_book()[run])
    with pytest.raises(InputError, match=said):
        labctl.to_qutip(result, **arguments)


def test_a_flawed_state_comes_unchanged_with_a_warning(caplog):
    result, bad = whole_state(), labctl.load_result(lab_book()["bad"])
    caplog.clear()
    part = result.model_copy(update={"rho_fock": 0.9 * result.rho_fock})
    assert labctl.to_qutip(part, "rho_fock").tr() == pytest.approx(0.9)
    labctl.to_qutip(result.model_copy(update={"rho_hw": np.diag([0.6, 0.5, -0.1])}))
    labctl.to_qutip(bad)
    for record, said in zip(
        caplog.records, ("trace 0.9", "eigenvalue -0.1", "bad fit"), strict=True
    ):
        assert said in record.getMessage()


def test_a_space_that_is_too_large_or_a_missing_qutip_is_explained(monkeypatch):
    result = whole_state()
    monkeypatch.setattr(qutip_states, "MAX_LEVELS", 26)
    with pytest.raises(InputError, match=r"27 levels.*restricted=True"):
        labctl.to_qutip(result, "rho_fock")
    monkeypatch.setitem(sys.modules, "qutip", None)
    with pytest.raises(InputError, match="needs qutip"):
        labctl.to_qutip(result)
