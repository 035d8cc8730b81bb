"""Whitening and z-scores that do not depend on the units or the coding of the covariates."""

import numpy as np

from ednm_dsl.spaces.data.units import Units
from ednm_dsl.spaces.support.errors import listing, warn
from ednm_dsl.spaces.support.kinds import Floats, Mask

#: Variance, relative to the largest in standard units, below which a direction is rounding noise.
_RANK_TOLERANCE = 1e-11


def centred(X: Floats, rows: Mask) -> Floats:
    """`X` less the mean of `rows`. Taking off one row first keeps a huge offset from costing digits."""
    shifted: Floats = X - X[np.argmax(rows)]
    shifted -= rows @ shifted / rows.sum()
    return shifted


def project(X: Floats, matrix: Floats) -> Floats:
    """`X @ matrix`, with equal rows giving equal results to the last bit, which BLAS does not promise."""
    product: Floats = np.einsum("ij,kj->ik", X, np.ascontiguousarray(matrix.T))
    return product


def is_binary(X: Floats) -> Mask:
    return np.asarray(((X == 0) | (X == 1)).all(axis=0))


def _whitening(covariance: Floats) -> tuple[Floats, float]:
    """B with BᵀΣB = I on the directions that vary, and the least of their variances in standard units."""
    spread = np.sqrt(np.diag(covariance))
    if not spread.any():
        return np.zeros((len(spread), 1)), 1.0
    spread[spread == 0] = 1
    variances, axes = np.linalg.eigh(covariance / np.outer(spread, spread))
    kept = variances > _RANK_TOLERANCE * variances[-1]
    return axes[:, kept] / np.sqrt(variances[kept]) / spread[:, None], float(variances[kept][0])


def total_whitened(units: Units) -> Floats:
    """Covariates with identity covariance over the whole sample."""
    X = centred(units.X, units.in_study)
    inside = X[: units.study_size]
    return project(X, _whitening(inside.T @ inside / (len(inside) - 1))[0])


def _scatter(rows: Floats) -> Floats:
    rows -= rows.mean(axis=0)
    return np.asarray(rows.T @ rows)


def whitened(units: Units, *, pooled: bool = False) -> Floats:
    """Covariates with identity covariance among the reference units, or within the arms if `pooled`.

    A direction in which only the others vary has no such scale. It keeps the scale of all units:
    a plain pseudo-inverse would erase it, and report as balanced what no weights can balance.
    """
    X = centred(units.X, units.reference)
    covariance, total = _covariances(X, units, pooled)
    basis, least_variance = _whitening(total)
    if not basis.any():
        return np.zeros((len(X), 1))
    shares, turn = np.linalg.eigh(basis.T @ covariance @ basis)
    flat = shares <= max(1e-14 / least_variance, 1e-13)
    if flat.sum() > len(unbalanceable(units)):
        loading = np.abs(basis @ turn[:, flat] * np.sqrt(np.diag(total))[:, None]).max(axis=1)
        _warn_of_constant_combination(units, loading)
    return project(X, basis @ turn / np.sqrt(np.where(flat, 1.0, shares)))


def _covariances(X: Floats, units: Units, pooled: bool) -> tuple[Floats, Floats]:
    """The one to whiten by, and that of all units. `X` is centred on the reference units."""
    reference = units.reference
    inside = X[reference]
    n = len(X)
    others = n - len(inside)
    among_reference = inside.T @ inside
    gap = X[~reference].mean(axis=0) if others else np.zeros(X.shape[1])
    among_others = _scatter(X[~reference]) if others else 0.0
    between = np.outer(gap, gap) * (others * (n - others) / n)
    total = (among_reference + among_others + between) / (n - 1)
    if not pooled:
        return among_reference / max(n - others - 1, 1), total
    if len(units.weighted) == 1:
        within = among_reference + among_others
    else:
        within = sum(_scatter(X[units.arm(arm)]) for arm in units.every_arm)
    return within / max(units.study_size - len(units.every_arm), 1), total


def _warn_of_constant_combination(units: Units, loading: Floats) -> None:
    involved = [name for name, size in zip(units.names, loading, strict=True) if size > 1e-6]
    if len(units.weighted) > 1:
        one, other = "the units of an arm", "those of the target"
    elif units.weighted[0]:
        one, other = "the treated", "the controls"
    else:
        one, other = "the controls", "the treated"
    warn(
        f"A combination of {listing(involved)} is constant among {one} and differs among {other}, "
        "so no weights can balance it. Use fewer covariates or more units."
    )


def _z_scores(X: Floats, reference: Mask) -> Floats:
    X = centred(X, reference)
    inside = X[reference]
    spread = np.sqrt((inside**2).sum(axis=0) / max(len(inside) - 1, 1))
    spread = np.where(spread > 0, spread, X.std(axis=0, ddof=1))
    return np.asarray(X / np.where(spread > 0, spread, 1))


def standardized(units: Units) -> Floats:
    """Z-scores by the reference units; 0/1 columns stay as they are."""
    return np.where(is_binary(units.X), units.X, _z_scores(units.X, units.reference))


def z_scored(units: Units) -> Floats:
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
