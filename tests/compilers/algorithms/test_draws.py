"""Compiled searches draw from a generator of their own, and leave the user's alone."""

import numba
import numpy as np
import pytest
from studies import SPACES, study

from ednm_dsl import Weights, n1
from ednm_dsl.compilers.algorithms.search import annealing, draws, slot_search


@numba.njit
def users_seed(seed):
    np.random.seed(seed)


@numba.njit
def users_draw():
    return np.random.random()


@pytest.mark.parametrize("seed", [0, 1, 2**31 - 1])
def test_a_seed_gives_numpys_numbers(seed):
    ours, numpys = draws.seeded(seed), np.random.RandomState(seed)
    for stop in [1, 2, 3, 8, 9, 1000, 65_537, 1 << 30] * 100:
        assert draws.below(ours, stop) == numpys.randint(stop)
        assert draws.uniform(ours) == numpys.random()


@pytest.mark.parametrize(
    ("module", "name", "space"),
    [(annealing, "anneal", SPACES["kernel"]), (slot_search, "walk", SPACES["lipschitz"] + 10 * SPACES["linear"])],
    ids=["anneal", "walk"],
)
def test_a_search_neither_seeds_nor_advances_numbas_generator(monkeypatch, module, name, space):
    search, after = getattr(module, name), []

    def between_draws(*arguments):
        """Numba has a generator for each thread, so the user's draws are made on the search's own."""
        users_seed(123)
        result = search(*arguments)
        after.append(users_draw())
        return result

    monkeypatch.setattr(module, name, between_draws)
    model, data = space @ Weights.subset(n1), study(0, 30, 90, 4)
    first, second = (model.solve(data, work=0.1, seed=7) for _ in range(2))
    assert set(after) == {np.random.RandomState(123).random()}
    assert first.weights.equals(second.weights)
