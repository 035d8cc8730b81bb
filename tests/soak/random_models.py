"""Seeded random small models. Each comes in the language, and as plain constraints that share no code with it."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import cvxpy as cp
import numpy as np
import oracles
import pandas as pd
from scipy.spatial.distance import cdist

from ednm_dsl import Caliper, Coarsening, Kernel, Metric, Model, Space, Study, Weights, n0, n1

COVARIATES = ["x0", "x1"]


@dataclass(frozen=True)
class Ball:
    space: Space
    #: `inside(f, t, rows, sign)`: constraints that hold if f gives the values at `rows` of a function in t times
    #: the ball, or with sign −1 in its mirror image. Row k + n is unit k as a member of the pool, and a caliper
    #: limits f(target) − f(pool) under either sign.
    inside: Callable
    #: Partitions in which a treated unit without a control is refused, although the error is finite.
    cells: tuple = ()
    #: Whether only calipers, cells and strata can make it infeasible. Only then is dropping sure to be minimal.
    is_plain: bool = True


@dataclass(frozen=True)
class Allowed:
    """Sizes and caps are functions of how many units the target keeps, and of the size of the pool."""

    weights: Weights
    cap: Callable = lambda kept, pool: 1.0
    #: The possible numbers of draws, or None for continuous weights; and whether a control may be drawn again.
    sizes: Callable | None = None
    repeats: bool = False
    #: Whether each control can serve a number of treated that does not depend on how many are kept.
    follows_n1: bool = True
    #: Functions of the target and of who is in the pool that give G and h of Gw ≤ h.
    rows: tuple = ()
    longest: float | None = None
    #: Whether the rows are those of `Weights.balanced`, for which units are dropped too.
    is_band: bool = False
    #: Whether weights may go down to −cap.
    is_signed: bool = False


@dataclass(frozen=True)
class Case:
    frame: pd.DataFrame
    ball: Ball
    allowed: Allowed
    lam: float
    unmatched: str
    solve_options: dict = field(default_factory=dict)
    #: The frame's "tilt" is the target if this is "tilt", and its "sampling" multiplies any target. A row with a gap
    #: in "seen" gets no weight.
    target: str = "ATT"
    penalty: str = "squares"

    @property
    def model(self) -> Model:
        target = self.frame["tilt"] if self.target == "tilt" else self.target
        return (self.ball.space @ self.allowed.weights).regularized(self.lam, self.penalty).targeting(target)

    @property
    def study(self) -> Study:
        observed = "seen" if "seen" in self.frame else None
        return Study(self.frame, "T", COVARIATES, sampling_weights=self.frame.get("sampling"), observed=observed)

    @property
    def base(self):
        """Each unit's base weight. Whether a tilt is a part of it is a judgement, which is tested on its own."""
        base = Setting(self.frame, self.target).study_base
        is_part = self.target == "tilt" and self.model._target.bind(self.study).role == "base"
        return base * self.frame["tilt"].to_numpy() if is_part else base


@dataclass(frozen=True)
class Setting:
    frame: pd.DataFrame
    target: str
    #: The source of the choices that came after the first release, or None to make none.
    extra: np.random.Generator | None = None
    #: The same for the spaces, weights and penalty that came after the second.
    newer: np.random.Generator | None = None
    has_intersection: bool = False

    @property
    def T(self):
        return self.frame["T"].to_numpy()

    @property
    def masses(self):
        tilt = {"ATT": self.T, "ATC": ~self.T, "ATE": np.ones(len(self.T))}.get(self.target, self.frame.get("tilt"))
        return np.asarray(tilt * self.frame.get("sampling", 1.0))

    @property
    def study_base(self):
        ones = np.ones(len(self.T))
        return np.asarray(self.frame.get("sampling", ones) * np.isfinite(self.frame.get("seen", ones)))

    @property
    def arms(self):
        """Who is in each arm that is weighted."""
        return [arm for arm in (self.T, ~self.T) if self.masses[~arm | (self.study_base == 0)].any()]

    @property
    def reference(self):
        return np.any(self.arms, axis=0)


def pick(random, *choices):
    return choices[random.integers(len(choices))]


