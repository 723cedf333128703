import numpy as np
import pytest
from numpy.testing import assert_array_equal

from sccsformula.data.table import ReadOptions, load_table, read
from sccsformula.errors import DataError

NAN = np.nan


def table_of(cells, others=None, **options):
    return load_table({"x": cells} | ({"y": others} if others else {}), options=ReadOptions(**options))


def day(iso):
    return np.datetime64(iso, "D").astype(int)


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["1", " 2 ", "NA", ".", "", "NULL", "n/a", ".a"], [1, 2, *[NAN] * 6]),
        (["+1", "-2", "1e3", ".5", "3."], [1, -2, 1000, 0.5, 3]),
        (["1,5", "1.234,5", "1.234"], [1.5, 1234.5, 1234]),
        (["1,234", "1,234,567", "12,34,567"], [1234, 1234567, 1234567]),
        (["1'234.5", "1 234"], [1234.5, 1234]),
        (["1.234", "2.345"], [1.234, 2.345]),
        (["007", "010"], [7, 10]),
        (["TRUE", "false", "NA"], [1, 0, NAN]),
        (["", "NA"], [NAN, NAN]),
    ],
)
def test_numbers(cells, expected):
    assert_array_equal(table_of(cells).numbers("x"), expected)
    assert not table_of(cells).is_text("x")


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["1", "2", "unknown"], r"is not a number in 1 row \(row 3: unknown\).*missing=\"NA,unknown\""),
        (["1", "2", "0x10"], "is not a number"),
        (["a", "b", "3"], "is not a number in 2 rows"),
        (["1,234", "2,345"], "could mark thousands or decimals.*--decimal point"),
        (["950", "1.050"], "could mark thousands or decimals"),
        (["1.5", "2.5", "3,5"], r"does not keep to '.' as its decimal mark in 1 row \(row 3"),
    ],
)
def test_text_that_is_not_plainly_numbers_is_refused(cells, message):
    with pytest.raises(DataError, match=message):
        table_of(cells).numbers("x")


def test_the_decimal_mark_comes_from_the_option_or_the_other_columns(tmp_path):
    assert table_of(["1,234"], decimal="comma").numbers("x") == 1.234
    assert table_of(["1,234"], decimal=".").numbers("x") == 1234
    assert table_of(["1,234"], ["0,5"]).numbers("x") == 1.234
    assert table_of(["1,234"], ["0.5"]).numbers("x") == 1234
    (path := tmp_path / "x.csv").write_text("id;x\n1;1.234\n")
    with pytest.raises(DataError, match="thousands or decimals"):
        read(path)


@pytest.mark.parametrize("cells", [["10", "2", "3+", "2"], ["5%", "7.5%", "9 %"]])
def test_a_stray_word_or_sign_does_not_make_a_factor(cells):
    table = table_of(cells)
    with pytest.raises(DataError, match=r"write C\(x\)"):
        table.is_text("x")
    assert len(table.labels("x").levels) == 3


def test_missing_marks_in_a_factor_are_noted_and_can_be_changed(tmp_path):
    (path := tmp_path / "x.csv").write_text("country,t\nNA,1\nNone,999\nZA,2\n")
    assert read(path).attrs["notes"] == ["In column 'country', 'NA' is read as missing in 1 row."]
    table = load_table(read(path, missing="999"))
    assert table.labels("country").levels.tolist() == ["NA", "None", "ZA"]
    assert_array_equal(table.numbers("t"), [1, NAN, 2])
    assert_array_equal(table_of(np.array([1, 999]), missing=[999]).numbers("x"), [1, NAN])


@pytest.mark.parametrize(
    "text",
    [
        *(
            "1959-01-31",
            "1959/1/31",
            "31/01/1959",
            "1/31/1959",
            "31.1.1959",
            "31-01-1959",
            "19590131",
            "31011959",
        ),
        *("01311959", "31JAN1959", "31-Jan-1959", "31 January 1959", "Jan 31, 1959", "1959-Jan-31"),
        *(
            "Saturday, January 31st, 1959",
            "31JAN1959:00:00:00",
            "1/31/1959 12:00:00 AM",
            "1959-01-31T00:00:00Z",
        ),
        *("1959-01-31 00:00:00+05:00", "1959-01-31 00:00:00.000"),
    ],
)
def test_spellings_of_a_date(text):
    values, dated = table_of([text, "NA"]).times("x")
    assert dated
    assert_array_equal(values, [day("1959-01-31"), NAN])


