"""The package works wherever it is installed, and leaves the process as it found it."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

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
