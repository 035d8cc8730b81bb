"""Figures on LaLonde's data from independent programs: plain NumPy and CVXPY, MatchIt and ATEHonest."""

import numpy as np
import pytest
from pytest import approx

from ednm_dsl import EdnmWarning, Kernel, Space, Weights, n1

LIPSCHITZ, LINEAR, GAUSSIAN = Space.lipschitz(), Space.linear(), Space.kernel(Kernel.gaussian(4))
EXPONENTIAL, QUADRATIC = Space.kernel(Kernel.exponential(4)), Space.kernel(Kernel.polynomial(2, 4))
FREE, BOUNDED = Weights.probability(), Weights.bounded(1 / n1)


def to_printed_digits(figure):
    """Within one unit of the last digit given."""
    return approx(float(figure), abs=10.0 ** -len(figure.partition(".")[2]))


@pytest.mark.parametrize(
    ("model", "data", "error", "estimate", "ess"),
    [
        (LIPSCHITZ @ FREE, "nsw", "0.7198544", "2453.08", None),
        (LIPSCHITZ @ FREE, "cps", "0.3177714", "1923.50", None),
        (LIPSCHITZ @ Weights.subset(n1), "nsw", "0.9375389", None, "185.00"),
        (LIPSCHITZ @ Weights.subset(n1), "cps", "0.4209816", None, "185.00"),
        (LIPSCHITZ @ Weights.subset(2 * n1), "cps", "0.6088856", None, "370.00"),
        (LINEAR @ FREE, "nsw", "0.0000000", "1787.76", "222.80"),
        (LINEAR @ FREE, "cps", "0.0000000", "1146.65", "526.86"),
        (GAUSSIAN @ FREE, "nsw", "0.022091", None, None),
        (GAUSSIAN @ BOUNDED, "nsw", "0.049900", None, None),
        ((GAUSSIAN @ FREE).regularized(0.1), "nsw", "0.025616", "1875.4", None),
        (GAUSSIAN @ FREE, "cps", "0.0042587", None, None),
        ((GAUSSIAN @ FREE).regularized(0.1), "cps", "0.0107107", "1562.33", "229.12"),
        (EXPONENTIAL @ FREE, "nsw", "0.056100", None, None),
        (EXPONENTIAL @ BOUNDED, "nsw", "0.082731", None, None),
        (QUADRATIC @ FREE, "nsw", "0.0058935", None, None),
        (QUADRATIC @ BOUNDED, "nsw", "0.046308", None, None),
    ],
    ids=str,
)
def test_solved_rows(request, model, data, error, estimate, ess):
    match = model.solve(request.getfixturevalue(data))
    assert match.status == "optimal"
    assert match.error == to_printed_digits(error)
    assert estimate is None or match.estimate("re78").value == to_printed_digits(estimate)
    assert ess is None or match.ess == to_printed_digits(ess)


@pytest.mark.parametrize(
    ("model", "error", "estimate"),
    [
        (LIPSCHITZ @ FREE, "0.7198544", "2453.08"),
        (LINEAR @ FREE, "0.000000", "1787.76"),
        (QUADRATIC @ FREE, "0.0058935", None),
        ((GAUSSIAN @ FREE).regularized(0.1), "0.025616", "1875.4"),
    ],
    ids=str,
)
def test_the_cvxpy_program_gives_the_same_rows(nsw, model, error, estimate):
    program = model.compile(nsw)
    match = program.solve("HIGHS" if program.kind == "network flow" else "CLARABEL")
    assert (match.status, match.error) == ("optimal", to_printed_digits(error))
    assert estimate is None or match.estimate("re78").value == to_printed_digits(estimate)


@pytest.mark.parametrize(
    ("space", "data", "error"),
    [
        (LIPSCHITZ, "nsw", "1.2537643"),
        (LINEAR, "nsw", "0.4078295"),
        (LINEAR, "cps", "3.2428889"),
        (GAUSSIAN, "nsw", "0.1038375"),
    ],
    ids=str,
)
def test_error_of_even_weights(request, space, data, error):
    study = request.getfixturevalue(data)
    assert (space @ FREE).error(study, np.full(study.n0, 1 / study.n0)) == to_printed_digits(error)


def test_coarsened_match_equals_matchit(cps):
    with pytest.warns(EdnmWarning, match="98 of the 185 treated.*estimand changed"):
        match = (Space.piecewise_constant() @ FREE).solve(cps, unmatched="drop")
    kept = match.weights > 0
    assert (kept[cps.T].sum(), kept[~cps.T].sum(), len(match.dropped)) == (87, 300, 98)
    assert match.error == approx(0, abs=1e-12)
    assert match.ess == to_printed_digits("62.829")
    assert match.estimate("re78").value == to_printed_digits("3627.63")
    table = match.balance().loc[["age", "educ", "black", "marr", "re74", "re75"]]
    assert list(table.smd_before) == approx([-1.0355, -0.83633, 2.117072, -1.334176, -2.439565, -3.764462], abs=1e-6)
    assert list(table.smd_after) == approx([0.032904, -0.008885, 0, 0, -0.036252, -0.05455], abs=1e-6)


def test_kernel_multisubset_beats_half_a_minute_of_scip_and_has_the_relaxation_as_bound(nsw):
    space, scips_error = Space.kernel(Kernel.gaussian(8**0.5)), 0.038677
    match = (space @ Weights.multisubset(n1)).solve(nsw)
    copies = nsw.n1 * match.weights[~nsw.T].to_numpy()
    assert copies == approx(copies.round(), abs=1e-9)
    assert copies.sum() == approx(nsw.n1)
    assert match.error == approx((space @ FREE).error(nsw, copies))
    assert match.lower_bound == to_printed_digits("0.034358")
    assert (space @ FREE).solve(nsw).error == to_printed_digits("0.034358")
    assert match.lower_bound < match.error < scips_error
    assert match.status == "feasible"
