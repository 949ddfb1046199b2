"""Finding few settings for one figure: choose among candidates, refine them, and drop the least."""

import math
from typing import NamedTuple

import numpy as np

from labctl.errors import InputError
from labctl.physics.fock import Array
from labctl.schedules.certify.own_modes import OwnModes
from labctl.schedules.certify.problem import EXACT, Design, Problem

# The fidelity of the state for which the variance is minimised.
DESIGN_FIDELITY = 0.9
_SPARE_SETTINGS = 20
_CANDIDATES_PER_SETTING = 2
_ATTEMPTS = 3
# Settings start short of sharp, so that they are free to change their rank.
_SOFTENED = 0.9
_KEPT_IN_A_STAGE = 0.7
# Fewer settings may have this many times the least variance that was found.
_PRICE_OF_FEWER = 1.015
_STIFFNESSES = (10, 15, 25, 40, 70, 120, 200)
_STEPS = 80
# Pruning stops when settings times coordinates, summed over the stages, reach this.
_WORK = 1.5e6
# A search of less work than this is repeated until it is nearly exact.
_QUICK, _NEARLY_EXACT = 3e5, 1e-9
# What a design leaves of the figure goes into the error budget, and may be this long.
_MOST_LEFT = 1e-3
_IDLE = 0.02


class Found(NamedTuple):
    """What bucket B sees in each setting (settings, M, M), and each one's share of the shots."""

    effects: Array
    shares: Array


def search(own: OwnModes, row: Array) -> Found:
    """Settings that determine the figure `row` of the reduced modes."""
    target, rng = own.target, np.random.default_rng(0)
    problem = Problem(row, target.with_noise(DESIGN_FIDELITY), own.mixable, target.photons)
    count, tried = math.ceil(2 * problem.settings_needed) + _SPARE_SETTINGS, []
    for _ in range(_ATTEMPTS):
        design, left = _pruned(problem, _first_design(problem, own, count, rng))
        tried.append((left, design))
        is_quick = count * len(problem.row) < _QUICK
        if left < (_NEARLY_EXACT if is_quick else _MOST_LEFT):
            break
        count = math.ceil(1.5 * count)
    left, design = min(tried, key=lambda each: each[0])
    if left > _MOST_LEFT:
        raise InputError("the certify schedule found no settings that determine this fidelity")
    deviations = problem.moments(design)[1]
    return Found(own.in_all_modes(_to_bucket_b(design.settings)), deviations / deviations.sum())


def _first_design(problem: Problem, own: OwnModes, count: int, rng: np.random.Generator) -> Design:
    """Half are the candidates that serve best as they are, and half are random.

    The best alone are much alike, and would stay in the symmetric corner where they start.
    """
    candidates = own.candidates(_CANDIDATES_PER_SETTING * count, rng)
    design = Design(candidates, np.zeros((len(candidates), problem.outcomes)))
    multiplier = np.zeros(len(problem.row))
    design = problem.improve(design, multiplier, _STIFFNESSES[0], _STEPS, move=False)[0]
    best = _most_used(problem, design, count // 2).settings
    settings = np.concatenate([best, candidates[len(best) - count :]])
    return Design(_SOFTENED * settings, np.zeros((count, problem.outcomes)))


def _pruned(problem: Problem, design: Design) -> tuple[Design, float]:
    """Drop the least used settings in stages, for as long as that pays. As for `made_exact`."""
    best, limit, work = (design, np.inf), np.inf, 0
    multiplier = np.zeros(len(problem.row))
    while len(design) and work < _WORK:
        for stiffness in _STIFFNESSES:
            design, multiplier = problem.improve(design, multiplier, stiffness, _STEPS)
        work += len(design) * len(problem.row)
        design, left = problem.made_exact(_most_used(problem, design, len(design)))
        variance = problem.moments(design)[1].sum() ** 2
        if variance > limit or left > max(best[1], EXACT):
            break
        best, limit = (design, left), min(limit, _PRICE_OF_FEWER * variance)
        design = _most_used(problem, design, int(_KEPT_IN_A_STAGE * len(design)))
    return best


def _most_used(problem: Problem, design: Design, count: int) -> Design:
    """At most `count` settings, and none that is idle. They take over the others' mean scores."""
    means, deviations = problem.moments(design)
    kept = np.argsort(-deviations, kind="stable")[:count]
    kept = kept[deviations[kept] >= _IDLE * deviations.mean()]
    taken_over = (means.sum() - means[kept].sum()) / max(len(kept), 1)
    return Design(design.settings[kept], design.scores[kept] + taken_over)


def _to_bucket_b(settings: Array) -> Array:
    """E_B with eigenvalues from 0 to 1. Shifting and scaling a setting keeps what it determines."""
    values = np.linalg.eigvalsh(settings)
    lowest, highest = values[:, 0, None, None], values[:, -1, None, None]
    return np.asarray((highest * np.eye(settings.shape[-1]) - settings) / (highest - lowest))
