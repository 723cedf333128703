"""Brings the JSON of earlier releases up to today's keys. No other code may read a sentence or a name."""

from __future__ import annotations

import re
from typing import Any

from sccsformula.data.attrition import REPEATED
from sccsformula.messages import Message, Safe, restated

# As those releases wrote them, whatever today's wording.
_TOO_FEW_CASES = "The model rests on too few cases, so its estimates are withheld."
_REPEATED = "rows that repeat a person and an event time are one event"
_REPEATED_NOTE = re.compile(rf"[\d,]+ \w+ merged: {_REPEATED}\.")
_PROFILE_WITHHELD = re.compile(
    r"The profile likelihood of (?P<term>.+) is withheld, because its slopes are counts\.", re.DOTALL
)
_EDGE = r"(?:-?[0-9.]+|-?inf|stop(?:[+-][0-9.]+)?)"
_WINDOW = re.compile(
    rf"(?P<exposure>[^:\[\]]+)\[(?P<window>{_EDGE}:{_EDGE}|pre|overlap|none|spline [0-9]+)\]$"
)


def migrated(content: dict[str, Any]) -> dict[str, Any]:
    """A saved fit of any kind. Old text that is not known here has no code, and none of it is safe."""
    if "messages" in content:
        return content
    notes = [_message(note) for note in content["notes"]]
    added = {
        "messages": [note.to_dict() for note in notes],
        "attrition_reasons": [_message(row["reason"]).to_dict() for row in content["attrition"]],
        "withheld": any(note.code == "too-few-cases" for note in notes),
        "withheld_profiles": [note.fields["term"] for note in notes if note.code == "profile-withheld"],
    }
    if "levels" in content:
        added["levels"] = [level if "window" in level else _described(level) for level in content["levels"]]
    return content | added


def _message(text: str) -> Message:
    if text == _TOO_FEW_CASES:
        return Message("too-few-cases", "{_text}", _text=Safe(text))
    if text == _REPEATED:
        return Message(REPEATED.code, "{_text}", _text=Safe(text))
    if _REPEATED_NOTE.fullmatch(text):
        return restated(text, code=REPEATED.code)
    if found := _PROFILE_WITHHELD.fullmatch(text):
        return Message("profile-withheld", "{_text}", _text=text, term=found["term"])
    return restated(text)


def _described(level: dict[str, Any]) -> dict[str, Any]:
    """The first files of this format say what a level is only in its name, such as "sex[F]:mmr[0:14]"."""
    name, is_window = level["name"], re.search(r"\b(expo|pre)\(", level["term"])
    found = _WINDOW.search(name)
    if level["role"] not in ("exposure", "check") or not is_window or not found:
        return level
    others = (name[: found.start()] + name[found.end() :]).strip(":")
    return level | found.groupdict() | {"groups": re.findall(r"([^:\[]+)\[([^\]]*)\]", others)}
