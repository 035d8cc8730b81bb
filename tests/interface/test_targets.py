"""Any target: what must follow from its definition, and what must be refused."""

import json
import pickle
import runpy
import warnings

import gurobipy
import numpy as np
import oracles
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from scipy.spatial.distance import cdist
from sklearn.linear_model import LogisticRegression
from studies import arrays, monotone

from ednm_dsl import (
    Coarsening,
    DataError,
    EdnmWarning,
    InfeasibleError,
    Kernel,
    Metric,
    ModelError,
    Space,
    Study,
    Weights,
    n0,
    n1,
)
from ednm_dsl._cli.main import main

pytestmark = pytest.mark.filterwarnings("ignore::ednm_dsl.EdnmWarning")
FREE, X01, LINEAR, EUCLID = Weights.probability(), ["x0", "x1"], Space.linear(), Space.lipschitz("euclidean")
GAUSSIAN = Space.kernel(Kernel.gaussian())
MODELS = [
    Space.lipschitz() @ FREE,
    Space.lipschitz("propensity") @ Weights.bounded(4 / n1),
    Space.lipschitz(caliper=1).within("site") @ FREE,
    Space.piecewise_constant(Coarsening.bins(2)) @ FREE,
    LINEAR @ FREE,
    (GAUSSIAN @ FREE).regularized(0.1),
    Space.kernel(Kernel.laplacian(), scale="standardize") @ Weights.subset(5),
    ((LINEAR + Space.lipschitz()) @ Weights.balanced("x0", 0.5)).regularized(1),
]
#: Their balls do not depend on who else is in the sample.
FIXED = [
    EUCLID @ FREE,
    EUCLID @ Weights.bounded(0.2),
    (EUCLID.within("site") @ FREE).regularized(1),
    Space.linear(np.eye(2)) @ FREE,
    (Space.kernel(Kernel.gaussian(1), scale=None) @ FREE).regularized(0.1),
    ((Space.linear(np.eye(2)) + EUCLID) @ FREE).regularized(1),
]


def table(seed=0, treated=14, controls=20, shape="plain"):
    X, T = arrays(seed, treated, controls, shape=shape)
    random, site = np.random.default_rng(seed), np.empty(len(T), dtype=int)
    site[np.argsort(T, kind="stable")] = np.arange(len(T)) % 2
    return pd.DataFrame(X, columns=X01).assign(
        t=T, site=site, y=X[:, 0] + T + random.normal(size=len(T)), s=random.integers(1, 4, len(T))
    )


def both_ways(frame, **options):
    return (Study(frame.assign(t=t), "t", X01, **options) for t in (frame.t, ~frame.t))


@given(
    st.integers(0, 999),
    st.sampled_from(MODELS),
    st.sampled_from(["ATE", "ATO"]),
    st.sampled_from([None, "s"]),
    st.sampled_from(["plain", "grid"]),
)
def test_swapping_the_labels_turns_the_sign_and_nothing_else(seed, model, target, sampling, shape):
    studies = both_ways(table(seed, shape=shape), sampling_weights=sampling)
    one, other = (model.targeting(target).solve(study, unmatched="drop") for study in studies)
    first, second = (match.estimate("y", norm=1) for match in (one, other))
    assert one.weights.to_numpy() == approx(other.weights.to_numpy(), abs=1e-9)
    assert (first.value, first.se, first.max_bias) == approx((-second.value, second.se, second.max_bias), abs=1e-8)
    assert one.arms["treated"].error == approx(other.arms["control"].error) and one.dropped.equals(other.dropped)
    assert one.balance().smd_after.to_numpy() == approx(-other.balance().smd_after.to_numpy(), abs=1e-8)


