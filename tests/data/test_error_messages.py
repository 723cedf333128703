"""Faults of the data have codes of their own, and say nothing of any person once they are withheld."""

import gzip
import json
import pickle
import re
import sqlite3
from pathlib import Path

import pandas as pd
import pytest

import sccsformula as sf
from sccsformula.data.faulty_rows import added_up, kind_of
from sccsformula.data.io.queries import attempt
from sccsformula.data.table import load_table
from sccsformula.messages import Message, followed_by, phrase, withheld

MANUAL = (Path(__file__).parents[2] / "docs" / "messages.md").read_text()
SPECIFIC = set(re.findall(r"^\| `([a-z0-9-]+)` \|", MANUAL.split("\n## ", 2)[2], re.MULTILINE))
# Every id, level and stray cell below holds ZQ, every number 77, and every date the year 1977.
SECRET = re.compile("zq|77", re.IGNORECASE)
CASE, COHORT = "event ~ age(2) | case(id)", "Surv(start, end, dead) ~ 1 | cohort(id)"
DATES = {"event": ["1977-03-20"] * 3, "start": ["1977-01-01"] * 3, "end": ["1977-12-31"] * 3}
TWICE = ["ZQ1", "ZQ1", "ZQ3"]


def people(**changes):
    usual = {"id": ["ZQ1", "ZQ2", "ZQ3"], "event": [7750, 7760, 7770], "start": [7700] * 3, "end": [7790] * 3}
    return usual | {"dead": [1, 0, 1], "town": ["ZQton", "ZQby", "ZQton"]} | changes


def assert_private(message, code, *words):
    hidden = withheld(message)
    assert message.code == hidden.code == code
    assert code in SPECIFIC
    for shown in (hidden, json.dumps(hidden.to_dict()), message.to_dict()["shareable"]):
        assert not SECRET.search(shown)
    for word in words:
        assert word in hidden


def only_message(work):
    with pytest.raises(sf.DataError) as caught:
        work()
    [message] = caught.value.messages
    assert isinstance(message, sf.Message)
    assert message.severity == "error"
    assert pickle.loads(pickle.dumps(caught.value)).messages[0].to_dict() == message.to_dict()
    return message


