"""Rows that lack a value in a `within` column."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from ednm_dsl import DataError, EdnmWarning, Space, Study, Weights, check_space

random = np.random.default_rng(0)
FRAME = pd.DataFrame({"t": np.arange(24) % 3 == 0, "x": random.normal(size=24), "site": ["a", "b"] * 12})
FRAME.loc[[3, 4], "site"] = None
FRAME.loc[7, "x"] = np.nan
SPACE = Space.lipschitz().within("site")
MODEL = SPACE @ Weights.probability()
CLEAN = Study(FRAME.dropna(), "t", "x")

pytestmark = pytest.mark.filterwarnings("ignore::ednm_dsl.EdnmWarning")


@pytest.fixture
def study():
    return Study(FRAME, "t", "x", missing="drop")


def test_they_are_left_out_with_a_warning(study):
    with pytest.warns(EdnmWarning, match="rows 3, 4"):
        match = MODEL.solve(study)
    expected = MODEL.solve(CLEAN)
    assert match.dropped.tolist() == [3, 4, 7] and match.error == expected.error
    assert match.weights.equals(expected.weights.reindex(FRAME.index, fill_value=0))
    assert match.balance().equals(expected.balance())
    assert MODEL.compile(study).explain() == MODEL.compile(CLEAN).explain()
    assert (study.n1, study.n0) == (8, 15)


def test_the_error_takes_weights_with_or_without_them(study):
    w = MODEL.solve(CLEAN).weights.reindex(FRAME.index, fill_value=5.0)
    for rows in (FRAME.index, study.T.index, study.T.index[~study.T], CLEAN.T.index, CLEAN.T.index[~CLEAN.T]):
        assert MODEL.error(study, w[rows].to_numpy()) == approx(MODEL.solve(CLEAN).error)


def test_check_space_leaves_them_out(study):
    assert check_space(SPACE, study).equals(check_space(SPACE, CLEAN))


def test_by_default_they_are_refused():
    with pytest.raises(DataError, match=r"'site' is missing in rows.*missing=\"drop\""):
        MODEL.solve(Study(FRAME.drop(7), "t", "x"))
