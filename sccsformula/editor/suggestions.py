"""What can be written at a position, with its help. Completion, hover and fixes all draw on this."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import inspect
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from sccsformula.data.io.headers import column_names
from sccsformula.data.io.options import ReadOptions
from sccsformula.designs.reference import declarations
from sccsformula.editor.cursor import OPTION_PARTS, Cursor
from sccsformula.editor.outline import Entry, Outline, Token, statement_kinds
from sccsformula.language import ir
from sccsformula.language.declarations import Argument, Declaration
from sccsformula.language.expressions import FUNCTIONS
from sccsformula.language.statements import Slot
from sccsformula.simulate import GENERATORS
from sccsformula.study.arguments import Signature
from sccsformula.study.inputs import local_path
from sccsformula.study.statements.settings import DataStatement, LetStatement, TableStatement
from sccsformula.study.statements.show import ADDITIVE_ANALYSES, ANALYSES
from sccsformula.study.validation import prepare_study

_FORMULA_PARTS = ("model", "terms", "terms_or_design", "candidates")
_NO_SUCH_OPTION = "_"


class Suggestion(NamedTuple):
    """`kind` is "keyword", "call", "option", "value", "name" or "column". `help` is plain text."""

    name: str
    kind: str
    help: str = ""


def suggestions(outline: Outline, cursor: Cursor) -> list[Suggestion]:
    distinct: dict[tuple[str, str], Suggestion] = {}
    for own in _suggestions(outline, cursor):
        distinct.setdefault((own.name, own.kind), own)
    return list(distinct.values())


def kind_by_sign(cursor: Cursor) -> str | None:
    """The kind of the word, if the sign after it shows that."""
    is_option = cursor.following == "=" and cursor.word != cursor.entry.defined
    return "option" if is_option else "call" if cursor.following == "(" and cursor.before else None


def help_at(outline: Outline, cursor: Cursor) -> str:
    kind = kind_by_sign(cursor)
    for own in suggestions(outline, cursor):
        if own.name == cursor.word.name and (
            own.kind == kind if kind else own.kind not in ("call", "option")
        ):
            return own.help
    return ""


def definition(outline: Outline, cursor: Cursor) -> Token | None:
    """Where the word was given its meaning: as a variable of this statement, or by another."""
    name, tokens = cursor.word.name, cursor.entry.tokens
    if not name or kind_by_sign(cursor) or cursor.previous == "$":
        return None
    for token, after in zip(tokens, tokens[1:], strict=False):
        if token.name == name and after.text == "in":
            return token
    # A table may have the name of a let or of a model.
    is_table = cursor.following in ("$", "[")
    found = sorted(outline.definitions(name), key=lambda entry: (entry.kind is TableStatement) != is_table)
    return found[0].defined if found else None


def _suggestions(outline: Outline, cursor: Cursor) -> Iterator[Suggestion]:
    slot = cursor.slot
    if not cursor.before:
        for word, kind in statement_kinds().items():
            yield Suggestion(word, "keyword", f"{kind.help}\n\n{kind.example}".strip())
    elif cursor.previous == "$":
        yield from _columns(outline, cursor, cursor.table)
    elif cursor.call or (cursor.brackets and cursor.brackets[-1].closer == "]"):
        yield from _in_call(outline, cursor)
    elif slot and slot.part in OPTION_PARTS and (cursor.in_slot or slot.part == "reading"):
        yield from _among_options(outline, cursor, slot)
    else:
        if slot and slot.part not in OPTION_PARTS:
            yield from _in_slot(outline, cursor, slot)
        is_complete = cursor.in_slot and (cursor.before[-1].name or cursor.previous[-1] in ")]\"'")
        if is_complete or not slot or slot.part in OPTION_PARTS:
            yield from _next_words(cursor)


def _next_words(cursor: Cursor) -> Iterator[Suggestion]:
    for item in cursor.rest:
        if isinstance(item, Slot) and item.part in OPTION_PARTS:
            yield Suggestion("with", "keyword")
        elif isinstance(item, str) and item.isalpha():
            yield Suggestion(item, "keyword")
        elif item in (":", "="):
            return


def _in_slot(outline: Outline, cursor: Cursor, slot: Slot) -> Iterator[Suggestion]:
    if slot.part in _FORMULA_PARTS:
        if "|" in cursor.in_slot:
            yield from _calls("design", "modifier")
        elif slot.part == "model" and not cursor.in_slot:
            yield from _names(outline, cursor, "model")
            yield from _calls("response")
        else:
            yield from _calls("term") if slot.part == "model" else _calls("term", "modifier", "design")
            yield from _functions()
        yield from _values(outline, cursor)
    elif functions := _functions_of(slot):
        yield from (Suggestion(name, "call", text) for name, (text, _) in functions.items())
        yield from _names(outline, cursor, TableStatement.word()) if slot.part == "table_source" else ()
    elif slot.part in ("name", "names") and slot.field not in ("name", "variable"):
        # Such a field is called after the statement whose name it takes, as `model` and `screen` are.
        word = slot.field.removesuffix("s")
        yield from _names(outline, cursor, word if word in statement_kinds() else None)
    elif slot.part not in ("name", "number", "file", "text"):
        yield from _values(outline, cursor)


def _in_call(outline: Outline, cursor: Cursor) -> Iterator[Suggestion]:
    starts_argument = cursor.previous in ("(", ",") and bool(cursor.brackets[-1].call)
    functions = _functions_of(cursor.slot) if cursor.slot else {}
    if cursor.call in functions and cursor.call == cursor.brackets[0].call:
        if starts_argument:
            parameters = functions[cursor.call][1]().parameters.values()
            yield from (Suggestion(own.name, "option", _parameter_help(own)) for own in parameters)
        yield from _names(outline, cursor)
        yield from _columns(outline, cursor)
        return
    arguments = [own for call in declarations() if call.name == cursor.call for own in call.arguments]
    for argument in arguments:
        if starts_argument and not argument.repeated:
            yield Suggestion(argument.name, "option", _argument_help(argument))
        is_named = cursor.previous == "=" and cursor.before[-2].name == argument.name
        if is_named or (cursor.previous == "(" and argument.positional and argument is arguments[0]):
            choices = ("true", "false") if argument.kind == "flag" else argument.choices
            yield from (Suggestion(choice, "value", argument.help) for choice in choices)
            if choices and is_named:
                yield from _names(outline, cursor, LetStatement.word())
                return
    yield from _values(outline, cursor)
    yield from _calls("shape", "term")
    yield from _functions()


def _among_options(outline: Outline, cursor: Cursor, slot: Slot) -> Iterator[Suggestion]:
    if cursor.in_slot and cursor.previous not in ("with", ","):
        yield from _names(outline, cursor)
        yield from _columns(outline, cursor)
    elif slot.part == "reading":
        yield from (Suggestion(own.name, "option") for own in dataclasses.fields(ReadOptions))
    else:
        yield from (Suggestion(name, "option") for name in _statement_options(outline, cursor))


def _statement_options(outline: Outline, cursor: Cursor) -> Iterable[str]:
    """They may depend on the model, so the statement is asked: given a wrong one, it lists those it knows."""
    entry = cursor.entry
    above = [own for own in outline.needed_by([entry]) if own.start < entry.start]
    written = entry.text[: cursor.word.start - entry.start]
    ending = ": event ~ 1 | case(id)" if ":" in cursor.rest else ""
    text = f"{outline.only(above)}\n{written} {_NO_SUCH_OPTION}=1{ending}"
    faults = prepare_study(text, outline.path).messages
    return next((own.fields["known"] for own in reversed(faults) if "known" in own.fields), ())


def _functions_of(slot: Slot) -> dict[str, tuple[str, Callable[[], Signature]]]:
    """The functions that a statement itself calls, each with its help and its signature."""
    if slot.field == "generator" or slot.part in ("source", "table_source"):
        return {
            name: (_first_line(own), functools.partial(Signature.of, name, own))
            for name, own in GENERATORS.items()
        }
    if slot.part != "call":
        return {}
    return {
        name: (own.title, functools.partial(_shown_signature, own))
        for name, own in (ADDITIVE_ANALYSES | ANALYSES).items()
    }


def _shown_signature(analysis: Any) -> Signature:
    return Signature.of(analysis.title, analysis.function, skip=analysis.models)


def _first_line(function: Callable[..., Any]) -> str:
    return (function.__doc__ or "").strip().partition("\n")[0]


def _parameter_help(parameter: inspect.Parameter) -> str:
    return "" if parameter.default in (parameter.empty, None) else f"By default {parameter.default}."


def _calls(*places: str) -> list[Suggestion]:
    return [
        Suggestion(call.name, "call", _call_help(call)) for call in declarations() if call.place in places
    ]


def _call_help(call: Declaration) -> str:
    names = [own.name if own.positional or own.repeated else f"{own.name}=" for own in call.arguments]
    usage = f"{call.name}({', '.join(names)})"
    return "\n\n".join([usage, call.help, *(f"{own.name}: {_argument_help(own)}" for own in call.arguments)])


def _argument_help(argument: Argument) -> str:
    choices = f" One of {', '.join(argument.choices)}." if argument.choices else ""
    is_plain = isinstance(argument.default, str | int | float) and argument.default != ""
    return f"{argument.help}{choices}" + (f" By default {str(argument.default).lower()}." if is_plain else "")


def _functions() -> list[Suggestion]:
    return [Suggestion(name, "call") for name in FUNCTIONS]


def _values(outline: Outline, cursor: Cursor) -> Iterator[Suggestion]:
    yield from _names(outline, cursor, LetStatement.word())
    yield from _names(outline, cursor, TableStatement.word())
    yield from _columns(outline, cursor)


def _names(outline: Outline, cursor: Cursor, word: str | None = None) -> Iterator[Suggestion]:
    """Those that the statements above have given, or the statements that start with `word`."""
    for entry in outline.entries:
        if (
            entry.start < cursor.entry.start
            and entry.defined
            and entry.kind
            and word in (None, entry.kind.word())
        ):
            yield Suggestion(entry.defined.name, "name", " ".join(entry.text.split()))


def _columns(outline: Outline, cursor: Cursor, table: str = "") -> Iterator[Suggestion]:
    """From the header of the file. A table that has yet to arrive has those that the study uses."""
    if table:
        given = [entry for entry in outline.definitions(table) if entry.kind is TableStatement]
    else:
        given = [
            own for own in outline.entries if own.kind is DataStatement and own.start < cursor.entry.start
        ]
    if given:
        yield from _header(outline, given[-1], table)
    for entry in outline.entries if table else ():
        if f"{table}$" in entry.text:
            for first, sign, last in zip(entry.tokens, entry.tokens[1:], entry.tokens[2:], strict=False):
                if (first.name, sign.text) == (table, "$") and last.name and last != cursor.word:
                    yield Suggestion(last.name, "column")


def _header(outline: Outline, entry: Entry, table: str) -> list[Suggestion]:
    scope = prepare_study(
        outline.only([own for own in outline.needed_by([entry]) if own.start <= entry.start]), outline.path
    ).scope
    name = scope.parts[table].table if table in scope.parts else table
    given = scope.tables.get(name) if table else scope.data
    if given is None or not isinstance(given.source, ir.Text):
        return []
    # A file that is absent or damaged is for a run to report.
    with contextlib.suppress(Exception):
        path = local_path(given.source, scope.folder)
        names = _column_names(path, ReadOptions.of(given.reading), path.stat().st_mtime_ns)
        return [Suggestion(own, "column", f"A column of {given.source.value}.") for own in names]
    return []


@functools.lru_cache(maxsize=64)
def _column_names(path: Path, options: ReadOptions, changed: int) -> list[str]:
    return column_names(path, options)
