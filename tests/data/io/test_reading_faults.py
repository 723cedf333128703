"""Ordinary files that could give a wrong estimate, or a wrong refusal. Each is held to a closed form."""

import datetime as dt
import functools
import gzip
import io
import json
import lzma
import re
import shlex
import shutil
import tarfile
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest
from numpy.testing import assert_array_equal

import sccsformula as sf
from sccsformula.data.table import ReadOptions, load_table
from sccsformula.errors import DataError

FILES = Path(__file__).parent / "files"
FORMULA = "event ~ expo(0:28) | case(id)"
TIMES = ["event", "start", "end", "expo"]
OPEN_END = 2932896
# Each of 50 exposed cases has 29 of 365 days at risk, and 20 have their event then. Ten are not exposed.
RATIO = pytest.approx((20 / 29) / (30 / 336))


def cases(first="2019-03-01"):
    person = np.arange(60)
    start = np.datetime64(first, "s") + np.timedelta64(9, "D") * person
    days = {
        "event": np.where(person < 20, 100 + person, person + 200 * (person % 2)),
        "start": 0,
        "end": 364,
        "expo": 100,
    }
    frame = pd.DataFrame({"id": person + 1} | {k: start + np.timedelta64(1, "D") * days[k] for k in TIMES})
    frame["expo"] = frame.expo.mask(person >= 50)
    return frame


def written(form, first="2019-03-01", empty=""):
    frame = cases(first)
    return frame.assign(**{name: frame[name].dt.strftime(form).fillna(empty) for name in TIMES})


def as_days(epoch="1960-01-01"):
    frame = cases()
    return frame.assign(**{name: (frame[name] - pd.Timestamp(epoch)).dt.days for name in TIMES})


def ratio(data, **options):
    return np.exp(sf.fit(FORMULA, data, solver="native", **options).coef.iloc[0])


def ratio_by_advice(data, cause, **options):
    """The estimate, once the first option that the error names is set."""
    with pytest.raises(DataError, match=cause) as refusal:
        ratio(data, **options)
    name, value = re.search(r"(\w+)=(\S+) in sf.read", str(refusal.value)).groups()
    return ratio(data, **options, **{name: shlex.split(value)[0]})


def csv(frame):
    return frame.to_csv(index=False)


@pytest.fixture
def saved(tmp_path):
    def save(content):
        (path := tmp_path / "x").write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


@pytest.mark.parametrize("first", ["2019-03-01", "2003-03-01", "1998-09-01"])
@pytest.mark.parametrize(("form", "order"), [("%y%m%d", "ymd"), ("%d%m%y", "dmy"), ("%m%d%y", "mdy")])
def test_dates_of_six_digits_are_not_day_numbers(saved, form, order, first):
    path = saved(csv(written(form, first)))
    with pytest.raises(DataError, match="seems to hold dates of six digits"):
        ratio(path)
    assert ratio_by_advice(pd.read_csv(path), "two-digit year", dates=order) == RATIO
    assert ratio(sf.read(path, dates=order, first_year=1950)) == RATIO


def test_a_constant_column_of_six_digits_follows_the_others():
    frame = written("%y%m%d", "2003-03-01").assign(start=30101)
    assert load_table(frame, options=ReadOptions("ymd", first_year=1950)).times("start").values[0] == 12053


@pytest.mark.parametrize("form", ["%Y%m", "%Y%W", "%Y%j"])
def test_months_weeks_and_days_of_the_year_are_not_day_numbers(form):
    with pytest.raises(DataError, match="a year run together with"):
        ratio(written(form))


def test_day_numbers_are_not_taken_for_dates():
    rng = np.random.default_rng(1)
    for centre in [*range(300, 50_000, 170), 737_000, 2_459_000]:
        for spread in (10, 400, 6000):
            days = np.abs(rng.normal(centre, spread, rng.choice([3, 30, 300]))).round()
            assert not load_table({"t": days}).times("t").dated, (centre, spread)


def test_day_numbers_that_look_like_dates_can_be_declared():
    frame = {"id": [1, 2], "event": [200110, 200125], "start": 200101, "end": 200130, "expo": 200116}
    with pytest.raises(DataError, match='If they are day numbers, say so: dates="none"'):
        ratio(frame)
    assert ratio(frame, dates="none") == pytest.approx(1)