def draw(seed, times=1, plain=False, older=False):
    """`times` multiplies the numbers of units. `plain` keeps to the effect on the treated, with no weights.

    It and `older` keep to the spaces, weights and penalty of 0.2.0, as half of all seeds do anyway.
    """
    random, extra = np.random.default_rng(seed), np.random.default_rng([seed, 1])
    frame = _frame(random, times)
    setting = Setting(frame, "ATT") if plain else _setting(extra, frame)
    if not plain:
        setting = _with_base_weights(np.random.default_rng([seed, 2]), setting)
    newer = np.random.default_rng([seed, 3])
    if not (plain or older) and newer.random() < 0.5:
        setting = replace(setting, newer=newer)
    ball = _composed(random, setting, pick(random, 0, 0, 1, 1, 1, 2, 2, 3))
    lam, unmatched = pick(random, 0, 0, 0, 0.01, 0.5, 20), pick(random, "raise", "drop", "drop")
    allowed = _allowed(random, setting)
    while allowed.repeats and allowed.follows_n1 and setting.target == "ATE":  # Too many to enumerate.
        allowed = _allowed(random, setting)
    case = Case(setting.frame, ball, allowed, lam, unmatched, {"seed": int(random.integers(100))}, setting.target)
    return _with_dense_weights(newer, case, setting) if setting.newer else case


def _with_dense_weights(random, case, setting):
    """Sometimes weights of any sign, or the entropy penalty."""
    kind = pick(random, "signed", "entropy", None, None)
    if kind is None:
        return case
    cap = pick(random, None, None, 0.3, 1.5)
    allowed = Allowed(Weights.bounded(cap or 1e9), lambda kept, pool: cap or np.inf, follows_n1=False)
    allowed = _with_side(random, allowed, setting)
    rules = [Weights((each,)) for each in allowed.weights._conditions[0 if cap else 1 :]]
    if kind == "entropy":
        return replace(case, allowed=allowed, lam=case.lam or 0.05, penalty="entropy")
    # Without a penalty, a kernel's best weights are too large for the referee's solver.
    lam = case.lam or (0.01 if "kernel" in repr(case.ball.space) and not cap else 0)
    return replace(case, allowed=replace(allowed, weights=Weights.general(*rules), is_signed=True), lam=lam)


