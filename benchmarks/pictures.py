"""Redraw docs/images. Each picture is the file that a page's own code saves, so the two cannot drift apart."""

import re
import runpy
import shutil
import tempfile
from contextlib import chdir
from pathlib import Path

import matplotlib

DOCS = Path(__file__).resolve().parent.parent / "docs"
#: A fenced block: its label, and its text.
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```$", re.DOTALL | re.MULTILINE)


def pictures_of(text):
    """The names of the files in docs/images that a page shows."""
    return re.findall(r"\]\([^)]*images/([^)]+)\)", text)


def redraw(text):
    code = "\n".join(block for language, block in BLOCK.findall(text) if language == "python")
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        Path("page.py").write_text(code, encoding="utf-8")
        runpy.run_path("page.py")
        for name in pictures_of(text):
            shutil.copyfile(name, DOCS / "images" / name)


def main():
    matplotlib.use("agg")
    matplotlib.rcParams["savefig.dpi"] = 110
    for page in sorted(DOCS.rglob("*.md")):
        text = page.read_text(encoding="utf-8")
        if pictures_of(text):
            redraw(text)


if __name__ == "__main__":
    main()
