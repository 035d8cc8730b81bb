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
    X = centred(units.X, units.in_study)
    inside = X[: units.n0 + units.n1]
    return project(X, _whitening(inside.T @ inside / (len(inside) - 1))[0])


def _scatter(rows: Array) -> Array:
    rows -= rows.mean(axis=0)
    return np.asarray(rows.T @ rows)


def whitened(units: Units, *, pooled: bool = False) -> Array:
    """Covariates with identity covariance among the reference units, or within both arms if `pooled`.

    A direction in which only the others vary has no such scale. It keeps the scale of all units:
    a plain pseudo-inverse would erase it, and report as balanced what no weights can balance.
    """
    reference = units.reference
    X = centred(units.X, reference)
    inside = X[reference]
    n, others, among_reference = len(X), len(X) - len(inside), inside.T @ inside
    gap = X[~reference].mean(axis=0) if others else np.zeros(X.shape[1])
    among_others = _scatter(X[~reference]) if others else 0.0
    total = (among_reference + among_others + np.outer(gap, gap) * (others * (n - others) / n)) / (n - 1)
    covariance = among_reference / max(n - others - 1, 1)
    if pooled:
        is_split = len(units.weighted) == 1
        within = among_reference + among_others if is_split else sum(_scatter(X[units.arm(t)]) for t in (True, False))
        covariance = within / max(units.n0 + units.n1 - 2, 1)
    basis, least_variance = _whitening(total)
    if not basis.any():
        return np.zeros((n, 1))
    shares, turn = np.linalg.eigh(basis.T @ covariance @ basis)
    flat = shares <= max(1e-14 / least_variance, 1e-13)
    if flat.sum() > len(unbalanceable(units)):
        loading = np.abs(basis @ turn[:, flat] * np.sqrt(np.diag(total))[:, None]).max(axis=1)
        involved = [name for name, size in zip(units.names, loading, strict=True) if size > 1e-6]
        one, other = ("the controls", "the treated")[:: -1 if units.weighted[0] else 1]
        if len(units.weighted) > 1:
            one, other = "the units of an arm", "those of the target"
        warn(
            f"A combination of {listing(involved)} is constant among {one} and differs among {other}, "
            "so no weights can balance it. Use fewer covariates or more units."
        )
    return project(X, basis @ turn / np.sqrt(np.where(flat, 1.0, shares)))


def _z_scores(X: Array, reference: Array) -> Array:
    X = centred(X, reference)
    inside = X[reference]
    spread = np.sqrt((inside**2).sum(axis=0) / max(len(inside) - 1, 1))
    spread = np.where(spread > 0, spread, X.std(axis=0, ddof=1))
    return np.asarray(X / np.where(spread > 0, spread, 1))


def standardized(units: Units) -> Array:
    """Z-scores by the reference units; 0/1 columns stay as they are."""
    return np.where(is_binary(units.X), units.X, _z_scores(units.X, units.reference))


def z_scored(units: Units) -> Array:
    """Z-scores of every column by the whole sample."""
    return _z_scores(units.X, units.in_study)


def unbalanceable(units: Units) -> list[str]:
    """Columns that are constant among the reference units and take another value among the others."""
    inside = np.flatnonzero(units.reference)
    first = units.X[inside[0]]
    # A look at a few rows clears most columns without a pass over all of them.
    suspects = np.flatnonzero((units.X[inside[:256]] == first).all(axis=0))
    differs = units.X[:, suspects] != first[suspects]
    return [units.names[k] for k in suspects[differs.any(axis=0) & ~differs[inside].any(axis=0)]]
