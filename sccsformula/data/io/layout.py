"""Finding the table among titles, blank rows and footnotes, in text files and spreadsheets alike."""

from __future__ import annotations

import re
from collections.abc import Sequence
from itertools import zip_longest

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sccsformula.data.io.cells import MISSING, PADDING, matches
from sccsformula.data.io.dates import written_date
from sccsformula.data.io.numerals import ANY_NUMBER
from sccsformula.data.io.options import how_to_set
from sccsformula.data.io.source import QUOTED, Source, rows_text
from sccsformula.errors import DataError
from sccsformula.messages import Aside, Count, Message, Safe

HEAD_ROWS = 200

_NUMBER = re.compile(ANY_NUMBER)
_SUMMARY = re.compile(r"(grand )?(totals?|sum|summe|gesamt|mean|average|count)( ?:| \(.*\))?", re.IGNORECASE)
_RULE = re.compile(r" *:?[-=]+:? *")
_FOOTER_ROWS = 20

Row = Sequence[str]


def filled(row: Row) -> list[str]:
    return [bare for cell in row if (bare := cell.strip(PADDING))]


def is_value(cell: str) -> bool:
    return len(cell) < 60 and bool(_NUMBER.fullmatch(cell) or written_date(cell))


def kind_of(cell: str) -> str | None:
    """A number, a date or a word, or None for a missing cell."""
    if not (bare := cell.strip(PADDING)) or bare in MISSING:
        return None
    return "word" if not is_value(bare) else "date" if written_date(bare) else "number"


def words(row: Row) -> int:
    return sum(not is_value(cell) and cell not in MISSING for cell in filled(row))


