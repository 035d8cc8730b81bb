"""Text that reads well in a terminal, and stays text in a notebook."""

from __future__ import annotations

import textwrap


def paragraph(text: str, first: int, rest: int) -> str:
    return textwrap.fill(text, 100, initial_indent=" " * first, subsequent_indent=" " * rest)


def markdown_text(text: str) -> str:
    """`text` with no markup or mathematics left in it, whatever a column is called."""
    escaped = "".join(f"&#{ord(c)};" if c in "&<>\\`*_[]|~#" else c for c in " ".join(text.split()))
    # MathJax looks for dollars after entities are decoded, but never across elements.
    return escaped.replace("$", "<span>&#36;</span>")


class Explanation(str):
    """A string that shows itself unquoted at a prompt, and typeset in Jupyter."""

    _markdown: str

    def __new__(cls, text: str, markdown: str = "") -> Explanation:
        explanation = super().__new__(cls, text)
        explanation._markdown = markdown
        return explanation

    def __repr__(self) -> str:
        return str(self)

    def _repr_markdown_(self) -> str:
        return self._markdown
