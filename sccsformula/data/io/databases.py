"""Opening a database for reading, and finding its tables."""

from __future__ import annotations

import atexit
import functools
import importlib
import os
import re
import shutil
import sqlite3
import tempfile
from collections.abc import Callable, Sequence
from contextlib import nullcontext, suppress
from pathlib import Path
from typing import Any, NamedTuple, Self

from sccsformula.data.io.connections import backend_of
from sccsformula.data.io.files import format_of
from sccsformula.data.io.queries import attempt
from sccsformula.data.io.source import first_few
from sccsformula.errors import DataError, UsageError, near_miss
from sccsformula.messages import Message, Safe
from sccsformula.passwords import without_password

_TITLES = {"duckdb": "DuckDB", "sqlite": "SQLite", "postgres": "PostgreSQL"}
_DRIVERS = {"sqlite3": "sqlite", "duckdb": "duckdb", "_duckdb": "duckdb", "psycopg": "postgres"}
_URL = re.compile(r"(?:jdbc:)?([a-z][a-z0-9]+)(?:\+\w+)?://(.*)", re.IGNORECASE | re.DOTALL)
_CATALOG_AND_SCHEMA = re.compile(r"([\w$-]+)\.([\w$-]+)")
# The rows of `_Entry`. Ibis's own lists fail on DuckDB 2, and miss materialised views and some schemas.
_CATALOGUES = {
    "duckdb": """
        SELECT table_catalog, table_schema, table_name,
            if(table_catalog = current_database(), '', table_catalog || '.') || table_schema,
            table_catalog IN (current_database(), 'temp') AND table_schema = current_schema()
        FROM information_schema.tables""",
    "postgres": """
        SELECT current_database(), nspname, relname, nspname, pg_table_is_visible(pg_class.oid)
        FROM pg_class JOIN pg_namespace ON relnamespace = pg_namespace.oid
        WHERE relkind IN ('r', 'p', 'v', 'm', 'f') AND nspname NOT IN ('pg_catalog', 'information_schema')""",
}
_SECONDS_TO_CONNECT = 10
# Left alone, DuckDB keeps all that it has scanned, up to most of the machine's memory.
_DUCKDB_MEMORY, _DUCKDB_THREADS = "400MB", 4


