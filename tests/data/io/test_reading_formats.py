import bz2
import datetime as dt
import gzip
import lzma
import re
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest
from numpy.testing import assert_array_equal

from sccsformula import limits
from sccsformula.data.table import ReadOptions, load_table, read
from sccsformula.errors import DataError, LimitError, UsageError

FILES = Path(__file__).parent / "files"
EXPECTED = pd.DataFrame(
    {
        "id": ["007", "7", "8"],
        "event": [dt.date(1959, 12, 31), None, dt.date(2020, 2, 29)],
        "dose": [1.234, 2, np.nan],
    }
)
STAMPED = EXPECTED.assign(event=pd.to_datetime(EXPECTED.event).dt.as_unit("ns"))
CSV = EXPECTED.to_csv(index=False).encode()


def zipped(path):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("cases.csv", CSV)


def stata(path, form, version):
    STAMPED.to_stata(path, write_index=False, convert_dates={"event": form}, version=version)


WRITERS = {
    "csv.gz": lambda path: path.write_bytes(gzip.compress(CSV)),
    "csv.bz2": lambda path: path.write_bytes(bz2.compress(CSV)),
    "csv.xz": lambda path: path.write_bytes(lzma.compress(CSV)),
    "zip": zipped,
    "misnamed.xls": lambda path: path.write_bytes(CSV),
    "parquet": EXPECTED.to_parquet,
    "feather": STAMPED.to_feather,
    "xlsx": lambda path: EXPECTED.to_excel(path, index=False),
    "old.dta": lambda path: stata(path, "td", 114),
    "clock.dta": lambda path: stata(path, "tc", 118),
    "sav": lambda path: pyreadstat.write_sav(EXPECTED, path),
    "zsav": lambda path: pyreadstat.write_sav(STAMPED, path, compress=True),
    "por": lambda path: pyreadstat.write_por(EXPECTED, path),
    "xpt": lambda path: pyreadstat.write_xport(EXPECTED, path),
    "clock.xpt": lambda path: pyreadstat.write_xport(STAMPED, path),
}


def assert_expected(table):
    assert list(table.labels("id").levels) == ["007", "7", "8"]
    assert table.times("event").dated
    assert_array_equal(table.times("event").values, [-3654, np.nan, 18321])
    np.testing.assert_allclose(table.numbers("dose"), [1.234, 2, np.nan], rtol=1e-14)


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return book


@pytest.mark.parametrize("kind", WRITERS)
def test_every_format_gives_the_same_columns(tmp_path, kind):
    WRITERS[kind](path := tmp_path / f"cases.{kind}")
    assert_expected(load_table(path))
    assert_expected(load_table(read(path)))


@pytest.mark.parametrize("kind", ["csv.gz", "zip", "parquet", "feather", "xlsx", "clock.dta", "sav"])
def test_a_file_cut_short_is_refused(tmp_path, kind):
    WRITERS[kind](path := tmp_path / f"cases.{kind}")
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(DataError, match="damaged or was cut short"):
        load_table(path)


def test_old_excel():
    assert_expected(load_table(FILES / "cases.xls"))


def test_a_sas_data_set_keeps_its_dates_and_ids():
    assert_expected(load_table(FILES / "cases.sas7bdat"))


def test_r_classes_keep_their_meaning():
    assert_expected(table := load_table(FILES / "cases.rds"))
    assert_array_equal(table.numbers("count"), [1, np.nan, 3])
    assert_array_equal(table.numbers("died"), [1, np.nan, 0])
    assert_array_equal(table.numbers("scaled"), [-1, 0, 1])
    assert_array_equal(table.times("stay").values, [7, 14, np.nan])
    assert_array_equal(table.times("whole_days").values, table.times("event").values)
    assert_array_equal(np.floor(table.times("seen").values), [18262, np.nan, 18444])
    for name, levels in {"sex": ["m", "f"], "place": ["Nord", "Süd"], "long": [1, 2**53 + 1]}.items():
        assert table.labels(name).levels.tolist() == levels
        assert table.empty(name).sum() == 1


def test_an_r_workspace_with_two_frames_needs_a_choice():
    with pytest.raises(DataError, match="several data frames.*--sheet"):
        load_table(FILES / "study.rda")
    assert_expected(load_table(FILES / "study.rda", options=ReadOptions(sheet="cases")))
    assert read(FILES / "study.rda", sheet="air").day.tolist() == [1, 2, 3]


def test_value_labels_and_missing_codes(tmp_path):
    frame, path = pd.DataFrame({"sex": [1.0, 2.0, 9.0]}), tmp_path / "x.sav"
    pyreadstat.write_sav(frame, path, variable_value_labels={"sex": {1: "m"}}, missing_ranges={"sex": [9]})
    table = load_table(path)
    assert_array_equal(table.numbers("sex"), [1, 2, np.nan])
    assert "not their value labels" in table.notes[0]


