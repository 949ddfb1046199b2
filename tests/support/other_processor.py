"""A processor that labctl does not drive: it runs a planned folder by permanents."""

import csv
import itertools
import json
import math
import shlex
from collections import Counter
from pathlib import Path

import numpy as np

from tests.support.builders import permanent


def read_rows(path):
    with Path(path).open(newline="", encoding="utf-8") as file:
        return list(csv.reader(file))


def write_rows(path, rows):
    with Path(path).open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows(rows)


def amplitudes(unitary, fock):
    """The amplitude of each pattern at the outputs, for the photon numbers `fock` at the inputs."""
    inputs, found = np.repeat(np.arange(len(fock)), fock), {}
    for outputs in itertools.combinations_with_replacement(range(len(unitary)), len(inputs)):
        pattern = tuple(outputs.count(output) for output in range(len(unitary)))
        repeats = math.prod(map(math.factorial, [*pattern, *fock]))
        found[pattern] = permanent(unitary[np.ix_(outputs, inputs)]) / math.sqrt(repeats)
    return found


def true_rho_hw(unitary, fock):
    """sum_n <X^a n|rho|X^b n>, over the patterns n with sum_m m n_m = 0 mod M."""
    state, modes = amplitudes(unitary, fock), len(fock)
    roots = [n for n in state if np.dot(range(modes), n) % modes == 0]
    orbits = np.array([[state[tuple(np.roll(n, a))] for a in range(modes)] for n in roots])
    return orbits.T @ orbits.conj()


def _detected(chances, efficiencies):
    """The chances of the clicks of threshold detectors, each with its own efficiency."""
    clicks = Counter()
    for pattern, chance in chances.items():
        fires = 1 - (1 - np.array(efficiencies)) ** pattern
        for seen in itertools.product(*[(0, 1) if n else (0,) for n in pattern]):
            clicks[seen] += chance * np.where(seen, fires, 1 - fires).prod()
    return clicks


def events_of(folder, efficiencies=None, rng=None):
    """For each configuration, its first columns and the events of each pattern.

    With `efficiencies` the detectors are threshold ones, and events that lost photons are kept.
    Without `rng` the events are the expected ones.
    """
    layout = json.loads((folder / "layout.json").read_text())
    _, *configurations = read_rows(folder / "configurations.csv")
    unitaries = np.load(folder / "unitaries.npy")
    for (*names, shots), unitary in zip(configurations, unitaries, strict=True):
        chances = {n: abs(a) ** 2 for n, a in amplitudes(unitary, layout["input"]).items()}
        if efficiencies is not None:
            chances = _detected(chances, efficiencies)
        accepted = sum(p for n, p in chances.items() if sum(n) == layout["photons"])
        means = int(shots) * np.array(list(chances.values())) / accepted
        counts = np.round(means).astype(int) if rng is None else rng.poisson(means)
        yield names, dict(zip(chances, counts.tolist(), strict=True))


def fill_patterns(folder, efficiencies=None, rng=None):
    table = folder / "patterns.csv"
    rows = [
        [*names, *pattern, count]
        for names, events in events_of(folder, efficiencies, rng)
        for pattern, count in events.items()
        if count
    ]
    write_rows(table, [read_rows(table)[0], *rows])
    return table


def fill_bucket_sums(folder, efficiencies=None, rng=None):
    """Type a count into each row, and change nothing else."""
    table = folder / "bucket-sums.csv"
    buckets = json.loads((folder / "layout.json").read_text())["buckets"]
    sums = Counter()
    for names, events in events_of(folder, efficiencies, rng):
        for pattern, count in events.items():
            outcome = [str(sum(pattern[port] for port in ports)) for ports in buckets]
            sums[*names, *outcome] += count
    header, *rows = read_rows(table)
    write_rows(table, [header, *([*row[:-1], sums[*row[:-1]]] for row in rows)])
    return table


def readme_imports(folder):
    """The arguments of the README's commands to import, by the kind of table that they take."""
    lines = (folder / "README.txt").read_text().splitlines()
    commands = [shlex.split(line)[1:] for line in lines if line.startswith("    labctl import")]
    return {"threshold" if "--tags" in words else Path(words[1]).stem: words for words in commands}
