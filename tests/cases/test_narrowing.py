"""A fit on the cases' rows alone is held to the same fit with everybody read and checked."""

import json
import os
import pickle

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import sccsformula as sf
from sccsformula import limits
from sccsformula.cases import census, narrowing, passes
from sccsformula.cli import main
from sccsformula.data.io import delimited_blocks, files, parquet, queries
from sccsformula.data.io.databases import connect
from sccsformula.fitting import make_request

pytestmark = pytest.mark.filterwarnings("ignore::sccsformula.SccsWarning")

PLAIN = 'dx$date ~ expo(rx$date, 0:59) | case(id) + where(dx$code == "410.10") + where(rx$drug == "A")'
BY_ROW = [
    PLAIN,
    'event ~ expo(rx$date, 0:59, where=rx$drug == "B"):scale(bmi)'
    ' + expo(rx$date, 0:5, where=rx$drug == "rare") | case(id)',
    'earliest(dx[isin(dx$code, codes$code)]$date) ~ expo(rx[startsWith(rx$drug, "A")]$date, 0:59) | case(id)',
]
BY_PERSON = [
    f'{PLAIN} + where(sex == "F") + within(2020-03-01, 2021-06-01)',
    'event ~ expo(rx$date, 0:59) | case(id) + where(rx$date > start + 30) + where(!any(dx$code == "V45"))',
]
IDS = {
    "numbers": (lambda id: id, lambda id: id),
    "sparse": (lambda id: id * 10**12, lambda id: id * 10**12),
    "text": (lambda id: "p" + id.astype(str), lambda id: " p" + id.astype(str)),
    "text and floats": (lambda id: id.astype(str), lambda id: id.astype(float)),
    "zeros": (lambda id: id.astype(str).str.zfill(3), lambda id: id),
    "points": (lambda id: id, lambda id: id.astype(str) + ".0"),
}


@pytest.fixture(autouse=True)
def small_is_large(monkeypatch):
    for module, name, size in [
        (narrowing, "SMALL_ROWS", 100),
        (files, "LARGE_TEXT_BYTES", 5000),
        (delimited_blocks, "HEAD_BYTES", 5000),
        (delimited_blocks, "BLOCK_BYTES", 12_000),
        (parquet, "LARGE_ROWS", 100),
        (passes, "BATCH_ROWS", 900),
    ]:
        monkeypatch.setattr(module, name, size)


def on(days):
    return pd.Timestamp("2020-01-01") + pd.to_timedelta(days, "D")


def extract(ids="numbers", size=600):
    rng = np.random.default_rng(1)
    people = pd.DataFrame(
        {
            "id": rng.permutation(size) * 3 + 1,
            "start": on(rng.integers(0, 60, size)),
            "end": on(rng.integers(500, 700, size)),
            "sex": rng.choice(["F", "M"], size),
            "bmi": rng.normal(25, 3, size).round(2),
            "event": on(rng.integers(0, 700, size)).where(rng.random(size) < 0.15),
        }
    )

    def rows(count, **columns):
        owners = np.append(people.id, 2 + 3 * np.arange(20))
        return pd.DataFrame(
            {"id": rng.choice(owners, count), "date": on(rng.integers(0, 700, count)), **columns}
        )

    dx = rows(size, code=rng.choice(["410.10", "410.1", "250", "V45"], size, p=[0.2, 0.2, 0.55, 0.05]))
    rx = rows(4 * size, drug=rng.choice(["A", "B", None], 4 * size, p=[0.5, 0.48, 0.02]))
    rx.loc[len(rx)] = non_case({"data": people, "dx": dx}), on(100), "rare"
    own, other = IDS[ids]
    tables = {"data": people.assign(id=own(people.id)), "dx": dx.assign(id=own(dx.id))}
    return tables | {
        "rx": rx.assign(id=other(rx.id)),
        "codes": pd.DataFrame({"code": ["410.10", "V45", "X"]}),
    }


def non_case(tables):
    people = tables["data"]
    return people.id[people.event.isna() & ~people.id.isin(tables["dx"].id)].iloc[0]