@pytest.mark.parametrize("model", [*MODELS, Space.lipschitz() @ Weights.subset(n1)], ids=repr)
def test_the_atc_is_the_att_with_the_labels_swapped(model):
    study, swapped = both_ways(table(1, 20, 14))
    atc, att = model.targeting("ATC").solve(study, unmatched="drop"), model.solve(swapped, unmatched="drop")
    assert atc.weights.to_numpy() == approx(att.weights.to_numpy(), abs=1e-12)
    assert (atc.estimate("y").value, atc.estimate("y").se) == approx((-att.estimate("y").value, att.estimate("y").se))
    assert atc.balance().smd_before.to_numpy() == approx(-att.balance().smd_before.to_numpy())
    assert atc.ess == approx(att.arms["treated"].ess) and atc.arms["control"].error == 0
    if att.pairs is not None:
        assert atc.pairs.treated.equals(att.pairs.control) and atc.pairs.share.to_numpy() == approx(att.pairs.share)


@given(st.integers(0, 999), st.sampled_from(FIXED), st.sampled_from(["plain", "grid"]))
def test_whole_sampling_weights_on_the_target_equal_repeating_its_rows(seed, model, shape):
    frame = table(seed, shape=shape)
    weighted = model.solve(Study(frame, "t", X01, sampling_weights=np.where(frame.t, frame.s, 1)))
    rows = frame.loc[frame.index.repeat(np.where(frame.t, frame.s, 1))]
    repeated = model.solve(Study(rows, "t", X01))
    assert weighted.objective == approx(repeated.objective, abs=2e-6)
    if shape == "plain" or model.lam:  # Else several matchings may tie.
        assert weighted.weights.to_numpy() == approx(repeated.weights.groupby(level=0).sum().to_numpy(), abs=2e-4)
    # The same holds of another population's weights.
    study = Study(frame, "t", X01)
    copies = model.targeting(frame.loc[frame.index.repeat(frame.s)]).solve(study)
    assert model.targeting(frame, "s").solve(study).objective == approx(copies.objective, abs=4e-6)


def test_each_arms_error_is_the_definition_with_no_unit_listed_twice():
    frame = table(2, 6, 7)
    X, T, V = frame[X01].to_numpy(), frame.t.to_numpy(), frame.s.to_numpy() / frame.s.sum()
    study, Z = Study(frame, "t", X01, sampling_weights="s"), oracles.whiten(X, np.zeros(13, dtype=bool))
    K = np.exp(-cdist(Z, Z, "sqeuclidean") / 4)
    for space, error in (
        (EUCLID, lambda a: oracles.lipschitz_error(cdist(X, X), a)),
        (GAUSSIAN, lambda a: np.sqrt(a @ K @ a)),
        (LINEAR, lambda a: np.linalg.norm(a @ Z)),
    ):
        model = (space @ Weights.bounded(1.2 / n0)).targeting("ATE")
        match = model.solve(study)
        w, f = match.weights.to_numpy(), match.worst_case
        assert [match.arms[name].error for name in f] == approx([error(V - w * T), error(V - w * ~T)])
        assert model.error(study, match.weights) == approx(match.error)
        assert (w * T - V) @ f.treated - (w * ~T - V) @ f.control == approx(match.error)


def test_the_overlap_population_weighs_by_the_logistic_score():
    frame = table(3, 40, 60)
    e = LogisticRegression(C=1e12, tol=1e-12).fit(frame[X01], frame.t).predict_proba(frame[X01])[:, 1]
    balance = (LINEAR @ FREE).targeting("ATO").solve(Study(frame, "t", X01)).balance()
    for column in ("mean_target", "mean_treated_after", "mean_control_after"):
        assert balance[column].to_numpy() == approx(np.average(frame[X01], 0, e * (1 - e)), abs=1e-6)


def test_sampling_weights_shape_the_before_column_and_the_spread():
    frame = table(4)
    balance = (LINEAR @ FREE).targeting("ATE").solve(Study(frame, "t", X01, sampling_weights=frame.s)).balance()
    arms = [frame[frame.t], frame[~frame.t]]
    means, variances = zip(*((np.average(a.x0, weights=a.s), np.cov(a.x0, aweights=a.s)) for a in arms), strict=True)
    spread, aim = np.sqrt(np.mean(variances)), np.average(frame.x0, weights=frame.s)
    found = balance.loc["x0", ["smd_before", "smd_treated_target_before"]]
    assert found.to_numpy() == approx(np.array([means[0] - means[1], means[0] - aim]) / spread)


