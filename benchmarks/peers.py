"""The programs that a user would write by hand. Each takes the treated and the controls, and returns the error."""

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from ednm_dsl import Coarsening, Kernel, Space

SMALL_SPACES = {
    "lipschitz": Space.lipschitz(),
    "piecewise": Space.piecewise_constant(Coarsening.bins({"x1": [0], "x2": [0]})),
    "linear": Space.linear(),
    "gaussian": Space.kernel(Kernel.gaussian(1)),
}


def arrays(study):
    return study.X[study.T].to_numpy(), study.X[~study.T].to_numpy()


def _whiten(treated, controls, pooled=False):
    groups = [treated, controls] if pooled else [controls]
    residuals = np.vstack([group - group.mean(axis=0) for group in groups])
    root = np.linalg.inv(np.linalg.cholesky(residuals.T @ residuals / (len(residuals) - len(groups)))).T
    return treated @ root, controls @ root


def _squared_error(treated, controls, variance, w):
    import cvxpy as cp

    treated, controls = _whiten(treated, controls)
    pairs = ((controls, controls), (controls, treated), (treated, treated))
    K00, K01, K11 = (np.exp(-cdist(x, y, "sqeuclidean") / variance) for x, y in pairs)
    return cp.quad_form(w, cp.psd_wrap(K00)) - 2 * K01.mean(axis=1) @ w + K11.mean()


def kernel_by_piqp(treated, controls):
    import cvxpy as cp

    w = cp.Variable(len(controls), nonneg=True)
    problem = cp.Problem(cp.Minimize(_squared_error(treated, controls, treated.shape[1], w)), [cp.sum(w) == 1])
    return problem.solve("PIQP", backend="dense", eps_duality_gap_abs=1e-9) ** 0.5


def multisubset_by_scip(treated, controls):
    import cvxpy as cp

    X = np.vstack(_whiten(treated, controls))
    spectrum, axes = np.linalg.eigh(np.exp(-cdist(X, X, "sqeuclidean")))
    factor = (axes * np.sqrt(spectrum.clip(0)))[:, spectrum > 1e-12]
    copies, n1 = cp.Variable(len(controls), integer=True), len(treated)
    squared = cp.sum_squares(factor[:n1].sum(axis=0) - copies @ factor[n1:])
    problem = cp.Problem(cp.Minimize(squared), [copies >= 0, cp.sum(copies) == n1])
    problem.solve("SCIP", scip_params={"limits/time": 30 if n1 > 10 else 0.5})
    return squared.value**0.5 / n1


def assignment(treated, controls):
    distances = cdist(*_whiten(treated, controls, pooled=True))
    return distances[linear_sum_assignment(distances)].mean()


def kd_tree(treated, controls):
    """A bare build and query on both cores, with no whitening: its error is in another metric."""
    return KDTree(controls).query(treated, workers=-1)[0].mean()


def by_hand(space, treated, controls, cap, lam):
    """The objective for one of SMALL_SPACES."""
    import cvxpy as cp

    w = cp.Variable(len(controls), nonneg=True)
    constraints = [cp.sum(w) == 1] + ([w <= cap] if cap else [])
    if space == "lipschitz":
        plan = cp.Variable((len(treated), len(controls)), nonneg=True)
        constraints += [cp.sum(plan, axis=1) == 1 / len(treated), cp.sum(plan, axis=0) == w]
        loss = cp.sum(cp.multiply(cdist(*_whiten(treated, controls, pooled=True)), plan))
    elif space == "piecewise":
        in_treated, in_controls = (np.eye(4)[(group >= 0) @ [1, 2]] for group in (treated, controls))
        loss = cp.norm1(in_treated.mean(axis=0) - w @ in_controls)
    elif space == "linear":
        treated, controls = _whiten(treated, controls)
        loss = cp.sum_squares(treated.mean(axis=0) - w @ controls)
    else:
        loss = _squared_error(treated, controls, 1, w)
    if space in ("lipschitz", "piecewise"):
        if not lam:
            return cp.Problem(cp.Minimize(loss), constraints).solve("HIGHS")
        loss = cp.square(loss)
    objective = loss + lam * cp.sum_squares(w) if lam else loss
    return max(cp.Problem(cp.Minimize(objective), constraints).solve("CLARABEL"), 0) ** 0.5
