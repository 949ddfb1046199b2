"""Independent physics and small builders that the tests share."""

import ctypes
import itertools
import json
import lzma
import math
import operator
import os
import sqlite3
import subprocess
import sys
import time
from contextlib import closing, contextmanager
from pathlib import Path

import numpy as np
import pytest

import labctl
from labctl import Experiment
from labctl.experiment import build_schedule
from labctl.physics import fock
from labctl.physics.detection import Bucket, joint_response
from labctl.reconstruct import Data
from sim_backend.source.statistics import bucket_effects, outcome_probabilities

ROOT = Path(__file__).parents[2]
RELEASED = ROOT / "tests/released"
AWKWARD = '=1+1 <script>alert(1)</script> [bold]ψ[/bold] $x^$ {{ 7*7 }} "é" \'; --'
posix_only = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")


def outside(name):
    path = ROOT.parent / "shared" / name
    if not path.exists():
        pytest.skip(f"the outside data {name} is not here")
    return path


def unpack(name, to=None, release="364c891"):
    """A file that a released version wrote."""
    path = Path(to or name)
    path.write_bytes(lzma.decompress((RELEASED / release / f"{name}.xz").read_bytes()))
    return path


def reference(name):
    return json.loads(outside(f"reference/{name}.json").read_text())


def matrix(pairs):
    return np.array(pairs) @ [1, 1j]


def pairs(values):
    return np.stack([np.real(values), np.imag(values)], axis=-1).tolist()


def haar(size, seed):
    """The matrix of `scipy.stats.unitary_group`, without the time that its import takes."""
    rng = seed if isinstance(seed, np.random.Generator) else np.random.RandomState(seed)
    real, imaginary = rng.normal(size=(2, size, size))
    q, r = np.linalg.qr(1 / math.sqrt(2) * (real + 1j * imaginary))
    return q * (r.diagonal() / abs(r.diagonal()))


def permanent(square):
    rows = square.tolist()
    orders = itertools.permutations(range(len(rows)))
    return sum(math.prod(map(operator.getitem, rows, order)) for order in orders)


def lift_by_permanents(a, photons):
    """G(A) for any shape of A."""

    def basis(modes):
        return list(itertools.combinations_with_replacement(range(modes), photons))

    def norm(placed):
        return math.sqrt(math.prod(math.factorial(placed.count(m)) for m in set(placed)))

    return np.array(
        [
            [permanent(a[np.ix_(o, i)]) / norm(o) / norm(i) for i in basis(a.shape[1])]
            for o in basis(a.shape[0])
        ]
    )


def experiment(modes=3, photons=2, seed=0, white=0.0, **more):
    state = {"random": seed, "white": white}
    return Experiment(**{"modes": modes, "photons": photons, "state": state, **more})


def effects_of(schedule):
    ports = np.arange(schedule.chip_modes).reshape(schedule.buckets, -1)
    transfer = schedule.unitaries()[..., : schedule.modes]
    return bucket_effects(transfer, tuple(map(tuple, ports)), loss=False)


def simulate(wanted, shots=None, rng=None, buckets=None, schedule=None):
    """Accepted events on a perfect chip: sampled, or without `shots` as exact as a float."""
    schedule = schedule or build_schedule(wanted)
    buckets = buckets or (Bucket(),) * schedule.buckets
    chances = outcome_probabilities(wanted.target(), effects_of(schedule))
    chances = chances @ joint_response(buckets, schedule.outcomes, schedule.outcomes).T
    chances /= chances.sum(axis=1, keepdims=True)
    if shots is None:
        return Data(schedule, 1e6 * chances[None], buckets)
    counts = rng.multinomial(np.round(shots * schedule.share).astype(int), chances)
    return Data(schedule, counts[None].astype(float), buckets)


def write(name, text):
    path = Path(name)
    path.write_text(text, encoding="utf-8")
    return path


