"""Small inputs that break matching tools."""

import datetime
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
import sympy
from pytest import approx
from studies import SPACES, arrays, line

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
    n1,
)

FREE = Weights.probability()
INVARIANT = [Space.lipschitz(), Space.linear(), Space.kernel(Kernel.gaussian())]
EVERY = [*INVARIANT, Space.piecewise_constant(Coarsening.bins(1))]


def workers(n=60):
    random = np.random.default_rng(0)
    columns = {
        "age": random.integers(18, 60, n),
        "pay": random.integers(0, 90_000, n),
        "y": random.normal(size=n),
    }
    return pd.DataFrame({"t": np.arange(n) % 3 == 0, "race": random.choice(list("abc"), n), **columns})


def results(frame, covariates, spaces=INVARIANT):
    study = Study(frame, "t", covariates)
    matches = [(space @ FREE).solve(study) for space in spaces]
    even = [(space @ FREE).error(study, np.ones(study.n0)) for space in spaces]
    return approx([*even, *(m.error for m in matches), *(m.estimate("y").value for m in matches)], abs=1e-6)


@pytest.mark.parametrize(
    ("extra", "covariates"),
    [
        ({"a": lambda f: f.race == "a", "b": lambda f: f.race == "b"}, ["age", "pay", "a", "b"]),
        ({level: lambda f, level=level: f.race == level for level in "abc"}, ["age", "pay", "a", "b", "c"]),
        ({"race": lambda f: pd.Categorical(f.race, list("cxba"))}, ["age", "pay", "race"]),
        ({"age": lambda f: f.age * 1e9}, ["age", "pay", "race"]),
        ({"age": lambda f: f.age + 1e9}, ["age", "pay", "race"]),
        ({"pay": lambda f: f.pay * 1e-9}, ["age", "pay", "race"]),
        ({"one": 0.1}, ["one", "age", "pay", "race"]),
        ({"again": lambda f: f.pay}, ["age", "pay", "race", "again", "age"]),
        ({"age": lambda f: pd.Timestamp("2000-01-01") + pd.to_timedelta(f.age, "D")}, ["age", "pay", "race"]),
        (
            {"age": lambda f: [datetime.date(2000, 1, 1) + datetime.timedelta(int(k)) for k in f.age]},
            ["age", "pay", "race"],
        ),
        ({"unused": np.nan}, ["age", "pay", "race"]),
    ],
)
def test_the_coding_of_covariates_changes_nothing(extra, covariates):
    assert results(workers().assign(**extra), covariates).expected == results(workers(), ["age", "pay", "race"])


@pytest.mark.parametrize(
    "convert",
    [
        lambda f: f.astype({"age": "int8", "pay": "float32"}),
        lambda f: f.convert_dtypes(),
        lambda f: f.convert_dtypes(dtype_backend="pyarrow"),
        lambda f: f.astype(object),
        pl.from_pandas,
        lambda f: pl.from_pandas(f).cast({"race": pl.Categorical, "age": pl.Int8, "pay": pl.Decimal(10, 1)}),
    ],
)
def test_every_dtype_and_polars_give_the_float64_result(convert):
    spaces = [*INVARIANT, Space.features([sympy.Symbol("age") ** 2]), Space.features(lambda X: X.age**2)]
    covariates = ["age", "pay", "race"]
    assert results(convert(workers()), covariates, spaces).expected == results(workers(), covariates, spaces)


@pytest.mark.parametrize("space", INVARIANT, ids=repr)
def test_a_column_that_no_weights_can_balance_is_named(space):
    frame = workers().assign(union=lambda f: f.t & (f.age > 40))
    with pytest.warns(EdnmWarning, match="'union'"):
        assert (space @ FREE).solve(Study(frame, "t", ["age", "union"])).error > 0.05


@pytest.mark.filterwarnings("ignore::ednm_dsl.EdnmWarning")
@pytest.mark.parametrize(("treated", "controls", "d"), [(1, 5, 2), (5, 1, 2), (1, 1, 1), (4, 3, 9), (3, 6, 1)])
@pytest.mark.parametrize("space", EVERY, ids=repr)
def test_tiny_and_wide_studies_run(space, treated, controls, d):
    X, T = arrays(0, treated, controls, d)
    match = (space @ FREE).solve(Study.from_arrays(X.squeeze(), T))
    estimate = match.estimate(np.arange(len(T)) ** 2)
    assert match.status == "optimal" and len(match.balance()) == d
    assert np.isnan(estimate.se) == ("cannot be estimated" in repr(estimate)) == (min(treated, controls) == 1)


@pytest.mark.parametrize(
    ("t", "message"),
    [
        ([0, 0, 0], "the value 0"),
        ([1, 1, 1], "the value 1"),
        ([], "no values"),
        ([0, 1, 2], "0, 1, 2"),
        ([1, 2, 2], "treated="),
    ],
)
def test_a_treatment_that_is_not_clearly_binary(t, message):
    with pytest.raises(DataError, match=message):
        Study(pd.DataFrame({"t": t, "x": np.arange(len(t))}), "t", ["x"])


