"""Finds the fault in text that does not parse, and advises on it in users' words."""

from __future__ import annotations

import re
from dataclasses import dataclass

from sccsformula.errors import FormulaError
from sccsformula.language.ir import too_deep
from sccsformula.language.lexical import (
    NEVER_PYTHON,
    QUOTED,
    Passage,
    is_name_character,
    respelling,
    stray_character,
)
from sccsformula.limits import MAX_NESTING

_COMPARISONS = ("==", "!=", "<", "<=", ">", ">=")
_PYTHON_WORDS = ("lambda", "import", "for", "if", "else", "def")
_RESPELT = {
    "&&": "&",
    "||": "|",
    "and": "&",
    "or": "|",
    "not": "!",
    "=<": "<=",
    "=>": ">=",
    "<>": "!=",
    "===": "==",
}
_FOREIGN = {
    "%in%": "There is no %in%. Write isin(x, [1, 2]), or the comparisons: x == 1 | x == 2.",
    "#": "A formula cannot hold a comment. If # is part of a column's name, put the name in backticks.",
}
_EXAMPLE = "event ~ expo(0:14) | case(id)"
_NO_DESIGN = "The design is missing. End the formula with one, such as | case(id), where id is the person."
_NO_COHORT_DESIGN = (
    "The design is missing. End the formula with one: | cohort() + riskset() is Cox's model, and | cohort() "
    "a model of rates. If a person has several rows, write cohort(id)."
)
_PART = 'For some rows of a table, write one condition and then the column: dx[dx$icd == "I21"]$date.'
_SPACED_NAME = "A name with spaces goes in backticks."


@dataclass(frozen=True)
class Stop:
    """The word at which the parser stopped ("" at the end of the text), and what came before it."""

    word: str
    previous: str
    outside: list[str]  # The earlier words that are in no bracket.
    in_call: bool
    start: str  # The rule being parsed.
    opener: str | None  # The word of a statement after which its model starts.
    broken_part: int | None  # Which word opens the brackets, if `table[condition]$column` is broken here.

    @property
    def in_formula(self) -> bool:
        """Whether terms were being read, and not the words of a statement round them."""
        if self.start in ("formula", "fragment"):
            return True
        if self.opener is None or self.opener not in self.outside:
            return False
        return "with" not in self.outside[self.outside.index(self.opener) :]

    @property
    def lacks_design(self) -> bool:
        has_ended = self.word in ("", "with") and _ends_value(self.previous) and not self.in_call
        return has_ended and self.in_formula and "~" in self.outside and "|" not in self.outside


def advice(stop: Stop, usage: str) -> tuple[str, str] | None:
    """The code, and what is wrong and what would work. None if the word is a character without meaning."""
    if message := _foreign(stop):
        return "foreign-syntax", message
    if stop.lacks_design:
        return "missing-design", _NO_COHORT_DESIGN if "Surv" in stop.outside else _NO_DESIGN
    if stop.in_formula and not stop.in_call and (message := _wrong_structure(stop)):
        return "formula-shape", message
    if message := _in_call(stop) if stop.in_call else _between_terms(stop):
        return "syntax", message
    if (message := _general(stop)) is None:
        return None
    return "syntax", message if stop.in_call and stop.start != "argument" else f"{message} {usage}"


def _replacement(stop: Stop) -> str | None:
    """What belongs in place of the word, where only one thing can be meant."""
    if stop.word == "|" and stop.previous == "~":
        return "1 |"
    if not _ends_value(stop.previous):
        return None
    if stop.in_call:
        return {**_RESPELT, "not": None, ";": ","}.get(stop.word)
    if not stop.in_formula:
        return None
    return {",": "+", "|": "+"}.get(stop.word) if "|" in stop.outside else {",": "+"}.get(stop.word)


def is_value(word: str) -> bool:
    return bool(word) and (word[0] in "'\"`" or is_name_character(word[0]))


def _ends_value(word: str) -> bool:
    return is_value(word) or word in (")", "]")


