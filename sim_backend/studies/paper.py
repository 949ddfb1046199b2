"""The published results, with labctl's best general method beside them."""

import itertools

from sim_backend.studies.trials import Point

# (M, N): the number of random states that the paper used.
SYSTEMS = {(3, 2): 100, (5, 2): 50, (5, 3): 20, (7, 2): 20}
PUBLISHED, BEST, DIRECT = (
    ("standard", "parity-mle"),
    ("optimal", "counts-mle"),
    ("direct", "counts-mle"),
)
SHOTS = (32, 64, 128, 256, 512, 1024, 1888, 4096, 8192)
NOISE_RAD = (0.0, 0.025, 0.05, 0.075, 0.1, 0.125, 0.15)
NOISE_SHOTS = 2048


def _point(system: tuple[int, int], method: tuple[str, str], seed: int, **more: object) -> Point:
    names = ("modes", "photons", "schedule", "estimator")
    fixed = dict(zip(names, (*system, *method), strict=True))
    return Point.model_validate({**fixed, "states": SYSTEMS[system], "seed": seed, **more})


def shot_points(seed: int) -> list[Point]:
    """Fidelity against shots."""
    cases = itertools.product(SYSTEMS, (PUBLISHED, BEST, DIRECT), SHOTS)
    return [_point(system, method, seed, shots=shots) for system, method, shots in cases]


def noise_points(seed: int) -> list[Point]:
    """The map over the two noises, drawn for each configuration; and 0.1 rad drawn once."""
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


def is_claim(point: Point) -> bool:
    """Whether the paper gives a figure for that point."""
    noise = {point.theta_noise_rad, point.phi_noise_rad}
    return point.shots == 1888 or (0.1 in noise and noise <= {0.0, 0.1})
