import contextlib

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sccsformula.data.table import ReadOptions, load_table, read
from sccsformula.errors import DataError, UsageError

CLEAN = "id,day,dose,place\n1,1366,0.5,Süd\n2,400,2.25,Nord\n3,730,-1,Süd\n"
EXPECTED = {
    "id": [1, 2, 3],
    "day": [1366, 400, 730],
    "dose": [0.5, 2.25, -1],
    "place": ["Süd", "Nord", "Süd"],
}
HEADER, *ROWS = CLEAN.splitlines(keepends=True)
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def saved(tmp_path):
    def save(content):
        (path := tmp_path / "x.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


VARIANTS = {
    "clean": CLEAN,
    **{
        name: CLEAN.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
    },
    "decomposed accents": CLEAN.replace("ü", "u\u0308"),
    **{f"line end {end!r}": CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n")},
    **{f"separator {mark!r}": CLEAN.replace(",", mark) for mark in ("\t", ";", "|", " ", "   ", ", ", " , ")},
    "no last line end": CLEAN.rstrip(),
    "end-of-file mark": CLEAN + "\x1a",
    "decimal commas": GERMAN,
    "grouped by points": GERMAN.replace("1366", "1.366"),
    "grouped by commas": CLEAN.replace("1366", '"1,366"'),
    "grouped by spaces": CLEAN.replace("1366", "1\u202f366"),
    "minus sign": CLEAN.replace("-", "\u2212"),
    "declared separator": "sep=;\n" + GERMAN,
    "quotes after spaces": CLEAN.replace(",Nord", ', "Nord"'),
    "protected digits": CLEAN.replace("400", '="400"'),
    "title": "Cases, 2020; final\n\n" + CLEAN,
    "title as wide as the table": "Cases,by,age,group\n\n" + CLEAN,
    "padded title": "Cases,,,\nExported:,2020-01-31,,\n,,,\n" + CLEAN,
    "title above semicolons": "Cases, by age, 2020\n" + GERMAN,
    "comments": "# a, b, c, d\n" + HEADER + "# remark\n" + "".join(ROWS),
    "code fence": f"```csv\n{CLEAN}```\n",
    "blank rows": "\n" + HEADER + ",,,\n  \n".join(ROWS) + "\n\n",
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "trailing separators in rows only": HEADER + "".join(ROWS).replace("\n", ",\n"),
    "trailing separator in header only": HEADER.replace("\n", ",\n") + "".join(ROWS),
    "empty first column": "".join("," + line for line in (HEADER, *ROWS)),
    "joined files": HEADER + ROWS[0] + "\ufeff" + HEADER + ROWS[1] + ROWS[2],
    "total": CLEAN + "Total,2496,1.75,\n",
    "footnote": CLEAN + "\nSource: a register, 2020\n(3 rows affected)\n",
    "padded footnote": CLEAN + "Confidential,,,\n",
}


@pytest.mark.parametrize("name", VARIANTS)
def test_a_file_as_people_save_it_reads_as_the_clean_one(saved, name):
    assert read(saved(VARIANTS[name])).to_dict("list") == EXPECTED


@pytest.mark.parametrize(
    "content", ['"id" "t"\n"1" 7 5\n"2" 8 6\n', '"","id","t"\n"1",7,5\n"2",8,6\n', ",id,t\n0,7,5\n1,8,6\n"]
)
def test_row_names_do_not_shift_the_columns(saved, content):
    assert read(saved(content)).to_dict("list")["id"] == [7, 8]


def test_what_is_skipped_is_noted_and_lines_keep_their_numbers(saved):
    table = load_table(saved('Title\nid,t,remark\n1,5,"two\nlines"\n\n2,6,ü\nTotal,11,\n'.encode("cp1252")))
    assert table.notes == [
        "The file is not UTF-8, and is read as Windows-1252. The option encoding names another.",
        "Skipped 1 line above the header, starting 'Title'.",
        "Skipped 1 blank line (line 5).",
        "Skipped 1 closing line (line 7).",
    ]
    assert table.problem("t", "is odd", [0, 1]) == "Column 't' is odd in 2 rows (lines 3, 6: 5, 6)."


@pytest.mark.parametrize("content", ["id,t\nA1,5\nA2,6\nA3,\n", "kind,t\ntotal,5\npartial,6\ntotal,7\n"])
def test_a_sparse_last_row_or_a_level_called_total_is_data(saved, content):
    assert len(read(saved(content))) == 3


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        (" \n,,\n", "is empty"),
        (HEADER, "no rows of data"),
        ("".join(ROWS), "seems to have no header: line 1"),
        (CLEAN + "4,12", "should have 4 cells .* line 5 has 2"),
        ("id,t,x\nP 1,5,6\nP 2,5,6\nP 3,5", "line 4 has 2"),
        (CLEAN + "P4", "line 5 has 1"),
        (CLEAN.replace("2.25", "2,25"), "line 3 has 5"),
        ("id,dose,expo\n1,2,5\n2,2,5,\n3,1,\n", "line 3 has 4"),
        ("id,dose\n1,2,5\n2,3,5\n", "should have 2 cells .* line 2 has 3"),
        (CLEAN.replace("Nord", '"Nord'), "quotation mark in line 3"),
        ('id,t,x\n1,5,"a\n2,6,b\n3,7,c"\n4,8,d\n', "quotation mark in line 2"),
        (CLEAN + '4,5,6,"No', "quotation mark in line 5"),
        (CLEAN.replace("Nord", "Nord\0"), "Line 3 holds a NUL"),
        (bytes(range(256)), "is not text"),
        ("<html><table></table></html>", "HTML"),
        (CLEAN.encode() * 2 + b"4,5,6,S\xfcd\n", "mostly UTF-8, but line 9"),
        ("id,place\n1,Москва\n".encode("cp1251"), "line 2 does not look like Windows-1252.*--encoding"),
        (CLEAN.encode("utf-16")[:-1], "not valid utf-16"),
    ],
)
def test_a_broken_file_is_refused_with_the_cause(saved, content, message):
    with pytest.raises(DataError, match=f"Cannot read '.*x.csv'.*{message}"):
        read(saved(content))


