"""A message is a string that also holds its meaning, and gives up only what is marked safe."""

import copy
import json
import pickle

import pytest

import sccsformula as sf
from sccsformula.messages import (
    Aside,
    Count,
    Message,
    Safe,
    followed_by,
    joined,
    message_from_dict,
    phrase,
    withheld,
)

FIX = sf.parse("event ~ expo(0:28) | case(id) + within(400, 617)")


def early(n, fix=FIX):
    return Message(
        "too-early",
        "{rows} of {column!r} {rows:is|are} before {day:.0f}{where}. Write {fix}",
        severity="warning",
        fix=fix,
        rows=Count(n, "row"),
        column=Safe("end {of}"),
        day=617.0,
        where=Aside(" (ids 77, 78)"),
    )


def test_the_sentence_is_made_from_the_fields():
    assert early(1) == f"1 row of 'end {{of}}' is before 617 (ids 77, 78). Write {FIX}"
    assert early(1200).startswith("1,200 rows of 'end {of}' are before")
    assert dict(early(3).fields) == {"rows": 3, "column": "end {of}", "day": 617, "where": " (ids 77, 78)"}
    assert (early(3).code, early(3).severity, early(3).fix) == ("too-early", "warning", FIX)


def test_what_is_not_marked_safe_is_withheld_from_text_and_json():
    assert withheld(early(1)) == withheld(early(2)) == "# rows of 'end {of}' are before #. Write [withheld]"
    assert withheld(early(1)).fix is None
    assert not any(secret in json.dumps(withheld(early(3)).to_dict()) for secret in ("3", "617", "77"))
    assert withheld(early(3, Safe(FIX))).fix == FIX
    assert withheld("3 people died.") == "[withheld]"


def test_a_rule_may_show_or_round_a_count():
    assert withheld(early(23), lambda count: 25).startswith("25 rows")


def test_parts_are_withheld_each_on_its_own():
    more = joined([phrase("{n} died", n=Count(2, "person", "people")), "", "id 77", Safe("a {b}")], "; ")
    whole = followed_by(early(3), more)
    assert whole.endswith(f"{FIX} 2 people died; id 77; a {{b}}")
    assert withheld(whole).endswith("# people died; [withheld]; a {b}")
    assert (whole.code, whole.fix, whole.fields["rows"]) == ("too-early", FIX, 3)


@pytest.mark.parametrize("again", [copy.deepcopy, lambda message: pickle.loads(pickle.dumps(message))])
def test_copies_keep_everything(again):
    assert again(early(3)).to_dict() == early(3).to_dict()
    error = again(sf.DataError(early(3), "Plain."))
    assert [(own.code, own.severity) for own in error.messages] == [
        ("too-early", "error"),
        ("invalid-data", "error"),
    ]


def test_json_gives_it_back_and_it_can_still_be_withheld():
    loaded = message_from_dict(json.loads(json.dumps(early(3).to_dict())), sf.parse)
    assert loaded.to_dict() == early(3).to_dict()
    assert withheld(loaded) == withheld(early(3))
    assert set(withheld(loaded).fields.values()) == {None}


def test_it_cannot_be_changed():
    with pytest.raises(AttributeError):
        early(3).code = "other"
