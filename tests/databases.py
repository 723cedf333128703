"""Fixtures that put frames into folders and databases."""

import contextlib
import os
import sqlite3
import uuid
from urllib.parse import urlsplit

import pytest


def quoted(name):
    return '"' + name.replace('"', '""') + '"'


def create_tables(connection, tables, schema, marker):
    """Each frame as a table, with dates as DATE, as the common data model has them."""
    prefix = f"{quoted(schema)}." if schema else ""
    if schema:
        connection.execute(f"CREATE SCHEMA IF NOT EXISTS {quoted(schema)}")
    for name, frame in tables.items():
        kinds = {"M": "DATE", "i": "BIGINT", "f": "DOUBLE PRECISION"}
        columns = ", ".join(f"{quoted(c)} {kinds.get(frame[c].dtype.kind, 'TEXT')}" for c in frame)
        table = prefix + quoted(name)
        connection.execute(f"CREATE TABLE {table} ({columns})")
        if marker is None:
            connection.register("new_rows", frame)
            connection.execute(f"INSERT INTO {table} SELECT * FROM new_rows")
            continue
        dates = {c: frame[c].dt.strftime("%Y-%m-%d") for c in frame if frame[c].dtype.kind == "M"}
        rows = frame.assign(**dates).astype(object).where(frame.notna(), None).to_numpy().tolist()
        if marker == "?":
            connection.executemany(f"INSERT INTO {table} VALUES ({', '.join('?' * frame.shape[1])})", rows)
            continue
        with connection.cursor().copy(f"COPY {table} FROM STDIN") as copy:
            for row in rows:
                copy.write_row(row)


@pytest.fixture
def postgres():
    """The URL of a new, empty database on the server that .ci/run starts."""
    if not (server := os.environ.get("SCCS_TEST_POSTGRES")):
        pytest.skip("SCCS_TEST_POSTGRES names no server; .ci/with-postgres starts one")
    import psycopg

    name = f"test_{uuid.uuid4().hex}"
    with psycopg.connect(server, autocommit=True) as admin:
        admin.execute(f"CREATE DATABASE {name}")
        yield urlsplit(server)._replace(path=f"/{name}").geturl()
        admin.execute(f"DROP DATABASE {name} WITH (FORCE)")


@pytest.fixture
def stored(request, tmp_path):
    """A function that adds frames to a database of some kind, and gives its path or URL."""

    def store(kind, tables, schema=None):
        if kind == "folder":
            (folder := tmp_path / "cdm" / (schema or "")).mkdir(parents=True, exist_ok=True)
            for name, frame in tables.items():
                frame.to_csv(folder / f"{name}.csv", index=False)
            return tmp_path / "cdm"
        if kind == "postgres":
            import psycopg

            with psycopg.connect(url := request.getfixturevalue("postgres")) as connection:
                create_tables(connection, tables, schema, "%s")
            return url
        path = tmp_path / f"my {kind}?.db"
        if kind == "sqlite":
            with contextlib.closing(sqlite3.connect(path)) as connection, connection:
                create_tables(connection, tables, schema, "?")
            return path
        import duckdb

        with duckdb.connect(str(path := tmp_path / "site.db")) as connection:
            create_tables(connection, tables, schema, None)
        return path

    return store
