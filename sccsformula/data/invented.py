"""The marks by which invented tables, and all that is made from them, are known."""

from __future__ import annotations

from dataclasses import fields, is_dataclass, replace
from typing import TYPE_CHECKING, Any

from sccsformula.messages import Message

if TYPE_CHECKING:
    import pandas as pd

# Every invented table has this column, and so has every table of results from one.
MARK = "dummy_data"
NOTICE = Message(
    "dummy-data",
    "These are dummy data, invented to rehearse the study. They describe nobody, and no result is a finding.",
)


def marked_table(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.assign(**{MARK: "invented"})


def has_notice(result: object) -> bool:
    return any(getattr(note, "code", "") == NOTICE.code for note in getattr(result, "notes", ()))


def with_notice(result: Any) -> Any:
    """A fit or another result with the notice as its first note. One that keeps no notes is unchanged."""
    if not is_dataclass(result) or isinstance(result, type) or has_notice(result):
        return result
    own = {part.name: getattr(result, part.name) for part in fields(result) if part.init}
    if "record" in own:
        return replace(result, record=with_notice(own["record"]))
    return replace(result, notes=(NOTICE, *own["notes"])) if "notes" in own else result
