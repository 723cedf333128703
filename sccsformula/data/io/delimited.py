"""CSV and its kin as cells of text: the separator, the header and the cells."""

from __future__ import annotations

import csv
import io
import re
from array import array
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from sccsformula.data.io import layout
from sccsformula.data.io.decoding import UNKNOWN, as_utf8
from sccsformula.data.io.options import ReadOptions
from sccsformula.data.io.source import QUOTED, Source
from sccsformula.errors import DataError
from sccsformula.messages import Aside, Message, Safe, counted

_SEPARATORS = "\t;,|"
_BATCH = 2_000
_END = "\0"


class TextRow(NamedTuple):
    first_line: int
    last_line: int
    cells: list[str]


class Dialect(NamedTuple):
    separator: str
    header: TextRow
    width: int  # The number of cells in a row of data.
    notes: list[Message]


def text_rows(data: bytes, separator: str) -> Iterator[TextRow]:
    text = io.TextIOWrapper(io.BytesIO(data), encoding="utf-8", newline="\n")
    reader = csv.reader(
        map(str.strip, text) if separator == " " else text, delimiter=separator, skipinitialspace=True
    )
    line = 0
    try:
        for cells in reader:
            yield TextRow(line + 1, reader.line_num, cells)
            line = reader.line_num
    except csv.Error:
        raise DataError(
            Message(
                "unclosed-quote",
                "A cell in line {line} runs on and on. Is a closing quotation mark missing?",
                line=line + 1,
            )
        ) from None


def find_dialect(data: bytes, options: ReadOptions) -> Dialect:
    declared = re.match(rb'"?sep=([\t -~])"?[,;\t]*\n', data)
    length = layout.HEAD_ROWS + (options.header or 0)
    separator = options.separator or (
        declared[1].decode() if declared else _likeliest_separator(data, length)
    )
    head = list(islice(text_rows(data, separator), 1 if declared else 0, length))
    rows = [row.cells for row in head]
    position = layout.find_header(rows, [row.first_line for row in head], options.header, "line")
    header = head[position]
    width = _usual_width(rows[position + 1 :]) or len(header.cells)
    if width == len(header.cells) + 1 and _has_row_names(data, head[position + 1 :]):
        header = header._replace(cells=["", *header.cells])
    return Dialect(separator, header, width, layout.title_notes(rows[:position], "line"))


def _likeliest_separator(data: bytes, length: int) -> str:
    """The one that gives a header of several words above rows of as many cells."""
    scores = {mark: _score(data, mark, length) for mark in _SEPARATORS if mark.encode() in data[:1_000_000]}
    best = max(scores, key=scores.__getitem__, default=",")
    if scores.get(best, (0, 0))[1] > 0.5:
        return best
    return " " if _score(data, " ", length)[:2] > max(scores.get(best, (0, 0))[:2], (True, 0.5)) else best


def _score(data: bytes, separator: str, length: int) -> tuple[bool, float, int]:
    try:
        rows = [r.cells for r in islice(text_rows(data, separator), length) if layout.filled(r.cells)]
    except DataError:
        return False, 0.0, 0
    if not rows:
        return False, 0.0, 0
    header, *body = rows[layout.likeliest_header(rows) :]
    alike = sum(len(row) > 1 and abs(len(row) - len(header)) <= 1 for row in body)
    share = round(alike / len(body), 1) if body else 0.0
    return layout.words(header) > 1 and (share > 0 or not body), share, len(header)


def _usual_width(rows: list[list[str]]) -> int:
    widths = Counter(len(row) for row in rows if len(layout.filled(row)) > 1)
    return max(widths, key=widths.__getitem__, default=0)


def _has_row_names(data: bytes, body: list[TextRow]) -> bool:
    """R's write.table starts each row with its quoted number, and gives that column no header."""
    names = [row.cells[0] for row in body if row.cells]
    first = next(islice(io.BytesIO(data), body[0].first_line - 1, None))
    return first.startswith(b'"') and all(map(str.isdecimal, names)) and len(set(names)) == len(names)