def test_a_tolerance_holds_between_the_arms():
    match = (EUCLID @ Weights.balanced(X01, 0.02)).targeting("ATE").solve(Study(table(5), "t", X01))
    assert 0.005 < match.balance().smd_after.abs().max() <= 0.02 + 1e-7


def test_an_arm_that_holds_the_whole_target_keeps_it():
    frame = table(6)
    subgroup, study = frame.t & (frame.x0 > 0), Study(frame, "t", X01)
    match = (EUCLID @ Weights.subset(n1)).targeting(subgroup.sample(frac=1, random_state=0)).solve(study)
    alone = (EUCLID @ Weights.subset(n1)).solve(Study(frame[subgroup | ~frame.t], "t", X01))
    assert match.weights[alone.weights.index].to_numpy() == approx(alone.weights) and not len(match.dropped)
    assert (match.estimand, match.arms["treated"].error, match.data().pair.nunique()) == ("custom", 0, subgroup.sum())
    assert (EUCLID @ FREE).targeting(frame.t.to_numpy()).solve(study).estimand == "ATT"


def test_pairs_share_out_each_unit_of_the_target():
    frame = table(7, shape="grid")
    match = (EUCLID @ FREE).targeting("ATE").solve(Study(frame, "t", X01, sampling_weights="s"))
    pairs = match.pairs.assign(mass=lambda p: p.share * frame.s[p.target].to_numpy() / frame.s.sum())
    assert pairs.groupby(["arm", "target"]).share.sum().to_numpy() == approx(np.ones(2 * len(frame)))
    assert pairs.groupby("unit").mass.sum().to_numpy() == approx(match.weights[match.weights > 0].to_numpy())
    assert pairs.mass @ pairs.distance == approx(match.error)
    assert (frame.t[pairs.unit].to_numpy() == (pairs.arm == "treated")).all()


@pytest.mark.parametrize("target", ["ATC", "ATE"])
def test_a_table_of_treated_by_controls_serves_any_target(target):
    frame = table(8)
    D, study = cdist(frame[X01][frame.t], frame[X01][~frame.t]), Study(frame, "t", X01)
    given, own = (
        (space @ FREE).targeting(target).solve(study) for space in (Space.lipschitz(Metric.precomputed(D)), EUCLID)
    )
    assert given.weights.to_numpy() == approx(own.weights.to_numpy()) and given.error == approx(own.error)


def test_a_custom_rule_sees_each_arm_as_the_controls():
    frame, rule = table(9), Weights.custom(lambda w, study: [study.X[~study.T].x0.to_numpy() @ w == 0.3])
    balance = (Space.custom(monotone) @ rule).targeting("ATE").solve(Study(frame, "t", X01)).balance()
    assert balance.loc["x0", ["mean_treated_after", "mean_control_after"]].to_numpy() == approx([0.3, 0.3], abs=1e-6)


@pytest.mark.parametrize("model", [EUCLID @ Weights.bounded(3 / n1), (GAUSSIAN @ FREE).regularized(0.1)], ids=repr)
def test_the_program_and_its_files_hold_both_arms(model, tmp_path, capsys):
    program = model.targeting("ATE").compile(Study(table(10), "t", X01))
    match = program.solve()
    total = sum(arm.objective ** (2 if model.lam else 1) for arm in match.arms.values())
    assert program.problem.solve("CLARABEL") == approx(total, abs=1e-6)
    assert program.solve("CLARABEL").objective == approx(match.objective, abs=1e-6)
    for name in ("both.py", "both.mps"):
        program.write(tmp_path / name)
    weights = runpy.run_path(tmp_path / "both.py")["weights"]
    assert float(capsys.readouterr().out.split()[-1]) == approx(match.objective, abs=1e-6)
    assert model.targeting("ATE").error(Study(table(10), "t", X01), weights) == approx(match.error, abs=1e-5)
    written = gurobipy.read(str(tmp_path / "both.mps"))
    written.optimize()
    assert written.ObjVal == approx(total, abs=1e-6)