def test_ids_in_a_stata_float_are_refused_once_they_may_be_rounded(tmp_path):
    pd.DataFrame({"id": np.float32([20_000_001, 20_000_002])}).to_stata(path := tmp_path / "x.dta")
    with pytest.raises(DataError, match="Digits may have been lost"):
        load_table(path).labels("id")


def test_a_parquet_folder_with_partitions(tmp_path):
    for site, ids in {"01": [1, 2], "1": [3]}.items():
        (tmp_path / f"site={site}").mkdir()
        pq.write_table(pa.table({"id": ids}), tmp_path / f"site={site}" / "part-0.parquet")
    (tmp_path / "_SUCCESS").touch()
    assert read(tmp_path).to_dict("list") == {"id": [1, 2, 3], "site": ["01", "01", "1"]}
    pq.write_table(pa.table({"other": [1]}), tmp_path / "site=1" / "z.parquet")
    with pytest.raises(DataError, match="z.parquet' has other columns"):
        load_table(tmp_path)


def test_sheets(tmp_path):
    path, rows = tmp_path / "x.xlsx", [["id", "t"], [1, 5], [2, 6]]
    workbook(path, about=[["Study notes"], ["id", "the person"], ["t", "the day"]], cases=rows)
    assert read(path).t.tolist() == [5, 6]
    workbook(path, old=rows, new=[*rows, [3, 7]])
    with pytest.raises(DataError, match=r"several sheets \('old', 'new'\).*sheet=\"old\""):
        read(path)
    assert len(read(path, sheet="NEW")) == len(read(path, sheet=2)) == 3
    with pytest.raises(DataError, match="no sheet 'newer', only 1 'old', 2 'new'"):
        read(path, sheet="newer")


def test_merged_cells_hold_for_each_row(tmp_path):
    book = workbook(path := tmp_path / "x.xlsx", cases=[["Title"], ["id", "expo"], [1, 50], [1, None]])
    book["cases"].merge_cells("B3:B4")
    book.save(path)
    assert read(path).expo.tolist() == [50, 50]


def test_a_formula_without_a_result_is_not_an_empty_cell(tmp_path):
    workbook(path := tmp_path / "x.xlsx", cases=[["id", "expo"], [1, 50], [2, "=B2+1"], [3, 9]])
    with pytest.raises(DataError, match=r"not a number in 1 row \(row 3: =B2\+1\)"):
        load_table(path).times("expo")


def test_paths_that_are_no_table(tmp_path):
    (tmp_path / "cases.csv").write_bytes(CSV)
    with pytest.raises(DataError, match="no file .* Did you mean 'cases.csv'"):
        load_table(tmp_path / "case.csv")
    with pytest.raises(DataError, match="folder with no Parquet files"):
        load_table(tmp_path)
    with pytest.raises(DataError, match="Only local files"):
        load_table((tmp_path / "cases.csv").as_uri())
    with pytest.raises(UsageError, match="not list"):
        load_table([1, 2])


def test_a_compressed_file_is_refused_before_it_fills_memory(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "available_memory", lambda: 1e8)
    (path := tmp_path / "x.csv.gz").write_bytes(gzip.compress(b"1,2\n" * 250_000, 1) * 200)
    with pytest.raises(LimitError, match="about 0.2 GB"):
        load_table(path)


def test_a_csv_file_loads_no_other_reader(tmp_path):
    (path := tmp_path / "x.csv").write_bytes(CSV)
    heavy = {"openpyxl", "xlrd", "pyreadstat", "rdata", "polars", "pyarrow.parquet"}
    script = (
        f"import sys, sccsformula.data.table as t; t.read(sys.argv[1]); print({heavy} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script, path], text=True).strip() == "set()"


def test_a_formula_gives_its_saved_result(tmp_path):
    workbook(draft := tmp_path / "draft.xlsx", cases=[["id", "expo"], [1, 50], [2, "=B2+1"], [3, "=T(1)"]])
    saved = {'<c r="B3"><f>B2+1</f>': '<c r="B3"><f>B2+1</f><v>51</v>', '<c r="B4">': '<c r="B4" t="str">'}
    with zipfile.ZipFile(draft) as source, zipfile.ZipFile(path := tmp_path / "x.xlsx", "w") as target:
        for name in source.namelist():
            xml = re.sub(r"<v ?/>|<v></v>", "", source.read(name).decode())
            for old, new in saved.items():
                xml = xml.replace(old, new)
            target.writestr(name, xml)
    assert_array_equal(load_table(path).times("expo").values, [50, 51, np.nan])


def test_the_frame_that_is_read_can_be_changed(tmp_path):
    (path := tmp_path / "x.csv").write_text("id,end\n1,5\n2,6\n")
    frame = read(path)
    frame.loc[frame.id == 2, "end"] = 9
    assert frame.end.tolist() == [5, 9]
