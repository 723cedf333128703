"""Drawing the cases from a DuckDB file of simulated people, one in 200 of whom has the outcome.

python -m benchmarks.omop_database [PEOPLE]
"""

import sys
import tempfile
import time
from pathlib import Path

import duckdb

from benchmarks.fresh import in_fresh_process, memory
from benchmarks.markdown import print_table
from benchmarks.sizes import sized

DRUG, OUTCOME = 1000, 2000
# Three eras and three conditions a person, in no order of person or concept, so that no block can be skipped.
TABLES = {
    "person": """SELECT i AS person_id, 8507 + 25 * (i % 2) AS gender_concept_id,
        1940 + draw(i, 1, 60) AS year_of_birth, 1 + draw(i, 2, 12) AS month_of_birth,
        1 + draw(i, 3, 28) AS day_of_birth FROM range($people) r(i)""",
    "observation_period": """SELECT i AS person_id, on_day(-draw(i, 4, 365)) AS observation_period_start_date,
        on_day(1500 + draw(i, 5, 365)) AS observation_period_end_date FROM range($people) r(i)""",
    "drug_era": """SELECT draw(i, 6, $people) AS person_id, 1001 + draw(i, 7, 100) AS drug_concept_id,
        on_day(draw(i, 8, 1500)) AS drug_era_start_date, on_day(draw(i, 8, 1500) + 30) AS drug_era_end_date
        FROM range(3 * $people) r(i)""",
    "condition_occurrence": """SELECT
        if(i % 600 = 0, (i // 600 * 7919) % ($people // 200) * 200, draw(i, 9, $people)) AS person_id,
        if(i % 600 = 0, 2001 + draw(i, 10, 10), 3000 + draw(i, 10, 500)) AS condition_concept_id,
        on_day(draw(i, 11, 1500)) AS condition_start_date FROM range(3 * $people) r(i)""",
    "death": """SELECT i AS person_id, on_day(1500 + draw(i, 5, 365)) AS death_date
        FROM range($people) r(i) WHERE draw(i, 12, 20) = 0""",
    "concept_ancestor": """SELECT a AS ancestor_concept_id, a + d AS descendant_concept_id
        FROM (VALUES (1000), (2000)) v(a), range(11) r(d) WHERE $people > 0""",
}
CASES = "SELECT person_id FROM condition_occurrence WHERE condition_concept_id BETWEEN 2000 AND 2010"
BY_HAND = {
    "person": "true",
    "observation_period": "true",
    "death": "true",
    "drug_era": "drug_concept_id BETWEEN 1000 AND 1010",
    "condition_occurrence": "condition_concept_id BETWEEN 2000 AND 2010",
}


def simulate(path, people):
    with duckdb.connect(path, config={"memory_limit": "2GB"}) as connection:
        connection.execute("SET enable_progress_bar = false")
        connection.execute("CREATE MACRO draw(i, k, n) AS (hash(i * 16 + k) % n::UBIGINT)::BIGINT")
        connection.execute("CREATE MACRO on_day(d) AS DATE '2015-01-01' + d::INTEGER")
        for name, query in TABLES.items():
            connection.execute(f"CREATE TABLE {name} AS {query}", {"people": people})


def by_hand(path):
    started = time.perf_counter()
    with duckdb.connect(path, read_only=True) as connection:
        connection.execute("SET enable_progress_bar = false")
        tables = {
            name: connection.sql(f"FROM {name} WHERE {condition} AND person_id IN ({CASES})").df()
            for name, condition in BY_HAND.items()
        }
    return len(tables["person"]), time.perf_counter() - started, memory()


def by_read_omop(path, then_fit):
    import sccsformula as sf

    started = time.perf_counter()
    cases = sf.read_omop(path, exposure=DRUG, outcome=OUTCOME)
    if then_fit:
        formula = cases.formula.replace("age(spline=4)", "age(6)")
        sf.fit(formula, cases.data, tables=cases.tables)
    return cases.data.person_id.nunique(), time.perf_counter() - started, memory()


def report(people):
    with tempfile.TemporaryDirectory() as folder:
        in_fresh_process(simulate, path := f"{folder}/cdm.duckdb", people)
        size = Path(path).stat().st_size
        runs = {
            "SQL by hand, which only fetches the rows": in_fresh_process(by_hand, path),
            "`read_omop`": in_fresh_process(by_read_omop, path, False),
            "`read_omop`, then `fit` with `age(6)`": in_fresh_process(by_read_omop, path, True),
        }
    _, peer_seconds, peer_peak = next(iter(runs.values()))
    print_table(
        ["Way", "Cases", "Seconds", "Peak memory, GB", "Time against SQL", "Memory against SQL"],
        [
            [
                way,
                f"{cases:,}",
                f"{seconds:.1f}",
                f"{peak / 1e9:.2f}",
                f"{seconds / peer_seconds:.1f}",
                f"{peak / peer_peak:.2f}",
            ]
            for way, (cases, seconds, peak) in runs.items()
        ],
        f"{people:,} people, in a file of {size / 1e9:.2f} GB",
    )


if __name__ == "__main__":
    report(int(sys.argv[1]) if len(sys.argv) > 1 else sized(10_000_000, 8_000))
