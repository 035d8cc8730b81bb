"""What the summary, the balance table, the plots and the command say of balance."""

import json

import numpy as np
import pandas as pd
import pytest
import sympy
from designs import simulated
from matplotlib.figure import Figure
from public_data import LALONDE_ALL, lalonde_614
from pytest import approx
from two_covariates import AB, EVEN, NEAREST, solved, table

from ednm_dsl import EdnmWarning, Model, Space, Study, Weights, n1
from ednm_dsl._cli.language import parse_model
from ednm_dsl._cli.main import main

pytestmark = pytest.mark.filterwarnings("ignore::ednm_dsl.EdnmWarning")


def test_the_summary_warns_of_imbalance_with_a_model_that_mends_it():
    study = Study(lalonde_614(), "treat", LALONDE_ALL)
    match = (Space.lipschitz() @ Weights.subset(n1)).solve(study)
    text, smd = " ".join(repr(match).split()), match.balance().smd_after.abs()
    assert f"{smd.max():.3f} after ({smd.idxmax()})" in text and f"Not balanced: {(smd > 0.1).sum()} of 9" in text
    match = NEAREST.solve(study)
    advice = " ".join(repr(match).split()).split("add & ")[1].split(" to the weights")[0]
    assert "Not balanced" not in repr(
        parse_model(f"Space.lipschitz() @ (Weights.probability() & {advice})").solve(study)
    )


def test_arms_that_agree_with_each_other_but_miss_the_target_are_warned_of():
    frame = table(18, 100)
    frame = pd.concat([frame.assign(t=True), frame.assign(t=False)], ignore_index=True)
    match = solved(EVEN, frame, frame.a > 0)
    text, off = " ".join(repr(match).split()), (frame.a[frame.a > 0].mean() - frame.a.mean()) / frame.a[frame.t].std()
    assert (
        f"0.000 after; each arm within {off:.3f} of the target" in text and f"the target, the worst a {off:.2f}" in text
    )
    assert match.plot("balance").lines[-1].get_xdata().min() == approx(-off)
    assert "Not balanced" not in repr(solved(Space.constant() @ Weights.balanced(AB, 0.1), frame, frame.a > 0))


def test_the_commands_advice_on_many_covariates_can_be_pasted(tmp_path, capsys):
    frame, names = simulated("linear", 13, 300, False, 0)
    frame.to_csv(tmp_path / "data.csv", index=False)
    start = [
        "match",
        str(tmp_path / "data.csv"),
        "--treatment",
        "t",
        "--covariates",
        ",".join(names),
        "--json",
        "--model",
    ]
    assert not main([*start, repr(NEAREST)])
    advice = json.loads(capsys.readouterr().out)["warnings"][0].split("add & ")[1].split(" to the weights")[0]
    assert not main([*start, f"Space.lipschitz() @ (Weights.probability() & {advice})"])
    assert json.loads(capsys.readouterr().out)["max_smd"] < 0.1 + 1e-6


def test_balance_on_further_terms_and_in_subgroups():
    frame = table(14).assign(half=lambda f: np.where(f.site < 12, "low", "high"))
    match = solved(NEAREST, frame)
    found, w = match.balance(["noise", sympy.Symbol("a") ** 2], by="half"), match.weights
    assert list(found.loc["low"].index) == [*AB, "noise", "a**2"]
    low = frame[(frame.half == "low") & ~frame.t]
    assert found.loc[("low", "a**2"), "mean_control_after"] == approx(np.average(low.a**2, weights=w[low.index]))
    assert match.balance(by="t").smd_after.isna().all()


def test_plots_of_many_columns_factors_pairs_and_overlap():
    random = np.random.default_rng(0)
    frame = pd.DataFrame(random.normal(size=(400, 68))).add_prefix("x").assign(t=np.arange(400) < 100)
    frame = frame.assign(sex=random.choice(list("fm"), 400), ward=random.choice(list("abc"), 400))
    match = (Space.lipschitz() @ Weights.subset(n1)).solve(Study(frame, "t", frame.columns.drop("t")))
    ax = match.plot("balance")
    ax.figure.draw_without_rendering()
    labels = ax.get_yticklabels()
    boxes = [label.get_window_extent() for label in labels]
    assert (
        ax.figure.get_figheight() <= 9 and len(labels) == 72 and sum("sex" in each.get_text() for each in labels) == 1
    )
    assert min(np.diff([box.y0 for box in boxes])) > 0.8 * boxes[0].height
    bars = [bar.get_width() for bar in match.plot("distribution", covariate="ward").containers[-1]]
    assert bars == approx(list(frame.ward[frame.t].value_counts(normalize=True).sort_index()))
    assert match.plot("weights").lines[0].get_xdata()[0] == approx(match.error)
    assert [abs(step.get_data().values.sum()) for step in match.plot("overlap").patches] == approx([1] * 4)


