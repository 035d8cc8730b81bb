"""Every code block of the manual runs and prints what the manual says; so does every notebook."""

import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import matplotlib
import nbclient
import nbformat
import pytest

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
matplotlib.use("agg")


@pytest.fixture
def environment(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")


def run_shell(code):
    if code.startswith("pip install"):  # The real installation is `make wheel`.
        extras = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]
        assert set(re.fullmatch(r'pip install "\.\[(.*)\]"\n', code)[1].split(",")) <= extras.keys()
    else:
        dry_make = f'make() {{ command make --dry-run -C "{ROOT}" "$@"; }}\n'
        subprocess.run(["bash", "-ec", dry_make + code], check=True, capture_output=True)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page(page, environment, capsys):
    text, names, printed = page.read_text(encoding="utf-8"), {}, None
    for language, code in re.findall(r"^```(\w*)\n(.*?)^```$", text, re.DOTALL | re.MULTILINE):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
            printed = capsys.readouterr().out
        elif language == "sh":
            run_shell(code)
        else:
            assert (language, code) == ("text", printed)
    for link in re.findall(r"\]\(([^)#]+)", text):
        assert (page.parent / link).exists()


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook(path, environment, monkeypatch):
    monkeypatch.setenv("EDNM_REPLICATES", "1")
    notebook = nbformat.read(path, as_version=4)
    assert any(cell.get("outputs") for cell in notebook.cells)
    nbclient.NotebookClient(notebook, timeout=200, resources={"metadata": {"path": path.parent}}).execute()
