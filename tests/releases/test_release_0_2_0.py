"""Release 0.2.0 (c4cfc8e), pinned for good: a program written against it keeps working, with the same results.

`0.2.0.json` is what this file prints when it runs against that commit. Never regenerate it from a later one.
It leaves out only the results that docs/upgrading.md lists as corrected.
"""

import dataclasses
import warnings

import pytest
import sympy
from pinning import COVARIATES, frame, print_record, printed_json, record
from pytest import approx
from sklearn.linear_model import Ridge

import ednm_dsl
from ednm_dsl import Caliper, Coarsening, Kernel, Model, Space, Study, Weights, n0, n1

ROWS = frame().assign(works=lambda rows: 1 * (rows.re78 > 0), site=lambda rows: rows.index % 23)
FREE, PAIRS = Weights.probability(), Weights.subset(n1)
MEANS, KERNEL = Space.linear() @ FREE, (Space.kernel(Kernel.gaussian(4)) @ FREE).regularized(0.1)
RELEVANT = Space.kernel(Kernel.matern(1.5, 3.464), scale="zscore", relevance={"age": 0.5, "educ": 1.2, "re74": 0.3})
#: The form in which 0.2.0 printed a recommendation.
PRINTED = (RELEVANT @ Weights.balanced(COVARIATES, 0.1)).regularized(0.3)

#: Each has one right answer, so its results hold on any processor. Beside it stands what to do with the unmatched.
MODELS = {
    "ATT": (KERNEL, "raise"),
    "ATC": (KERNEL.targeting("ATC"), "raise"),
    "ATE": (KERNEL.targeting("ATE"), "raise"),
    "ATO": (MEANS.targeting("ATO"), "raise"),
    "the treated, as flags": (KERNEL.targeting(ROWS.treat == 1), "raise"),
    "a subgroup by a covariate": (KERNEL.targeting(ROWS.age < 25), "raise"),
    "a subgroup by two covariates": (KERNEL.targeting((ROWS.age < 30) & (ROWS.educ > 9)), "raise"),
    "a subgroup of the treated": (KERNEL.targeting((ROWS.age < 25) & (ROWS.treat == 1)), "raise"),
    "a tilt by a covariate": (KERNEL.targeting(ROWS.age**2), "raise"),
    "another population": (KERNEL.targeting(ROWS.iloc[::4], "educ"), "raise"),
    "neighbours for the ATE": ((Space.lipschitz() @ FREE).targeting("ATE"), "raise"),
    "three neighbours": (Space.lipschitz(neighbours=3) @ FREE, "raise"),
    "fewer neighbours": (Space.lipschitz(caliper=1.2, neighbours=3) @ FREE, "fewer"),
    "pairs": (Space.lipschitz() @ PAIRS, "raise"),
    "pairs under rules": (Space.lipschitz(caliper=Caliper.on("age", 6) & Caliper.unequal("site")) @ PAIRS, "drop"),
    "cells as strata": (
        (Space.lipschitz().within(Coarsening.bins({"age": [25]} | dict.fromkeys(COVARIATES[1:], 1))) @ FREE),
        "drop",
    ),
    "cells for the ATE": ((Space.piecewise_constant(Coarsening.bins(2)) @ FREE).targeting("ATE"), "drop"),
    "bounded for the ATE": ((Space.linear() @ Weights.bounded(1.3 / n0)).regularized(1).targeting("ATE"), "raise"),
    "balanced terms": (Space.constant() @ Weights.balanced({"age": 0.01, sympy.Symbol("educ") ** 2: 0}), "raise"),
    "a printed recommendation": (PRINTED, "raise"),
    "a printed recommendation for the ATE": (PRINTED.targeting("ATE"), "raise"),
}
QUESTIONS = {
    "plain": ("re78", {"norm": 1000, "level": 0.9}),
    "population": ("re78", {"population": True}),
    "linear": ("re78", {"adjust": "linear"}),
    "linear, population": ("re78", {"adjust": "linear", "population": True, "seed": 3}),
    "a regressor": ("re78", {"adjust": Ridge(5)}),
    "ratio": ("re78", {"scale": "ratio", "norm": 100}),
    "odds": ("works", {"scale": "odds", "population": True}),
}
BOOSTED = ["a printed recommendation", "a printed recommendation for the ATE"]
LINEAR = ["--model", "Space.linear() @ Weights.probability()"]
COMMANDS = {
    "no model and no outcome": [],
    "ATE": [*LINEAR, "--outcome", "re78", "--target", "ATE", "--adjust", "linear", "--population"],
    "odds": [*LINEAR, "--outcome", "works", "--scale", "odds", "--level", "0.9"],
    "fewer": ["--outcome", "re78", "--unmatched", "fewer", "--model", repr(MODELS["fewer neighbours"][0])],
}


def study(**options):
    return Study(ROWS, "treat", COVARIATES, **options)


