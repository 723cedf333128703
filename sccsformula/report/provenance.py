"""What is needed to repeat a study, and the mark by which a later run knows its own page."""

from __future__ import annotations

import contextlib
import hashlib
import platform
import zipfile
from dataclasses import asdict, dataclass
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

from sccsformula.version import __version__

_OPENING = "<!-- Written by sccsformula. SHA-256 of the lines above: "
_PACKAGES = ("numpy", "scipy", "pandas", "pyarrow", "glum", "formulaic", "matplotlib")


def marked(page: str) -> str:
    return f"{page}{_OPENING}{hashlib.sha256(page.encode()).hexdigest()} -->\n"


def marked_archive(archive: bytes) -> bytes:
    """A Word file is a ZIP archive, whose comment holds the mark. Saving it again in Word removes that."""
    comment = f"Written by sccsformula. SHA-256: {hashlib.sha256(archive).hexdigest()}".encode()
    return archive[:-2] + len(comment).to_bytes(2, "little") + comment


def is_our_page(path: Path) -> bool:
    try:
        if path.suffix.lower() == ".docx":
            content = path.read_bytes() if path.is_file() else b""
            return content == marked_archive(content[: -len(marked_archive(b""))] + bytes(2))
        # Reading as text undoes the line ends that version control may have changed.
        text = path.read_text("utf-8") if path.is_file() else ""
    except (OSError, ValueError):
        return False
    return text == marked(text.rpartition(_OPENING)[0])


def is_dummy_page(path: Path) -> bool:
    if path.suffix.lower() == ".docx":
        with zipfile.ZipFile(path) as archive:
            return b">dummy</cp:keywords>" in archive.read("docProps/core.xml")
    return b'<meta name="data" content="dummy">' in path.read_bytes()


class InputRecord(NamedTuple):
    """One table. The hash is of the file's bytes, of a folder's files, or of simulated values."""

    name: str
    source: str
    simulated: bool
    rows: int | None
    sha256: str | None
    models: tuple[str, ...]


@dataclass(frozen=True)
class Provenance:
    study: str
    text: str
    seed: int
    data: tuple[InputRecord, ...]
    versions: tuple[tuple[str, str], ...]
    # The lets that the caller replaced, each with its value.
    values: tuple[tuple[str, str], ...] = ()
    # Whether the data were invented for a rehearsal.
    dummy: bool = False

    def to_dict(self) -> dict[str, Any]:
        data = [source._asdict() | {"models": list(source.models)} for source in self.data]
        return asdict(self) | {"data": data, "versions": dict(self.versions), "values": dict(self.values)}


def versions() -> tuple[tuple[str, str], ...]:
    found = [("sccsformula", __version__), ("Python", platform.python_version())]
    for package in _PACKAGES:
        with contextlib.suppress(metadata.PackageNotFoundError):
            found.append((package, metadata.version(package)))
    return tuple(found)
