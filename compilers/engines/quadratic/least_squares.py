"""A lone 2-norm under weights of any sign and size, which takes one linear solve.

With features it is least squares or ridge regression on the controls (Kline 2011), and with a kernel it is kernel ridge
regression. Write W = b/Σb + √b·u with u at right angles to √b. Then the total is 1, and the penalty is ‖u‖² plus a
constant. So without a penalty, the shortest u keeps the tie rule.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ednm_dsl.compilers.bound.candidates import Candidate, Effort
from ednm_dsl.compilers.bound.instance import Instance
from ednm_dsl.compilers.bound.witnesses import Claim, Dual
from ednm_dsl.compilers.checking.bounds import lower_bound
from ednm_dsl.compilers.engines.quadratic.form import QuadraticForm
from ednm_dsl.compilers.symbolic import expressions as ex
from ednm_dsl.spaces.data.factored import Factored
from ednm_dsl.spaces.support.kinds import Floats
from ednm_dsl.spaces.support.resources import require_memory

#: Beyond this many controls, the loop is faster on a penalised kernel.
_MOST_CONTROLS = 1500
#: Singular values and eigenvalues below these shares of the largest are rounding.
_LEAST_SINGULAR, _LEAST_EIGENVALUE = 1e-12, 1e-13


def is_linear_solve(instance: Instance) -> bool:
    allowed = instance.allowed
    if not (allowed.is_signed and ex.is_two_norm(instance.error)) or allowed.is_capped or allowed.has_sides:
        return False
    features = QuadraticForm(instance).features
    if features is None:
        return not instance.lam or len(instance.pool) <= _MOST_CONTROLS
    return not isinstance(features, Factored)


def least_squares(instance: Instance, effort: Effort) -> Iterator[Candidate]:
    form = QuadraticForm(instance)
    base = np.ones(len(instance.pool)) if instance.base is None else instance.base
    if form.features is None:
        weights = _with_kernel(form, base)
        function = form.worst_case(weights)
    else:
        weights, imbalance = balancing(form.centred, base, instance.lam)
        function = form.function(-imbalance)
    weights = instance.penalty.rebalanced(weights, np.inf)
    objective = instance.penalised(form.slope(weights)[0] ** 0.5, weights)
    witness = Dual([function])
    yield Candidate(weights, objective, Claim(lower_bound(instance, witness).value, witness), "least squares")


def balancing(centred: Floats, base: Floats, lam: float = 0.0) -> tuple[Floats, Floats]:
    """The weights that minimise ‖centredᵀW‖² + lam·ΣW²/base, and centredᵀW without the rounding of that product."""
    even = base / base.sum()
    mean = even @ centred
    left, sizes, right = np.linalg.svd((centred - mean) * np.sqrt(base)[:, None], full_matrices=False)
    is_real = sizes > _LEAST_SINGULAR * max(sizes[0], abs(mean).max())
    left, sizes, right = left[:, is_real], sizes[is_real], right[is_real]
    along = right @ mean
    weights = even - np.sqrt(base) * (left @ (along * sizes / (sizes**2 + lam)))
    beyond = mean - along @ right if len(sizes) < len(mean) else 0 * mean
    return weights, beyond + (along * lam / (sizes**2 + lam)) @ right


def _with_kernel(form: QuadraticForm, base: Floats) -> Floats:
    n = len(base)
    require_memory(40.0 * n * n, f"A kernel on {n:,} controls", "Add a penalty with regularized(lam).")
    everyone = np.arange(n)
    even, root = base / base.sum(), np.sqrt(base)
    direction = root / np.linalg.norm(root)
    matrix = form.block(everyone, everyone)
    pull = root * (form.pull - matrix @ even)
    matrix *= np.outer(root, root)
    size = np.trace(matrix)
    matrix -= np.outer(matrix @ direction, direction)
    matrix -= np.outer(direction, direction @ matrix)
    spectrum, axes = np.linalg.eigh(matrix)
    spectrum = np.maximum(spectrum, 0) + form.instance.lam
    is_real = spectrum > _LEAST_EIGENVALUE * size / n**0.5
    pull -= direction * (direction @ pull)
    u = axes[:, is_real] @ (pull @ axes[:, is_real] / spectrum[is_real])
    return np.asarray(even + root * (u - direction * (direction @ u)))
