"""The first cases of the soak test for estimates. `make soak` runs many more."""

import pytest
from random_estimates import judge


@pytest.mark.parametrize("seed", range(24))
def test_what_must_hold_of_any_estimate(seed):
    judge(seed)
