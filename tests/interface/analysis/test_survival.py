"""Times to an event and quantiles, against plain loops, their numerical derivatives, lifelines and statsmodels."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from survival_designs import censored_by_a_covariate

from ednm_dsl import DataError, EdnmWarning, Model, ModelError, Outcome, Space, Study, Weights
from ednm_dsl._inference.pseudo_values import pseudo_values
from ednm_dsl._input.follow_up import FollowUp
from ednm_dsl._survival.censoring import Censoring

pytestmark = pytest.mark.filterwarnings("ignore::ednm_dsl.EdnmWarning")
FREE = Weights.probability()
EVEN, MEANS = Space.constant() @ FREE, Space.linear() @ FREE


def people(seed, n=80, is_late=False):
    """With tied times, two causes, and weights of which some are 0."""
    random = np.random.default_rng(seed)
    frame = pd.DataFrame({"t": np.arange(n) % 2, "x": random.normal(size=n), "site": random.integers(12, size=n)})
    frame["entry"] = random.integers(3, size=n) * (np.arange(n) > n / 2) * is_late
    frame["time"] = frame.entry + random.integers(1, 12, n)
    frame["cause"] = random.choice(3, n, p=[0.3, 0.45, 0.25])
    frame["w"] = random.uniform(0.2, 3, n) * (random.random(n) < 0.9)
    frame["w"] /= frame.groupby("t").w.transform("sum")
    return frame.assign(event=1 * (frame.cause > 0))


def under_its_weights(frame):
    return EVEN.targeting("ATE").adopt(Study(frame, "t", "x"), "w")


def by_loop(arm, w, horizon):
    """The risk of cause 1, and the mean time free of any event."""
    entry, time, cause = (arm[name].to_numpy() for name in ("entry", "time", "cause"))
    survival, risk, area = 1, 0, 0
    for now in range(1, horizon + 1):
        area += survival
        at_risk = w[(entry < now) & (now <= time)].sum()
        risk += survival * w[(time == now) & (cause == 1)].sum() / at_risk
        survival *= 1 - w[(time == now) & (cause > 0)].sum() / at_risk
    return np.array([risk, area])


def derivatives(arm, horizon):
    """One row a unit, by a complex step."""
    return np.array([by_loop(arm, arm.w.to_numpy() + 1e-20j * e, horizon).imag / 1e-20 for e in np.eye(len(arm))])


@settings(max_examples=12)
@given(st.integers(0, 9999), st.booleans(), st.integers(1, 8))
def test_figures_and_influences_are_those_of_a_plain_loop(seed, is_late, horizon):
    frame = people(seed, is_late=is_late)
    match = under_its_weights(frame)
    units = match._result.units
    outcomes = [
        Outcome.risk("time", "cause", at=horizon, cause=1, entry="entry"),
        Outcome.restricted_mean("time", "event", until=horizon, entry="entry"),
    ]
    values = [
        units.to_input_order(pseudo_values(match._study, each, units, match._result.weights)) for each in outcomes
    ]
    for cluster in (None, "site"):
        table = match.survival("time", "cause", cause=1, entry="entry", cluster=cluster).table(at=horizon)
        for name, (_, arm) in zip(["control", "treated"], frame.groupby("t"), strict=True):
            figures, slopes = by_loop(arm, arm.w.to_numpy(), horizon), derivatives(arm, horizon)
            assert np.transpose(values)[arm.index] == approx(figures + slopes, abs=1e-9)
            totals = (arm.w * slopes[:, 0]).groupby(arm.site if cluster else arm.index).sum()
            assert list(table.loc[name, ["risk", "se"]].iloc[0]) == approx(
                [figures[0], np.linalg.norm(totals)], abs=1e-9
            )


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("seed", "is_late"), [(1, False), (2, False), (3, True), (4, True)])
def test_the_curves_are_those_of_lifelines(seed, is_late):
    from lifelines import KaplanMeierFitter

    frame = people(seed, 300, is_late).query("w > 0")
    table = under_its_weights(frame).survival("time", "event", entry="entry").table()
    for name, (_, arm) in zip(["control", "treated"], frame.groupby("t"), strict=True):
        theirs = KaplanMeierFitter().fit(arm.time, arm.event, entry=arm.entry, weights=arm.w)
        ours = table.loc[name].survival
        # Where all who are at risk have the event, rounding can make lifelines skip the step.
        assert (ours.iloc[-1] == 0) == arm.event[arm.time == arm.time.max()].all()
        ours = ours[ours > 0]
        assert list(ours) == approx(list(theirs.survival_function_at_times(ours.index)), abs=1e-9)


@pytest.mark.filterwarnings("ignore")
def test_the_exported_weights_give_our_hazard_ratio_in_lifelines():
    """lifelines has only Efron's method for ties, so these times have none."""
    from lifelines import CoxPHFitter

    frame = people(5, 300).query("w > 0").groupby("t").head(120)
    frame = frame.assign(time=frame.time + np.random.default_rng(0).random(len(frame)))
    match = under_its_weights(frame)
    rows = match.data(kept=True, scale="count")[["time", "event", "t", "weight"]]
    theirs = CoxPHFitter().fit(
        rows, "time", "event", weights_col="weight", robust=True, fit_options={"precision": 1e-12}
    )
    ours = match.survival("time", "event").hazard_ratio()
    assert (ours.value, ours.se) == approx((theirs.hazard_ratios_["t"], theirs.standard_errors_["t"]), rel=1e-4)