def test_the_command_recommends_and_adjusts_by_default(tmp_path, capsys):
    (frame := table(15)).to_csv(tmp_path / "data.csv", index=False)
    start, study = (
        ["match", str(tmp_path / "data.csv"), "--treatment", "t", "--covariates", "a,b"],
        Study(frame, "t", AB),
    )
    assert not main([*start, "--outcome", "y"])
    text = capsys.readouterr().out
    assert "adjusted by boosting" in text and "Space.splines" in text
    flags = ["--outcome", "event", "--adjust", "linear", "--cluster", "site", "--population", "--scale", "odds"]
    assert not main([*start, *flags, "--target", "ATE", "--json"])
    printed, match = json.loads(capsys.readouterr().out), Model.recommended(study, "event", target="ATE").solve(study)
    found = match.estimate("event", adjust="linear", population=True, cluster="site", scale="odds")
    assert (printed["estimate"], printed["model"]) == (approx(found.value, rel=1e-4), repr(match.model))
    assert printed["max_smd"] == approx(max(abs(row["smd_after"]) for row in printed["balance"].values()))


def with_gaps():
    random = np.random.default_rng(0)
    t = np.arange(300) < 100
    frame = pd.DataFrame({"t": t, "x": random.normal(size=300) + t, "kind": random.choice(["a", "b"], 300)})
    return frame.assign(x=frame.x.mask(random.random(300) < 0.3), kind=frame.kind.mask(random.random(300) < 0.2))


def test_balance_counts_only_the_values_that_were_observed():
    frame = with_gaps()
    match = NEAREST.solve(Study(frame, "t", ["x", "kind"], missing="indicator"))
    found, treated, controls = match.balance(), frame[frame.t], frame[~frame.t].dropna(subset="x")
    assert found.smd_before["x"] == approx((treated.x.mean() - controls.x.mean()) / treated.x.std())
    assert found.mean_control_after["x"] == approx(np.average(controls.x, weights=match.weights[controls.index]))
    assert found.mean_treated_before["x_missing"] == approx(treated.x.isna().mean())
    assert found.mean_treated_before["kind_a"] == approx((treated.kind.dropna() == "a").mean())
    assert f"{found.smd_before['x']:.3f} before (x)" in repr(match)
    as_a_term = NEAREST.solve(Study(frame, "t", "kind", missing="indicator")).balance("x")
    assert as_a_term.smd_before["x"] == approx(found.smd_before["x"])


def test_plots_show_only_the_values_that_were_observed():
    frame = with_gaps()
    match = NEAREST.solve(Study(frame, "t", ["x", "kind"], missing="indicator"))
    ax = match.plot("distribution", Figure().subplots(), covariate="x")
    target = next(line for line in ax.lines if line.get_label().startswith("Target"))
    assert target.get_label() == f"Target ({frame.x[frame.t].isna().mean():.0%} missing)"
    assert np.diff(target.get_ydata()).max() == approx(1 / frame.x[frame.t].count())
    ax = match.plot("balance", Figure().subplots())
    before = next(line for line in ax.lines if line.get_label() == "Before")
    assert max(before.get_xdata()) == approx(match.balance().smd_before["x"])


def test_a_small_effective_sample_gets_only_advice_that_the_model_has_not_taken():
    random = np.random.default_rng(0)
    t = np.arange(500) < 300
    frame = pd.DataFrame({"t": t, "x": random.normal(size=500) + 2 * t})
    study = Study(frame.assign(y=frame.x + random.normal(size=500)), "t", "x")
    plain = Space.linear() @ Weights.probability()
    for model, advice in ((plain, "regularized(lam), tune"), (plain.tune(study, "y"), 'The target "ATO"')):
        warnings = " ".join(repr(model.solve(study)).split()).split("The effective sample is small")[1]
        assert advice in warnings and ("regularized" in warnings) == (model is plain)
    assert "Weights.subset(2 * n1)" in repr((Space.lipschitz() @ Weights.subset(2)).solve(Study(frame[250:], "t", "x")))


def test_a_study_with_nearly_as_many_columns_as_rows_is_warned_of_at_once():
    X = np.random.default_rng(0).normal(size=(300, 200))
    with pytest.warns(EdnmWarning, match="200 columns for 300 rows"):
        Study.from_arrays(X, np.arange(300) < 100)
