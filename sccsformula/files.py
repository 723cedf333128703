"""Reading a study's text, and writing files so that a reader never sees half of one."""

from __future__ import annotations

import codecs
import os
import secrets
import shutil
from pathlib import Path

from sccsformula.errors import LimitError, UsageError
from sccsformula.limits import MAX_STUDY_LENGTH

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
        raise UsageError(f"{path} cannot be written: {error.strerror or error}.") from None


def read_study(path: Path) -> str:
    try:
        if path.is_dir():
            raise UsageError(f"{path} is a folder, not a study file.")
        with path.open("rb") as file:
            content = file.read(_MOST_BYTES + 1)
    except FileNotFoundError:
        raise UsageError(f"There is no study file {path}.") from None
    except OSError as error:
        raise UsageError(f"{path} cannot be read: {error.strerror or error}.") from None
    if len(content) > _MOST_BYTES:
        raise LimitError(f"{path} is longer than the {MAX_STUDY_LENGTH:,} characters that a study may have.")
    wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        return content.decode("utf-16" if wide else "utf-8")
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise UsageError(f"{path}, line {line}: This is not UTF-8 text. Save the study as UTF-8.") from None
