"""Brings the JSON of earlier releases up to today's keys. No other code may read a sentence or a name."""

from __future__ import annotations

import re
from dataclasses import replace
from typing import Any

import numpy as np

from sccsformula.arrays import Array
from sccsformula.data.attrition import REPEATED
from sccsformula.messages import Message, Safe, restated
from sccsformula.terms.response_curve import ResponseCurve
from sccsformula.terms.splines import Basis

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


def time_curve(content: dict[str, Any]) -> ResponseCurve:
    """Earlier releases saved a curve over time at some times only, so a spline is passed through those."""
    if "form" in content:
        return ResponseCurve.from_dict(content["form"])
    times, rows, columns = (
        np.array(content["x"], float),
        np.array(content["basis"], float),
        content["columns"],
    )
    if rows.shape != (len(times), len(columns)):
        raise ValueError("the basis and the coefficients of a curve disagree")
    basis = _interpolated(times, rows, is_cycle=content["x_label"] == "day of the year")
    curve = ResponseCurve.over_time(str(content["x_label"]), tuple(columns), basis, times, content["dated"])
    # With all the times, the error is about a tenth of that with every second one.
    halved = _interpolated(times[::2], rows[::2]) if len(times) > 2 else basis
    return replace(curve, is_coarse=bool(np.abs(halved(times[:-1]) - rows[:-1]).max() > 0.01))


def _interpolated(times: Array, rows: Array, is_cycle: bool = False) -> Basis:
    from scipy.interpolate import make_interp_spline

    if is_cycle:
        times, rows = np.append(times, times[-1] + 1), np.vstack([rows, rows[:1]])
    spline = make_interp_spline(times, rows, min(3, len(times) - 1), bc_type="periodic" if is_cycle else None)
    return Basis(spline.t, spline.k, spline.c, cyclic=is_cycle)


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
