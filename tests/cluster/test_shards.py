"""Many small shards, on a client that does each task at once and pickles what it would send."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from cluster.cases import MAIN, MORE, assert_same_fit, registry

import sccsformula as sf
from sccsformula.cluster import fitting
from sccsformula.cluster.problem import ClusterProblem
from sccsformula.cluster.shuffle import shard_of
from sccsformula.plan.expansion import Expander
from sccsformula.solve.problem import Problem

pytestmark = pytest.mark.filterwarnings("ignore::sccsformula.SccsWarning", "error::RuntimeWarning")
ROWS, TABLES = registry()
PLAIN = "event ~ expo(0:28) | case(id)"


class AtOnce:
    status = "running"

    def __init__(self, threads):
        self.threads = threads

    def nthreads(self):
        return {"here": self.threads}

    def submit(self, function, *arguments, **_):
        return function(*arguments)

    def map(self, function, *arguments, **_):
        return list(map(function, *arguments))

    def compute(self, parts):
        return [part.compute(scheduler="sync") for part in parts]

    def gather(self, results):
        return pickle.loads(pickle.dumps(results))


@pytest.fixture(autouse=True)
def _any_client(monkeypatch):
    monkeypatch.setattr(fitting, "chosen_client", lambda client: client)


def both(formula, rows=ROWS, tables=TABLES, shards=3, whole=None, **options):
    """The fit on shards, once it is found to be that in memory."""
    found = sf.fit(formula, rows, tables, client=AtOnce(shards), **options)
    solver = "auto" if "l1=" in formula else "native"
    assert_same_fit(found, sf.fit(formula, rows if whole is None else whole, tables, solver, **options))
    return found


def same_error(formula, rows, whole=None, tables=TABLES, shards=4):
    with pytest.raises(sf.SccsError) as expected:
        sf.fit(formula, rows if whole is None else whole, tables)
    with pytest.raises(type(expected.value)) as found:
        sf.fit(formula, rows, tables, client=AtOnce(shards))
    assert sorted(str(found.value).split("\n")) == sorted(str(expected.value).split("\n"))
    saved = [[message.to_dict() for message in sorted(own.value.messages)] for own in (found, expected)]
    assert saved[0] == saved[1]
    return str(found.value)


def in_parts(*frames):
    return dd.from_map(
        lambda k: frames[k], range(len(frames)), meta=frames[0].iloc[:0], enforce_metadata=False
    )


@pytest.mark.parametrize(("formula", "options"), MAIN + MORE)
def test_shards_without_rows_cases_or_recurrences(formula, options):
    """Every id but three is made to fall in one shard of five."""
    shard, events = shard_of(ROWS["id"], 5), ROWS.groupby("id")["event"].transform("count")
    alone = [ROWS["id"][(shard == k) & (events == n)].iloc[0] for k, n in ((1, 0), (2, 1), (3, 3))]
    rows = ROWS[(shard == 0) | ROWS["id"].isin(alone)]
    both(formula, rows, shards=5, **options)


def test_cross_validation_draws_the_same_folds():
    formula = "event ~ penalize(expo(0:7, 8:14, 15:28), l2=cv) | case(id)"
    rows = ROWS.assign(id=ROWS["id"].astype(str))
    found, expected = (sf.fit(formula, rows, solver="native", seed=4, client=c) for c in (AtOnce(3), None))
    assert_same_fit(found, expected)
    pd.testing.assert_frame_equal(*(fit.details["cross-validation"] for fit in (found, expected)), rtol=1e-9)


@pytest.mark.parametrize(
    "formula",
    [
        "event ~ age(spline=6, smoothing=auto) + expo(0:28) | case(id)",
        "event ~ age(3) + expo(0:28) | case(id) + cluster(weight)",
        "event ~ sex + expo(0:28) | cohort(id) + cluster(site)",
    ],
)
def test_smoothing_and_clustered_errors_span_the_shards(formula):
    both(formula)


def test_shards_sum_days_at_nodes(monkeypatch):
    formula = "event ~ expo(0:28) + season(spline=3) | case(id) + born(dob)"
    daily = sf.fit(formula, ROWS, solver="native")
    monkeypatch.setattr("sccsformula.plan.nodes._FEW_DAYS", 0)
    fit = sf.fit(formula, ROWS, client=AtOnce(3))
    assert all(share.problem.has_nodes for share in fit.origin.estimate.problem.shares)
    np.testing.assert_allclose(fit.coef, daily.coef, atol=1e-6)
    np.testing.assert_allclose(fit.se, daily.se, rtol=1e-4)


def test_an_infinite_coefficient_takes_few_round_trips(monkeypatch):
    rows = ROWS[~(ROWS["event"] - ROWS["expo"]).between(0, 5)]
    trips, ask = [], ClusterProblem.ask
    monkeypatch.setattr(ClusterProblem, "ask", lambda *arguments: trips.append(1) or ask(*arguments))
    fit = both("event ~ age(4) + expo(0:5) | case(id)", rows)
    assert fit.coef["expo[0:5]"] == -np.inf and np.isfinite(fit.confint().loc["expo[0:5]", "ci_upper"])
    assert len(trips) < 70


def test_the_remote_problem_passes_on_every_method():
    """A default that it inherited would silently stand in for the workers' own answers."""
    inherited = {
        name for name in vars(Problem).keys() - vars(ClusterProblem).keys() if not name.startswith("_")
    }
    # The driver asks these only of a problem that it holds whole.
    local = {"dependence", "without_dependence", "person_scores", "why_no_glm_rows", "has_nodes", "paths"}
    assert inherited == {"is_large", "pilot", *local}


