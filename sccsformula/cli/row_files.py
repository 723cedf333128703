"""Split person-time as a CSV, Parquet or Stata file."""

from __future__ import annotations

import io
import os
from collections.abc import Callable, Iterable
from pathlib import Path

import pandas as pd

from sccsformula.designs.split_time import SplitTime
from sccsformula.errors import UsageError
from sccsformula.files import is_within
from sccsformula.tables.delimited import csv_cell

# Stata holds larger whole numbers as doubles, which lose digits from here on.
_EXACT_IN_STATA = 2**53
_LONGEST_STATA_LABEL = 80


def check_destination(path: Path, inputs: Iterable[str], overwrite: bool) -> None:
    if path.suffix.lower() not in _WRITERS:
        message = f"--out is a file that ends in {', '.join(_WRITERS)}, not {str(path)!r}."
        raise UsageError(message, code="invalid-file-name")
    for source in inputs:
        if is_within(path, Path(os.path.expanduser(source))):
            raise UsageError(f"Writing {path} would change {source}, which is an input.", code="file-exists")
    if os.path.lexists(path) and not overwrite:
        raise UsageError(f"{path} exists already. Add --overwrite to replace it.", code="file-exists")
    if not os.path.isdir(path.parent):
        raise UsageError(f"There is no folder {path.parent}. Make it first.", code="cannot-write")


def file_content(split: SplitTime, path: Path) -> bytes:
    return _WRITERS[path.suffix.lower()](split)


def _csv(split: SplitTime) -> bytes:
    """Readers sort the levels of text, so each starts with its position."""
    frame = split.frame.copy(deep=False)
    for name, column in split.frame.items():
        if isinstance(column.dtype, pd.CategoricalDtype):
            levels = column.cat.categories
            digits = len(str(len(levels) - 1))
            numbered = [csv_cell(f"{number:0{digits}} {level}") for number, level in enumerate(levels)]
            frame[name] = column.cat.rename_categories(numbered)
        elif column.dtype.kind not in "iufM":
            frame[name] = column.map({value: csv_cell(value) for value in column.unique()})
    return frame.to_csv(index=False, lineterminator="\n").encode()


def _parquet(split: SplitTime) -> bytes:
    import pyarrow as pa
    from pyarrow import parquet

    table, file = pa.Table.from_pandas(split.frame, preserve_index=False), io.BytesIO()
    days = _dated(split.frame) if split.in_days else []
    schema = pa.schema(own.with_type(pa.date32()) if own.name in days else own for own in table.schema)
    parquet.write_table(table.cast(schema), file)
    return file.getvalue()


def _stata(split: SplitTime) -> bytes:
    frame, file = split.frame.copy(deep=False), io.BytesIO()
    for name in {"id", "cluster"}.intersection(frame):
        column = frame[name] = frame[name].infer_objects()
        if column.dtype.kind not in "iufM" or (
            column.dtype.kind != "M" and column.abs().max() >= _EXACT_IN_STATA
        ):
            frame[name] = column.map(str).astype(object)
    try:
        frame.to_stata(
            file,
            write_index=False,
            version=118,
            convert_dates=dict.fromkeys(_dated(frame), "td" if split.in_days else "tc"),
            variable_labels={name: title[:_LONGEST_STATA_LABEL] for name, title in split.titles.items()},
        )
    except ValueError as error:
        reason = " ".join(str(error).split())
        raise UsageError(
            f"Stata's format cannot hold these rows: {reason} Use .csv.", code="cannot-write"
        ) from None
    return file.getvalue()


def _dated(frame: pd.DataFrame) -> list[str]:
    return [str(name) for name, column in frame.items() if column.dtype.kind == "M"]


_WRITERS: dict[str, Callable[[SplitTime], bytes]] = {".csv": _csv, ".parquet": _parquet, ".dta": _stata}
