"""How names, numbers, dates and strings are spelt."""

from __future__ import annotations

import datetime
import math
import re
import unicodedata
from dataclasses import dataclass

from sccsformula.errors import FormulaError, Span
from sccsformula.language.ir import Date, Number
from sccsformula.messages import (
    Message,
    Safe,
)

NEVER_PYTHON = "A formula never runs Python."
QUOTED = r"""`(?:[^`\r\n]|``)*`|"(?:[^"\r\n]|"")*"|'(?:[^'\r\n]|'')*'"""


@dataclass(frozen=True)
class Passage:
    """`text` starts at `offset` in `source`. In a study it is one statement, with its comments blanked."""

    text: str
    source: str
    file: str | None = None
    offset: int = 0

    def span(self, start: int, end: int) -> Span:
        """The place in the source of `text[start:end]`."""
        return Span(self.offset + start, self.offset + end, self.source, self.file)


_ASCII_NAME = re.compile(r"(?!\.?[0-9])[A-Za-z0-9_.]+")
_NUMBER = re.compile(r"((?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)([dwy]?)")
_JOINERS = "\u200c\u200d"  # Persian and Indic words hold them.
_LOOKALIKES = {
    **dict.fromkeys("“”„‟«»″", ("a curly quote", '"')),
    **dict.fromkeys("‘’‚‛′´", ("a curly quote", "'")),
    **dict.fromkeys("‐‑‒–—―−", ("a typographic dash", "-")),
    **dict.fromkeys("∼˜", ("a typographic tilde", "~")),
    **{sign: ("a typographic sign", plain) for sign, plain in zip("×∗÷∣", "**/|", strict=True)},
    **{sign: ("a typographic sign", plain) for sign, plain in (("≤", "<="), ("≥", ">="), ("≠", "!="))},
    "∞": ("a typographic sign", "inf"),
}


def is_name_character(character: str) -> bool:
    return character in "._" + _JOINERS or unicodedata.category(character)[0] in "LMN"


def is_plain_name(name: str) -> bool:
    """Whether `name` can be written without backticks."""
    if name.isascii():
        return _ASCII_NAME.fullmatch(name) is not None
    first = name.removeprefix(".")[0]
    return (first in "._" or first.isalpha()) and all(map(is_name_character, name))


def is_python_name(name: str) -> bool:
    return name.startswith("__") and name.endswith("__")


def quote(text: str, mark: str) -> str:
    return mark + text.replace(mark, mark * 2) + mark


def unquote(text: str) -> str:
    return text[1:-1].replace(text[0] * 2, text[0])


def respelling(code: str, text: str, span: Span, replacement: str | None) -> FormulaError:
    """An error whose field `replacement`, unless it is None, is the text that belongs at `span`."""
    return FormulaError(Message(code, "{_text}", _text=Safe(text), replacement=Safe(replacement)), span)


def respelt(text: str, span: Span, replacement: str) -> str:
    """`text` with `replacement` at `span`. A curly quote is mended with the one that closes it."""
    rest = text[span.end :]
    if replacement in ("'", '"'):
        curly = "".join(sign for sign, (_, plain) in _LOOKALIKES.items() if plain == replacement)
        rest = re.sub(f"[{curly}]", replacement, rest, count=1)
    return text[: span.start] + replacement + rest


def stray_character(position: int, source: str, file: str | None) -> FormulaError:
    """The error for a character that means nothing outside quotes."""
    character, span = source[position], Span(position, position + 1, source, file)
    if character in _LOOKALIKES:
        kind, plain = _LOOKALIKES[character]
        window = " A window is written 0:14." if plain == "-" else ""
        text = f"{character} is {kind}, as word processors write it. Type a plain {plain} instead.{window}"
        # After a number, a dash may be meant as a range or as a minus.
        is_unclear = plain == "-" and re.search(r"[0-9][dwy]?\s*$", source[max(0, position - 9) : position])
        return respelling("typographic-character", text, span, None if is_unclear else plain)
    if not character.isprintable():
        text = f"There is an invisible character (U+{ord(character):04X}) here. Delete it."
        return respelling("stray-character", text, span, "")
    return FormulaError(
        f"The character {character} has no meaning here. "
        f"If it is part of a column's name, put the name in backticks: `a{character}b`.",
        span,
        code="stray-character",
    )


def read_name(text: str, span: Span) -> str:
    if text == "``":
        raise FormulaError("There is no name between these backticks.", span, code="invalid-name")
    if text.startswith("`"):
        return unquote(text)
    if is_plain_name(text):
        return text
    for offset, character in enumerate(text):
        if not is_name_character(character):
            raise stray_character(span.start + offset, span.source, span.file)
    raise FormulaError(
        f"A name starts with a letter. Put any other name in backticks: `{text}`.", span, code="invalid-name"
    )


def read_number(text: str, span: Span) -> Number:
    match = _NUMBER.fullmatch(text)
    if match is None:
        raise FormulaError(
            f"{text[:40]} is not a number. A length may end in d, w or y (days, weeks, years), as in 2w; "
            f"a name that starts with a digit goes in backticks: `{text[:40]}`.",
            span,
            code="invalid-number",
        )
    digits, unit = match.groups()
    if not math.isfinite(float(digits)):
        raise FormulaError(
            "This number is too large. For a window without an end, write inf.", span, code="invalid-number"
        )
    return Number(int(digits.lstrip("0") or "0") if digits.isdigit() else float(digits), unit, span=span)


def read_date(text: str, span: Span) -> Date:
    if not re.fullmatch(r"\d{4}-\d\d-\d\d", text):
        raise FormulaError(
            f"{text} looks like a date. Write dates as year-month-day in full, as in 2020-01-31; "
            "if it is arithmetic, put spaces round the signs.",
            span,
            code="invalid-date",
        )
    try:
        datetime.date.fromisoformat(text)
    except ValueError:
        raise FormulaError(
            f"There is no date {text}. Dates are written year-month-day.", span, code="invalid-date"
        ) from None
    return Date(text, span=span)