def likeliest_header(rows: Sequence[Row]) -> int:
    """The position of the first row with the most words, looking no further than the first data."""
    widths = sorted(len(filled(row)) for row in rows)
    usual_width = widths[len(widths) * 3 // 4]
    best, best_words = 0, -1
    for position, row in enumerate(rows):
        count = words(row)
        if count > best_words or (count == best_words and _outranks(rows, best, position)):
            best, best_words = position, count
            # The column of row names that pandas and R write has no header.
            if count > 1 and not row[0].strip() and len(filled(row)) == usual_width - 1:
                best_words += 1
        elif best_words >= usual_width and count < len(filled(row)):
            break
    return best


def _outranks(rows: Sequence[Row], earlier: int, later: int) -> bool:
    """Whether the earlier of two equally wordy rows is a title: a comment, or set off by a blank row."""
    apart = "".join(rows[earlier]).startswith("#") or not all(map(filled, rows[earlier:later]))
    below = next((row for row in rows[later + 1 :] if len(filled(row)) > 1), [])
    before_data = words(below) < len(filled(below))
    return apart and before_data and words(rows[later]) == len(filled(rows[later]))


def find_header(rows: Sequence[Row], numbers: Sequence[int], given: int | None, row_word: str) -> int:
    if not any(map(filled, rows)):
        raise DataError(Message("no-rows", "It is empty."))
    if given is not None:
        if given not in numbers or not filled(rows[numbers.index(given)]):
            raise DataError(
                Message(
                    "no-header",
                    "The header cannot be {row_word} {header}, which is empty or past the end.",
                    row_word=Safe(row_word),
                    header=Safe(given),
                )
            )
        return numbers.index(given)
    position = likeliest_header(rows)
    header, below = rows[position], [row for row in rows[position + 1 :] if filled(row)][:1]
    if not words(header) or (words(header) < len(filled(header)) and words(header) in map(words, below)):
        raise DataError(
            Message(
                "no-header",
                "It seems to have no header: {row_word} {number} looks like data{quoted}. "
                "Add a {row_word} of column names, or if there is one, give its number: {option}.",
                row_word=Safe(row_word),
                number=numbers[position],
                quoted=Aside(f" ({', '.join(filled(header)[:5])[:80]})"),
                option=Aside(how_to_set("header", numbers[position]), "the option header"),
            )
        )
    return position


def title_notes(above: Sequence[Row], row_word: str) -> list[Message]:
    titles = [" ".join(filled(row)) for row in above if filled(row)]
    if not titles:
        return []
    return [
        Message(
            "skipped-rows",
            "Skipped {rows} above the header{quoted}.",
            rows=Count(len(titles), row_word),
            quoted=Aside(f", starting {titles[0][:60]!r}"),
        )
    ]


def grid(rows: Sequence[Row], width: int) -> pa.Table:
    """Rows as columns of text, with short rows filled out."""
    cells = list(zip_longest(*rows, fillvalue=""))
    columns = [pa.array(cells[i] if i < len(cells) else [""] * len(rows), pa.string()) for i in range(width)]
    return pa.table(columns, names=[str(i) for i in range(width)])


def tidy(header: Row, body: pa.Table, numbers: np.ndarray, row_word: str, notes: list[Message]) -> Source:
    """The table without its blank rows, repeated headers, closing remarks and empty unnamed columns."""
    names = column_names(header)
    used = [i for i, name in enumerate(names) if name or not _equal(body.column(i), "").all()]
    names, body = [names[i] for i in used], body.select(used)
    skipped = skipped_rows(names, body)
    for kind, rows in skipped.items():
        notes = notes + skip_notes(f"{kind} {row_word}", row_word, numbers[rows])
    if not (keep := ~np.logical_or.reduce(list(skipped.values()))).all():
        body, numbers = body.filter(keep), numbers[keep]
    if not len(body):
        quoted = Aside(f" ({', '.join(names)[:80]})")  # A lone line may well be somebody's row.
        raise DataError(Message("no-rows", "It has a header{quoted} and no rows of data.", quoted=quoted))
    numbering = int(numbers[0]) if numbers[-1] - numbers[0] == len(numbers) - 1 else numbers
    headers = tuple(name or f"column {i + 1}" for i, name in zip(used, names, strict=True))
    return Source(headers, body, tuple(notes), numbering=numbering, row_word=row_word)


def column_names(header: Row) -> list[str]:
    return [" ".join(cell.strip(PADDING).splitlines()) for cell in header]


def skipped_rows(
    names: Row, body: pa.Table, is_first: bool = True, is_last: bool = True
) -> dict[str, np.ndarray]:
    """Which rows hold no data, by their kind. `body` may be one of several blocks of a table."""
    blank = repeated = none = np.zeros(len(body), bool)
    if names[0].isdecimal() or not pc.all(pc.ascii_is_decimal(body.column(0))).as_py():
        blank, repeated = _rows_equal(body, [""] * len(names)), _rows_equal(body, names)
    return {
        "blank": blank,
        "repeated header": repeated,
        "ruled": _rule_below_header(body) if is_first else none,
        "closing": _footer(body, blank) if is_last else none,
    }


def skip_notes(noun: str, row_word: str, numbers: Sequence[int] | np.ndarray) -> list[Message]:
    if not len(numbers):
        return []
    quoted = Aside(f" ({rows_text(row_word, numbers[:QUOTED], len(numbers))})")
    return [Message("skipped-rows", "Skipped {rows}{quoted}.", rows=Count(len(numbers), noun), quoted=quoted)]


def _equal(column: pa.ChunkedArray, text: str) -> np.ndarray:
    return np.asarray(pc.equal(pc.utf8_trim(column, PADDING), text))


def _rows_equal(body: pa.Table, cells: Row) -> np.ndarray:
    rows = _equal(body.column(0), cells[0]).copy()
    for column, cell in zip(body.columns[1:], cells[1:], strict=True):
        if rows.any():
            rows[rows] = _equal(column.filter(rows), cell)
    return rows


def _rule_below_header(body: pa.Table) -> np.ndarray:
    """The dashes with which database tools underline the column names."""
    rule = np.zeros(len(body), bool)
    if len(body):
        first = [column[0].as_py() for column in body.columns]
        rule[0] = all(map(_RULE.fullmatch, first)) and max(map(len, filled(first))) > 1
    return rule


def _footer(body: pa.Table, blank: np.ndarray) -> np.ndarray:
    """Last rows that hold a total, or only a remark in the first column."""
    footer = np.zeros(len(body), bool)
    last = np.flatnonzero(~blank)[-_FOOTER_ROWS:] if blank.any() else range(len(body))[-_FOOTER_ROWS:]
    for position in reversed(last[1:]):
        row = [column[position].as_py() for column in body.columns]
        cells, above = filled(row), body.column(0).slice(0, min(position, HEAD_ROWS))
        among_values = 2 * sum(map(is_value, filled(above.to_pylist()))) > len(filled(above.to_pylist()))
        lone = len(cells) == 1 < len(row) and words(row[:1]) == 1
        remark = lone and (among_values or (" " in cells[0] and not matches(above[:1], ".* .*").any()))
        if not remark and not _is_total(row, body):
            break
        footer[position] = True
    return footer


def _is_total(row: Row, body: pa.Table) -> bool:
    """A row led by a word such as Total that is not one of its column's levels."""
    label = filled(row)[0]
    column = body.column([cell.strip(PADDING) for cell in row].index(label))
    return bool(_SUMMARY.fullmatch(label)) and body.num_columns > 1 and _equal(column, label).sum() == 1
