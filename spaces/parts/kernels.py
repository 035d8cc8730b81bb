"""Positive semidefinite kernels, closed under sums and products."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from ednm_dsl.spaces.data.distances import pairwise
from ednm_dsl.spaces.support.arguments import typechecked
from ednm_dsl.spaces.support.arrays import Array, Real, Whole, positive
from ednm_dsl.spaces.support.errors import ModelError
from ednm_dsl.spaces.support.hints import PairwiseFunction
from ednm_dsl.spaces.support.printing import PLUS, TIMES, call, operand, show

#: From this many columns, distances come faster from a matrix product.
_MANY_COLUMNS = 12


class Kernel(ABC):
    """A kernel k(x, x′), which says how alike two units are. `Space.kernel` makes a space of it.

    Build one with the static methods, in whose formulas r is the Euclidean distance ‖x − x′‖₂ between the scaled
    covariates. Kernels combine with `+` and `*`, and with a positive multiplier. A function of two 2-D arrays also
    works as a kernel.

    By default, the bandwidth σ² is twice the total variance of the scaled controls. For other estimands than the ATT it
    is that of the weighted arm, or of the whole study if both arms are weighted. `Model.tune` can choose it from an
    outcome.

    Examples
    --------
    >>> from ednm_dsl import Kernel
    >>> Kernel.gaussian(sigma=2) + 0.5 * Kernel.linear()
    Kernel.gaussian(sigma=2) + 0.5 * Kernel.linear()
    """

    @staticmethod
    @typechecked
    def gaussian(sigma: Real | None = None) -> Kernel:
        """The Gaussian kernel exp(−r²/σ²), for very smooth functions. Note that there is no factor 2.

        Parameters
        ----------
        sigma : float, optional
            The bandwidth σ. By default, σ² is twice the total variance of the scaled controls.

        Returns
        -------
        Kernel
            The kernel, for `Space.kernel`.
        """
        return _Gaussian(_bandwidth(sigma))

    @staticmethod
    @typechecked
    def exponential(sigma: Real | None = None) -> Kernel:
        """The exponential kernel exp(xᵀx′/σ²), which balances moments of every order.

        Parameters
        ----------
        sigma : float, optional
            The bandwidth σ. By default, σ² is twice the total variance of the scaled controls.

        Returns
        -------
        Kernel
            The kernel, for `Space.kernel`.
        """
        return _Exponential(_bandwidth(sigma))

    @staticmethod
    @typechecked
    def polynomial(degree: Whole, sigma: Real | None = None) -> Kernel:
        """The polynomial kernel (1 + xᵀx′/(σ²·degree))^degree, which balances moments up to that degree.

        Parameters
        ----------
        degree : int
            The highest degree, at least 1.
        sigma : float, optional
            The bandwidth σ. By default, σ² is twice the total variance of the scaled controls.

        Returns
        -------
        Kernel
            The kernel, for `Space.kernel`.
        """
        return _Polynomial(_bandwidth(sigma), int(positive(degree, "degree")))

    @staticmethod
    def linear() -> Kernel:
        """The linear kernel xᵀx′, which balances means.

        Returns
        -------
        Kernel
            The kernel, for `Space.kernel`.
        """
        return _Linear()

    @staticmethod
    @typechecked
    def laplacian(sigma: Real | None = None) -> Kernel:
        """The Laplacian kernel exp(−r/σ), for continuous functions that may be rough.

        Parameters
        ----------
        sigma : float, optional
            The bandwidth σ. By default, σ² is twice the total variance of the scaled controls.

        Returns
        -------
        Kernel
            The kernel, for `Space.kernel`.
        """
        return _Laplacian(_bandwidth(sigma))

    @staticmethod
    @typechecked
    def matern(nu: Real, sigma: Real | None = None) -> Kernel:
        """The Matérn kernel, in the argument √(2ν)·r/σ.

        Parameters
        ----------
        nu : float
            The smoothness ν, above 0. With 0.5 this is the Laplacian kernel. The usual choices are 1.5 and 2.5.
        sigma : float, optional
            The bandwidth σ. By default, σ² is twice the total variance of the scaled controls.

        Returns
        -------
        Kernel
            The kernel, for `Space.kernel`.
        """
        return _Matern(_bandwidth(sigma), positive(nu, "nu"))

    @staticmethod
    def energy() -> Kernel:
        """The kernel ‖x‖ + ‖x′‖ − r, which gives energy balancing weights.

        The square of the worst-case bias is the energy distance between the arms. There is no bandwidth.

        Returns
        -------
        Kernel
            The kernel, for `Space.kernel`.
        """
        return _Energy()

    @typechecked
    def __add__(self, other: Kernel | PairwiseFunction) -> Kernel:
        return _Sum(self, as_kernel(other))

    @typechecked
    def __radd__(self, other: PairwiseFunction) -> Kernel:
        return _Sum(as_kernel(other), self)

    @typechecked
    def __mul__(self, other: Kernel | PairwiseFunction | Real) -> Kernel:
        return _Product(self, _factor(other))

    @typechecked
    def __rmul__(self, other: PairwiseFunction | Real) -> Kernel:
        return _Product(_factor(other), self)

    @abstractmethod
    def _matrix(self, left: Array, right: Array) -> Array:
        """A new array of the kernel between each row of `left` and each row of `right`."""

    def _exponent(self, left: Array, right: Array) -> tuple[Array, Array] | None:
        """U and V such that the matrix is exp(UVᵀ), for kernels that have that form."""
        return None

    def _with_sigma(self, choose: Callable[[float | None], float]) -> Kernel:
        """This kernel with each bandwidth σ, set or not, replaced by `choose(σ)`."""
        return self

    def _sigmas(self) -> list[float | None]:
        found: list[float | None] = []

        def note(sigma: float | None) -> float:
            found.append(sigma)
            return 1.0

        self._with_sigma(note)
        return found

    @property
    def _is_radial(self) -> bool:
        """Whether it depends on r alone."""
        if isinstance(self, _Pair):
            return self.first._is_radial and self.second._is_radial
        return isinstance(self, _Gaussian | _Laplacian | _Matern | _Constant)

    def _rank(self, d: int) -> float:
        """The number of features in d dimensions: infinite if there is no end to them, NaN if unknown."""
        return math.inf

    def _features(self, X: Array) -> Array:
        """Φ with ΦΦᵀ = K, for kernels of finite rank."""
        raise TypeError(f"{self!r} has no finite features")


def as_kernel(kernel: Kernel | PairwiseFunction) -> Kernel:
    if isinstance(kernel, Kernel):
        return kernel
    if any(kernel is getattr(Kernel, name) for name in vars(Kernel)):
        raise ModelError(f"Kernel.{kernel.__name__} must be called: write Kernel.{kernel.__name__}().")
    return _Function(kernel)


def _factor(value: Kernel | PairwiseFunction | Real) -> Kernel:
    if isinstance(value, Kernel) or callable(value):
        return as_kernel(value)
    return _Constant(positive(value, "A kernel's multiplier"))


def _bandwidth(sigma: Real | None) -> float | None:
    return None if sigma is None else positive(sigma, "sigma")


def _exp(exponent: Array) -> Array:
    if exponent.size < 230_000:  # Too few to repay loading the compiler.
        return np.asarray(np.exp(exponent, out=exponent))
    from ednm_dsl.spaces.support.exponential import exp_in_place

    values = np.ascontiguousarray(exponent)
    exp_in_place(values.reshape(-1))
    return values


def distance(left: Array, right: Array) -> Array:
    from scipy.spatial.distance import cdist

    if left.shape[1] < _MANY_COLUMNS or len(left) * len(right) < 10_000:
        return np.asarray(cdist(left, right))
    u, v = left - right[0], right - right[0]
    uu, vv = np.einsum("ij,ij->i", u, u), np.einsum("ij,ij->i", v, v)
    squared = np.column_stack([-2 * u, uu, np.ones(len(u))]) @ np.column_stack([v, np.ones(len(v)), vv]).T
    # Expanding the square cancels digits where two points are close, so those are taken again.
    i, j = np.nonzero(squared < 1e-3 * uu[:, None] + 1e-300)
    if len(i) > squared.size / 20:
        return np.asarray(cdist(left, right))
    gaps = left[i] - right[j]
    squared[i, j] = np.einsum("ij,ij->i", gaps, gaps)
    return np.asarray(np.sqrt(squared, out=squared))


@dataclass(frozen=True)
class _WithBandwidth(Kernel):
    sigma: Any

    def _with_sigma(self, choose: Callable[[float | None], float]) -> Kernel:
        return replace(self, sigma=choose(self.sigma))

    def __repr__(self) -> str:
        others = [value for name, value in vars(self).items() if name != "sigma"]
        return call(f"Kernel.{type(self).__name__[1:].lower()}", *others, sigma=self.sigma)


class _Gaussian(_WithBandwidth):
    def _exponent(self, left: Array, right: Array) -> tuple[Array, Array] | None:
        u, v = (left - right[0]) / self.sigma, (right - right[0]) / self.sigma
        uu, vv = np.einsum("ij,ij->i", u, u), np.einsum("ij,ij->i", v, v)
        if vv.max() > 300:  # Expanding the square would cancel too many digits.
            return None
        return np.column_stack([2 * u, -uu, -np.ones(len(u))]), np.column_stack([v, np.ones(len(v)), vv])

    def _matrix(self, left: Array, right: Array) -> Array:
        if factors := self._exponent(left, right):
            return _exp(factors[0] @ factors[1].T)
        return _exp(-((distance(left, right) / self.sigma) ** 2))


class _Exponential(_WithBandwidth):
    def _exponent(self, left: Array, right: Array) -> tuple[Array, Array]:
        return left / self.sigma**2, right

    def _matrix(self, left: Array, right: Array) -> Array:
        return _exp((left / self.sigma**2) @ right.T)


class _Laplacian(_WithBandwidth):
    def _matrix(self, left: Array, right: Array) -> Array:
        return _exp(distance(left, right) / -self.sigma)


@dataclass(frozen=True, repr=False)
class _Matern(_WithBandwidth):
    nu: float

    def _matrix(self, left: Array, right: Array) -> Array:
        from scipy.special import gammaln, kve

        z = distance(left, right) * (math.sqrt(2 * self.nu) / self.sigma)
        closed = {0.5: [1.0], 1.5: [1.0, 1.0], 2.5: [1 / 3, 1.0, 1.0]}
        if self.nu in closed:
            return np.asarray(np.polyval(closed[self.nu], z) * np.exp(-z))
        with np.errstate(all="ignore"):
            log = (1 - self.nu) * math.log(2) - gammaln(self.nu) + self.nu * np.log(z) - z
            value = np.exp(log + np.log(kve(self.nu, z)))
        # The Bessel function overflows only near z = 0, where the kernel's series is exact enough.
        near_zero = np.exp(-(z**2) / (4 * (self.nu - 1))) if self.nu > 1 else 1.0
        return np.where(np.isfinite(value), value, near_zero)


@dataclass(frozen=True, repr=False)
class _Polynomial(_WithBandwidth):
    degree: int

    def _matrix(self, left: Array, right: Array) -> Array:
        return np.asarray((1 + left @ right.T / (self.sigma**2 * self.degree)) ** self.degree)

    def _rank(self, d: int) -> float:
        return math.comb(d + self.degree, d)

    def _features(self, X: Array) -> Array:
        base = np.column_stack([np.ones(len(X)), X / (self.sigma * math.sqrt(self.degree))])
        monomials = []
        for picks in combinations_with_replacement(range(base.shape[1]), self.degree):
            ways = math.factorial(self.degree) / math.prod(map(math.factorial, Counter(picks).values()))
            monomials.append(math.sqrt(ways) * base[:, picks].prod(axis=1))
        return np.column_stack(monomials)


@dataclass(frozen=True)
class _Linear(Kernel):
    def _matrix(self, left: Array, right: Array) -> Array:
        return np.asarray(left @ right.T)

    def _rank(self, d: int) -> float:
        return d

    def _features(self, X: Array) -> Array:
        return X

    def __repr__(self) -> str:
        return "Kernel.linear()"


@dataclass(frozen=True)
class _Energy(Kernel):
    def _matrix(self, left: Array, right: Array) -> Array:
        lengths = np.add.outer(np.linalg.norm(left, axis=1), np.linalg.norm(right, axis=1))
        return np.asarray(lengths - distance(left, right))

    def __repr__(self) -> str:
        return "Kernel.energy()"


@dataclass(frozen=True)
class _Constant(Kernel):
    value: float

    def _matrix(self, left: Array, right: Array) -> Array:
        return np.full((len(left), len(right)), self.value)

    def _rank(self, d: int) -> float:
        return 1

    def _features(self, X: Array) -> Array:
        return np.full((len(X), 1), math.sqrt(self.value))

    def __repr__(self) -> str:
        return show(self.value)


@dataclass(frozen=True)
class _Function(Kernel):
    function: PairwiseFunction

    def _matrix(self, left: Array, right: Array) -> Array:
        return pairwise(self.function, "The kernel function", left, right)

    def _rank(self, d: int) -> float:
        return math.nan

    def __repr__(self) -> str:
        return show(self.function)


@dataclass(frozen=True)
class _Pair(Kernel):
    first: Kernel
    second: Kernel

    def _with_sigma(self, choose: Callable[[float | None], float]) -> Kernel:
        return replace(self, first=self.first._with_sigma(choose), second=self.second._with_sigma(choose))


class _Sum(_Pair):
    _binding = PLUS

    def _matrix(self, left: Array, right: Array) -> Array:
        return np.asarray(self.first._matrix(left, right) + self.second._matrix(left, right))

    def _rank(self, d: int) -> float:
        return self.first._rank(d) + self.second._rank(d)

    def _features(self, X: Array) -> Array:
        return np.hstack([self.first._features(X), self.second._features(X)])

    def __repr__(self) -> str:
        return f"{self.first!r} + {operand(self.second, TIMES)}"


class _Product(_Pair):
    _binding = TIMES

    def _matrix(self, left: Array, right: Array) -> Array:
        return np.asarray(self.first._matrix(left, right) * self.second._matrix(left, right))

    def _rank(self, d: int) -> float:
        return self.first._rank(d) * self.second._rank(d)

    def _features(self, X: Array) -> Array:
        outer: Array = self.first._features(X)[:, :, None] * self.second._features(X)[:, None, :]
        return outer.reshape(len(X), -1)

    def __repr__(self) -> str:
        return f"{operand(self.first, TIMES)} * {operand(self.second, TIMES + 1)}"
