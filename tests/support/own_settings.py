"""Tables of counts with their own matrices: from permanents, or of the public photon pairs."""

import ast
import itertools
import json
from pathlib import Path

import numpy as np

from labctl.physics import fock
from tests.support.builders import lift_by_permanents, outside

# The kets 0, 1, +, -, +i and -i of a qubit.
KETS = np.array([[1, 0], [0, 1], [1, 1], [1, -1], [1, 1j], [1, -1j]]) / np.sqrt(
    [[1], [1], [2], [2], [2], [2]]
)
PAIR_OUTCOMES = [(1, 0, 1, 0), (1, 0, 0, 1), (0, 1, 1, 0), (0, 1, 0, 1)]
PARTIES = [[0, 1], [2, 3]]


def local(first, second):
    """The matrix whose rows project on the kets `first` in modes 0, 1 and `second` in 2, 3."""
    first, second = np.atleast_2d(first).conj(), np.atleast_2d(second).conj()
    return np.block([[first, np.zeros((len(first), 2))], [np.zeros((len(second), 2)), second]])


NINE_BASES = np.array([local(a, b) for a, b in itertools.product(KETS.reshape(3, 2, 2), repeat=2)])
PROJECTORS = np.array([local(a, b) for a, b in itertools.product(KETS, repeat=2)])


def pair_vector(qubits):
    """The Fock vector of the amplitudes of 00, 01, 10 and 11."""
    vector = np.zeros(10, dtype=complex)
    vector[fock.index_of_patterns(np.array(PAIR_OUTCOMES))] = qubits
    return vector / np.linalg.norm(vector)


def amplitudes_of(vector, modes, photons):
    """A Fock `vector` as the `amplitudes` of an experiment."""
    listed = zip(fock.patterns(modes, photons).tolist(), vector.tolist(), strict=True)
    return {",".join(map(str, p)): [a.real, a.imag] for p, a in listed if a}


def chances(matrices, rho, photons):
    """P(pattern on the rows) for each of the `matrices`, by permanents. They add up to under 1."""
    lifted = np.array([lift_by_permanents(each, photons) for each in matrices])
    return np.maximum(np.einsum("soi,ij,soj->so", lifted, rho, lifted.conj()).real, 0)


def write(matrices, outcomes, counts, columns=None, seconds=None):
    """Write counts.csv and T.npy. `counts` is (settings, outcomes)."""
    columns = columns or [f"n_{i}" for i in range(len(outcomes[0]))]
    lines = [["setting", *columns, "count"] + ["seconds"] * (seconds is not None)]
    for setting, row in enumerate(counts):
        exposure = [] if seconds is None else [seconds[setting]]
        lines += [[setting, *o, int(n), *exposure] for o, n in zip(outcomes, row, strict=True)]
    Path("counts.csv").write_text("".join(",".join(map(str, each)) + "\n" for each in lines))
    np.save("T.npy", matrices)


def write_pair_experiment(qubits):
    """Write pair.toml, with the target whose amplitudes of 00, 01, 10 and 11 are `qubits`."""
    listed = ", ".join(f'"{k}" = {v}' for k, v in amplitudes_of(pair_vector(qubits), 4, 2).items())
    Path("pair.toml").write_text(
        f'modes = 4\nphotons = 2\nschedule = "custom"\nparties = {PARTIES}\n'
        f"[target]\namplitudes = {{ {listed} }}\n"
    )


def kwiat():
    """The matrices (9, 4, 4) and the coincidences (9, 4) of the Kwiat group's example."""
    text = outside("data/kwiat_bell/bell_psi_data.txt").read_text()
    rows = np.array(ast.literal_eval(text.splitlines()[0].partition("=")[2]))

    def basis(h, v):
        return [[h, v], [-np.conj(v), np.conj(h)]]

    matrices = [local(basis(*row[9:11]), basis(*row[11:13])) for row in rows]
    return np.array(matrices), rows[:, 5:9].real


def starek():
    """Stárek's coincidences (18, 36) with the `PROJECTORS`, and the targets (18, 4)."""
    rows = json.loads(outside("data/starek_two_qubit/CaseEv4test.json").read_text())["Data"]
    x = np.radians(np.arange(55, 90, 2))
    y = np.arcsin(1 / np.tan(x)) / 2
    targets = np.einsum("at,bt->tab", [np.cos(x), np.sin(x)], [np.cos(y), -np.sin(y)])
    return np.array(rows)[:, 14].reshape(18, 36), targets.reshape(18, 4)


def in_nine_bases(counts):
    """The `counts` (36,) of the `PROJECTORS` as (9, 4), for the `NINE_BASES`."""
    return counts.reshape(3, 2, 3, 2).transpose(0, 2, 1, 3).reshape(9, 4)


def poisson_fit(counts):
    """The two-qubit state that best gives the `counts` of the `PROJECTORS`, by R rho R steps."""
    kets = np.array([np.kron(a, b) for a, b in itertools.product(KETS, repeat=2)])
    rho = np.eye(4) / 4
    for _ in range(3000):
        expected = np.einsum("ka,ab,kb->k", kets.conj(), rho, kets).real
        step = (kets.T * (counts / np.maximum(expected, 1e-15))) @ kets.conj()
        rho = step @ rho @ step
        rho /= np.trace(rho).real
    return rho