def case(tables):
    dx = tables["dx"]
    return dx.id[(dx.code == "410.10") & dx.id.isin(tables["data"].id)].iloc[0]


def saved(tables, kind, folder):
    paths = {name: folder / f"{name}.{kind}" for name in tables}
    for name, frame in tables.items():
        if kind == "csv":
            frame.to_csv(paths[name], index=False, date_format="%d/%m/%Y")
        elif kind == "parquet":
            frame.to_parquet(paths[name], row_group_size=700)
        elif kind == "folder":
            frame.assign(part=np.arange(len(frame)) % 2).to_parquet(paths[name], partition_cols=["part"])
        else:
            texts = {column: "category" for column in ("id", "drug", "code") if column in frame}
            paths[name] = {"arrow": pa.table(frame), "frame": frame, "category": frame.astype(texts)}[kind]
    return paths


def fitted(formula, tables, **options):
    extra = {name: table for name, table in tables.items() if name != "data"}
    return sf.fit(formula, tables["data"], extra, solver="native", **options)


def unchecked(result):
    return [note for note in result.notes if note.code == "others-not-checked"]


def assert_as_for_everybody(formula, tables, reference=None):
    fit, whole = fitted(formula, tables), fitted(formula, reference or tables, check_all=True)
    pd.testing.assert_series_equal(fit.coef, whole.coef)
    assert unchecked(fit) and not unchecked(whole)
    assert fit.record.losses == whole.record.losses
    assert {*fit.notes} - {*unchecked(fit)} == {*whole.notes}
    assert fit.warnings == whole.warnings
    return fit


@pytest.fixture
def reads(monkeypatch):
    """The headers of each pass over a table."""
    asked, batches = [], passes.LocalScan.batches

    def noted(scan, headers, least=0):
        asked.append((scan.whole.name, *headers))
        return batches(scan, headers, least)

    monkeypatch.setattr(passes.LocalScan, "batches", noted)
    return asked


@pytest.mark.parametrize("formula", BY_ROW + BY_PERSON)
def test_estimates_and_attrition_are_those_of_everybody(formula):
    fit = assert_as_for_everybody(formula, extract())
    request = fit.origin.request
    assert len(request.on_cases().table) < 200
    everybody = fitted(formula, extract(), check_all=True).origin.request
    assert request.people(request.design()).sources.n_people == len(
        everybody.people(request.design()).sources.ids
    )


@pytest.mark.parametrize(
    ("ids", "kind"),
    [
        ("text", "csv"),
        ("zeros", "csv"),
        ("points", "csv"),
        ("text and floats", "parquet"),
        ("sparse", "folder"),
        ("text", "arrow"),
        ("zeros", "category"),
    ],
)
def test_ids_match_as_in_whole_tables(tmp_path, ids, kind):
    assert_as_for_everybody(PLAIN, saved(extract(ids), kind, tmp_path))


@pytest.mark.parametrize(
    ("kind", "ids"), [("duckdb", "zeros"), ("sqlite", "text"), ("postgres", "text and floats")]
)
def test_only_the_cases_rows_leave_a_database(stored, monkeypatch, kind, ids):
    tables, fetched, fetch = extract(ids), [], queries._fetch
    monkeypatch.setattr(queries, "_fetch", lambda table: fetched.append(fetch(table)) or fetched[-1])
    with connect(stored(kind, tables)) as database:
        given = {name: database.table(name) for name in tables}
        fit = assert_as_for_everybody(f'{PLAIN} + where(sex == "F")', given, tables)
        copy = pickle.loads(pickle.dumps(fit))
    cases = tables["dx"].id[tables["dx"].code == "410.10"].nunique()
    assert max(columns["id"].nunique() for columns in fetched if "id" in columns) == cases
    assert not [columns for columns in fetched if "key" in columns]
    pd.testing.assert_frame_equal(copy.confint(method="profile"), fit.confint(method="profile"))