def test_each_shard_is_expanded_once(monkeypatch):
    calls, expand = [], Expander.expand
    monkeypatch.setattr(
        Expander, "expand", lambda self, **options: calls.append(1) or expand(self, **options)
    )
    sf.fit(MAIN[5][0], ROWS, client=AtOnce(3))
    assert len(calls) == 3


def test_declared_order_holds_where_no_shard_has_every_level():
    rows = pd.DataFrame({"id": [1, 2, 3, 4], "n": [3, 5, 9, 4], "x": list("cbab")})
    rows["x"] = pd.Categorical(rows["x"], ["z", "c", "a", "b"])
    assert list(both("counts(n) ~ x | cohort(id)", rows, shards=16).coef.index[1:]) == ["x[a]", "x[b]"]


def test_text_is_read_as_in_the_whole_table():
    """Alone, the first partition would be ambiguous dates and a numeric covariate."""
    rows = pd.DataFrame(
        {"id": ["1.1", "1.10", "a", "b", "c", "d"], "start": "01/02/2020", "x": list("12uvuv")}
    )
    rows["end"] = ["05/06/2020", "07/08/2020", "25/03/2020", "NA ", "02/09/2020", "03/09/2020"]
    rows["event"] = ["03/04/2020", "04/03/2020", "02/03/2020", "None", "02/05/2020", "None"]
    fit = both(
        "event ~ x | cohort(id) + where(!is.na(end))", in_parts(rows[:2], rows[2:]), whole=rows, shards=6
    )
    assert fit.levels.loc["x[1]", "person_time"] == 126


def test_compact_dates_and_a_partition_without_values():
    rows = ROWS.sort_values("event", ignore_index=True)
    for column in ("start", "end", "event"):
        rows[column] = pd.to_numeric(
            pd.to_datetime(rows[f"{column}_date"], dayfirst=True).dt.strftime("%Y%m%d")
        )
    known = rows["event"].notna()
    parts = in_parts(rows[known].astype({"event": int}), rows[~known].assign(event=None), rows[:0])
    both("event ~ season(quarter) | cohort(id)", parts, whole=rows)


def test_types_that_differ_between_partitions_are_refused():
    with pytest.raises(
        sf.DataError, match="Column 'start' is stored as int64 and .* in different partitions"
    ):
        sf.fit(PLAIN, in_parts(ROWS[:50], ROWS[50:].astype({"start": str})), client=AtOnce(2))


def test_infinite_coefficients_and_their_profile_limits():
    close = (ROWS["event"] - ROWS["expo"]).between(3, 5)
    formula = "event ~ expo(0:2, 3:5, 6:28) + diag(delta=2) | case(id)"
    rows = ROWS[~close & (ROWS["event"] % 2 == 0)]
    found = both(formula, rows)
    assert list(found.coef.index[np.isinf(found.coef)]) == ["expo[3:5]", "diag"]
    pd.testing.assert_frame_equal(found.tidy(), sf.fit(formula, rows, solver="native").tidy(), atol=1e-6)


def changed(column, value, every):
    rows = ROWS.astype({column: object}) if isinstance(value, str) else ROWS.copy()
    rows.loc[5::every, column] = value
    return rows


@pytest.mark.parametrize(
    ("formula", "rows", "words"),
    [
        (
            PLAIN,
            changed("end", -3, 40),
            "before the start of observation in 'start' in 10 rows (rows 6, 46, 86, ...",
        ),
        (PLAIN, changed("event", 2.5, 1000), "is fractional in 1 row (row 6: 2.5)"),
        (PLAIN, changed("expo", "soon", 100), "Column 'expo'"),
        (PLAIN, changed("id", np.nan, 90).assign(expo=ROWS["expo"] + 0.5), "2 problems"),
        (PLAIN, ROWS.assign(event=ROWS["event"] + 1000), "outside the person's observation"),
        (PLAIN, ROWS[:0], "no rows"),
        (PLAIN + " + where(weight)", ROWS, "neither true nor false"),
        ("event ~ exposure | case(id)", ROWS, "There is no column 'exposure'"),
        ("event ~ expo(0:28):sex | case(id)", changed("sex", "x", 30), "varies within a person"),
        ("counts(n) ~ log(dose) + scale(weight) | cohort(id)", changed("dose", 0.0, 200), "in 2 rows"),
        (
            "event ~ expo(rx$first, 0:9) | case(id)",
            ROWS.assign(id=ROWS["id"] + 10**6),
            "None of the 450 rows",
        ),
        (PLAIN.replace("|", "+ diag(delta=9) |"), ROWS.drop_duplicates("id"), "no recurrent events"),
    ],
)
def test_errors_are_those_of_the_whole_table(formula, rows, words):
    assert words in same_error(formula, rows)


def test_errors_count_rows_through_partitions_and_lines_of_a_file(tmp_path):
    rows = changed("end", -3, 150)
    assert "rows 6, 156, 306" in same_error(PLAIN, in_parts(rows[:100], rows[100:]), rows)
    rows.to_csv(tmp_path / "rows.csv", index=False)
    assert "lines 7, 157, 307" in same_error(PLAIN, tmp_path / "rows.csv")


@pytest.mark.parametrize(
    ("formula", "options"),
    [("counts(n) ~ dose | matched(id)", {}), ("event ~ sex | aalen(id)", {}), (PLAIN, {"solver": "glum"})],
)
def test_other_designs_and_options_say_that_they_are_local(formula, options):
    with pytest.raises(sf.UsageError, match="is local"):
        sf.fit(formula, ROWS, client=AtOnce(2), **options)