def _setting(random, frame):
    target, n = pick(random, "ATT", "ATT", "ATT", "ATC", "ATE", "tilt"), len(frame)
    if target == "ATC":
        frame = frame.assign(T=~frame["T"])
    elif target != "ATT":
        frame = frame.assign(T=random.permutation(n) < n // 2)
    if target == "tilt":
        chosen = random.permutation(n) < random.integers(2, 5)
        frame = frame.assign(tilt=chosen * pick(random, 1.0, random.uniform(0.2, 2, n)))
    if random.random() < 0.25:
        frame = frame.assign(sampling=pick(random, random.integers(1, 4, n), random.lognormal(size=n)))
    return Setting(frame, target, random)


def _with_base_weights(random, setting):
    """Base weights that vary only among the controls, or a unit that cannot have weight."""
    frame, kind = setting.frame, pick(random, "uneven", "unseen", "unsampled", *[None] * 5)
    if kind == "uneven":
        frame = frame.assign(sampling=np.where(setting.T, 1, random.lognormal(size=len(frame))))
    # Each arm must keep a unit of the target, if it has any.
    usable = (setting.masses > 0) | (setting.target != "tilt")
    spare = [k for k in np.flatnonzero(usable) if (usable & (setting.T[k] == setting.T)).sum() > 1]
    if spare and kind in ("unseen", "unsampled"):
        is_out = np.arange(len(frame)) == random.choice(spare)
        if kind == "unseen":
            frame = frame.assign(seen=np.where(is_out, np.nan, 1))
        else:
            frame = frame.assign(sampling=frame.get("sampling", 1.0) * ~is_out)
    return replace(setting, frame=frame)


def _frame(random, times):
    treated, controls = times * random.integers(1, 5), times * random.integers(5, 9)
    T = random.permutation(treated + controls) < treated
    X = random.normal(size=(len(T), 2)) + T[:, None] * pick(random, 0, 0, 0.5, 1.5)
    X = pick(random, X, X.round(), (X > 0) * 1.0, np.exp(X).round(3), np.maximum(X, 0) * [1, 10])
    sites = {name: (random.random(len(T)) < share) * 1 for name, share in (("site", 0.5), ("sex", 0.3))}
    return pd.DataFrame(X, columns=COVARIATES).assign(T=T, **sites)


def _composed(random, setting, depth):
    frame = setting.frame
    step = pick(random, "times", "within", "plus", "plus", "and") if depth else "leaf"
    if step == "leaf":
        columns = pick(random, COVARIATES, COVARIATES, ["x0"], ["x1"])
        if setting.newer and setting.newer.random() < 0.6:
            leaf = pick(random, *_NEWER_LEAVES)(random, frame[columns], setting)
        else:
            leaf = pick(random, *_LEAVES)(random, frame[columns].to_numpy(), setting)
        return leaf if columns == COVARIATES else replace(leaf, space=leaf.space.on(*columns))
    setting = replace(setting, has_intersection=setting.has_intersection or step == "and")
    first = _composed(random, setting, depth - 1)
    if step == "times":
        c = pick(random, 0.05, 0.5, 3, 20)
        return replace(first, space=c * first.space, inside=lambda f, t, rows, sign: first.inside(f, c * t, rows, sign))
    if step == "within":
        name = pick(random, "site", "sex")
        codes = np.tile(frame[name], 2)
        if setting.extra and setting.extra.random() < 0.2:
            name, codes = Coarsening.bins({"x0": [0.5], "x1": 1}), np.tile(frame["x0"] >= 0.5, 2) * 1

        def in_each(f, t, rows, sign):
            strata = (np.flatnonzero(codes[rows] == code) for code in np.unique(codes[rows]))
            return [c for s in strata for c in first.inside(f[s] - cp.Variable(), t, rows[s], sign)]

        cells = tuple(2 * inner + codes[: len(frame)] for inner in first.cells)
        return Ball(first.space.within(name), in_each, cells, first.is_plain)
    second = _composed(random, setting, random.integers(depth))
    if step == "and":
        return Ball(first.space & second.space, lambda *at: first.inside(*at) + second.inside(*at), is_plain=False)

    def added(f, t, rows, sign):
        part = cp.Variable(len(rows))
        return first.inside(part, t, rows, sign) + second.inside(f - part, t, rows, sign)

    return Ball(first.space + second.space, added, first.cells + second.cells, first.is_plain and second.is_plain)


def _is_regular(X, rows):
    return rows.sum() > 2 and np.linalg.eigvalsh(np.atleast_2d(np.cov(X[rows].T)))[0] > 1e-3


def _lipschitz(random, X, setting):
    metrics = [("euclidean", cdist(X, X)), (Metric.manhattan([2.0] * X.shape[1]), 2 * cdist(X, X, "cityblock"))]
    metrics += [(Metric.euclidean().floor(0.7), np.where(cdist(X, X) > 0, np.maximum(cdist(X, X), 0.7), 0))]
    metrics += [(lambda A, B: cdist(A, B, "chebyshev"), cdist(X, X, "chebyshev"))]
    metrics += (
        [("mahalanobis", oracles.mahalanobis(X, setting.T))]
        if _is_regular(X, ~setting.T ^ (setting.target == "ATC"))
        else []
    )
    metric, D = pick(random, *metrics)
    caliper = pick(random, None, None, 1, 2)
    if caliper is None and random.random() < 0.15:  # No metric: a detour can be shorter.
        metric, D = Metric.precomputed(D**2), D**2
    is_restricted, barred, k, n = caliper is not None, (caliper or np.inf) + 1e-9 < D, 1, len(X)
    if setting.extra and setting.extra.random() < 0.5:
        k = pick(setting.extra, 1, 1, 2, 3)
        if setting.extra.random() < 0.7:
            caliper, barred = _pair_rule(setting)
        is_restricted = caliper is not None or k > 1
    D, in_pool = np.tile(D, (2, 2)), np.arange(2 * n) >= n
    arcs = np.outer(~in_pool, in_pool) & ~np.tile(barred, (2, 2)) if is_restricted else np.ones_like(D, dtype=bool)

    def inside(f, t, rows, sign):
        among = arcs[np.ix_(rows, rows)] & ~np.eye(len(rows), dtype=bool)
        # A unit of the pool itself needs no neighbours.
        shares = (k > 1) & ~np.isin(rows % n, rows[rows >= n] - n)
        means = [
            k * f[i] <= _sum_of_least(f[among[i]] + t * D[rows[i], rows[among[i]]], k)
            for i in np.flatnonzero(shares & (among.sum(axis=1) >= k))
        ]
        i, j = np.nonzero(among & ~shares[:, None])
        return means + ([f[i] - f[j] <= t * D[rows[i], rows[j]]] if len(i) else [])

    return Ball(Space.lipschitz(metric, caliper=caliper, neighbours=k), inside)


def _sum_of_least(x, k):
    level = cp.Variable()
    return k * level - cp.sum(cp.pos(level - x))


def _pair_rule(setting):
    """A caliper, and the pairs that it bars."""
    frame, T = setting.frame, setting.T
    x, site, across = frame["x1"].to_numpy(), frame["site"].to_numpy(), np.not_equal.outer(T, T)
    is_later = np.where(T[:, None], np.greater.outer(x, x + 1), np.less.outer(x + 1, x))
    rules = [
        (Caliper.on("x1", 1), abs(np.subtract.outer(x, x)) > 1 + 1e-9),
        (Caliper.on("x1", sd=1.3), abs(np.subtract.outer(x, x)) > 1.3 * x.std(ddof=1)),
        (Caliper.unequal("site"), np.equal.outer(site, site) & across),
        (Caliper.custom(lambda treated, controls: treated.x1 <= controls.x1 + 1), is_later & across),
    ]
    (first, barred), (second, also) = pick(setting.extra, *rules), pick(setting.extra, *rules)
    return pick(setting.extra, (first, barred), (first, barred), (first & second, barred | also))


def _image(space, features, p, constant=False, **facts):
    def inside(f, t, rows, sign):
        beta = cp.Variable(features.shape[1])
        return [f == features[rows % len(features)] @ beta + (cp.Variable() if constant else 0), cp.norm(beta, p) <= t]

    return Ball(space, inside, **facts)


def _cells(random, X, setting):
    cut = pick(random, 0.5, 1.5)
    if random.random() < 0.5:
        codes, coarsening = (X[:, 0] >= cut) * 1, lambda frame: frame.iloc[:, 0] >= cut
    else:
        codes, coarsening = (
            (np.min(X, axis=0) / 2 + np.max(X, axis=0) / 2 <= X) @ [1, 2][: X.shape[1]],
            Coarsening.bins(2),
        )
    return _image(Space.piecewise_constant(coarsening), np.eye(4)[codes], np.inf, cells=(codes,))


def _linear(random, X, setting):
    kind = setting.extra.random() if setting.extra else 0.5
    if kind < 0.2:
        return _image(Space.constant(), np.zeros((len(X), 1)), 2, constant=True)
    if kind > 0.75:
        groups = [
            scale * each for x in X.T for scale, each in zip((1, 0.5, 2), oracles.spline_groups(x, 2), strict=True)
        ]
        return _image(Space.splines(steps=0.5, bends=2, knots=2), np.hstack(groups), 2, constant=True)
    if _is_regular(X, setting.reference) and random.random() < 0.6:
        return _image(Space.linear(), oracles.whiten(X, ~setting.reference), 2, constant=True)
    root = random.normal(size=(X.shape[1], random.integers(1, 3)))
    return _image(Space.linear(root @ root.T), X @ root, 2, constant=True)


def _kernel(random, X, setting):
    scale, Z = (
        ("whiten", oracles.whiten(X, ~setting.reference))
        if _is_regular(X, setting.reference) and random.random() < 0.5
        else (None, X)
    )
    r, length = cdist(Z, Z), np.linalg.norm(Z, axis=1)
    kernel, K = pick(
        random,
        (Kernel.gaussian(1.5), np.exp(-((r / 1.5) ** 2))),
        (Kernel.laplacian(2), np.exp(-r / 2)),
        (Kernel.matern(1.5, 2), (1 + 3**0.5 * r / 2) * np.exp(-(3**0.5) * r / 2)),
        (Kernel.polynomial(2, 3), (1 + Z @ Z.T / 18) ** 2),
        (Kernel.energy(), length[:, None] + length - r),
        (Kernel.exponential(1 + length.max()), np.exp(Z @ Z.T / (1 + length.max()) ** 2)),
        (Kernel.linear() + 2 * Kernel.gaussian(1), Z @ Z.T + 2 * np.exp(-(r**2))),
    )
    spectrum, axes = np.linalg.eigh(K)
    kept = spectrum >= 1e-15 * spectrum[-1]
    return _image(Space.kernel(kernel, scale=scale), axes[:, kept] * np.sqrt(spectrum[kept]), 2)


def _features(random, X, setting):
    p, phi = pick(random, 1, 2, 3, np.inf), pick(random, np.sin, lambda X: np.hstack([X, np.sqrt(abs(X))]))
    return _image(Space.features(lambda frame: phi(frame.to_numpy()), p), phi(X), p)


def _steps(x):
    return np.diff(np.eye(len(x))[np.argsort(x, kind="stable")], axis=0)


def _stated(space, constraints, n, is_plain=True):
    def inside(f, t, rows, sign):
        whole = cp.Variable(n)
        return [whole[rows % n] == f, *constraints(sign * whole, t)]

    return Ball(space, inside, is_plain=is_plain)


def _operator(random, X, setting):
    # Without its first row the operator leaves a jump free, which the weights must balance exactly.
    p, skip = pick(random, 1, 2, np.inf), pick(random, 0, 0, 0, 1)
    space = Space.operator(lambda frame: _steps(frame.iloc[:, 0].to_numpy())[skip:], p)
    return _stated(space, lambda f, t: [cp.norm(_steps(X[:, 0])[skip:] @ f, p) <= t], len(X), not skip)


def _custom(random, X, setting):
    def monotone(f, t, x):
        return [_steps(x) @ f >= 0, f >= 0, f <= t]

    def nearly_linear(f, t, x):
        slope = cp.Variable()
        return [cp.norm(f - slope * x) <= t, slope <= 2 * t, slope >= -t]

    ball = pick(random, monotone, nearly_linear)
    space = Space.custom(lambda f, frame: ball(f, 1, frame.iloc[:, 0].to_numpy()))
    return _stated(space, lambda f, t: ball(f, t, X[:, 0]), len(X))


def _variation(random, frame, setting):
    depth, knots = pick(random, 1, 1, 2), pick(random, None, None, 2)
    return _image(Space.variation(depth, knots), oracles.subgroups(frame.to_numpy(), depth, knots), 1)


def _limited(space, cost, is_plain=True):
    """fᵢ − fⱼ ≤ costᵢⱼ."""

    def inside(f, t, rows, sign):
        among = cost[np.ix_(rows % len(cost), rows % len(cost))]
        i, j = np.nonzero(np.isfinite(among) & ~np.eye(len(rows), dtype=bool))
        return [sign * (f[i] - f[j]) <= t * among[i, j]] if len(i) else []

    return Ball(space, inside, is_plain=is_plain)


def _gaps(frame):
    return frame.to_numpy()[:, None] - frame.to_numpy()


def _monotone_lipschitz(random, frame, setting):
    gaps, name = _gaps(frame), frame.columns[0]
    way, sign = pick(random, ("increasing", 1), ("decreasing", -1))
    gaps[..., 0] = np.maximum(sign * gaps[..., 0], 0)
    metric, p = pick(random, ("euclidean", 2), (Metric.manhattan(), 1))
    return _limited(Space.lipschitz(metric, **{way: [name]}), np.linalg.norm(gaps, p, axis=2))


def _monotone(random, frame, setting):
    signs = random.choice([1, -1], frame.shape[1])
    space = Space.monotone(list(frame.columns[signs > 0]), list(frame.columns[signs < 0]))
    return _limited(space, (_gaps(frame) * signs > 0).any(axis=2) * 1.0)


def _bounded(random, frame, setting):
    """Alone, or as the cap on another limit."""
    bounded = _limited(Space.bounded(), _gaps(frame).any(axis=2) * 1.0)
    euclidean = _limited(Space.lipschitz("euclidean"), np.linalg.norm(_gaps(frame), axis=2))
    other = pick(
        random,
        None,
        euclidean,
        euclidean,
        _monotone_lipschitz(random, frame, setting),
        _differences(random, frame, replace(setting, has_intersection=True)),
    )
    if other is None:
        return bounded
    span = pick(random, 0.5, 2)

    def inside(f, t, rows, sign):
        return other.inside(f, t, rows, sign) + bounded.inside(f, span * t, rows, sign)

    return Ball(other.space & span * bounded.space, inside)


def _differences(random, frame, setting):
    def lopsided(left, right):
        gap = left[:, :1] - right[:, 0]
        return np.maximum(2 * gap, -0.5 * gap)

    def must_rise(left, right):
        gap = left[:, :1] - right[:, 0]
        return np.maximum(gap, 0.01 * gap)

    def with_shortcuts(left, right):
        return lopsided(left, right) ** 2

    def only_near(left, right):
        return np.where(cdist(left, right) < 2.01, lopsided(left, right), np.inf)

    # Under &, a function that must rise could leave the ball empty.
    cost = pick(random, lopsided, lopsided if setting.has_intersection else must_rise, with_shortcuts, only_near)
    return _limited(Space.differences(cost), cost(frame.to_numpy(), frame.to_numpy()), cost is not only_near)


_NEWER_LEAVES = (_variation, _variation, _monotone_lipschitz, _monotone, _bounded, _differences)
_LEAVES = (
    _lipschitz,
    _lipschitz,
    _lipschitz,
    _cells,
    _linear,
    _linear,
    _kernel,
    _kernel,
    _features,
    _operator,
    _custom,
)


def _allowed(random, setting):
    m = int(random.integers(1, 6))
    allowed = pick(
        random,
        Allowed(Weights.probability()),
        Allowed(Weights.probability()),
        Allowed(Weights.bounded(1 / n1), lambda kept, pool: 1 / kept),
        Allowed(Weights.bounded(0.7 / n1), lambda kept, pool: 0.7 / kept),
        Allowed(Weights.bounded(0.3), lambda kept, pool: 0.3, follows_n1=False),
        Allowed(Weights.bounded(1 / n0), lambda kept, pool: 1 / pool, follows_n1=False),
        Allowed(Weights.subset(n1), sizes=lambda kept, pool: [kept]),
        Allowed(Weights.subset(2 * n1), sizes=lambda kept, pool: [2 * kept]),
        Allowed(Weights.subset(m), sizes=lambda kept, pool: [m], follows_n1=False),
        Allowed(Weights.subset(at_least=m), sizes=lambda kept, pool: range(m, pool + 1), follows_n1=False),
        Allowed(Weights.multisubset(n1), sizes=lambda kept, pool: [kept], repeats=True),
        Allowed(Weights.multisubset(m), sizes=lambda kept, pool: [m], repeats=True, follows_n1=False),
        Allowed(
            Weights.multisubset(n1) & Weights.bounded(2.5 / n1),
            lambda kept, pool: 2.5 / kept,
            lambda kept, pool: [kept],
            True,
        ),
    )
    return _with_side(random, allowed, setting)


def _with_side(random, allowed, setting):
    side = pick(random, None, None, None, None, "balanced", "balanced", "linear", "conic")
    if side == "balanced":
        name, width = pick(random, *COVARIATES), pick(random, 0, 0.1, 0.5, 1, 2)
        rows = _band(setting.frame[name].to_numpy(), setting, width)
        return replace(allowed, weights=allowed.weights & Weights.balanced(name, width), rows=(rows,), is_band=True)
    if side == "linear":
        h = np.array([0.2, -0.2])

        def G(pool):
            return np.vstack([np.eye(pool)[0], -np.eye(pool)[-2:].sum(axis=0)])

        weights = allowed.weights & Weights.custom(lambda w, study: [G(study.n0) @ w <= h])

        def rows(target, pool):
            arm = setting.T[pool][0] == setting.T
            return G(arm.sum())[:, pool[arm]], h

        return replace(allowed, weights=weights, rows=(rows,))
    if side == "conic":
        return replace(
            allowed, weights=allowed.weights & Weights.custom(lambda w, _: [cp.norm(w) <= 0.75]), longest=0.75
        )
    return allowed


def _band(x, setting, width):
    def variance(weights):
        s = weights / weights.sum()
        return s @ (x - s @ x) ** 2 / (1 if set(x) <= {0, 1} else max(1 - s @ s, 1e-9))

    T, sampling = setting.T, np.asarray(setting.frame.get("sampling", 1.0))
    tilt = np.asarray(setting.frame["tilt"]) if setting.target == "tilt" else None
    is_arm = [
        setting.target == name or (tilt is not None and np.array_equal(tilt, arm))
        for name, arm in (("ATT", T), ("ATC", ~T))
    ]
    arms = [variance(T * sampling), variance(~T * sampling)]
    variances = [*np.array(arms)[is_arm], np.mean(arms), variance(np.ones(len(x))), 1]
    spread = next(variance for variance in variances if variance > 1e-20) ** 0.5

    def rows(target, arm):
        centred = (x[arm] - target @ x) / spread
        return np.vstack([centred, -centred]), np.full(2, width / len(setting.arms))

    return rows