def read_delimited(raw: bytes, options: ReadOptions) -> Source:
    data, notes, doubt = as_utf8(raw, options.encoding)
    if re.match(rb'\s*(<\?xml|<!doctype|<html|<table|\[\s*\{|\{\s*"|%PDF)', data, re.IGNORECASE):
        raise DataError(
            Message(
                "unsupported-format", "It holds HTML, XML, JSON or PDF, not a table. Save it as CSV or .xlsx."
            )
        )
    data = without_formulas(data)
    if (escaped := _with_plain_quotes(data)) is not None:
        data = escaped
        notes.append(
            Message("unquoted-cells", "A quotation mark that is not closed is read as part of its cell.")
        )
    dialect = find_dialect(data, options)
    notes += dialect.notes
    header = dialect.header.cells
    named = max(i + 1 for i, cell in enumerate(header) if layout.filled([cell]))
    if dialect.width < named:
        dialect = dialect._replace(width=len(header))
    body, lines = _regular(data, dialect) or _irregular(data, dialect, notes)
    if any(layout.filled(column.unique().to_pylist()) for column in body.columns[len(header) :]):
        _irregular(data, dialect._replace(width=len(header)), notes)  # Raises, naming the long lines.
    width = min(len(header), dialect.width)
    source = layout.tidy(header[:width], body.select(range(width)), lines, "line", notes)
    source = replace(source, usual_decimal="." if dialect.separator in ", " else None)
    if not data.endswith(b"\n") and source.row_numbers(np.array(len(source) - 1)) == lines[-1]:
        source = replace(source, notes=source.notes + short_ending(source.body.columns[-1]))
    return source if doubt is None else _with_doubt(source, doubt)


def without_formulas(data: bytes) -> bytes:
    """Exports protect the zeros of 007 from Excel as ="007"."""
    if b'"' not in data or b'="' not in data:  # One byte is found many times faster than two.
        return data
    return re.sub(rb'(?m)(^|[,;\t|])(?:="(\d+)"|"=""(\d+)""")', rb"\1\2\3", data)


def short_ending(last_column: pa.ChunkedArray) -> tuple[Message, ...]:
    """The one sign of a file that was cut within its last cell."""
    *others, last = np.asarray(pc.utf8_length(last_column))[-_BATCH:]
    if (
        len(others) < 20
        or last >= min((length for length in others if length), default=0)
        or (last == 0 and 0 in others)
    ):
        return ()
    return (
        Message(
            "cut-short",
            "The last line has no line end, and its last cell is unusually short. Was the file cut short?",
        ),
    )


def _with_plain_quotes(data: bytes) -> bytes | None:
    """Some files, such as OMOP's vocabulary, are separated by tabs and never quoted."""
    header = data[: data.find(b"\n")]
    if b"\t" not in header or b'"' in header or b'"' not in data or not data.endswith(b"\n"):
        return None
    unclosed = rb'"(?<![^\t\n]")(?!(?:[^"\t\n]|"")*" *[\t\n])[^\t\n]*'
    if not re.search(unclosed, data) or len({line.count(b"\t") for line in io.BytesIO(data)}) > 1:
        return None
    return re.sub(unclosed, lambda cell: b'"' + cell[0].replace(b'"', b'""') + b'"', data)


def _with_doubt(source: Source, doubt: Message) -> Source:
    """Cells that could not be decoded spoil their own columns only."""
    spoilt = [
        header
        for header, column in zip(source.headers, source.body.columns, strict=True)
        if UNKNOWN in header or pc.any(pc.match_substring(column, UNKNOWN)).as_py()
    ]
    if len(spoilt) == len(source.headers):
        raise DataError(doubt)
    return replace(source, unreadable=dict.fromkeys(spoilt, doubt))


def _regular(data: bytes, dialect: Dialect) -> tuple[pa.Table, np.ndarray] | None:
    body = regular_cells(data, dialect, has_header=True)
    return None if body is None else (body, np.arange(len(body)) + dialect.header.last_line + 1)


def regular_cells(data: bytes, dialect: Dialect, has_header: bool) -> pa.Table | None:
    """The cells, if each line is one whole row."""
    start = sum(map(len, islice(io.BytesIO(data), dialect.header.last_line if has_header else 0)))
    if dialect.separator == " " or _has_loose_quotes(data, dialect.separator):
        return None
    names = [str(i) for i in range(dialect.width)]
    try:
        body = pyarrow.csv.read_csv(
            pa.BufferReader(pa.py_buffer(data)[start:]),
            pyarrow.csv.ReadOptions(column_names=names),
            pyarrow.csv.ParseOptions(delimiter=dialect.separator, ignore_empty_lines=False),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )
    except pa.ArrowInvalid:
        return None
    # Only a quoted cell can hold a line break.
    if b'"' in data and len(body) != data.count(b"\n", start) + (not data.endswith(b"\n")):
        return None
    return body


