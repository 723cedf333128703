"""Where a study may write. Its file may come from anyone, so it can replace nothing but our own outputs."""

from __future__ import annotations

import hashlib
import json
import os
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path, PureWindowsPath
from typing import Any

from sccsformula.errors import FormulaError, UsageError
from sccsformula.files import is_within, real_path, write_atomically
from sccsformula.language import ir
from sccsformula.report.provenance import is_dummy_page, is_our_page
from sccsformula.results import stored
from sccsformula.study.inputs import relative_path
from sccsformula.study.step import located


@dataclass
class Outputs:
    """`inputs` are never written. `tables` are the names of the CSV files, without the study's own."""

    study: Path
    out: Path | None
    inputs: Sequence[Path]
    tables: Sequence[str]
    reports: Sequence[ir.Text]
    is_dummy: bool = False
    # The hashes of the tables and figures that earlier runs wrote, which their JSON file lists.
    _earlier: dict[str, list[str]] = field(default_factory=dict)

    def check(self) -> None:
        if self.out is not None:
            require_folder(self.out)
            self._permit(self._json, is_ours=_listed_files(self._json) is not None)
            self._spare_real(self._json, lambda path: json.loads(path.read_bytes()).get("dummy") is True)
            self._earlier = _listed_files(self._json) or {}
            # How many figures there will be is not known before the fits.
            for path in (*map(self._csv, self.tables), *self._figures_there()):
                self._permit(path, is_ours=self._is_unchanged(path))
        for report in self.reports:
            with located(report):
                path = self._page(report)
                require_folder(path.parent)
                self._permit(path, is_our_page(path))
                self._spare_real(path, is_dummy_page)

    def write(
        self,
        reports: Sequence[bytes],
        figures: Mapping[str, bytes],
        tables: Mapping[str, bytes],
        content: dict[str, Any],
    ) -> list[Path]:
        # A study may run for hours, and the folder may have changed meanwhile.
        self.check()
        files: dict[Path, bytes] = {}
        if self.out is not None:
            listed = {self._csv(name): table for name, table in tables.items()}
            listed |= {
                self._folder / f"{self._figure_stem}{number}.svg": svg for number, svg in figures.items()
            }
            # The JSON goes first and vouches for old and new tables, so a run cut short can be repeated.
            files = {
                self._json: f"{stored.dumps(content | {'files': self._hashes(listed)})}\n".encode(),
                **listed,
            }
        files |= zip(map(self._page, self.reports), reports, strict=True)
        for path, data in files.items():
            make_folder(path.parent)
            write_atomically(path, data)
        return list(files)

    def left_over(self, written: Sequence[Path]) -> list[Path]:
        """Tables of an earlier run that this one did not replace."""
        paths = (self._folder / name for name in self._earlier)
        return [path for path in paths if path not in written and self._is_unchanged(path)]

    @property
    def _folder(self) -> Path:
        return self.study.parent if self.out is None else self.out

    @property
    def _json(self) -> Path:
        return self._folder / f"{self.study.stem}.json"

    def _csv(self, name: str) -> Path:
        return self._folder / f"{self.study.stem}-{name}.csv"

    @property
    def _figure_stem(self) -> str:
        return f"{self.study.stem}-figure-"

    def _figures_there(self) -> list[Path]:
        name = re.compile(rf"{re.escape(self._figure_stem)}A?[0-9]+\.svg", re.IGNORECASE)
        return [path for path in self._folder.glob("*") if name.fullmatch(path.name)]

    def _page(self, name: ir.Text) -> Path:
        given = report_path(name)
        path = self._folder / given
        inside = real_path(path.parent).is_relative_to(real_path(self._folder))
        if self.out is not None and (not inside or ".." in given.parts or PureWindowsPath(given).anchor):
            raise UsageError(
                f"With --out, every output stays inside {self.out}. Give the report a plain name.",
                code="cannot-write",
            )
        if not (inside or os.path.isdir(path.parent)):
            raise UsageError(f"There is no folder {path.parent}. Make it first.", code="cannot-write")
        return path

    def _permit(self, path: Path, is_ours: bool) -> None:
        for source in (self.study, *self.inputs):
            if is_within(path, source):
                raise UsageError(
                    f"Writing {path} would change {source}, which is an input of this study.",
                    code="file-exists",
                )
        if len(os.fsencode(path.name)) > 240:
            raise UsageError(f"The name {path.name[:40]}... is too long for a file.", code="cannot-write")
        if os.path.islink(path):
            raise UsageError(
                f"{path} is a link, and nothing is written through one. Move it first.", code="file-exists"
            )
        if os.path.lexists(path) and not is_ours:
            raise UsageError(
                f"{path} exists, and is not an unchanged output of sccsformula. Move it, or write elsewhere.",
                code="file-exists",
            )

    def _spare_real(self, path: Path, is_dummy: Callable[[Path], bool]) -> None:
        if self.is_dummy and path.exists() and not is_dummy(path):
            raise UsageError(
                f"{path} is from a real run, which a dummy run never replaces. Give --out another folder.",
                code="file-exists",
            )

    def _is_unchanged(self, path: Path) -> bool:
        return _digest(path) in self._earlier.get(path.name, ())

    def _hashes(self, tables: Mapping[Path, bytes]) -> dict[str, list[str]]:
        paths = (self._folder / name for name in self._earlier)
        hashes = {path.name: {_digest(path)} for path in paths if self._is_unchanged(path)}
        for path, data in tables.items():
            hashes.setdefault(path.name, set()).add(hashlib.sha256(data).hexdigest())
        return {name: sorted(known) for name, known in sorted(hashes.items())}


def is_word(report: ir.Text) -> bool:
    return relative_path(report).suffix.lower() == ".docx"


def report_path(name: ir.Text) -> Path:
    given = relative_path(name)
    if given.suffix.lower() not in (".html", ".htm", ".docx") or ":" in given.name:
        message = 'A report is a web page or a Word file, with a name such as "study.html" or "study.docx".'
        raise FormulaError(message, name.span, code="invalid-file-name")
    if name.value.replace("\\", "/").startswith(("//", "~")):
        message = 'A report goes in a local folder, such as "pages/study.html".'
        raise FormulaError(message, name.span, code="invalid-file-name")
    return given


def _digest(path: Path) -> str:
    if not os.path.isfile(path) or not os.access(path, os.R_OK):
        return "none"
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _listed_files(path: Path) -> dict[str, list[str]] | None:
    """The tables that a JSON file of ours vouches for, or None if it is any other file."""
    try:
        content = json.loads(path.read_bytes()) if path.is_file() else {}
        if content["format"] != "sccsformula.study":
            return None
        return {name: list(known) for name, known in content["files"].items() if Path(name).name == name}
    except (OSError, ValueError, LookupError, TypeError, AttributeError, RecursionError):
        return None


def require_folder(folder: Path) -> None:
    nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if not os.path.isdir(nearest):
        raise UsageError(
            f"Nothing can be written in {folder}: {nearest} is not a folder.", code="cannot-write"
        )
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise UsageError(f"Nothing can be written in {folder}: {nearest} is read-only.", code="cannot-write")


def make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise UsageError(
            f"The folder {folder} cannot be made: {error.strerror or error}.", code="cannot-write"
        ) from None
