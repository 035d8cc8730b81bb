"""Columns of every type that pandas and Polars offer, going in and coming out."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.formula.api as smf
from pytest import approx
from studies import line

from ednm_dsl import Coarsening, DataError, Outcome, Space, Study, Weights, n1

PAIRS = Space.lipschitz("euclidean") @ Weights.subset(n1)
T = [1, 1, 0, 0, 0]


def covariate(values):
    return Study(pd.DataFrame({"t": np.arange(len(values)) % 2, "x": values}), "t", "x").X.x.to_numpy()


@pytest.mark.parametrize(
    "narrow",
    [
        *(lambda f, kind=kind: f.astype({"x": kind}) for kind in ("float32", "float16", "Float32", "float[pyarrow]")),
        lambda f: f.assign(x=pd.Series(list(f.x.to_numpy("float32")), dtype=object)),
        lambda f: pl.from_pandas(f).cast({"x": pl.Float32}),
    ],
)
def test_narrow_floats_a_caliper_apart_make_a_pair(narrow):
    study = Study(narrow(pd.DataFrame({"t": [1, 0, 0], "x": [32.4, 31.4, 50]})), "t", "x")
    assert study.X.x.tolist() == [32.4, 31.4, 50]
    assert (Space.lipschitz("euclidean", caliper=1) @ Weights.subset(n1)).solve(study).pairs.control.tolist() == [1]


def test_a_float32_of_any_size_becomes_the_decimal_that_it_prints_as():
    values = np.random.default_rng(0).integers(0, 2**32, 50_000, dtype=np.uint32).view(np.float32)
    values = np.r_[values[np.isfinite(values)], np.float32(10.0 ** np.arange(-44, 39)), np.float32([0])]
    assert np.array_equal(covariate(values), values.astype(str).astype(float))


@pytest.mark.parametrize(
    "convert",
    [list, lambda days: np.array(days, "datetime64[s]"), lambda days: pd.array(days, "date32[pyarrow]")],
)
def test_the_last_date_counts_days(convert):
    assert covariate(convert([datetime.date(1970, 1, 2), datetime.date(9999, 12, 31)])).tolist() == [1, 2_932_896]


def test_times_of_day_count_days():
    assert covariate([datetime.time(6), datetime.time(18)]).tolist() == [0.25, 0.75]


@pytest.mark.parametrize(
    "unused",
    [
        pl.Series([2**100, 1, 2, 3, None], dtype=pl.Int128),
        pl.Series([[1, 2], [], None, [3], [4]]),
        pl.Series([[1, 2]] * 5, dtype=pl.Array(pl.Int8, 2)),
        pl.Series([{"a": 1}] * 5),
        pl.Series([datetime.datetime(9999, 12, 31)] * 5),
    ],
    ids=lambda series: str(series.dtype),
)
def test_an_unused_polars_column_comes_back(unused):
    study = Study(pl.DataFrame({"t": T, "x": range(5), "unused": unused}), "t", "x")
    assert PAIRS.solve(study).data().unused.tolist() == unused.to_list()


@pytest.mark.parametrize("kind", [pl.Int64, pl.UInt64, pl.Int128])
def test_long_identifiers_beside_a_null_stay_distinct(kind):
    ids = [2**53, 2**53 + 1, 2**53, 2**53 + 1, None]
    frame = pl.DataFrame({"t": T, "x": [0, 9, 9, 0, 5], "id": pl.Series(ids, dtype=kind)})
    study = Study(frame, "t", "x", missing="indicator")
    match = (Space.lipschitz("euclidean").within("id") @ Weights.subset(n1)).solve(study)
    assert match.pairs.control.tolist() == [2, 3] and match.data().id.tolist()[:4] == ids[:4]


@pytest.mark.parametrize(
    "y",
    [
        ["Yes", "yes ", "no", "YES", None],
        ["true", "true", "false", "true", None],
        ["Y", "y", "N", "Yes", None],
        ["T", "T", "F", "T", None],
        pd.Categorical([1, 1, 0, 1, None], [1, 0]),
        pd.Categorical([1.0, 1.0, 0.0, 1.0, None]),
        pd.Categorical([True, True, False, True, None]),
        pd.Categorical(["yes", "yes", "no", "yes", None], ["yes", "no", "unsure"]),
    ],
)
def test_a_binary_outcome_is_read_as_0_and_1(y):
    match = PAIRS.solve(Study(pd.DataFrame({"t": T, "x": [0, 1, 0, 1, 9], "y": y}), "t", "x"))
    assert match.estimate("y").value == match.estimate(y).value == 0.5


@pytest.mark.parametrize(
    ("y", "found"), [(["yes", "no", "maybe"], "'maybe'"), (pd.Series([1, 2, 1], dtype="category"), "categories")]
)
def test_other_labels_are_no_outcome(y, found):
    with pytest.raises(DataError, match=found):
        PAIRS.solve(line([0], [0, 1])).estimate(y)


@pytest.mark.parametrize("spare", [[], [99]])
@pytest.mark.parametrize(
    ("name", "model"),
    [("pair", PAIRS), ("stratum", Space.piecewise_constant(Coarsening.exact()) @ Weights.probability())],
)
def test_matched_sets_serve_as_fixed_effects(name, model, spare):
    match = model.solve(line([0, 1, 2], [0, 1, 2, *spare]))
    rows = match.data().assign(t=lambda f: np.arange(len(f)) < 3, y=lambda f: np.arange(len(f)) ** 2)
    fit = smf.ols(f"y ~ t + C({name})", rows.query("weight > 0")).fit()
    assert fit.params["t[T.True]"] == approx(match.estimate(rows.y).value)
    assert rows[name].tolist() == [1, 2, 3, 1, 2, 3] + [pd.NA] * len(spare)


def arrow(values):
    return pd.arrays.ArrowExtensionArray(values)


CODES = [30, 10, 20, 30, 10, 20, None, 10]


@pytest.mark.parametrize(
    "codes",
    [
        pa.array(CODES).dictionary_encode(),
        pa.array(CODES).dictionary_encode(null_encoding="encode"),
        pa.chunked_array([pa.array(CODES[:2]).dictionary_encode(), pa.array(CODES[2:]).dictionary_encode()]),
    ],
    ids=["plain", "null as a level", "in chunks"],
)
def test_an_arrow_dictionary_of_codes_is_a_factor(codes):
    frame = pd.DataFrame({"t": [1, 0] * 4, "site": arrow(codes)})
    expected = Study(frame.assign(site=pd.Categorical(CODES)), "t", "site", missing="indicator").X
    found = Study(frame, "t", "site", missing="indicator").X
    assert sorted(found) == ["site_10", "site_20", "site_30", "site_missing"] and found[list(expected)].equals(expected)


ORDINARY = pd.DataFrame(
    {
        "t": [1, 1, 1, 0, 0, 0, 0, 0],
        "x": [0, 1.5, 4, 0, 2, 3, 9, np.nan],
        "flag": [True, False] * 4,
        "site": list("ababbaab"),
        "note": list("stuvwxyz"),
        "s": [1, 2, 1, 1, 2, 1, 1, 1],
        "y": ["yes", "no", "yes", "no", "no", "yes", "no", "no"],
    }
)


def as_sparse(frame):
    return frame.apply(pd.arrays.SparseArray).assign(t=pd.arrays.SparseArray(frame.t, fill_value=1))


def as_views(frame):
    texts = {name: arrow(pa.array(list(frame[name]), pa.string_view())) for name in ("site", "note", "y")}
    return frame.assign(**texts)


@pytest.mark.filterwarnings("ignore::ednm_dsl.EdnmWarning")
@pytest.mark.parametrize("convert", [as_sparse, as_views])
def test_sparse_columns_and_string_views_serve_in_every_role(convert):
    def figures(frame):
        study = Study(frame, "t", ["x", "flag", "site"], missing="drop", sampling_weights="s")
        model = Space.lipschitz("euclidean").within("site") @ Weights.probability()
        match = model.solve(study)
        return (
            match.estimate("y", cluster="note").se,
            match.estimate(frame.y).value,
            match.balance(by="site").to_csv(),
            match.data().query("weight > 0").note.tolist(),
            model.targeting(frame).solve(study).error,
            model.targeting(frame.flag).solve(study, unmatched="drop").error,
        )

    assert figures(convert(ORDINARY)) == figures(ORDINARY)


def with_outcome(y):
    return PAIRS.solve(Study(pd.DataFrame({"t": T, "x": [0, 1, 0, 1, 9], "y": y}), "t", "x"))


def test_two_other_labels_are_refused_with_the_way_to_name_the_event():
    match = with_outcome(["dead", "dead", "alive", "dead", None])
    with pytest.raises(DataError, match=r"Outcome.equals\('y', 'alive'\) or Outcome.equals\('y', 'dead'\)"):
        match.estimate("y")
    assert match.estimate(Outcome.equals("y", "dead")).value == 0.5


def test_an_event_in_single_precision_equals_its_decimal():
    assert with_outcome(np.float32([0.1, 0.1, 0.2, 0.1, 0.2])).estimate(Outcome.equals("y", 0.1)).value == 0.5