@pytest.mark.parametrize("mark", ["0", "00000000", "-9", "99999999", "19000000"])
def test_a_number_among_dates_of_eight_digits_is_named(saved, mark):
    frame = written("%Y%m%d", empty=mark).assign(code=mark)
    assert ratio_by_advice(saved(csv(frame)), r"'expo' is not a .* in 10 rows \(lines 52, 53") == RATIO
    assert not sf.read(saved(csv(frame)), missing={"expo": mark}).code.isna().any()


@pytest.mark.parametrize(("form", "unit"), [("%tm", "months"), ("%twCCYY", "weeks"), ("%tq", "quarters")])
def test_stata_times_in_other_units_are_not_days(tmp_path, form, unit):
    pyreadstat.write_dta(as_days(), path := tmp_path / "x.dta", variable_format=dict.fromkeys(TIMES, form))
    for data in (path, sf.read(path)):
        assert ratio_by_advice(data, f"'event' counts {unit}") == RATIO
    assert_array_equal(load_table(path).numbers("start"), as_days().start)


@pytest.mark.parametrize("form", ["date9.", "EURDFDD10.", "DEUDFWKX.", "YYMMDDN8.", "YYQ6.", "e8601da10."])
def test_sas_date_formats(tmp_path, form):
    pyreadstat.write_xport(as_days(), path := tmp_path / "x.xpt", variable_format={"event": form})
    values, dated = load_table(path).times("event")
    assert dated
    assert_array_equal(values, as_days("1970-01-01").event)


@pytest.mark.parametrize(
    "form",
    [
        *("%Y-%m-%d 00:00:00 CET", "%Y-%m-%d CEST", "%Y-%m-%dT00:00:00+01:00[Europe/Oslo]"),
        *(
            "%d-%b-%Y 12.00.00.000000 AM",
            "%d-%b-%Y 12.00.00,000000000 AM US/Pacific",
            "%Y-%m-%d-00.00.00.000000",
        ),
        "%b %d %Y 12:00:00:000AM",
    ],
)
def test_timestamps_as_databases_write_them(form):
    assert ratio(written(form)) == RATIO


MARKED = {
    "decimals in text": (["1.5", "-99.0", "-99.00"], "-99"),
    "decimal commas": (["1,5", "-99,0", "-99"], "-99"),
    "a mark with decimals": (["1", "-99", "-99"], -99.0),
    "single precision": (np.float32([1.5, -99.9, -99.9]), "-99.9"),
    "categories": (pd.Categorical([1, 9, 9]), 9),
    "a factor": (["m", "9.0", "9"], "9"),
    "durations": (pd.to_timedelta([3, -99, -99], "D"), "-99"),
    "typed dates": ([dt.date(2020, 1, 1), dt.date(1900, 1, 1), dt.date(1900, 1, 1)], "1900-01-01"),
    "a mark of digits": (np.array(["2020-01-01", "9999-12-31", "9999-12-31T23:59"], "M8[s]"), 99991231),
    "other spellings": (["13/01/2020", "01/01/1900", "1900-01-01 00:00:00"], dt.date(1900, 1, 1)),
    "dates of digits": (np.array([20200131, 19000101, 19000101]), "1900-01-01"),
}


@pytest.mark.parametrize("name", MARKED)
def test_missing_holds_for_every_type(name):
    values, mark = MARKED[name]
    table = load_table({"x": values}, options=ReadOptions(missing=mark))
    assert table.empty("x").tolist() == [False, True, True]


WRITERS = {
    "csv": lambda frame, path: frame.to_csv(path, index=False),
    "parquet": lambda frame, path: frame.to_parquet(path),
    "feather": lambda frame, path: frame.to_feather(path),
    "xlsx": lambda frame, path: frame.to_excel(path, index=False),
    "dta": pyreadstat.write_dta,
    "sav": pyreadstat.write_sav,
    "zsav": lambda frame, path: pyreadstat.write_sav(frame, path, compress=True),
    "xpt": pyreadstat.write_xport,
    "xpt5": lambda frame, path: pyreadstat.write_xport(frame, path, file_format_version=5),
}