def _has_loose_quotes(data: bytes, separator: str) -> bool:
    return b'"' in data and (data.count(b'"') % 2 == 1 or f'{separator} "'.encode() in data or b'  "' in data)


def _irregular(data: bytes, dialect: Dialect, notes: list[Message]) -> tuple[pa.Table, np.ndarray]:
    batches, lines = [layout.grid([], dialect.width)], array("q")
    whole = _whole_rows(data, dialect, notes)
    while batch := list(islice(whole, _BATCH)):
        batches.append(layout.grid([row.cells for row in batch], dialect.width))
        lines.extend(row.first_line for row in batch)
    return pa.concat_tables(batches), np.array(lines)


def _whole_rows(data: bytes, dialect: Dialect, notes: list[Message]) -> Iterator[TextRow]:
    """Rows of the right length and blank ones. Comments and prose below the table are skipped."""
    comments, ragged, last = [], [], TextRow(0, 0, [])
    for row in _body(data, dialect):
        if len(row.cells) == dialect.width or not layout.filled(row.cells):
            last = row if any(row.cells) else last
            yield row
        elif re.match(r"#( |#|$)|```|[-+=]{3,}$", row.cells[0]):
            comments.append(row.first_line)
        else:
            ragged.append((row.first_line, len(row.cells), _is_prose(row.cells, last.cells)))
    if not all(prose and 0 < last.first_line < line for line, _, prose in ragged):
        raise _ragged_error(ragged, dialect)
    notes += layout.skip_notes("comment", "line", comments)
    notes += layout.skip_notes("closing line", "line", [line for line, _, _ in ragged])


def _body(data: bytes, dialect: Dialect) -> Iterator[TextRow]:
    # A last line of our own shows whether the file ends inside quotation marks.
    for row in text_rows(data.removesuffix(b"\n") + f"\n{_END}".encode(), dialect.separator):
        if row.last_line > row.first_line and _swallows_rows(row.cells, dialect):
            raise DataError(
                Message(
                    "unclosed-quote",
                    "A quotation mark in line {line} is not closed in that row: "
                    "it is a stray one, or the file was cut short.",
                    line=row.first_line,
                )
            )
        if row.first_line > dialect.header.last_line and row.cells != [_END]:
            yield row


def _swallows_rows(cells: list[str], dialect: Dialect) -> bool:
    """A cell may hold line breaks, but not lines that are as wide as rows and start as its own row does."""
    for position, cell in enumerate(cells):
        if _END in cell:
            return True
        first, *later = (line.split(dialect.separator) for line in cell.split("\n"))
        if not later:
            continue
        later[-1] += cells[position + 1 :]
        own = cells[:position] + first
        if any(len(line) >= dialect.width <= len(own) and _alike(own, line) for line in later):
            return True
    return False


def _alike(row: list[str], other: list[str]) -> bool:
    """Whether both have numbers or dates, and mostly in the same places."""
    kinds = [
        pair for pair in zip(map(layout.kind_of, row), map(layout.kind_of, other), strict=False) if all(pair)
    ]
    same = [first for first, second in kinds if first == second]
    return len(same) >= 0.7 * len(kinds) and any(kind != "word" for kind in same)


def _is_prose(cells: list[str], last_row: list[str]) -> bool:
    if last_row and " " in last_row[0].strip():  # Then it may as well be the start of a row.
        return False
    return " " in cells[0].strip() and layout.words(cells[:1]) == 1 and layout.words(cells) >= len(cells) - 1


def _ragged_error(ragged: list[tuple[int, int, bool]], dialect: Dialect) -> DataError:
    listed = [f"line {line} has {width}" for line, width, _ in ragged[:QUOTED]]
    if len(ragged) > QUOTED:
        listed.append(f"and {len(ragged) - QUOTED:,} more differ")
    return DataError(
        Message(
            "ragged-rows",
            "A row should have {cells} separated by {separator!r}, but {lines}. "
            "A cell may be left out or hold an unquoted separator, or the file was cut short.",
            cells=Safe(counted(dialect.width, "cell")),
            separator=Safe(dialect.separator),
            lines=Aside(", ".join(listed), "some lines differ"),
        )
    )