def test_a_file_of_events_picks_rows_in_a_database(stored):
    tables = extract("text and floats")
    with connect(stored("duckdb", {"rx": tables["rx"]})) as database:
        assert_as_for_everybody(PLAIN, tables | {"rx": database.table("rx")}, tables)


def test_other_peoples_cells_settle_the_order_of_dates_and_what_is_a_factor(tmp_path):
    tables = extract()
    people, rx = tables["data"], tables["rx"]
    tables["rx"] = rx.assign(date=rx.date.map(lambda day: day.replace(day=day.day % 12 + 1)))
    tables["rx"].loc[len(rx) - 1, "date"] = pd.Timestamp("2020-01-25")
    tables["data"] = people.assign(
        grade=np.where(people.event.isna(), "none", (people.id % 2 + 1).astype(str))
    )
    fit = assert_as_for_everybody(
        "event ~ expo(rx$date, 0:59):grade | case(id)", saved(tables, "csv", tmp_path)
    )
    assert any("grade[2]" in name for name in fit.coef.index)


def test_the_cases_are_found_under_the_decimal_mark_of_the_whole_table():
    tables = extract()
    cost = np.where(tables["dx"].code == "410.10", "1.250", "950")
    tables["dx"] = tables["dx"].assign(cost=cost, weight="70,5")
    fit = assert_as_for_everybody("dx$date ~ expo(rx$date, 0:59) | case(id) + where(dx$cost > 1000)", tables)
    assert fit.n_cases == fitted(PLAIN, tables).n_cases


@pytest.mark.parametrize("cell", ["soon", "31/02/2020"])
def test_a_fault_stops_the_fit_only_in_a_cases_row_and_keeps_its_line(tmp_path, cell):
    tables = extract()
    paths = saved(tables, "csv", tmp_path)
    lines = paths["rx"].read_text().splitlines()
    lines[900:900] = ["", lines[0], f"{non_case(tables)},{cell},A"]
    paths["rx"].write_text("\n".join([*lines, ""]))
    assert "Skipped 1 blank line (line 901)" in " ".join(fitted(PLAIN, paths).notes)
    with pytest.raises(sf.DataError, match=f"line 903: {cell}"):
        fitted(PLAIN, paths, check_all=True)
    lines.insert(2000, f"{case(tables)},{cell},A")
    paths["rx"].write_text("\n".join([*lines, ""]))
    with pytest.raises(sf.DataError, match=f"in 1 row .line 2001: {cell}"):
        fitted(PLAIN, paths)


def test_a_row_without_an_id_may_be_a_cases():
    tables = extract()
    tables["rx"].loc[7, ["id", "drug"]] = np.nan, "A"
    with pytest.raises(sf.DataError, match="'id' of table 'rx' is empty in 1 row .row 8"):
        fitted(PLAIN, tables)


def test_text_that_cannot_be_read_in_blocks_is_read_whole(tmp_path):
    paths = saved(extract(), "csv", tmp_path)
    paths["rx"].write_text(paths["rx"].read_text() + '4,01/01/2020,"two\nlines"\n')
    assert_as_for_everybody(PLAIN, paths)


def test_a_code_that_nobody_has_is_refused_as_for_everybody():
    with pytest.raises(sf.DataError, match="No row of table 'dx' meets"):
        fitted(PLAIN.replace("410.10", "I21"), extract())


def test_counts_that_would_take_long_tables_are_said_to_be_of_the_cases(monkeypatch):
    monkeypatch.setattr(census, "MOST_ROWS", 100)
    assert_as_for_everybody(
        'event ~ expo(rx$date, 0:59) | case(id) + where(sex == "F") + where(bmi > 22)', extract()
    )
    fit, whole = fitted(BY_PERSON[1], extract()), fitted(BY_PERSON[1], extract(), check_all=True)
    pd.testing.assert_series_equal(fit.coef, whole.coef)
    assert "where(rx$date > start + 30)" in unchecked(fit)[0]
    assert fit.n_cases + sum(loss.count for loss in fit.record.losses if loss.unit == "person") == 600


