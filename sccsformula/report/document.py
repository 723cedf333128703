"""A report as plain blocks, which one writer sets as a web page and another as a Word file."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Literal

from sccsformula.plots.canvas import Image
from sccsformula.report.flow import FlowStep
from sccsformula.tables.model import PaperTable


@dataclass(frozen=True)
class SectionHeading:
    text: str
    # 1 for a section, which the contents list.
    level: int = 1


@dataclass(frozen=True)
class Paragraph:
    text: str
    style: Literal["plain", "small", "notice", "warning"] = "plain"
    # Words in bold that open it.
    lead: str = ""


@dataclass(frozen=True)
class Figure:
    image: Image
    title: str
    number: str = ""

    @property
    def caption(self) -> str:
        return f"Figure {self.number}. {self.title}"


@dataclass(frozen=True)
class Code:
    text: str
    # Whether it is a study or a formula, and not the text that a result prints.
    is_highlighted: bool = True

    def tokens(self) -> Iterator[tuple[str, str]]:
        """Each run of the text with its colour, or with none."""
        from pygments import token

        from sccsformula.editor.lexer import StudyLexer

        colours = {
            token.Comment: "566070",
            token.Keyword: "7A2E8E",
            token.Name.Function: "1F5F99",
            token.String: "1B6B3A",
            token.Number: "0B6B73",
        }
        if not self.is_highlighted:
            yield "", self.text
            return
        for _, kind, text in StudyLexer().get_tokens_unprocessed(self.text):
            yield next((colour for parent, colour in colours.items() if kind in parent), ""), text


@dataclass(frozen=True)
class Flow:
    steps: Sequence[FlowStep]


Block = SectionHeading | Paragraph | Figure | Code | Flow | PaperTable


@dataclass(frozen=True)
class Document:
    title: str
    # What stands under the title.
    opening: Sequence[Block]
    main: Sequence[Block]
    appendix: Sequence[Block]
    # Whether the data were invented, which every page must say.
    is_dummy: bool = False

    @property
    def figures(self) -> list[Figure]:
        return [block for block in (*self.main, *self.appendix) if isinstance(block, Figure)]


def numbered(blocks: Sequence[Block], prefix: str = "") -> list[Block]:
    """Figures, and tables that have a title, are numbered in their order."""
    counts, found = Counter[type](), []
    for block in blocks:
        if isinstance(block, Figure | PaperTable) and block.title:
            counts[type(block)] += 1
            number = f"{prefix}{counts[type(block)]}"
            if isinstance(block, Figure):
                block = replace(block, number=number)
            else:
                block = replace(block, title=f"Table {number}. {block.title}")
        found.append(block)
    return found