class Database:
    """A place that holds tables. `label` says of what kind, and names no host, user or path."""

    label: str

    def table(self, name: str, schema: str | None = None) -> Any:
        """An Ibis expression or a path, for `load_table`. Names match in any letter case."""
        if (found := self.find(name, schema)) is not None:
            return found
        names = sorted(self._tables(schema))
        place = f"Schema '{schema}' of the {self.label}" if schema else f"The {self.label}"
        hint = near_miss(name, names, "'{}'") or f" It has {first_few(names[:20], len(names)) or 'none'}."
        hint += "" if schema else self._other_schemas()
        raise DataError(
            Message(
                "no-table",
                "{_place} has no table '{table}'.{_hint}",
                _place=Safe(place),
                table=Safe(name),
                _hint=Safe(hint),
            )
        )

    def find(self, name: str, schema: str | None = None) -> Any:
        """The same as `table`, but None if there is no such table."""
        raise NotImplementedError

    def close(self) -> None:
        """Close what `connect` opened. A caller's own connection stays open."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<{self.label}>"

    def _tables(self, schema: str | None) -> list[str]:
        raise NotImplementedError

    def _other_schemas(self) -> str:
        return ""


class _Folder(Database):
    """A file or a folder of Parquet parts for each table. A schema is a folder within."""

    label = "folder"

    def __init__(self, path: Path) -> None:
        self.path = path

    def find(self, name: str, schema: str | None = None) -> Path | None:
        found = [path for path in self._entries(schema) if _stem(path).casefold() == name.casefold()]
        if len(found) > 1:
            raise DataError(
                Message(
                    "ambiguous-table",
                    "Table '{table}' could be '{first}' or '{second}'. Move one away.",
                    table=Safe(name),
                    first=Safe(found[0].name),
                    second=Safe(found[1].name),
                )
            )
        return found[0] if found else None

    def _tables(self, schema: str | None) -> list[str]:
        return [_stem(path) for path in self._entries(schema)]

    def _entries(self, schema: str | None) -> list[Path]:
        folder = self.path
        if schema is not None:
            folder /= _schema_among([path.name for path in _listed(folder) if path.is_dir()], schema, self)
        return _listed(folder)


class _Connection(Database):
    """Only plain words and names that the database itself has listed are sent to it, and Ibis quotes them."""

    def __init__(self, backend: Any, opened: Any = None, schema: str | None = None) -> None:
        self.label = f"{_TITLES.get(backend.name, backend.name)} database"
        self._backend, self._opened, self._schema = backend, opened, schema

    def find(self, name: str, schema: str | None = None) -> Any:
        failure = Message("database-failure", "Table '{table}' cannot be read", table=Safe(name))
        if (place := self._other_catalog(schema)) and name.isidentifier():
            return attempt(failure, lambda: self._unlisted(name, place))
        places = self._places(schema)
        if (stored := _matching(list(places), name)) is None:
            return None
        return attempt(failure, lambda: self._backend.table(stored, database=places[stored]))

    def _unlisted(self, name: str, place: tuple[str, ...]) -> Any:
        """A user may have the right to read the tables of another catalog, but not to list them."""
        from ibis.common.exceptions import TableNotFound

        for spelling in dict.fromkeys((name, name.lower(), name.upper())):
            with suppress(TableNotFound):
                return self._backend.table(spelling, database=place)
        return None

    def close(self) -> None:
        if self._opened is not None:
            self._opened.close()

    def _tables(self, schema: str | None) -> list[str]:
        return list(self._places(schema))

    def _places(self, schema: str | None) -> dict[str, Any]:
        """The tables of a schema, each with what Ibis needs to find it."""
        schema = schema or self._schema
        if self._backend.name not in _CATALOGUES:
            place = schema and (self._other_catalog(schema) or _schema_among(self._schemas(), schema, self))
            return dict.fromkeys(self._ask(lambda: self._backend.list_tables(database=place)), place)
        entries = self._catalogue()
        if schema is None:
            entries = [entry for entry in entries if entry.is_default]
        elif found := _matching([entry.full_schema for entry in entries], schema):
            entries = [entry for entry in entries if entry.full_schema == found]
        elif found := _matching([entry.with_catalog for entry in entries], schema):
            entries = [entry for entry in entries if entry.with_catalog == found]
        else:
            raise _no_schema(self._schemas(), schema, self)
        return {entry.table: (entry.catalog, entry.schema) for entry in entries}

    def _other_catalog(self, schema: str | None) -> tuple[str, ...] | None:
        """The parts of catalog.schema, where Ibis lists only the schemas of the current catalog."""
        if self._backend.name in _CATALOGUES or not (parts := _CATALOG_AND_SCHEMA.fullmatch(schema or "")):
            return None
        return None if _matching(self._schemas(), parts[0]) else parts.groups()

    def _schemas(self) -> list[str]:
        if self._backend.name not in _CATALOGUES:
            return self._ask(lambda: self._backend.list_databases())
        return sorted({entry.full_schema for entry in self._catalogue()})

    def _catalogue(self) -> list[_Entry]:
        def entries() -> list[_Entry]:
            query, backend = _CATALOGUES[self._backend.name], self._backend
            with backend.begin() if backend.name == "postgres" else nullcontext(backend.con) as cursor:
                return [_Entry(*row) for row in cursor.execute(query).fetchall()]

        return self._ask(entries)

    def _other_schemas(self) -> str:
        names = self._schemas()
        return (
            f" Its schemas are {first_few(names[:20], len(names))}." if self._backend.name != "sqlite" else ""
        )

    def _ask(self, question: Callable[[], Any]) -> Any:
        failure = Message("database-failure", "The {database} cannot be read", database=Safe(self.label))
        return attempt(failure, question)


class _Entry(NamedTuple):
    """One table. The `full_schema` starts with the catalog, if that is not the current one."""

    catalog: str
    schema: str
    table: str
    full_schema: str
    is_default: bool

    @property
    def with_catalog(self) -> str:
        return f"{self.catalog}.{self.schema}"


class _Borrowed(Database):
    """A database that its owner closes."""

    def __init__(self, database: Database) -> None:
        self.label, self._database = database.label, database

    def table(self, name: str, schema: str | None = None) -> Any:
        return self._database.table(name, schema)

    def find(self, name: str, schema: str | None = None) -> Any:
        return self._database.find(name, schema)


def connect(source: Any) -> Database:
    """A folder, a SQLite or DuckDB file, a URL, an Ibis backend or a driver's connection, for reading."""
    if isinstance(source, Database):
        return _Borrowed(source)
    if isinstance(source, str | os.PathLike):
        address = os.fspath(source)
        return _from_url(url[1].lower(), url[2]) if (url := _URL.fullmatch(address)) else _from_path(address)
    packages = [kind.__module__.partition(".")[0] for kind in type(source).__mro__]
    if "ibis" in packages and hasattr(source, "list_tables"):
        return _Connection(source)
    if not (driver := next((_DRIVERS[package] for package in packages if package in _DRIVERS), None)):
        raise UsageError(
            "A database is a folder, a SQLite or DuckDB file, a URL, or a connection from Ibis, sqlite3, "
            f"duckdb or psycopg, not {type(source).__name__}.",
            code="not-a-database",
        )
    if driver == "sqlite" and source.in_transaction:
        raise UsageError(
            "The connection has changes that reading would commit. Commit or roll back first.",
            code="no-connection",
        )
    _require_ibis(driver)
    failure = Message("no-connection", "The connection cannot be used")
    return _Connection(attempt(failure, lambda: backend_of(driver, source)))


