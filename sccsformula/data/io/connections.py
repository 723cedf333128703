"""A driver's connection as an Ibis backend, with the connection's settings left as they are."""

from __future__ import annotations

import functools
import importlib
import sqlite3
from typing import Any, ClassVar


class _AsItIs:
    """Ibis would set the connection's time zone to UTC, and change how it finds tables and matches text."""

    _type_map: ClassVar[dict[str, Any]] = {}

    def _post_connect(self, *arguments: Any, **options: Any) -> None:
        pass


class _Lent:
    """A connection whose cursors give plain rows, whatever its owner has asked of it."""

    def __init__(self, connection: Any) -> None:
        self._connection = connection

    def __getattr__(self, name: str) -> Any:
        return getattr(self._connection, name)

    def execute(self, *arguments: Any, **options: Any) -> Any:
        return self.cursor().execute(*arguments, **options)


class _LentSqlite(_Lent):
    def cursor(self) -> sqlite3.Cursor:
        cursor = self._connection.cursor()
        cursor.row_factory = _decoded if self._connection.text_factory in (bytes, bytearray) else None
        return cursor


class _LentPostgres(_Lent):
    def cursor(self, name: str = "") -> Any:
        import psycopg

        if name:
            return psycopg.ServerCursor(self._connection, name, row_factory=psycopg.rows.tuple_row)
        return psycopg.Cursor(self._connection, row_factory=psycopg.rows.tuple_row)


def _decoded(cursor: sqlite3.Cursor, row: tuple) -> tuple:
    return tuple(
        cell.decode(errors="backslashreplace") if isinstance(cell, bytes | bytearray) else cell
        for cell in row
    )


@functools.cache
def _backend_class(name: str) -> Any:
    return type("Backend", (_AsItIs, importlib.import_module(f"ibis.backends.{name}").Backend), {})


def backend_of(name: str, connection: Any) -> Any:
    """`name` is Ibis's for the kind of database: sqlite, duckdb or postgres."""
    lent = {"sqlite": _LentSqlite, "postgres": _LentPostgres}.get(name)
    return _backend_class(name).from_connection(lent(connection) if lent else connection)


def time_zone(backend: Any) -> str | None:
    """The zone in which the database shows times. Where Ibis has set UTC, it is the zone from before."""
    if backend.name == "postgres":
        with backend.begin() as cursor:
            query = "SELECT setting, reset_val FROM pg_settings WHERE name = 'TimeZone'"
            zone, usual = cursor.execute(query).fetchone()
    elif backend.name == "duckdb":
        import duckdb

        query = "SELECT current_setting('TimeZone')"
        with duckdb.connect() as fresh:
            [(zone,)], [(usual,)] = (each.execute(query).fetchall() for each in (backend.con, fresh))
    else:
        return None
    return usual if zone == "UTC" and not isinstance(backend, _AsItIs) else zone
