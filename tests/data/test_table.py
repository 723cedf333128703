import datetime as dt
import hashlib
import pickle
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from sccsformula.data.table import label_text, load_table, match_labels
from sccsformula.errors import DataError

NAN = np.nan
LONG = 2**53 + 1
COLUMNS = {
    "id": [LONG + 1, None, LONG],
    "when": [dt.date(1969, 12, 31), None, dt.date(9999, 12, 31)],
    "stay": [dt.timedelta(hours=36), None, dt.timedelta(days=-2)],
    "died": [True, None, False],
    "dose": [Decimal("1.234"), None, Decimal("2.000")],
    "sex": ["m", None, "f"],
    "nothing": [None, None, None],
}
FRAMES = {
    "dict": dict,
    "objects": lambda columns: pd.DataFrame(columns, dtype=object, index=[9, 9, 1]),
    "pandas on arrow": lambda columns: pa.table(columns).to_pandas(types_mapper=pd.ArrowDtype),
    "arrow": pa.table,
    "batch": pa.record_batch,
    "dict of arrow": lambda columns: {name: pa.array(values) for name, values in columns.items()},
    "polars": pl.DataFrame,
    "lazy polars": pl.LazyFrame,
}


@pytest.mark.parametrize("kind", FRAMES)
def test_every_kind_of_frame_gives_the_same_columns(kind):
    table = pickle.loads(pickle.dumps(load_table(FRAMES[kind](COLUMNS))))
    assert (len(table), table.columns, table.frame.shape) == (3, list(COLUMNS), (3, 7))
    for name, levels in {"id": [LONG, LONG + 1], "sex": ["f", "m"]}.items():
        assert table.labels(name).codes.tolist() == [1, -1, 0]
        assert table.labels(name).levels.tolist() == levels
    expected = {
        "when": [-1, NAN, 2932896],
        "stay": [1.5, NAN, -2],
        "dose": [1.234, NAN, 2],
        "nothing": [NAN] * 3,
    }
    for name, values in expected.items():
        assert_array_equal(table.times(name).values, values)
        assert table.times(name).dated == (name == "when")
    assert_array_equal(table.numbers("died"), [1, NAN, 0])
    assert [name for name in COLUMNS if table.is_text(name)] == ["sex"]


@pytest.mark.parametrize("unit", ["s", "ms", "us", "ns"])
def test_datetimes_count_by_their_local_date(unit):
    local = pd.Series(pd.to_datetime(["1969-12-31 18:00", None])).dt.as_unit(unit)
    for column in (local, local.dt.tz_localize("America/Chicago")):
        assert_array_equal(load_table({"x": column}).times("x").values, [-0.25, NAN])


def test_integers_are_not_copied_and_later_changes_do_not_arrive():
    frame, array = pd.DataFrame({"x": [1, 2]}), np.array([1, 2])
    tables = load_table(frame), load_table({"x": array})
    # Without copy-on-write, only a copy keeps later changes out.
    assert np.shares_memory(tables[0].numbers("x"), frame.x.to_numpy()) == (pd.__version__ >= "3")
    frame.loc[0, "x"] = array[0] = 9
    assert [table.numbers("x").tolist() for table in tables] == [[1, 2], [1, 2]]


def test_unsigned_numbers_can_be_subtracted():
    assert (load_table({"x": np.uint8([1])}).numbers("x") - 2).tolist() == [-1]


def test_a_named_index_is_a_column_on_request():
    table = load_table(pd.DataFrame({"id": [5, 4], "t": [1, 2]}).set_index("id"))
    assert (table.columns, table.numbers("id").tolist()) == (["t"], [5, 4])


def test_headers_match_apart_from_case_and_spaces_unless_that_is_ambiguous():
    table = load_table(pd.DataFrame([[1, 2, 3, 4, 5]], columns=[" Start\xa0", "x", "X", "dup", "dup"]), "rx")
    assert (table.numbers("start"), table.numbers("X"), table.resolve("stop")) == (1, 3, None)
    assert table.notes == ["Table 'rx': Column ' Start\xa0' is used for 'start'."]
    with pytest.raises(DataError, match="2 columns of table 'rx' could be 'dup'"):
        table.numbers("dup")
    with pytest.raises(DataError, match="no column 'dupe' in table 'rx'. Did you mean 'dup'"):
        table.numbers("dupe")


