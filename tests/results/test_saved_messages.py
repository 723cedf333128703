"""Messages are saved beside their text, come back whole, and are not trusted."""

import json
from pathlib import Path

import pandas as pd
import pytest

import sccsformula as sf

EARLIER = Path(__file__).parents[1] / "stored" / "86abe92"


@pytest.fixture(scope="module")
def warned():
    """A repeated row, an event outside observation, and observation that ends with the event."""
    data = pd.DataFrame({"id": range(60), "event": range(21, 81), "start": 1, "expo": range(19, 79)})
    data = data.assign(end=data["event"], expo=data["expo"].where(data["id"] % 3 == 0, 2))
    data = pd.concat([data, data[:1], data[1:2].assign(event=300)])
    with pytest.warns(sf.SccsWarning) as raised:
        fit = sf.fit("event ~ expo(0:9) | case(id)", data, solver="native")
    return fit, [own.message.message for own in raised]


def test_a_python_warning_carries_its_message(warned):
    fit, raised = warned
    assert [own.code for own in raised] == [*(own.code for own in fit.warnings), "events-lost"]
    assert sf.SccsWarning("Plain.").message.code == "text"


def test_messages_come_back_from_json(warned):
    fit, _ = warned
    content, loaded = fit.to_dict(), sf.load(fit.to_json())
    assert loaded.to_dict() == content
    assert [own["text"] for own in content["messages"]] == content["warnings"] + content["notes"]
    for own, again in zip(fit.warnings + fit.notes, loaded.warnings + loaded.notes, strict=True):
        assert (again, again.code, again.severity, again.fix) == (own, own.code, own.severity, own.fix)
    assert any(own.fix for own in loaded.warnings)
    assert "repeated-event" in [loss.reason.code for loss in loaded.record.losses]


def test_frames_and_json_hold_plain_text(warned):
    fit, _ = warned
    content = fit.to_dict()
    texts = [*content["warnings"], *content["notes"], *(row["reason"] for row in content["attrition"])]
    assert {type(text) for text in (*texts, *fit.attrition["reason"])} == {str}


def test_text_that_another_program_added_is_kept(warned):
    content = warned[0].to_dict()
    content["warnings"].append("Seen by the site's steward.")
    assert [(own, own.code) for own in sf.load(content).warnings][-1] == (
        "Seen by the site's steward.",
        "text",
    )


@pytest.mark.parametrize(
    "damage",
    [{"code": None}, {"severity": "fatal"}, {"text": 3}, {"shareable": None}, {"line": "x"}, {"fix": "~ ~"},
     {"fields": []}, {"fields": {"": 1}}, {"fields": {"fix": "x"}}],
    ids=str,
)  # fmt: skip
def test_a_damaged_message_is_refused(warned, damage):
    content = warned[0].to_dict()
    content["messages"][0] |= damage
    with pytest.raises(sf.DataError, match="damaged"):
        sf.load(content)


@pytest.mark.parametrize(
    "damage",
    [{"messages": None}, {"messages": ["x"]}, {"attrition_reasons": 1}, {"warnings": "x"}, {"notes": [1]},
     {"withheld": "no"}, {"withheld_profiles": "expo"}],
    ids=str,
)  # fmt: skip
def test_damaged_keys_are_refused(warned, damage):
    with pytest.raises(sf.DataError, match="damaged"):
        sf.load(warned[0].to_dict() | damage)


def test_the_sentences_of_an_earlier_release_become_fields():
    fits = sf.load(EARLIER / "min_count.json")
    assert [name for name, fit in fits.items() if fit.record.withheld] == ["few"]
    assert fits["narrow"].record.withheld_profiles
    again = sf.load(fits["narrow"].to_json())
    assert again.record.withheld_profiles == fits["narrow"].record.withheld_profiles
    [warning] = [own for own in fits["warned"].to_dict()["messages"] if "2021-03-24" in own["text"]]
    assert (warning["code"], warning["shareable"]) == ("text", "[withheld]")


def test_repeated_events_of_an_earlier_release_are_still_merged(warned):
    content = json.loads(warned[0].to_json())
    del content["messages"], content["attrition_reasons"]
    loaded = sf.load(content)
    assert [str(loss) for loss in loaded.record.losses] == [str(loss) for loss in warned[0].record.losses]
    assert [note.code for note in loaded.notes].count("repeated-event") == 1


def test_pooling_goes_by_the_fields_and_not_by_the_words():
    sites = sf.load(EARLIER / "min_count.json")
    few = sf.load(sites["few"].to_dict() | {"notes": ["Reworded."]})
    with pytest.warns(sf.SccsWarning):
        found = sf.pool([few, sites["narrow"]], sites["narrow"].record.withheld_profiles[0], "fixed")
    assert found.warnings[0].code == "site-withheld"
