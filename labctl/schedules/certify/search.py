"""Finding few settings for one figure: start with many, optimise them, and drop the least used."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from labctl.errors import InputError
from labctl.physics.fock import Array
from labctl.progress import StageProgress
from labctl.schedules.certify.own_modes import OwnModes
from labctl.schedules.certify.problem import EXACT, Design, Problem

# The variance is minimised for the target with 10 % of white noise. For the exact target, outcomes
# that it never gives could get any score, however noisy that makes a real run.
DESIGN_FIDELITY = 0.9
# The search starts with twice the settings that it should need, and this many more. Spare settings
# and candidates make a good minimum likelier, and the search slower.
_SPARE_SETTINGS = 20
_CANDIDATES_PER_SETTING = 2
# A search that leaves too large a residual starts again with 1.5 times the settings.
_ATTEMPTS = 3
# Settings start with the eigenvalues +-0.9, and not +-1, so that they are free to change.
_INITIAL_CONTRAST = 0.9
# The fraction of the settings that a pruning keeps. More tries more sizes, and takes longer.
_KEPT_IN_A_STAGE = 0.7
# Each setting costs a reconfiguration, so fewer may have this many times the least variance found.
_MAX_VARIANCE_RATIO = 1.015
# The penalty of each round of the augmented Lagrangian method. It starts low, so that the settings
# can move far, and rises to enforce the constraint.
_PENALTIES = (10, 15, 25, 40, 70, 120, 200)
# The next round goes on from this one's result, so a round need not converge.
_LBFGS_STEPS = 80
# Pruning stops when settings * coordinates, summed over the stages, reaches this. It trades the
# number of settings for the time of the search.
_MAX_WORK = 1.5e6
# A search with less work than the first is cheap, so it is repeated until |r| is under the second.
_QUICK_WORK, _NEARLY_EXACT = 3e5, 1e-9
# The largest |r| that is accepted. It bounds the figure's bias, and goes into the error budget.
_MAX_RESIDUAL = 1e-3
# A setting that would get under this fraction of the mean shots is not worth a reconfiguration.
_NEGLIGIBLE_SHARE = 0.02


class Measurements(NamedTuple):
    """The E_B (settings, M, M) of each setting, and each one's fraction of the shots."""

    effects: Array
    shares: Array


def search(own: OwnModes, row: Array, progress: StageProgress) -> Measurements:
    """Settings that determine the figure `row` of the reduced modes. `progress` follows it."""
    target, rng = own.target, np.random.default_rng(0)
    problem = Problem(row, target.with_noise(DESIGN_FIDELITY), own.mixable, target.photons)
    count, tried = math.ceil(2 * problem.settings_needed) + _SPARE_SETTINGS, []
    for _ in range(_ATTEMPTS):
        design, residual = _pruned(
            problem, _initial_design(problem, own, count, rng, progress), progress
        )
        tried.append((residual, design))
        is_quick = count * len(problem.row) < _QUICK_WORK
        if residual < (_NEARLY_EXACT if is_quick else _MAX_RESIDUAL):
            break
        count = math.ceil(1.5 * count)
    residual, design = min(tried, key=lambda each: each[0])
    if residual > _MAX_RESIDUAL:
        raise InputError("the certify schedule found no settings that determine this fidelity")
    deviations = problem.moments(design)[1]
    return Measurements(
        own.in_all_modes(_to_bucket_b(design.settings)), deviations / deviations.sum()
    )


def _initial_design(
    problem: Problem, own: OwnModes, count: int, rng: np.random.Generator, progress: StageProgress
) -> Design:
    """`count` settings: half are the best of the candidates as they stand, and half are random.

    The best alone are much alike, and the optimiser would not break their symmetry.
    """
    candidates = own.candidates(_CANDIDATES_PER_SETTING * count, rng)
    design = Design(candidates, np.zeros((len(candidates), problem.outcomes)))
    multiplier = np.zeros(len(problem.row))
    on_step = partial(progress, f"choosing among {len(candidates)} settings", 0, 0)
    design = problem.improve(design, multiplier, _PENALTIES[0], _LBFGS_STEPS, on_step, move=False)[
        0
    ]
    best = _most_used(problem, design, count // 2).settings
    settings = np.concatenate([best, candidates[len(best) - count :]])
    return Design(_INITIAL_CONTRAST * settings, np.zeros((count, problem.outcomes)))


def _pruned(problem: Problem, design: Design, progress: StageProgress) -> tuple[Design, float]:
    """The smallest good design, and its |r|, by optimising and dropping settings in stages.

    It stops when the variance or the residual gets worse.
    """
    best, limit, work = (design, np.inf), np.inf, 0
    multiplier = np.zeros(len(problem.row))
    while len(design) and work < _MAX_WORK:
        for done, penalty in enumerate(_PENALTIES):
            on_step = partial(
                progress, f"searching with {len(design)} settings", done, len(_PENALTIES)
            )
            design, multiplier = problem.improve(design, multiplier, penalty, _LBFGS_STEPS, on_step)
        work += len(design) * len(problem.row)
        design, residual = problem.solve_constraint(
            _most_used(problem, design, len(design)), on_step
        )
        variance = problem.moments(design)[1].sum() ** 2
        if variance > limit or residual > max(best[1], EXACT):
            break
        best, limit = (design, residual), min(limit, _MAX_VARIANCE_RATIO * variance)
        design = _most_used(problem, design, int(_KEPT_IN_A_STAGE * len(design)))
    return best


def _most_used(problem: Problem, design: Design, count: int) -> Design:
    """The at most `count` settings with the largest sigma, without the negligible ones.

    The mean scores of the dropped ones are added to theirs, which keeps the figure's mean.
    """
    means, deviations = problem.moments(design)
    kept = np.argsort(-deviations, kind="stable")[:count]
    kept = kept[deviations[kept] >= _NEGLIGIBLE_SHARE * deviations.mean()]
    taken_over = (means.sum() - means[kept].sum()) / max(len(kept), 1)
    return Design(design.settings[kept], design.scores[kept] + taken_over)


def _to_bucket_b(settings: Array) -> Array:
    """E_B = (max - H) / (max - min), with the extreme eigenvalues of each setting H.

    Shifting and scaling H does not change what it determines, and this gives it full contrast.
    """
    values = np.linalg.eigvalsh(settings)
    lowest, highest = values[:, 0, None, None], values[:, -1, None, None]
    return np.asarray((highest * np.eye(settings.shape[-1]) - settings) / (highest - lowest))
