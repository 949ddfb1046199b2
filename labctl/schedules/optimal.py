"""Settings and shares of the shots that minimise the expected squared error of the <L(k, l)>.

In its own eigenbasis every family poses the same problem, so one design serves them all. The
design is for the maximally mixed state, and does not depend on the state that is measured.
"""

from dataclasses import replace

import numpy as np

from labctl.errors import InputError
from labctl.formats.table import Table
from labctl.physics import fock
from labctl.physics.fock import Array
from labctl.physics.linear_algebra import row_space
from labctl.progress import StageProgress, cached_search, no_progress
from labctl.schedules.compact import steps
from labctl.schedules.families import generators, hw_schedule
from labctl.schedules.kind import Request, ScheduleKind
from labctl.schedules.schedule import Schedule

# The optimisation solves many linear systems as large as the Fock dimension d. This bounds d.
MAX_DIMENSION = 500
# A count table chooses its own settings, so this bounds the model that it can ask for.
MAX_CONFIGURATIONS = 10_000
LABELS = ("k", "l", "s", "j", "split")
# A further setting in each family must lower the squared error by at least this share.
_MIN_GAIN = 0.003
# A candidate costs about d^2 (N + 1) operations in each iteration. These two limit the number of
# candidates, which trades the design's quality for the time to find it.
_WORK_PER_ITERATION = 4e8
_MAX_CANDIDATES = 600
# Iterations for the compact settings, for all candidates, and after each pruning. The last starts
# from the previous shares, and so needs the fewest.
_COMPACT_ITERATIONS, _FIRST_ITERATIONS, _LATER_ITERATIONS = 40, 50, 25
# Above this many settings, a pruning drops an eighth of them to save time. Otherwise it drops one.
_FEW_SETTINGS = 24
# A setting with less than this fraction of the largest share is dropped too.
_NEGLIGIBLE_SHARE = 1e-3
_SEARCHING = "searching for settings"


def splitting_levels(photons: int) -> int:
    """How many evenly spaced values, from 0 to 1, a mode's probability of reaching B can take.

    More photons need finer splittings.
    """
    return max(3, photons)


def require_size(modes: int, photons: int) -> None:
    """Refuse a system that would take too long to optimise."""
    fock.require_dimension(modes, photons, MAX_DIMENSION, "the optimal schedule")


def optimal(
    modes: int, photons: int, settling_ratio: float = 0.0, progress: StageProgress = no_progress
) -> Schedule:
    """The A-optimal schedule for N `photons` in M `modes`.

    `settling_ratio` is the time for one reconfiguration over the run's whole counting time. The
    larger it is, the fewer settings are kept. `progress` follows the search.
    """
    require_size(modes, photons)
    families = generators(modes)
    cost_of_setting = _MIN_GAIN + settling_ratio * len(families)
    settings, weights = _best_design(modes, photons, cost_of_setting, progress=progress)
    labels = np.array([(*family, *setting) for family in families for setting in settings])
    schedule = from_labels(modes, photons, labels)
    return replace(schedule, share=np.tile(weights / weights.mean(), len(families)))


def from_labels(modes: int, photons: int, labels: Array) -> Schedule:
    """Equal shares for `labels` (configurations, `LABELS`), with N `photons` in M `modes`."""
    return hw_schedule("optimal", photons, LABELS, labels, _phases(modes, photons, labels[:, 2:]))


def _phases(modes: int, photons: int, settings: Array) -> Array:
    """The eigenphases (settings, M) of the rows (s, j, split) of `settings`.

        a_m = 2 pi s m / M + pi j / (N + 1) + 2 arcsin(sqrt(d_m / (b - 1)))

    d_m is digit m of `split` in the base b = `splitting_levels`.
    """
    s, j, split = settings.T[..., None]
    base, m = splitting_levels(photons), np.arange(modes)
    to_b = split // base**m % base / (base - 1)
    return np.asarray(2 * np.pi * s * m / modes + steps(photons)[j] + 2 * np.arcsin(to_b**0.5))


def _candidates(modes: int, photons: int) -> tuple[Array, int]:
    """Rows (s, j, split) to choose from, and how many of them are compact settings.

    The compact ones come first, and always suffice. Random sharp and partial splittings follow.
    """
    base, digits = splitting_levels(photons), splitting_levels(photons) ** np.arange(modes)
    work_per_candidate = fock.dimension(modes, photons) ** 2 * (photons + 1)
    most = int(min(_WORK_PER_ITERATION / work_per_candidate, _MAX_CANDIDATES))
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


