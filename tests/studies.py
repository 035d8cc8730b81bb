"""Small seeded studies, and the lists of spaces and weight sets that every check runs through."""

import numpy as np
import pandas as pd

from ednm_dsl import Coarsening, Kernel, Space, Study, Weights, n1

LALONDE_COVARIATES = ["age", "educ", "black", "hisp", "marr", "nodegree", "re74", "re75"]

SPACES = {
    "lipschitz": Space.lipschitz(),
    "piecewise": Space.piecewise_constant(Coarsening.bins({"x0": [0.0], "x1": 1})),
    "linear": Space.linear(),
    "kernel": Space.kernel(Kernel.gaussian(1.5)),
}
WEIGHTS = {
    "probability": Weights.probability(),
    "bounded": Weights.bounded(0.3),
    "subset": Weights.subset(n1),
    "at_least": Weights.subset(at_least=4),
    "multisubset": Weights.multisubset(n1),
}


def arrays(seed, treated=3, controls=7, d=2, shape="plain"):
    """`shape`: "plain", "grid" (ties and duplicates), "apart" (bad overlap) or "collinear"."""
    random = np.random.default_rng(seed)
    T = np.arange(treated + controls) < treated
    X = random.normal(size=(len(T), d)) + T[:, None] * (4 if shape == "apart" else 0.5)
    # Two controls on either side of zero keep the cells of SPACES["piecewise"] inhabited.
    X[-2:, 0] = -1.2, 1.2
    if shape == "grid":
        X = X.round()
    if shape == "collinear" and d > 1:
        X[:, -1] = 2 * X[:, 0]
    order = random.permutation(len(T))
    return X[order], T[order]


def study(*arguments, **options):
    return Study.from_arrays(*arrays(*arguments, **options))


def line(treated, controls, **columns):
    """A study on one covariate `x`, the treated first."""
    frame = pd.DataFrame({"x": [*treated, *controls], "t": [1] * len(treated) + [0] * len(controls), **columns})
    return Study(frame, "t", ["x"])


def control_weights(match, study):
    return match.weights.to_numpy()[~study.T.to_numpy()]


def differences(x):
    """The matrix of steps between successive values of x."""
    return np.diff(np.eye(len(x))[np.argsort(np.asarray(x), kind="stable")], axis=0)


def monotone(f, X):
    return [differences(X.iloc[:, 0]) @ f >= 0, f >= 0, f <= 1]


def compose(seed):
    """A random space of depth up to 3, and a study on which every weight set above is feasible for it."""
    random = np.random.default_rng(seed)
    leaves = [
        Space.lipschitz(),
        Space.lipschitz("manhattan"),
        Space.piecewise_constant(lambda X: X.index % 2),
        Space.linear(),
        Space.kernel(Kernel.gaussian(1)),
        Space.kernel(Kernel.polynomial(2)),
        Space.features(lambda X: np.sin(X), 1),
        Space.features(lambda X: X**2, 3),
        Space.operator(lambda X: differences(X.iloc[:, -1]), 1),
        Space.operator(lambda X: differences(X.iloc[:, 0]), 2),
        Space.custom(monotone),
    ]

    def build(depth):
        step = random.integers(6) if depth else 0
        if step < 1:
            leaf = leaves[random.integers(len(leaves))]
            return leaf.on(f"x{random.integers(2)}") if random.random() < 0.3 else leaf
        inner = build(depth - 1)
        if step < 3:
            return round(random.uniform(0.3, 3), 2) * inner if step == 1 else inner.within("site")
        return inner + build(depth - 1) if step == 3 else inner & build(depth - 1)

    frame = pd.DataFrame(random.normal(size=(11, 2)), columns=["x0", "x1"])
    frame = frame.assign(T=np.arange(11) < 3, site=list("aab" + "aaaaabbb"))
    return build(3), Study(frame, "T", ["x0", "x1"])