def test_everything_names_the_estimand():
    model, study = (GAUSSIAN @ FREE).targeting("ATE"), Study(table(11), "t", X01)
    tuned, derivation = model.tune(study, "y"), model.derive()
    match = tuned.solve(study)
    assert {str(symbol) for symbol in derivation.error.free_symbols} >= {"a₁", "a₀"} and "a_1" in derivation.latex()
    assert "both arms' outcome 'y'" in repr(tuned) and pickle.loads(pickle.dumps(tuned)) == tuned != model
    assert all(table.attrs["estimand"] == "ATE" for table in (match.data(), match.balance(), match.worst_case))
    assert all("ATE" in text for text in (repr(match), repr(match.estimate("y")), tuned.compile(study).explain()))
    for kind in ("balance", "weights", "distribution", "sensitivity"):
        assert "ATE" in match.plot(kind, outcome="y").get_title("left")


def test_tuning_reads_the_outcomes_of_the_weighted_arms_alone():
    frame = table(12)
    for target, unread in (("ATT", frame.t), ("ATC", ~frame.t)):
        model, study = (GAUSSIAN @ FREE).targeting(target), Study(frame, "t", X01)
        assert model.tune(study, frame.y.mask(unread, 99 * frame.x1)) == model.tune(study, "y")
    one, other = ((GAUSSIAN @ FREE).targeting("ATE").tune(study, "y") for study in both_ways(frame))
    assert one == other != (GAUSSIAN @ FREE).targeting("ATE").tune(study, frame.y.mask(frame.t, 99 * frame.x1))


def test_a_unit_that_one_arm_cannot_serve_leaves_the_target_of_both():
    frame = pd.DataFrame({"x": [0, 1, 9, 0.2, 1.2, -7], "t": [1, 1, 1, 0, 0, 0]})
    model, study = (Space.lipschitz("euclidean", caliper=1) @ FREE).targeting("ATE"), Study(frame, "t", "x")
    with pytest.raises(
        InfeasibleError, match=r"2 of the 6 units of the target.*5: no treated unit lies.*2: no control"
    ):
        model.solve(study)
    with pytest.warns(EdnmWarning, match=r"1 treated and 1 controls, and held 33.3% .* 'x', by -0.0"):
        match = model.solve(study, unmatched="drop")
    assert (list(match.dropped), match.estimand, match.error) == ([2, 5], "ATE among those kept", approx(0.2))
    assert match.weights.to_numpy() == approx([0.5, 0.5, 0, 0.5, 0.5, 0])


def test_another_population_is_encoded_as_the_study_is():
    frame = table(13, 40, 40).assign(colour=list("rgbg") * 20)
    other = frame[frame.colour != "b"].head(30)[["colour", "x0", "site"]].set_axis(range(100, 130))
    study = Study(frame, "t", ["x0", "colour"])
    match = (LINEAR.within("site") @ FREE).targeting(other).solve(study)
    aim = [other.x0.mean(), 0, (other.colour == "g").mean(), (other.colour == "r").mean()]
    for column in ("mean_target", "mean_treated_after", "mean_control_after"):
        assert match.balance()[column].to_numpy() == approx(aim, abs=1e-5)
    assert match.weights.index.equals(frame.index) and len(match.worst_case.loc["target"]) == 30
    assert np.isfinite(match.estimate("y").se) and match.estimand == "external"
    for wrong, message in (
        (other.drop(columns="x0"), "target needs every column.*'x0'"),
        (other.assign(colour="pink"), "level 'pink', which the study lacks"),
        (other.assign(x0=np.nan), "'x0' is missing"),
        (other.assign(x0="many"), "needs finite numbers"),
    ):
        with pytest.raises(DataError, match=message):
            (LINEAR @ FREE).targeting(wrong).solve(study)


def test_a_target_beyond_an_arms_range_is_warned_of_by_column():
    frame = table(14, 200, 200).assign(t=np.arange(400) % 2)
    with warnings.catch_warnings(action="error"):
        (LINEAR @ FREE).targeting("ATE").solve(study := Study(frame, "t", X01))
    with pytest.warns(EdnmWarning, match=r"range of the (treated|controls) in 'x1' \(100.0% of it\)\."):
        (LINEAR @ FREE).targeting(frame.assign(x1=frame.x1 + 20)).solve(study)


