"""The interior-point method for nested columns, against CVXPY on every threshold written out."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ednm_dsl import Space, Study, Weights
from ednm_dsl.compilers.engines.composed import many_binding


@pytest.fixture(autouse=True, scope="module")
def _at_any_size():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(many_binding, "_FEWEST_UNITS", 0)
        patch.setattr(many_binding, "_FEWEST_COLUMNS", 0)
        yield


def least(X, target, pool, base, cap, lam):
    below = np.hstack([x[:, None] <= np.unique(x) for x in X.T]) * 1.0
    w = cp.Variable(pool.sum(), nonneg=True)
    b = base[pool] / base[pool].mean()
    squared = cp.norm_inf(target @ below - w @ below[pool]) ** 2 + lam * cp.sum_squares(w / b**0.5)
    return cp.Problem(cp.Minimize(squared), [cp.sum(w) == 1, w <= cap]).solve("CLARABEL") ** 0.5


@settings(max_examples=12, deadline=None, derandomize=True)
@given(st.integers(0, 9999), st.sampled_from(["ATT", "ATC", "ATE"]), st.sampled_from([0.1, 1]), st.booleans())
def test_it_reaches_the_optimum(seed, estimand, cap, is_sampled):
    random = np.random.default_rng(seed)
    T = np.arange(70) < 25
    X = random.normal(size=(70, 3)) + 0.5 * T[:, None]
    X[:, 1], X[:, 2] = X[:, 1].round(), X[:, 2].round(1)
    base = random.uniform(0.3, 3, 70) if is_sampled else np.ones(70)
    study = Study(pd.DataFrame(X).assign(t=T), "t", [0, 1, 2], sampling_weights=base)
    match = (Space.variation() @ Weights.bounded(cap)).regularized(0.3).targeting(estimand).solve(study)

    target = base * {"ATT": T, "ATC": ~T, "ATE": 1}[estimand]
    pools = {"ATT": [~T], "ATC": [T], "ATE": [T, ~T]}[estimand]
    assert (match.status, match.proof, match.solver) == ("optimal", "checked", many_binding.NAME)
    expected = sum(least(X, target / target.sum(), pool, base, cap, 0.3) for pool in pools)
    assert match.objective == pytest.approx(expected, abs=1e-6)
