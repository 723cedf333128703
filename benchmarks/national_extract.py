"""A national extract with few cases, beside picking the cases with DuckDB first and then fitting them.

python -m benchmarks.national_extract [--folder DIR] [WORK ...]

WORK is parquet, check, csv, study, postgres or tenfold. PostgreSQL is found by SCCS_TEST_POSTGRES.
"""

import argparse
import os
import tempfile
import time
import warnings
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import duckdb
import numpy as np

from benchmarks.fresh import in_fresh_process, memory
from benchmarks.markdown import print_table
from benchmarks.sizes import few, sized

CASES = sized(5_000, 150)
SOLVER = sized("auto", "native")
# Ten prescriptions and one diagnosis a person, in no order of person or code, so no block can be skipped.
# Diagnoses cover all of observation, so the study is sound, and its check() tries no remedy.
TABLES = {
    "people": """SELECT i AS id, on_day(-9000 - draw(i, 1, 20000)) AS dob,
        if(draw(i, 11, 2), 'F', 'M') AS sex,
        on_day(0) AS start, on_day(1459) AS "end"
        FROM range({people}) r(i)""",
    "rx": """SELECT draw(i, 4, {people}) AS id, on_day(draw(i, 5, 1550) - 90) AS date,
        'D' || draw(i, 6, 20) AS drug, 30 * (1 + draw(i, 7, 3)) AS days FROM range(10 * {people}) r(i)""",
    "dx": """SELECT if(is_case, i // every * 7919 % {cases} * every, draw(i, 8, {people})) AS id,
        on_day(draw(i, 9, 1460)) AS date, if(is_case, 'I21', 'K' || draw(i, 10, 500)) AS code
        FROM (SELECT i, {people} // {cases} AS every, i % every = 0 AS is_case FROM range({people}) r(i))""",
}
MODEL = """dx$date ~ age(4) + expo(rx$date, 0:29)
    | case(id) + born(dob) + where(dx$code == "I21") + where(rx$drug == "D1")"""
SENSITIVITY = [
    *(MODEL.replace("0:29", f"0:{last}") for last in (6, 13, 20, 44, 59, 89)),
    *(
        MODEL.replace("age(4)", age)
        for age in ("age(2)", "age(8)", "age(spline=4)", "age(4) + season(month)")
    ),
    *(MODEL.replace("0:29)", f"0:29) + pre(rx$date, {days})") for days in (14, 30)),
    *(MODEL.replace('"D1"', drug) for drug in ('"D2"', '"D3"')),
    MODEL.replace("0:29", "0:stop, supply=rx$days"),
    *(f"{MODEL} + {rule}" for rule in ("first()", "washout(30)", "within(2016-01-01, 2018-12-31)")),
    *(f'{MODEL} + where(sex == "{sex}")' for sex in "FM"),
]


class Run(NamedTuple):
    seconds: float
    cpu_seconds: float
    peak: int
    estimates: np.ndarray


def connection():
    database = duckdb.connect(config={"memory_limit": "2GB"})
    database.execute("SET enable_progress_bar = false")
    return database


def simulate(folder, people, suffix):
    folder.mkdir(parents=True, exist_ok=True)
    with connection() as database:
        database.execute("CREATE MACRO draw(i, k, n) AS (hash(i * 16 + k) % n::UBIGINT)::BIGINT")
        database.execute("CREATE MACRO on_day(d) AS DATE '2015-01-01' + d::INTEGER")
        for name, query in TABLES.items():
            if not (path := folder / f"{name}.{suffix}").exists():
                database.sql(f"COPY ({query.format(people=people, cases=CASES)}) TO '{path}'")


def as_delivered(folder, suffix):
    return {name: folder / f"{name}.{suffix}" for name in TABLES}


def picked_by_duckdb(folder, suffix):
    files = as_delivered(folder, suffix)
    with connection() as database:
        database.execute(f"CREATE TABLE cases AS SELECT DISTINCT id FROM '{files['dx']}' WHERE code = 'I21'")
        return {
            name: database.sql(f"FROM '{path}' SEMI JOIN cases USING (id)").df()
            for name, path in files.items()
        }


def fit(tables):
    import sccsformula as sf

    return sf.fit(MODEL, tables["people"], {"rx": tables["rx"], "dx": tables["dx"]}, solver=SOLVER)


def fitted(tables_of, folder, suffix, checks=False):
    model = fit(tables_of(folder, suffix))
    if checks:
        model.check()
    return model.coef.to_numpy()


def study(folder, models):
    import sccsformula as sf

    lines = ['data "people.parquet"', 'table rx = "rx.parquet"', 'table dx = "dx.parquet"']
    lines += [
        f"model m{number} = {' '.join(model.split())} with solver={SOLVER}"
        for number, model in enumerate(models)
    ]
    (folder / "study.sccs").write_text("\n".join(lines))
    return sf.run(folder / "study.sccs").models["m0"].coef.to_numpy()


def timed(small, work, *arguments):
    """After a fit of a small extract, so that no way is timed on loading libraries."""
    warnings.simplefilter("ignore")
    if small:
        fitted(picked_by_duckdb, small, "parquet")
    started, cpu = time.perf_counter(), time.process_time()
    estimates = work(*arguments)
    return Run(time.perf_counter() - started, time.process_time() - cpu, memory(), estimates)


