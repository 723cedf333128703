"""Opening databases, and table expressions as data."""

import contextlib
import json
import pickle
import socket
import sqlite3
import sys
import time
import traceback
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from unittest import mock
from urllib.parse import urlsplit

import duckdb
import ibis
import numpy as np
import pandas as pd
import psycopg
import pytest

import sccsformula as sf
from sccsformula.data.io import databases, queries, r_files
from sccsformula.data.io.databases import connect
from sccsformula.data.table import load_table
from sccsformula.errors import DataError, LimitError, UsageError

each_database = pytest.mark.parametrize("kind", ["sqlite", "duckdb", "postgres"])
FORMULA = "event ~ age(3) + expo(vac$given, 0:28) | case(id)"
ODD_NAME = "x\"; DROP TABLE cases; --'"


@pytest.fixture(scope="module")
def frames(vaccine):
    dates = {
        name: pd.Timestamp("2019-01-01") + pd.to_timedelta(vaccine[name], "D")
        for name in ("event", "start", "end", "expo")
    }
    cases = vaccine.assign(**dates, private="not for the analyst")
    doses = cases[["id", "expo"]].dropna().drop_duplicates().rename(columns={"expo": "given"})
    return {"cases": cases.drop(columns="expo"), "vac": doses.assign(batch=7)}


@pytest.fixture
def fetches(monkeypatch):
    """The columns of each query for rows."""
    asked, fetch = [], queries._fetch
    monkeypatch.setattr(queries, "_fetch", lambda table: asked.append(set(table.columns)) or fetch(table))
    return asked


@each_database
def test_a_fit_fetches_its_columns_once_and_equals_that_of_frames(stored, frames, fetches, kind):
    expected = sf.fit(FORMULA, frames["cases"], {"vac": frames["vac"]}, solver="native")
    with connect(stored(kind, frames)) as database:
        fit = sf.fit(FORMULA, database.table("CASES"), {"vac": database.table("vac")}, solver="native")
    of_rows = [columns for columns in fetches if "n" not in columns]
    assert sorted(of_rows, key=len) == [{"id", "given"}, {"id", "event", "start", "end"}]
    pd.testing.assert_frame_equal(fit.tidy(), expected.tidy())
    copy = pickle.loads(pickle.dumps(fit))
    pd.testing.assert_frame_equal(copy.confint(method="profile"), expected.confint(method="profile"))


@each_database
def test_any_expression_serves(stored, frames, kind):
    women = sf.fit("event ~ age(3) | case(id)", frames["cases"].query("sex == 'F'"), solver="native")
    with connect(stored(kind, frames)) as database:
        cases = database.table("cases")
        fit = sf.fit(
            "event ~ age(3) | case(person)",
            cases.filter(cases.sex == "F").rename(person="id"),
            solver="native",
        )
        with pytest.raises(UsageError, match="table expression, not a"):
            load_table(cases.id)
    assert fit.coef.to_dict() == pytest.approx(women.coef.to_dict())


def view(query):
    (connection := duckdb.connect()).execute(f"CREATE TEMPORARY VIEW v AS {query}")
    return connect(connection).table("v")


def test_later_columns_join_their_rows_in_whatever_order_they_come():
    numbers = view("SELECT i AS id, i % 7 AS a, -i AS b FROM range(500) t(i) ORDER BY random()")
    table = load_table(numbers)
    a, ids, b = (table.numbers(name) for name in ("a", "id", "b"))
    assert (a == ids % 7).all() and (b == -ids).all() and len(set(ids)) == len(table) == 500


def test_a_table_that_changes_between_queries_is_refused():
    (connection := duckdb.connect()).execute("CREATE TABLE t AS SELECT i AS a, i AS b FROM range(5) r(i)")
    table = load_table(connect(connection).table("t"))
    table.numbers("a")
    connection.execute("UPDATE t SET a = a + 1")
    with pytest.raises(DataError, match="gave other rows"):
        table.numbers("b")
    with pytest.raises(UsageError, match="no connection to fetch 'b'"):
        pickle.loads(pickle.dumps(table)).numbers("b")


def test_too_many_rows_are_refused(monkeypatch):
    monkeypatch.setattr("sccsformula.limits.available_memory", lambda: 1e8)
    with pytest.raises(LimitError, match="Fetching the rows"):
        load_table(view("SELECT * FROM range(100000000)")).numbers("range")


