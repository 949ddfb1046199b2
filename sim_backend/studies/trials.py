"""The trials of a study: random states, measured on the simulated mesh and reconstructed.

`shot_points` and `noise_points` repeat the paper's studies, by its own method and by labctl's best
general one.
"""

import hashlib
import itertools
from functools import lru_cache
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from calibration import Mesh, decompose
from calibration.mesh.rectangle import cell_matrices, propagate
from drivers import Config
from drivers.interfaces.device import Array
from labctl.errors import InputError
from labctl.experiment import Experiment, StateSpec, build_schedule
from labctl.physics import density, hw
from labctl.physics.detection import Bucket
from labctl.physics.fock import check_size
from labctl.physics.state import State
from labctl.physics.threads import one_thread
from labctl.reconstruct import ESTIMATORS, Data, Options
from labctl.reconstruct.estimators.table import choose_estimator
from labctl.schedules import Schedule
from sim_backend.chip.mesh import noisy_cells
from sim_backend.source.statistics import bucket_effects, outcome_probabilities

# (M, N): the number of random states that the paper used.
SYSTEMS = {(3, 2): 100, (5, 2): 50, (5, 3): 20, (7, 2): 20}
# Methods, as (schedule, estimator).
PUBLISHED = ("standard", "parity-mle")
BEST = ("optimal", "counts-mle")
DIRECT = ("direct", "counts-mle")
# Powers of two, with 1888 in place of 2048: the paper quotes a fidelity of 0.99 there.
SHOTS = (32, 64, 128, 256, 512, 1024, 1888, 4096, 8192)
# A grid that includes 0.1 rad, where the paper quotes a fidelity above 0.9.
NOISE_RAD = (0.0, 0.025, 0.05, 0.075, 0.1, 0.125, 0.15)
# The shots of the paper's study of noise.
NOISE_SHOTS = 2048


class Point(Config):
    """One set of conditions, at which random states are measured and reconstructed.

    Attributes:
        modes, photons: The size of the states.
        schedule, estimator: How they are measured, and how they are reconstructed.
        rank: The rank that `fock-mle` assumes.
        shots: The accepted events for each configuration of the standard schedule. Other schedules
            get the same total.
        theta_noise_rad, phi_noise_rad: The standard deviation of a Gaussian error on that angle of
            every cell.
        noise_drawn: Whether those errors are drawn for each configuration, or once for each state.
        white: The maximally mixed share of each random pure state.
        states: The number of random states.
        seed: The seed of the states and the noise.
    """

    modes: int
    photons: int
    schedule: Literal["standard", "compact", "optimal", "full", "direct"] = "standard"
    estimator: str = "counts-mle"
    rank: Annotated[int, Field(ge=1)] | Literal["free", "auto"] = "free"
    shots: float = Field(gt=0, le=1e9)
    theta_noise_rad: float = Field(default=0.0, ge=0)
    phi_noise_rad: float = Field(default=0.0, ge=0)
    noise_drawn: Literal["per-configuration", "once"] = "per-configuration"
    white: float = Field(default=0.0, ge=0, le=1)
    states: int = Field(default=100, ge=2, le=1_000_000)
    seed: int = Field(default=0, ge=0, lt=2**63)

    @property
    def events(self) -> int:
        """The accepted events of one run: `shots` times the standard 2 (M^3 - M) configurations."""
        return round(self.shots * 2 * (self.modes**3 - self.modes))

    def check(self) -> None:
        """Refuse a point that cannot be computed."""
        schedule = compiled(self.modes, self.photons, self.schedule)[0]
        choose_estimator(self.estimator, Data.gather(schedule, [], (Bucket(),) * schedule.buckets))
        if not hw.has_reduced_state(self.modes, self.photons):
            raise InputError("a study compares rho_HW, so M and N must have no common factor")


