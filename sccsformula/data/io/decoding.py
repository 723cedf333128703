"""Text in any encoding to UTF-8."""

from __future__ import annotations

import codecs
import re
from typing import NamedTuple

from sccsformula import limits
from sccsformula.data.io.options import how_to_set
from sccsformula.errors import DataError
from sccsformula.messages import Aside, Message, Safe, phrase

# The bytes, their decoded copy, the cells and the typed columns are all held at once.
_MEMORY_PER_BYTE = 5
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
UNKNOWN = "\ufffd"
_CONTROL = re.compile(rb"[\x01-\x08\x0e-\x19]")
# What other code pages look like when read as Western: runs of accents, or signs inside words.
_NOT_WESTERN = re.compile(
    r"[À-ÿ]{4}|[^\W\d][‚ƒ„†‡ˆ‰‹˜›¢-¦¨©¬¯±³¶¸¹¼-¿÷][^\W\d]|[ÃÂ][^\x00-\x7fÀ-ÿ]|[a-z][ŠŽŸ]|\ufffd"
)


def check_memory(size: float, memory_per_byte: float = _MEMORY_PER_BYTE) -> None:
    limits.require_memory(
        size * memory_per_byte, phrase("Reading the file"), phrase("Keep only the cases and columns needed.")
    )


class Decoded(NamedTuple):
    """UTF-8 with \\n for every line end. If there is a `doubt`, cells that hold U+FFFD are not known."""

    data: bytes
    notes: list[Message]
    doubt: Message | None


def as_utf8(data: bytes, encoding: str | None) -> Decoded:
    marked = next((name for mark, name in _BYTE_ORDER_MARKS.items() if data.startswith(mark)), None)
    notes, doubt = [], None
    name = marked or encoding or _unmarked_utf16(data)
    is_utf8 = name is not None and codecs.lookup(name).name in ("utf-8", "utf-8-sig")
    if name and not is_utf8:
        data = _decoded(data, name).encode(errors="replace")
    _check_text(data)
    if not data.isascii() and not _is_utf8(data):
        text, doubt = _mostly_utf8(data, is_utf8) or _western(data)
        data = text.encode()
        if doubt is None:
            notes.append(
                Message(
                    "encoding-assumed",
                    "The file is not UTF-8, and is read as Windows-1252. The option encoding names another.",
                )
            )
    if (position := data.find(b"\0")) >= 0:
        line = data.count(b"\n", 0, position) + 1
        doubt = Message(
            "damaged-file",
            "Line {line} holds a NUL character, as a damaged file does. Export it again.",
            line=line,
        )
        if b"\0" * 4 in data:  # A block that was never written may have held whole rows.
            raise DataError(doubt)
        data = data.replace(b"\0", UNKNOWN.encode())
    if b"\r" in data:
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if not data.isascii():  # Files that were joined carry a mark at the start of each part.
        data = data.replace(codecs.BOM_UTF8, b"")
    return Decoded(data.removesuffix(b"\x1a"), notes, doubt)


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
            Message(
                "unknown-encoding",
                "Line {line} is not valid {encoding}: it is damaged or in another encoding.",
                line=line,
                encoding=Safe(encoding),
            )
        ) from None


def _check_text(data: bytes) -> None:
    if len(_CONTROL.findall(data[:4000])) > 4 or b"\0" in data[:8]:
        raise DataError(
            Message(
                "unsupported-format", "It is not text, Parquet, Feather, Excel, Stata, SAS, SPSS or R data."
            )
        )


def _is_utf8(data: bytes) -> bool:
    try:
        data.decode()
    except UnicodeDecodeError:
        return False
    return True


def _mostly_utf8(data: bytes, declared: bool) -> tuple[str, Message] | None:
    """The text and the doubt about it, if it is UTF-8 apart from some bytes."""
    text = data.decode(errors="replace")
    stray = text.count(UNKNOWN)
    if not declared and len(text) - len(text.encode("ascii", errors="ignore")) <= 2 * stray:
        return None
    if (first := text.index(UNKNOWN)) == len(text) - 1:
        raise EOFError("it ends within a character")
    line = text.count("\n", 0, first) + 1
    return text, Message(
        "unknown-encoding",
        "It is mostly UTF-8, but line {line} is in another encoding. Retype that line.",
        line=line,
    )


def _western(data: bytes) -> tuple[str, Message | None]:
    text = data.decode("cp1252", errors="replace")
    if not (odd := _NOT_WESTERN.search(text)):
        return text, None
    line = text.count("\n", 0, odd.start()) + 1
    return data.decode("ascii", errors="replace"), Message(
        "unknown-encoding",
        "It is not UTF-8, and line {line} does not look like Windows-1252 either{quoted}. "
        "Name its encoding, for example {option}.",
        line=line,
        quoted=Aside(f" ({odd[0]!r})"),
        option=Safe(how_to_set("encoding", "cp1250")),
    )
