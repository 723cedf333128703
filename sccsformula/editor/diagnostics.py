"""The faults of a text that is being edited, and the ways to mend them."""

from __future__ import annotations

import difflib
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from sccsformula.editor.cursor import cursor_at
from sccsformula.editor.outline import Outline
from sccsformula.editor.suggestions import kind_by_sign, suggestions
from sccsformula.errors import Span
from sccsformula.language.lexical import respelt
from sccsformula.language.printer import argument_text, name_text
from sccsformula.language.tree import walk
from sccsformula.messages import Message, Safe
from sccsformula.study.validation import prepare_study


class Fix(NamedTuple):
    title: str
    # The whole source, mended.
    source: str


def all_faults(outline: Outline) -> Sequence[Message]:
    """What `validate` finds."""
    return _faults(outline.text, outline)


def new_faults(outline: Outline, sound: set[str]) -> Sequence[Message]:
    """Those of the statements whose text is not among the `sound`, which is quick however long a study is.

    What an edit does to the statements below it shows only in `all_faults`.
    """
    needed = outline.needed_by(entry for entry in outline.entries if entry.text not in sound)
    if len(needed) == len(outline.entries):
        return all_faults(outline)
    return [own for own in _faults(outline.only(needed), outline) if own.code != "nothing-to-run"]


def sound_statements(outline: Outline, faults: Sequence[Message]) -> set[str]:
    faulty = (outline.entry_at(own.span.start) for own in faults if own.span)
    return {entry.text for entry in outline.entries} - {entry.text for entry in faulty if entry}


def _faults(text: str, outline: Outline) -> Sequence[Message]:
    try:
        return prepare_study(text, outline.path).messages
    except Exception as error:
        # A term of another package may fail in any way.
        template = "The study could not be checked: {reason}"
        return [Message("error", template, severity="error", reason=Safe(repr(error)))]


def fixes(outline: Outline, fault: Message) -> Iterator[Fix]:
    """Each changes only the words at fault: a message's own `fix` has its lets and base model written out."""
    fields, source = fault.fields, outline.source
    if fault.span is None:
        return
    if (replacement := fields.get("replacement")) is not None:
        yield Fix(
            f"Write {replacement}" if replacement else "Delete it", respelt(source, fault.span, replacement)
        )
    elif fields.get("rewritten") and fields["written"].span:
        text = argument_text(fields["rewritten"])
        yield Fix(f"Write {text}", respelt(source, fields["written"].span, text))
    elif (cursor := cursor_at(outline, fault.span.start)) and cursor.word.name:
        names = list(fields.get("near", ())) if fields.get("word") == cursor.word.name else []
        if fault.fix:
            names = [
                name for name in names if any(getattr(own, "name", None) == name for own in walk(fault.fix))
            ]
        if not names and fault.code.startswith("unknown-"):
            kind = kind_by_sign(cursor)
            known = {own.name for own in suggestions(outline, cursor) if kind in (None, own.kind)}
            names = difflib.get_close_matches(cursor.word.name, known - {cursor.word.name})
        place = Span(cursor.word.start, cursor.word.end, source)
        yield from (Fix(f"Write {name}", respelt(source, place, name_text(name))) for name in names)