@pytest.mark.parametrize("is_late", [False, True])
def test_the_hazard_ratio_with_ties_is_that_of_statsmodels_on_copied_rows(is_late):
    from statsmodels.duration.hazard_regression import PHReg

    frame = people(6, 200, is_late).assign(w=np.arange(200) // 2 % 3 + 1)
    copies = frame.loc[frame.index.repeat(frame.w)]
    # statsmodels counts a unit as at risk at the very time of its entry.
    theirs = PHReg(copies.time, copies[["t"]], copies.event, entry=copies.entry + 0.5, ties="breslow").fit()
    ours = under_its_weights(frame).survival("time", "event", entry="entry").hazard_ratio()
    assert np.log(ours.value) == approx(theirs.params[0], abs=1e-7)


def test_the_exported_weights_give_our_estimate_in_statsmodels():
    import statsmodels.formula.api as smf

    frame = people(7).eval("x = x + t")
    match = MEANS.solve(Study(frame, "t", "x"))
    rows = match.data(kept=True, scale="count")
    assert len(rows) == np.count_nonzero(match.weights) < len(frame)
    assert (rows.weight[rows.t == 1] == 1).all() and rows.weight[rows.t == 0].mean() == approx(1)
    assert smf.wls("time ~ t", rows, weights=rows.weight).fit().params["t"] == approx(match.estimate("time").value)


@pytest.mark.parametrize("options", [{}, {"adjust": "logistic"}, {"cluster": "site", "scale": "odds"}], ids=str)
def test_without_censoring_a_risk_is_a_binary_outcome(options):
    frame = people(8, 200).assign(event=1)
    match = MEANS.targeting("ATE").solve(Study(frame, "t", "x"))
    ours, plain = (match.estimate(y, **options) for y in (Outcome.risk("time", "event", at=5), frame.time <= 5))
    assert (ours.value, ours.se) == approx((plain.value, plain.se), rel=1e-9)


def test_without_censoring_the_restricted_mean_can_reach_past_the_last_time():
    match = EVEN.solve(Study(people(8).assign(event=1), "t", "x"))
    ours, plain = (match.estimate(y) for y in (Outcome.restricted_mean("time", "event", until=99), "time"))
    assert (ours.value, ours.se) == approx((plain.value, plain.se))


def test_censoring_weights_remove_the_bias_of_censoring_by_a_covariate():
    frame, truth = censored_by_a_covariate(np.random.default_rng(0), 40_000)
    match = MEANS.targeting("ATE").solve(Study(frame, "t", ["a", "b"]))
    naive, weighted = (match.estimate(Outcome.risk("time", "event", at=1, censoring=c)) for c in (None, ["a", "b"]))
    assert abs(naive.value - truth) > 8 * naive.se
    assert abs(weighted.value - truth) < 3 * weighted.se
    table = match.survival("time", "event", censoring=["a", "b"]).table(at=1)
    assert list(1 - table.survival) == approx(list(weighted.means))


def test_the_curves_variance_under_censoring_weights_is_that_of_the_influences():
    frame, _ = censored_by_a_covariate(np.random.default_rng(1), 2000)
    frame = frame.assign(site=frame.index % 50, entry=frame.time * (frame.index % 3) / 4)
    match = MEANS.solve(Study(frame, "t", ["a", "b"]))
    columns, units = {"entry": "entry", "censoring": "a"}, match._result.units
    y = pseudo_values(match._study, Outcome.risk("time", "event", at=0.8, **columns), units, match._result.weights)
    table = match.survival("time", "event", cluster="site", **columns).table(at=0.8)
    for name, (_, arm) in zip(["control", "treated"], frame.groupby("t"), strict=True):
        w, own = match.weights[arm.index], units.to_input_order(y)[arm.index]
        assert table.loc[name].se.item() == approx(np.linalg.norm((w * (own - w @ own)).groupby(arm.site).sum()))


def test_the_model_of_censoring_is_coxs():
    from statsmodels.duration.hazard_regression import PHReg

    frame = censored_by_a_covariate(np.random.default_rng(2), 900)[0].query("t").query("time < 2")
    X, n = frame[["a", "b"]].to_numpy(), len(frame)
    ours = Censoring(FollowUp(np.arange(n), -np.ones(n), frame.time.to_numpy(), frame.event.to_numpy(), X, np.ones(n)))
    (hazards,) = ours.hazards
    slopes = np.linalg.lstsq(X - X.mean(axis=0), np.log(hazards), rcond=None)[0]
    # Our prior moves them by about a hundredth.
    assert slopes == approx(PHReg(frame.time, X, 1 - frame.event).fit().params, abs=0.03)


@given(st.integers(0, 9999), st.sampled_from([0.1, 0.5, 0.77]))
def test_a_quantile_is_numpys(seed, share):
    frame = people(seed).eval("y = x * 2 + time")
    found = under_its_weights(frame).estimate(Outcome.quantile("y", share))
    arms = [frame[frame.t == arm] for arm in (1, 0)]
    expected = np.array([np.quantile(a.y, share, method="inverted_cdf", weights=a.w) for a in arms])
    assert found.means.to_numpy() == approx(expected)


def test_the_standard_error_of_a_normal_median():
    frame = pd.DataFrame({"t": np.arange(40_000) % 2, "x": 0, "y": np.random.default_rng(0).normal(size=40_000)})
    assert EVEN.solve(Study(frame, "t", "x")).estimate(Outcome.quantile("y", 0.5)).se == approx(
        np.sqrt(np.pi / 20_000), rel=0.08
    )


def test_a_quantile_among_ties_has_no_standard_error():
    with pytest.warns(EdnmWarning, match="no standard error"):
        assert np.isnan(under_its_weights(people(0, 400)).estimate(Outcome.quantile("event", 0.8)).se)


def test_tuning_on_a_risk_reads_only_the_controls_and_finds_the_covariate():
    frame, _ = censored_by_a_covariate(np.random.default_rng(3), 1500)
    frame["idle"] = np.random.default_rng(4).normal(size=1500)
    risk = Outcome.risk("time", "event", at=1)
    spoilt = frame.assign(time=frame.time.mask(frame.t, 0.01))
    one, other = (Model.recommended(Study(each, "t", ["a", "idle"]), risk) for each in (frame, spoilt))
    slopes = dict(one.space.slopes)
    assert one == other and one.tuned_on == "risk of event by time=1" and slopes["a"] > 3 * slopes["idle"]


def test_the_plot_shows_each_curve_and_the_numbers_at_risk():
    frame = people(1)
    survival = EVEN.solve(Study(frame, "t", "x")).survival("time", "event")
    ax = survival.plot()
    assert [line.get_ydata()[-1] for line in ax.lines] == approx(
        list(survival.table().groupby("arm", sort=False).last().survival)
    )
    assert len(ax.collections) == 2
    counts = [str((frame.time[frame.t == 1] >= tick).sum()) for tick in ax.get_xticks()]
    assert [text.get_text() for text in ax.texts][2 : 2 + len(counts)] == counts


RISK = Outcome.risk("time", "event", at=5)
BAD = {
    "negative at the index 3": (lambda f: f.assign(time=f.time.mask(f.index == 3, -9)), RISK),
    r"values 1, 2, and not 0 and 1.*Outcome.equals\('event', 2\)": (lambda f: f.assign(event=f.event + 1), RISK),
    "name the one of interest with cause=": (lambda f: f.assign(event=f.cause), RISK),
    "is after the exit": (lambda f: f.assign(entry=4.5), Outcome.risk("time", "event", at=5, entry="entry")),
    "beyond the follow-up of the treated": (lambda f: f.assign(time=f.time.clip(upper=9 - 5 * f.t)), RISK),
    "holds dates": (lambda f: f.assign(time=pd.to_datetime(f.time, unit="D")), RISK),
    "observed='time'": (lambda f: f.assign(time=f.time.mask(f.index == 3)), RISK),
    "No treated unit with weight has the event": (lambda f: f.assign(event=f.event * (1 - f.t)), RISK),
    "the code for censoring": (lambda f: f, Outcome.risk("time", "cause", at=5, cause=0)),
    "none says that it is censoring": (
        lambda f: f.assign(cause=f.cause.map(dict(enumerate("abc")))),
        Outcome.risk("time", "cause", at=5, cause="b"),
    ),
    "on which censoring depends": (lambda f: f.assign(z=np.nan), Outcome.risk("time", "event", at=5, censoring="z")),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input_is_refused_with_its_cause(message):
    spoil, outcome = BAD[message]
    with pytest.raises(DataError, match=message):
        EVEN.solve(Study(spoil(people(0)), "t", "x")).estimate(outcome, scale="ratio")


def test_an_event_coded_1_and_2_serves_once_it_is_named():
    frame = people(0).eval("status = event + 1")
    match = EVEN.solve(Study(frame, "t", "x"))
    assert match.estimate(Outcome.risk("time", Outcome.equals("status", 2), at=5)) == match.estimate(RISK)
    with pytest.warns(EdnmWarning, match="nobody counts as censored"):
        match.estimate(Outcome.risk("time", "status", at=5, cause=2))


def test_other_refusals():
    frame = people(0)
    with pytest.raises(DataError, match="hazard ratio is 0 or infinite"):
        EVEN.solve(Study(frame.eval("event = event * t"), "t", "x")).survival("time", "event").hazard_ratio()
    with pytest.raises(DataError, match="beyond the follow-up"):
        EVEN.solve(Study(frame, "t", "x")).survival("time", "event").table(at=[3, 12])
    with pytest.raises(DataError, match="negative"):
        (Space.linear() @ Weights.general()).solve(Study(frame.eval("x = x + 3 * t"), "t", "x")).estimate(RISK)
    with pytest.raises(ModelError, match="between 0 and 1"):
        Outcome.quantile("time", 50)


def test_an_early_empty_risk_set_is_warned_of():
    frame = people(0).assign(
        entry=lambda f: 2 * (f.index > 1), time=lambda f: (f.time + 2).mask(f.index < 2, 1), event=1
    )
    with pytest.warns(EdnmWarning, match="those who enter later count for nothing"):
        EVEN.solve(Study(frame, "t", "x")).survival("time", "event", entry="entry")


def test_delayed_entry_that_selects_the_arms_unequally_is_warned_of():
    random = np.random.default_rng(0)
    frame = pd.DataFrame({"t": np.arange(4000) % 2, "x": 0, "event": 1, "entry": random.uniform(-1, 3, 4000).clip(0)})
    risk = Outcome.risk("time", "event", at=2, entry="entry")
    unequal = frame.assign(time=random.exponential(2 + 4 * frame.t)).query("time > entry")
    with pytest.warns(EdnmWarning, match="selected unequally"):
        EVEN.solve(Study(unequal, "t", "x")).estimate(risk)
    with warnings.catch_warnings(action="error"):
        EVEN.solve(Study(frame.assign(time=random.exponential(6, 4000)).query("time > entry"), "t", "x")).estimate(risk)


def test_an_arm_that_starts_late_is_warned_of_or_refused():
    frame = people(0, 200).assign(entry=lambda f: 4 * f.t, time=lambda f: f.time + 4 * f.t)
    match = EVEN.solve(Study(frame, "t", "x"))
    with pytest.warns(EdnmWarning, match="While none of the treated units is at risk"):
        match.estimate(Outcome.restricted_mean("time", "event", until=8, entry="entry"))
    with pytest.raises(DataError, match="has entered by the time 3"):
        match.estimate(Outcome.risk("time", "event", at=3, entry="entry"))


def test_a_hazard_ratio_from_a_tiny_arm_is_not_trusted():
    frame = people(0).assign(event=1)
    with pytest.raises(DataError, match="Only one of the treated units"):
        EVEN.solve(Study(frame.query("t == 0 or index == 1"), "t", "x")).survival("time", "event").hazard_ratio()
    with pytest.warns(EdnmWarning, match="only 3.0 events"):
        EVEN.solve(Study(frame.query("t == 0 or index < 6"), "t", "x")).survival("time", "event").hazard_ratio()


def test_a_regression_mends_a_median_that_the_weights_leave_far_off():
    random = np.random.default_rng(0)
    frame = pd.DataFrame({"t": np.arange(6000) % 2})
    frame["x"] = np.minimum(random.integers(6, size=6000) + frame.t * random.integers(4, size=6000), 5)
    frame["y"] = np.exp(frame.x / 2 + random.normal(size=6000) / 2)
    match = EVEN.solve(Study(frame.astype({"x": "category"}), "t", "x"))
    plain, adjusted = (match.estimate(Outcome.quantile("y", 0.5), adjust=each) for each in (None, "linear"))
    assert plain.value > 10 * plain.se and abs(adjusted.value) < 3 * adjusted.se