@pytest.mark.parametrize(
    ("value", "message"), [(-1, "negative in row"), (np.nan, "missing"), (np.inf, "infinite"), (0, "all 0")]
)
def test_weights_that_describe_no_population_are_refused(value, message):
    frame = table().assign(s=value)
    for attempt in (
        lambda: Study(frame, "t", X01, sampling_weights="s"),
        lambda: (LINEAR @ FREE).targeting(frame.s).solve(Study(frame, "t", X01)),
        lambda: (LINEAR @ FREE).targeting(frame, "s"),
    ):
        with pytest.raises(DataError, match=message):
            attempt()


def test_other_mistakes_are_named():
    study = Study(table(), "t", X01)
    for unmatched in ("raise", "drop"):
        with pytest.raises(InfeasibleError, match="needs 34 different treated, and there are 14"):
            (EUCLID @ Weights.subset(n1)).targeting("ATE").solve(study, unmatched=unmatched)
    with pytest.raises(ModelError, match='"ATT", "ATC"'):
        (EUCLID @ FREE).targeting("everyone")
    with pytest.raises(DataError, match="needs 34 numbers"):
        (EUCLID @ FREE).targeting([1, 0]).solve(study)


def test_the_command_line_takes_every_form_of_target(tmp_path, capsys):
    frame, path = table(15), tmp_path / "data.csv"
    frame.to_csv(path, index=False)
    text = "Space.lipschitz(Metric.mahalanobis(pooled=False)) @ Weights.probability()"
    model = (Space.lipschitz(Metric.mahalanobis(pooled=False)) @ FREE).targeting("ATE")
    expected = model.solve(Study(frame, "t", X01, sampling_weights="s")).estimate("y").value
    for estimand, options in (
        ("ATE", ["--model", text, "--target", "ATE", "--sampling-weights", "s"]),
        ("ATE", ["--model", f"({text}).targeting('ATE')", "--sampling-weights", "s"]),
        ("custom", ["--model", text, "--target", "s"]),
        ("external", ["--model", text, "--target", str(path), "--target-weights", "s"]),
    ):
        assert not main(
            ["match", str(path), "--treatment", "t", "--covariates", "x0,x1", "--outcome", "y", "--json", *options]
        )
        printed = json.loads(capsys.readouterr().out)
        assert (printed["estimand"], printed["estimate"]) == (estimand, approx(expected))


def test_scoring_keeps_the_models_own_target_when_every_treated_unit_has_the_weight_one():
    frame = table(16)
    for model, study in (
        (EUCLID @ FREE, Study(frame, "t", X01, sampling_weights="s")),
        ((EUCLID @ FREE).targeting(frame.t & (frame.x0 > 0)), Study(frame, "t", X01)),
    ):
        match = model.solve(study)
        assert model.error(study, match.weights.mask(frame.t, 1)) == approx(match.error)


def test_rows_of_another_population_that_no_cell_or_stratum_holds_are_listed():
    frame = table(17)
    other = pd.DataFrame({"x0": [0.0, 99, 0.1, np.nan], "site": [0, 0, np.nan, 1]}, list("abcd"))
    model = (Space.piecewise_constant(Coarsening.bins(1)).within("site") @ FREE).targeting(other)
    assert list(model.solve(Study(frame, "t", "x0", missing="drop"), unmatched="drop").dropped) == list("bcd")


def test_a_target_file_is_read_with_the_studys_labels(tmp_path, capsys):
    frame = table(18).assign(asked=["yes", "no", "no", "unsure"] * 8 + ["yes", "no"])
    frame.to_csv(tmp_path / "study.csv", index=False)
    (other := frame[frame.asked != "unsure"]).to_parquet(tmp_path / "other.parquet")
    model = (EUCLID.within("site") @ FREE).targeting(other)
    options = ["--model", 'Space.lipschitz("euclidean").within("site") @ Weights.probability()', "--json"]
    options += ["--treatment", "t", "--covariates", "x0,asked", "--target", str(tmp_path / "other.parquet")]
    assert not main(["match", str(tmp_path / "study.csv"), *options])
    assert json.loads(capsys.readouterr().out)["error"] == approx(model.solve(Study(frame, "t", ["x0", "asked"])).error)
