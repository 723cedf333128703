"""Which files of a folder are the current parts of its Parquet table.

The name of a part is not `Safe` in a message, since a folder such as id=7 holds a cell.
"""

from __future__ import annotations

import filecmp
import json
import re
from collections import Counter
from collections.abc import Iterator
from itertools import combinations, groupby
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import unquote

from sccsformula.data.io.source import QUOTED, first_few
from sccsformula.errors import DataError
from sccsformula.messages import Aside, Message, Safe

_SUFFIXES = (".parquet", ".parq", ".pq")
_LEFT_OVER = re.compile(r".*(\.(bak|backup|old|orig|tmp|crc)|~)", re.IGNORECASE)
_NUMBERED = re.compile(r"\d{1,4}")
_WRITE_ID = re.compile(r"[0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12}|[0-9a-f]{32}")


class Listing(NamedTuple):
    """The parts in the order of their names, and a note of what else is there."""

    parts: list[Path]
    notes: tuple[Message, ...]


def list_folder(folder: Path) -> Listing:
    _check_not_versioned(folder)
    if (folder / "_delta_log").is_dir():
        return _delta_listing(folder)
    skipped: list[Path] = []
    parts = _parts(folder, skipped)
    if (recorded := _recorded_parts(folder)) is not None:
        if unlisted := sorted(set(parts) - set(_existing(folder, recorded, "_metadata"))):
            raise DataError(
                Message(
                    "stale-parts",
                    "Its part '{part}' is not listed in its _metadata, so one of the two is stale. "
                    "Move that one away.",
                    part=unlisted[0].name,
                )
            )
        return Listing(parts, _skip_notes(folder, skipped))
    for _, neighbours in groupby(parts, key=lambda part: part.parent):
        _check_no_copies(folder, list(neighbours))
    return Listing(parts, _skip_notes(folder, skipped) + _write_notes(parts))


def _parts(folder: Path, skipped: list[Path]) -> list[Path]:
    entries = sorted(path for path in folder.iterdir() if not path.name.startswith(("_", ".")))
    files = [path for path in entries if path.is_file() and _is_parquet(path)]
    folders = [path for path in entries if path.is_dir() and _holds_parquet(path)]
    # Hive gives its parts no suffix, but beside parts that have one, such a file is a stray.
    own = [path for path in files if path.suffix.lower() in _SUFFIXES]
    own = own or [path for path in files if not _LEFT_OVER.fullmatch(path.name)]
    partitions = [path for path in folders if "=" in path.name]
    if own and partitions:
        raise DataError(
            Message(
                "stale-parts",
                "It holds the table both in partitions ('{partition}') and beside them "
                "('{part}'), and one may be stale. Move that one away.",
                partition=partitions[0].name,
                part=own[0].name,
            )
        )
    if not own and not partitions:
        partitions = folders
        if len(folders) > 1 and not all(_NUMBERED.fullmatch(path.name) for path in folders):
            raise DataError(
                Message(
                    "stale-parts",
                    "Its folders '{first}' and '{second}' may be versions of one table. "
                    "Name one of them, or if all are parts, call them key=value, as in part={first}.",
                    first=folders[0].name,
                    second=folders[1].name,
                )
            )
    skipped += sorted({*files, *folders} - {*own, *partitions})
    return own + [part for path in partitions for part in _parts(path, skipped)]


def _is_parquet(path: Path) -> bool:
    if path.suffix.lower() in _SUFFIXES:
        return True
    with path.open("rb") as file:
        return file.read(4) == b"PAR1"


def _holds_parquet(folder: Path) -> bool:
    return "=" in folder.name or any(path.suffix.lower() in _SUFFIXES for path in folder.rglob("*"))


def _check_not_versioned(folder: Path) -> None:
    """These formats keep the parts of old versions beside the current ones."""
    root = folder.resolve()
    while "=" in root.name:
        root = root.parent
    if root != folder.resolve() and (root / "_delta_log").is_dir():
        raise DataError(
            Message(
                "stale-parts",
                "It is a partition of a Delta table, and may hold stale parts. Name '{folder}'.",
                folder=Safe(str(root)),
            )
        )
    if (root / ".hoodie").is_dir():
        raise _needs_its_reader("a Hudi table, which keeps stale parts")
    if any((root.parent if root.name == "data" else root).glob("metadata/*.metadata.json")):
        raise _needs_its_reader("an Iceberg table, which keeps stale parts")


def _needs_its_reader(kind: str) -> DataError:
    return DataError(
        Message(
            "unsupported-format",
            "It is {kind}. Read it with its own library, and pass the frame.",
            kind=Safe(kind),
        )
    )


