"""Balance beyond the means, units with nothing like them, and what is printed for a paper."""

import json
from itertools import combinations, product

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from public_data import LALONDE_ALL, lalonde_614
from pytest import approx
from two_covariates import AB, EVEN, FREE, solved, table

from ednm_dsl import Estimate, ModelError, Space, Study, Weights, n1
from ednm_dsl._cli.main import main
from ednm_dsl._results.digits import p_text, to_precision

pytestmark = pytest.mark.filterwarnings("ignore::ednm_dsl.EdnmWarning")
MEANS = Space.linear() @ FREE


@given(st.integers(0, 500), st.sampled_from(["ATT", "ATC", "ATE"]))
def test_the_worst_subgroup_is_the_worst_of_all_and_its_rule_gives_its_shares(seed, target):
    frame = table(seed, 60).assign(a=lambda f: f.a.round(0), b=lambda f: (2 * f.b).round(0) / 7, c=lambda f: f.site > 9)
    study = Study(frame, "t", ["a", "b", "c"])
    match = MEANS.targeting(target).solve(study)
    aim = {"ATT": frame.t, "ATC": ~frame.t, "ATE": frame.t | True}[target].pipe(lambda flags: flags / flags.sum())
    arms = {"treated": match.weights * frame.t, "control": match.weights * ~frame.t}
    sides = [[side for v in np.unique(x) for side in (x <= v, x > v)] for x in study.X.to_numpy().T]
    corners = np.array(
        [one & other for first, second in combinations(sides, 2) for one, other in product(first, second)]
    )
    found = match.worst_subgroups(top=4)
    assert abs(found.difference[0]) == approx(max(abs(corners @ (own - aim).to_numpy()).max() for own in arms.values()))
    assert found.difference.abs().round(9).is_monotonic_decreasing
    for row in found.itertuples():
        inside = study.X.eval(row.subgroup)
        assert (row.share, row.target_share) == approx((arms[row.arm] @ inside, aim @ inside))


def test_at_depth_one_it_is_the_kolmogorov_smirnov_distance_of_the_known_values():
    match = MEANS.solve(Study(lalonde_614(), "treat", LALONDE_ALL))
    found = match.worst_subgroups(top=99, depth=1)
    assert list(found.difference.abs()) == approx(sorted(match.balance().ks_after, reverse=True), abs=1e-9)
    frame = table(1).assign(a=lambda f: f.a.mask(f.t & (f.b > 0)))
    study = Study(frame.rename(columns={"b": "class"}), "t", ["a", "class"], missing="indicator")
    found = EVEN.solve(study).worst_subgroups(top=9)
    assert found.subgroup.str.fullmatch(r"a \S+ \S+ and a_missing == 0").any()
    assert list(found.target_share) == approx([study.X[frame.t].eval(rule).mean() for rule in found.subgroup])
    with pytest.raises(ModelError, match="1 or 2"):
        match.worst_subgroups(depth=3)


@pytest.mark.parametrize("depth", [1, 2])
@pytest.mark.parametrize("target", ["ATT", "ATE"])
def test_chance_is_what_random_assignment_leaves(depth, target):
    ratios, warned = [], 0
    for seed in range(25):
        random = np.random.default_rng(seed)
        X = np.column_stack([random.normal(size=(900, 4)), random.random((900, 2)) < 0.4])
        match = EVEN.targeting(target).solve(Study.from_arrays(X, random.random(900) < 0.3))
        worst = match.worst_subgroups(1, depth).iloc[0]
        ratios.append(abs(worst.difference) / worst.chance)
        warned += "beyond chance" in repr(match) or ("nothing like" in repr(match) and len(match.unsupported) > 1)
    assert 0.88 < np.median(ratios) < 1.12 and warned <= 1


def test_equal_means_that_hide_a_corner_are_warned_of(tmp_path, capsys):
    frame = table(2, 3000).assign(t=lambda f: f.noise + (f.a * f.b > 0) > 1)
    match = solved(MEANS, frame)
    rule = match.worst_subgroups().subgroup[0]
    text = " ".join(repr(match).split())
    assert "a " in rule and " and b " in rule and rule in text and "well beyond chance" in text
    frame.to_csv(tmp_path / "study.csv", index=False)
    main(["match", str(tmp_path / "study.csv"), "--treatment=t", "--covariates=a,b", f"--model={MEANS}", "--json"])
    printed = json.loads(capsys.readouterr().out)
    assert printed["worst_subgroup"]["subgroup"] == rule and printed["unsupported"]["n"] == len(match.unsupported)
    assert any("beyond chance" in warning for warning in printed["warnings"])


def test_units_far_out_are_named_with_their_share():
    frame = table(3, 400).set_axis([f"id{k}" for k in range(400)])
    far = frame.index[frame.t][[3, 7]]
    frame.loc[far, "b"] = 9
    match = solved(MEANS, frame)
    assert list(match.unsupported.index) == list(far) and set(match.unsupported["where"]) == {"b"}
    assert match.unsupported.share.sum() == approx(2 / frame.t.sum()) and far[0] in repr(match)
    assert solved(MEANS, frame, "ATC").unsupported.empty


