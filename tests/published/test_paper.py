"""The paper's two studies, at a small size."""

import numpy as np
import paper
import paper_figures
import pytest
from pytest import approx

from ednm_dsl import DataError, Kernel, Space, Study, Weights, datasets


def test_the_fictitious_study_follows_the_papers_design():
    frame = datasets.fictitious(200_000, "quadratic", seed=1)
    radius, total = np.hypot(frame.x1, frame.x2), frame.x1 + frame.x2
    for ring in (radius < 0.3, radius > 1):
        assert frame.treat[ring].mean() == approx((0.8 / (1 + 2**0.5 * radius[ring])).mean(), abs=0.015)
    assert (frame.y - frame.treat - total - total**2).std() == approx(0.1, rel=0.01)
    with pytest.raises(DataError, match="sinusoidal"):
        datasets.fictitious(10, "sine")


def test_ihdp_is_pruned_to_half_and_has_hills_response():
    frame = datasets.ihdp(seed=3)
    X = frame.drop(columns=["treat", "y", "f0"])
    assert (X.shape, frame.treat.sum(), (X.nunique() > 2).sum()) == ((492, 25), 188, 6)
    beta = np.linalg.lstsq(X + 0.5, np.log(frame.f0), rcond=None)[0]
    assert set(beta.round(9)) <= {0, 0.1, 0.2, 0.3, 0.4} and beta.max() > 0.09


def test_theorem_7_bias_falls_for_a_universal_kernel_and_stalls_for_the_linear_space():
    def bias(space, n):
        frames = [datasets.fictitious(n, "l1", seed, noise=0) for seed in range(5)]
        matches = [(space @ Weights.probability()).solve(Study(f, "treat", ["x1", "x2"])) for f in frames]
        return np.mean([abs(match.estimate("y").value - 1) for match in matches])

    assert bias(Space.kernel(Kernel.gaussian(1)), 1000) < bias(Space.kernel(Kernel.gaussian(1)), 60) / 10
    assert bias(Space.linear(), 1000) > 0.1


def test_the_simulation_resumes_from_its_cache_and_draws_its_figures(tmp_path):
    grid = {"fictitious": [40], "ihdp": [120]}
    table = paper.simulate(grid, 2, tmp_path, jobs=1, progress=False)
    stored = {path: path.stat().st_mtime_ns for path in tmp_path.rglob("output.pkl")}
    assert paper.simulate(grid, 2, tmp_path, jobs=1, progress=False).equals(table)
    assert len(stored) == 4 and all(path.stat().st_mtime_ns == time for path, time in stored.items())
    assert (
        table.loc[("quadratic", 40, "Quad kernel weight"), "no noise"]
        < table.loc[("quadratic", 40, "No matching"), "no noise"] / 3
    )
    assert [len(ax.lines) for ax in paper_figures.rmse_figure(table, "SD 0.1").axes[:4]] == [10] * 4
