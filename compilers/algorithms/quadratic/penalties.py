"""What a dual method needs to know of the weights: their range, and their penalty P.

Each dual method gives every control a score, and the best weights for those scores follow in closed form. Only that
last step differs between non-negative weights, weights of any sign, and the entropy penalty.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ednm_dsl.compilers.algorithms.quadratic.simplex import lowest, over_base, rebalanced
from ednm_dsl.spaces.support.kinds import Floats

#: exp overflows soon after this, and no weight is so many times its base weight.
_LARGEST_LOG = 500.0


@dataclass(frozen=True)
class Squares:
    """P = ΣW²/base, on weights from 0 to a cap that sum to 1. The base weights have a mean of 1."""

    #: The size of the pool.
    n: int

    def value(self, weights: Floats, base: Floats | None) -> float:
        return float(weights @ over_base(weights, base))

    @property
    def least(self) -> float:
        """P at the base weights."""
        return 1 / self.n

    def most(self, base: Floats | None) -> float:
        return 1.0 if base is None else 1 / float(base.min())

    @property
    def as_squares(self) -> float:
        """Near the base weights, P is this multiple of ΣW²/base, plus a constant."""
        return 1.0

    def weights(self, score: Floats, cap: Floats | float) -> Floats:
        """Each weight over its base weight. An even weight has the score 1/n."""
        return np.clip(score, 0, cap)

    def slopes(self, weights: Floats, cap: Floats | float) -> Floats:
        """The derivative of `weights` in the score, where it has these values."""
        return np.asarray((weights > 0) & (weights < cap), dtype=float)

    def rebalanced(self, weights: Floats, cap: Floats | float) -> Floats:
        """The weights in their range, with their total restored."""
        return rebalanced(weights, cap)

    def lowest(self, linear: Floats, cap: float, lam: float = 0.0, base: Floats | None = None) -> float:
        """The least of linear·W + lam·P, never overstated."""
        return lowest(linear, cap, lam, base)


@dataclass(frozen=True)
class SignedSquares(Squares):
    """The same on weights from −cap to cap. The cap may be infinite."""

    def most(self, base: Floats | None) -> float:
        return math.inf

    def weights(self, score: Floats, cap: Floats | float) -> Floats:
        return np.clip(score, -cap, cap)

    def slopes(self, weights: Floats, cap: Floats | float) -> Floats:
        return np.asarray(abs(weights) < cap, dtype=float)

    def rebalanced(self, weights: Floats, cap: Floats | float) -> Floats:
        weights = np.clip(weights, -cap, cap)
        missing = 1 - weights.sum()
        room = np.minimum(cap - math.copysign(1, missing) * weights, abs(weights))
        return np.asarray(weights + missing * room / (room.sum() or 1))

    def lowest(self, linear: Floats, cap: float, lam: float = 0.0, base: Floats | None = None) -> float:
        from scipy.optimize import brentq

        if not lam:
            if math.isinf(cap):
                return -math.inf if np.ptp(linear) else float(linear[0])
            # W + cap is non-negative, and a multiple of weights that sum to 1.
            total = 1 + len(linear) * cap
            return total * lowest(linear, 2 * cap / total) - cap * float(linear.sum())
        reach = (np.ones(len(linear)) if base is None else base) / (2 * lam)

        def at(level: float) -> Floats:
            return np.asarray(np.clip((level - linear) * reach, -cap, cap))

        level = float((1 + linear @ reach) / reach.sum())
        if abs(at(level)).max() >= cap:
            level = float((linear + cap / reach).max())
            if at(level).sum() > 1:
                level = brentq(lambda x: at(x).sum() - 1, linear.min(), level, xtol=1e-14 * lam, disp=False)
        w = at(level)
        # The Lagrangian is a lower bound at any level, so an inexact root does no harm.
        return float(level + w @ (lam * over_base(w, base) + linear - level))


@dataclass(frozen=True)
class Entropy(Squares):
    """P = ΣW·log(n·W/base), the Kullback–Leibler divergence from the base weights (Hainmueller 2012)."""

    def value(self, weights: Floats, base: Floats | None) -> float:
        from scipy.special import xlogy

        return max(float(xlogy(weights, self.n * over_base(weights, base)).sum()), 0.0)

    @property
    def least(self) -> float:
        return 0.0

    def most(self, base: Floats | None) -> float:
        return math.log(self.n * super().most(base))

    @property
    def as_squares(self) -> float:
        return self.n / 2

    def weights(self, score: Floats, cap: Floats | float) -> Floats:
        logs = self.n * score - (1 + math.log(self.n))
        return np.asarray(np.minimum(np.exp(np.minimum(logs, _LARGEST_LOG, out=logs), out=logs), cap, out=logs))

    def slopes(self, weights: Floats, cap: Floats | float) -> Floats:
        return np.asarray(self.n * weights * (weights < cap))

    def lowest(self, linear: Floats, cap: float, lam: float = 0.0, base: Floats | None = None) -> float:
        from scipy.optimize import brentq

        if not lam:
            return lowest(linear, cap)
        logs = -linear / lam + (0 if base is None else np.log(base)) - math.log(self.n)
        top = float(logs.max())
        log_total = top + math.log(np.exp(logs - top).sum())
        if top - log_total <= math.log(cap):
            return -lam * log_total

        def capped_logs(shift: float) -> Floats:
            return np.asarray(np.minimum(logs + shift, math.log(cap)))

        def excess(shift: float) -> float:
            return float(np.exp(capped_logs(shift)).sum()) - 1

        shift = math.log(cap) - float(logs.min())
        if excess(shift) > 0 > excess(-log_total - 1):
            shift = brentq(excess, -log_total - 1, shift, xtol=1e-14, disp=False)
        # The Lagrangian at the level lam·(shift + 1), which is a lower bound whatever the shift.
        own = capped_logs(shift)
        return lam * float(shift + 1 + np.exp(own) @ (own - logs - shift - 1))
