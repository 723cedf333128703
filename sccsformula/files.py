"""Reading a study's text, and writing files so that a reader never sees half of one."""

from __future__ import annotations

import codecs
import errno
import os
import secrets
import shutil
import unicodedata
from pathlib import Path

from sccsformula.errors import LimitError, UsageError
from sccsformula.limits import MAX_STUDY_LENGTH
from sccsformula.messages import Message, Safe

_MOST_BYTES = 4 * MAX_STUDY_LENGTH


def write_atomically(path: Path, content: bytes) -> None:
    draft = path.with_name(f".{path.name}.{secrets.token_hex(4)}.tmp")
    try:
        try:
            with draft.open("xb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            if path.is_file():
                shutil.copymode(path, draft)
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        advice = " Free some space and run again." if error.errno in (errno.ENOSPC, errno.EDQUOT) else ""
        raise UsageError(
            f"{path} cannot be written: {error.strerror or error}.{advice}", code="cannot-write"
        ) from None


def write_new(path: str | os.PathLike[str], content: bytes, overwrite: bool) -> None:
    if not overwrite and os.path.lexists(path):
        raise UsageError(f"{path} exists already. Pass overwrite=True to replace it.", code="file-exists")
    write_atomically(Path(path), content)


def real_path(path: Path) -> Path:
    return Path(os.path.realpath(path))


def is_within(path: Path, source: Path) -> bool:
    """Whether `path` is `source` or lies in it, by any link, and on a system that ignores letter case."""
    own, other = (Path(unicodedata.normalize("NFC", str(real_path(p))).casefold()) for p in (path, source))
    return own.is_relative_to(other) or (all(map(os.path.exists, (path, source))) and path.samefile(source))


def read_study(path: Path) -> str:
    try:
        if path.is_dir():
            raise UsageError(f"{path} is a folder, not a study file.", code="unreadable-file")
        with path.open("rb") as file:
            content = file.read(_MOST_BYTES + 1)
    except FileNotFoundError:
        raise UsageError(f"There is no study file {path}.", code="no-file") from None
    except OSError as error:
        raise UsageError(
            f"{path} cannot be read: {error.strerror or error}.", code="unreadable-file"
        ) from None
    if len(content) > _MOST_BYTES:
        raise LimitError(
            Message(
                "too-long",
                "{file} is longer than the {limit:,} characters that a study may have.",
                file=Safe(str(path)),
                limit=Safe(MAX_STUDY_LENGTH),
            )
        )
    wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        return content.decode("utf-16" if wide else "utf-8")
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise UsageError(
            f"{path}, line {line}: This is not UTF-8 text. Save the study as UTF-8.", code="not-utf-8"
        ) from None
