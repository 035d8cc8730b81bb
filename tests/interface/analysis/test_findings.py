"""Intervals, tuning, tables, summaries and plots."""

import io
import runpy

import inference
import matplotlib.pyplot
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from scipy import stats
from scipy.spatial.distance import cdist
from studies import arrays, line

from ednm_dsl import Coarsening, EdnmWarning, Kernel, Metric, ModelError, Space, Study, Weights, datasets, n1

matplotlib.use("agg")
FREE = Weights.probability()


@pytest.mark.parametrize(
    ("lam", "error", "value", "se", "interval"),
    [(0, 1.1696, 1.9721, 0.7758, (-0.474, 4.418)), (41.195, 1.1858, 1.5895, 0.7550, (-0.838, 4.017))],
)
def test_the_published_figures_of_atehonest(lam, error, value, se, interval):
    frame = datasets.lalonde().assign(u74=lambda f: f.re74 == 0, u75=lambda f: f.re75 == 0)
    frame[["re74", "re75", "re78"]] /= 1000
    study = Study(frame, "treat", ["age", "educ", "black", "hisp", "marr", "re74", "re75", "u74", "u75"])
    metric = Metric.manhattan([0.15, 0.6, 2.5, 2.5, 2.5, 0.5, 0.5, 0.1, 0.1])
    match = (Space.lipschitz(metric) @ FREE).regularized(lam).solve(study)
    estimate = match.estimate("re78", norm=1)
    assert (estimate.max_bias, estimate.value) == (approx(error, abs=1e-4), approx(value, abs=5e-4))
    # That package's variances are about 15/16 of the unbiased ones, so its interval follows from its SE.
    assert estimate.se == (approx(se * (16 / 15) ** 0.5, rel=0.01) if lam else approx(0.8003, abs=1e-4))
    shrunk = match.estimate(frame.re78 * se / estimate.se, norm=1).interval
    assert np.diff(shrunk) == approx(np.diff(interval), abs=2e-3)


@given(st.integers(0, 10_000), st.sampled_from(["plain", "grid"]))
def test_the_standard_error_is_abadie_and_imbens(seed, shape):
    X, T = arrays(seed, 7, 25, shape=shape)
    y = np.random.default_rng(seed).normal(size=32)
    match = (Space.linear() @ FREE).regularized(1).solve(Study.from_arrays(X, T))
    D = cdist(X, X, "mahalanobis", VI=np.linalg.inv(np.cov(X.T))) + 1e9 * ((T[:, None] != T) | np.eye(32, dtype=bool))
    near = np.sort(D, axis=1)[:, [2]] + 1e-9 >= D
    J = near.sum(axis=1)
    assert match.estimate(y).se ** 2 == approx(match.weights**2 @ (J / (J + 1) * (y - near @ y / J) ** 2))


@given(st.floats(0, 50), st.floats(0.5, 0.999))
def test_the_interval_is_a_folded_normal_quantile_and_breaks_down_at_zero(norm, level):
    X, T = arrays(0, 10, 20)
    match, y = (Space.lipschitz() @ FREE).solve(Study.from_arrays(X, T)), X[:, 0] + 5 * T
    estimate = match.estimate(y, level=level, norm=norm)
    reach = (estimate.interval[1] - estimate.value) / estimate.se
    assert stats.foldnorm.cdf(reach, norm * match.error / estimate.se) == approx(level)
    assert match.estimate(y, level=level, norm=estimate.breakdown).interval[0] == approx(0, abs=1e-9)


def test_coverage_in_a_short_simulation():
    rates = pd.DataFrame([inference.covered(seed, 150) for seed in range(120)]).mean()
    # Three binomial standard errors below 95%.
    assert rates.filter(like="bias-aware").min() > 0.89 and rates["plain, no bias (linear)"] > 0.89
    assert rates["plain, kernel, worst-case f0"] < 0.5


def test_tuning_finds_the_marginal_likelihoods_maximum():
    frame = datasets.fictitious(150, "sinusoidal", noise=0.3)
    study, controls = Study(frame, "treat", ["x1", "x2"]), frame[frame.treat == 0]
    tuned = (Space.kernel(Kernel.gaussian(), scale=None) @ FREE).tune(study, "y")
    squares, y, ones = (
        cdist(*[controls[["x1", "x2"]]] * 2, "sqeuclidean"),
        controls.y.to_numpy(),
        np.ones(len(controls)),
    )

    def likelihood(sigma, lam):
        C = np.exp(-squares / sigma**2) + lam * np.eye(len(y))
        residual = y - ones @ np.linalg.solve(C, y) / (ones @ np.linalg.solve(C, ones))
        return stats.multivariate_normal.logpdf(residual, cov=C * (residual @ np.linalg.solve(C, residual)) / len(y))

    rivals = [likelihood(sigma, lam) for sigma in np.geomspace(0.2, 5, 15) for lam in np.geomspace(1e-3, 10, 15)]
    assert likelihood(tuned.space.reproducing.sigma, tuned.lam) > max(rivals) - 1e-3
    assert tuned.tuned_on == "y" and "tuned on" in repr(tuned.solve(study))
    blind = (Space.kernel(Kernel.gaussian(), scale=None) @ FREE).tune(study, frame.y.where(frame.treat == 0))
    assert blind == tuned
    with pytest.raises(ModelError, match="tune needs"):
        (Space.lipschitz() @ FREE).tune(study, "y")


