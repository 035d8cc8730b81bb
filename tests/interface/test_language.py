"""Models as values: they print, compare and pickle, and malformed ones are refused by name."""

import dataclasses
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import sympy
from pytest import approx
from studies import study
from typeguard import TypeCheckError

import ednm_dsl
from ednm_dsl import (
    Coarsening,
    DataError,
    InfeasibleError,
    Kernel,
    Metric,
    ModelError,
    Space,
    Study,
    Weights,
    n1,
)

FREE = Weights.probability()


@pytest.mark.parametrize(
    "text",
    [
        "Space.lipschitz(Metric.mahalanobis()) @ Weights.subset(n1)",
        "Space.lipschitz(Metric.manhattan(scale={'a': 2}).floor(0.5), caliper=1) @ Weights.multisubset(2*n1)",
        "Space.lipschitz(Metric.precomputed([[0.0, 1.0], [1.0, 0.0]])) @ Weights.bounded(1/n1)",
        "Space.piecewise_constant(Coarsening.bins({'a': [25, 40], 'b': 4})) @ Weights.subset(at_least=n0/2)",
        "(Space.linear([[2.0]]) @ Weights.bounded(0.1)).regularized(0.5)",
        "Space.kernel((Kernel.linear() + Kernel.energy()) * Kernel.matern(1.5, sigma=2), scale=None) "
        "@ Weights.subset(3)",
        "(2 * (Space.linear() + Space.linear().on('a')) & Space.linear()).within('g') @ Weights.probability()",
        "(Space.linear() + Space.linear()) @ (Weights.subset(n1) & Weights.balanced(['a'], tolerance=0.1))",
    ],
)
def test_a_model_prints_as_the_expression_that_builds_it(text):
    model = eval(text, vars(ednm_dsl))
    assert repr(model) == text
    assert pickle.loads(pickle.dumps(model)) == model
    assert hash(eval(text, vars(ednm_dsl))) == hash(model)
    with pytest.raises(dataclasses.FrozenInstanceError):
        model.lam = 1


def test_a_model_keeps_its_own_copy_of_an_array():
    V = np.eye(2)
    space = Space.linear(V)
    V[0, 0] = 5
    assert space == Space.linear(np.eye(2))


def test_programs_and_matches_pickle():
    program = (Space.lipschitz() @ Weights.subset(n1)).compile(study(0))
    match = pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(program)).solve()))
    assert match.pairs.equals(program.solve().pairs)


def test_heavy_libraries_load_on_first_use():
    code = "import sys, ednm_dsl; print({'cvxpy', 'numba', 'ot', 'matplotlib', 'mosek'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda: Weights.subset(2.5), ModelError, "whole.*2.5"),
        (lambda: Weights.subset(), ModelError, "one size"),
        (lambda: Weights.bounded(-1), ModelError, "above 0"),
        (lambda: Weights.subset(sympy.Symbol("k")), ModelError, "uses k"),
        (lambda: Weights.subset("3"), TypeCheckError, '"m"'),
        (lambda: Space.lipschitz("mahalnobis"), ModelError, "Did you mean 'mahalanobis'"),
        (lambda: Space.lipschitz(caliper=-1), ModelError, "caliper"),
        (lambda: Space.lipschitz(3), TypeCheckError, "metric"),
        (lambda: Space.kernel(Kernel.gaussian), ModelError, "must be called"),
        (lambda: Space.kernel(Kernel.gaussian(), scale="z"), ModelError, "whiten"),
        (lambda: Kernel.gaussian(0), ModelError, "sigma"),
        (lambda: Coarsening.bins(0), ModelError, "bins"),
        (lambda: Space.linear([[1, 2], [2, 1]]), ModelError, "not positive semidefinite"),
        (lambda: Space.linear([[1, 1], [0, 1]]), ModelError, "not symmetric"),
        (lambda: Metric.precomputed([[0, -1], [-1, 0]]), ModelError, "negative"),
        (lambda: -1 * Space.linear(), ModelError, "multiplier"),
        (lambda: FREE @ Space.linear(), ModelError, "space first"),
        (lambda: Space.linear() + Space.linear() @ FREE, ModelError, "brackets"),
        (lambda: Space.linear() @ FREE & FREE, ModelError, "brackets"),
        (lambda: (Space.linear() @ FREE).regularized(-1), ModelError, "lam"),
        (lambda: (Space.linear() @ FREE).solve(pd.DataFrame()), TypeCheckError, "study"),
        (lambda: Study([[1, 2]], "t", ["x"]), TypeCheckError, "DataFrame"),
    ],
)
def test_malformed_calls(build, error, message):
    with pytest.raises(error, match=message):
        build()


@pytest.mark.parametrize(
    ("model", "error", "message"),
    [
        (Space.linear() @ Weights.subset(3 * n1), InfeasibleError, "9 different controls, and there are 7"),
        (Space.linear() @ Weights.bounded(0.1), InfeasibleError, "sum to 0.7"),
        (Space.linear() @ Weights.subset(n1 / 2), ModelError, "1.5"),
        (Space.linear() @ (Weights.subset(2) & Weights.subset(3)), InfeasibleError, "multiple"),
        (Space.linear(np.eye(3)) @ FREE, ModelError, r"\(3, 3\)"),
        (Space.linear().on("x9") @ FREE, ModelError, "x9"),
        (Space.linear().within("g") @ FREE, DataError, "no column 'g'"),
        (Space.lipschitz(Metric.euclidean([1, 2, 3])) @ FREE, ModelError, "3 entries"),
        (Space.lipschitz(Metric.precomputed(np.zeros((4, 4)))) @ FREE, ModelError, r"needs \(10, 10\)"),
        (Space.lipschitz(lambda x, y: x @ y.T) @ FREE, ModelError, "negative"),
        (Space.kernel(lambda x, y: -x @ y.T) @ FREE, ModelError, "not positive semidefinite"),
        (Space.kernel(Kernel.exponential(0.01)) @ FREE, ModelError, "overflows"),
        (Space.piecewise_constant(lambda X: [1, 2]) @ FREE, ModelError, "one label for each"),
    ],
)
def test_models_that_do_not_fit_the_study(model, error, message):
    with pytest.raises(error, match=message):
        model.solve(study(0))


def test_error_takes_other_tools_weights_in_any_usual_form():
    data, model = study(0), Space.lipschitz() @ FREE
    match = model.solve(data)
    controls = match.weights[~data.T]
    for w in (
        match.weights,
        match.weights[::-1],
        controls,
        40 * controls.to_numpy(),
        match.weights * ~data.T,
    ):
        assert model.error(data, w) == approx(match.error)
    with pytest.raises(DataError, match="5 entries"):
        model.error(data, np.ones(5))
