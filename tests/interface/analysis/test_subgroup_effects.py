"""Effects by subgroup, against each subgroup studied alone."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy.stats import chi2

from ednm_dsl import DataError, EdnmWarning, Outcome, Space, Study, Weights, plot_forest

FREE = Weights.probability()


def people(n=450):
    random = np.random.default_rng(0)
    frame = pd.DataFrame({"g": random.choice(list("cab"), n), "t": random.random(n) < 0.4, "site": np.arange(n) % 45})
    lean = frame.g.map({"a": 0.6, "b": -0.6, "c": 0})
    frame = frame.assign(x=random.normal(lean * frame.t), event=random.random(n) < 0.7, s=random.uniform(1, 3, n))
    return frame.assign(y=frame.x + frame.t * lean + random.normal(size=n), time=random.exponential(size=n))


FRAME = people()
WITHIN = Space.linear().within("g") @ FREE


@pytest.mark.parametrize("target", ["ATT", "ATE"])
@pytest.mark.parametrize("outcome", ["y", Outcome.risk("time", "event", at=0.7), Outcome.quantile("y", 0.5)], ids=str)
def test_each_row_is_the_subgroup_studied_alone(target, outcome):
    table = WITHIN.targeting(target).solve(Study(FRAME, "t", "x")).subgroups(outcome, by="g")
    model = (Space.linear() @ FREE).targeting(target)
    alone = [model.solve(Study(part, "t", "x")).estimate(outcome) for _, part in FRAME.groupby("g")]
    assert list(table.index) == ["a", "b", "c"] and table.max_smd.max() < 1e-6
    assert table[["estimate", "se"]].to_numpy() == approx(np.array([(each.value, each.se) for each in alone]), abs=1e-5)
    precision = table.se**-2
    cochran = precision @ (table.estimate - precision @ table.estimate / precision.sum()) ** 2
    assert (table.attrs["statistic"], table.attrs["p_value"]) == approx((cochran, chi2.sf(cochran, 2)))


def test_what_the_clusters_share_cancels_in_the_test():
    """Each site has an effect of its own, the same in its two subgroups."""
    frame = pd.DataFrame({"site": np.arange(800) // 20, "t": np.arange(800) % 2, "g": np.arange(800) // 2 % 2, "x": 0})
    random = np.random.default_rng(1)
    frame["y"] = frame.t * (random.normal(size=40)[frame.site] + 0.2 * frame.g) + random.normal(size=800) / 10
    table = (Space.constant() @ FREE).solve(Study(frame, "t", "x")).subgroups("y", "g", cluster="site")
    assert table.se.min() > 0.1 and table.attrs["p_value"] < 1e-6


def test_a_norm_bounds_the_bias_of_the_subgroups_own_weights():
    match = (Space.lipschitz("euclidean") @ FREE).solve(Study(FRAME, "t", "x"))
    with pytest.warns(EdnmWarning, match=r"not balanced.*space\.within\('g'\)"):
        table = match.subgroups("y", by="g", norm=2)
    part = FRAME[FRAME.g == "a"]
    alone = match.model.adopt(Study(part, "t", "x"), match.weights[part.index]).estimate("y", norm=2)
    assert (table.low["a"], table.high["a"]) == approx(alone.interval)
    assert table.max_smd["a"] >= match.balance(by="g").smd_after["a"].abs().max() - 1e-12


def test_the_forest_has_each_interval():
    table = WITHIN.solve(Study(FRAME, "t", "x", sampling_weights="s")).subgroups("y", by="g", adjust="linear")
    drawn = np.array(plot_forest(table).collections[0].get_segments())[:, :, 0]
    assert drawn == approx(table[["low", "high"]].to_numpy())


@pytest.mark.parametrize(
    ("by", "message"),
    [("lone", "lone='z'.*only one treated unit"), ("time", "at most 100"), ("y", "is the outcome"), ("t", "treatment")],
)
def test_bad_subgroups_are_refused(by, message):
    frame = FRAME.assign(lone=FRAME.g.mask(FRAME.index.isin([FRAME.t.idxmax(), *FRAME.index[~FRAME.t][:9]]), "z"))
    with pytest.raises(DataError, match=message):
        (Space.constant() @ FREE).solve(Study(frame, "t", "x")).subgroups("y", by)


def test_a_warning_names_its_subgroup_and_gaps_are_one():
    frame = FRAME.assign(event=FRAME.event & ~(FRAME.t & (FRAME.g == "a")), h=FRAME.g.mask(FRAME.g == "c"))
    with pytest.warns(EdnmWarning, match="In the subgroup h='a': The outcome is 0 for every treated unit"):
        table = WITHIN.solve(Study(frame, "t", "x")).subgroups("event", by="h")
    assert list(table.index.isna()) == [False, False, True]