def _foreign(stop: Stop) -> str | None:
    """Python and R that formulas do not have."""
    word, previous = stop.word, stop.previous
    remedy = f"{NEVER_PYTHON} Compute the column beforehand, or use I(...) for arithmetic and comparisons."
    if not (stop.in_call or stop.in_formula):
        return None
    if word in _PYTHON_WORDS or (previous in _PYTHON_WORDS and is_value(word)):
        return f"This looks like Python. {remedy}"
    if (word == "[" and _ends_value(previous)) or stop.broken_part is not None:
        return f"A column cannot be indexed with [ ]. {_PART} {NEVER_PYTHON}"
    if previous in (")", "]") and (word == "(" or word.startswith(".")):
        return f"Only a name can be called, and a result has no methods. Is a + missing? {NEVER_PYTHON}"
    if word == previous == ":":
        return "There is no ::. Call a function by its own name, as in bs(x, df=4), without a package."
    return _FOREIGN.get(word)


def _in_call(stop: Stop) -> str | None:
    word, previous = stop.word, stop.previous
    if wrong := next((w for w in (word, previous) if w in _RESPELT), None):
        return f"Write {_RESPELT[wrong]} in place of {wrong}."
    if word == "=":
        return "To compare two values, write ==. A single = follows the name of an option, as in delta=42."
    if word == ";":
        return "Arguments are separated by commas, not semicolons."
    if word == ":" and _ends_value(previous):
        return "A range has two ends, as in 0:14. Separate windows with commas: 0:14, 15:28."
    if word in _COMPARISONS and _ends_value(previous):
        return "Comparisons cannot be chained. Join them with &, as in 0 < x & x < 5."
    if ":" in (word, previous):
        return "A range needs both of its ends, as in 0:14, or 0:inf for one that never ends."
    if _ends_value(previous) and is_value(word):
        is_unit = previous[0].isdigit() and word.isalpha()
        remedy = "A length is written 14d, 2w or 1y." if is_unit else _SPACED_NAME
        return f"A comma or an operator is missing before {_shown(word)}. {remedy}"
    if word in (",", ")", "]") and previous in (",", "(", "["):
        return "An argument is missing here. Add it, or remove the extra comma."
    return None


def _between_terms(stop: Stop) -> str | None:
    word, previous = stop.word, stop.previous
    if not stop.in_formula:
        return None
    if word in (*_COMPARISONS, "=", "&", "!"):
        return f"{word} cannot stand between terms. Comparisons go inside I(...) or where(...): I(x == 1)."
    if word == "," and _ends_value(previous):
        return "Terms are joined with +, not with commas."
    if _ends_value(previous) and is_value(word) and word != "with":
        return f"A + is missing before {_shown(word)}. {_SPACED_NAME}"
    if word[:1] in ("'", '"'):
        return "A string can only stand inside a call. A column's name goes in backticks, not in quotes."
    return None


def _wrong_structure(stop: Stop) -> str | None:
    """Faults in `response ~ terms | design` itself."""
    word, previous, has_tilde, has_bar = stop.word, stop.previous, "~" in stop.outside, "|" in stop.outside
    if word == "~" and has_tilde:
        return "Only one ~ is allowed, after the response."
    if stop.start == "formula" and not has_tilde:
        if word == "~" and not previous:
            return f"The response is missing before ~. Name the column of event times, as in {_EXAMPLE}."
        if _ends_value(previous) and (word in ("", "|", "=") or is_value(word)):
            return f"A ~ is missing between the response and the terms, as in {_EXAMPLE}. {_SPACED_NAME}"
    if word == "|" and previous == "~":
        return "The terms are missing between ~ and |. For a model without any, write 1."
    if word == "||" or (word == "|" and has_bar):
        return "Only one | is allowed. Join the parts of a design with +."
    if word == "|" and _ends_value(previous):
        return "The | and the design come last, outside all brackets."
    return None


def _general(stop: Stop) -> str | None:
    word, previous = stop.word, stop.previous
    if not word:
        return f"Something is missing after {_shown(previous)}." if previous else "There is nothing to read."
    if is_value(word) or word[0] in "+-*/^:~|&!=<>,$()[]":
        return f"{_shown(word)} cannot {f'follow {_shown(previous)}' if previous else 'come first'} here."
    return None


def _shown(word: str) -> str:
    printable = "".join(character if character.isprintable() else " " for character in word[:40])
    shortened = printable if len(word) <= 40 else f"{printable}..."
    return shortened if word[0] in "'\"`" else f"'{shortened}'"


