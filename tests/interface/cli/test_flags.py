"""The flags that say what to estimate, and what happens when one is repeated."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from ednm_dsl import Space, Study, Weights, n1
from ednm_dsl._cli.main import main

PAIRS = Space.lipschitz("euclidean") @ Weights.subset(n1)
NEAREST = Space.lipschitz("euclidean") @ Weights.probability()
random = np.random.default_rng(0)
ROWS = pd.DataFrame(
    {
        "t": np.arange(60) % 3 // 2,
        "x": random.normal(size=60).round(3),
        "z": np.arange(60) % 2,
        "site": np.arange(60) // 6,
        "y": random.normal(size=60).round(3),
        "event": random.integers(0, 2, 60),
    },
    range(1, 61),
)
GAPS = ROWS.assign(y=ROWS.y.mask(ROWS.index.isin([3, 4, 6])))


def saved(frame, name="a.csv"):
    frame.to_csv(name, index=False)
    return name


def solved(model, frame=ROWS, **options):
    return model.solve(Study(frame, "t", "x", **options))


def test_repeated_lists_add_up(run):
    more = ["--covariates", "z", "--covariates", "event", "--categorical", "z", "--categorical", "event"]
    assert list(run(saved(ROWS), *more)[0]["balance"]) == ["x", "z_0", "z_1", "event_0", "event_1"]


@pytest.mark.parametrize(
    "flags",
    [["--by", "z", "--by", "event"], ["--seed", "0", "--see=1"], ["--treatment", "z"], ["--json"]],
    ids=str,
)
def test_any_other_repeated_flag_is_wrong_usage(run, capsys, flags):
    with pytest.raises(SystemExit, match="2"):
        run(saved(ROWS), *flags)
    assert "given more than once" in capsys.readouterr().err


def test_rows_without_an_outcome_are_dropped_before_the_solve_and_counted(run, capsys):
    record, message = run(saved(GAPS), "--outcome", "y", "--missing", "drop", "--out", "b.csv")
    assert record["estimate"] == approx(solved(PAIRS, GAPS.dropna()).estimate("y").value)
    assert [record[key] for key in ("n_dropped", "n_missing_outcome", "n_treated", "n_control")] == [3, 3, 18, 39]
    assert "rows 3, 4, 6" in message and pd.read_csv("b.csv").weight[[2, 3, 5]].tolist() == [0, 0, 0]
    options = ["--outcome", "y", "--missing", "drop", "--model", repr(PAIRS)]
    main(["match", "a.csv", "--treatment", "t", "--covariates", "x", *options])
    assert "their outcome is missing: 3" in capsys.readouterr().out


@pytest.mark.parametrize("missing", ["raise", "drop"])
def test_observed_keeps_rows_without_an_outcome_in_the_target(run, missing):
    record, _ = run(saved(GAPS), "--outcome", "y", "--observed", "y", "--missing", missing, model=repr(NEAREST))
    assert record["estimate"] == approx(solved(NEAREST, GAPS, observed="y").estimate("y").value)
    assert (record["n_dropped"], record["n_treated"]) == (0, 20)


def test_a_gap_in_the_outcome_is_refused_with_both_ways_out(run):
    record, message = run(saved(GAPS), "--outcome", "y")
    assert record is None and "--missing drop" in message and "--observed y" in message


def events(yes, no):
    return np.where(ROWS.event, yes, no)


@pytest.mark.parametrize(
    ("columns", "outcome"),
    [
        ({"e": events("Y", "N")}, "e"),
        ({"e": events("T", "F")}, "e"),
        ({"e": events("Dead", "Alive")}, "e=dead"),
        ({"e": events("a=b", "c")}, "e=a=b"),
        ({"e": events(2.5, 7)}, "e = 2.50"),
        ({"e": events("FALSE", "TRUE")}, "e=false"),
        ({"e": events("Y", "N")}, "e=1"),
        ({"e": events("2020-01-02", "2021-01-02")}, "e=2020-01-02"),
        ({"e": events(0, 1), "e=1": events(1, 0)}, "e=1"),
        ({"e=1": events("a", "b")}, "e=1=a"),
    ],
    ids=range(10),
)
def test_the_event_is_found(run, columns, outcome):
    record, _ = run(saved(ROWS.assign(**columns)), "--outcome", outcome)
    expected = solved(PAIRS).estimate("event")
    assert expected.value and [record["estimate"], record["p_value"]] == approx([expected.value, expected.p_value])
    assert record["outcome"] == outcome


def test_other_labels_are_refused_with_the_flag_that_names_the_event(run):
    name = saved(ROWS.assign(status=events("dead", "not dead")))
    assert "--outcome status=dead or --outcome 'status=not dead'" in run(name, "--outcome", "status")[1]
    assert "never 'gone'" in run(name, "--outcome", "status=gone")[1]
    assert "Did you mean 'status'" in run(name, "--outcome", "statos=dead")[1]


def test_the_clusters_may_be_the_matchs_own_pairs(run):
    by_pair, by_site = (solved(PAIRS).estimate("y", cluster=name).se for name in ("pair", "site"))
    assert run(saved(ROWS), "--outcome", "y", "--cluster", "pair")[0]["se"] == approx(by_pair)
    assert "has no pairs" in run("a.csv", "--outcome", "y", "--cluster", "pair", model=repr(NEAREST))[1]
    record, message = run(saved(ROWS.assign(pair=ROWS.site)), "--outcome", "y", "--cluster", "pair")
    assert record["se"] == approx(by_site) and "--cluster match_pair" in message
    assert run("a.csv", "--outcome", "y", "--cluster", "match_pair")[0]["se"] == approx(by_pair)


def test_the_clusters_of_the_targets_file_count(run):
    other = pd.DataFrame({"x": np.linspace(-1, 1, 8).repeat(5), "site": np.arange(6, 14).repeat(5)}, range(1, 41))
    other.to_parquet("other.parquet", index=False)
    expected = solved(NEAREST.targeting(other)).estimate("y", cluster="site", population=True)
    options = ["--outcome", "y", "--cluster", "site", "--population", "--target"]
    assert run(saved(ROWS), *options, "other.parquet", model=repr(NEAREST))[0]["se"] == approx(expected.se)
    record, message = run("a.csv", *options, saved(other[["x"]], "other.csv"), model=repr(NEAREST))
    assert record["se"] != approx(expected.se) and "no column for the clusters" in message


def test_a_logistic_adjustment(run):
    record, _ = run(saved(ROWS), "--outcome", "event", "--adjust", "logistic")
    assert record["estimate"] == approx(solved(PAIRS).estimate("event", adjust="logistic").value)
    assert "--outcome column=value" in run("a.csv", "--outcome", "y", "--adjust", "logistic")[1]


def test_general_weights_go_to_a_file_and_are_adopted_from_it(run):
    pd.DataFrame({"x": [5, 7, 0, 1, 2], "t": [1, 1, 0, 0, 0], "y": [9, 11, 0, 1, 2]}).to_csv("in.csv", index=False)
    solved, _ = run("in.csv", "--outcome", "y", "--out", "out.csv", model="Space.linear() @ Weights.general()")
    cells = "Space.piecewise_constant() @ Weights.probability()"
    given, _ = run("out.csv", "--outcome", "y", "--adopt", "weight", model=cells)
    assert (solved["estimate"], given["estimate"]) == pytest.approx((4, 4))
    assert given["status"] == "given"
    assert any("negative weights" in note for note in given["warnings"])


@pytest.mark.parametrize(
    "model",
    [
        "(Space.constant() @ Weights.balanced(['x'])).regularized(1, penalty='entropy')",
        "(Space.lipschitz('euclidean', increasing=['x']) & 2 * Space.bounded()) @ Weights.probability()",
        "(Space.variation(depth=2) + Space.monotone(['x'])) @ Weights.general(Weights.bounded(1))",
    ],
)
def test_the_model_can_name_the_spaces_and_weights_that_need_no_function(run, model):
    pd.DataFrame({"x": [1, 2, 0, 1, 3], "t": [1, 1, 0, 0, 0]}).to_csv("in.csv", index=False)
    assert run("in.csv", model=model)[0]["status"] == "optimal"
