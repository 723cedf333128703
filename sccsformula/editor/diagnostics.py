"""The faults of a text that is being edited, and the ways to mend them."""

from __future__ import annotations

import contextlib
import difflib
from collections.abc import Iterator, Sequence
from typing import NamedTuple, cast

from sccsformula.editor.cursor import cursor_at
from sccsformula.editor.outline import Outline
from sccsformula.editor.suggestions import kind_by_sign, suggestions
from sccsformula.errors import FormulaError, Span
from sccsformula.language.lexical import respelt
from sccsformula.language.printer import argument_text, name_text
from sccsformula.language.tree import walk
from sccsformula.messages import Message, Safe, restated
from sccsformula.study.statements import parse_study
from sccsformula.study.statements.models import ModelStatement
from sccsformula.study.statements.settings import TableStatement
from sccsformula.study.validation import prepare_study


class Fix(NamedTuple):
    title: str
    # The whole source, mended.
    source: str


def all_faults(outline: Outline) -> Sequence[Message]:
    """What `validate` finds."""
    return _faults(outline.text, outline)


def faults_after_edit(outline: Outline, old: Outline, old_faults: Sequence[Message]) -> list[Message]:
    """Only the statements that have changed are checked, which is quick however long a study is.

    The others keep their faults, so what the edit does to them shows only in `all_faults`.
    """
    old_texts = {entry.text for entry in old.entries}
    needed = outline.needed_by(entry for entry in outline.entries if entry.text not in old_texts)
    found = [own for own in _faults(outline.only(needed), outline) if own.code != "nothing-to-run"]
    unchecked = {entry.text: entry for entry in outline.entries if entry not in needed}
    for fault in old_faults:
        if (span := fault.span) and (was := old.entry_at(span.start)) and was.text in unchecked:
            shift = unchecked[was.text].start - was.start
            found.append(restated(fault, span=Span(span.start + shift, span.end + shift, outline.source)))
    return found


def _faults(text: str, outline: Outline) -> Sequence[Message]:
    try:
        return prepare_study(text, outline.path).messages
    except Exception as error:
        # A term of another package may fail in any way.
        template = "The study could not be checked: {reason}"
        return [Message("error", template, severity="error", reason=Safe(repr(error)))]


def fixes(outline: Outline, fault: Message) -> Iterator[Fix]:
    """They change as little as they can: a message's own `fix` has its lets and base model written out."""
    fields, source = fault.fields, outline.source
    if fault.span is None:
        return
    if (replacement := fields.get("replacement")) is not None:
        yield Fix(
            f"Write {replacement}" if replacement else "Delete it", respelt(source, fault.span, replacement)
        )
    elif fields.get("rewritten") and fields["written"].span:
        text = argument_text(fields["rewritten"])
        yield Fix(f"Write {text}", respelt(source, fault.span, text))
    else:
        yield from list(_respellings(outline, fault, fault.span)) or _whole_model(outline, fault, fault.span)


def _respellings(outline: Outline, fault: Message, span: Span) -> Iterator[Fix]:
    if not (cursor := cursor_at(outline, span.start)) or not (word := cursor.word.name):
        return
    names = list(fault.fields.get("near", ())) if fault.fields.get("word") == word else []
    if fault.fix:
        names = [name for name in names if any(getattr(own, "name", None) == name for own in walk(fault.fix))]
    if not names and fault.code.startswith("unknown-"):
        kind = kind_by_sign(cursor)
        known = {own.name for own in suggestions(outline, cursor) if kind in (None, own.kind)}
        names = difflib.get_close_matches(word, known - {word})
    place = Span(cursor.word.start, cursor.word.end, outline.source)
    yield from (Fix(f"Write {name}", respelt(outline.source, place, name_text(name))) for name in names)


def _whole_model(outline: Outline, fault: Message, span: Span) -> Iterator[Fix]:
    """Any other `fix` takes the model's place, unless that would lose a let, a base model or a comment."""
    if not fault.fix or not (entry := outline.entry_at(span.start)) or entry.kind is not ModelStatement:
        return
    named = (other for token in entry.tokens for other in outline.definitions(token.name))
    if any(other != entry and other.kind is not TableStatement for other in named):
        return
    with contextlib.suppress(FormulaError):
        place = cast(ModelStatement, parse_study(outline.only([entry]))[0]).model.span
        if place and not any(place.start < comment.start < place.end for comment in outline.comments):
            yield Fix(f"Write {fault.fix}", respelt(outline.source, place, str(fault.fix)))
