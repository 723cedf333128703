"""The writer for each ending of a file's name."""

from __future__ import annotations

from collections.abc import Callable

from sccsformula.tables.excel import workbook_bytes
from sccsformula.tables.markup import latex_bytes, markdown_bytes
from sccsformula.tables.model import PaperTable
from sccsformula.tables.web import page_bytes
from sccsformula.tables.word import word_bytes

# CSV is for programs, so it is written from a result's frame, with every digit.
WRITERS: dict[str, Callable[[PaperTable], bytes]] = {
    ".docx": word_bytes,
    ".xlsx": workbook_bytes,
    ".tex": latex_bytes,
    ".md": markdown_bytes,
    ".html": page_bytes,
}