def test_tuning_spreads_the_weight_on_the_cps_data(cps):
    model = Space.kernel(Kernel.gaussian(4)) @ FREE
    untuned, tuned = model.solve(cps), model.tune(cps, "re78").solve(cps)
    assert "effective sample is small" in repr(untuned) and "effective sample is small" not in repr(tuned)
    assert round(untuned.ess) == 32 and tuned.ess > 185


def test_balance_against_scipy():
    X, T = arrays(1, 15, 40)
    match = (Space.lipschitz() @ Weights.subset(n1)).solve(Study.from_arrays(X, T))
    row, treated = match.balance().loc["x1"], X[T, 1]
    for when, controls in (("before", X[~T, 1]), ("after", X[~T & (match.weights > 0), 1])):
        assert row[f"smd_{when}"] == approx((treated.mean() - controls.mean()) / treated.std(ddof=1))
        assert row[f"variance_ratio_{when}"] == approx(treated.var(ddof=1) / controls.var(ddof=1))
        assert row[f"ks_{when}"] == approx(stats.ks_2samp(treated, controls).statistic)


def test_data_adds_pairs_and_strata_and_overwrites_nothing():
    data = line([0, 10], [11, 1, 6], weight=[70, 80, 75, 60, 90])
    with pytest.warns(EdnmWarning, match="match_weight"):
        pairs, cells = (
            model.solve(data).data()
            for model in (
                Space.lipschitz() @ Weights.subset(n1),
                Space.piecewise_constant(Coarsening.bins(2)) @ FREE,
            )
        )
    assert pairs.weight.tolist() == [70, 80, 75, 60, 90] and pairs.match_weight.tolist() == [0.5] * 4 + [0]
    assert pairs.pair.tolist() == [1, 2, 2, 1, pd.NA] and cells.stratum.tolist() == [1, 2, 2, 1, 2]
    assert "pair" not in (Space.lipschitz() @ FREE).solve(line([0, 1], [0.5, 9])).data()


def test_the_summary_warns_of_dropped_units_and_an_open_gap(nsw):
    with pytest.warns(EdnmWarning):
        dropped = (Space.lipschitz(caliper=0.5) @ FREE).solve(nsw, unmatched="drop")
    unproven = (Space.kernel(Kernel.gaussian()) @ Weights.subset(n1)).solve(nsw, work=0.01)
    for match, words in ((dropped, "estimand changed"), (unproven, "not proven")):
        assert words in " ".join(repr(match).split()) and words in match._repr_html_()


@pytest.mark.parametrize("name", ["<b>x</b>", "$a_", "$a_$", 'a"b', "a\nimport nothing"])
def test_awkward_names_stay_text(name, tmp_path):
    X, T = arrays(0, 8, 15)
    study = Study(pd.DataFrame({name: X[:, 0], "t": T, "$y_$": X[:, 1] + 9 * T}), "t", [name])
    program = (Space.linear().on(name) @ FREE).compile(study)
    match = program.solve()
    for page in (
        match._repr_html_(),
        program.explain()._repr_markdown_(),
        program.derivation._repr_markdown_(),
    ):
        assert "<b>" not in page
    assert "$a_" not in program.explain()._repr_markdown_()
    for kind in ("balance", "weights", "distribution", "sensitivity"):
        figure = match.plot(kind, outcome="$y_$").figure
        figure.savefig(io.BytesIO())
        matplotlib.pyplot.close(figure)
    program.write(tmp_path / 'a"b.py')
    assert runpy.run_path(str(tmp_path / 'a"b.py'))["weights"].sum() == approx(1)


def test_plots_draw_the_matchs_numbers_on_the_given_axes(nsw):
    match, ax = (Space.lipschitz() @ FREE).solve(nsw), matplotlib.figure.Figure().subplots()
    assert match.plot("balance", ax=ax) is ax
    after = next(drawn for drawn in ax.lines if drawn.get_label() == "After")
    assert after.get_xdata() == approx(list(match.balance().smd_after[[t.get_text() for t in ax.get_yticklabels()]]))
    with pytest.raises(ModelError, match="Did you mean 'weights'"):
        match.plot("weight")


def test_pair_numbers_behave_as_nullable_integers(tmp_path):
    rows = (Space.lipschitz() @ Weights.subset(n1)).solve(line([0, 10], [11, 1, 6])).data()
    plain = rows.assign(pair=pd.array([1, 2, 2, 1, None], "Int64"))

    def through_stata(frame):
        frame.to_stata(tmp_path / "rows.dta")
        return pd.read_stata(tmp_path / "rows.dta")

    for use in (through_stata, pd.DataFrame.to_csv, lambda f: f.merge(f, on="pair"), lambda f: f.groupby("pair").sum()):
        assert str(use(rows)) == str(use(plain))
    assert rows.pair.dtype == "Int64"
