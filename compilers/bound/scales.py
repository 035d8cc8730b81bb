"""How large a space's errors are, so that tolerances can follow its scale."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import sympy

from ednm_dsl.compilers.bound.view import View
from ednm_dsl.compilers.symbolic import expressions as ex
from ednm_dsl.spaces.data.implicit import Implicit
from ednm_dsl.spaces.data.partition import Partition
from ednm_dsl.spaces.data.rescaling import common_size
from ednm_dsl.spaces.support.kinds import Floats, Indices


def smallest_part(term: Any, view: View) -> float:
    """The least typical error among the summands. A large one may reach 0, and leave the small one to decide."""
    if isinstance(term, sympy.Add):
        return min(filter(None, (smallest_part(part, view) for part in term.args)), default=0.0)
    if isinstance(term, sympy.Mul):
        factor, rest = ex.split_factor(term)
        return factor * smallest_part(rest, view)
    if isinstance(term, ex.Larger):
        return max(smallest_part(side, view) for side in term.args)
    return smallest_part(term.args[2], view) if isinstance(term, ex.OverStrata) else typical_error(term, view)


def typical_error(term: Any, view: View) -> float:
    """The order of the error between two single units: the scale against which an error is small."""
    if isinstance(term, sympy.Add | ex.Larger):
        return sum(typical_error(part, view) for part in term.args)
    if isinstance(term, sympy.Mul):
        factor, rest = ex.split_factor(term)
        return factor * typical_error(rest, view)
    if isinstance(term, ex.OverStrata):
        return typical_error(term.args[2], view)
    if isinstance(term, ex.Split):
        parts = sympy.Add.make_args(term.args[1])
        return min(filter(None, (typical_error(part, view) for part in parts)), default=0.0)
    if isinstance(term, ex.ZeroSum):
        return 0.0
    sample = np.unique(np.linspace(0, len(view) - 1, 32).astype(int))
    if isinstance(term, ex.Flow | ex.Transport):
        sizes = abs(replace(view.values[term.args[0]], rules=()).between(sample, sample))
    elif isinstance(term, ex.Norm):
        sizes = _feature_distances(term, view, sample)
    elif ex.is_two_norm(term):
        block = view.values[term.base.args[0]].block(sample, sample)
        sizes = np.sqrt(abs(np.add.outer(np.diag(block), np.diag(block)) - 2 * block))
    else:
        # With no closed form, one solve at weights that sum to 0, and whose sizes sum to about 2, must do.
        probe = np.zeros(len(view))
        probe[sample] = (np.arange(len(sample)) - (len(sample) - 1) / 2) * 8 / len(sample) ** 2
        sizes = np.array([abs(view.solve_term(term, view, probe)[0])])
        sizes[sizes < 1e-10 * min(stated_size(term, view), 1)] = 0
    sizes = sizes[np.isfinite(sizes) & (sizes > 0)]
    return float(np.median(sizes)) if sizes.size else 0.0


def stated_size(term: Any, view: View) -> float:
    """The order of an operator's or a custom ball's errors, as far as its numbers show it."""
    data = view.values[term.args[0]]
    if isinstance(term, ex.LeastNorm):
        return 1 / common_size(data.matrix.data)
    has_variables = abs(data.A).sum(axis=1) > 0
    return common_size(data.b[np.ravel(has_variables)])


def _feature_distances(norm: Any, view: View, sample: Indices) -> Floats:
    """From each unit of the sample to the next."""
    matrix, _, q = ex.norm_parts(norm)
    value = view.values[matrix]
    if isinstance(value, Implicit):
        steps = np.diff(np.eye(len(sample)), axis=0)[:: len(sample) // 8 + 1]
        return np.array([np.linalg.norm(step @ value[sample], np.inf if q > 2 else q) for step in steps])
    rows = value.take(sample).indicators() if isinstance(value, Partition) else value[sample]
    if not isinstance(rows, np.ndarray):
        rows = rows.toarray()
    gaps = np.diff(rows, axis=0)
    return np.asarray(abs(gaps).max(axis=1) if q > 2 else np.linalg.norm(gaps, q, 1))