@pytest.mark.parametrize(
    ("formula", "changes", "code", "says"),
    [
        (CASE, {"id": ["ZQ1", None, "ZQ3"]}, "empty-cell", "'id' is empty"),
        (CASE, {"id": [7.7e17, 1.0, 2.0]}, "rounded-ids", "'id' has a label too long"),
        (CASE, {"end": [7790, 77, 7790]}, "end-before-start", "'end' is before the start"),
        (CASE, {"event": [7750, "ZQ", 7770]}, "not-a-number", "'event' is not a number"),
        (CASE, {"event": [7750.5, 7760, 7770]}, "fractional-time", "'event' is fractional"),
        (CASE, {"end": [7790, 7.7e12, 7790]}, "out-of-range", "'end' is infinite or beyond"),
        (CASE, {"event": [77, 77, 77]}, "no-events", "outside the person's observation"),
        (CASE, {"end": DATES["end"]}, "dates-and-numbers", "'end' holds dates"),
        (CASE, {"end": ["7,790"] * 3}, "ambiguous-decimal", "'end' has a ','"),
        (CASE, {"end": ["7790.0", "7790,0", "7791.0"]}, "mixed-decimals", "'end' does not keep to"),
        (CASE, DATES | {"end": ["1977-02-30"] * 3}, "not-a-date", "'end' is not a possible date"),
        (CASE, DATES | {"end": ["1977-12-31", "ZQ", "1977-12-31"]}, "not-a-date", "'end' is not a date"),
        (CASE, DATES | {"end": [19771231, 77, 19771231]}, "not-a-date", "'end' is not a date"),
        (CASE, DATES | {"end": ["11/12/1977"] * 3}, "ambiguous-date", "'end' has an ambiguous date"),
        (CASE, DATES | {"end": ["31/12/77"] * 3}, "two-digit-year", "'end' has a two-digit year"),
        (
            CASE,
            DATES | {"end": ["31/12/1977", "12/31/1977", "30/12/1977"]},
            "mixed-date-orders",
            "'end' has dates that fit no one order",
        ),
        (f"{CASE} + born(dob)", DATES | {"dob": ["1977-06-06"] * 3}, "born-after-start", "'dob' is after"),
        (
            f"{CASE} + born(dob)",
            DATES | {"id": TWICE, "dob": ["1877-06-06", "1877-06-07", "1877-06-06"]},
            "varies-within-person",
            "'dob' varies",
        ),
        (f"{CASE} + within(1990-01-01, inf)", DATES, "no-time-left", "No observed time is left"),
        (f'{CASE} + where(town == "Qton")', {}, "condition-never-met", "'town' is never 'Qton'"),
        (f"{CASE} + where(event)", {}, "not-a-condition", "where(event) is neither true nor false"),
        (f"{CASE} + where(event > 40)", DATES, "dates-and-numbers", "'event' holds dates"),
        (f"{CASE} + cluster(town)", {"town": ["ZQton"] * 3}, "one-cluster", "'town' puts everybody"),
        (COHORT, {"dead": [1, 77, 0]}, "not-0-or-1", "'dead' is not 0 or 1"),
        (COHORT, {"dead": ["ZQ", "ZQ", "ZQ"]}, "not-a-number", 'such as dead == "dead"'),
        (COHORT, {"id": TWICE}, "overlapping-rows", "'start' starts a period that overlaps"),
        ("counts(dead) ~ 1 | cohort(id)", {"dead": [1, -77, 0]}, "not-a-count", "'dead' is a negative"),
        ("counts(dead, time=end) ~ 1 | case(town)", {}, "repeated-day", "'end' repeats a day within town"),
    ],
)
def test_a_fault_in_a_column_is_named_without_its_cells(formula, changes, code, says):
    message = only_message(lambda: sf.fit(formula, people(**changes), solver="native"))
    assert_private(message, code, says)


def test_the_rows_at_fault_are_fields():
    message = only_message(lambda: sf.fit(CASE, people(end=[77, 7790, 177])))
    assert (message.fields["table"], message.fields["column"], message.fields["rows"]) == ("data", "end", 2)
    assert message.endswith("in 2 rows (rows 1, 3: 77, 177).")
    assert withheld(message).endswith("in # rows.")
    assert withheld(message, lambda count: count.value).endswith("in 2 rows.")


HEADER, ROW = b"id,event,start,end\n", b"ZQ1,7750,7700,7790\n"


