"""Features that differ in size by many powers of ten, as earnings squared and 0/1 columns do."""

import numpy as np
import oracles
import pandas as pd
import pytest
import sympy
from pytest import approx
from studies import LALONDE_COVARIATES

from ednm_dsl import Space, Study, Weights, datasets, n1

age, educ, marr, re74, re75 = sympy.symbols("age educ marr re74 re75")
RAW, FREE = [age, educ, re74, re75, re74**2, re75**2], Weights.probability()
TAME = [age / 10, educ, re74 / 1e4, re75 / 1e4, re74**2 / 1e8, re75**2 / 1e8]


@pytest.mark.parametrize("p", [1, 2, np.inf])
@pytest.mark.parametrize(("weights", "extra"), [(FREE, []), (Weights.balanced("marr"), [marr])], ids=["free", "side"])
def test_exact_balance_gives_the_same_weights_in_any_units(nsw, p, weights, extra):
    match, expected = (Space.features(RAW, p) @ weights).solve(nsw), (Space.features(TAME + extra) @ FREE).solve(nsw)
    assert match.status == "optimal"
    assert match.weights.to_numpy() == approx(expected.weights.to_numpy(), abs=1e-6)


@pytest.mark.parametrize("p", [1, 2])
def test_a_penalty_is_not_lost_beside_huge_features(nsw, p):
    balanced = (Space.features(TAME) @ FREE).solve(nsw)
    match = (Space.features(RAW, p) @ FREE).regularized(1).solve(nsw)
    assert match.lower_bound <= match.objective <= balanced.ess**-0.5 * 1.01
    assert p == 1 or match.status == "optimal"


@pytest.mark.parametrize("solver", ["auto", "SCIP"])
def test_a_huge_integer_program_equals_enumeration(solver):
    frame = pd.concat(
        [datasets.lalonde().query(f"treat == {t}").sample(k, random_state=1) for t, k in ((1, 5), (0, 12))]
    )
    phi = np.column_stack([frame.age, frame.educ, frame.re74, frame.re75, frame.re74**2, frame.re75**2])
    best = min(np.linalg.norm(phi[:5].mean(axis=0) - w @ phi[5:]) for w in oracles.enumerate_weights(12, [5]))
    match = (Space.features(RAW) @ Weights.subset(n1)).solve(Study(frame, "treat", LALONDE_COVARIATES), solver)
    assert (match.status, match.error) == ("optimal", approx(best))
