"""Compressed files and archives, unpacked in memory."""

from __future__ import annotations

import bz2
import gzip
import io
import lzma
import re
import tarfile
import zipfile
from collections.abc import Callable
from dataclasses import replace
from pathlib import PurePosixPath
from typing import Any

import pyarrow as pa

from sccsformula.data.io.decoding import check_memory
from sccsformula.data.io.options import ReadOptions, choose
from sccsformula.data.io.source import QUOTED, first_few
from sccsformula.errors import DataError
from sccsformula.messages import Message, Safe

_BLOCK = 1 << 24
# As in a compressed tar archive of compressed files.
_MOST_LAYERS = 3
_DECOMPRESSORS: dict[bytes, Callable[[io.BytesIO], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
    rb"\x28\xb5\x2f\xfd": lambda file: pa.CompressedInputStream(file, "zstd"),
}
_SYSTEM_FILE = re.compile(r"(.*/)?(__MACOSX/.*|\.[^/]*|Thumbs\.db|desktop\.ini)")
_DOCUMENT = re.compile(
    r"(read.?me|licen[cs]e|notes?|changelog|manifest|(md5|sha\d*)sums?)(\.txt)?|read.?me.*"
    r"|.*\.(md|pdf|docx?|rtf|html?|xml|json|ya?ml|log|png|jpe?g|r|py|do|sas|sps|sql|md5|sha\d+)",
    re.IGNORECASE,
)


def unpacked(data: bytes, options: ReadOptions) -> tuple[bytes, ReadOptions, list[Message]]:
    """The content, the options that are left for reading it, and a note of the file that was chosen."""
    notes = []
    for _ in range(_MOST_LAYERS):
        if decompress := next((way for mark, way in _DECOMPRESSORS.items() if re.match(mark, data)), None):
            data = read_to_end(decompress(io.BytesIO(data)))
            continue
        if not (archive := _archive(data)):
            break
        names, open_member = archive
        names = [name for name in names if not _SYSTEM_FILE.fullmatch(name)]
        tables = [name for name in names if not _DOCUMENT.fullmatch(PurePosixPath(name).name)]
        if len(tables) == 1 and options.sheet not in names:  # Then `sheet` is for the file inside.
            name = tables[0]
        else:
            name, options = choose(tables, tables, options.sheet, "file"), replace(options, sheet=None)
        if others := [f"'{other}'" for other in names if other != name]:
            listed = Safe(first_few(others[:QUOTED], len(others)))
            notes.append(
                Message(
                    "table-chosen",
                    "Read '{name}' of the archive, and not {others}.",
                    name=Safe(name),
                    others=listed,
                )
            )
        data = read_to_end(open_member(name))
    return data, options, notes


def is_packed(head: bytes) -> bool:
    """Whether the first bytes of a file are those of a compressed one, or of a tar archive."""
    return any(re.match(mark, head) for mark in _DECOMPRESSORS) or _is_tar(head)


def _is_tar(data: bytes) -> bool:
    return data[257:262] == b"ustar" and b"\0" in data[:257]


def read_to_end(stream: Any) -> bytes:
    """All of a stream of unknown length, refused as soon as it is too long for memory."""
    content = io.BytesIO()
    with stream:
        while block := stream.read(_BLOCK):
            check_memory(content.tell() + len(block))
            content.write(block)
    return content.getvalue()


def _archive(data: bytes) -> tuple[list[str], Callable[[str], Any]] | None:
    """The names of the files in a tar or zip archive, and how to open one."""
    if _is_tar(data):
        tar = tarfile.TarFile(fileobj=io.BytesIO(data))
        return list(dict.fromkeys(member.name for member in tar if member.isfile())), tar.extractfile
    if not data.startswith(b"PK\x03\x04"):
        return None
    archive = zipfile.ZipFile(io.BytesIO(data))
    names = [name for name in archive.namelist() if not name.endswith("/")]
    if "xl/workbook.xml" in names:
        return None
    if "mimetype" in names or "[Content_Types].xml" in names:
        raise DataError(
            Message(
                "unsupported-format",
                "It is a document or a workbook of a kind that is not read. Save it as CSV or .xlsx.",
            )
        )
    if any(member.flag_bits & 1 for member in archive.infolist()):
        raise DataError(Message("protected-file", "It is protected by a password. Unpack it first."))
    known = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED, zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA)
    if any(member.compress_type not in known for member in archive.infolist()):
        raise DataError(
            Message(
                "unsupported-format", "It is compressed in a way that Python does not read. Unpack it first."
            )
        )
    return names, archive.open
