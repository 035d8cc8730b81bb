"""Theorem 5: linear functions give mean matching."""

from dataclasses import dataclass

import numpy as np

from ednm_dsl.spaces.balls import Ball, Image, Source, WithConstants
from ednm_dsl.spaces.data.distances import refuse_asymmetric
from ednm_dsl.spaces.data.scaling import centred, project, whitened
from ednm_dsl.spaces.data.units import Units
from ednm_dsl.spaces.space import Space
from ednm_dsl.spaces.support.arrays import FrozenArray, finite_floats
from ednm_dsl.spaces.support.errors import ModelError, listing
from ednm_dsl.spaces.support.kinds import Floats
from ednm_dsl.spaces.support.printing import call


@dataclass(frozen=True)
class Linear(Space):
    """f(x) = β₀ + βᵀx with ‖f‖ = √(βᵀV⁺β).

    The paper writes the norm with V, but it is V⁺ that makes the error its distance M_V.
    """

    V: FrozenArray | None

    def unit_ball(self) -> Ball:
        matrix = "the inverse of the covariance among those being weighted" if self.V is None else "as given"
        meaning = f"the covariates X, one row a unit, times a square root of V; V is {matrix}"
        features = Source("(XV^½)", "(XV^{1/2})", meaning, self._features)
        return WithConstants(Image(features, 2, "the distance M_V between the groups' means (Theorem 5)"))

    def _features(self, units: Units) -> Floats:
        if self.V is None:
            return whitened(units)
        if len(self.V.values) != len(units.names):
            raise ModelError(
                f"V has the shape {self.V.values.shape}. It needs a row and a column for each of the "
                f"{len(units.names)} encoded covariates {listing(units.names, 20)}."
            )
        return project(centred(units.X, units.reference), _root(self.V.values))

    def __repr__(self) -> str:
        return call("Space.linear", self.V)


def checked_matrix(V: object) -> FrozenArray:
    matrix = np.atleast_2d(finite_floats(V, "V"))
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
        raise ModelError(f"V must be a square matrix, not the shape {matrix.shape}. For weights use np.diag.")
    refuse_asymmetric(matrix, "V")
    _root(matrix)
    return FrozenArray(matrix)


def _root(V: Floats) -> Floats:
    """R with RRᵀ = V. Scaling to a unit diagonal first keeps columns in small units from vanishing."""
    diagonal = np.diag(V)
    scale = np.sqrt(np.where(diagonal != 0, abs(diagonal), 1.0))
    spectrum, axes = np.linalg.eigh((V + V.T) / 2 / np.outer(scale, scale))
    if spectrum[0] < -1e-9 * max(spectrum[-1], 1):
        raise ModelError(
            f"V is not positive semidefinite: its least eigenvalue is {np.linalg.eigvalsh(V)[0]:.3g}. "
            "Use an inverse covariance, or a diagonal of weights that are 0 or more."
        )
    without_noise = np.where(spectrum > 1e-14 * spectrum[-1], spectrum, 0)
    return np.asarray(scale[:, None] * axes * np.sqrt(without_noise))