def test_options_settle_what_the_file_does_not(saved):
    assert read(saved("id,place\n1,Москва\n".encode("cp1251")), encoding="cp1251").place[0] == "Москва"
    assert list(read(saved("id:t\n1:2\n"), separator=":")) == ["id", "t"]
    assert list(read(saved("2019,2020\n1,2\n"), header=1)) == ["2019", "2020"]


@pytest.mark.parametrize(
    "option",
    [
        {"dates": "european"},
        {"decimal": ";"},
        {"encoding": "hex"},
        {"separator": "ab"},
        {"header": 0},
        {"date": "dmy"},
    ],
)
def test_a_senseless_option_is_refused(option):
    with pytest.raises(UsageError, match=next(iter(option))):
        ReadOptions.of(option)


PIECES = [
    *',,,;\t\n\n\n" .#-',
    "a",
    "id",
    "1",
    "007",
    "1.5",
    "1,234",
    "NA",
    "1/2/2020",
    "2020-01-31",
    "ü",
    "1e999",
]


@settings(max_examples=200)
@given(st.sampled_from(["", "a,b\n", "a\n"]), st.lists(st.sampled_from(PIECES), max_size=25).map("".join))
def test_any_text_gives_columns_or_our_own_diagnosis(tmp_path_factory, header, body):
    (path := tmp_path_factory.getbasetemp() / "any.csv").write_bytes((header + body).encode())
    try:
        table = load_table(path)
    except DataError as error:
        assert error.__cause__ is None
        return
    for name in table.columns:
        for accessor in (table.numbers, lambda n: table.times(n).values, lambda n: table.labels(n).codes):
            with contextlib.suppress(DataError):
                assert len(accessor(name)) == len(table)
