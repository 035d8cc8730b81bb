"""The package works wherever it is installed, and leaves the process as it found it."""

import os
import shutil
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace

import joblib
import psutil
import pytest
from studies import SPACES, compose

from ednm_dsl import Weights
from ednm_dsl.compilers.programs.solvers.clarabel import Clarabel
from ednm_dsl.spaces.support import cgroups, resources
from ednm_dsl.spaces.support.silence import silenced

ROOT = Path(__file__).parents[1]


def run_python(code, folder, **variables):
    environment = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA_")} | variables
    done = subprocess.run([sys.executable, "-c", code], cwd=folder, env=environment, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout


def test_no_module_evaluates_the_environment(tmp_path):
    code = """
import importlib, pkgutil, ednm_dsl
for module in pkgutil.walk_packages(ednm_dsl.__path__, "ednm_dsl."):
    print(importlib.import_module(module.name).__name__)
"""
    names = [*"ABCDEFGHIJKLMNOPQRSTUVWXYZ", "DEBUG", "SOLVER"]
    imported = run_python(code, tmp_path, **dict.fromkeys(names, "print('evaluated') or 1 / 0")).split()
    assert "ednm_dsl.compilers.programs.solvers.scip" in imported and "evaluated" not in imported


def test_an_install_with_nowhere_to_cache_solves(tmp_path):
    package = shutil.copytree(ROOT / "ednm_dsl", tmp_path / "ednm_dsl", ignore=shutil.ignore_patterns("__pycache__"))
    # Permissions do not stop root, but a file in the place of each folder does.
    for marker in list(package.rglob("__init__.py")):
        (marker.parent / "__pycache__").touch()
    (home := tmp_path / "home").touch()
    code = """
import numpy as np, ednm_dsl as e
from ednm_dsl.compilers.algorithms import scan
study = e.Study.from_arrays(np.random.default_rng(0).normal(size=(30, 2)), np.arange(30) < 10)
print(scan.__file__, (e.Space.lipschitz() @ e.Weights.subset(e.n1)).solve(study).status)
"""
    printed = run_python(code, tmp_path, HOME=str(home), XDG_CACHE_HOME=str(home))
    assert printed.startswith(str(package)) and printed.endswith(" optimal\n")


def overlap(context):
    """Two threads enter in turn, and leave in the same order."""
    steps = [threading.Event() for _ in range(3)]

    def first():
        with context():
            steps[0].set()
            assert steps[1].wait(60)
        steps[2].set()

    def second():
        assert steps[0].wait(60)
        with context():
            steps[1].set()
            assert steps[2].wait(60)

    with ThreadPoolExecutor(2) as pool:
        for job in [pool.submit(first), pool.submit(second)]:
            job.result()


def test_overlapping_threads_leave_the_warning_filters_alone():
    before = list(warnings.filters)
    overlap(silenced)
    assert warnings.filters == before


def test_strata_on_threads_silence_only_their_own_solvers(monkeypatch):
    run = Clarabel.run

    def noisy(*arguments):
        warnings.warn("from the solver", stacklevel=1)
        with ThreadPoolExecutor(1) as elsewhere:
            elsewhere.submit(warnings.warn, "from another thread").result()
        return run(*arguments)

    monkeypatch.setattr(Clarabel, "run", noisy)
    model = (SPACES["kernel"] + SPACES["lipschitz"]).within("site") @ Weights.probability()
    with pytest.warns(UserWarning) as heard, joblib.parallel_config("threading", n_jobs=2):
        model.solve(compose(1)[1])
        warnings.warn("afterwards", stacklevel=1)
    assert {str(warning.message) for warning in heard} == {"from another thread", "afterwards"}


def test_overlapping_threads_put_back_the_number_of_blas_threads(monkeypatch):
    blas = SimpleNamespace(threads=8)

    @contextmanager
    def limit(limits, user_api):
        before, blas.threads = blas.threads, limits
        yield
        blas.threads = before

    monkeypatch.setattr(resources, "_thread_pools", lambda: SimpleNamespace(limit=limit))
    overlap(resources.one_blas_thread)
    assert blas.threads == 8
    with resources.one_blas_thread():
        assert blas.threads == 1


@pytest.mark.parametrize(
    ("membership", "folder", "limit", "none", "statistic"),
    [
        ("0::/slurm/job/step/task", "", "memory.max", "max", "anon"),
        ("5:cpu:/other\n4:memory:/slurm/job/step/task\n0::/", "memory", "memory.limit_in_bytes", 2**63, "total_rss"),
    ],
    ids=["v2", "v1"],
)
def test_a_limit_on_an_enclosing_cgroup_counts(tmp_path, monkeypatch, membership, folder, limit, none, statistic):
    for group, size in {
        "slurm/job": 50 * 10**9,
        "slurm/job/step": 60 * 10**9,
        "slurm/job/step/task": none,
        "other": 1,
    }.items():
        (tmp_path / folder / group).mkdir(parents=True)
        (tmp_path / folder / group / limit).write_text(f"{size}\n")
    (tmp_path / folder / "slurm/job/memory.stat").write_text(f"file {10**10}\n{statistic} {30 * 10**9}\n")
    (tmp_path / "cgroup").write_text(membership)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=1e12))
    monkeypatch.setattr(cgroups, "_MOUNT", tmp_path)
    monkeypatch.setattr(cgroups, "_MEMBERSHIP", tmp_path / "cgroup")
    assert resources.available_memory() == 20e9
    (tmp_path / "cgroup").unlink()
    assert resources.available_memory() == 1e12
