"""Codes are compared as they are written. What a test misses, or nearly matches, is counted and shown."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from sccsformula.arrays import Array
from sccsformula.errors import DataError, Span, near_miss
from sccsformula.language import ir
from sccsformula.language.arguments import Column
from sccsformula.language.expressions import node_of
from sccsformula.messages import Aside, Count, Message, Safe, phrase, restated

if TYPE_CHECKING:
    from sccsformula.data.sources import Sources

_CODE = re.compile(r"-?[A-Za-z]*\d[\w.]*")
_LOSES_ZEROS = re.compile(r"0\d[\d.]*|\d+\.\d*0")
_SHOWN = 5
# Among plain numbers, 10 is seldom a code below 1, or 15 a spelling of 1.5.
_SHORTEST_NUMERIC_CODE = 3


class CodeTest(NamedTuple):
    """`column == code`, `isin(column, codes)` or `startsWith(column, codes)`."""

    text: str
    column: Column
    listed: Sequence[str]
    by_prefix: bool = False
    # Whether the codes were written as numbers, without quotes.
    is_bare: bool = False
    span: Span | None = None


class _Findings(NamedTuple):
    matched: set[str]
    # The data's codes that the test passed over.
    longer: set[str]
    # Pairs of a listed code and one of the data that differ by dots, case or blanks, and by zeros.
    respelt: set[tuple[str, str]]
    padded: set[tuple[str, str]]


def written_codes(sources: Sources, column: Column) -> tuple[Array, list[str]]:
    """Each row's position among the codes of a column, or -1, and those codes."""
    from sccsformula.data.table import label_text

    positions, levels = sources.table_of(column).codes(column.name)
    return positions, [label_text(level) for level in levels]


def holds_codes(sources: Sources, column: Column) -> bool:
    """Whether a column is text in which a number may stand for a code, such as 0410 or V01."""
    table = sources.table_of(column)
    return table.is_written(column.name) and all(map(_CODE.fullmatch, written_codes(sources, column)[1]))


def bare_code(column: Column, node: ir.Node) -> str:
    """A number as a code. The formula does not keep its zeros, so one that has any needs quotes."""
    written = node.span.source[node.span.start : node.span.end] if node.span else ""
    if _LOSES_ZEROS.fullmatch(written):
        raise DataError(
            Message(
                "unquoted-code",
                "Column '{column}' holds codes, and a number loses the zeros of {number}. Write {quoted}.",
                column=Safe(str(column)),
                number=Safe(written),
                quoted=Safe(f'"{written}"'),
                span=node.span,
            )
        )
    return str(node)


def tested_codes(sources: Sources, test: CodeTest) -> tuple[Array, list[Message]]:
    """1, 0 or NaN in each row of the column's table, and what may explain why the test never holds."""
    positions, codes = written_codes(sources, test.column)
    in_use = np.bincount(positions + 1, minlength=len(codes) + 1)[1:] > 0
    find = _finder(test.listed, test.by_prefix)
    matches = {code: find(code) for code, used in zip(codes, in_use, strict=True) if used}
    missed = [code for code, own in matches.items() if not own]
    local = _Findings(
        {listed for own in matches.values() for listed in own},
        set() if test.by_prefix else _longer(test.listed, missed),
        _alike(test, missed, _without_marks),
        _alike(test, missed, _without_zeros),
    )
    found = sources.study_facts.settle(f"codes of {test.text} in {test.column}", local, _merged)
    messages = list(_messages(sources, test, found, codes))
    for message in messages:
        (sources.attrition.warn if message.severity == "warning" else sources.attrition.note)(message)
    return np.array([*(bool(matches.get(code)) for code in codes), np.nan])[positions], messages


def same_codes(sources: Sources, test: ir.Binary, first: Array, second: Array) -> Array:
    """Whether two columns hold the same code in each row. None is an empty cell, which leaves it unknown."""
    is_empty, is_same = np.equal(first, None) | np.equal(second, None), first == second  # type: ignore[call-overload]
    differ = ~is_empty & ~is_same
    pairs = set(zip(first[differ], second[differ], strict=True))
    alike = sum(any(fold(a) == fold(b) for fold in (_without_marks, _without_zeros)) for a, b in pairs)
    if sources.study_facts.total(f"codes alike in {test}", alike):
        similar = Message(
            "similar-codes",
            "In {test}, some codes would match but for dots, case, blanks or zeros. Codes are compared as "
            "they are written. To compare numbers, write {form}.",
            test=Safe(str(test)),
            form=Safe(f"I({test.left}) {test.operator} I({test.right})"),
            span=test.span,
        )
        sources.attrition.warn(similar)
    return np.where(is_empty, np.nan, is_same)


def noted_numbers(sources: Sources, test: CodeTest, seen: Array) -> list[Message]:
    """Say which of a list of numbers a column of numbers never holds."""
    seen = sources.study_facts.total(f"numbers of {test.text} in {test.column}", seen)
    if not (unmatched := [code for code, count in zip(test.listed, seen, strict=True) if not count]):
        return []
    sources.attrition.note(never := _unmatched(sources, test, unmatched, []))
    return [never]