@pytest.mark.parametrize(
    ("content", "code", "says"),
    [
        (ROW * 2, "no-header", "no header"),
        (b"ZQ Smith,ZQton\n", "no-rows", "no rows of data"),
        (HEADER + ROW * 75 + b"ZQ2,7750\n" + ROW, "ragged-rows", "4 cells"),
        (HEADER + ROW * 75 + b'"' + ROW * 2, "unclosed-quote", "quotation mark"),
        (HEADER + ROW * 75 + b"\0" * 8 + ROW, "damaged-file", "NUL"),
        (HEADER + ROW * 75 + "Z³Q".encode("cp1252") + ROW, "unknown-encoding", "Name its encoding"),
        (gzip.compress(HEADER + ROW * 75)[:-12], "damaged-file", "cut short"),
        (b"<html>ZQ", "unsupported-format", "not a table"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_fault_in_a_file_is_named_without_its_lines(tmp_path, monkeypatch, content, code, says):
    monkeypatch.chdir(tmp_path)
    Path("cases.csv").write_bytes(content)
    assert_private(only_message(lambda: sf.fit(CASE, "cases.csv")), code, "'cases.csv'", says)


def test_the_name_of_a_partition_is_a_cell(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("cases/town=ZQton").mkdir(parents=True)
    for folder in ("cases", "cases/town=ZQton"):
        pd.DataFrame(people()).to_parquet(f"{folder}/part.parquet")
    message = only_message(lambda: sf.read("cases"))
    assert "ZQton" in message
    assert_private(message, "stale-parts", "'cases'", "may be stale")
    assert_private(only_message(lambda: sf.read_omop("cases", exposure=1, outcome=2)), "no-table", "'person'")


def test_notes_keep_their_codes_and_withhold_what_they_quote(tmp_path):
    lines = ["Patients of Dr ZQ", "", "id,town,seen", "ZQ1,ZQton,31/12/1977", "ZQ2,zqton,30/12/1977"]
    (tmp_path / "cases.csv").write_text("\n".join(lines) + "\n")
    table = load_table(tmp_path / "cases.csv", "visits")
    table.labels("Town"), table.times("seen")
    codes = ["skipped-rows", "column-matched", "similar-levels", "date-order"]
    for note, code in zip(table.notes, codes, strict=True):
        assert_private(note, code, "Table 'visits'")


def test_a_drivers_error_is_withheld_and_no_field_has_the_password():
    address = "postgresql://analyst:hunter2@server/cdm"

    def work():
        raise sqlite3.OperationalError(f"cannot cast 'ZQ1' at {address}")

    failure = Message("database-failure", "The database did not answer the query")
    message = only_message(lambda: attempt(failure, work, address))
    assert "ZQ1" in message
    assert b"hunter2" not in pickle.dumps(message)
    assert_private(message, "database-failure", "did not answer")
    missing = only_message(lambda: sf.read(address))
    assert missing.code == "no-file"
    assert b"hunter2" not in pickle.dumps(missing)


def from_omop(year=1977, outcome=9, end="1977-12-31"):
    person = {"PERSON_ID": ["ZQ1"], "year_of_birth": [year]}
    period = {"observation_period_start_date": ["1977-01-01"], "observation_period_end_date": [end]}
    eras = {
        "drug_concept_id": [11],
        "drug_era_start_date": ["1977-03-01"],
        "drug_era_end_date": ["1977-03-30"],
    }
    cohort = {"subject_id": ["ZQ1"], "cohort_definition_id": [outcome], "cohort_start_date": ["1977-03-05"]}
    id = {"person_id": ["ZQ1"]}
    return sf.from_omop(person, id | period, id | eras, cohort, exposure=11, outcome=9)


@pytest.mark.parametrize(
    ("changes", "code", "says"),
    [
        ({"year": 77}, "out-of-range", "'year_of_birth' of table 'person'"),
        ({"outcome": 77}, "concept-without-records", "has cohort_definition_id 9."),
        ({"end": "1877-01-01"}, "end-before-start", "'observation_period_end_date'"),
        ({"end": "1977-01-02"}, "no-events", "In an observation period"),
    ],
)
def test_a_fault_in_omop_tables_is_named_without_its_cells(changes, code, says):
    assert_private(only_message(lambda: from_omop(**changes)), code, says)


def test_omop_notes_count_in_fields():
    notes = {note.code: note for note in from_omop().notes}
    assert list(notes) == ["birth-imputed", "eras-of-cases"]
    assert notes["birth-imputed"].fields["people"] == 1
    assert "unknown for # people" in withheld(notes["birth-imputed"])


def test_problems_of_parts_of_a_table_add_up_to_that_of_the_whole():
    table = load_table({"dose": [9, 1, 8, 7, 1, 6]})

    def problem(part):
        found = part.problem("dose", Message("out-of-range", "is above 5"), part.numbers("dose") > 5)
        return followed_by(phrase("In this study: {found}", found=found), phrase("Mend it."))

    parts = [problem(table.take(rows)) for rows in ([3, 4, 5], [1], [0, 2])]
    assert len({kind_of(part) for part in parts}) == 1
    assert added_up(parts) == problem(table)
    assert added_up(parts).to_dict() == problem(table).to_dict()
    assert "in 4 rows (rows 1, 3, 4, ...: 9, 8, 7)" in added_up(parts)


def test_problems_that_read_alike_differ_by_their_codes():
    table = load_table({"dose": [9]})
    codes = ("out-of-range", "not-a-count")
    assert len({kind_of(table.problem("dose", Message(code, "is wrong"), [0])) for code in codes}) == 2
