"""Bytes as people save them, compressed or in any encoding, to UTF-8."""

from __future__ import annotations

import bz2
import codecs
import gzip
import io
import lzma
import re
import zipfile
from typing import Any

from sccsformula import limits
from sccsformula.data.io.options import how_to_set
from sccsformula.errors import DataError

# The bytes, their decoded copy, the cells and the typed columns are all held at once.
_MEMORY_PER_BYTE = 5
_BLOCK = 1 << 24
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_CONTROL = re.compile(rb"[\x01-\x08\x0e-\x19]")
# What other code pages look like when read as Western: runs of accents, or signs inside words.
_NOT_WESTERN = re.compile(
    r"[À-ÿ]{4}|[^\W\d][‚ƒ„†‡ˆ‰‹˜›¢-¦¨©¬¯±³¶¸¹¼-¿÷][^\W\d]|[ÃÂ][^\x00-\x7fÀ-ÿ]|[a-z][ŠŽŸ]|\ufffd"
)


def check_memory(size: float, memory_per_byte: float = _MEMORY_PER_BYTE) -> None:
    limits.require_memory(
        size * memory_per_byte, "Reading the file", "Keep only the cases and columns needed."
    )


def unpacked(data: bytes) -> bytes:
    """The content of gzip, bzip2 or xz data, or of a zip archive with one file; other data as they are."""
    stream = _opened(data)
    return data if stream is None else read_to_end(stream)


def read_to_end(stream: Any) -> bytes:
    """All of a stream of unknown length, refused as soon as it is too long for memory."""
    content = io.BytesIO()
    with stream:
        while block := stream.read(_BLOCK):
            check_memory(content.tell() + len(block))
            content.write(block)
    return content.getvalue()


def _opened(data: bytes) -> Any:
    if data.startswith(b"\x1f\x8b"):
        return gzip.open(io.BytesIO(data))
    if re.match(rb"BZh\d1AY", data):
        return bz2.open(io.BytesIO(data))
    if data.startswith(b"\xfd7zXZ"):
        return lzma.open(io.BytesIO(data))
    if not data.startswith(b"PK\x03\x04"):
        return None
    archive = zipfile.ZipFile(io.BytesIO(data))
    names = [name for name in archive.namelist() if not name.endswith("/") and "__MACOSX/" not in name]
    if "xl/workbook.xml" in names:
        return None
    if len(names) != 1:
        raise DataError("It is an archive or a workbook of a kind that is not read. Save it as CSV or .xlsx.")
    return archive.open(names[0])


def as_utf8(data: bytes, encoding: str | None) -> tuple[bytes, list[str]]:
    """The text with \\n for every line end, and a note if the encoding had to be inferred."""
    marked = next((name for mark, name in _BYTE_ORDER_MARKS.items() if data.startswith(mark)), None)
    notes = []
    if name := marked or encoding or _unmarked_utf16(data):
        data = _decoded(data, name).encode(errors="replace")
    _check_text(data)
    if not data.isascii() and not _is_utf8(data):
        data = _western(data).encode()
        notes.append("The file is not UTF-8, and is read as Windows-1252. The option encoding names another.")
    if b"\r" in data:
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if not data.isascii():  # Files that were joined carry a mark at the start of each part.
        data = data.replace(codecs.BOM_UTF8, b"")
    return data.removesuffix(b"\x1a"), notes


def _unmarked_utf16(data: bytes) -> str | None:
    even, odd = data[0:2000:2], data[1:2000:2]
    if 2 * odd.count(0) > len(odd) and 10 * even.count(0) < len(even):
        return "utf-16-le"
    return "utf-16-be" if 2 * even.count(0) > len(even) and 10 * odd.count(0) < len(odd) else None


def _decoded(data: bytes, encoding: str) -> str:
    try:
        return data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise DataError(
            f"Line {line} is not valid {encoding}: it is damaged or in another encoding."
        ) from None


def _check_text(data: bytes) -> None:
    if len(_CONTROL.findall(data[:4000])) > 4 or b"\0" in data[:8]:
        raise DataError("It is damaged, or is not text, Parquet, Feather, Excel, Stata, SAS, SPSS or R data.")
    if (position := data.find(b"\0")) >= 0:
        line = data.count(b"\n", 0, position) + 1
        raise DataError(f"Line {line} holds a NUL character, as a damaged file does. Export it again.")


def _is_utf8(data: bytes) -> bool:
    try:
        data.decode()
    except UnicodeDecodeError:
        return False
    return True


def _western(data: bytes) -> str:
    lenient = data.decode(errors="replace")
    stray = lenient.count("\ufffd")
    if len(lenient) - len(lenient.encode("ascii", errors="ignore")) > 2 * stray:
        line = lenient.count("\n", 0, lenient.index("\ufffd")) + 1
        raise DataError(f"It is mostly UTF-8, but line {line} is in another encoding. Retype that line.")
    text = data.decode("cp1252", errors="replace")
    if odd := _NOT_WESTERN.search(text):
        line = text.count("\n", 0, odd.start()) + 1
        raise DataError(
            f"It is not UTF-8, and line {line} does not look like Windows-1252 either ({odd[0]!r}). "
            f"Name its encoding, for example {how_to_set('encoding', 'cp1250')}."
        )
    return text
