"""Tables of counts with their own matrices: from permanents, or of the public photon pairs."""

import ast
import itertools
import json
from pathlib import Path

import numpy as np

from labctl.physics import fock
from labctl.physics.detection import Bucket
from labctl.physics.state import State
from labctl.reconstruct import Data, Options
from labctl.reconstruct.analysis.open_settings import analyse_open_settings
from labctl.reconstruct.counts.levels import Record
from labctl.schedules.custom import custom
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


def analysed(matrices, outcomes, counts, target=None, parties=None, seconds=None, samples=100):
    """The result for `counts` (settings, outcomes) on ideal buckets that share the rows equally."""
    settings, rows, modes = matrices.shape
    photons, buckets = int(sum(outcomes[0])), len(outcomes[0])
    outcomes = [tuple(each) for each in np.array(outcomes).tolist()]
    records = [
        Record(0, i, dict(zip(outcomes, counts[i].tolist(), strict=True)), None, matrices[i] + 0j)
        for i in range(settings)
    ]
    schedule = custom(modes, photons, settings, buckets, seconds)
    ports = np.arange(rows).reshape(buckets, -1).tolist()
    data = Data.gather(schedule, records, (Bucket(),) * buckets, ports)
    state = None if target is None else State(modes, photons, target[None])
    return analyse_open_settings(data, None, state, Options(samples), parties)


def projector(vector):
    return np.outer(vector, vector.conj())


BELL = pair_vector([0, 1, 1, 0])
_WHITE = sum(projector(pair_vector(each)) for each in np.eye(4)) / 4
_TILTED = np.array([np.cos(0.4), np.exp(0.9j) * np.sin(0.4)])
# Photon pairs. The last three are separable, and have the highest fidelity that such a state can.
PAIRS = {
    "Bell": projector(BELL),
    "noisy Bell": 0.9 * projector(BELL) + 0.1 * _WHITE,
    "Werner": (projector(BELL) + 2 * _WHITE) / 3,
    "HV": projector(pair_vector([0, 1, 0, 0])),
    "tilted product": projector(pair_vector(np.kron(_TILTED, _TILTED.conj()[::-1]))),
}
# Ways to measure a pair: the matrices, and the outcomes that are watched.
TOMOGRAPHIES = {
    "9 bases": (NINE_BASES, PAIR_OUTCOMES),
    "36 projectors": (PROJECTORS, [(1, 1)]),
    "16 projectors": (
        PROJECTORS[[6 * a + b for a in (0, 1, 2, 4) for b in (0, 1, 2, 4)]],
        [(1, 1)],
    ),
}


def pair_chances(rho, matrices, outcomes):
    return chances(matrices, rho, 2)[:, fock.index_of_patterns(np.array(outcomes))]


def in_two_buckets(by_row, rows, photons):
    """Chances or counts (settings, patterns on the `rows`), summed by n_b."""
    n_b = fock.patterns(rows, photons)[:, rows // 2 :].sum(axis=1)
    return by_row @ (n_b[:, None] == np.arange(photons + 1))
