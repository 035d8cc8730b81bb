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
from sklearn.utils.parallel import Parallel, delayed
from studies import SPACES, compose

from ednm_dsl import Weights
from ednm_dsl.compilers.programs.solvers.clarabel import Clarabel
from ednm_dsl.spaces.support import cgroups, compiling, resources
from ednm_dsl.spaces.support.silence import silenced

ROOT = Path(__file__).parents[1]


def run_python(code, folder, **variables):
    environment = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA_")} | variables
    done = subprocess.run([sys.executable, "-c", code], cwd=folder, env=environment, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout


def test_the_package_loads_under_typeguards_import_hook(tmp_path):
    code = """
import typeguard
typeguard.install_import_hook("ednm_dsl.spaces.support.arguments")
from ednm_dsl import Space
print(Space.linear())
"""
    assert run_python(code, tmp_path) == "Space.linear()\n"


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
from ednm_dsl.compilers.algorithms.flows import scan
study = e.Study.from_arrays(np.random.default_rng(0).normal(size=(30, 2)), np.arange(30) < 10)
print(scan.__file__, (e.Space.lipschitz() @ e.Weights.subset(e.n1)).solve(study).status)
"""
    printed = run_python(code, tmp_path, HOME=str(home), XDG_CACHE_HOME=str(home))
    assert printed.startswith(str(package)) and printed.endswith(" optimal\n")


def run_compiled(folder, answer, most_bytes):
    """Compile a function in a process whose files cannot grow beyond a size, and give what it returns."""
    # Importing the whole package would take most of the time.
    source = f"""
import runpy
compiled = runpy.run_path({compiling.__file__!r})["compiled"]
@compiled()
def answer(x):
    return x + {answer}
"""
    module = folder / "module.py"
    if not module.exists() or module.read_text() != source:
        module.write_text(source)
    code = f"""
import resource, module
resource.setrlimit(resource.RLIMIT_FSIZE, ({most_bytes}, {most_bytes}))
print(module.answer(0), len(module.answer.stats.cache_hits))
"""
    value, hits = run_python(code, folder, PYTHONDONTWRITEBYTECODE="1").split()
    return SimpleNamespace(value=int(value), was_cached=hits == "1")


def test_a_full_disk_costs_only_the_cache(tmp_path):
    pytest.importorskip("resource")
    assert run_compiled(tmp_path, 1, most_bytes=0).value == 1
    assert not run_compiled(tmp_path, 1, most_bytes=10**9).was_cached
    assert run_compiled(tmp_path, 1, most_bytes=0).was_cached
    # A new release finds room for the cache's index, but not to replace the old code.
    assert run_compiled(tmp_path, 22, most_bytes=3000).value == 22
    assert run_compiled(tmp_path, 22, most_bytes=10**9).value == 22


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


def test_scikit_learn_can_copy_the_filters_of_a_silenced_thread():
    def job():
        with warnings.catch_warnings(record=True) as heard:
            warnings.warn("from a worker", stacklevel=1)
        return len(heard)

    with warnings.catch_warnings(action="always"), silenced(), ThreadPoolExecutor(1) as elsewhere:
        assert elsewhere.submit(Parallel(), [delayed(job)()]).result() == [1]


def test_a_copy_of_the_filters_keeps_no_trace_of_the_silence():
    before, copying = list(warnings.filters), warnings.catch_warnings()
    with silenced():
        copying.__enter__()
    during = list(warnings.filters)
    copying.__exit__()
    assert during == warnings.filters == before


@pytest.fixture
def blas(monkeypatch):
    """A BLAS of 8 threads. As in threadpoolctl 3.5, any thread may limit it, and puts back the number that it found."""
    blas = SimpleNamespace(threads=8)

    @contextmanager
    def limit(limits):
        before, blas.threads = blas.threads, limits
        yield
        blas.threads = before

    blas.limit = limit
    monkeypatch.setattr(resources, "_blas_pools", lambda: blas)
    return blas


def test_blas_stays_limited_until_the_last_thread_leaves(blas):
    before_leaving = []

    @contextmanager
    def watched():
        with resources.one_blas_thread():
            yield
            before_leaving.append(blas.threads)

    overlap(watched)
    assert (before_leaving, blas.threads) == ([1, 1], 8)


def test_blas_is_put_back_around_a_librarys_own_limits(blas):
    @contextmanager
    def nested():
        with resources.one_blas_thread(), resources.one_blas_thread(), blas.limit(1):
            yield

    overlap(nested)
    assert blas.threads == 8
    with pytest.raises(ZeroDivisionError), resources.one_blas_thread():
        raise ZeroDivisionError
    assert blas.threads == 8


def test_overlapping_threads_put_back_the_real_thread_pools(tmp_path):
    code = """
import scipy.linalg, sklearn.ensemble, threadpoolctl
from test_surroundings import overlap, resources
threadpoolctl.threadpool_limits(3)
with threadpoolctl.threadpool_limits(None):  # Leaving a limit lets other threads set one.
    pass
before = threadpoolctl.threadpool_info()
overlap(resources.one_blas_thread)
print(threadpoolctl.threadpool_info() == before)
"""
    assert run_python(code, tmp_path, PYTHONPATH=os.pathsep.join(sys.path)) == "True\n"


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