@pytest.mark.parametrize(
    ("column", "levels"),
    [
        (["10", "9", "9.0", "1e+05"], ["9", "10", "100000"]),
        (["10", "007", "7"], ["007", "7", "10"]),
        (["1.10", "1.1"], ["1.1", "1.10"]),
        (["12E3", "12000"], ["12000", "12E3"]),
        ([str(2**64 - 1), None, str(2**64 - 2)], [str(2**64 - 2), str(2**64 - 1)]),
        ([10**30 + 1, None, 10**30, 5], ["5", str(10**30), str(10**30 + 1)]),
        (["b", "B", " a", "a"], ["B", "a", "b"]),
        ([b"\xff ", b"\xff", b"a"], ["0xff", "0xff20", "a"]),
        (np.array([3, 1], ">f8"), ["1", "3"]),
        ([2.0, NAN, 0.5], ["0.5", "2"]),
        (["31JAN2020", "01FEB2020"], ["2020-01-31", "2020-02-01"]),
        (pd.Categorical(["low", "high", ""], ["", "none", "low", "high"]), ["low", "high"]),
        (pl.Series(["b", "a"], dtype=pl.Categorical), ["a", "b"]),
        (pl.Series(["a", "b"], dtype=pl.Enum(["b", "a"])), ["b", "a"]),
    ],
)
def test_levels(column, levels):
    frame = pl.DataFrame({"x": column}) if isinstance(column, pl.Series) else {"x": column}
    assert [label_text(level) for level in load_table(frame).labels("x").levels] == levels


@pytest.mark.parametrize("ids", [[2.0**53, 1.0], ["1.23457E+11", "5"], ["9007199254740993.0", "1"]])
def test_ids_that_went_through_a_float_are_refused(ids):
    with pytest.raises(DataError, match="Digits may have been lost"):
        load_table({"id": ids}).labels("id")


@given(st.lists(st.integers(-128, 127) | st.integers(-(2**63), 2**63 - 1), min_size=1), st.booleans())
def test_the_quick_ways_for_integers_agree_with_numpy(ids, ordered):
    ids = np.array(sorted(ids) if ordered else ids, np.int8 if max(map(abs, ids)) < 128 else np.int64)
    codes, levels = load_table({"id": ids}).labels("id")
    assert codes.dtype == np.int32
    assert_array_equal(levels, np.unique(ids))
    assert_array_equal(levels[codes], ids)


def test_a_category_is_a_factor_and_as_a_number_is_its_label():
    for levels in ([30, 10], ["30", "10"]):
        table = load_table({"x": pd.Categorical([*levels, None])})
        assert table.is_text("x")
        assert_array_equal(table.numbers("x"), [30, 10, NAN])


def test_labels_match_across_dtypes():
    assert match_labels(np.array([7.0, 9.0, 1.0]), np.array([1, 7])).tolist() == [1, -1, 0]
    assert match_labels(np.array([7, 8]), np.array(["007", "7", "x"], object)).tolist() == [1, -1]
    assert match_labels(np.uint64([LONG, 2**64 - 1]), np.array([LONG - 1, LONG, -1])).tolist() == [1, -1]
    assert match_labels(np.array([1]), np.array([], int)).tolist() == [-1]


def test_a_subset_keeps_row_numbers_and_added_columns():
    table = load_table({"end": np.arange(300, 310)}).take(np.arange(10) > 2).with_columns({"z": range(7)})
    subset = table.take([6, 0, 1, 2])
    assert subset.frame.to_dict("list") == {"end": [309, 303, 304, 305], "z": [6, 0, 1, 2]}
    assert subset.problem("end", "is before 'start'", np.ones(4, bool)) == (
        "Column 'end' is before 'start' in 4 rows (rows 10, 4, 5, ...: 309, 303, 304)."
    )
    assert subset.problem("z", "is odd", [1]) == "Column 'z' is odd in 1 row (row 4: 0)."


def test_digests(tmp_path):
    (path := tmp_path / "x.csv").write_bytes(b"x\n1\n")
    assert load_table(path).digest == hashlib.sha256(b"x\n1\n").hexdigest()
    frames = [{"x": [1, 2]}, pa.table({"x": [1, 2]}), {"x": [2, 1]}, {"y": [1, 2]}]
    first, same, *others = (load_table(frame).digest for frame in frames)
    assert first == same
    assert first not in others


def test_a_digest_covers_a_named_index_and_the_order_of_levels():
    frames = [pd.DataFrame({"x": [1, 2]}, pd.Index(ids, name="id")) for ids in ([1, 2], [2, 1])]
    frames += [{"x": pd.Categorical(["a", "b"], levels)} for levels in (["a", "b"], ["b", "a"])]
    assert len({load_table(frame).digest for frame in frames}) == 4


def test_columns_of_different_lengths_are_refused():
    with pytest.raises(DataError, match="'a' has 1, 'b' has 2"):
        load_table({"a": [1], "b": [1, 2]})
