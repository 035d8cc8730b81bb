"""What can be read off a custom ball's constraints before any solver sees them."""

from copy import copy
from dataclasses import replace

import numpy as np

from ednm_dsl.spaces.data.conic import ConicSet
from ednm_dsl.spaces.support.kinds import Floats


def with_equal_variables_merged(body: ConicSet) -> ConicSet:
    """The same set without its equations xᵢ = xⱼ, which a ball has for nearly every unit if f depends on one column."""
    from scipy import sparse
    from scipy.sparse.csgraph import connected_components

    A = sparse.csr_array(body.A)
    A.eliminate_zeros()
    count, width = A.shape
    is_link = (np.arange(count) < body.cones.zero) & (np.diff(A.indptr) == 2) & (A.sum(axis=1) == 0) & (body.b == 0)
    if not is_link.any():
        return body
    one, other = A[is_link].indices.reshape(-1, 2).T
    _, group = connected_components(sparse.csr_array((np.ones(len(one)), (one, other)), (width, width)), directed=False)
    merging = sparse.csr_array((np.ones(width), (np.arange(width), group)))
    cones = copy(body.cones)
    cones.zero -= int(is_link.sum())
    merged = (A[~is_link] @ merging).tocsc()
    return replace(body, A=merged, b=body.b[~is_link], cones=cones, columns=group[body.columns])


def is_symmetric(body: ConicSet) -> bool:
    """Whether the constraints plainly hold −f with f. False where that would take more than a look.

    They do if negating f, and the variables that equations tie to it, only reorders them. Affine functions that agree
    at a random point agree everywhere, so one point decides.
    """
    from scipy import sparse
    from scipy.sparse.csgraph import connected_components

    if body.cone_kinds - {"soc"}:
        return False
    equations = abs(body.A.tocsr()[: body.cones.zero])
    if equations.nnz:
        links = sparse.block_array([[None, equations.T], [equations, None]])
        group = connected_components(links, directed=False)[1][: body.A.shape[1]]
    else:
        group = np.arange(body.A.shape[1])
    sizes = abs(body.A).max(axis=0).toarray().ravel()
    x = np.random.default_rng(0).uniform(1, 2, len(group)) / np.where(sizes > 0, sizes, 1)
    mirrored = np.where(np.isin(group, group[body.columns]), -x, x)
    return np.allclose(_slacks(body, x), _slacks(body, mirrored), rtol=1e-13, atol=0)


def _slacks(body: ConicSet, x: Floats) -> Floats:
    """By how much x meets each constraint, sorted within each kind."""
    cones = body.cones
    equations, inequalities, *balls, _ = np.split(
        body.b - body.A @ x, np.cumsum([cones.zero, cones.nonneg, *cones.soc])
    )
    curved = [ball[0] - np.linalg.norm(ball[1:]) for ball in balls]
    return np.concatenate([np.sort(abs(equations)), np.sort(inequalities), np.sort(curved)])