def _check_no_copies(folder: Path, parts: list[Path]) -> None:
    from pyarrow import parquet

    by_stem = {part.stem: part for part in parts}
    pairs = []
    for part in parts:
        # cases_old or "cases (1)" beside cases.
        for end in re.finditer(r"[-_. ]+[^\W\d]| ?\(", part.stem):
            if original := by_stem.get(part.stem[: end.start()]):
                pairs.append((original, part))
    by_size = sorted(parts, key=lambda part: part.stat().st_size)
    for _, alike in groupby(by_size, key=lambda part: part.stat().st_size):
        for first, second in combinations(list(alike)[:20], 2):
            if filecmp.cmp(first, second, shallow=False) and parquet.read_metadata(first).num_rows:
                pairs.append((first, second))
    if pairs:
        names = [part.relative_to(folder).as_posix() for part in pairs[0]]
        raise DataError(
            Message(
                "stale-parts",
                "Its part '{copy}' seems to be a copy of '{part}'. Move the stale one away.",
                copy=names[1],
                part=names[0],
            )
        )


def _skip_notes(folder: Path, skipped: list[Path]) -> tuple[Message, ...]:
    if not skipped:
        return ()
    names = first_few((f"'{path.relative_to(folder).as_posix()}'" for path in skipped[:QUOTED]), len(skipped))
    return (
        Message(
            "skipped-files",
            "Skipped Parquet data in the folder that are no current part of its table{parts}.",
            parts=Aside(f": {names}"),
        ),
    )


def _write_notes(parts: list[Path]) -> tuple[Message, ...]:
    """Writers number their parts from 0, so a number that comes twice shows a second write."""
    writes = Counter((part.parent, _WRITE_ID.sub("", part.name)) for part in parts)
    if (most := max(writes.values(), default=1)) == 1:
        return ()
    return (
        Message(
            "stale-parts",
            "The folder seems to hold {writes} separate writes, and all are read. Remove any that is stale.",
            writes=Safe(most),
        ),
    )


def _recorded_parts(folder: Path) -> set[Path] | None:
    """The parts that the writer listed in `_metadata`."""
    from pyarrow import parquet

    if not (path := folder / "_metadata").is_file():
        return None
    about = parquet.read_metadata(path)
    names = {about.row_group(group).column(0).file_path for group in range(about.num_row_groups)}
    return {folder / name for name in names} if names and all(names) else None


def _existing(folder: Path, parts: set[Path], record: str) -> list[Path]:
    for part in sorted(parts):
        if ".." in part.parts[len(folder.parts) :] or not part.is_relative_to(folder) or not part.is_file():
            raise DataError(
                Message(
                    "missing-part",
                    "Its {record} lists the part '{part}', which is not in the folder.",
                    record=Safe(record),
                    part=part.name,
                )
            )
    return sorted(parts)


def _delta_listing(folder: Path) -> Listing:
    current: dict[str, dict[str, Any]] = {}
    for actions in _delta_commits(folder / "_delta_log"):
        for action in actions:
            if removed := action.get("remove"):
                current.pop(removed["path"], None)
            settings = dict((action.get("metaData") or {}).get("configuration") or {})
            if action.get("sidecar") or settings.get("delta.columnMapping.mode", "none") != "none":
                raise _needs_its_reader("a Delta table that maps its columns or log")
        current |= {added["path"]: added for action in actions if (added := action.get("add"))}
    for name, added in current.items():
        if added.get("deletionVector"):
            raise _needs_its_reader("a Delta table whose parts hold deleted rows")
        if any(f"{key}=" not in unquote(unquote(name)) for key in dict(added.get("partitionValues") or {})):
            raise _needs_its_reader("a Delta table with partitions that have no folders")
    parts = _existing(folder, {folder / unquote(name) for name in current}, "_delta_log")
    return Listing(
        parts, (Message("delta-table", "The folder is a Delta table, and its latest version is read."),)
    )


def _delta_commits(log: Path) -> Iterator[list[dict[str, Any]]]:
    """The actions of each version, from the first or else from the latest checkpoint."""
    from pyarrow import parquet

    commits = {int(path.stem): path for path in log.glob("*.json") if path.stem.isdecimal()}
    checkpoints = sorted(log.glob("[0-9]*.checkpoint*.parquet"))
    first = 0
    if checkpoints:
        version = checkpoints[-1].name.partition(".")[0]
        for path in (path for path in checkpoints if path.name.startswith(version)):
            yield parquet.read_table(path).to_pylist()
        first = int(version) + 1
    for number in range(first, max(commits, default=-1) + 1):
        if number not in commits:
            raise DataError(
                Message(
                    "missing-part",
                    "Its _delta_log lacks version {version}, so the current parts are not known.",
                    version=Safe(number),
                )
            )
        lines = commits[number].read_text("utf-8").splitlines()
        yield [json.loads(line) for line in lines if line.strip()]
