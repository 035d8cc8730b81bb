"""Whitening and z-scores that do not depend on the units or the coding of the covariates."""

import numpy as np

from ednm_dsl.spaces.data.units import Units
from ednm_dsl.spaces.support.arrays import Array
from ednm_dsl.spaces.support.errors import listing, warn

#: Variance, relative to the largest in standard units, below which a direction is rounding noise.
_RANK_TOLERANCE = 1e-11


def centred(X: Array, rows: Array) -> Array:
    """`X` less the mean of `rows`. Taking off one row first keeps a huge offset from costing digits."""
    shifted: Array = X - X[np.argmax(rows)]
    shifted -= rows @ shifted / rows.sum()
    return shifted


def project(X: Array, matrix: Array) -> Array:
    """`X @ matrix`, with equal rows giving equal results to the last bit, which BLAS does not promise."""
    product: Array = np.einsum("ij,kj->ik", X, np.ascontiguousarray(matrix.T))
    return product


def is_binary(X: Array) -> Array:
    return np.asarray(((X == 0) | (X == 1)).all(axis=0))


def _whitening(covariance: Array) -> tuple[Array, float]:
    """B with BᵀΣB = I on the directions that vary, and the least of their variances in standard units."""
    spread = np.sqrt(np.diag(covariance))
    if not spread.any():
        return np.zeros((len(spread), 1)), 1.0
    spread[spread == 0] = 1
    variances, axes = np.linalg.eigh(covariance / np.outer(spread, spread))
    kept = variances > _RANK_TOLERANCE * variances[-1]
    return axes[:, kept] / np.sqrt(variances[kept]) / spread[:, None], float(variances[kept][0])


def total_whitened(units: Units) -> Array:
    """Covariates with identity covariance over the whole sample."""
    X = centred(units.X, np.ones(len(units), dtype=bool))
    return project(X, _whitening(X.T @ X / (len(X) - 1))[0])


def whitened(units: Units, *, pooled: bool = False) -> Array:
    """Covariates with identity covariance among the controls, or within both groups if `pooled`.

    A direction in which only the treated vary has no such scale. It keeps the whole sample's scale:
    a plain pseudo-inverse would erase it, and report as balanced what no weights can balance.
    """
    X = centred(units.X, ~units.treated)
    n, n1 = len(X), int(units.treated.sum())
    treated = X[units.treated]
    gap = treated.mean(axis=0)
    treated -= gap
    among_treated = treated.T @ treated
    controls = X[~units.treated]
    among_controls = controls.T @ controls
    total = (among_controls + among_treated + np.outer(gap, gap) * (n1 * (n - n1) / n)) / (n - 1)
    covariance = (among_controls + among_treated) / max(n - 2, 1) if pooled else among_controls / max(n - n1 - 1, 1)

    basis, least_variance = _whitening(total)
    if not basis.any():
        return np.zeros((n, 1))
    shares, turn = np.linalg.eigh(basis.T @ covariance @ basis)
    flat = shares <= max(1e-14 / least_variance, 1e-13)
    if flat.sum() > len(unbalanceable(units)):
        loading = np.abs(basis @ turn[:, flat] * np.sqrt(np.diag(total))[:, None]).max(axis=1)
        involved = [name for name, size in zip(units.names, loading, strict=True) if size > 1e-6]
        warn(
            f"A combination of {listing(involved)} is constant among the controls and differs among the "
            "treated, so no weights can balance it. Use fewer covariates or more controls."
        )
    return project(X, basis @ turn / np.sqrt(np.where(flat, 1.0, shares)))


def standardized(units: Units) -> Array:
    """Z-scores by the controls; 0/1 columns stay as they are."""
    X = centred(units.X, ~units.treated)
    controls = X[~units.treated]
    spread = np.sqrt((controls**2).sum(axis=0) / max(len(controls) - 1, 1))
    spread = np.where(spread > 0, spread, X.std(axis=0, ddof=1))
    return np.where(is_binary(units.X), units.X, X / np.where(spread > 0, spread, 1))


def unbalanceable(units: Units) -> list[str]:
    """Columns that are constant among the controls and take another value among the treated."""
    controls = np.flatnonzero(~units.treated)
    first = units.X[controls[0]]
    # A look at a few rows clears most columns without a pass over all of them.
    suspects = np.flatnonzero((units.X[controls[:256]] == first).all(axis=0))
    differs = units.X[:, suspects] != first[suspects]
    return [units.names[k] for k in suspects[differs.any(axis=0) & ~differs[controls].any(axis=0)]]