def solved(name):
    model, unmatched = MODELS[name]
    return model.solve(study(), unmatched=unmatched)


def figures(estimate):
    return [estimate.value, estimate.se, *estimate.interval, estimate.max_bias or 0, *estimate.means]


def results(name):
    match = solved(name)
    balance = match.balance()
    estimates = {asked: figures(match.estimate(outcome, **options)) for asked, (outcome, options) in QUESTIONS.items()}
    return {
        "exact": {
            "estimand": match.estimand,
            "status": match.status,
            "dropped": match.dropped.tolist(),
            "pairs": None if match.pairs is None else list(match.pairs),
            "arms": list(match.arms),
        },
        "columns": [*balance, *match.data(), *match.balance(by="marr").index.names, *vars(match.arms["control"])],
        "objective": match.objective,
        "error": match.error,
        "estimates": estimates | {"clustered": [match.estimate("re78", cluster="site").value]},
        "ess": [arm.ess for arm in match.arms.values()],
        "smd": [*balance.smd_before, *balance.smd_after],
    }


def boosted(name):
    estimate = solved(name).estimate("re78", adjust="boosting")
    return [estimate.value, estimate.se]


def others():
    """Lists of figures from the remaining calls."""
    frontier, tuned = KERNEL.frontier(study(), "re78"), KERNEL.tune(study(), "re78")
    sampled = (Space.lipschitz() @ FREE).solve(study(sampling_weights="educ"))
    return {
        "frontier": frontier.table[["lam", "ess", "estimate", "se"]].tail(5).to_numpy().ravel().tolist(),
        "tuned": [tuned.solve(study()).estimate("re78").value],
        "scored": [KERNEL.error(study(), ROWS.age), KERNEL.targeting("ATE").error(study(), ROWS.age)],
        "neighbours under sampling weights": [
            sampled.error,
            sampled.estimate("re78").value,
            *sampled.balance().smd_before,
        ],
    }


def texts():
    return {
        "recommended without an outcome": repr(Model.recommended(study(), target="ATE")),
        "frontier": list(KERNEL.frontier(study(), "re78").table),
        "estimate": [field.name for field in dataclasses.fields(ednm_dsl.Estimate)],
    }


pytestmark = pytest.mark.filterwarnings("ignore::ednm_dsl.EdnmWarning")


@pytest.fixture(scope="module")
def pinned():
    return record("0.2.0")


def assert_kept(now, old, where):
    """Keys may be added, and the figures agree as far as a solve's tolerance fixes them."""
    if isinstance(old, dict):
        for key in old:
            assert_kept(now[key], old[key], f"{where}, {key}")
    elif old is None or isinstance(old, str):
        assert now == old, where
    else:
        assert now == approx(old, rel=1e-3, abs=1e-4), where


@pytest.mark.parametrize("name", COMMANDS)
def test_the_json_keeps_its_keys_and_figures(pinned, name):
    old, now = dict(pinned["json"][name]), printed_json(ROWS, *COMMANDS[name])
    # Printed text may become clearer, so a warning is known by how it opens.
    for warning in old.pop("warnings"):
        assert any(other.startswith(warning[:12]) for other in now["warnings"])
    assert_kept(now, old, name)


@pytest.mark.parametrize("name", MODELS)
def test_a_model_keeps_its_results(pinned, name):
    old, now = pinned["results"][name], results(name)
    assert now["exact"] == old["exact"]
    assert set(old["columns"]) <= set(now["columns"])
    assert now["objective"] == approx(old["objective"], rel=1e-6, abs=1e-6)
    assert now["error"] == approx(old["error"], rel=1e-4, abs=1e-6)
    assert now["ess"] == approx(old["ess"], rel=1e-3)
    assert now["smd"] == approx(old["smd"], abs=1e-4)
    for asked, before in old["estimates"].items():
        # An estimate can lie near 0, so its digits are judged against the largest of its figures.
        assert now["estimates"][asked] == approx(before, rel=1e-3, abs=1e-4 * max(map(abs, before))), asked


@pytest.mark.parametrize("name", BOOSTED)
def test_a_printed_recommendation_keeps_its_boosted_estimate(pinned, name):
    # The trees are scikit-learn's, and another version of it may split elsewhere.
    value, se = pinned["boosted"][name]
    assert boosted(name) == approx([value, se], abs=0.02 * se)


def test_the_other_calls_keep_their_results(pinned):
    assert_kept(others(), pinned["others"], "others")
    old, now = pinned["texts"], texts()
    assert now["recommended without an outcome"] == old["recommended without an outcome"]
    assert set(old["frontier"]) <= set(now["frontier"])
    assert now["estimate"][: len(old["estimate"])] == old["estimate"]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print_record(
        json={name: printed_json(ROWS, *arguments) for name, arguments in COMMANDS.items()},
        results={name: results(name) for name in MODELS},
        boosted={name: boosted(name) for name in BOOSTED},
        others=others(),
        texts=texts(),
    )
