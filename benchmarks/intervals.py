"""How often the 95 % intervals of fidelity and purity hold the truth, near the edge of the states.

uv run python benchmarks/intervals.py [ideal] [lab]

The target is the state turned by a unitary, until the fidelity of rho_HW is 0.98; or the state.
The last rows have a whitened state against its pure part.
"""

import sys

import numpy as np
from labs import (
    SPECIMENS,
    Lab,
    analysed,
    drawn_run,
    experiment,
    laws_of,
    on_specimens,
    percent,
)
from scipy.linalg import expm, sqrtm
from scipy.optimize import brentq

from labctl import Experiment
from labctl.experiment import build_schedule
from labctl.physics.detection import Bucket
from labctl.physics.state import State
from labctl.reconstruct import Data
from sim_backend.source.statistics import bucket_effects, outcome_probabilities

WHITES = {"pure": 0.0, "2 % white": 0.02, "20 % white": 0.2}
FIDELITIES = (0.98, 1.0)


def fidelity(first, second):
    root = sqrtm(first.rho_hw() + 1e-15 * np.eye(3))
    return np.sqrt(np.abs(np.linalg.eigvalsh(root @ second.rho_hw() @ root))).sum() ** 2


def target_at(wanted, state, rng):
    """`state` after a random unitary of its Fock space, as far from it as `wanted`."""
    if wanted == 1:
        return state
    drawn = rng.normal(size=(6, 6, 2)) @ [1, 1j]

    def turned(angle):
        vectors = state.vectors @ expm(angle * (drawn - drawn.conj().T))
        return State(3, 2, vectors, state.white)

    angles = np.linspace(0, 1, 101)
    past = next(angle for angle in angles if fidelity(state, turned(angle)) < wanted)
    return turned(brentq(lambda angle: fidelity(state, turned(angle)) - wanted, past - 0.01, past))


def scored(data, state, wanted, rng):
    if wanted is None:
        target = State(3, 2, state.vectors / np.linalg.norm(state.vectors))
        wanted = fidelity(state, target)
    else:
        target = target_at(wanted, state, rng)
    result = analysed(data, target=target, suspects=False)
    (low, high), purity = result.fidelity_interval, np.sum(np.abs(state.rho_hw()) ** 2)
    least, most = result.purity_interval
    return low <= wanted, wanted <= high + 1e-9, high - low, least <= purity <= most


def ideal_runs(shots, white, wanted, specimen):
    """Random states on the ideal chip, by counts-mle. Here a specimen is only a batch."""
    rng, rows = np.random.default_rng([specimen, shots]), []
    for seed in range(1000 * specimen, 1000 * specimen + (20 if wanted == 1 else 50)):
        asked = Experiment(modes=3, photons=2, state={"random": seed, "white": white})
        schedule, state = build_schedule(asked), asked.target()
        effects = bucket_effects(schedule.unitaries()[..., :3], ((0, 1, 2), (3, 4, 5)), loss=False)
        chances = outcome_probabilities(state, effects)
        counts = rng.multinomial(shots, chances / chances.sum(axis=1, keepdims=True))
        data = Data(schedule, counts[None].astype(float), (Bucket(), Bucket()))
        rows.append(scored(data, state, wanted, rng))
    return rows


def show(title, by_specimen):
    above, below, width, purity = np.moveaxis(np.array(by_specimen), -1, 0)
    print(
        f"{title}: covers {percent(above * below)}, lower bound holds {percent(above)},"
        f" mean width {width.mean():.4f}; purity {percent(purity)}; {width.size} runs",
        flush=True,
    )


def ideal():
    for shots in (2000, 20_000):
        for name, white in WHITES.items():
            for wanted in FIDELITIES:
                found = on_specimens(ideal_runs, shots, white, wanted)
                show(f"ideal, {shots} shots, {name}, fidelity {wanted}", found)
        found = on_specimens(ideal_runs, shots, 0.06, None)
        show(f"ideal, {shots} shots, 6 % white, against its pure part", found)


def lab_runs(specimen):
    """Identical photons on sim:lab, so that the prepared state is pure."""
    lab = Lab(specimen, False, {"detector": {"source": {"visibility": 1.0}}})
    rng, found = np.random.default_rng(specimen), {}
    for seed in range(100 * specimen, 100 * specimen + 2):
        asked = experiment(3, 2, 2000, seed)[0]
        program, pure = lab.program(asked), asked.target()
        laws = laws_of(program)
        for wanted in FIDELITIES:
            runs = (drawn_run(program, laws, 2000, rng) for _ in range(10))
            found.setdefault(wanted, []).extend(scored(data, pure, wanted, rng) for data in runs)
    return found


def lab():
    by_specimen = on_specimens(lab_runs, specimens=SPECIMENS)
    for wanted in FIDELITIES:
        show(f"sim:lab, 2000 shots, pure, fidelity {wanted}", [x[wanted] for x in by_specimen])


if __name__ == "__main__":
    for section in sys.argv[1:] or ("ideal", "lab"):
        {"ideal": ideal, "lab": lab}[section]()