@lru_cache(maxsize=16)
def compiled(modes: int, photons: int, name: str) -> tuple[Schedule, Mesh, Array]:
    """The schedule called `name`, for `photons` in `modes`, compiled for the mesh.

    Returns the schedule, its cell angles, and its buckets' effects on a perfect mesh.
    """
    check_size(modes, photons)
    wanted = Experiment.model_validate({"modes": modes, "photons": photons, "schedule": name})
    schedule = build_schedule(wanted)
    mesh = decompose(schedule.unitaries())
    return schedule, mesh, _effects(schedule, cell_matrices(mesh.theta, mesh.phi))


def _effects(schedule: Schedule, cells: Array) -> Array:
    transfer = propagate(cells, np.eye(schedule.chip_modes)[:, : schedule.modes])
    ports = np.arange(schedule.chip_modes).reshape(schedule.buckets, -1)
    return bucket_effects(transfer, tuple(map(tuple, ports.tolist())), loss=False)


def simulate(point: Point, index: int) -> tuple[State, Data]:
    """The `index`-th state and its counts, which are the same for every estimator."""
    schedule, mesh, effects = compiled(point.modes, point.photons, point.schedule)
    spec = StateSpec(random=point.seed << 32 | index, white=point.white)
    state = spec.build(point.modes, point.photons)
    measured = point.model_dump_json(exclude={"estimator", "rank", "states"})
    rng = np.random.default_rng([index, *hashlib.sha256(measured.encode()).digest()[:8]])
    if point.theta_noise_rad or point.phi_noise_rad:
        noise = (point.theta_noise_rad, point.phi_noise_rad)
        cells = noisy_cells(mesh.theta, mesh.phi, *noise, rng, once=point.noise_drawn == "once")
        effects = _effects(schedule, cells)
    chances = outcome_probabilities(state, effects)
    shots = np.maximum(np.round(point.events * schedule.share / len(schedule)), 1).astype(np.int64)
    counts = rng.multinomial(shots, chances / chances.sum(axis=1, keepdims=True))
    return state, Data(schedule, counts[None].astype(float), (Bucket(),) * schedule.buckets)


def fidelities(point: Point, first: int, last: int) -> list[float]:
    """The squared Uhlmann fidelity of rho_HW at `point`, for states `first` to `last` - 1."""
    found = []
    with one_thread():
        for index in range(first, last):
            state, data = simulate(point, index)
            estimator = ESTIMATORS[choose_estimator(point.estimator, data)].fit
            rho = hw.reduced_state(estimator(data, Options(rank=point.rank)).values, point.photons)
            truth = state.rho_hw()
            assert truth is not None
            found.append(float(density.fidelity(density.hermitian_part(rho), truth)))
    return found


def _point(system: tuple[int, int], method: tuple[str, str], seed: int, **more: object) -> Point:
    names = ("modes", "photons", "schedule", "estimator")
    fixed = dict(zip(names, (*system, *method), strict=True))
    return Point.model_validate({**fixed, "states": SYSTEMS[system], "seed": seed, **more})


def shot_points(seed: int) -> list[Point]:
    """The points of the paper's curves of fidelity against shots."""
    cases = itertools.product(SYSTEMS, (PUBLISHED, BEST, DIRECT), SHOTS)
    return [_point(system, method, seed, shots=shots) for system, method, shots in cases]


def noise_points(seed: int) -> list[Point]:
    """The points of the map over theta and phi noise, and those with 0.1 rad drawn once."""
    grid = itertools.product((PUBLISHED, BEST), NOISE_RAD, NOISE_RAD, ["per-configuration"])
    once = [(method, 0.1, 0.1, "once") for method in (PUBLISHED, BEST)]
    return [
        _point(
            (3, 2),
            method,
            seed,
            shots=NOISE_SHOTS,
            theta_noise_rad=t,
            phi_noise_rad=p,
            noise_drawn=d,
        )
        for method, t, p, d in [*grid, *once]
    ]


def is_quoted_in_paper(point: Point) -> bool:
    """Whether the paper states a result for that point."""
    noise = {point.theta_noise_rad, point.phi_noise_rad}
    return point.shots == 1888 or (0.1 in noise and noise <= {0.0, 0.1})