@pytest.mark.parametrize(
    ("t", "treated"), [([2, 1, 1], 2), ([0, 1, 1], 0), (["Yes", "no", "no"], None), (["a", "b", "b"], "a")]
)
def test_treatment_labels(t, treated):
    assert Study(pd.DataFrame({"t": t, "x": [1, 2, 3]}), "t", "x", treated=treated).T.tolist() == [
        True,
        False,
        False,
    ]


@pytest.mark.parametrize(
    "index",
    [[71, 22, 44, 30], list("dcba"), [1, 1, 2, 2], pd.MultiIndex.from_product([["b", "a"], [2, 1]])],
    ids=str,
)
def test_results_keep_the_index_and_its_order(index):
    frame = pd.DataFrame({"t": [0, 1, 0, 1], "x": [3.5, 2, 1.1, 0], "y": [1, 10, 100, 1000]}, index)
    before = frame.copy()
    match = (Space.lipschitz("euclidean") @ Weights.subset(n1)).solve(Study(frame, "t", ["x"]))
    assert match.error == approx(1.3)  # A greedy match gets 2.2.
    assert match.weights.index.equals(frame.index) and match.data().index.equals(frame.index)
    assert match.pairs.control.tolist() == [frame.index[0], frame.index[2]]
    assert match.estimate(frame.y).value == 454.5
    if frame.index.is_unique:
        assert match.estimate(frame.y[::-1]).value == 454.5
    with pytest.raises(DataError, match="cannot be aligned"):
        match.estimate(frame.y.reset_index(drop=True))
    pd.testing.assert_frame_equal(frame, before)


@pytest.mark.parametrize("space", EVERY, ids=repr)
def test_identical_controls_share_weight(space):
    assert (space @ FREE).solve(line([19], [19, 19])).weights.tolist() == approx([1, 0.5, 0.5])


def test_more_treated_than_controls():
    with pytest.raises(InfeasibleError, match=r"needs 3 different controls, and there are 2.*multisubset"):
        (SPACES["lipschitz"] @ Weights.subset(n1)).solve(line([1, 2, 3], [1, 2]))


def test_labels_with_commas_are_different_strata():
    data = line([0, 5], [5, 0], u=["a, b", "a"] * 2, v=["c", "b, c"] * 2)
    assert (Space.lipschitz("euclidean").within("u", "v") @ FREE).solve(data).error == 5


def test_a_value_on_a_cut_point_goes_to_the_upper_bin():
    for coarsening in (Coarsening.bins({"x": [5]}), Coarsening.bins(2)):
        assert (Space.piecewise_constant(coarsening) @ FREE).solve(line([5], [0, 10])).weights.tolist() == [
            1,
            0,
            1,
        ]


