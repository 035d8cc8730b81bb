"""Pooling over imputations, against Rubin's rules by hand."""

import joblib
import numpy as np
import pandas as pd
import pytest
from pytest import approx

from ednm_dsl import DataError, EdnmWarning, Imputations, Outcome, Space, Study, Weights, pool

pytestmark = pytest.mark.filterwarnings("ignore::ednm_dsl.EdnmWarning")
MODEL = (Space.linear() @ Weights.probability()).regularized(1).targeting("ATE")


def draws(count=4, n=240):
    random = np.random.default_rng(0)
    frame = pd.DataFrame({"t": np.arange(n) % 2, "arm": np.arange(n) % 3, "g": np.arange(n) // 6 % 2})
    frame = frame.assign(x=random.normal(frame.t / 2), time=random.exponential(size=n), event=random.random(n) < 0.7)
    frame["y"] = 5 + frame.x + frame.t + random.normal(size=n)
    return [frame.assign(x=frame.x.mask(frame.index < n / 3, random.normal(size=n))) for _ in range(count)]


FRAMES = draws()
STUDIES = [Study(frame, "t", "x") for frame in FRAMES]


@pytest.fixture(scope="module")
def imputed():
    return Imputations.solve(MODEL, STUDIES)


def by_hand(values, errors):
    return np.mean(values), np.sqrt(np.mean(np.square(errors)) + (1 + 1 / len(values)) * np.var(values, ddof=1))


def test_ratios_are_pooled_as_logarithms(imputed):
    for find in (
        lambda each: each.estimate("y", scale="ratio"),
        lambda each: each.estimate(Outcome.risk("time", "event", at=1), scale="odds", adjust="linear"),
        lambda each: each.survival("time", "event").hazard_ratio(),
    ):
        singles, found = [find(MODEL.solve(study)) for study in STUDIES], find(imputed)
        assert (np.log(found.value), found.se) == approx(
            by_hand(np.log([s.value for s in singles]), [s.se for s in singles])
        )
        assert found.interval == approx(pool(singles).interval) and "pooled over 4" in repr(found)


def test_curves_subgroups_and_contrasts_are_pooled_row_by_row(imputed):
    arms = Imputations.solve(lambda _: MODEL, [Study(frame, "arm", "x", reference=0) for frame in FRAMES])
    for design, find, column in (
        (imputed, lambda each: each.survival("time", "event").table(at=[0.5, 1]), "survival"),
        (imputed, lambda each: each.subgroups("y", by="g"), "estimate"),
        (arms, lambda each: each.contrasts("y"), "estimate"),
    ):
        singles, found = pd.concat(map(find, design.matches)), find(design)
        for row in found.index:
            own = singles[singles.index == row]
            assert (found[column][row], found.se[row]) == approx(by_hand(own[column], own.se))
    assert arms.contrast(2, 0).estimate("y").value == approx(found.estimate[2])


def test_copies_of_one_imputation_add_no_variance():
    single = MODEL.solve(STUDIES[0]).estimate("y", norm=2)
    pooled = pool([single] * 3)
    assert (pooled.se, *pooled.interval, pooled.breakdown) == approx((single.se, *single.interval, single.breakdown))


def test_the_balance_has_its_mean_and_range(imputed):
    each = [match.balance().smd_after["x"] for match in imputed.matches]
    row = imputed.balance().loc["x"]
    assert (row.smd_min_after, row.smd_after, row.smd_max_after) == approx((min(each), np.mean(each), max(each)))
    assert imputed.plot().collections[-1].get_segments()[0][:, 0] == approx([min(each), max(each)])
    assert "4 imputations of 240 rows" in repr(imputed)


def test_joblibs_back_end_can_be_chosen(imputed):
    with joblib.parallel_config(backend="sequential"):
        assert Imputations.solve(MODEL, STUDIES).estimate("y").value == approx(imputed.estimate("y").value)


def test_warnings_and_refusals_reach_the_user(imputed):
    with pytest.warns(EdnmWarning, match="among the covariates"):
        imputed.estimate("x")
    with pytest.raises(DataError, match=r"In imputation \d: There is no column"):
        imputed.estimate("z")


def test_parts_of_a_stacked_frame_have_the_same_rows(imputed):
    stacked = pd.concat(FRAMES, keys=range(4), names=["number"]).reset_index(0).reset_index(drop=True)
    found = pool([MODEL.solve(Study(part, "t", "x")).estimate("y") for _, part in stacked.groupby("number")])
    assert found.value == approx(imputed.estimate("y").value)


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (lambda: MODEL.solve(Study(FRAMES[1][1:], "t", "x")), "differ in their rows"),
        (lambda: MODEL.solve(Study(FRAMES[1].rename(index={0: 999}), "t", "x")), "only it has the index 999"),
        (lambda: MODEL.solve(Study(FRAMES[1].assign(x=FRAMES[1].x[1:]), "t", "x", missing="drop")), "their rows"),
        (lambda: MODEL.solve(Study(FRAMES[1], "g", "x")), "differ in their treatment"),
        (lambda: MODEL.targeting("ATT").solve(STUDIES[1]), "differ in their estimand"),
    ],
)
def test_unlike_imputations_are_refused(other, message):
    matches = [MODEL.solve(STUDIES[0]), other()]
    with pytest.raises(DataError, match=message):
        pool([match.estimate("y") for match in matches])
    with pytest.raises(DataError, match=message):
        Imputations(matches)


def test_one_estimate_or_two_scales_cannot_be_pooled():
    match = MODEL.solve(STUDIES[0])
    with pytest.raises(DataError, match="two or more"):
        pool([match.estimate("y")])
    with pytest.raises(DataError, match="differ in their scale"):
        pool([match.estimate("y"), match.estimate("y", scale="ratio")])
