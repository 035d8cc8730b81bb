"""The loop's way out of a first restriction with no valid weights, against the whole program."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from ednm_dsl import InfeasibleError, Space, Study, Weights, n1
from ednm_dsl.compilers.engines.composed import valid_start

pytestmark = pytest.mark.filterwarnings("ignore::ednm_dsl.EdnmWarning")
L = Space.lipschitz("euclidean")


def with_hubs(seed, treated, controls, d=12):
    """A few central controls are everyone's nearest."""
    random, t = np.random.default_rng(seed), np.arange(treated + controls) < treated
    X = random.normal(size=(len(t), d)) + 0.3 * t[:, None]
    X[-10:] /= 10
    frame = pd.DataFrame(X).add_prefix("x").assign(t=t, site=np.arange(len(t)) % 2)
    return Study(frame, "t", list(frame)[:d])


@pytest.fixture
def programs(monkeypatch):
    seen, cheapest = [], valid_start._cheapest
    monkeypatch.setattr(valid_start, "_cheapest", lambda *given: seen.append(1) or cheapest(*given))
    return seen


@pytest.mark.parametrize("tolerance", [0.0, 0.1, 0.4])
@pytest.mark.parametrize(
    "space",
    [L, L.within("site"), L + L.on("x0", "x1"), Space.lipschitz("euclidean", caliper=5, neighbours=2)],
    ids=repr,
)
def test_routing_changes_neither_the_optimum_nor_a_refusal(space, tolerance, programs):
    model, study = (
        space @ (Weights.bounded(1 / n1) & Weights.balanced(["x0", "x1", "x2"], tolerance)),
        with_hubs(0, 40, 52),
    )

    def objective(solver):
        try:
            return model.solve(study, solver).objective
        except InfeasibleError:
            return np.inf

    assert objective("auto") == approx(objective("HIGHS"), abs=1e-5) and programs


def test_impossible_balance_is_refused_before_all_pairs_have_been_tried(programs):
    with pytest.raises(InfeasibleError, match="No weights meet"):
        (L @ (Weights.subset(n1) & Weights.balanced("x0", 0.01))).solve(with_hubs(1, 500, 505, d=2))
    assert len(programs) == 2


@pytest.mark.parametrize("controls", [valid_start._MOST_ENTRIES, valid_start._MOST_ENTRIES + 1])
def test_the_optimum_on_both_sides_of_the_limit_on_entries(controls, programs):
    """Two sources and two sides. The near controls all lie below the treated in `far`."""
    x = np.append([0.0, 0.5], np.arange(controls))
    frame = pd.DataFrame({"x": x, "far": np.append([50.5, 51.0], x[2:]), "t": np.arange(len(x)) < 2})
    match = (L @ Weights.balanced("far", 0)).solve(Study(frame, "t", ["x"]))
    assert (match.status, match.error) == ("optimal", approx(50.5))
    assert bool(programs) == (controls == valid_start._MOST_ENTRIES)
