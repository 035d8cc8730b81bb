"""Neighbour searches against the sorted table of all distances."""

import numpy as np
import pytest

from ednm_dsl.compilers.algorithms.flows.neighbours import nearest
from ednm_dsl.spaces.data.distances import PointDistances


@pytest.mark.parametrize(("d", "p"), [(2, 2), (2, 1), (8, 2), (8, 1)])
def test_every_neighbour_search_is_exact(d, p):
    random = np.random.default_rng(d)
    distances = PointDistances(random.normal(size=(2900, d)), p, floor=0.05, caliper=0.4 * d)
    rows, columns = np.arange(600), np.arange(600, 2900)
    for share in (0, 0.1, 1):
        prices = random.random(2300) * (random.random(2300) < share)
        table = distances.between(rows, columns) + prices
        found, cost = nearest(distances, rows, columns, 5, prices)
        np.testing.assert_allclose(cost, np.sort(table, axis=1)[:, :5])
        np.testing.assert_allclose(np.take_along_axis(table, found, 1)[np.isfinite(cost)], cost[np.isfinite(cost)])
