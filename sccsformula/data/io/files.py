"""A local file to a source. Its content says what it is, since names often lie."""

from __future__ import annotations

import hashlib
import os
import re
from dataclasses import replace
from pathlib import Path

from sccsformula.data.io import delimited, delimited_blocks, parquet, stata_sas_spss, workbooks
from sccsformula.data.io.archives import is_packed, read_to_end, unpacked
from sccsformula.data.io.decoding import check_memory
from sccsformula.data.io.options import ReadOptions
from sccsformula.data.io.source import Source, cannot_read
from sccsformula.data.io.streams import reading
from sccsformula.errors import DataError, near_miss
from sccsformula.messages import Message, Safe
from sccsformula.passwords import without_password

LARGE_TEXT_BYTES = 8_000_000

_SIGNATURES = {
    "Parquet": rb"PAR1\x15",
    "Feather": rb"ARROW1\0|FEA1\0|\xff\xff\xff\xff",
    "Excel": rb"PK\x03\x04",
    "Excel 97": rb"\xd0\xcf\x11\xe0",
    "Stata": rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01",
    "SAS": rb"\0{12}\xc2\xea\x81\x60",
    "SAS CPORT": rb"\*\*COMPRESSED\*\*|LIB CONTROL ",
    "SAS transport": rb"HEADER RECORD\*{7}",
    "SPSS": rb"\$FL[23]",
    "SPSS portable": rb"(?s:.{0,200})SPSS PORT FILE",
    "R": rb"RD[XA][23]\n|X\n\0\0\0|A\n[23]\n\d{6}\n",
    "SQLite": rb"SQLite format 3\0",
    "DuckDB": rb"(?s:.{8}DUCK..)\0",
    "7-Zip": rb"7z\xbc\xaf",
    "RAR": rb"Rar!\x1a",
}
_NOT_READ = {
    "SAS CPORT": "Only SAS reads these. Import it there, and save it as .sas7bdat.",
    "SQLite": "Give one of its tables, as an Ibis expression, or use read_omop.",
    "DuckDB": "Give one of its tables, as an Ibis expression, or use read_omop.",
    "7-Zip": "Unpack it first.",
    "RAR": "Unpack it first.",
}
_READERS = {
    None: delimited.read_delimited,
    "Parquet": parquet.read_parquet,
    "Feather": parquet.read_feather,
    "Excel": workbooks.read_xlsx,
    "Excel 97": workbooks.read_xls,
}
PACKAGES = {
    "Stata": "dta",
    "SAS": "sas7bdat",
    "SAS transport": "xport",
    "SPSS": "sav",
    "SPSS portable": "por",
}


def from_file(given: str | os.PathLike[str], options: ReadOptions) -> Source:
    name = os.fspath(given)
    path = Path(os.path.expanduser(name))
    if not name or not os.path.exists(path):
        raise DataError(
            Message(
                "no-file",
                "There is no file {file!r}.{_hint}",
                file=Safe(without_password(name)[:300]),
                _hint=Safe(_hint(name, path)),
            )
        )
    with reading(name):
        source = parquet.open_folder(name, path) if path.is_dir() else _opened(name, path, options)
    if not source.unreadable:
        return source
    unreadable = {header: cannot_read(name, reason) for header, reason in source.unreadable.items()}
    return replace(source, unreadable=unreadable)


def _opened(name: str, path: Path, options: ReadOptions) -> Source:
    """Parquet and plain text are left on disk if they are large. Anything else is read now."""
    if path.is_file():
        with path.open("rb") as file:
            head = file.read(delimited_blocks.HEAD_BYTES)
        if (kind := format_of(head)) == "Parquet":
            return parquet.open_file(name, path)
        is_large_text = kind is None and not is_packed(head) and path.stat().st_size > LARGE_TEXT_BYTES
        if is_large_text and (source := delimited_blocks.open_text(name, path, head, options)) is not None:
            return source
    return _from_bytes(path, options)


def _from_bytes(path: Path, options: ReadOptions) -> Source:
    check_memory(path.stat().st_size)
    with path.open("rb") as file:
        saved = file.read() if path.is_file() else read_to_end(file)
    data, options, notes = unpacked(saved, options)
    source = _parsed(data, options)
    return replace(source, notes=(*notes, *source.notes), digest=hashlib.sha256(saved).hexdigest())


def format_of(data: bytes) -> str | None:
    """The format that the first bytes of a file show, or None for text and for one that is not known."""
    return next((kind for kind, signature in _SIGNATURES.items() if re.match(signature, data)), None)


def _parsed(data: bytes, options: ReadOptions) -> Source:
    kind = format_of(data)
    if kind in _NOT_READ:
        raise DataError(
            Message(
                "unsupported-format",
                "It is a {kind} file. {advice}",
                kind=Safe(kind),
                advice=Safe(_NOT_READ[kind]),
            )
        )
    if kind == "R":
        from sccsformula.data.io.r_files import read_r

        return read_r(data, options)
    if kind in PACKAGES:
        return stata_sas_spss.read_package(PACKAGES[kind], data, options)
    return _READERS[kind](data, options)


def _hint(name: str, path: Path) -> str:
    if re.match(r"\w\w+://", name):
        return " Only local files are read: download it, or give a database's table as an Ibis expression."
    try:
        return near_miss(path.name, os.listdir(path.parent), "'{}'")
    except (OSError, ValueError):
        return ""
