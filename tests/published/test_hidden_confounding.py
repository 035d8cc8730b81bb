"""Sensitivity to hidden confounding, against plain sums on NHEFS and VanderWeele and Ding's (2017) E-values."""

import causaldata
import pandas as pd
import pytest
from pytest import approx

from ednm_dsl import Coarsening, Estimate, Space, Study, Weights, n1


@pytest.fixture(scope="module")
def quitting():
    study = Study(causaldata.nhefs_complete.load_pandas().data, "qsmk", ["sex", "race", "exercise"])
    return (Space.piecewise_constant(Coarsening.exact()) @ Weights.probability()).solve(study).sensitivity("wt82_71")


def test_the_marginal_sensitivity_model(quitting):
    assert quitting.estimate.value == approx(2.565419, abs=1e-6)
    assert (*quitting.bounds(odds=1.5), quitting.odds) == approx((0.488615, 4.669251, 1.650805), abs=1e-6)


def test_the_omitted_variable(quitting):
    (omitted,) = quitting._omitted
    assert (omitted.sigma_squared, omitted.nu_squared) == approx((60.16892, 5.357645), rel=1e-7)
    assert quitting.robustness == approx(0.133041, abs=1e-6)
    assert quitting.bounds(outcome=0.03, treatment=0.03) == approx((2.018518, 3.112320), abs=1e-6)


@pytest.mark.parametrize("sign", [1, -1])
def test_rosenbaums_gamma(sign):
    differences = [1.8, -0.4, 2.6, 0.9, 3.1, -1.2, 2.2, 1.5, 0.7, 4.0, 1.1, 2.9]
    frame = pd.DataFrame({"t": [1] * 12 + [0] * 12, "x": [*range(12)] * 2, "y": differences + [0] * 12})
    found = (Space.lipschitz() @ Weights.subset(n1)).solve(Study(frame, "t", "x")).sensitivity(sign * frame.y + frame.x)
    assert [found._p_value(gamma) for gamma in (1, 2, 3)] == approx([0.004816, 0.048046, 0.110691], abs=1e-6)
    assert found.gamma == approx(2.03342, abs=1e-5)


@pytest.mark.parametrize(
    ("scale", "value", "interval", "expected"),
    [
        ("ratio", 3.9, (1.8, 8.7), (7.263034, 3)),
        ("ratio", 1 / 3.9, (1 / 8.7, 1.2), (7.263034, 1)),
        ("hazard", 0.8, (0.71, 0.91), (1.608891, 1.336083)),
        ("odds", 2, (1.5, 2.7), (2.179580, 1.749392)),
    ],
)
def test_evalues(scale, value, interval, expected):
    estimate = Estimate(value, 0.1, interval, None, 0, 0.95, None, scale=scale)
    assert estimate.evalue == approx(expected, abs=1e-6)
    assert ("approximated" in repr(estimate)) == (scale != "ratio")