def measured(small, work, *arguments, repeats=1):
    runs = [in_fresh_process(timed, small, work, *arguments) for _ in range(repeats)]
    return sorted(runs, key=lambda run: run.seconds)[repeats // 2]


def row(title, ours, peer):
    np.testing.assert_allclose(ours.estimates, peer.estimates, rtol=1e-6, atol=1e-9)
    return [
        title,
        f"{ours.seconds:.1f} / {peer.seconds:.1f}",
        f"{ours.seconds / peer.seconds:.1f}",
        f"{ours.cpu_seconds:.1f} / {peer.cpu_seconds:.1f}",
        f"{ours.cpu_seconds / peer.cpu_seconds:.1f}",
        f"{ours.peak / 1e9:.2f} / {peer.peak / 1e9:.2f}",
    ]


def from_postgres(folder, url):
    """The rows that cross the connection, and the estimates."""
    import psycopg

    from sccsformula.data.io import queries
    from sccsformula.data.io.databases import connect

    kinds = {"people": "bigint date text date date", "rx": "bigint date text int", "dx": "bigint date text"}
    with psycopg.connect(url, autocommit=True) as server:
        server.execute("CREATE SCHEMA national_extract")
        try:
            for name, path in as_delivered(folder, "csv").items():
                with path.open("rb") as file:
                    headers = file.readline().decode().strip().split(",")
                    columns = ", ".join(
                        f'"{h}" {kind}' for h, kind in zip(headers, kinds[name].split(), strict=True)
                    )
                    server.execute(f"CREATE UNLOGGED TABLE national_extract.{name} ({columns})")
                    with server.cursor().copy(
                        f"COPY national_extract.{name} FROM STDIN (FORMAT csv)"
                    ) as copy:
                        while block := file.read(1 << 20):
                            copy.write(block)
                server.execute(f"ANALYZE national_extract.{name}")
            crossed, fetch = {"rows": 0, "counts": 0}, queries._fetch

            def counted(expression):
                columns = fetch(expression)
                crossed["rows" if "id" in columns else "counts"] += len(next(iter(columns.values())))
                return columns

            with mock.patch.object(queries, "_fetch", counted), connect(url) as database:
                model = fit({name: database.table(name, "national_extract") for name in TABLES})
        finally:
            server.execute("DROP SCHEMA national_extract CASCADE")
    picked = picked_by_duckdb(folder, "csv")
    np.testing.assert_allclose(model.coef, fit(picked).coef, rtol=1e-6, atol=1e-9)
    return crossed["rows"], crossed["counts"], sum(map(len, picked.values()))


def report(folder, people, works, repeats):
    own, small, rows = folder / str(people), sized(folder / "small", None), []
    if small:
        simulate(small, CASES, "parquet")

    def beside_duckdb(title, folder, suffix, checks, repeats):
        ways = (as_delivered, picked_by_duckdb)
        rows.append(
            row(
                title,
                *(measured(small, fitted, way, folder, suffix, checks, repeats=repeats) for way in ways),
            )
        )

    if "parquet" in works:
        in_fresh_process(simulate, own, people, "parquet")
        beside_duckdb("From Parquet, the fit", own, "parquet", False, repeats)
    if "check" in works:
        in_fresh_process(simulate, own, people, "parquet")
        beside_duckdb("From Parquet, fit and `check()`", own, "parquet", True, repeats)
    if "csv" in works:
        in_fresh_process(simulate, own, people, "csv")
        beside_duckdb("From CSV, the fit", own, "csv", False, repeats)
    if "tenfold" in works:
        in_fresh_process(simulate, folder / str(10 * people), 10 * people, "parquet")
        beside_duckdb("Ten times the extract, the fit", folder / str(10 * people), "parquet", False, 1)
    if "study" in works:
        in_fresh_process(simulate, own, people, "parquet")
        studies = ([MODEL, *few(SENSITIVITY)], [MODEL])
        runs = (measured(small, study, own, models, repeats=repeats) for models in studies)
        rows.append(row("A study with 20 more models, beside the first alone", *runs))
    if rows:
        header = ["Work", "Seconds, ours / peer", "Ratio", "CPU seconds", "Ratio", "Peak GB, ours / peer"]
        print_table(header, rows, f"{people:,} people, {CASES:,} cases")
    if "postgres" in works and (url := os.environ.get("SCCS_TEST_POSTGRES")):
        in_fresh_process(simulate, own, people, "csv")
        figures = [f"{figure:,}" for figure in (12 * people, *from_postgres(own, url))]
        print_table(
            ["Rows in PostgreSQL", "Rows fetched", "Rows of counts fetched", "The cases' rows"], [figures]
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument(
        "works",
        nargs="*",
        default=sized(["parquet", "check", "csv", "study", "postgres", "tenfold"], ["csv", "study"]),
    )
    parser.add_argument("--folder", type=Path, help="where to keep the extracts between runs")
    parser.add_argument("--people", type=int, default=sized(2_000_000, 1_200))
    parser.add_argument("--repeats", type=int, default=sized(3, 1))
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as temporary:
        report(given.folder or Path(temporary), given.people, given.works, given.repeats)
