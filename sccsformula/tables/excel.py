"""A table as an Excel workbook."""

from __future__ import annotations

import io
import re
from typing import Any

from sccsformula.tables.model import PaperTable, Row, clean

_FIGURE = re.compile(r"-?(?:0|[1-9][0-9]{0,2}(?:,?[0-9]{3}){0,3})(?:\.([0-9]+))?")


def workbook_bytes(table: PaperTable) -> bytes:
    from openpyxl import Workbook
    from openpyxl.styles import Alignment, Border, Font, Side

    book = Workbook()
    sheet, rule = book.active, Side(style="thin")
    sheet.title, sheet.sheet_view.showGridLines = "Table", False
    _put_text(sheet.cell(1, 1), table.title).font = Font(bold=True)
    rows = [Row(table.header), *table.rows]
    for number, row in enumerate(rows):
        for k, text in enumerate(table.cells(row)):
            cell, is_figure = _put_text(sheet.cell(number + 2, k + 1), text), k >= table.text_columns
            if number and is_figure and (figure := _FIGURE.fullmatch(text)):
                cell.value = float(text.replace(",", ""))
                cell.number_format = f"#,##0.{'0' * len(figure[1])}" if figure[1] else "#,##0"
            cell.font = Font(bold=row.is_heading or number == 0)
            cell.alignment = Alignment("right" if is_figure else "left", indent=0 if k else row.indent)
            below = rule if number in (0, len(rows) - 1) else None
            cell.border = Border(top=None if number else rule, bottom=below)
            column = sheet.column_dimensions[cell.column_letter]
            column.width = max(column.width, min(70, len(text) + 4))
    for number, remark in enumerate(table.remarks, len(rows) + 2):
        _put_text(sheet.cell(number, 1), remark).font = Font(size=9)
    book.save(content := io.BytesIO())
    return content.getvalue()


def _put_text(cell: Any, text: str) -> Any:
    """As text, whatever it starts with, and even after it is edited."""
    if text:
        cell.value = clean(text)
        cell.data_type, cell.number_format = "s", "@"
    return cell
