"""A lone kernel under linear side constraints, against a hand-written program."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy.spatial.distance import cdist

from ednm_dsl import Kernel, Space, Study, Weights
from ednm_dsl.compilers.engines.composed.loop import Loop
from ednm_dsl.compilers.engines.quadratic import under_sides

pytestmark = pytest.mark.filterwarnings("ignore::ednm_dsl.EdnmWarning")
ROUGH = Space.kernel(Kernel.laplacian(2), scale=None)


def table(seed, treated, controls, d):
    """`flag` and `other` repeat each other, and `last` is outside the kernel."""
    random, t = np.random.default_rng(seed), np.arange(treated + controls) < treated
    frame = pd.DataFrame(random.normal(size=(len(t), d)) + t[:, None] / d**0.5).add_prefix("x")
    flag = random.random(len(t)) < 0.3 + 0.3 * t
    return frame.assign(t=t, flag=1.0 * flag, other=1.0 - flag, last=random.normal(size=len(t)) + t / 3), list(frame)


def assert_least(frame, names, lam, cap, tolerance, most):
    t, held = frame.t.to_numpy(), ["x0", "flag", "other", "last"]
    rule = Weights.custom(lambda w, _: [frame.x1[~t].to_numpy() @ w <= most])
    model = (ROUGH @ (Weights.bounded(cap) & Weights.balanced(held, tolerance) & rule)).regularized(lam)
    match = model.solve(Study(frame, "t", names))
    K, w, Z = np.exp(-cdist(frame[names], frame[names]) / 2), cp.Variable((~t).sum()), frame[held].to_numpy()
    spread = np.where([0, 1, 1, 0], Z[t].std(axis=0), Z[t].std(axis=0, ddof=1))
    squared = cp.quad_form(w, cp.psd_wrap(K[~t][:, ~t] + lam * np.eye(w.size))) - 2 * K[t][:, ~t].mean(axis=0) @ w
    gaps = (w @ Z[~t] - Z[t].mean(axis=0)) / spread
    sides = [gaps <= tolerance, gaps >= -tolerance, frame.x1[~t].to_numpy() @ w <= most]
    least = cp.Problem(cp.Minimize(squared), [w >= 0, w <= cap, cp.sum(w) == 1, *sides]).solve("PIQP", eps_abs=1e-11)
    assert (match.status, match.objective) == ("optimal", approx((least + K[t][:, t].mean()) ** 0.5, abs=1e-6))
    return match


@pytest.mark.parametrize("seed", range(16))
def test_pivoting_with_any_sides_finds_the_optimum(seed, monkeypatch):
    monkeypatch.setattr(under_sides, "_LANDMARKS", 0)
    frame, names = table(seed, 40, 150, 3)
    lam, cap, tolerance = (pair[seed >> k & 1] for k, pair in enumerate([(0, 0.05), (1, 0.03), (0, 0.05)]))
    frame[names] = frame[names].round(0 if seed >= 8 and lam else 9)
    assert assert_least(frame, names, lam, cap, tolerance, 0.3).solver == "working set"


def test_a_rough_kernel_with_many_controls_is_handed_over():
    assert assert_least(*table(0, 500, 700, 4), 0.001, 1, 0.01, 0.4).solver == "working set"


def test_the_loop_goes_on_if_pivoting_fails(monkeypatch):
    monkeypatch.setattr(under_sides, "_LANDMARKS", 0)
    monkeypatch.setattr(under_sides, "pivot", lambda *_: None)
    assert assert_least(*table(1, 40, 150, 3), 0.05, 1, 0.05, 0.3).solver == "restrict and price"


def test_a_tiny_miss_after_valid_weights_does_not_stall_the_loop(monkeypatch):
    by_newton = Loop._by_newton

    def noisy(loop, restriction):
        answer = by_newton(loop, restriction)
        return replace(answer, violation=max(answer.violation, 7e-9)) if loop.best else answer

    monkeypatch.setattr(Loop, "_by_newton", noisy)
    assert assert_least(*table(1, 40, 150, 3), 0.05, 1, 0.05, 0.3).solver == "restrict and price"