def test_a_time_of_day_is_a_fraction_and_far_dates_work():
    assert table_of(["1969-12-31 18:00", "9999-12-31"]).times("x").values.tolist() == [-0.25, 2932896]
    assert table_of(["1/13/1970 6:00 PM", "12/31/9999"]).times("x").values.tolist() == [12.75, 2932896]


def test_day_and_month_are_settled_by_all_columns_and_rows_together():
    table = table_of(["01/02/2020", "03/04/2020"], ["05/06/2020", "13/06/2020"]).take([0])
    assert table.times("x").values == day("2020-02-01")
    assert table.notes == ["Dates are read day first, the only order that fits them all."]
    assert table_of(["01/02/2020"], ["06/13/2020"]).times("x").values == day("2020-01-02")
    assert table_of(["01/02/2020"], dates="mdy").times("x").values == day("2020-01-02")
    assert table_of(["01/01/2020"]).times("x").values == day("2020-01-01")


@pytest.mark.parametrize(
    ("cells", "others", "options", "message"),
    [
        (["01/02/2020"], ["2020-01-31"], {}, 'ambiguous date.*dates="dmy".*--dates dmy.*dates=dmy'),
        (["01022020"], None, {}, "ambiguous date"),
        (["13/02/2020"], ["02/13/2020"], {}, "no one order of day and month"),
        (["13/02/2020", "02/13/2020"], None, {}, "no one order of day and month"),
        (["02/13/2020"], None, {"dates": "dmy"}, "not a possible date when read day first"),
        (["2021-02-29", "2021-02-28"], None, {}, r"not a possible date in 1 row \(row 1: 2021-02-29\)"),
        (["20210229", "20210228", "20210227"], None, {}, "not a possible date"),
        (["31/01/59"], None, {"dates": "dmy"}, "two-digit year.*--first-year"),
        (["31JAN59"], None, {}, "two-digit year"),
        (["01/02/03"], None, {"first_year": 1950}, "ambiguous date"),
        (["2020-01-31", "2020-02-01", "43862"], None, {}, r"not a date in 1 row \(row 3"),
        (["2020-01-02", "2020-03-04", "2020-05-06", "13/01/2020"], None, {}, "swapped day and month"),
    ],
)
def test_dates_are_never_guessed(cells, others, options, message):
    with pytest.raises(DataError, match=message):
        table_of(cells, others, **options).times("x")


def test_two_digit_years_fall_in_the_century_from_first_year():
    values = table_of(["31/01/30", "31/01/29"], dates="dmy", first_year=1930).times("x").values
    assert values.tolist() == [day("1930-01-31"), day("2029-01-31")]


def test_excel_serials_are_dates_on_request(tmp_path):
    (path := tmp_path / "x.csv").write_text("id,x\n1,43861\n2,59\n3,61\n")
    assert not load_table(path).times("x").dated
    values, dated = load_table(read(path, dates="excel")).times("x")
    assert dated
    assert values.tolist() == [day("2020-01-31"), day("1900-02-28"), day("1900-03-01")]
    assert table_of([0], dates="excel1904").times("x").values == day("1904-01-01")


@pytest.mark.parametrize("other", ["MALE", "Male.", "Ma le", "\uff2dale"])
def test_levels_that_look_alike_stay_apart_with_a_note(other):
    table = table_of(["Male", "Female", other])
    assert len(table.labels("x").levels) == 3
    assert [note for note in table.notes if "look alike" in note and "'Male'" in note and other in note]


def test_levels_that_differ_by_a_sign_get_no_note():
    table = table_of(["A+", "A-", "A", "<5 y", ">5 y"])
    assert len(table.labels("x").levels) == 5 and not table.notes
