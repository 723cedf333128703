"""The names of a local file's columns, for which none of its rows is read."""

from __future__ import annotations

import itertools
from pathlib import Path

from sccsformula.data.io import archives, delimited, files
from sccsformula.data.io.options import ReadOptions

_SIGNATURE_BYTES = 256
_LONGEST_LINE = 1 << 20


def column_names(path: Path, options: ReadOptions) -> list[str]:
    """None for a workbook, an R file or an archive, whose header cannot be had without its data."""
    if not path.is_file():
        return []
    with path.open("rb") as file:
        head = file.read(_SIGNATURE_BYTES)
        kind = files.format_of(head)
        if kind is None and not archives.is_packed(head):
            file.seek(0)
            lines = iter(lambda: file.readline(_LONGEST_LINE), b"")
            return _cells(next(itertools.islice(lines, (options.header or 1) - 1, None), b""), options)
    if kind == "Parquet":
        from pyarrow import parquet

        return list(parquet.read_schema(path).names)
    if kind in files.PACKAGES:
        import pyreadstat

        _, about = getattr(pyreadstat, f"read_{files.PACKAGES[kind]}")(str(path), metadataonly=True)
        return list(about.column_names)
    return []


def _cells(line: bytes, options: ReadOptions) -> list[str]:
    # The line of a UTF-16 file ends in the middle of a character.
    is_wide = line.startswith(b"\xff\xfe") and len(line) % 2
    text = delimited.as_utf8(line + b"\0" if is_wide else line, options.encoding)[0].splitlines()[:1]
    readings = [
        [cell.strip() for row in delimited.text_rows(b"".join(text), mark) for cell in row.cells]
        for mark in options.separator or ",;\t|"
    ]
    return [cell for cell in max(readings, key=len) if cell]
