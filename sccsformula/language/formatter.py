"""Lays a study file out in one canonical way, keeping its comments."""

from __future__ import annotations

import os
from bisect import bisect_left
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

from sccsformula.errors import Span
from sccsformula.language.phrases import Phrase, one_line, statement_phrases
from sccsformula.language.statements import Statement
from sccsformula.language.study_parser import StudyLayout, parse_passages, split_study

WIDTH = 88
_INDENT = "    "


class _Block(NamedTuple):
    """The new lines for `start:end` of the source."""

    start: int
    end: int
    lines: list[str]


def format_study(text: str, file: str | os.PathLike[str] | None = None) -> str:
    """`text` with the same statements and comments in canonical layout. `file` is only named in errors."""
    layout = split_study(text, None if file is None else str(file))
    lines: list[str] = []
    previous_end = 0
    for block in _blocks(layout):
        if lines and layout.source.count("\n", previous_end, block.start) > 1:
            lines.append("")
        lines.extend(block.lines)
        previous_end = block.end
    return "".join(f"{line}\n" for line in lines)


def _blocks(layout: StudyLayout) -> Iterator[_Block]:
    comments = deque(layout.comments)
    for passage, statement in zip(layout.passages, parse_passages(layout.passages), strict=True):
        yield from map(_comment_block, _take_before(comments, passage.offset))
        line_end = layout.source.find("\n", passage.offset + len(passage.text))
        end = len(layout.source) if line_end < 0 else line_end
        yield _Block(passage.offset, end, _statement_lines(statement, _take_before(comments, end)))
    yield from map(_comment_block, comments)


def _take_before(comments: deque[Span], position: int) -> list[Span]:
    taken = []
    while comments and comments[0].start < position:
        taken.append(comments.popleft())
    return taken


def _comment_block(comment: Span) -> _Block:
    return _Block(comment.start, comment.end, [(_INDENT if comment.column > 1 else "") + _text(comment)])


def _text(comment: Span) -> str:
    return comment.source[comment.start : comment.end].rstrip()


def _statement_lines(statement: Statement, comments: list[Span]) -> list[str]:
    phrases = statement_phrases(statement)
    notes = _comments_by_phrase(phrases, comments)
    in_parts = len(one_line(phrases)) > WIDTH or any(notes[:-1])
    lines: list[str] = []
    has_room = False
    for phrase, after in zip(phrases, notes, strict=True):
        if has_room and not (in_parts and phrase.opens_part) and len(lines[-1]) + len(phrase.text) < WIDTH:
            lines[-1] += f" {phrase.text}"
        else:
            lines.append((_INDENT if lines else "") + phrase.text)
        _add_comments(lines, after)
        has_room = not after
    return lines


def _comments_by_phrase(phrases: list[Phrase], comments: list[Span]) -> list[list[Span]]:
    """Each comment goes after the last phrase that began before it."""
    starts = [phrase.start for phrase in phrases]
    notes: list[list[Span]] = [[] for _ in phrases]
    for comment in comments:
        notes[max(0, bisect_left(starts, comment.start) - 1)].append(comment)
    return notes


def _add_comments(lines: list[str], comments: list[Span]) -> None:
    for index, comment in enumerate(comments):
        follows_code = comment.source[comment.start - comment.column + 1 : comment.start].strip()
        if index == 0 and follows_code:
            lines[-1] += f"  {_text(comment)}"
        else:
            lines.append(_INDENT + _text(comment))
