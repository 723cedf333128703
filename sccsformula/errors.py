"""The one error tree, and the source positions that errors point at."""

from __future__ import annotations

import copy
import difflib
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar

from sccsformula.messages import Aside, Message, Safe, as_messages, restated, with_fields
from sccsformula.passwords import blanked, without_password

if TYPE_CHECKING:
    from sccsformula.language.ir import Formula

_EXCERPT_WIDTH = 100


@dataclass(frozen=True)
class Span:
    """The characters `start:end` of `source`, which came from `file` if it has one."""

    start: int
    end: int
    source: str = field(repr=False)
    file: str | None = None

    @property
    def line(self) -> int:
        return self.source.count("\n", 0, self.start) + 1

    @property
    def column(self) -> int:
        return self.start - self.source.rfind("\n", 0, self.start)

    def shares_text_with(self, other: Span | None) -> bool:
        return other is not None and other.source == self.source

    def excerpt(self) -> str:
        """The offending line, shortened if it is long, with carets under the span."""
        line = blanked(self.source.split("\n")[self.line - 1].rstrip("\r"))
        skipped = max(0, self.column - 1 - _EXCERPT_WIDTH * 2 // 3) if len(line) > _EXCERPT_WIDTH else 0
        shown = "".join(c if c.isprintable() else " " for c in line[skipped : skipped + _EXCERPT_WIDTH])
        indent = self.column - 1 - skipped
        carets = "^" * max(1, min(self.end - self.start, len(shown) - indent))
        return f"    {shown}\n    {' ' * indent}{carets}"


def _field_without_password(field: Any) -> Any:
    if isinstance(field, Safe):
        return Safe(_field_without_password(field.value))
    if isinstance(field, Aside):
        return replace(field, text=without_password(field.text))
    hidden = without_password(str(field))
    return field if hidden == str(field) else hidden


class SccsError(Exception):
    """The root of every error that this package raises.

    Attributes
    ----------
    messages : tuple of Message
        Each fault, with its code, its place and any fix.

    Examples
    --------
    >>> try:
    ...     sf.parse("event ~")
    ... except sf.SccsError as error:
    ...     print(type(error).__name__)
    FormulaError
    """

    # The code of a message that is given as plain text, and without `code=`.
    _usual_code: ClassVar[str] = "error"
    span: Span | None = None

    def __init__(self, *messages: object, code: str | None = None) -> None:
        self.messages = tuple(self._as_message(message, code) for message in messages)
        super().__init__(*self.messages)

    def _as_message(self, given: object, code: str | None) -> Message:
        text = given if isinstance(given, str) else str(given)
        code = code or getattr(given, "code", "") or self._usual_code
        message = restated(text, code=code, severity="error")
        # The address of a database may be given by mistake for any name or option, and be quoted as that.
        return message if without_password(text) == text else with_fields(message, _field_without_password)

    def __str__(self) -> str:
        if self.span is None:
            return self._text()
        place = f"{self.span.file}, line {self.span.line}: " if self.span.file else ""
        return f"{place}{self._text()}\n{self.span.excerpt()}"

    def _text(self) -> str:
        return "\n".join(self.messages)


class FormulaError(SccsError):
    """A formula or study file that cannot be read, or that is not a valid model.

    Attributes
    ----------
    message, span
        What is wrong, and the `line` and `column` where. `str()` shows the text with a caret.

    Examples
    --------
    >>> try:
    ...     sf.parse("event ~ exop(0:28) | case(id)")
    ... except sf.FormulaError as error:
    ...     print(error.span.column)
    9
    """

    _usual_code = "invalid-formula"

    def __init__(
        self,
        message: str,
        span: Span | None = None,
        *,
        code: str | None = None,
        fix: Formula | Safe | None = None,
    ) -> None:
        self.messages = (restated(self._as_message(message, code), span=span, fix=fix),)
        self.span = self.message.span
        self.args = (self.message, self.span)

    @property
    def message(self) -> Message:
        return self.messages[0]

    def _text(self) -> str:
        return str(self.message)


class DataError(SccsError):
    """Data that cannot be analysed as they are.

    Attributes
    ----------
    problems
        The same as `messages`: one for each problem that was found.

    Examples
    --------
    >>> data = {"id": [1], "event": [5], "start": [9], "end": [1]}
    >>> try:
    ...     sf.fit("event ~ age(2) | case(id)", data)
    ... except sf.DataError as error:
    ...     print(len(error.problems))
    1
    """

    _usual_code = "invalid-data"

    @property
    def problems(self) -> tuple[Message, ...]:
        return self.messages

    def _text(self) -> str:
        if len(self.problems) == 1:
            return str(self.problems[0])
        return f"The data have {len(self.problems)} problems:\n" + "\n".join(f"- {p}" for p in self.problems)


class UsageError(SccsError, ValueError):
    """An argument of a function or command that makes no sense.

    Examples
    --------
    >>> try:
    ...     sf.fit("event ~ age(2) | case(id)", "vaccine.csv", seed=-1)
    ... except sf.UsageError as error:
    ...     print(error)
    seed must be a whole number from 0, not -1.
    """

    _usual_code = "invalid-usage"


class LimitError(SccsError):
    """Work that is past a stated limit, or that would not fit in memory.

    Examples
    --------
    >>> try:
    ...     sf.fit("event ~ age(300):C(id) | cohort(id)", "vaccine.csv")
    ... except sf.LimitError as error:
    ...     print("limit" in str(error))
    True
    """

    _usual_code = "limit"


class ConvergenceError(SccsError):
    """A fit that did not reach a maximum. No estimates are given for it.

    Examples
    --------
    >>> issubclass(sf.ConvergenceError, sf.SccsError)
    True
    """

    _usual_code = "no-convergence"


class SccsWarning(UserWarning):
    """The estimates are probably wrong, as `fit.warnings` says, or events were left out.

    Attributes
    ----------
    message : Message
        The warning, with its code, its fields and any fix.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings(action="error", category=sf.SccsWarning):
    ...     fit = sf.fit("event ~ age(6) | case(id)", "vaccine.csv")  # Any warning would stop this.
    """

    @property
    def message(self) -> Message:
        given = self.args[0] if self.args and isinstance(self.args[0], str) else str(self)
        return as_messages([given], "warning")[0]


E = TypeVar("E", bound=SccsError)


def placed(error: E, span: Span | None) -> E:
    """`error` as one about `span`. Whatever has its own place in the same text keeps it."""
    if span is None:
        return error
    moved = copy.copy(error)
    moved.span = error.span if span.shares_text_with(error.span) else span
    moved.messages = tuple(
        own if span.shares_text_with(own.span) else restated(own, span=span) for own in error.messages
    )
    return moved


def near_miss(word: str, known: Iterable[str], template: str = "{}") -> str:
    """' Did you mean ...?' for the closest of `known`, or nothing if none is close."""
    by_lower_case = {name.lower(): name for name in known}
    closest = difflib.get_close_matches(word.lower(), by_lower_case, n=3, cutoff=0.6)
    # One wrong letter is the likeliest slip: `exp0` is `expo`, though it holds all of `exp`.
    closest.sort(key=lambda name: len(name) != len(word) or sum(map(str.__ne__, name, word.lower())) > 1)
    # Likelier still are the right letters in the wrong order: `exop` is `expo` too.
    closest.sort(key=lambda name: sorted(name) != sorted(word.lower()))
    return f" Did you mean {template.format(by_lower_case[closest[0]])}?" if closest else ""