@pytest.mark.parametrize("kind", WRITERS)
def test_open_ends_are_dates_and_can_be_missing_in_every_format(tmp_path, kind):
    frame = pd.DataFrame({"id": [1.0, -99.0], "end": [dt.date(1900, 3, 1), dt.date(9999, 12, 31)]})
    WRITERS[kind](frame, path := tmp_path / f"x.{kind}")
    for data in (path, sf.read(path)):
        values, dated = load_table(data).times("end")
        assert (values.tolist(), dated) == ([-25508, OPEN_END], True)
    assert sf.read(path, missing="9999-12-31,-99").isna().to_numpy().tolist() == [[0, 0], [1, 1]]


@pytest.mark.parametrize("zone", ["UTC", "Asia/Tokyo", "America/New_York"])
def test_an_open_end_with_a_time_zone(zone):
    column = pa.array([OPEN_END * 86_400, None], pa.timestamp("s", zone)).cast(pa.timestamp("us", zone))
    assert_array_equal(load_table(pa.table({"end": column})).times("end").values, [OPEN_END, np.nan])


@pytest.mark.parametrize("kind", [kind for kind in WRITERS if kind != "csv"])
def test_a_file_is_refused_wherever_it_is_cut(tmp_path, saved, kind):
    WRITERS[kind](as_days().assign(a=1.5, b="seven!!"), path := tmp_path / f"x.{kind}")
    whole = path.read_bytes()
    assert ratio(path) == RATIO
    for lost in (80, 160, 240, 333, 800, len(whole) // 2):
        with pytest.raises(DataError, match="cut short"):
            load_table(saved(whole[:-lost]))


def test_a_text_file_cut_in_its_last_cell_gets_a_note(saved):
    text = csv(as_days().drop(columns="expo"))
    assert not load_table(saved(text[:-1])).notes
    assert "cut short" in load_table(saved(text[:-2])).notes[0]


@pytest.mark.parametrize("version", [5, 8])
def test_a_transport_file_with_two_data_sets(tmp_path, saved, version):
    parts = []
    for name, frame in {"CASES": as_days(), "RX": as_days()[["id"]]}.items():
        pyreadstat.write_xport(frame, tmp_path / name, table_name=name, file_format_version=version)
        parts.append((tmp_path / name).read_bytes())
    path = saved(parts[0] + parts[1][240:])
    assert ratio_by_advice(path, r"several data sets \('CASES', 'RX'\)") == RATIO
    assert sf.read(path, sheet="rx").shape == (60, 1)


def test_an_r_workspace_with_functions_and_models(saved):
    assert sf.read(FILES / "workspace.RData").id.tolist() == ["007", "7", "8"]
    with pytest.raises(DataError, match="cut short"):
        load_table(saved(lzma.decompress((FILES / "workspace.RData").read_bytes())[:-50]))


def test_odd_r_columns_are_read_or_stop_only_their_own_use():
    table = load_table(FILES / "odd_columns.rds")
    assert_array_equal(table.times("parts").values, [18292.75, np.nan, OPEN_END])
    assert_array_equal(table.times("open").values, [18444, np.nan, OPEN_END])
    assert_array_equal(table.numbers("smoke"), [1, np.nan, np.nan])
    with pytest.raises(DataError, match="odd_columns.rds'. Its column 'nested' is an R object"):
        table.numbers("nested")


def with_note(note):
    return csv(written("%d/%m/%Y").assign(note=["", "", note, *["none"] * 57]))


HEADER, *ROWS = csv(cases()).splitlines(keepends=True)
TEXTS = {
    "a note of several lines": with_note("Fever, rash, vomiting, seen\nTemps 38.5, 39, 39.5, 40, 41, home"),
    "a note in another encoding": with_note("Москва").encode("cp1251"),
    "a stray byte": with_note("Süd, Süd, Süd ?").encode().replace(b"?", b"\xfc"),
    "a NUL in a note": with_note("a\0b"),
    "dates in another order": csv(written("%d/%m/%Y").assign(seen="12/31/2020")),
    "impossible dates": csv(written("%d/%m/%Y").assign(seen=["12/31/2020", "31/12/2020"] * 30)),
    "a repeated name": csv(cases().assign(a=1, b=2)).replace(",a,b", ",a,a"),
    "sqlcmd": HEADER + "--,-----,-----,---,----\n" + "".join(ROWS) + "\n(60 rows affected)\n",
    "psql": (HEADER + "----+----+----\n" + "".join(ROWS) + "(60 rows)\n").replace(",", " | "),
}


@pytest.mark.parametrize("name", TEXTS)
def test_what_the_formula_does_not_use_does_not_stop_it(saved, name):
    assert ratio(saved(TEXTS[name])) == RATIO


def test_a_spoilt_column_stops_a_formula_that_uses_it(saved):
    with pytest.raises(DataError, match="Name its encoding"):
        sf.fit(f'{FORMULA} + where(note != "x")', saved(TEXTS["a note in another encoding"]))


def test_unused_columns_of_any_type_or_encoding(tmp_path, saved):
    frame = written("%d/%m/%Y")
    odd = pa.table({**frame, "list": [[1]] * 60, "struct": [{"a": 1}] * 60, "bytes": [b"\xff"] * 60})
    assert ratio(odd) == RATIO
    pyreadstat.write_xport(as_days().assign(place="Syd"), path := tmp_path / "x.xpt")
    path = saved(path.read_bytes().replace(b"Syd", b"S\xfcd"))
    assert ratio(path) == RATIO
    with pytest.raises(DataError, match='encoding="cp1252"'):
        sf.read(path)
    assert sf.read(path, encoding="cp1252").place[0] == "Süd"


def zipped(members):
    with zipfile.ZipFile(content := io.BytesIO(), "w") as archive:
        for name, data in members.items():
            archive.writestr(name, data)
    return content.getvalue()


def tarred(members):
    with tarfile.open(fileobj=(content := io.BytesIO()), mode="w:gz") as archive:
        for name, data in members.items():
            (member := tarfile.TarInfo(name)).size = len(data)
            archive.addfile(member, io.BytesIO(data))
    return content.getvalue()


@pytest.mark.parametrize("pack", [zipped, tarred])
def test_archives(saved, pack):
    members = {"out/a.csv.gz": gzip.compress(csv(cases()).encode()), "README.txt": b"Hi", "out/._a.csv": b"x"}
    assert ratio(path := saved(pack(members))) == RATIO
    assert load_table(path).notes == ["Read 'out/a.csv.gz' of the archive, and not 'README.txt'."]
    assert ratio_by_advice(saved(pack(members | {"b.csv": b"x\n1\n"})), "several files") == RATIO


def write_parts(folder, current, stale=()):
    """The cases are shared among the `current` parts, and each `stale` one has other event dates."""
    frames = {name: cases().iloc[i :: len(current)] for i, name in enumerate(current)}
    for name, frame in (frames | dict.fromkeys(stale, cases().assign(event=cases().end))).items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        frame.to_parquet(folder / name, index=False)


@pytest.mark.parametrize(
    ("current", "stale"),
    [
        (["part-0.parquet", "part-1.parquet"], "old/part-0.parquet"),
        (["part-0.parquet"], "part-0.parquet.bak"),
        (["000000_0", "000001_0"], "000000_0.old"),
        (["site=a/0.parquet", "site=b/0.parquet"], "backup/site=a/0.parquet"),
        (["site=a/0.parquet"], "site=a/archive/0.parquet"),
        (["2020/0.parquet", "2021/0.parquet"], "2021/old/0.parquet"),
    ],
)
def test_stale_parts_are_skipped_with_a_note(tmp_path, current, stale):
    write_parts(tmp_path, current, [stale])
    assert ratio(tmp_path) == RATIO
    assert "no current part" in load_table(tmp_path).notes[0]


@pytest.mark.parametrize(
    ("current", "stale", "message"),
    [
        ("new/0.parquet", "old/0.parquet", "versions of one table"),
        ("cases.parquet", "cases_old.parquet", "a copy of 'cases.parquet'"),
        ("part-0.parquet", "part-0 (1).parquet", "a copy of 'part-0.parquet'"),
        ("site=a/0.parquet", "0.parquet", "one may be stale"),
        ("0.parquet", ".hoodie/0.parquet", "Hudi"),
        ("data/0.parquet", "metadata/v1.metadata.json", "Iceberg"),
    ],
)
def test_a_folder_whose_current_parts_are_not_known_is_refused(tmp_path, current, stale, message):
    write_parts(tmp_path, [current], [stale])
    with pytest.raises(DataError, match=message):
        load_table(tmp_path)
    top = tmp_path / Path(stale).parts[0]
    shutil.rmtree(top) if top.is_dir() else top.unlink()
    assert ratio(tmp_path) == RATIO


def test_a_dataset_that_was_written_twice(tmp_path):
    pq.write_to_dataset(pa.table(cases()), tmp_path)
    pq.write_to_dataset(pa.table(cases()[:9]), tmp_path)
    assert "2 separate writes" in load_table(tmp_path).notes[0]
    pq.write_to_dataset(pa.table(cases()), tmp_path)
    with pytest.raises(DataError, match="seems to be a copy"):
        load_table(tmp_path)


def test_a_part_that_the_metadata_do_not_list(tmp_path):
    write_parts(tmp_path, ["part.0.parquet"], ["part.1.parquet"])
    (about := pq.read_metadata(tmp_path / "part.0.parquet")).set_file_path("part.0.parquet")
    about.write_metadata_file(tmp_path / "_metadata")
    with pytest.raises(DataError, match="'part.1.parquet' is not listed"):
        load_table(tmp_path)
    (tmp_path / "part.1.parquet").unlink()
    assert ratio(tmp_path) == RATIO


def test_a_delta_table_gives_its_latest_version(tmp_path):
    write_parts(tmp_path, ["site=a b/1.parquet", "site=c/2.parquet"], ["site=c/0.parquet"])
    (log := tmp_path / "_delta_log").mkdir()

    def commit(version, *actions):
        (log / f"{version:020d}.json").write_text("\n".join(map(json.dumps, actions)))

    first = [{"add": {"path": "site=c/0.parquet"}}, {"add": {"path": "site=a%20b/1.parquet"}}]
    commit(1, {"add": {"path": "site=c/2.parquet"}}, {"remove": {"path": "site=c/0.parquet"}})
    with pytest.raises(DataError, match="lacks version 0"):
        load_table(tmp_path)
    commit(0, *first)
    assert ratio(tmp_path) == RATIO
    (log / f"{0:020d}.json").unlink()
    pq.write_table(pa.Table.from_pylist(first), log / f"{0:020d}.checkpoint.parquet")
    assert ratio(tmp_path) == RATIO
    with pytest.raises(DataError, match="partition of a Delta table"):
        load_table(tmp_path / "site=c")
    commit(2, {"add": {"path": "site=c/2.parquet", "deletionVector": {"cardinality": 1}}})
    with pytest.raises(DataError, match="hold deleted rows"):
        load_table(tmp_path)


def test_parts_may_differ_in_their_unused_columns(tmp_path):
    cases()[:30].assign(note=1).to_parquet(tmp_path / "0.parquet")
    cases()[30:].assign(note="a", added=1).to_parquet(tmp_path / "1.parquet")
    assert ratio(tmp_path) == RATIO
    with pytest.raises(DataError, match="'note' is stored as int64 and"):
        sf.read(tmp_path)
    with pytest.raises(DataError, match="'0.parquet' has other columns than the rest: it lacks 'added'"):
        load_table(tmp_path).numbers("added")


def test_a_cluster_reads_digits_marks_and_folders_as_one_machine_does(tmp_path):
    import dask.dataframe as dd
    from distributed import Client

    pyreadstat.write_dta(as_days(), months := tmp_path / "x.dta", variable_format={"event": "%tm"})
    write_parts(folder := tmp_path / "parts", ["0.parquet", "1.parquet"], ["old/0.parquet"])
    six, eight = (written(form, empty="0").astype(int) for form in ("%y%m%d", "%Y%m%d"))
    with Client(processes=False, n_workers=1, threads_per_worker=3, dashboard_address=None) as client:
        on_cluster = functools.partial(sf.fit, FORMULA, client=client)
        fits = [
            on_cluster(six, dates="ymd", first_year=1950, missing="expo=0"),
            on_cluster(dd.from_pandas(eight, npartitions=6), missing="expo=0"),
            on_cluster(cases().fillna(pd.Timestamp("1900-01-01")), missing="1900-01-01"),
            on_cluster(folder),
        ]
        assert [np.exp(fit.coef.iloc[0]) for fit in fits] == [RATIO] * 4
        assert "no current part" in "".join(fits[-1].notes)
        for data, message in (
            (six, "six digits"),
            (eight, '10 rows .* missing="expo=0"'),
            (months, "months"),
        ):
            with pytest.raises(DataError, match=message):
                on_cluster(data)