def _require_ibis(backend: str) -> None:
    try:
        getattr(importlib.import_module("ibis"), backend)
    except ImportError:
        raise UsageError(
            "A database needs Ibis: pip install 'sccsformula[db]'.", code="missing-package"
        ) from None


def _from_path(name: str) -> Database:
    path = Path(os.path.expanduser(name))
    if name and os.path.isdir(path):
        return _Folder(path)
    if not os.path.isfile(path):
        shown = Safe(without_password(name)[:300])
        raise DataError(Message("no-file", "There is no database file or folder {file!r}.", file=shown))
    failure = Message("no-connection", "The database '{file}' cannot be opened", file=Safe(name))
    kind = format_of(attempt(failure, lambda: _first_bytes(path)))
    if kind not in ("SQLite", "DuckDB"):
        raise DataError(
            Message(
                "unsupported-format",
                "'{file}' is no SQLite or DuckDB file. For a file for each table, name their folder.",
                file=Safe(name),
            )
        )
    _require_ibis(kind.lower())
    return attempt(failure, lambda: (_open_sqlite if kind == "SQLite" else _open_duckdb)(path))


def _first_bytes(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(100)


def _open_sqlite(path: Path) -> Database:
    # SQLite takes no host, so the server of a Windows share is written as a part of the path.
    uri = re.sub("^file://(?!/)", "file:////", path.absolute().as_uri())
    connection = sqlite3.connect(f"{uri}?mode=ro", uri=True, check_same_thread=False)
    return _Connection(backend_of("sqlite", connection), connection)


def _open_duckdb(path: Path) -> Database:
    import duckdb

    settings: dict[str, Any] = {
        "memory_limit": _DUCKDB_MEMORY,
        "threads": min(_DUCKDB_THREADS, os.cpu_count() or 1),
        "temp_directory": _spill_folder(),
        "autoinstall_known_extensions": False,
    }
    try:
        connection = duckdb.connect(str(path.absolute()), read_only=True, config=settings)
    except duckdb.ConnectionException:
        raise DataError(
            Message(
                "no-connection",
                "'{file}' is open already in this program. Give that connection instead.",
                file=Safe(str(path)),
            )
        ) from None
    connection.execute("SET enable_progress_bar = false")  # It would be printed among the results.
    return _Connection(backend_of("duckdb", connection), connection)


@functools.cache
def _spill_folder() -> str:
    """For what does not fit in DuckDB's memory, which would otherwise be put beside the database."""
    folder = tempfile.mkdtemp(prefix="sccsformula-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder


def _from_url(scheme: str, rest: str) -> Database:
    if scheme in ("sqlite", "duckdb"):
        # After three slashes, some tools mean a relative path and others an absolute one.
        relative = rest.removeprefix("/")
        return _from_path(relative if os.path.exists(relative) and not os.path.exists(rest) else rest)
    if scheme not in ("postgres", "postgresql"):
        raise UsageError(
            f"A URL opens PostgreSQL, SQLite or DuckDB, which can be held to reading. For {scheme}, "
            "connect with Ibis and give that connection.",
            code="not-a-database",
        )
    # Otherwise a part of the password would be taken for the host or the database, and be quoted as such.
    if re.search("[@/?#]", rest.rpartition("@")[0]):
        raise UsageError(
            "In a URL's user name, password or options, write @ as %40, / as %2F, ? as %3F and # as %23.",
            code="not-a-database",
        )
    place, _, options = rest.partition("?")
    server, _, path = place.partition("/")
    name, _, schema = path.partition("/")
    url = f"postgresql://{server}/{name}?{options}".removesuffix("?")
    _require_ibis("postgres")
    failure = Message("no-connection", "The PostgreSQL database cannot be reached")
    return attempt(failure, lambda: _open_postgres(url, schema), url)


def _open_postgres(url: str, schema: str) -> Database:
    import psycopg

    settings = {"connect_timeout": _SECONDS_TO_CONNECT} | psycopg.conninfo.conninfo_to_dict(url)
    connection = psycopg.connect(psycopg.conninfo.make_conninfo(**settings), autocommit=True)
    connection.execute("SET default_transaction_read_only = on")
    return _Connection(backend_of("postgres", connection), connection, schema or None)


def _listed(folder: Path) -> list[Path]:
    """A folder such as id=7 is no table or schema, and its name holds a cell, which is not `Safe`."""
    return sorted(
        path
        for path in folder.iterdir()
        if not path.name.startswith(".") and not (path.is_dir() and "=" in path.name)
    )


def _stem(path: Path) -> str:
    return path.name.partition(".")[0]


def _matching(names: Sequence[str], wanted: str) -> str | None:
    if wanted in names:
        return wanted
    found = sorted({name for name in names if name.casefold() == wanted.casefold()})
    if len(found) > 1:
        raise DataError(
            Message(
                "ambiguous-table",
                "'{name}' could be '{first}' or '{second}'. Write it as it is stored.",
                name=Safe(wanted),
                first=Safe(found[0]),
                second=Safe(found[1]),
            )
        )
    return found[0] if found else None


def _schema_among(names: Sequence[str], schema: str, database: Database) -> str:
    if (found := _matching(names, schema)) is None:
        raise _no_schema(names, schema, database)
    return found


def _no_schema(names: Sequence[str], schema: str, database: Database) -> DataError:
    return DataError(
        Message(
            "no-schema",
            "The {database} has no schema '{schema}'. It has {schemas}.",
            database=Safe(database.label),
            schema=Safe(schema),
            schemas=Safe(first_few(names[:20], len(names)) or "none"),
        )
    )
