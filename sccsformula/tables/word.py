"""A table in a Word document."""

from __future__ import annotations

import io
from typing import Any

from sccsformula.tables.model import PaperTable, Row, clean


def new_document() -> Any:
    import docx
    from docx.shared import Inches, Pt

    document = docx.Document()
    document.core_properties.author = document.core_properties.comments = ""
    font = document.styles["Normal"].font
    font.name, font.size = "Times New Roman", Pt(11)
    document.sections[0].left_margin = document.sections[0].right_margin = Inches(1)
    return document


def add_table(document: Any, table: PaperTable) -> None:
    from docx.shared import Pt

    if table.title:
        title = document.add_paragraph()
        _write(title, table.title, size=10.5, bold=True, keep=True)
        title.paragraph_format.space_before = Pt(12)
    if table.header:
        _add_grid(document, table)
    for remark in table.remarks:
        _write(document.add_paragraph(), remark, size=8.5)
    # Word would join two tables that nothing stands between.
    document.add_paragraph()


def _add_grid(document: Any, table: PaperTable) -> None:
    from docx.enum.text import WD_ALIGN_PARAGRAPH
    from docx.oxml import OxmlElement
    from docx.shared import Pt

    rows = [Row(table.header), *table.rows]
    grid, section = document.add_table(0, len(table.header)), document.sections[-1]
    texts = zip(*(table.cells(row) for row in table.rows if not row.is_heading), strict=True)
    lengths = [min(45, 3 + max(8, *map(len, column))) for column in texts] or [1] * len(table.header)
    room = section.page_width - section.left_margin - section.right_margin
    for column, length in zip(grid.columns, lengths, strict=True):
        column.width = room * length // sum(lengths)
    for number, row in enumerate(rows):
        line = grid.add_row()
        cells = [line.cells[0].merge(line.cells[-1])] if row.is_heading else line.cells
        is_bold = row.is_heading or number == 0
        for k, (cell, text) in enumerate(zip(cells, table.cells(row), strict=False)):
            paragraph = cell.paragraphs[0]
            _write(paragraph, text, size=9.5, bold=is_bold, keep=is_bold)
            if k >= table.text_columns:
                paragraph.alignment = WD_ALIGN_PARAGRAPH.RIGHT
            elif k == 0:
                paragraph.paragraph_format.left_indent = Pt(10 * row.indent)
            if number in (0, len(rows) - 1):
                _rule(cell, ("top", "bottom") if number == 0 else ("bottom",))
        if number == 0:
            line._tr.get_or_add_trPr().append(OxmlElement("w:tblHeader"))


def _write(paragraph: Any, text: str, size: float, bold: bool = False, keep: bool = False) -> None:
    from docx.shared import Pt

    run = paragraph.add_run(clean(text))
    run.bold, run.font.size = bold, Pt(size)
    layout = paragraph.paragraph_format
    layout.space_before = layout.space_after = Pt(1.5)
    layout.line_spacing, layout.keep_with_next = 1, keep


def _rule(cell: Any, sides: tuple[str, ...]) -> None:
    from docx.oxml import OxmlElement
    from docx.oxml.ns import qn

    borders = OxmlElement("w:tcBorders")
    for side in sides:
        borders.append(OxmlElement(f"w:{side}", {qn("w:val"): "single", qn("w:sz"): "6"}))
    cell._tc.get_or_add_tcPr().append(borders)


def document_bytes(document: Any) -> bytes:
    content = io.BytesIO()
    document.save(content)
    return content.getvalue()


def word_bytes(table: PaperTable) -> bytes:
    add_table(document := new_document(), table)
    return document_bytes(document)
