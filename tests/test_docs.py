"""Every code block of the manual runs and prints what the manual says; so does every notebook."""

import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import nbclient
import nbformat
import pytest
from pictures import BLOCK, pictures_of

import ednm_dsl

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
NUMBER = re.compile(r"(-?\b\d+(?:,\d{3})*(?:\.\d+)?(?:e[-+]\d+)?)")
#: What follows the status in a summary: the gap, which is rounding error, and the method that happened to finish.
STATUS_DETAILS = re.compile(r"^(Status +\w+):.*(\n .*)*", re.MULTILINE)
matplotlib.use("agg")


@pytest.fixture
def environment(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    yield
    plt.close("all")


def run_shell(code):
    if code.startswith("pip install"):  # The real installation is `make wheel`.
        extras = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]
        assert set(re.fullmatch(r'pip install "\.\[(.*)\]"\n', code)[1].split(",")) <= extras.keys()
        return ""
    dry_make = f'make() {{ command make --dry-run -C "{ROOT}" "$@"; }}\n'
    return subprocess.run(["bash", "-ec", dry_make + code], check=True, capture_output=True, encoding="utf-8").stdout


def words_and_numbers(output):
    pieces = NUMBER.split(STATUS_DETAILS.sub(r"\1", output))
    return [piece.split() for piece in pieces[::2]], [float(piece.replace(",", "")) for piece in pieces[1::2]]


def assert_close(shown, printed):
    """For an `output` block. A tuned model's search can end on slightly other figures on another processor."""
    shown_words, shown_numbers = words_and_numbers(shown)
    words, numbers = words_and_numbers(printed)
    assert shown_words == words
    assert shown_numbers == pytest.approx(numbers, rel=0.1, abs=0.02)


def anchors_of(page):
    headings = re.findall(r"^#+ (.*)$", BLOCK.sub("", page.read_text(encoding="utf-8")), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_a_page(page, environment, capsys):
    text, names, printed = page.read_text(encoding="utf-8"), {}, None
    for language, code in BLOCK.findall(text):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
            printed = capsys.readouterr().out
        elif language == "sh":
            printed = run_shell(code)
        elif language == "output":
            assert_close(code, printed)
        else:
            assert (language, code) == ("text", printed)
    for picture in pictures_of(text):
        assert Path(picture).exists(), "The page shows a picture that its code does not save."
    for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", BLOCK.sub("", text)):
        linked = page.parent / path if path else page
        assert linked.exists()
        assert not anchor or anchor in anchors_of(linked)


def test_an_output_block_may_differ_only_in_its_last_digits():
    shown = "Difference  1,780 (re75)\nStatus     optimal: gap 0.0e+00, by dual Newton\n"
    assert_close(shown, "Difference 1,776 (re75)\nStatus     optimal: gap 1.8e-12, by\n           working set\n")
    for right, wrong in (("1,780", "1,280"), ("1,780", "-1,780"), ("re75", "re74"), ("optimal", "feasible")):
        with pytest.raises(AssertionError):
            assert_close(shown, shown.replace(right, wrong))


def test_the_reference_covers_every_public_name():
    text = "".join(page.read_text(encoding="utf-8") for page in ROOT.glob("docs/reference/*.md"))
    public = {*ednm_dsl.__all__, *(f"datasets.{name}" for name in ednm_dsl.datasets.__all__)}
    # The two symbols have no docstring of their own, so the page on weights describes them.
    assert set(re.findall(r"^::: ednm_dsl\.(\S+)$", text, re.MULTILINE)) == public - {"datasets", "n0", "n1"}


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook(path, environment, monkeypatch):
    monkeypatch.setenv("EDNM_REPLICATES", "1")
    notebook = nbformat.read(path, as_version=4)
    assert any(cell.get("outputs") for cell in notebook.cells)
    nbclient.NotebookClient(notebook, timeout=200, resources={"metadata": {"path": path.parent}}).execute()