def register(monkeypatch, group, entries):
    """Let a package with those entry points be installed."""
    Path("lab-1.dist-info").mkdir()
    write("lab-1.dist-info/METADATA", "Name: lab\nVersion: 1\n")
    listed = "".join(f"{name} = {target}\n" for name, target in entries.items())
    write("lab-1.dist-info/entry_points.txt", f"[{group}]\n{listed}")
    monkeypatch.syspath_prepend(Path.cwd())


def write_workbook(name, **sheets):
    import openpyxl

    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(name)
    return Path(name)


def damaged(path, seed):
    """`path`, with a few of its bytes changed, or cut short."""
    rng, content = np.random.default_rng(seed), bytearray(path.read_bytes())
    for place in rng.integers(len(content), size=rng.integers(4)):
        content[place] = rng.choice([0, 255, rng.integers(256), content[place] ^ 1])
    path.write_bytes(content[: rng.integers(len(content)) if rng.random() < 0.2 else None])
    return path


def sql(path, statement, *values):
    with closing(sqlite3.connect(path, timeout=0.1)) as connection, connection:
        return connection.execute(statement, values).fetchall()


def assert_holds_every_value(path, old):
    """Each row of the database `old` is in that at `path`, which may have more columns."""
    for (table,) in sql(old, "SELECT name FROM sqlite_master WHERE type = 'table'"):
        if table != "alembic_version":
            names = [f'"{row[1]}"' for row in sql(old, f"PRAGMA table_info({table})")]
            query = f"SELECT {', '.join(names)} FROM {table}"
            assert sql(path, query) == sql(old, query), table


def counts_of(run="last", db=None):
    labctl.export(run, "counts.csv", db=db)
    return Path("counts.csv").read_text()


def experiment_file(name="e.toml", modes=3, photons=2, top="shots = 2000", state="random = 1"):
    return write(name, f"modes = {modes}\nphotons = {photons}\n{top}\n[state]\n{state}\n")


def spawn(*arguments, **options):
    command = [sys.executable, "-m", "labctl", *map(str, arguments)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen(command, **{**pipes, **options})


@contextmanager
def running(*arguments):
    process = spawn(*arguments)
    try:
        yield process
    finally:
        process.kill()
        process.communicate()


def wait_for(condition, seconds=120):
    """A costly condition is asked less often, which leaves the core to what is waited for."""
    deadline = time.monotonic() + seconds
    while True:
        began = time.thread_time()
        if value := condition():
            return value
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(np.clip(4 * (time.thread_time() - began), 0.01, 0.1))


def n_b_by_permanents(state, transfer, bucket_b):
    """p(n_b) through the Fock space of all the outputs."""
    lifted = lift_by_permanents(transfer, state.photons)
    chances = np.diag(lifted @ state.density_matrix() @ lifted.conj().T).real
    in_b = fock.patterns(len(transfer), state.photons)[:, bucket_b].sum(axis=1)
    return np.bincount(in_b, chances, state.photons + 1)


def source_bench(**source):
    settings = "".join(f"{name} = {value}\n" for name, value in source.items())
    devices = '[chip]\ndriver = "sim-mesh"\n[detector]\ndriver = "sim-buckets"\n'
    patient = "[acquisition]\nmax_exposure_s = 1e9\n"
    return write("source.toml", f"{patient}{devices}[detector.source]\n{settings}")


def as_another_account(folder, *arguments):
    """Run labctl with the right to read `folder` and all in it, but not to write there."""

    def give_up_roots_override():
        drop_from_bounding_set, dac_override = 24, 1
        if os.geteuid() == 0:
            assert ctypes.CDLL(None).prctl(drop_from_bounding_set, dac_override, 0, 0, 0) == 0

    modes = {path: path.stat().st_mode for path in (folder, *folder.rglob("*"))}
    for path, mode in modes.items():
        path.chmod(mode & ~0o222)
    try:
        with spawn(*arguments, preexec_fn=give_up_roots_override) as process:
            out, err = process.communicate()
        return subprocess.CompletedProcess(arguments, process.returncode, out, err)
    finally:
        for path, mode in modes.items():
            if path.exists():
                path.chmod(mode)