@each_database
def test_open_ends_and_the_types_of_each_database(stored, kind):
    last = "9999-12-31" if kind == "sqlite" else "infinity"
    rows = f"('{'0' * 31}1', '9999-12-31', '{last}', 1.5), (NULL, '2020-01-01', NULL, 2)"
    with opened(stored, kind) as connection:
        connection.execute("CREATE TABLE t (id UUID, a DATE, b TIMESTAMP, dose NUMERIC(5, 2))")
        connection.execute(f"INSERT INTO t VALUES {rows}")
        connection.commit()
        with connect(connection) as database:
            table = load_table(database.table("t"))
            np.testing.assert_array_equal(table.times("a").values, [2932896, 18262])
            np.testing.assert_array_equal(table.times("b").values, [2932896, np.nan])
            assert (table.numbers("dose").tolist(), table.labels("id").codes.tolist()) == ([1.5, 2], [0, -1])
        assert connection.execute("SELECT count(*) FROM t").fetchone() == (2,)


@contextlib.contextmanager
def opened(stored, kind):
    place = stored(kind, {"other": pd.DataFrame({"x": [1]})})
    driver = {"sqlite": sqlite3, "duckdb": duckdb, "postgres": psycopg}[kind]
    with contextlib.closing(driver.connect(str(place))) as connection:
        yield connection


@pytest.mark.parametrize("kind", ["duckdb", "postgres"])
@pytest.mark.parametrize("zone", ["Europe/Copenhagen", "America/Lima", "Pacific/Auckland"])
def test_moments_give_the_date_in_the_zone_of_the_connection(stored, kind, zone):
    with opened(stored, kind) as connection:
        connection.execute(f"SET TimeZone = '{zone}'")
        connection.execute("CREATE TABLE t (a TIMESTAMPTZ, b TIMESTAMPTZ, dates TIMESTAMPTZ)")
        connection.execute(
            "INSERT INTO t VALUES ('2020-01-01', '2020-01-01 23:30', '2020-01-01 00:00+00'), "
            "('2020-07-01', 'infinity', NULL)"
        )
        table = load_table(connect(connection).table("t"))
        days = [np.floor(table.times(name).values) for name in ("a", "b", "dates")]
        np.testing.assert_array_equal(days, [[18262, 18444], [18262, 2932896], [18262, np.nan]])
        assert connection.execute("SELECT current_setting('TimeZone')").fetchone() == (zone,)


def test_the_zone_that_ibis_has_replaced_is_still_used(stored):
    url = stored("postgres", {"other": pd.DataFrame({"x": [1]})})
    with psycopg.connect(url, options="-ctimezone=Asia/Tokyo") as connection:
        connection.execute(
            "CREATE TABLE t AS SELECT timestamptz '2020-01-01 01:00' AS a, 400 / 365.25 AS years"
        )
        table = load_table(ibis.postgres.from_connection(connection).table("t"))
        assert np.floor(table.times("a").values) == 18262
        assert table.numbers("years") == pytest.approx(400 / 365.25)


def test_midnights_with_summer_time_keep_their_dates_in_any_session():
    (connection := duckdb.connect()).execute(
        "SET TimeZone = 'Europe/Oslo'; CREATE TABLE t AS SELECT "
        "(DATE '2020-01-01' + 20 * i::INT)::TIMESTAMPTZ AS a FROM range(18) r(i); SET TimeZone = 'UTC'"
    )
    assert load_table(connect(connection).table("t")).times("a").values.tolist() == [*range(18262, 18622, 20)]


def test_nanoseconds_keep_their_date():
    table = load_table(view("SELECT TIMESTAMP_NS '2020-01-01 23:59:59.5' AS a"))
    assert np.floor(table.times("a").values) == 18262


@each_database
def test_a_connection_of_the_users_is_neither_changed_nor_misread(stored, kind):
    with opened(stored, kind) as connection:
        if kind == "sqlite":
            connection.row_factory, connection.text_factory = lambda _, row: {"found": row[0]}, bytes
        elif kind == "postgres":
            connection.row_factory, connection.cursor_factory = psycopg.rows.dict_row, psycopg.RawCursor
        frame = pd.DataFrame({"found": [True]})  # noqa: F841
        query = "SELECT found FROM frame" if kind == "duckdb" else "SELECT 'a' LIKE 'A' AS found"
        before = connection.execute(query).fetchall()
        with connect(connection) as database:
            assert load_table(database.table("other")).numbers("x").tolist() == [1]
        assert connection.execute(query).fetchall() == before


