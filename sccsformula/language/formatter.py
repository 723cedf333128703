"""Lays a study file out in one canonical way, keeping its comments."""

from __future__ import annotations

from bisect import bisect_left
from collections import deque

from sccsformula.errors import Span
from sccsformula.language.statements import Phrase, Statement, one_line
from sccsformula.language.study_parser import StudyLayout

WIDTH = 88
_INDENT = "    "


def canonical_text(layout: StudyLayout, statements: tuple[Statement, ...]) -> str:
    """The same statements and comments, with one blank line wherever there were any."""
    source, comments = layout.source + "\n", deque(layout.comments)
    # The start and end of each piece of the source, and its new lines.
    blocks: list[tuple[int, int, list[str]]] = []
    for passage, statement in zip(layout.passages, statements, strict=True):
        blocks += map(_comment_block, _take_before(comments, passage.offset))
        end = source.index("\n", passage.offset + len(passage.text))
        blocks.append((passage.offset, end, _statement_lines(statement, _take_before(comments, end))))
    lines: list[str] = []
    previous_end = 0
    for start, end, own in [*blocks, *map(_comment_block, comments)]:
        lines += ["", *own] if lines and source.count("\n", previous_end, start) > 1 else own
        previous_end = end
    return "".join(f"{line}\n" for line in lines)


def _take_before(comments: deque[Span], position: int) -> list[Span]:
    taken = []
    while comments and comments[0].start < position:
        taken.append(comments.popleft())
    return taken


def _comment_block(comment: Span) -> tuple[int, int, list[str]]:
    return comment.start, comment.end, [(_INDENT if comment.column > 1 else "") + _text(comment)]


def _text(comment: Span) -> str:
    return comment.source[comment.start : comment.end].rstrip()


def _statement_lines(statement: Statement, comments: list[Span]) -> list[str]:
    phrases = statement.phrases()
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
