"""Excel workbooks as cells of text, so that they are laid out and typed as a CSV file is."""

from __future__ import annotations

import io
import warnings
import zipfile
from collections.abc import Callable, Iterable
from itertools import islice
from typing import Any

import numpy as np

from sccsformula.data.io import layout
from sccsformula.data.io.cells import cell_text
from sccsformula.data.io.decoding import check_memory
from sccsformula.data.io.options import ReadOptions, choose
from sccsformula.data.io.source import Source
from sccsformula.errors import DataError
from sccsformula.messages import Message, Safe

SheetCells = list[list[str]]


def read_xlsx(data: bytes, options: ReadOptions) -> Source:
    import openpyxl

    archive = zipfile.ZipFile(io.BytesIO(data))
    check_memory(sum(member.file_size for member in archive.infolist()), 15)
    sheets = (archive.read(name) for name in archive.namelist() if name.startswith("xl/worksheets/"))
    merged = any(b"mergeCell " in xml for xml in sheets)  # The quick read-only mode cannot see these.

    def load(data_only: bool) -> Any:
        return openpyxl.load_workbook(io.BytesIO(data), read_only=not merged, data_only=data_only)

    with warnings.catch_warnings(action="ignore", category=UserWarning):  # About styles and extensions.
        book = load(data_only=False)
        visible = {sheet.title: sheet.sheet_state == "visible" for sheet in book.worksheets}
        name = _pick(visible, lambda name: _xlsx_head(book[name]), options)
        rows = _xlsx_rows(book[name], lambda: load(data_only=True)[name])
    for area in book[name].merged_cells.ranges if merged else ():
        _fill_down(rows, area.min_row - 1, area.max_row, area.min_col - 1)
    return _source(rows, name, len(visible), options)


def read_xls(data: bytes, options: ReadOptions) -> Source:
    import xlrd

    if "EncryptedPackage".encode("utf-16-le") in data:
        raise DataError(Message("protected-file", "It is protected by a password. Save a copy without one."))
    book = xlrd.open_workbook(
        file_contents=data, logfile=io.StringIO(), formatting_info=True, encoding_override=options.encoding
    )

    def rows_of(name: str) -> Iterable[list[str]]:
        return ([_xls_text(cell, book.datemode) for cell in row] for row in book[name].get_rows())

    name = _pick({sheet.name: not sheet.visibility for sheet in book.sheets()}, rows_of, options)
    rows = list(rows_of(name))
    for top, bottom, left, _ in book[name].merged_cells:
        _fill_down(rows, top, bottom, left)
    return _source(rows, name, book.nsheets, options)


def _pick(
    visible: dict[str, bool], rows_of: Callable[[str], Iterable[list[str]]], options: ReadOptions
) -> str:
    names = list(visible)
    if len(names) == 1 or options.sheet is not None:
        return choose(names, names, options.sheet, "sheet")
    tables = [
        name for name in names if visible[name] and _holds_data(islice(rows_of(name), layout.HEAD_ROWS))
    ]
    return choose(names, tables or names, None, "sheet")


def _holds_data(rows: Iterable[list[str]]) -> bool:
    """A sheet of notes or a code book has no two rows with both several cells and a number or date."""
    return sum(layout.words(row) < len(layout.filled(row)) > 1 for row in rows) > 1


def _cells(sheet: Any) -> Iterable[Any]:
    if hasattr(sheet, "reset_dimensions"):  # Some programs record too small an extent.
        sheet.reset_dimensions()
    return sheet.iter_rows()


def _xlsx_head(sheet: Any) -> Iterable[list[str]]:
    return ([cell_text(cell.value) for cell in row] for row in _cells(sheet))


def _xlsx_rows(sheet: Any, results: Callable[[], Any]) -> SheetCells:
    """The cells, with each formula replaced by the result that was saved with it."""
    rows: SheetCells = []
    formulas: set[tuple[int, int]] = set()
    for i, row in enumerate(_cells(sheet)):
        rows.append([cell_text(cell.value) for cell in row])
        formulas.update((i, j) for j, cell in enumerate(row) if cell.data_type == "f")
    for i, row in enumerate(_cells(results()) if formulas else ()):
        for j, cell in enumerate(row):
            if (i, j) in formulas:
                rows[i][j] = _result(cell, rows[i][j])
    return rows


def _result(cell: Any, formula: str) -> str:
    """A formula that was never calculated stays as it is written: it must not pass for an empty cell."""
    return formula if cell.value is None and cell.data_type == "n" else cell_text(cell.value)


def _xls_text(cell: Any, datemode: int) -> str:
    import xlrd

    if cell.ctype == xlrd.XL_CELL_DATE:
        return cell_text(xlrd.xldate_as_datetime(cell.value, datemode))
    if cell.ctype == xlrd.XL_CELL_ERROR:
        return xlrd.error_text_from_code[cell.value]
    return cell_text(bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value)


def _fill_down(rows: SheetCells, top: int, bottom: int, column: int) -> None:
    """A cell merged over several rows of the table holds for each of them."""
    value = rows[top][column] if top < len(rows) and column < len(rows[top]) else ""
    for row in rows[top + 1 : bottom]:
        if layout.filled(row) and column < len(row):
            row[column] = value


def _source(rows: SheetCells, name: str, sheets: int, options: ReadOptions) -> Source:
    head = rows[: layout.HEAD_ROWS + (options.header or 0)]
    position = layout.find_header(head, range(1, len(head) + 1), options.header, "row")
    chosen = Message("table-chosen", "Read sheet '{name}' of {n}.", name=Safe(name), n=Safe(sheets))
    notes = [chosen] if sheets > 1 else []
    notes += layout.title_notes(rows[:position], "row")
    width = max(map(len, rows))
    check_memory(width * len(rows), 30)
    header = rows[position] + [""] * (width - len(rows[position]))
    body = layout.grid(rows[position + 1 :], width)
    return layout.tidy(header, body, np.arange(len(body)) + position + 2, "row", notes)
