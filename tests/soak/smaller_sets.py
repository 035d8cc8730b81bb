"""No weight set refuses, under unmatched="drop", what a smaller one can serve.

If a smaller set serves some part of the target, its weights are allowed in the larger set for that same part. So this
needs no solver of its own: only the test of whether weights lie in the set, which is plain arithmetic.
"""

import warnings
from dataclasses import replace

import numpy as np
from random_models import Setting

from ednm_dsl import EdnmError, InfeasibleError, Weights, n1

SEARCH_FAILED = "search for units to drop failed"
_SLACK = 1e-7


def smaller_sets(case):
    """Each is intersected with the case's own set, or takes its place. Whether it is smaller is judged afterwards."""
    sizes = [1, 2, 3, 4, 5, n1, 2 * n1]
    sets = [Weights.subset(size) for size in sizes] + [Weights.multisubset(n1), Weights.bounded(1 / n1)]
    return sets + [case.allowed.weights & each for each in sets]


def is_allowed(allowed, w, target, pool):
    kept = np.count_nonzero(target)
    if w.max() > allowed.cap(kept, len(w)) + _SLACK or np.linalg.norm(w) > (allowed.longest or 1) + _SLACK:
        return False
    if any((G @ w > h + _SLACK).any() for G, h in (rows(target, pool) for rows in allowed.rows)):
        return False
    if allowed.sizes is None:
        return True
    for size in allowed.sizes(kept, len(w)):
        draws = size * w
        if np.allclose(draws, draws.round(), atol=_SLACK, rtol=0) and (allowed.repeats or draws.max() < 1.5):
            return True
    return False


def served_by(case, weights):
    """Whether these weights, with dropping, give a match that the case's own set allows too."""
    smaller = replace(case, allowed=replace(case.allowed, weights=weights))
    try:
        match = smaller.model.solve(case.study, unmatched="drop", **case.solve_options)
    except EdnmError:
        return False
    setting = Setting(case.frame, case.target)
    kept = setting.masses * ~case.frame.index.isin(match.dropped)
    w = match.weights.to_numpy()
    return all(is_allowed(case.allowed, w[pool], kept / kept.sum(), pool) for pool in _pools(case))


def _pools(case):
    return [arm & (case.base > 0) for arm in Setting(case.frame, case.target).arms]


def check_refusal(case):
    """For a case that is refused under unmatched="drop"."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            case.model.solve(case.study, unmatched="drop", **case.solve_options)
        except InfeasibleError as refusal:
            message = str(refusal)
        else:
            return
        if _is_excused(case, message):
            return
        for weights in smaller_sets(case):
            assert not served_by(case, weights), f"refused, though {weights} is served: {message}"


def _is_excused(case, message):
    # The search sees neither a conic rule, nor what an intersection or an unbounded ball demands. It must say so.
    if (case.allowed.longest or not case.ball.is_plain) and SEARCH_FAILED in message:
        return True
    # Where both arms are weighted, the target is never cut down to fit an arm that is too small for the set.
    setting = Setting(case.frame, case.target)
    n_target = np.count_nonzero(setting.masses)
    return len(setting.arms) > 1 and any(_is_empty(case.allowed, n_target, pool.sum()) for pool in _pools(case))


def _is_empty(allowed, n_target, n_pool):
    cap = allowed.cap(n_target, n_pool)
    if allowed.sizes is None:
        return cap * n_pool < 1 - _SLACK
    sizes = np.array(allowed.sizes(n_target, n_pool))
    copies = np.minimum(np.floor(cap * sizes + _SLACK), sizes if allowed.repeats else 1)
    return not (copies * n_pool >= sizes).any()
