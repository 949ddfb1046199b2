"""Settings and shares of the shots that minimise the expected squared error of the <L(k, l)>.

In its own eigenbasis every family poses the same problem, so one design serves them all. The
design is for the maximally mixed state, and does not depend on the state that is measured.
"""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from labctl.errors import InputError
from labctl.formats.table import Table
from labctl.physics import fock
from labctl.physics.fock import Array
from labctl.physics.linear_algebra import row_space
from labctl.schedules.compact import steps
from labctl.schedules.families import generators, hw_schedule
from labctl.schedules.kind import Request, ScheduleKind
from labctl.schedules.schedule import Schedule

MAX_DIMENSION = 500
MAX_CONFIGURATIONS = 10_000
LABELS = ("k", "l", "s", "j", "split")
# A further setting in each family must lower the squared error by at least this share.
_LEAST_GAIN = 0.003
_WORK = 4e8
_MOST_CANDIDATES = 600


def levels(photons: int) -> int:
    """A mode's chance of B is one of this many, from 0 to 1. More photons need finer splittings."""
    return max(3, photons)


def require_size(modes: int, photons: int) -> None:
    """Refuse a system that would take too long to optimise."""
    fock.require_dimension(modes, photons, MAX_DIMENSION, "the optimal schedule")


def optimal(modes: int, photons: int, moving_share: float = 0.0) -> Schedule:
    """`moving_share` is the time for one reconfiguration over the run's whole counting time."""
    require_size(modes, photons)
    leaders = generators(modes)
    settings, weights = _design(modes, photons, _LEAST_GAIN + moving_share * len(leaders))
    labels = np.array([(*leader, *setting) for leader in leaders for setting in settings])
    schedule = from_labels(modes, photons, labels)
    return replace(schedule, share=np.tile(weights / weights.mean(), len(leaders)))


def from_labels(modes: int, photons: int, labels: Array) -> Schedule:
    """The schedule that rows of `LABELS` describe, with equal shares."""
    return hw_schedule("optimal", photons, LABELS, labels, _phases(modes, photons, labels[:, 2:]))


def _phases(modes: int, photons: int, settings: Array) -> Array:
    """Mode m gets 2 pi s m / M + pi j / (N + 1), plus the splitting in digit m of `split`."""
    s, j, split = settings.T[..., None]
    base, m = levels(photons), np.arange(modes)
    to_b = split // base**m % base / (base - 1)
    return np.asarray(2 * np.pi * s * m / modes + steps(photons)[j] + 2 * np.arcsin(to_b**0.5))