def _finder(listed: Iterable[str], by_prefix: bool) -> Callable[[str], list[str]]:
    """Gives the listed codes that a code matches, at a cost that does not grow with the list."""
    known = set(listed)
    if not by_prefix:
        return lambda code: [code] if code in known else []
    lengths = sorted({len(prefix) for prefix in known})
    return lambda code: [
        code[:length] for length in lengths if length <= len(code) and code[:length] in known
    ]


def _longer(listed: Sequence[str], missed: list[str]) -> set[str]:
    find = _finder(filter(_may_be_code, listed), by_prefix=True)
    return {code for code in missed if find(code) and _CODE.fullmatch(code)}


def _alike(test: CodeTest, missed: list[str], folded: Callable[[str], str]) -> set[tuple[str, str]]:
    spelling = {key: code for code in test.listed if (key := folded(code))}
    find = _finder(spelling, test.by_prefix)
    return {(spelling[key], code) for code in missed for key in find(folded(code))}


def _without_marks(code: str) -> str:
    bare = "".join(code.casefold().replace(".", "").split())
    return bare if _may_be_code(bare) else code


def _may_be_code(text: str) -> bool:
    return len(text) >= (_SHORTEST_NUMERIC_CODE if text.isdigit() else 1)


def _without_zeros(code: str) -> str:
    return (code.rstrip("0").rstrip(".") if "." in code else code).lstrip("0")


def _merged(parts: list[_Findings]) -> _Findings:
    return _Findings(*(set().union(*own) for own in zip(*parts, strict=True)))


def _messages(sources: Sources, test: CodeTest, found: _Findings, codes: list[str]) -> Iterable[Message]:
    if unmatched := [code for code in dict.fromkeys(test.listed) if code not in found.matched]:
        yield _unmatched(sources, test, unmatched, codes)
    if found.longer:
        by_prefix = ir.Call("startsWith", (node_of(test.column), ir.Name("...")))
        yield Message(
            "longer-codes",
            "{test} passes over {codes} in '{column}'{examples}. To take each code with those below it, "
            "write {form}.",
            test=Safe(test.text),
            codes=Count(len(found.longer), "longer code"),
            column=Safe(str(test.column)),
            examples=_examples(f"'{code}'" for code in sorted(found.longer)),
            form=Safe(str(by_prefix)),
            span=test.span,
        )
    if found.respelt:
        yield _similar(test, found.respelt, "dots, case or blanks", phrase("list both spellings"))
    # In quotes, a code that is found is taken to be spelt as it was meant.
    if padded := {pair for pair in found.padded if test.is_bare or pair[0] not in found.matched}:
        advice = phrase("list the codes in quotes, as the data have them")
        yield _similar(test, padded, "zeros at either end", advice)


def _unmatched(sources: Sources, test: CodeTest, unmatched: list[str], codes: list[str]) -> Message:
    among = Safe(" in the rows that where() keeps" if test.column.table in sources.whole else "")
    if len(test.listed) == 1 and not test.by_prefix and unmatched[0] in test.text:
        return Message(
            "level-never-seen",
            "Column '{column}' is never '{level}'{_among}.{_hint}",
            _among=among,
            column=Safe(str(test.column)),
            level=Safe(unmatched[0]),
            _hint=Aside(near_miss(unmatched[0], codes, "{!r}")),
            span=test.column.span,
        )
    return Message(
        "codes-never-seen",
        "Of the {listed} in {test}, {n} {n:matches|match} nothing{_among}{examples}.{_hint}",
        _among=among,
        listed=Count(len(set(test.listed)), "code"),
        test=Safe(test.text),
        n=Count(len(unmatched)),
        examples=_examples(f"'{code}'" for code in unmatched),
        _hint=Aside(near_miss(unmatched[0], codes, "{!r}") if len(unmatched) == 1 else ""),
        span=test.span,
    )


def _similar(test: CodeTest, pairs: set[tuple[str, str]], difference: str, advice: Message) -> Message:
    similar = Message(
        "similar-codes",
        "{test} misses {codes} in '{column}' that would match but for {difference}{examples}. "
        "Codes are compared as they are written: if these are the same, {advice}.",
        test=Safe(test.text),
        codes=Count(len({code for _, code in pairs}), "code"),
        column=Safe(str(test.column)),
        difference=Safe(difference),
        examples=_examples(f"'{code}' for '{listed}'" for listed, code in sorted(pairs)),
        advice=advice,
        span=test.span,
    )
    return restated(similar, severity="warning")


def _examples(texts: Iterable[str]) -> Aside:
    every = list(texts)
    return Aside(f" ({', '.join(every[:_SHOWN])}{', ...' * (len(every) > _SHOWN)})")