_CHAIN = rf"(?:[-+!]\s*+){{{MAX_NESTING + 1}}}|(?:(?:\^|\*\*)\s*+-?[\w.]++\s*+){{{MAX_NESTING}}}"
_NESTING = re.compile(rf"{QUOTED}|[][()]|(?P<chain>{_CHAIN})")
WORD = re.compile(
    rf"{QUOTED}|\d{{4}}-\d\d-\d\d|(?:[\w.]|[^\x00-\x7f\s])+|%\w*%|===|[=!<>]=|=[<>]|<>|&&|\|\||\*\*|//|\S"
)
_CLOSERS = {"(": ")", "[": "]"}


def check_depth(passage: Passage) -> None:
    """Refuse deep brackets, `----x` and `a^b^c...`, which the parser would first read to their end."""
    depth = 0
    for match in _NESTING.finditer(passage.text):
        depth += (match[0] in _CLOSERS) - (match[0] in _CLOSERS.values())
        if depth > MAX_NESTING or match["chain"]:
            raise too_deep(passage.span(*match.span()))


def syntax_error(passage: Passage, position: int, start: str, usage: str, opener: str | None) -> FormulaError:
    """The error for a parse by the rule `start` that stopped at `position`."""
    words = list(WORD.finditer(passage.text))
    if error := _bad_character(passage, words) or _unmatched_bracket(passage, words):
        return error
    index = next((i for i, word in enumerate(words) if word.end() > position), len(words))
    end = len(passage.text.rstrip())
    span = passage.span(*words[index].span()) if index < len(words) else passage.span(end, end + 1)
    stop = _stop([word[0] for word in words], index, start, opener)
    if stop.broken_part is not None:
        span = passage.span(*words[stop.broken_part].span())
    if (found := advice(stop, usage)) is None:
        return stray_character(span.start, span.source, span.file)
    return respelling(*found, span, _replacement(stop))


def _bad_character(passage: Passage, words: list[re.Match[str]]) -> FormulaError | None:
    for word in words:
        if word[0] in ("'", '"', "`"):
            kind = "backtick" if word[0] == "`" else "quote"
            message = f"This {kind} is never closed. Add a plain {word[0]} after the text, on the same line."
            return FormulaError(message, passage.span(*word.span()), code="unclosed-quote")
        for offset, character in enumerate("" if word[0][0] in "'\"`" else word[0]):
            if not character.isascii() and not is_name_character(character):
                return stray_character(passage.offset + word.start() + offset, passage.source, passage.file)
    return None


def _unmatched_bracket(passage: Passage, words: list[re.Match[str]]) -> FormulaError | None:
    opened: list[re.Match[str]] = []
    for word in words:
        if word[0] in _CLOSERS:
            opened.append(word)
        elif word[0] in _CLOSERS.values():
            if not opened:
                message = f"This {word[0]} closes no bracket. Remove it, or open one before it."
                return FormulaError(message, passage.span(*word.span()), code="unmatched-bracket")
            if _CLOSERS[opened[-1][0]] != word[0]:
                break
            opened.pop()
    if not opened:
        return None
    message = f"This bracket is never closed. Add the missing {_CLOSERS[opened[-1][0]]}."
    return FormulaError(message, passage.span(*opened[-1].span()), code="unmatched-bracket")


def _stop(words: list[str], index: int, start: str, opener: str | None) -> Stop:
    calls: list[bool] = []
    # For each open bracket, its position if it follows a name as that of a part does.
    brackets: list[int | None] = []
    outside, closed = [], None
    for position, (previous, word) in enumerate(zip(["", *words], words[:index], strict=False)):
        closed = None
        if word in _CLOSERS:
            calls.append(word == "[" or is_value(previous))
            is_part = word == "[" and is_value(previous) and (len(calls) > 1 or previous != "in")
            brackets.append(position if is_part else None)
        elif word in _CLOSERS.values():
            calls.pop()
            closed = brackets.pop()
        elif not calls:
            outside.append(word)
    word = words[index] if index < len(words) else ""
    broken = brackets[-1] if closed is None and brackets and word in (",", "]") else closed
    previous = words[index - 1] if index else ""
    return Stop(word, previous, outside, any(calls) or start == "argument", start, opener, broken)
