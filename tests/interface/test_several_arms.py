"""Three or more arms: each is the two-arm problem against the common target."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from pytest import approx
from scipy.stats import chi2

from ednm_dsl import (
    Caliper,
    DataError,
    Kernel,
    Metric,
    Model,
    ModelError,
    Outcome,
    Space,
    Study,
    Weights,
    n1,
    plot_forest,
)

pytestmark = pytest.mark.filterwarnings("ignore::ednm_dsl.EdnmWarning")
FREE, AB = Weights.probability(), ["a", "b"]
MEANS, KERNEL = Space.linear() @ FREE, (Space.kernel(Kernel.gaussian(1.5), scale=None) @ FREE).regularized(0.1)


def trial(seed=0, n=240):
    random = np.random.default_rng(seed)
    frame = pd.DataFrame({"arm": random.choice(["usual", "low", "high"], n, p=[0.45, 0.35, 0.2])})
    shift = frame.arm.map({"usual": 0, "low": 0.3, "high": -0.3})
    frame = frame.assign(a=random.normal(shift), b=random.normal(size=n), site=random.integers(25, size=n))
    frame = frame.assign(g=random.integers(2, size=n), s=random.uniform(0.5, 2, n), event=random.integers(2, size=n))
    return frame.assign(y=frame.a + (frame.arm == "high") + random.normal(size=n), time=random.exponential(size=n))


FRAME = trial()
STUDY = Study(FRAME, "arm", AB, reference="usual", treated="high")
TARGETS = {"ATE": FRAME, "ATT": FRAME[FRAME.arm == "high"], "ATC": FRAME[FRAME.arm == "usual"]}


@pytest.mark.parametrize("target", TARGETS)
def test_each_arm_has_the_weights_of_a_two_arm_study_against_the_target(target):
    match = KERNEL.targeting(target).solve(STUDY)
    assert match.status == "optimal" and list(match.arms) == ["usual", "high", "low"]
    for label, arm in FRAME.groupby("arm"):
        alone = KERNEL.solve(Study(pd.concat([TARGETS[target], arm], keys=[1, 0]).reset_index(0), "level_0", AB))
        if len(arm) == len(TARGETS[target]):
            assert list(match.weights[arm.index]) == approx([1 / len(arm)] * len(arm))
        else:
            assert list(match.weights[arm.index]) == approx(list(alone.weights[-len(arm) :]), abs=1e-5)
            assert match.arms[label].error == approx(alone.error, abs=1e-6)


def test_the_reference_and_the_rows_order_change_no_weight():
    model = (Space.kernel(Kernel.gaussian()) @ FREE).regularized(0.1).targeting("ATO")
    other = Study(FRAME.sample(frac=1, random_state=0), "arm", AB, reference="low")
    assert list(model.solve(other).weights.sort_index()) == approx(list(model.solve(STUDY).weights), abs=1e-6)


def test_overlap_weights_are_li_and_lis():
    codes = pd.Categorical(FRAME.arm, ["usual", "high", "low"]).codes
    scores = smf.mnlogit("code ~ a + b", FRAME.assign(code=codes)).fit(disp=0).predict()
    assert STUDY.propensity.to_numpy() == approx(scores, abs=1e-6)
    tilt = 1 / (1 / scores).sum(axis=1)
    assert list(MEANS.targeting("ATO").solve(STUDY).balance().mean_target) == approx(
        list(tilt @ FRAME[AB] / tilt.sum())
    )


@pytest.mark.parametrize("target", ["ATE", "ATT", FRAME.s, FRAME[AB].head(50) / 2], ids=["ATE", "ATT", "tilt", "other"])
@pytest.mark.parametrize("options", [{}, {"adjust": "linear", "cluster": "site"}], ids=str)
def test_contrasts_add_up_and_are_exact_for_a_linear_outcome(target, options):
    match = MEANS.targeting(target).solve(STUDY)
    table = match.contrasts(2 * FRAME.a - FRAME.b + FRAME.arm.map({"usual": 0, "low": 1, "high": 3}), **options)
    assert table.estimate.to_dict() == approx({"high": 3, "low": 1})
    table = match.contrasts("y", **options)
    high, across = (match.contrast("high", other).estimate("y", **options) for other in ("usual", "low"))
    assert list(table.loc["high"]) == approx([high.value, high.se, *high.interval, high.p_value])
    assert across.value == approx(table.estimate["high"] - table.estimate["low"])
    back = match.contrast("low", "high").estimate("y", **options)
    assert (-back.value, back.se) == approx((across.value, across.se))


def test_the_joint_test_is_welchs_whichever_arm_is_the_reference():
    arms = FRAME.groupby("arm").y
    precision = 1 / arms.sem() ** 2
    statistic = precision @ (arms.mean() - precision @ arms.mean() / precision.sum()) ** 2
    for reference in ("usual", "high"):
        study = Study(FRAME.assign(alike=0), "arm", "alike", reference=reference)
        test = (Space.constant() @ FREE).targeting("ATE").solve(study).contrasts("y").attrs
        assert (test["statistic"], test["df"], test["p_value"]) == approx((statistic, 2, chi2.sf(statistic, 2)))


def test_the_balance_table_has_the_worst_pair_and_contrasts_share_its_sds():
    match = KERNEL.targeting("ATE").solve(STUDY)
    means, table = FRAME.groupby("arm").a.mean(), match.balance()
    sd = FRAME.groupby("arm").a.var().mean() ** 0.5
    assert table.smd_before["a"] == approx(np.ptp(means) / sd)
    assert table.mean_low_before["a"] == approx(means["low"])
    pair = match.contrast("usual", "high")
    assert pair.balance().smd_before["a"] == approx((means["usual"] - means["high"]) / sd)
    assert not pair.weights[FRAME.arm == "low"].any()
    assert pair.error == approx(match.arms["usual"].error + match.arms["high"].error)


def test_a_balance_constraint_holds_between_any_two_arms():
    match = (Space.constant() @ Weights.balanced(AB, 0.1)).regularized(1).targeting("ATE").solve(STUDY)
    assert 0.09 < match.balance().smd_after.max() <= 0.1 + 1e-7


def test_pairs_for_one_arm_make_triplets():
    rows = (Space.lipschitz() @ Weights.subset(n1)).solve(STUDY).data(kept=True, scale="count")
    assert (pd.crosstab(rows.pair, rows.arm) == 1).all(axis=None) and (rows.weight == 1).all()
    others = (Space.lipschitz() @ Weights.subset(n1)).solve(STUDY).contrast("low", "usual")
    assert others.estimate("y", cluster="pair").clusters == rows.pair.nunique()
    assert rows.pair.nunique() == (FRAME.arm == "high").sum()


@pytest.mark.parametrize("target", ["ATE", "ATT"])
@pytest.mark.parametrize("pair", [None, ("high", "usual"), ("low", "high"), ("low", "usual")], ids=str)
def test_every_table_and_plot_serves_all_arms_and_any_two(target, pair):
    import matplotlib.pyplot as plt

    study = Study(FRAME, "arm", AB, reference="usual", treated="high", sampling_weights="s")
    model = (Space.lipschitz().within("g") @ FREE).targeting(target)
    match = model.solve(study)
    assert model.adopt(study, match.weights).error == approx(model.error(study, match.weights)) == match.error
    match = match.contrast(*pair) if pair else match
    labels = pair or ("usual", "low", "high")
    assert all(label in repr(match) and f"{label} after" in match.table() for label in labels)
    assert match.data().groupby("arm").weight.sum()[list(labels)].tolist() == approx([1] * len(labels))
    assert len(match.survival("time", "event").table(at=1)) == len(labels)
    assert len(match.worst_case) == len(FRAME) and len(match.pairs) and len(match.worst_subgroups())
    assert len(match.balance(by="g")) == 4 and "where" in match.unsupported
    assert all(match.plot(kind).has_data() for kind in ("balance", "weights", "overlap", "distribution"))
    plt.close("all")


def test_the_recommended_analysis_a_frontier_and_a_forest():
    risk = Outcome.risk("time", "event", at=1)
    match = Model.recommended(STUDY, "y", target="ATE").solve(STUDY)
    table = match.contrasts("y", adjust="boosting")
    assert (table.low < [1, 0]).all() and (table.high > [1, 0]).all() and table.attrs["p_value"] < 0.01
    assert list(plot_forest(match.contrasts(risk, scale="ratio")).lines[1].get_xdata()) == approx(
        [match.contrast(arm, "usual").estimate(risk, scale="ratio").value for arm in ("high", "low")]
    )
    frontier = MEANS.targeting("ATE").frontier(STUDY)
    assert {"ess", "ess_low", "ess_high"} <= set(frontier.table) and len(frontier.plot().lines) == 3


def test_with_two_arms_the_reference_names_the_controls():
    two = FRAME[FRAME.arm != "low"]
    one, other = (MEANS.solve(Study(two, "arm", AB, **own)) for own in ({"reference": "usual"}, {"treated": "high"}))
    assert one.estimate("y") == other.estimate("y")


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: Study(FRAME, "arm", AB), "reference="),
        (lambda: Study(FRAME, "arm", AB, reference="none"), "not a value"),
        (lambda: Study(FRAME, "site", AB, reference=0), "is a dose, and we do not handle those"),
        (lambda: Study(FRAME, "y", AB), "is a dose"),
        (
            lambda: Study(FRAME.assign(arm=FRAME.arm.mask(FRAME.index == 0, "hihg")), "arm", AB, reference="low"),
            "'hihg'",
        ),
        (lambda: MEANS.solve(Study(FRAME, "arm", AB, reference="low")), "treated='high'"),
        (lambda: MEANS.solve(STUDY).estimate("y"), "match.contrast"),
        (lambda: MEANS.solve(STUDY).survival("time", "event").hazard_ratio(), "match.contrast"),
        (lambda: MEANS.solve(STUDY).contrast("high", "top"), "no arm 'top'"),
        (lambda: (Space.lipschitz(Metric.propensity()) @ FREE).solve(STUDY), "no single propensity score"),
        (
            lambda: (Space.lipschitz(caliper=Caliper.custom(lambda a, b: a.g == b.g)) @ FREE).solve(STUDY),
            "three or more",
        ),
    ],
)
def test_bad_input_is_refused_with_its_cause(attempt, message):
    with pytest.raises((DataError, ModelError), match=message):
        attempt()
