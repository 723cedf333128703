import csv
import io

import numpy as np
import pandas as pd
import pytest

from sccsformula.tables.delimited import csv_bytes


def rows_of(frame):
    return list(csv.reader(io.StringIO(csv_bytes(frame).decode("utf-8-sig"), newline="")))


@pytest.mark.parametrize("text", ["=1+1", "+1+1", "-1+1", "@SUM(1)", "  =1+1", "\t1", "\r1", "＝1+1"])
def test_text_that_a_spreadsheet_would_compute_is_marked_as_text(text):
    frame = pd.DataFrame({text: [text]}, index=pd.Index([text], name="term"))
    assert rows_of(frame) == [["term", f"'{text}"], [f"'{text}", f"'{text}"]]


def test_a_formula_after_another_separator_is_marked_too():
    assert rows_of(pd.DataFrame({"term": ["g[a;=1+1]"]}))[1] == ["g[a;'=1+1]"]


@pytest.mark.parametrize("text", ["<script>", "$x$", "expo[-30:-1]", 'a, "b"\nc', "café", "-3", "-1.5e-7"])
def test_other_text_is_unchanged(text):
    assert rows_of(pd.DataFrame({"term": [text]})) == [["term"], [text]]


def test_numbers_keep_their_sign_and_every_digit():
    values = [-0.1 - 0.2, -1e-300, -np.inf, np.inf, 3.0]
    frame = pd.DataFrame({"x": [*values, np.nan], "n": -np.arange(6)})
    _, *rows, last = rows_of(frame)
    assert [float(x) for x, _ in rows] == values
    assert last == ["", "-5"]