def test_another_population_can_be_beyond_both_arms_and_a_target_beyond_neither():
    frame = table(3)
    other = frame[AB].head(100).assign(a=lambda f: f.a + 50 * (f.index < 30))
    match = solved(MEANS, frame, other)
    assert match.unsupported.groupby("arm").share.sum().to_dict() == approx({"treated": 0.3, "control": 0.3}, abs=0.02)
    assert "% of the target has nothing" in repr(match) and match.table().loc["Units", "Target"] == "100"
    gaps = frame.index[frame.t][:3]
    frame = frame.assign(site=frame.index.isin(gaps), y=frame.y.drop(gaps))
    match = (Space.linear().within("site") @ FREE).solve(Study(frame, "t", AB, observed="y"), unmatched="drop")
    assert match.unsupported.empty


@pytest.mark.parametrize("region", ["a > 0.5 and b > 0.5", "abs(a) < 0.4", "a + b > 1.5"])
def test_a_region_without_controls_is_found(region):
    frame = table(4, 1500)
    is_inside = frame.eval(region)
    match = solved(MEANS, frame.assign(t=(frame.noise > 0.5) | is_inside))
    is_named = frame.index.isin(match.unsupported.index)
    assert is_named[is_inside].mean() > 0.6 and is_inside[is_named].mean() > 0.9
    assert "that part of the effect is extrapolated" in " ".join(repr(match).split())


def test_table_one_has_matchits_figures():
    """The means and SMDs before matching are those of MatchIt's summary of its lalonde data."""
    match = (Space.lipschitz() @ Weights.subset(n1)).solve(Study(frame := lalonde_614(), "treat", LALONDE_ALL))
    found = match.table("re78")
    assert list(found.loc["Units"]) == ["n", "185", "429", "", "185", "185", ""]
    assert list(found.loc["age"])[:4] == ["mean (SD)", "25.82 (7.16)", "28.03 (10.79)", "-0.309"]
    assert list(found.loc["married"])[:4] == ["n (%)", "35 (18.9)", "220 (51.3)", "-0.826"]
    chosen = frame[(match.weights > 0) & (frame.treat == 0)]
    assert found.loc["re78", "Controls after"] == f"{chosen.re78.mean():,.0f} ({chosen.re78.std():,.0f})"
    assert found.loc["married", "Controls after"].startswith(f"{chosen.married.sum()} (")
    assert list(found["SMD after"][2:].astype(float)) == approx(list(match.balance("re78").smd_after), abs=5e-4)


def test_an_estimate_prints_for_a_paper():
    means = pd.Series({"treated": 6349.14, "control": 4814.72})
    found = Estimate(
        1534.42, 717.6, (127.869, 2940.98), None, 1e5, 0.95, None, means=means, p_value=0.0325, outcome="y"
    )
    assert repr(found).splitlines() == [
        "Effect of the treatment on y, among the treated (ATT)",
        "  Difference  1,534  (95% CI 128 to 2,941; SE 718; p = 0.03)",
        "  Means       6,349 treated, 4,815 weighted controls",
        "The interval assumes no hidden confounding, and no bias from the imbalance that remains.",
    ]
    assert "Effect of t on event, among all units (ATE)\n  Odds ratio" in repr(
        solved(MEANS, table(), "ATE").estimate("event", scale="odds")
    )


@pytest.mark.parametrize(
    ("value", "se", "text"),
    [(0.05912, 0.0151, "0.059"), (-1e-5, 0.2, "0.00"), (3.21e-9, 4e-10, "3.21e-09"), (2.0, 0, "2"), (np.inf, 1, "inf")],
)
def test_digits_follow_the_standard_error(value, se, text):
    assert to_precision(value, se) == text


def test_a_p_value_is_not_rounded_across_five_percent():
    assert [p_text(p) for p in (0.0004, 0.0071, 0.0487, 0.31)] == ["p < 0.001", "p = 0.007", "p = 0.049", "p = 0.31"]


def test_the_summary_opens_with_the_sample_and_shortens_a_long_model():
    frame = table(5).rename(columns={"a": "a (long) name's " * 9})
    names = [frame.columns[0], "b"]
    text = repr((Space.splines(dict.fromkeys(names, 2)) @ Weights.balanced(names, 0.5)).solve(Study(frame, "t", names)))
    heads = [line.split()[0] for line in text.splitlines() if not line.startswith((" ", "Warning", "Overlap"))]
    assert heads == ["Estimand", "Treated", "Controls", "Balance", "Subgroups", "Model", "Error", "Status"]
    assert "Space.splines(...) @ Weights.balanced(...); match.model has it in full" in text
