"""Strata on a cluster, progress, interruption, and jobs that do not fit."""

import sys

import joblib
import numpy as np
import pytest
from pytest import approx
from studies import arrays, study

from ednm_dsl import Kernel, SolverError, Space, Study, Weights, n1
from ednm_dsl.compilers.engines.quadratic import working_set
from ednm_dsl.compilers.search import strata
from ednm_dsl.spaces.support import resources

KERNEL, FREE = Space.kernel(Kernel.gaussian()), Weights.probability()


def stratified():
    X, T = arrays(0, 40, 200)
    return Study(Study.from_arrays(X, T).X.assign(T=T, site=np.arange(240) % 4), "T", ["x0", "x1"])


def test_strata_run_on_a_dask_cluster_unchanged():
    from distributed import Client, LocalCluster, get_task_stream

    data, model = stratified(), KERNEL.within("site") @ FREE
    options = {"host": "127.0.0.1", "dashboard_address": None, "n_workers": 2, "threads_per_worker": 1}
    with (
        LocalCluster(**options) as cluster,
        Client(cluster),
        get_task_stream() as tasks,
        joblib.parallel_config("dask"),
    ):
        match = model.solve(data)
    assert any("_solve_one" in str(task["key"]) for task in tasks.data)
    assert match.status == "optimal"
    assert match.weights.tolist() == approx(model.solve(data).weights.tolist(), abs=1e-9)


def interrupt_once(monkeypatch, owner, name, at_call):
    original, calls = getattr(owner, name), []

    def interrupted(*arguments):
        calls.append(None)
        if len(calls) == at_call:
            raise KeyboardInterrupt
        return original(*arguments)

    monkeypatch.setattr(owner, name, interrupted)


@pytest.mark.parametrize("model", [KERNEL @ FREE, KERNEL @ Weights.subset(n1), KERNEL.within("site") @ FREE], ids=repr)
def test_ctrl_c_gives_back_the_best_weights_so_far(monkeypatch, model):
    data = stratified()
    interrupt_once(monkeypatch, working_set.WorkingSet, "improve", 1)
    match = model.solve(data)
    assert match.status == "feasible"
    assert match.error == approx(model.error(data, match.weights))


def test_ctrl_c_between_strata(monkeypatch):
    interrupt_once(monkeypatch, strata, "_solve_one", 2)
    assert (KERNEL.within("site") @ FREE).solve(stratified()).status == "feasible"


def test_a_time_limit_gives_valid_weights_from_an_engine():
    match = (KERNEL @ FREE).solve(study(1, 200, 2000, 8), time_limit=1e-6)
    assert match.status == "feasible" and match.weights.sum() == approx(2)


def test_progress_shows_the_gap_and_is_silent_when_not_interactive(capsys, monkeypatch):
    monkeypatch.setattr("ednm_dsl.compilers.search.progress._QUIET_SECONDS", 0)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    (KERNEL @ FREE).solve(study(0))
    assert capsys.readouterr() == ("", "")
    (KERNEL @ FREE).solve(study(0), progress=True)
    assert "gap" in capsys.readouterr().err


@pytest.mark.parametrize("space", [KERNEL, Space.lipschitz()], ids=repr)
def test_a_program_too_large_for_memory_is_refused_before_it_is_built(space, monkeypatch):
    monkeypatch.setattr(resources, "available_memory", lambda: 64e9)
    program = (space @ FREE).compile(study(0, 5000, 300_000))
    with pytest.raises(SolverError, match=r'5,000 treated and 300,000 controls needs about .* GB.*solver="auto"'):
        program.solve("CLARABEL")