def _candidates(modes: int, photons: int) -> tuple[Array, int]:
    """The compact settings, which always suffice; their number; then sharp and partial ones."""
    base, digits = levels(photons), levels(photons) ** np.arange(modes)
    most = int(min(_WORK / (fock.dimension(modes, photons) ** 2 * (photons + 1)), _MOST_CANDIDATES))
    rng = np.random.RandomState(0)
    splits: dict[int, None] = {}
    for choices in (np.array([0, base - 1]), np.arange(base)):
        drawn = rng.choice(choices, size=(8 * most, modes))
        drawn = drawn[np.ptp(drawn, axis=1) > 0]
        # Swapping the buckets tells nothing new.
        codes = np.minimum(drawn @ digits, (base - 1 - drawn) @ digits).tolist()
        splits |= dict.fromkeys(list(dict.fromkeys(codes))[: most // 2])
    sufficient = [(s, j, 0) for s in range(1, modes // 2 + 1) for j in range(photons + 1)]
    return np.array(sufficient + [(0, 0, split) for split in splits]), len(sufficient)


@lru_cache(maxsize=16)
def _design(modes: int, photons: int, cost_of_setting: float) -> tuple[Array, Array]:
    """Optimise the shares, drop the least used settings, and repeat; keep the quickest design."""
    candidates, sufficient = _candidates(modes, photons)
    problem = _Problem(modes, photons, _phases(modes, photons, candidates))
    kept = np.arange(len(candidates))
    # Equal shares would stay spread over all the settings that symmetry makes equally good.
    weights = 1 + 0.2 * np.random.RandomState(0).random_sample(len(kept))
    found = [(*problem.improve(kept[:sufficient], np.ones(sufficient), 40), kept[:sufficient])]
    while len(kept):
        error, weights = problem.improve(kept, weights, 25 if len(found) > 1 else 50)
        if not np.isfinite(error):
            break
        found.append((error, weights, kept))
        stays = np.sort(np.argsort(weights)[max(1, len(kept) // 8 * (len(kept) > 24)) :])
        stays = stays[weights[stays] > 1e-3 * weights.max()]
        kept, weights = kept[stays], weights[stays]
    least = min(error for error, _, _ in found)
    _, weights, kept = min(found, key=lambda f: f[0] / least + cost_of_setting * len(f[2]))
    return candidates[kept], weights


class _Problem:
    """A-optimal design by the multiplicative algorithm."""

    def __init__(self, modes: int, photons: int, phases: Array) -> None:
        design = fock.split_probabilities(np.sin(phases / 2) ** 2, photons)
        chances = design.mean(axis=-1, keepdims=True)
        scaled = (design - chances) / np.sqrt(np.maximum(chances, 1e-12))
        seen = row_space(scaled.reshape(-1, scaled.shape[-1]))
        self._rows = scaled @ seen.T
        total = fock.photon_modes(modes, photons).sum(axis=1)
        wanted = np.exp(2j * np.pi * np.outer(np.arange(1, modes), total) / modes) @ seen.T
        self._wanted = np.vstack([wanted.real, wanted.imag]).T

    def improve(self, kept: Array, weights: Array, rounds: int) -> tuple[float, Array]:
        """The summed variance for one event, and the shares; infinite if something stays open."""
        rows = self._rows[kept]
        flat, size = rows.reshape(-1, rows.shape[-1]), rows.shape[-1]
        for _ in range(rounds):
            used = weights / weights.sum()
            information = flat.T * np.repeat(used, rows.shape[1]) @ flat
            solved = np.linalg.solve(information + 1e-10 * np.eye(size), self._wanted)
            weights = used * np.linalg.norm(rows @ solved, axis=(1, 2)) + 1e-15
        determined = np.abs(information @ solved - self._wanted).max() < 1e-5
        return float(np.sum(self._wanted * solved)) if determined else np.inf, used


def _from_table(table: Table, request: Request, has_norm: bool) -> Schedule:
    """The search depends on the bench, so the table's own labels give the settings."""
    modes, photons = request.modes, request.photons
    require_size(modes, photons)
    table.settle_mark([*LABELS, "count"] if table.has("count") else LABELS)
    labels = list(zip(*map(table.wholes, LABELS), strict=True))
    leaders, splits = generators(modes), levels(photons) ** modes
    norm = {(0,) * len(LABELS)} if has_norm else set()
    for row, (k, l, s, j, split) in enumerate(labels):
        if labels[row] in norm:
            continue
        if (k, l) not in leaders or s >= modes or j > photons or split >= splits:
            named = f"k={k} l={l} s={s} j={j} split={split}"
            raise table.error(row, f"{named} is no optimal setting for M = {modes}, N = {photons}")
    if not (distinct := sorted(set(labels) - norm)):
        raise InputError(f"{table.path}: it has no configuration but that of the norm")
    if len(distinct) > MAX_CONFIGURATIONS:
        raise InputError(f"{table.path}: more than {MAX_CONFIGURATIONS:,} configurations")
    return from_labels(modes, photons, np.array(distinct))


OPTIMAL = ScheduleKind(
    name="optimal",
    build=lambda request: optimal(request.modes, request.photons, request.moving_share),
    uses_moving_share=True,
    compared_for=("hw", "fock"),
    column_rank=lambda table: 1 if table.has("split") else None,
    from_table=_from_table,
)
