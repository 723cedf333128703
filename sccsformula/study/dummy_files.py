"""The invented tables of a study as files, laid out so that a copy of the study finds them."""

from __future__ import annotations

import io
import os
from collections.abc import Mapping
from pathlib import Path, PurePosixPath, PureWindowsPath
from typing import Any, NamedTuple

import pandas as pd

from sccsformula.data.invented import NOTICE
from sccsformula.errors import UsageError
from sccsformula.files import is_within, read_study, real_path, write_atomically
from sccsformula.messages import Message, Safe
from sccsformula.study.data_request import Place
from sccsformula.study.inputs import NamedInput
from sccsformula.study.outputs import make_folder, require_folder
from sccsformula.study.validation import prepare_study

_README = "DUMMY-DATA.txt"
_TEXT = {".csv": ",", ".txt": ",", ".tsv": "\t", ".tab": "\t"}
_BINARY = (".parquet", ".dta", ".xlsx")
_SEPARATORS = {"comma": ",", "semicolon": ";", "tab": "\t", "pipe": "|", "space": " "}
_DATES = {"dmy": "%d/%m/%Y", "mdy": "%m/%d/%Y"}


class Written(NamedTuple):
    # The number of rows in each table's file.
    rows: dict[Path, int]
    notes: tuple[Message, ...]


def write_dummy_tables(study: Path, out: Path, values: Mapping[str, Any]) -> Written:
    """Nothing is written unless every name is free."""
    scope = prepare_study(read_study(study), study, values=values, is_dummy=True).scope
    if scope.faults:
        raise scope.faults[0]
    rehearsal, notes = scope.rehearsal, [NOTICE]
    inputs: dict[Place | None, NamedInput] = {Place.of(given): given for given in scope.inputs}
    files: dict[Path, dict[Place, pd.DataFrame]] = {}
    for place in rehearsal.request.tables:
        name = _file_name(place)
        files.setdefault(out / name, {})[place] = rehearsal.frame(place)
        if place.database is None and name != place.name:
            template = "{place} is written as {file}. To run on it, name that file in a copy of the study."
            notes.append(Message("dummy-file-renamed", template, place=Safe(str(place)), file=Safe(name)))
    if not files:
        raise UsageError("The study reads no table, so there is none to invent.", code="nothing-to-run")
    own = [
        scope.folder / os.path.expanduser(place.name)
        for place in rehearsal.request.tables
        if not place.database
    ]
    for path in (*files, out / _README):
        _require_free(path, out, own)
    contents = {}
    for path, tables in files.items():
        if len(tables) > 1 and path.suffix.lower() != ".xlsx":
            raise UsageError(
                f"Two of the study's tables would both be written as {path}.", code="cannot-write"
            )
        given = inputs.get(next(iter(tables)))
        contents[path] = _content(path.suffix.lower(), tables, given.reading if given else {})
    for path, content in {out / _README: f"{NOTICE}\n".encode(), **contents}.items():
        make_folder(path.parent)
        write_atomically(path, content)
    return Written({path: sum(map(len, tables.values())) for path, tables in files.items()}, tuple(notes))


def _file_name(place: Place) -> str:
    """As the study has it, if that stays inside the folder and is of a format that can be written."""
    if place.database:
        folders = (place.database, place.schema, f"{place.name}.csv")
        return "/".join(_plain(own) for own in folders if own)
    path = PurePosixPath(place.name)
    if ".." in path.parts or PureWindowsPath(path).anchor or place.name.startswith("~"):
        path = PurePosixPath(_plain(path.name))
    suffix = path.suffix.lower()
    if suffix == ".xlsx" or (suffix in (*_TEXT, *_BINARY) and not place.schema):
        return str(path)
    return f"{path}{'-' + _plain(place.schema) if place.schema else ''}.csv"


def _plain(name: str) -> str:
    return "".join(own if own.isalnum() or own in "._- " else "_" for own in name).lstrip(".") or "table"


def _require_free(path: Path, out: Path, inputs: list[Path]) -> None:
    require_folder(path.parent)
    if os.path.lexists(path):
        raise UsageError(f"{path} exists, and dummy overwrites nothing. Write elsewhere.", code="file-exists")
    if any(is_within(path, source) for source in inputs):
        raise UsageError(
            f"{path} is where the study's real data belong. Write elsewhere.", code="file-exists"
        )
    if not real_path(path).is_relative_to(real_path(out)):
        raise UsageError(f"{path} leads out of {out} through a link. Write elsewhere.", code="cannot-write")


def _content(suffix: str, tables: Mapping[Place, pd.DataFrame], reading: Mapping[str, Any]) -> bytes:
    file, frame = io.BytesIO(), next(iter(tables.values()))
    if suffix == ".parquet":
        frame.to_parquet(file, index=False)
    elif suffix == ".dta":
        dates = {name: "td" for name in frame if frame[name].dtype.kind == "M"}
        frame.to_stata(file, write_index=False, convert_dates=dates, version=118)  # type: ignore[arg-type]
    elif suffix == ".xlsx":
        _write_workbook(file, tables)
    else:
        separator = reading.get("separator") or (";" if reading.get("decimal") == "comma" else _TEXT[suffix])
        text = frame.to_csv(
            index=False,
            sep=_SEPARATORS.get(separator, separator),
            decimal="," if reading.get("decimal") == "comma" else ".",
            date_format=_DATES.get(str(reading.get("dates"))),
        )
        above = "Invented data\n" * (int(reading.get("header") or 1) - 1)
        return (above + text).encode(reading.get("encoding") or "utf-8")
    return file.getvalue()


def _write_workbook(file: io.BytesIO, tables: Mapping[Place, pd.DataFrame]) -> None:
    with pd.ExcelWriter(file, engine="openpyxl") as book:
        for place, frame in tables.items():
            frame.to_excel(book, sheet_name=place.schema or "dummy", index=False)
        # A code that starts with = stays text.
        for cell in (cell for sheet in book.sheets.values() for row in sheet.iter_rows() for cell in row):
            if cell.data_type == "f":
                cell.data_type = "s"