def test_designs_that_need_everybody_get_everybody():
    assert not unchecked(fitted("event ~ expo(rx$date, 0:59) | cohort(id)", extract()))


def test_models_and_checks_share_one_pass(tmp_path, reads):
    saved(extract(), "parquet", tmp_path)
    lines = ['data "data.parquet"', 'table rx = "rx.parquet"', 'table dx = "dx.parquet"']
    models = [PLAIN, PLAIN.replace("0:59", "0:29"), PLAIN.replace('"A"', '"B"'), PLAIN + " + first()"]
    lines += [f"model m{k} = {model} with solver=native" for k, model in enumerate(models)]
    (tmp_path / "a.sccs").write_text("\n".join(lines))
    sf.assumptions.pre_exposure(sf.run(tmp_path / "a.sccs").models["m0"])
    assert [name for name, *_ in reads].count("rx") == 1


def test_a_screen_lists_everybodys_drugs_after_one_pass(reads):
    tables = extract()
    formula, data = PLAIN.removesuffix(' + where(rx$drug == "A")'), tables.pop("data")
    screen = sf.screen(formula, data, tables, each="rx$drug", workers=1)
    assert [own for own in reads if own[:2] == ("rx", "id")] == [("rx", "id", "drug")]
    whole = sf.screen(formula, data, tables, each="rx$drug", workers=1, check_all=True)
    pd.testing.assert_frame_equal(screen.table, whole.table)
    assert list(screen.table.drug) == ["A", "B", "rare"]
    assert {*screen.notes} - {*unchecked(screen)} == {*whole.notes}


def test_a_bootstrap_that_plans_again_draws_the_same_people():
    tables, formula = extract(), "event ~ expo(dose, 0:59) | case(id) + curtailed()"
    tables = {
        "data": tables["data"].assign(dose=tables["data"].start + pd.to_timedelta(np.arange(600) % 400, "D"))
    }
    own, whole = (
        sf.bootstrap(fitted(formula, tables, check_all=every), runs=3, workers=1) for every in (False, True)
    )
    pd.testing.assert_frame_equal(own.table, whole.table)


def test_a_file_that_has_changed_is_not_mixed_with_its_old_rows(tmp_path):
    paths = saved(extract(), "parquet", tmp_path)
    fit = fitted(PLAIN, paths)
    os.utime(paths["data"], ns=(0, 0))
    with pytest.raises(sf.DataError, match="changed or moved"):
        fit.origin.request.on_cases().table.numbers("bmi")


@pytest.mark.parametrize("kind", ["csv", "parquet"])
def test_a_file_that_will_not_fit_is_refused_unless_its_cases_do(tmp_path, monkeypatch, kind):
    paths = saved(extract(size=2000), kind, tmp_path)
    paths["dx"] = extract(size=2000)["dx"].iloc[:200]
    monkeypatch.setattr(limits, "_ALWAYS_FITS", 0)
    monkeypatch.setattr(limits, "available_memory", lambda: 90_000)
    with pytest.raises(sf.LimitError, match="Reading the file"):
        fitted(PLAIN, paths, check_all=True)
    request = make_request(PLAIN, paths["data"], {"rx": paths["rx"], "dx": paths["dx"]})
    assert 0 < len(request.on_cases().tables["rx"]) < 300


def test_the_command_and_a_study_can_check_everybody(tmp_path, capsys):
    saved({"data": extract()["data"].assign(expo=on(200))}, "csv", tmp_path)
    formula = "event ~ expo(0:59) | case(id)"
    for flags, is_noted in (([], True), (["--check-all"], False)):
        assert not main(["fit", formula, str(tmp_path / "data.csv"), "--json", "--solver", "native", *flags])
        codes = [message["code"] for message in json.loads(capsys.readouterr().out)["messages"]]
        assert ("others-not-checked" in codes) == is_noted
    (tmp_path / "a.sccs").write_text(f'data "data.csv" check_all=true\nmodel m = {formula}')
    assert not unchecked(sf.run(tmp_path / "a.sccs").models["m"])
