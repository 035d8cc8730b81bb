"""Bounds under hidden confounding, against linear programs, formulas and confounders that attain them."""

import hidden_designs
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from scipy.optimize import linprog
from scipy.special import expit
from scipy.stats import binomtest, norm

from ednm_dsl import Coarsening, Imputations, ModelError, Outcome, Space, Study, Weights, n1

pytestmark = pytest.mark.filterwarnings("ignore::ednm_dsl.EdnmWarning")
FREE = Weights.probability()
CELLS, MEANS = Space.piecewise_constant(Coarsening.exact()) @ FREE, Space.linear() @ FREE
PAIRS = Space.lipschitz() @ Weights.subset(n1)


def people(seed=0, n=200):
    random = np.random.default_rng(seed)
    frame = pd.DataFrame({"a": np.arange(n) % 2, "b": np.arange(n) // 2 % 2, "x": random.normal(size=n)})
    frame["t"] = random.random(n) < 0.3 + 0.2 * frame.a
    frame = frame.assign(s=random.uniform(0.5, 2, n), site=random.integers(25, size=n), end=random.random(n) < 0.7)
    frame["y"] = 1 + frame.a + frame.t + random.exponential(1 + frame.b)
    return frame.assign(event=frame.y > 3.2)


def by_linear_program(frame, arm, target, y, odds, side):
    """The extreme of an arm's mean, cell by cell. Only the weight that stands for the other arm may be tilted."""
    total = 0
    for _, cell in frame.groupby(["a", "b"]):
        own, masses = cell[cell.t == arm], target[cell.index]
        shares = own.s / own.s.sum()
        tilt = linprog(-side * shares * own[y], A_eq=[shares], b_eq=[1], bounds=(1 / odds, odds)).x
        total += masses[own.index] @ own[y] + masses[cell.t != arm].sum() * (shares * tilt) @ own[y]
    return total


@settings(max_examples=12)
@given(st.integers(0, 999), st.sampled_from(["ATT", "ATC", "ATE"]), st.sampled_from(["y", "event"]), st.floats(1, 4))
def test_the_bounds_by_odds_are_those_of_a_linear_program(seed, estimand, y, odds):
    frame = people(seed).astype({"event": float})
    target = frame.s * {"ATT": frame.t, "ATC": ~frame.t, "ATE": 1}[estimand]
    match = CELLS.targeting(estimand).solve(Study(frame, "t", ["a", "b"], sampling_weights="s"))
    means = {
        side: [by_linear_program(frame, arm, target / target.sum(), y, odds, side * (2 * arm - 1)) for arm in (1, 0)]
        for side in (-1, 1)
    }
    assert match.sensitivity(y).bounds(odds=odds) == approx([one - other for one, other in means.values()], abs=1e-7)
    assert match.sensitivity(y, scale="ratio").bounds(odds=odds) == approx([a / b for a, b in means.values()], rel=1e-6)


@pytest.mark.parametrize(("design", "least"), [(hidden_designs.by_odds, 0.93), (hidden_designs.by_shares, 0.75)])
def test_a_confounder_of_that_strength_comes_near_the_bound_and_not_past_it(design, least, monkeypatch):
    def by_means(frame, target):
        return {"means": MEANS.targeting(target).solve(Study(frame, "t", hidden_designs.NAMES)).sensitivity("y")}

    monkeypatch.setattr(hidden_designs, "_analyses", by_means)
    bounds, truth = next(iter(design(np.random.default_rng(0), 60_000).values()))
    assert bounds.interval[0] < truth
    assert np.mean(bounds) - truth > least * np.ptp(bounds) / 2


@pytest.mark.parametrize("y", ["y", "event"])
@pytest.mark.parametrize("adjust", [None, "boosting"])
def test_covariates_that_explain_nothing_do_not_narrow_the_bounds(y, adjust):
    def width(covariate):
        match = (Space.constant() @ FREE).solve(Study(people(n=500).assign(k=0), "t", covariate))
        return np.ptp(match.sensitivity(y, adjust=adjust).bounds(odds=1.5))

    assert width("x") > 0.95 * width("k")


CASES = {
    "plain": (MEANS, "y", {}),
    "ATE, ratio, clusters": (MEANS.targeting("ATE"), "y", {"scale": "ratio", "cluster": "site"}),
    "a risk, logistic, odds": (MEANS, Outcome.risk("y", "end", at=3), {"adjust": "logistic", "scale": "odds"}),
    "a restricted mean, ATO": (
        MEANS.targeting("ATO"),
        Outcome.restricted_mean("y", "end", until=4),
        {"adjust": "linear"},
    ),
    "pairs, a norm": (PAIRS, "event", {"norm": 0.1, "population": True}),
    "splines": ((Space.splines() @ FREE).regularized(1), "y", {}),
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("count", [1, 3])
def test_each_figure_is_where_its_bound_reaches_no_effect(name, count):
    model, outcome, options = CASES[name]
    studies = [Study(people(n=400).eval(f"x = x + {k} * s"), "t", ["a", "b", "x"]) for k in range(count)]
    design = Imputations.solve(model, studies) if count > 1 else model.solve(studies[0])
    found, estimate = design.sensitivity(outcome, **options), design.estimate(outcome, **options)
    null = float(estimate.scale != "difference")
    side = int(estimate.value < null)
    for none in (found.bounds(odds=1), found.bounds(outcome=0, treatment=0.5)):
        assert (*none, *none.interval) == approx((estimate.value, estimate.value, *estimate.interval))
    share, limit = found.robustness, found.robustness_limit
    reached = [
        found.bounds(odds=found.odds)[side],
        found.bounds(odds=found.odds_limit).interval[side],
        found.bounds(outcome=share, treatment=share)[side],
        found.bounds(outcome=limit, treatment=limit).interval[side],
    ]
    assert reached == approx([null] * 4, abs=1e-7)
    assert 0 < limit < share < 1 < found.odds_limit < found.odds
    assert f"{found.odds:.2f}-fold" in " ".join(repr(found).split())


def test_the_scale_does_not_change_what_it_takes_to_reach_no_effect():
    match = MEANS.targeting("ATE").solve(Study(people(), "t", ["a", "x"]))
    found = [match.sensitivity("event", scale=scale) for scale in ("difference", "ratio", "odds")]
    assert [(each.robustness, each.odds) for each in found] == [approx((found[0].robustness, found[0].odds))] * 3
    assert found[0].estimate.evalue[0] == approx(found[1].estimate.evalue[0])


def test_a_benchmark_under_cells_is_the_study_without_that_covariate():
    def figures(covariates):
        (omitted,) = CELLS.solve(Study(people(), "t", covariates)).sensitivity("y")._omitted
        return np.array([omitted.sigma_squared, omitted.nu_squared])

    found = CELLS.solve(Study(people(), "t", ["a", "b"])).sensitivity("y")
    row, (outcome, treatment) = found.benchmarks().loc["a"], figures(["a", "b"]) / figures(["b"])
    assert (row.outcome, row.treatment) == approx((1 - outcome, 1 - 1 / treatment))
    low, high = found.bounds(outcome=row.outcome, treatment=row.treatment)
    assert row.low < low < high < row.high


def test_a_benchmark_in_a_linear_study_has_its_partial_r_squared():
    random = np.random.default_rng(0)
    frame = pd.DataFrame({"t": np.arange(20_000) % 2, "idle": random.normal(size=20_000)})
    frame["x"] = random.normal(0.4 * frame.t)
    found = (
        MEANS.targeting("ATE")
        .solve(Study(frame, "t", ["idle", "x"]))
        .sensitivity(frame.x / 2 + random.normal(size=20_000))
    )
    table = found.benchmarks()
    assert list(table.index) == ["x", "idle"] and table.loc["idle", ["outcome", "treatment"]].max() < 1e-3
    assert (table.outcome["x"], table.treatment["x"]) == approx((0.25 / 1.25, 0.04 / 1.04), rel=0.15)


def test_a_heavy_penalty_does_not_make_an_estimate_look_robust():
    study = Study(people(n=600).eval("x = x + t"), "t", ["a", "x"])
    exact, penalised = (MEANS.regularized(lam).solve(study).sensitivity("y") for lam in (0, 1e6))
    assert penalised._omitted[0].nu_squared > 0.9 * exact._omitted[0].nu_squared
    assert "Penalised" in repr(penalised) and "Penalised" not in repr(exact)


def test_gamma_for_an_event_is_mcnemars():
    match = PAIRS.solve(Study(people(n=400), "t", ["a", "b", "x"]))
    events = match.data(kept=True).pivot(index="pair", columns="t", values="event")
    ours, theirs = (events[True] & ~events[False]).sum(), (events[False] & ~events[True]).sum()
    gamma = match.sensitivity("event", cluster="pair").gamma
    assert binomtest(ours, ours + theirs, gamma / (1 + gamma), "greater").pvalue == approx(0.05)
    assert match.sensitivity("event", cluster="site").gamma is None
    assert match.sensitivity(Outcome.risk("y", "end", at=3)).gamma is None


def test_the_evalue_of_a_difference_and_of_a_rare_event():
    frame = people(n=2000).assign(k=0, rare=lambda f: f.y > 7)
    match = (Space.constant() @ FREE).solve(Study(frame, "t", "k"))
    found = match.estimate("y")
    ratio = np.exp(0.91 * found.value / frame.groupby("t").y.var(ddof=0).mean() ** 0.5)
    assert found.evalue[0] == approx(ratio + (ratio * (ratio - 1)) ** 0.5)
    odds = match.estimate("rare", scale="odds")
    assert odds.evalue[0] == approx(odds.value + (odds.value * (odds.value - 1)) ** 0.5)
    assert "rare event" in odds.evalue.approximation


def test_what_is_not_valid_is_refused_with_what_is():
    study = Study(people().eval("x = x + 3 * t"), "t", "x")
    signed = (Space.linear() @ Weights.general()).solve(study).sensitivity("y")
    median = PAIRS.solve(study).sensitivity(Outcome.quantile("y", 0.5))
    for attempt in (lambda: signed.odds, lambda: median.bounds(odds=2), lambda: median.estimate.evalue):
        with pytest.raises(ModelError, match="robustness value"):
            attempt()
    assert signed.gamma is None and "Negative weights" in repr(signed) and "Robustness" in repr(median)
    for wrong in ({}, {"outcome": 0.1}, {"odds": 0.5}, {"outcome": 3, "treatment": 3}, {"odds": 2, "outcome": 0.1}):
        with pytest.raises(ModelError):
            signed.bounds(**wrong)
    with pytest.raises(ModelError, match="1:1 pairs"):
        signed.plot("gamma")


def test_each_plot_passes_through_its_figure():
    import matplotlib.pyplot as plt

    found = PAIRS.solve(Study(people(), "t", ["a", "b", "x"])).sensitivity("y")
    points = {
        "robustness": (100 * found.robustness,) * 2,
        "evalue": (found.estimate.evalue[0],) * 2,
        "gamma": (found.gamma, 0.05),
    }
    for kind, (x, y) in points.items():
        assert np.interp(x, *found.plot(kind).lines[0].get_data()) == approx(y, rel=0.03)
    assert found.plot("odds").lines[-1].get_xdata()[0] == found.odds
    plt.close("all")


def test_a_covariate_that_identifies_the_clusters_makes_no_cells():
    random = np.random.default_rng(0)
    x, u = random.normal(size=(2, 200))
    t = random.random(200) < 0.5 + 0.2 * np.sign(u)

    def odds(size):
        site = np.repeat(np.arange(200), size)
        frame = pd.DataFrame(
            {"site": site, "x": x[site], "t": t[site], "y": u[site] + random.normal(size=len(site)) / 5}
        )
        return MEANS.solve(Study(frame, "t", "x")).sensitivity("y", cluster="site").odds

    assert odds(25) == approx(odds(2), rel=0.15)


def test_one_large_cell_does_not_hide_the_small_ones_that_carry_the_weight():
    cell = np.concatenate([[0] * 5030, np.repeat(range(1, 201), 2), np.repeat(range(1, 201), 10)])
    frame = pd.DataFrame({"cell": cell, "t": np.repeat([0, 1, 0, 1], [5000, 30, 400, 2000])})
    y = np.random.default_rng(0).normal(size=len(cell))
    bounds = (Space.lipschitz() @ FREE).solve(Study(frame, "t", "cell")).sensitivity(y).bounds(odds=2)
    assert np.ptp(bounds) / 2 == approx((2 - 1 / 2) * norm.pdf(norm.ppf(2 / 3)), rel=0.12)


def test_weights_that_leave_the_spread_unbalanced_do_not_narrow_the_bounds():
    random = np.random.default_rng(0)
    x = random.normal(size=30_000)
    t, risk = random.random(30_000) < expit(1.2 * x - 0.8), expit(1.3 * x - 3.5)
    match = (Space.constant() @ FREE).solve(Study.from_arrays(x, t))
    found = match.sensitivity(random.random(30_000) < risk, adjust="logistic")
    sharp = (np.minimum(2 * risk, 1 - (1 - risk) / 2) - risk)[t].mean()
    assert found.estimate.value - found.bounds(odds=2)[0] == approx(sharp, rel=0.15)


def test_a_benchmarks_range_holds_the_effect_under_the_covariates_twin():
    random = np.random.default_rng(0)
    x, twin = random.normal(size=(2, 20_000))
    t = random.random(20_000) < expit(x + twin - 0.5)
    found = (
        MEANS.targeting("ATE").solve(Study.from_arrays(x, t)).sensitivity(2 * (x + twin) + random.normal(size=20_000))
    )
    assert found.benchmarks().low.item() < 0 < 1 < found.estimate.value


def test_gamma_does_not_speak_for_the_other_direction():
    y = np.where(np.arange(400) % 7 == 0, 15, -1 - np.arange(400) / 4000)
    found = PAIRS.solve(Study.from_arrays([*range(400)] * 2, np.arange(800) < 400)).sensitivity(np.append(y, 0 * y))
    assert found.estimate.interval[0] > 0 and found.gamma == 1


def test_a_risk_difference_stays_possible():
    bounds = (
        MEANS.targeting("ATE").solve(Study(people(), "t", "x")).sensitivity("event").bounds(outcome=0.9, treatment=0.9)
    )
    assert bounds == approx((-1, 1))


def test_the_bounds_hardly_depend_on_the_folds():
    match = (Space.constant() @ FREE).solve(Study(people(n=500), "t", "x"))
    widths = [np.ptp(match.sensitivity("event", seed=seed).bounds(odds=1.5)) for seed in range(20)]
    assert len(set(widths)) > 1 and np.std(widths) < 0.04 * np.mean(widths)