def test_many_coarsened_columns_do_not_overflow():
    X = np.random.default_rng(0).integers(0, 16, (200, 25))
    X[:, 1:] = X[np.arange(200) // 2 * 2, 1:]  # Pairs of rows differ in the first column alone.
    X[:, 0] = np.arange(200) % 2 * 15
    study = Study.from_arrays(np.vstack([X[::2], X]), np.arange(300) < 100)
    weights = (Space.piecewise_constant(Coarsening.bins(16)) @ FREE).solve(study).weights
    assert weights[100:].tolist() == approx([0.01, 0] * 100)


def test_missing_and_infinite_values():
    frame = workers().astype({"age": float})
    for value, word in ((np.nan, "missing"), (np.inf, "infinite")):
        with pytest.raises(DataError, match=f"'age' is {word}.*rows 4, 7"):
            Study(frame.assign(age=frame.age.mask(frame.index.isin([4, 7]), value)), "t", ["age"])
    frame.loc[[4, 6], "age"] = np.nan
    filled = Study(frame, "t", ["age"], missing="indicator").X
    assert (filled.age[4], filled.age_missing.sum()) == (frame.age.median(), 2)
    with pytest.warns(EdnmWarning, match="rows 4, 6"):
        match = (Space.linear() @ FREE).solve(Study(frame, "t", ["age"], missing="drop"))
    assert match.dropped.tolist() == [4, 6] and match.weights[[4, 6]].tolist() == [0, 0]
    assert match.estimate("y").value == approx(
        (Space.linear() @ FREE).solve(Study(frame.dropna(), "t", ["age"])).estimate("y").value
    )


def test_a_missing_outcome_matters_only_with_weight():
    match = (Space.lipschitz() @ FREE).solve(line([0, 1], [0, 1, 9]))
    assert match.estimate([3, 5, 1, 2, np.nan]).value == 2.5
    with pytest.raises(DataError, match="index 3"):
        match.estimate([3, 5, 1, np.nan, 0])


def test_columns_that_should_not_be_covariates():
    frame = workers().assign(name=[f"worker {k}" for k in range(60)], worker_id=range(60))
    frame["income"] = [*map(str, frame.pay[:-1]), "refused"]
    for name, message in [
        ("t", "treatment 't' is among"),
        ("Agee", "Did you mean 'age'"),
        ("name", "'name' has 60"),
        ("income", "'refused' in row 59"),
    ]:
        with pytest.raises(DataError, match=message):
            Study(frame, "t", ["pay", name])
    with pytest.warns(EdnmWarning, match="'worker_id' looks like an identifier"):
        Study(frame, "t", ["worker_id"])
    with pytest.warns(EdnmWarning, match="outcome 'y' is among the covariates"):
        (Space.linear() @ FREE).solve(Study(frame, "t", ["age", "y"])).estimate("y")


def test_an_ordinary_study_raises_no_warning():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for space in EVERY:
            match = (space @ FREE).solve(Study(workers(), "t", ["age", "pay", "race"]))
            assert repr(match.estimate("y")) and repr(match.balance()) and repr(match.data())


def test_labelled_distances_are_aligned_by_label_or_refused():
    data, D = line([0, 10], [1, 9]), pd.DataFrame([[9, 1], [1, 9]], [0, 1], [3, 2])
    match = (Space.lipschitz(Metric.precomputed(D)) @ Weights.subset(n1)).solve(data)
    assert match.pairs.control.tolist() == [2, 3]
    assert match.worst_case @ (match.weights * [1, 1, -1, -1]) == approx(match.error)
    with pytest.raises(ModelError, match="none for 2"):
        (Space.lipschitz(Metric.precomputed(D.rename(columns={2: 7}))) @ FREE).solve(data)


@pytest.mark.filterwarnings("ignore::ednm_dsl.EdnmWarning")
def test_a_full_distance_matrix_survives_dropped_rows():
    x = np.array([0, 5, 1, 9.0])
    model = Space.lipschitz(Metric.precomputed(abs(x[:, None] - x))) @ FREE
    data = Study(pd.DataFrame({"t": [1, 0, 0, 0], "x": [0, np.nan, 1, 9]}), "t", "x", missing="drop")
    assert model.solve(data).weights.tolist() == [1, 0, 1, 0]


def with_covariate(name, values):
    return Study(pd.DataFrame({"t": np.arange(len(values)) % 2, name: values}), "t", name, missing="indicator")


def distinct_draws(low, high, count=200):
    return low + np.random.default_rng(0).choice(high - low, count, replace=False)


@pytest.mark.parametrize("labels", [[f"P{k}" for k in range(1500)], [f"{k:04}" for k in range(50)]], ids=len)
def test_a_text_identifier_is_to_be_left_out_and_not_matched_on(labels):
    with pytest.raises(DataError, match=r"[Ll]eave it out") as refusal:
        with_covariate("who", labels)
    assert "within" not in str(refusal.value)


def test_very_many_sites_can_be_matched_exactly():
    with pytest.raises(DataError, match=r"within\('site'\)"):
        with_covariate("site", [f"S{k // 4}" for k in range(4400)])


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("v1", np.arange(1001, 1031)),
        ("v1", distinct_draws(0, 1500)),
        ("v1", np.r_[1:61, 900_001:900_061]),
        ("v1", np.r_[1:61, np.nan, np.nan]),
        ("v1", distinct_draws(10**9, 10**10)),
        ("MRN", distinct_draws(0, 10**7)),
        ("patient_id", np.r_[1:61, 7]),
        ("v1", list("abcdefgh")),
        ("v1", pd.Categorical(range(50))),
    ],
    ids=range(9),
)
def test_an_identifier_is_warned_of_whatever_its_name(name, values):
    with pytest.warns(EdnmWarning, match="looks like an identifier"):
        with_covariate(name, values)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("paid", distinct_draws(0, 90_000)),
        ("price", distinct_draws(100_000, 999_999)),
        ("age", np.arange(200) % 60),
        ("dose", np.arange(200) / 3),
        ("rank", np.arange(12)),
        ("day", pd.date_range("2020-01-01", periods=200)),
    ],
    ids=range(6),
)
def test_a_measurement_is_not_taken_for_an_identifier(name, values):
    assert list(with_covariate(name, values).X) == [name]


@pytest.mark.parametrize(("name", "filling"), [("age", "median"), ("race", "most common level")])
def test_a_gap_only_in_another_population_is_filled_in_with_a_warning(name, filling):
    frame, model = workers(), Space.linear() @ FREE
    study = Study(frame, "t", ["age", "race"], missing="indicator")
    other = frame[:20].assign(**{name: frame[name].mask(frame.index == 3)})
    with pytest.warns(EdnmWarning, match=f"'{name}' is missing .* in row 3.* the study's {filling}"):
        match = model.targeting(other).solve(study)
    filled = other.fillna({"age": frame.age.median(), "race": frame.race.mode()[0]})
    assert match.weights.tolist() == approx(model.targeting(filled).solve(study).weights.tolist())
    with pytest.raises(DataError, match='missing="indicator"'):
        model.targeting(other).solve(Study(frame, "t", ["age", "race"]))