@cached_search(16)
def _best_design(
    modes: int, photons: int, cost_of_setting: float, *, progress: StageProgress
) -> tuple[Array, Array]:
    """The settings (s, j, split) of one family and their shares, by backward elimination.

    Optimise the shares, drop the least used settings, and repeat. Of the designs found, return the
    one that minimises error / (least error) + `cost_of_setting` * (number of settings).
    """
    candidates, sufficient = _candidates(modes, photons)
    progress(_SEARCHING, 0, len(candidates))
    problem = _AOptimalDesign(modes, photons, _phases(modes, photons, candidates))
    kept = np.arange(len(candidates))
    # Equal shares would stay spread over all the settings that symmetry makes equally good.
    weights = 1 + 0.2 * np.random.RandomState(0).random_sample(len(kept))
    compact = kept[:sufficient]
    found = [(*problem.optimise(compact, np.ones(sufficient), _COMPACT_ITERATIONS), compact)]
    while len(kept):
        progress(_SEARCHING, len(candidates) - len(kept), len(candidates))
        iterations = _LATER_ITERATIONS if len(found) > 1 else _FIRST_ITERATIONS
        error, weights = problem.optimise(kept, weights, iterations)
        if not np.isfinite(error):
            break
        found.append((error, weights, kept))
        dropped = len(kept) // 8 if len(kept) > _FEW_SETTINGS else 1
        stays = np.sort(np.argsort(weights)[dropped:])
        stays = stays[weights[stays] > _NEGLIGIBLE_SHARE * weights.max()]
        kept, weights = kept[stays], weights[stays]
    least = min(error for error, _, _ in found)
    _, weights, kept = min(found, key=lambda f: f[0] / least + cost_of_setting * len(f[2]))
    return candidates[kept], weights


class _AOptimalDesign:
    """A-optimal design by the multiplicative algorithm.

    The unknown is the distribution of the Fock patterns n in the family's basis. Setting c has the
    outcome probabilities P_c (outcomes, patterns), and their mean p_c over the patterns. Then

        R_c = (P_c - p_c) / sqrt(p_c),   F(w) = sum_c w_c R_c^T R_c,   error = tr(K^T F^-1 K)

    F is the Fisher information of one event, for the shares w. The columns of K are the real and
    imaginary parts of the operators' eigenvalues exp(2 pi i q sum_m m n_m / M), q = 1 ... M - 1.
    R and K are projected on the row space of all the R_c.
    """

    def __init__(self, modes: int, photons: int, phases: Array) -> None:
        design = fock.split_probabilities(np.sin(phases / 2) ** 2, photons)
        probabilities = design.mean(axis=-1, keepdims=True)
        scaled = (design - probabilities) / np.sqrt(np.maximum(probabilities, 1e-12))
        span = row_space(scaled.reshape(-1, scaled.shape[-1]))
        self._rows = scaled @ span.T
        total = fock.photon_modes(modes, photons).sum(axis=1)
        eigenvalues = np.exp(2j * np.pi * np.outer(np.arange(1, modes), total) / modes) @ span.T
        self._operators = np.vstack([eigenvalues.real, eigenvalues.imag]).T

    def optimise(self, kept: Array, weights: Array, rounds: int) -> tuple[float, Array]:
        """The error and the shares of the settings `kept`, after iterating from `weights`.

        Each of the `rounds` sets w_c <- w_c |R_c F^-1 K|, with the Frobenius norm, and normalises.
        The error is infinite if those settings do not determine every operator.
        """
        rows = self._rows[kept]
        flat, size = rows.reshape(-1, rows.shape[-1]), rows.shape[-1]
        for _ in range(rounds):
            shares = weights / weights.sum()
            information = flat.T * np.repeat(shares, rows.shape[1]) @ flat
            solved = np.linalg.solve(information + 1e-10 * np.eye(size), self._operators)
            weights = shares * np.linalg.norm(rows @ solved, axis=(1, 2)) + 1e-15
        determined = np.abs(information @ solved - self._operators).max() < 1e-5
        return float(np.sum(self._operators * solved)) if determined else np.inf, shares


def _from_table(table: Table, request: Request, has_norm: bool) -> Schedule:
    """The search depends on the bench, so the table's own labels give the settings."""
    modes, photons = request.modes, request.photons
    require_size(modes, photons)
    table.find_decimal_mark([*LABELS, "count"] if table.has("count") else LABELS)
    labels = list(zip(*map(table.whole_numbers, LABELS), strict=True))
    families, splits = generators(modes), splitting_levels(photons) ** modes
    norm = {(0,) * len(LABELS)} if has_norm else set()
    for row, (k, l, s, j, split) in enumerate(labels):
        if labels[row] in norm:
            continue
        if (k, l) not in families or s >= modes or j > photons or split >= splits:
            named = f"k={k} l={l} s={s} j={j} split={split}"
            raise table.error(row, f"{named} is no optimal setting for M = {modes}, N = {photons}")
    if not (distinct := sorted(set(labels) - norm)):
        raise InputError(f"{table.path}: it has no configuration but that of the norm")
    if len(distinct) > MAX_CONFIGURATIONS:
        raise InputError(f"{table.path}: more than {MAX_CONFIGURATIONS:,} configurations")
    return from_labels(modes, photons, np.array(distinct))


OPTIMAL = ScheduleKind(
    name="optimal",
    build=lambda request: optimal(
        request.modes, request.photons, request.settling_ratio, request.progress
    ),
    uses_settling_ratio=True,
    compared_for=("hw", "fock"),
    column_rank=lambda table: 1 if table.has("split") else None,
    from_table=_from_table,
)
