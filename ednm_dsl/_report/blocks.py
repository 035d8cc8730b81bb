"""What a page is made of. All their text is plain, and the template escapes it."""

from __future__ import annotations

import base64
import io
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, TypeAlias

import pandas as pd

from ednm_dsl._reporting.axes import off_screen
from ednm_dsl.spaces.support.silence import silenced


@dataclass(frozen=True)
class Text:
    text: str
    #: "", or "lead", "note" or "code".
    style: str = ""
    kind: ClassVar[str] = "text"


@dataclass(frozen=True)
class Heading:
    text: str
    kind: ClassVar[str] = "heading"


@dataclass(frozen=True)
class Items:
    items: Sequence[str]
    kind: ClassVar[str] = "items"


@dataclass(frozen=True)
class Facts:
    """Each is a name and a sentence."""

    facts: Sequence[tuple[str, str]]
    kind: ClassVar[str] = "facts"


@dataclass(frozen=True)
class Table:
    caption: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    kind: ClassVar[str] = "table"

    @staticmethod
    def of(caption: str, frame: pd.DataFrame) -> Table:
        """Its index is the first column."""
        rows = [[_label(name), *map(str, cells)] for name, cells in zip(frame.index, frame.to_numpy(), strict=True)]
        return Table(caption, [str(frame.index.name or ""), *map(str, frame.columns)], rows)


def _label(name: object) -> str:
    return "(missing)" if pd.isna(name) is True else str(name)


@dataclass(frozen=True)
class Figure:
    caption: str
    #: As an image, an SVG can run no script, and its names cannot clash with the page's.
    source: str
    kind: ClassVar[str] = "figure"

    @staticmethod
    def of(caption: str, draw: Callable[[], Any]) -> Figure:
        """`draw` returns the axes."""
        with off_screen():
            figure = draw().figure
        import matplotlib

        # Text stays text, so the browser's fonts can show any alphabet. The salt makes the file the same each time.
        with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "ednm"}), silenced():
            figure.savefig(picture := io.BytesIO(), format="svg", metadata={"Date": None, "Creator": None})
        return Figure(caption, "data:image/svg+xml;base64," + base64.b64encode(picture.getvalue()).decode())


Block: TypeAlias = Text | Heading | Items | Facts | Table | Figure


@dataclass(frozen=True)
class Section:
    title: str
    blocks: list[Block] = field(default_factory=list)


def in_words(names: Iterable[object]) -> str:
    *others, last = map(str, names)
    return f"{', '.join(others)} and {last}" if others else last


def capitalised(text: str) -> str:
    return text[:1].upper() + text[1:]