def test_a_schema_may_start_with_its_catalog(monkeypatch):
    (connection := duckdb.connect()).execute("ATTACH ':memory:' AS cdm; CREATE SCHEMA cdm.dbo")
    connection.execute("CREATE TABLE cdm.dbo.t AS SELECT 5 AS x")
    for catalog in ("memory", "cdm"):
        connection.execute(f"USE {catalog}")
        assert load_table(connect(connection).table("t", "CDM.dbo")).numbers("x") == 5
    other = SimpleNamespace(
        name="mssql",
        list_databases=lambda: ["main"],
        table=lambda name, database: (*database, name),
    )
    assert databases._Connection(other).table("t", "cdm.dbo") == ("cdm", "dbo", "t")
    assert "has no schema" in refusal(databases._Connection(other).table, "t", "cdm.dbo'; --")


def test_a_sqlite_file_on_a_windows_share_is_opened(stored, frames, monkeypatch):
    path = stored("sqlite", frames)
    uri = path.as_uri().replace("file:///", "file://")  # Its first folder stands for the server.
    monkeypatch.setattr(Path, "as_uri", lambda _: uri)
    with connect(path) as database:
        assert len(load_table(database.table("vac"))) == len(frames["vac"])


def test_sqlite_cells_are_read_as_those_of_a_file():
    (connection := sqlite3.connect(":memory:")).execute("CREATE TABLE t (n INTEGER, d DATE)")
    connection.execute("INSERT INTO t VALUES (1, '31/01/2020'), ('', 'NA')")
    with pytest.raises(UsageError, match="Commit or roll back"):
        connect(connection)
    connection.commit()
    table = load_table(connect(connection).table("t"))
    np.testing.assert_array_equal(
        [table.numbers("n"), table.times("d").values], [[1, np.nan], [18292, np.nan]]
    )


@each_database
def test_odd_names_stay_names(stored, kind):
    schema = None if kind == "sqlite" else f"a.{ODD_NAME}"
    place = stored(kind, {ODD_NAME: pd.DataFrame({ODD_NAME: [5]}), "cases": pd.DataFrame({"x": [1]})}, schema)
    with connect(place) as database:
        assert load_table(database.table(ODD_NAME, schema)).numbers(ODD_NAME) == 5
        with pytest.raises(DataError, match="has no table 'cases; --'. Did you mean 'cases'"):
            database.table("cases; --", schema)
        with pytest.raises(DataError, match="has no schema"):
            database.table("cases", "main' OR '1' = '1")


@each_database
def test_a_database_is_opened_for_reading_only(stored, frames, kind):
    with connect(stored(kind, frames)) as database, pytest.raises(Exception, match="read.?only"):
        ibis.get_backend(database.table("vac")).raw_sql("DELETE FROM vac")


@pytest.mark.parametrize("kind", ["sqlite", "duckdb"])
def test_urls_of_files(stored, frames, monkeypatch, kind):
    path = stored(kind, frames)
    monkeypatch.chdir(path.parent)
    for rest in (path, f"/{path}", path.name, f"/{path.name}"):
        with connect(f"{kind}://{rest}") as database:
            assert len(load_table(database.table("vac"))) == len(frames["vac"])


def refusal(work, *arguments):
    """All that a user would see of the error."""
    with pytest.raises(sf.SccsError) as caught:
        work(*arguments)
    fields = [message.to_dict() for message in caught.value.messages]
    return "".join(traceback.format_exception(caught.value)) + repr(caught.value) + json.dumps(fields)


def test_a_file_that_is_absent_or_no_database_is_not_created(tmp_path, stored, frames):
    for name in (tmp_path / "a.duckdb", f"sqlite:///{tmp_path}/a.db"):
        assert "There is no database file" in refusal(connect, name)
    assert not list(tmp_path.iterdir())
    assert "is no SQLite or DuckDB file" in refusal(connect, Path(__file__))
    (path := stored("sqlite", frames)).write_bytes(path.read_bytes()[:200])
    assert "malformed" in refusal(lambda: connect(path).table("vac"))
    assert "not int" in refusal(connect, 5)


def test_without_the_extra_the_error_names_it(stored, frames, monkeypatch):
    path = stored("sqlite", frames)
    monkeypatch.setitem(sys.modules, "ibis", None)
    assert "pip install 'sccsformula[db]'" in refusal(connect, path)


