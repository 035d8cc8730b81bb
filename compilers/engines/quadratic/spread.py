"""Whether a penalised kernel will spread its weight too widely for a working set.

Keeping one control in t, with lam/t, leaves the optimal density of weight as it is. So a rough solve on a sample
tells how many controls will be free. It only chooses between two exact methods.
"""

import numpy as np

from ednm_dsl.compilers.algorithms.quadratic.ridge_dual import RidgeDual
from ednm_dsl.compilers.engines.quadratic.form import QuadraticForm
from ednm_dsl.spaces.support.resources import one_blas_thread

#: A working set costs the cube of its free controls, and from about this many the loop is faster.
_MOST_FREE = 3000
#: Under a penalty below this share of the kernel, a few features no longer stand in for it, and the limit is this.
_FAINT, _MOST_FREE_IF_FAINT = 0.05, 9000
_SAMPLE, _LANDMARKS = 1500, 40


def wide_spread(form: QuadraticForm) -> int:
    """About how many controls will be free, or 0 if a working set suits."""
    instance, gram = form.instance, form.gram
    is_faint = instance.lam < _FAINT * np.median(gram.diagonal(instance.pool[:64]))
    most = _MOST_FREE_IF_FAINT if is_faint else _MOST_FREE
    if not instance.lam or len(instance.pool) <= most:
        return 0
    thinning = len(instance.pool) // _SAMPLE
    sample, sources = instance.pool[::thinning], instance.sources
    landmarks = sources[:: len(sources) // _LANDMARKS + 1]
    with one_blas_thread():
        spectrum, axes = np.linalg.eigh(gram.block(landmarks, landmarks))
        turn = axes / np.sqrt(np.where(spectrum > 1e-10 * spectrum[-1], spectrum, np.inf))
        goal = gram.times(landmarks, sources, instance.target[sources]) @ turn
        cap = thinning * instance.allowed.cap
        base = None if instance.base is None else instance.base[::thinning]
        weights = RidgeDual(gram.block(sample, landmarks) @ turn, cap, base).solve(goal, instance.lam / thinning)
    free = thinning * int(((weights > 0) & (weights < cap)).sum())
    return free if free > most else 0