@pytest.mark.parametrize(
    ("address", "message"),
    [
        ("postgresql://me:hunter2@{}/cdm", "cannot be reached"),
        ("postgresql+psycopg://me:hunter2%40x@{}/cdm/schema", "cannot be reached"),
        ("jdbc:postgresql://{}/cdm?user=me&password=hunter2", "cannot be reached"),
        ("postgres://me:hunter2%zz@{}/cdm", "percent-encoded"),
        ("postgres://me:x@hunter2@{}/cdm", "write @ as %40"),
        ("postgres://me:hunter2/x@{}/cdm", "write @ as %40"),
        ("mssql://me:hunter2@{}/cdm", "connect with Ibis"),
        ("host={} password=hunter2", "There is no database file"),
        ("me:hunter2@{}/cdm", "There is no database file"),
        ("me/hunter2@{}/cdm", "There is no database file"),
        ("jdbc:oracle:thin:me/hunter2@//{}/cdm", "There is no database file"),
        ("Server={};PWD={{x}}}};a=hunter2}};UID=me", "PWD=***;UID=me"),
        ("Server={};Password=two hunter2;User Id=me", "Password=***;User Id=me"),
        ("host={} password='a\\' b=hunter2' user=me", "password=*** user=me"),
        ("Server%3D{}%3BPWD%3Dhunter2%3BUID%3Dme", "PWD%3D***%3BUID"),
        ('{{"host": "{}", "password": "hunter2"}}', "There is no database file"),
        ("postgresql://{}/cdm?password=x&hunter2", "cannot be reached"),
    ],
)
def test_an_unreachable_database_gets_one_error_without_the_password(address, message):
    with socket.socket() as unanswered:
        unanswered.bind(("127.0.0.1", 0))
        address = address.format(f"127.0.0.1:{unanswered.getsockname()[1]}")
        seen = refusal(connect, address)
    assert message in seen and seen.count("Traceback") == 1
    assert "hunter2" not in seen + refusal(sf.fit, FORMULA, address)


@pytest.mark.parametrize("line", ['database d = "{}"', 'data "{}"', "data {}", 'data read_omop("{}")'])
@pytest.mark.parametrize(
    "address", ["postgresql://me:hunter2@127.0.0.1/x", "me/hunter2@x", "a=1;PWD=hunter2"]
)
def test_an_error_in_a_study_shows_no_password(tmp_path, line, address):
    (study := tmp_path / "s.sccs").write_text(line.format(address))
    assert "hunter2" not in refusal(sf.run, study)
    study.write_text("database d")
    assert "hunter2" not in refusal(partial(sf.run, databases={address: tmp_path}), study)


def test_the_password_of_a_real_server_reaches_no_output(stored, frames):
    password = urlsplit(url := stored("postgres", frames)).password
    wrong = refusal(connect, url.replace(password, f"{password}x"))
    assert "authentication failed" in wrong
    with connect(url) as database:
        fit = sf.fit("event ~ age(3) | case(id)", database.table("cases"), solver="native")
        texts = [
            wrong,
            repr(database),
            refusal(database.table, "absent"),
            str(fit),
            json.dumps(fit.to_dict()),
        ]
        assert password not in "".join(texts)
        assert password.encode() not in pickle.dumps(fit)


def test_a_password_in_a_comment_reaches_no_provenance(stored, frames, tmp_path):
    text = "database d  # postgresql://me:hunter2@127.0.0.1/x\ndata read_table(d, cases)\n"
    text += "model m = event ~ age(2) | case(id) with solver=native"
    (study := tmp_path / "s.sccs").write_text(text)
    saved = sf.run(study, databases={"d": stored("sqlite", frames)}).to_json()
    assert "me:***@" in saved and "hunter2" not in saved


@pytest.mark.parametrize("zone", ["Europe/Oslo", "Europe/London", "Asia/Kolkata", "UTC", "America/Lima"])
def test_midnights_of_an_eastern_zone_are_pointed_out(zone):
    moments = pd.date_range("2020-01-01", periods=20, freq="10D", tz=zone).tz_convert("UTC")
    table = load_table(pd.DataFrame({"event": moments}))
    is_moved = (np.floor(table.times("event").values) != 18262 + 10 * np.arange(20)).any()
    assert [note.code for note in table.notes] == ["other-time-zone"] * int(is_moved)


def test_old_times_in_r_files_are_read_where_the_system_has_no_zone_for_them():
    def as_on_windows(seconds):
        if seconds < 0:
            raise OSError(22, "Invalid argument")
        return time.struct_time((*time.gmtime(seconds)[:8], 0))

    zone = {"localtime": as_on_windows, "timezone": -3600, "altzone": -7200, "daylight": 1}
    utc = pd.to_datetime(["1950-01-31 23:00", "1950-05-31 22:00", "1980-01-31 23:00"])
    with mock.patch.multiple(time, **zone):
        found = r_files._moment((utc - pd.Timestamp(0)).total_seconds().to_numpy(), {})
    assert found.tolist() == pd.to_datetime(["1950-02-01", "1950-06-01", "1980-02-01"]).tolist()
